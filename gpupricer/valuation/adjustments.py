"""What is done to an engine's values afterwards: for a later payment, a quanto, or a price in foreign currency."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.engines.job import Greek, Values
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.marketdata import curves
from gpupricer.marketdata.moves import RATE, SPOT, RiskFactor
from gpupricer.models.mixed import by_model, elasticity_of
from gpupricer.trades.batch import Trades

UNEVEN_VOL = 0.05
"""Where the volatility changes over time, its mean may move by this share more or less than vega's shift."""


def convert_to_foreign(trades: Trades, values: Values, factors: RiskFactors | None) -> None:
    """Divide the prices that are in foreign currency by the spot, and change their derivatives to match."""
    unit = trades.xp.where(trades.foreign > 0, trades.spot, 1.0)
    values.price[:] /= unit
    values.error[:] /= unit
    for sign, own, greeks in ((-1, values.price, values.greeks), (1, values.error, values.greek_errors)):
        if greeks is not None:
            greeks /= unit
            greeks[Greek.DELTA] += sign * trades.foreign * own / unit
            greeks[Greek.GAMMA] += sign * trades.foreign * 2 * greeks[Greek.DELTA] / unit
        if factors and values.gradient is not None:
            gradient = values.gradient[int(sign > 0)]
            gradient /= unit
            gradient[factors.rows.get(SPOT, slice(0))] += sign * trades.foreign * own / unit


def _expiry_and_payment(trades: Trades) -> Array:
    expiry = trades.elapsed + trades.expiry
    return np.stack([expiry, expiry + trades.delay], axis=1)


def delay_discount(trades: Trades) -> Array:
    """Return the discount factor from each trade's expiry to its payment."""
    return np.exp(-np.diff(curves.accrued(trades, "rate", _expiry_and_payment(trades)))[:, 0])


def before_delay(trades: Trades) -> Trades:
    """Return the trades whose values `discount_for_delay` is to take. A rebate at the hit does not wait."""
    return trades.replace_where(pays_rebate_at_hit(trades), rebate=trades.rebate / delay_discount(trades))


def pays_rebate_at_hit(trades: Trades) -> Array:
    knocks_out = ((trades.lower > 0) & (trades.lower_in == 0)) | ((trades.upper < np.inf) & (trades.upper_in == 0))
    return knocks_out & (trades.rebate_at_hit > 0)


def discount_for_delay(trades: Trades, values: Values, factors: RiskFactors | None) -> None:
    discount, prompt = delay_discount(trades), np.abs(trades.rebate) * pays_rebate_at_hit(trades)
    for column in (values.price, values.error, values.greeks, values.greek_errors, values.gradient):
        if column is not None:
            column *= discount
    if values.greeks is not None and values.greek_errors is not None:
        values.greeks[Greek.RHO] -= trades.delay * values.price
        values.greek_errors[Greek.RHO] += trades.delay * (values.error + prompt)
    if factors and values.gradient is not None and (rows := factors.rows.get(RATE)):
        host = trades.moved_to(np)
        weights = trades.xp.asarray(
            np.diff(curves.accrued_slopes(host, "rate", _expiry_and_payment(host)), axis=1)[:, 0].T
        )
        own = values.gradient[:, rows][:, : len(weights)]
        own[0] -= weights * values.price
        own[1] += np.abs(weights) * (values.error + prompt)


def are_quantos(trades: Trades) -> Any:
    return sum(abs(asset.raw("quanto_vol") * asset.raw("quanto_correlation")) for asset in trades.assets_in_turn()) > 0


def by_drift(asset: Trades, k: int, values: Values, factors: RiskFactors) -> Array:
    """Return the derivative by an asset's yield, and its error. A futures price has none, so delta gives it."""
    assert values.gradient is not None
    assert values.greeks is not None
    found = values.gradient[:, factors.rows[RiskFactor(k, "dividend_yield")]].sum(axis=1)
    of_future = -asset.expiry * asset.spot * values.greeks[Greek.row(Greek.DELTA, k)]
    return np.where(
        asset.future > 0, np.stack([of_future, np.abs(of_future) * (asset.exercise + asset.payoff > 0)]), found
    )


def add_quanto_vega(trades: Trades, values: Values, factors: RiskFactors) -> None:
    """Add to each vega what the volatility does through the drift. `factors` has the yields."""
    assert values.greeks is not None
    assert values.greek_errors is not None
    for k, asset in enumerate(trades.assets_in_turn()):
        gain, error = by_drift(asset, k, values, factors) * asset.quanto_vol * asset.quanto_correlation
        gain = gain * asset.spot ** (elasticity_of(asset) - 1)
        is_flat = by_model(asset, lambda model: model.one_factor) & (asset.vol_curve + asset.surface == 0)
        values.greeks[Greek.row(Greek.VEGA, k)] += gain
        values.greek_errors[Greek.row(Greek.VEGA, k)] += np.abs(error) + np.where(is_flat, 0, UNEVEN_VOL * np.abs(gain))
