"""Replaces a trade's curves by their means, which is all that a plain European's price depends on."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.base.fields import CURVES
from gpupricer.marketdata import curves
from gpupricer.trades.batch import Trades


def flattened(trades: Trades, horizon: Array | None = None) -> Trades:
    """Return the trades with each curve replaced by its mean up to `horizon`, which is the expiry by default."""
    if not trades.lists:
        return trades
    ends = (trades.expiry if horizon is None else horizon)[:, None]
    columns: dict[str, Any] = {}
    for name, curve_name in CURVES.items():
        if trades.uses(curve_name):
            mean = curves.averages(trades, name, ends)[:, 0]
            flat = np.sqrt(mean) if name == "vol" else mean
            columns |= {name: np.where(trades[curve_name] > 0, flat, trades[name]), curve_name: 0.0}
    return trades.replace(**columns) if columns else trades


def instantaneous(trades: Trades) -> Trades:
    """Return the trades with each curve replaced by its value today."""
    return flattened(trades, trades.expiry * 1e-6)
