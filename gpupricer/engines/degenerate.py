"""Resolves, once for every engine, the trades that are knocked, expired or without volatility."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpupricer.core import curves
from gpupricer.core.arrays import Array, chunks, holds_anywhere, to_host
from gpupricer.core.timeline import most_periods
from gpupricer.core.trades import NO_BARRIERS, Exercise, Trades
from gpupricer.engines import deterministic
from gpupricer.engines.job import Values
from gpupricer.result import Status

NO_VARIANCE = 1e-18


class Resolution(NamedTuple):
    trades: Trades
    """With knock-ins that have come in, and dates that have no effect, taken out."""
    status: Array
    done: Any
    """The mask of the trades that need no engine, or None."""
    values: Values | None = None


def _without_idle_dividends(trades: Trades) -> Trades:
    has_some = trades.xp.zeros(trades.size, bool)
    lengths = trades.list_lengths("dividends")
    for rows in chunks(np.flatnonzero(lengths), most_periods(trades) / max(int(lengths.max()), 1)):
        has_some[rows] = np.isfinite(trades.take(rows).dividend_table()[0]).any(axis=1)
    return trades.replace(dividends=trades.dividends * has_some)


def _hits(trades: Trades) -> tuple[Any, Any]:
    """Where the lower and the upper barrier have been touched, today or earlier."""
    raw = trades.raw
    watched_now = (raw("monitoring") == 0) | (raw("expiry") == 0)
    below = (raw("spot") <= raw("lower")) & watched_now | (raw("lower_touched") > 0)
    above = (raw("spot") >= raw("upper")) & watched_now | (raw("upper_touched") > 0)
    return below, above


def _knock_in(trades: Trades, came_in: Array) -> Trades:
    """Drop the knock-in barriers. A KIKO keeps its knock-out, with the rebate."""
    for side in ("lower", "upper"):
        gone = came_in & (getattr(trades, f"{side}_in") > 0)
        trades = trades.replace_where(gone, **{name: NO_BARRIERS[name] for name in (side, f"{side}_in")})
    plain = came_in & (trades.lower == 0) & (trades.upper == np.inf)
    trades = trades.replace_where(plain, rebate=0.0)
    return trades.replace_where(plain & trades.by_payoff(lambda payoff: not payoff.extreme), monitoring=0.0)


def _rebate_values(trades: Trades, with_greeks: bool) -> Values:
    paid = (trades.lower_touched * (1 - trades.lower_in) + trades.upper_touched * (1 - trades.upper_in)) > 0
    waits = trades.rebate_at_hit == 0
    values = Values.zeros(trades.size, with_greeks, trades.xp)
    discount = np.exp(-curves.flattened(trades).rate * trades.expiry)
    values.price[:] = trades.rebate * np.where(waits, discount, ~paid) + 0.0
    if values.greeks is not None:
        _, _, _, theta, rho = values.greeks
        theta += waits * (trades.expiry > 0) * curves.instantaneous(trades).rate * values.price
        rho -= waits * trades.expiry * values.price
    return values


def resolve(trades: Trades, with_greeks: bool) -> Resolution:
    xp, status = trades.xp, np.zeros(trades.size, np.int8)
    if trades.uses("dividends"):
        trades = _without_idle_dividends(trades)
    knocked_out: Any = False
    if "lower" in trades.columns or "upper" in trades.columns:
        below, above = _hits(trades)
        if holds_anywhere(below | above):
            knocked_out = (below & (trades.lower_in == 0)) | (above & (trades.upper_in == 0))
            came_in = (below | above) & ~knocked_out
            status[to_host(came_in)] = Status.KNOCKED_IN
            trades = _knock_in(trades, came_in)
    is_certain = curves.total_variance(trades) < NO_VARIANCE
    if holds_anywhere(is_certain) and trades.uses("exercise"):  # the engines refuse what has no exercise value
        can_leave = trades.by_payoff(lambda payoff: payoff.functions.exercise is not None)
        is_certain = is_certain & (can_leave | (trades.exercise == Exercise.EUROPEAN) | (trades.expiry == 0))
    done = knocked_out | is_certain
    if not holds_anywhere(done):
        return Resolution(trades, status, None)

    done = xp.zeros(trades.size, bool) | done
    rows = xp.flatnonzero(done)
    resolved = trades.take(rows)
    is_out = (xp.zeros(trades.size, bool) | knocked_out)[rows]
    values = Values.zeros(resolved.size, with_greeks, xp)
    values.put(np.flatnonzero(is_out), _rebate_values(resolved.take(np.flatnonzero(is_out)), with_greeks))
    if not is_out.all():
        # At expiry a barrier is checked first, so there is no earlier moment to exercise in.
        resolved = resolved.replace_where(resolved.expiry == 0, exercise=Exercise.EUROPEAN)
        values.put(np.flatnonzero(~is_out), deterministic.price(resolved.take(np.flatnonzero(~is_out)), with_greeks))
    status[to_host(rows[resolved.expiry == 0])] = Status.EXPIRED
    status[to_host(rows[is_out])] = Status.KNOCKED_OUT
    return Resolution(trades, status, done, values)
