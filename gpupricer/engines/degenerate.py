"""Resolves, once for every engine, the trades that are hedges, knocked, expired or without volatility."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, chunks, holds_anywhere, to_host
from gpupricer.contracts.mixed import by_payoff, payoffs_of
from gpupricer.dates.timeline import is_watched, most_periods
from gpupricer.engines import deterministic, hedges
from gpupricer.engines.job import Greek, Values
from gpupricer.models.mixed import total_variance
from gpupricer.result import GREEKS, Status
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened, instantaneous
from gpupricer.trades.terms import NO_BARRIERS, Exercise

NO_VARIANCE = 1e-18


class Resolution(NamedTuple):
    trades: Trades
    """The trades with knock-ins that have come in, and dates that have no effect, taken out."""
    status: Array
    done: Any
    """The mask of the trades that need no engine, or None."""
    values: Values | None = None


def _without_idle_dividends(trades: Trades) -> Trades:
    if trades.size == 1:
        return trades if (trades.dividends_ahead[0] < np.inf).any() else trades.replace(dividends=0.0)
    has_some, lengths = trades.xp.zeros(trades.size, bool), trades.list_lengths("dividends")
    for rows in chunks(np.flatnonzero(lengths), most_periods(trades) / max(int(lengths.max()), 1)):
        has_some[rows] = np.isfinite(trades.take(rows).dividends_ahead[0]).any(axis=1)
    return trades.replace(dividends=trades.dividends * has_some)


def _hits(trades: Trades) -> tuple[Any, Any]:
    """Return where the lower and the upper barrier have been touched, today or earlier."""
    raw = trades.raw
    watched_now, level = is_watched(trades), trades.level()
    below = (level <= raw("lower")) & (raw("lower") > 0) & watched_now | (raw("lower_touched") > 0)
    above = (level >= raw("upper")) & watched_now | (raw("upper_touched") > 0)
    return below, above


def _knock_in(trades: Trades, came_in: Array) -> Trades:
    """Drop the knock-in barriers. A KIKO keeps its knock-out, with the rebate."""
    for side in ("lower", "upper"):
        gone = came_in & (trades[f"{side}_in"] > 0)
        trades = trades.replace_where(gone, **{name: NO_BARRIERS[name] for name in (side, f"{side}_in")})
    plain = came_in & (trades.lower == 0) & (trades.upper == np.inf)
    trades = trades.replace_where(plain, rebate=0.0)
    return trades.replace_where(plain & by_payoff(trades, lambda payoff: not payoff.extreme), monitoring=0.0)


def _rebate_values(trades: Trades, with_greeks: int) -> Values:
    paid = (trades.lower_touched * (1 - trades.lower_in) + trades.upper_touched * (1 - trades.upper_in)) > 0
    waits = trades.rebate_at_hit == 0
    values = Values.zeros(trades.size, with_greeks, trades.xp)
    discount = np.exp(-flattened(trades).rate * trades.expiry)
    values.price[:] = trades.rebate * np.where(waits, discount, ~paid) + 0.0
    if values.greeks is not None:
        theta, rho = values.greeks[Greek.THETA], values.greeks[Greek.RHO]
        theta += waits * (trades.expiry > 0) * instantaneous(trades).rate * values.price
        rho -= waits * trades.expiry * values.price
    return values


def _certain(trades: Trades, with_greeks: int) -> Values:
    """Value trades with no randomness left. At expiry, several assets are one whose spot is their level."""
    if not trades.asset_count:
        return deterministic.price(trades, bool(with_greeks))
    level = trades.level()
    for payoff, here in payoffs_of(trades):
        if payoff.lone_spot:
            level = np.where(here & (trades.assets > 0), payoff.lone_spot(trades), level)
    lift = (level <= 0) * (trades.spot - level)  # a spread may be below 0
    lone = trades.asset(0).replace(spot=level + lift, strike=trades.strike + lift)
    for payoff, here in payoffs_of(trades):
        lone = lone.replace_where(here, **{name: trades.raw(name) + lift for name in payoff.levels})
    lone = lone.replace(lower=(trades.lower + lift) * (trades.lower > 0), upper=trades.upper + lift)
    values, found = Values.zeros(trades.size, with_greeks, trades.xp), deterministic.price(lone, bool(with_greeks))
    values.price[:], values.error[:] = found.price, found.error
    if values.greeks is not None and found.greeks is not None:
        values.greeks[: len(GREEKS)] = found.greeks
        values.greeks[Greek.rows(Greek.DELTA, trades.asset_count)] = found.greeks[Greek.DELTA] * assets.exposures(
            trades
        )
    return values


def resolve(trades: Trades, with_greeks: int) -> Resolution:
    xp, status = trades.xp, np.zeros(trades.size, np.int8)
    if trades.uses("dividends"):
        trades = _without_idle_dividends(trades)
    if trades.uses("barrier_to"):  # a window that outlasts the trade has no end
        trades = trades.replace_where(trades.barrier_to >= trades.elapsed + trades.expiry, barrier_to=np.inf)
    knocked_out: Any = False
    if "lower" in trades.columns or "upper" in trades.columns:
        below, above = _hits(trades)
        if holds_anywhere(below | above):
            knocked_out = (below & (trades.lower_in == 0)) | (above & (trades.upper_in == 0))
            came_in = (below | above) & ~knocked_out
            status[to_host(came_in)] = Status.KNOCKED_IN
            trades = _knock_in(trades, came_in)
    is_certain = total_variance(trades) < NO_VARIANCE
    if trades.asset_count:  # paths serve them even with no volatility
        is_certain = np.where(trades.assets > 0, trades.expiry == 0, is_certain)
    if holds_anywhere(is_certain) and trades.uses("exercise"):  # the engines refuse what has no exercise value
        can_leave = by_payoff(trades, lambda payoff: payoff.functions.exercise is not None)
        is_certain = is_certain & (can_leave | (trades.exercise == Exercise.EUROPEAN) | (trades.expiry == 0))
    done = knocked_out | is_certain | hedges.are_hedges(trades)
    if not holds_anywhere(done):
        return Resolution(trades, status, None)

    done = xp.zeros(trades.size, bool) | done
    rows = xp.flatnonzero(done)
    resolved = trades.take(rows)
    is_out = (xp.zeros(trades.size, bool) | knocked_out)[rows]
    values = Values.zeros(resolved.size, with_greeks, xp)
    values.put(np.flatnonzero(is_out), _rebate_values(resolved.take(np.flatnonzero(is_out)), with_greeks))
    is_hedge = xp.zeros(resolved.size, bool) | hedges.are_hedges(resolved)
    # At expiry a barrier is checked first, so there is no earlier moment to exercise in.
    resolved = resolved.replace_where(resolved.expiry == 0, exercise=Exercise.EUROPEAN)
    for where, price in ((is_hedge, hedges.price), (~is_out & ~is_hedge, _certain)):
        if (own := np.flatnonzero(where)).size:
            values.put(own, price(resolved.take(own), with_greeks))
    status[to_host(rows[(resolved.expiry == 0) & by_payoff(resolved, lambda payoff: payoff.expires)])] = Status.EXPIRED
    status[to_host(rows[is_out])] = Status.KNOCKED_OUT
    return Resolution(trades, status, done, values)
