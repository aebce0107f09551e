"""Values shares, forwards and futures from the forward price alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts.mixed import by_payoff
from gpupricer.engines.job import Greek, Values
from gpupricer.marketdata import curves
from gpupricer.marketdata.forwards import forwards
from gpupricer.marketdata.moves import RATE
from gpupricer.trades.batch import Trades
from gpupricer.trades.bumps import bumped
from gpupricer.trades.flat_curves import instantaneous

RATE_STEP = 1e-5


def are_hedges(trades: Trades) -> Any:
    return by_payoff(trades, lambda payoff: payoff.is_linear)


def _is_discounted(trades: Trades) -> Any:
    return by_payoff(trades, lambda payoff: payoff.is_discounted)


def forward_prices(trades: Trades) -> Array:
    """Return each trade's forward price at its expiry. The trades are on the host."""
    return forwards(trades, trades.expiry[:, None]).forward[:, 0]


def _value(trades: Trades) -> Array:
    interest = np.diff(curves.accrued(trades, "rate", trades.elapsed[:, None] + trades.expiry[:, None] * [0, 1]))[:, 0]
    return (forward_prices(trades) - trades.strike) * np.exp(-interest * _is_discounted(trades))


def price(given: Trades, with_greeks: int) -> Values:
    trades = given.moved_to(np)
    values = Values.zeros(trades.size, with_greeks)
    values.price[:], values.error[:] = _value(trades), 1e-15 * (trades.spot + trades.strike) * (trades.expiry > 0)
    if values.greeks is not None and values.greek_errors is not None:
        unpaid = trades.replace(strike=0.0)
        delta, now = (
            (_value(unpaid.replace(spot=2 * trades.spot)) - _value(unpaid)) / trades.spot,
            instantaneous(trades),
        )
        theta = now.rate * values.price * _is_discounted(trades) - (now.rate - now.dividend_yield) * trades.spot * delta
        up, down = (_value(bumped(trades, RATE, step)) for step in (RATE_STEP, -RATE_STEP))
        values.greeks[[Greek.DELTA, Greek.THETA, Greek.RHO]] = (
            delta,
            np.where(trades.expiry > 0, theta, 0),
            (up - down) / (2 * RATE_STEP),
        )
        values.greek_errors[:] = 1e-7 * np.abs(values.greeks)
    return values.moved(given.xp.asarray)
