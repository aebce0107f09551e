"""What the kernels need for the integral over lognormal jumps, which jump_integral.h describes."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.job import DEFAULT_TOL, Job
from gpupricer.engines.pde.kernels import ADI, PDE
from gpupricer.trades.batch import Trades

RATIONAL_ERROR = 9.28903
"""The best rational approximation of exp(−x) gains this factor with each degree (Cody, Meinardus and Varga, 1969)."""


@cache
def _fractions(poles: int) -> Array:
    """Return the partial fractions of exp(−x) for x ≥ 0, with one pole of each conjugate pair.

    The poles are Carathéodory and Fejér's, which are nearly the best (Trefethen, Weideman and Schmelzer, 2006). They
    come from a singular vector of the Hankel matrix of the function's Chebyshev series. The weights are then fitted.
    """
    terms, stretch = 75, 9
    t = np.polynomial.chebyshev.chebpts1(400)
    x = stretch * (1 - t) / (1 + t)
    series = np.append(np.polynomial.chebyshev.chebfit(t, np.exp(-x), terms), np.zeros(terms))
    roots = np.roots(np.linalg.svd(series[1 + np.add.outer(np.arange(terms), np.arange(terms))])[2][2 * poles])
    roots = roots[(np.abs(roots) > 1) & (roots.imag > 0)]
    scales = ((roots + 1) / (roots - 1)) ** 2 / stretch
    each = 1 / (1 + x[:, None] * scales) - 1
    real, imaginary = np.linalg.lstsq(np.hstack([each.real, -each.imag]), np.expm1(-x))[0].reshape(2, poles)
    fields = {"scale_real": scales.real, "scale_imaginary": scales.imag}
    return PDE.records("Fraction", poles, weight_real=real, weight_imaginary=imaginary, **fields)


def arguments(trades: Trades, kind: Kind, job: Job, dtype: np.dtype[Any]) -> dict[str, Any]:
    if not kind.model.jumps:
        return {
            "jump_terms": PDE.records("Jumps", 0, dtype),
            "fractions": PDE.records("Fraction", 0, dtype),
            "poles": 0,
        }
    poles, jumps = PDE.constant("ABREAST_POLES"), kind.model.jumps(trades)
    if RATIONAL_ERROR ** (-2 * poles) > (job.tol or DEFAULT_TOL) / 5:
        poles = PDE.constant("MOST_POLES")
    fields = {"rate": jumps.rate, "compensator": jumps.compensator, "factor": 1 + jumps.moment(1)}
    records = PDE.records("Jumps", trades.size, variance=jumps.vol**2, **fields)
    return {"jump_terms": records, "fractions": _fractions(poles), "poles": poles}


def scratch(kind: Kind, size: int, levels: int = 0) -> int:
    """Return the working memory of the integral, on a one-factor grid or on one with so many variances."""
    work = PDE.constant("JUMP_WORK")
    return (
        bool(kind.model.jumps)
        * size
        * (PDE.constant("JUMP_BUFFERS") + work + (ADI.constant("JUMP_PLANES") + work) * levels)
    )
