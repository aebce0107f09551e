"""The tenors by which a book's vega and rho are bucketed."""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import Array

TENORS = {"1m": 1 / 12, "3m": 0.25, "6m": 0.5, "1y": 1, "2y": 2, "3y": 3, "5y": 5, "10y": 10, "longer": np.inf}
SLACK = 0.02
"""Each bucket reaches this many years past its tenor, since dates are seldom whole tenors."""


def bucket_of(times: Array) -> Array:
    """Return the place in `TENORS` of the first bucket that reaches each time."""
    return np.searchsorted(list(TENORS.values()), times - SLACK)
