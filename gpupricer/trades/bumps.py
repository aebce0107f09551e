"""Moves the markets of a batch of trades, on one of their assets or on all."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, groups
from gpupricer.base.lists import Lists
from gpupricer.errors import InvalidInput
from gpupricer.marketdata import moves
from gpupricer.marketdata.markets import SHARED_BY_ASSETS
from gpupricer.marketdata.moves import TIME, RiskFactor
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.surface_vols import surface_vols


def _with_correlations(trades: Trades, steps: Array, pairs: Array) -> Trades:
    """Move one pair's correlation in each trade. A matrix that is no longer a correlation matrix gives NaN."""
    factors, numbers = [], trades.correlation.copy()
    for rows in groups(trades.correlation, pairs, steps):
        if steps[rows[0]]:
            matrix = assets.correlations(trades.take(rows[:1]))[0]
            k, j = (index[pairs[rows[0]]] for index in np.tril_indices(len(matrix), -1))
            matrix[k, j] = matrix[j, k] = matrix[k, j] + steps[rows[0]]
            try:
                factors.append(assets.loadings(matrix, len(matrix))[:, None])
            except InvalidInput:
                factors.append(np.full((len(matrix) * (len(matrix) + 1) // 2, 1), np.nan))
            numbers[rows] = trades.lists["correlation"].numbers_after(len(factors))
    lists = trades.lists["correlation"].followed_by(Lists.of(factors))
    return trades.with_lists({"correlation": lists}, correlation=numbers)


def bumped(trades: Trades, factor: RiskFactor, amounts: Any, points: Array | None = None) -> Trades:
    """Add an amount to one risk factor of each trade, as `moves.moved` does. Time passing brings the expiry closer."""
    k, kind = factor
    if kind == "correlation":
        assert points is not None
        return _with_correlations(trades, amounts, points)
    if kind not in SHARED_BY_ASSETS:
        asset = moves.moved(before := trades.asset(k), kind, amounts, points)
        if kind == "spot" and asset.uses("strike_scale"):  # its strike now lies elsewhere on its surface
            asset = asset.replace(vol=asset.vol + (surface_vols(asset) - surface_vols(before)))
        return trades.with_asset(k, asset)
    trades = assets.each(trades, lambda asset: moves.moved(asset, kind, amounts, points))
    return trades.replace(expiry=trades.expiry - amounts) if kind == TIME else trades


def aged(trades: Trades, years: Any) -> Trades:
    """Let time pass while the spot stands still."""
    return bumped(trades, RiskFactor(0, TIME), years)
