"""The chain rule from a quanto's drift, which an engine sees as a yield, to the numbers that it is made from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.base.fields import CURVES
from gpupricer.contracts.kinds import kind_of
from gpupricer.marketdata import curves, moves
from gpupricer.marketdata.markets import Markets
from gpupricer.marketdata.moves import moved_for_tables
from gpupricer.marketdata.values import Market
from gpupricer.models.quanto import at_own_rate, knots_of, mean_vols
from gpupricer.trades.batch import Trades

STEP = 1e-6


def _pulled(by_drift: Array, weights: Array, has_points: bool) -> Array:
    """Take derivatives by the drift's knots, with their errors, through weights with the axes (trade, knot, point)."""
    found = np.einsum("etk,etkp->etp", by_drift, np.stack([weights, np.abs(weights)]))
    return found if has_points else found[..., 0]


def _vol_weights(asset: Markets, name: str, points: int, knots: Array) -> Array:
    """Return the derivative of the mean volatility up to each knot by each point of one of the model's fields."""

    def mean(step: float, point: int) -> Array:
        amounts, chosen = np.full(asset.size, step), np.full(asset.size, point)
        move = moved_for_tables if asset.uses("surface") else moves.moved
        return mean_vols(move(asset, name, amounts, chosen), knots)

    return np.stack([mean(STEP, point) - mean(0, point) for point in range(points)], axis=2) / STEP


def _of_asset(asset: Trades, market: Market, named: dict[str, Array], suffix: str, paying: str) -> None:
    own = Markets(asset.size, asset.columns, asset.lists)
    knots, drifts = knots_of(own), 1 - asset.future[:, None, None]
    by_drift = named[f"dividend_yield{suffix}"].reshape(2, asset.size, -1)

    def by_rate(markets: Markets, name: str) -> Array:
        weights = curves.accrued_slopes(markets, name, knots) / knots[..., None] * drifts
        return _pulled(by_drift, weights, markets.uses(CURVES[name]))

    named[paying] = named[paying] + by_rate(own, "rate")
    named[f"dividend_yield{suffix}"], named[f"rate{suffix}"] = (
        by_rate(own, "dividend_yield"),
        by_rate(at_own_rate(own), "rate"),
    )
    named[f"rate{suffix}"][0] *= -1
    if market.quanto is None:
        return
    vols, covariance = mean_vols(own, knots)[..., None], (own.quanto_vol * own.quanto_correlation)[:, None, None]
    for name, other in (("quanto_vol", own.quanto_correlation), ("quanto_correlation", own.quanto_vol)):
        named[name + suffix] = _pulled(by_drift, vols * other[:, None, None], False)
    for name in (field.name for field in kind_of(asset).model.fields if field.name + suffix in named):
        direct = named[name + suffix]
        weights = _vol_weights(own, name, direct[0, 0].size, knots) * covariance
        named[name + suffix] = direct + _pulled(by_drift, weights, True).reshape(direct.shape)


def through_drifts(trades: Trades, named: dict[str, Array], markets: Sequence[Market]) -> dict[str, Array]:
    """Return a gradient by the numbers that the user gave. `named` has the engines', as (value or error, trade, …).

    The trades are as they were given, and all is on the host.
    """
    paying = "quanto_rate" if any(market.quanto for market in markets) else "rate"
    named[paying] = named.pop("rate")
    for k, (asset, market) in enumerate(zip(trades.assets_in_turn(), markets, strict=True)):
        if asset.uses("has_own_rate"):
            _of_asset(asset, market, named, f"[{k}]" if trades.asset_count else "", paying)
    return named
