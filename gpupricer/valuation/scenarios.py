"""Ladders of scenarios, and trades as they would stand after time has passed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import SAME_DATE, Array, chunks
from gpupricer.contracts.forward import STOCK
from gpupricer.contracts.mixed import payoffs_of
from gpupricer.dates.timeline import first_monitoring, most_periods, was_monitored
from gpupricer.engines.exercise import payoff_at
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.factors import DAYS, EVERY, RATE, SPOT, VOL, Factor
from gpupricer.marketdata.shocks import Shocks
from gpupricer.trades.batch import Trades
from gpupricer.trades.bumps import aged
from gpupricer.trades.terms import NO_BARRIERS, Exercise

MAX_SCENARIOS = 10_000
SPOT_LADDER = (-0.2, -0.1, -0.05, 0, 0.05, 0.1, 0.2)


class Scenario(NamedTuple):
    """The spot's shift is relative, and the others add. Each is a number, or one for each trade."""

    spot_shift: Any = 0.0
    vol_shift: Any = 0.0
    rate_shift: Any = 0.0
    days: Any = 0.0


def _shifts(axis: str, given: Any, prefix: str) -> list[float]:
    """Read the shifts of one axis. `given` is a number, a sequence, or text with commas between its numbers."""
    name, values = prefix + axis, []
    for word in given.split(",") if isinstance(given, str) else np.ravel(0 if given is None else given):
        word = str(word).strip()
        is_percent = word.endswith("%") and axis != "days"
        try:
            value = float(word[:-1] + "e-2" if is_percent else word)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InvalidInput(f"{name} has {word!r}, but must be numbers with commas between them")
        if axis != "days" and not is_percent and abs(value) >= 1:
            raise InvalidInput(f"{name} has {word}, which would be {100 * value:g}%: write {word}% or {value / 100:g}")
        if (axis == "days" and value < 0) or (axis == "spot" and value <= -1):
            raise InvalidInput(f"{name} has {word}, but must be {'0 or more' if axis == 'days' else 'above -100%'}")
        values.append(value + 0.0)
    if not values:
        raise InvalidInput(f"{name} is empty, but must hold a shift or be left out")
    return list(dict.fromkeys(values))


def combinations(spot: Any, vol: Any, rate: Any, days: Any, prefix: str = "") -> list[Scenario]:
    """Return every combination. With no shift given, it is a ladder of spots. An error puts `prefix` before a name."""
    given = {"spot": spot, "vol": vol, "rate": rate, "days": days}
    if all(shifts is None for shifts in given.values()):
        given["spot"] = SPOT_LADDER
    axes = [_shifts(axis, shifts, prefix) for axis, shifts in given.items()]
    if (count := math.prod(map(len, axes))) > MAX_SCENARIOS:
        raise InvalidInput(f"the shifts make {count:,} scenarios, past the limit of {MAX_SCENARIOS:,}")
    return [Scenario(*shifts) for shifts in itertools.product(*axes)]


def as_shocks(cases: Sequence[Scenario]) -> Shocks:
    shocks = Shocks([Factor(EVERY, kind) for kind in (SPOT, VOL, RATE, DAYS)], np.array(cases, float))
    shocks.is_ladder = True
    return shocks


def _has_exercise_date(trades: Trades, start: Array, stop: Array) -> Array:
    """Return whether a Bermudan has a date between these two times, which count from before the days passed."""
    found, lengths = np.zeros(trades.size, bool), trades.list_lengths("exercise_times")
    for rows in chunks(np.flatnonzero(lengths), most_periods(trades) / lengths.max(initial=1)):
        times = trades.take(rows).listed("exercise_times")[0]
        found[rows] = ((times >= start[rows, None]) & (times <= stop[rows, None])).any(axis=1)
    return found


def _after_monitoring(trades: Trades) -> tuple[Trades, Array]:
    """Return the trades once their passed monitoring dates have seen the spot, and the time from which each is in."""
    life, spot = trades.elapsed + trades.expiry, trades.level()
    seen, first_date = was_monitored(trades), np.minimum(first_monitoring(trades), life) * (1 - SAME_DATE)
    was_in = trades.lower_in * trades.lower_touched + trades.upper_in * trades.upper_touched > 0
    is_in = was_in | (trades.lower_in + trades.upper_in == 0)
    was_out = (1 - trades.lower_in) * trades.lower_touched + (1 - trades.upper_in) * trades.upper_touched > 0
    dies = np.zeros(trades.size, bool)
    for side, is_hit in (
        ("lower", seen & (spot <= trades.lower) & (trades.lower > 0)),
        ("upper", seen & (spot >= trades.upper)),
    ):
        knocks_in = trades[f"{side}_in"] > 0
        trades = trades.replace_where(is_hit & knocks_in, **{f"{side}_touched": 1.0})
        dies |= is_hit & ~knocks_in & ~was_out
    # A knock-out on the way is a hit now, so that its rebate counts. A holder who can exercise first takes the better.
    trades = trades.replace_where(dies, monitoring=0.0, barrier_from=0.0)
    may_leave = (trades.exercise == Exercise.AMERICAN) | _has_exercise_date(trades, 0 * life, first_date)
    leaves = dies & is_in & may_leave & (payoff_at(trades, spot) > trades.rebate)
    return trades.replace_where(leaves, expiry=0.0, **NO_BARRIERS), np.where(is_in | ~seen, 0, first_date)


def later(trades: Trades, years: Any) -> Trades:
    """Let time pass.

    The spot stays where it is: each date on the way takes it, and a trade that expires on the way pays on it.
    A share is worth its dividends on the way too.
    """
    if trades.uses("dividends") and np.any(is_share := trades.raw("payoff") == STOCK.code):
        _, cash, fraction = trades.replace(expiry=years).dividends_ahead
        trades = trades.replace_where(is_share, strike=-(cash + fraction * trades.spot[:, None]).sum(axis=1))
    trades, in_from = aged(trades, np.minimum(years, trades.expiry)), np.zeros(trades.size)
    for payoff, here in payoffs_of(trades):
        if payoff.passing:
            trades = trades.replace_where(here, **payoff.passing(trades))
    if trades.uses("monitoring"):
        trades, in_from = _after_monitoring(trades)
    if trades.uses("exercise_times"):
        until = trades.elapsed + SAME_DATE * trades.expiry
        trades = trades.replace(was_exercisable=1.0 * _has_exercise_date(trades, in_from, until))
    return trades
