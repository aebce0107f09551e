"""The NumPy form of tridiagonal.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.backends.kernels import TRIDIAGONAL
from gpupricer.base.arrays import Array


def items_at_once(launch: Launch) -> float:
    return 2**20 / launch.arguments["size"]


def run(first: int, last: int, *, rows: Array, size: int, x: Array, faults: Array, **given: Any) -> None:
    lower, diag, upper, rhs = (
        given[name].reshape(-1, size)[rows[name][first:last]].T.copy() for name in ("lower", "diag", "upper", "rhs")
    )
    lower[0] = upper[-1] = 0
    row_size = np.abs(lower) + np.abs(diag) + np.abs(upper)
    fill = np.zeros_like(diag)
    for i in range(size):
        if i:
            fill[i] = lower[i] * upper[i - 1]
            rhs[i] -= lower[i] * rhs[i - 1]
        pivot = diag[i] - fill[i]
        upper[i] /= pivot
        rhs[i] /= pivot
    for i in range(size - 2, -1, -1):
        rhs[i] -= upper[i] * rhs[i + 1]

    vanishes = np.abs(diag - fill) <= 2 * np.finfo(x.dtype).eps * np.abs(fill)
    grows = np.abs(fill) > (1e3 if x.dtype == np.float32 else 1e6) * row_size
    conditions = [(vanishes | grows | ~np.isfinite(diag)).any(axis=0), ~np.isfinite(rhs).all(axis=0)]
    codes = list(map(TRIDIAGONAL.constant, ("BAD_PIVOT", "NOT_FINITE")))
    faults[first:last] = np.select(conditions, codes)
    x.reshape(-1, size)[first:last] = rhs.T
