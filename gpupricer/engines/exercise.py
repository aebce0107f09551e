"""What exercise pays, and when it is allowed."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts.interface import Payoff
from gpupricer.contracts.kinds import kind_of
from gpupricer.contracts.mixed import by_payoff
from gpupricer.engines.job import Greek, Values
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.marketdata.moves import RiskFactor
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise


def payoff_at(trades: Trades, spot: Array) -> Array:
    """Return what exercise pays, where that depends on the spot alone, and else nothing."""

    def paid(payoff: Payoff) -> Any:
        return (
            payoff.functions.exercise(spot, None, trades) if payoff.profile and payoff.functions.exercise else 0 * spot
        )

    return by_payoff(trades, paid)


def _exercisable_now(trades: Trades) -> Array:
    allowed = (trades.exercise == Exercise.AMERICAN) | (trades.was_exercisable > 0)
    if trades.uses("exercise_times"):
        allowed |= (trades.listed("exercise_times")[0] == trades.elapsed[:, None]).any(axis=1)
    return allowed & (trades.lower_in + trades.upper_in == 0)


def exercise_rates(trades: Trades) -> tuple[Array, Array]:
    """Return the rate that exercise starts to earn, and the one that it gives up."""
    is_call = trades.sign > 0
    return np.where(is_call, trades.dividend_yield, trades.rate), np.where(is_call, trades.rate, trades.dividend_yield)


def is_due(trades: Trades) -> Array:
    """Return which American digitals with no barrier are in the money, and gain nothing by waiting."""
    is_in = trades.sign * (trades.spot - trades.strike) >= 0
    return is_in & (trades.cash >= 0) & (trades.rate >= 0) & (trades.rate_curve == 0)


def one_touches(trades: Trades) -> tuple[Array, Trades]:
    """Return the rows of American digitals with no barrier that are best exercised on touching the strike, and the
    knock-outs with a rebate that they then are.
    """
    is_waiting = (trades.sign * (trades.strike - trades.spot) > 0) & (trades.strike > 0) & (trades.cash > 0)
    rows = np.flatnonzero(is_waiting & (trades.rate >= 0) & (trades.rate_curve == 0))
    part = trades.take(rows)
    levels = {"lower": np.where(part.sign < 0, part.strike, 0), "upper": np.where(part.sign > 0, part.strike, np.inf)}
    return rows, part.replace(**levels, exercise=0.0, rebate=part.cash, rebate_at_hit=1.0, cash=0.0, strike=0.0)


def exercise_now(trades: Trades, values: Values, factors: RiskFactors | None = None) -> None:
    """Raise each price to what exercise pays today, with its derivatives. The trades are of one kind."""
    payoff = payoff_at(trades, trades.level() + 0 * trades.spot)
    now = _exercisable_now(trades) & (values.price <= payoff * (1 + 1e-13))
    values.price[:] = np.where(now, payoff, values.price)
    if values.greeks is None and values.gradient is None:
        return
    slope = now * trades.sign * (payoff > 0) * kind_of(trades).vanilla
    deltas = slope * assets.exposures(trades) if trades.asset_count else slope[None]
    if values.greeks is not None:
        values.greeks[:] = np.where(now, 0, values.greeks)
        values.greeks[Greek.rows(Greek.DELTA, trades.asset_count)] += deltas
    if factors and values.gradient is not None:
        values.gradient[0] = np.where(now, 0, values.gradient[0])
        for k in (k for k in range(len(deltas)) if (k, "spot") in factors.rows):
            values.gradient[0, factors.rows[RiskFactor(k, "spot")]] += deltas[k]
