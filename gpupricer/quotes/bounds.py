"""What a call or a put can be worth at any volatility, and why a quote may lie outside that."""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.terms import Exercise

HIGH_RATE = 0.2
"""A rate or yield from this size on may be a percentage without its sign."""


def present_values(trades: Trades) -> tuple[Array, Array]:
    """Return the present values of the asset and of the strike, both due at expiry. Discrete dividends are left out."""
    flat = flattened(trades)
    return flat.spot * np.exp(-flat.dividend_yield * flat.expiry), flat.strike * np.exp(-flat.rate * flat.expiry)


def _admits(trades: Trades, quotes: Array) -> Array:
    asset, cash = present_values(trades)
    early = trades.exercise == Exercise.AMERICAN
    low = np.maximum(trades.sign * (asset - cash), early * trades.sign * (trades.spot - trades.strike))
    high = np.where(trades.sign > 0, np.maximum(asset, early * trades.spot), np.maximum(cash, early * trades.strike))
    return (quotes > np.maximum(low, 0)) & (quotes < high)


def likely_causes(trades: Trades, quotes: Array, bounds: Array) -> Array:
    """Return the first mistake that would explain each quote that is past these `bounds`.

    Both are in the trades' own currency.
    """
    flat, is_foreign = flattened(trades), trades.foreign > 0
    paid, is_far = quotes * np.where(is_foreign, trades.spot, 1), np.abs(np.log(quotes / bounds)) > np.log(3)
    rates = {name: getattr(flat, name) for name in ("rate", "dividend_yield")}
    in_percent = {name: np.where(np.abs(rate) >= HIGH_RATE, rate / 100, rate) for name, rate in rates.items()}
    causes = {
        "it expires at the valuation time": trades.expiry == 0,
        "a premium cannot be negative": quotes < 0,
        "the premium may be in coins or another foreign unit, which is settle_in=foreign": (
            ~is_foreign & is_far & _admits(flat, quotes * trades.spot)
        ),
        "the premium may be in the strike's currency, which is settle_in=domestic": (
            is_foreign & is_far & _admits(flat, quotes)
        ),
        "the rate or the yield may be in percent, where 5% is 0.05": (
            (np.maximum(*map(np.abs, rates.values())) >= HIGH_RATE) & _admits(flat.replace(**in_percent), paid)
        ),
        "the premium may be in cents, or for a contract of 100": (quotes > bounds) & _admits(flat, paid / 100),
        "the spot and the strike may be in different units": np.abs(np.log(trades.strike / trades.spot)) > np.log(50),
        "the right may be the wrong one": is_far & _admits(flat.replace(sign=-trades.sign), paid),
    }
    otherwise = "the quote may be stale, or the spot, rate and yield may not give the market's forward"
    return np.select(list(causes.values()), list(causes), otherwise)
