"""Seeded trades, all different. A smaller batch is the start of a larger one."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

import gpupricer as gp
from bench.contest import Run

SPOT = 100.0
RANGES = {
    "strike": (80, 120),
    "days": (90, 730),
    "rate": (0.01, 0.08),
    "dividend_yield": (0, 0.04),
    "vol": (0.1, 0.5),
    "barrier": (70, 90),
    "v0": (0.02, 0.09),
    "kappa": (1, 3),
    "theta": (0.03, 0.08),
    "xi": (0.2, 0.5),
    "rho": (-0.8, -0.3),
}
HESTON = (0.04, 1.5, 0.04, 0.3, -0.7)


def drawn(size: int) -> SimpleNamespace:
    columns = {
        name: np.random.default_rng(seed).uniform(*bounds, size) for seed, (name, bounds) in enumerate(RANGES.items())
    }
    market = gp.Market(SPOT, columns["rate"], columns["dividend_yield"])
    heston = [columns[name] for name in ("v0", "kappa", "theta", "xi", "rho")]
    return SimpleNamespace(**columns, expiry=columns["days"].round() / 365, market=market, heston=heston)


def pricing(*arguments: Any, **settings: Any) -> Run:
    """The public call."""
    return lambda **where: gp.price(*arguments, **settings, **where).price
