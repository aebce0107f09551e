"""The NumPy form of table_slopes.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.tracing.tables import NODES


def items_at_once(launch: Launch) -> float:
    return 256


def run(first: int, last: int, *, readings: Array, seeds: Array, edges: Array, changes: Array, **given: Any) -> None:
    for k, (start, cells, first_row, switch_row) in enumerate(readings[first:last].tolist(), first):
        rows = first_row + np.arange(cells + 1)
        by_gains = seeds.reshape(-1, NODES)[start : start + cells] / np.diff(edges[rows])[:, None]
        rows = (rows + (rows > switch_row) * given["plane_rows"])[1:]
        given["slopes"][k] = np.tensordot(changes[:, rows], -np.diff(by_gains, axis=0, append=0), 2)
