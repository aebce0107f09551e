"""Cuts each trade's life into periods at the dates on which something happens."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpupricer.base.arrays import (
    SAME_DATE,
    Array,
    as_column,
    choose,
    chunks,
    count_below,
    groups,
    holds_anywhere,
    namespace,
)
from gpupricer.base.fields import CURVES
from gpupricer.marketdata import curves
from gpupricer.trades.batch import LISTS, Trades
from gpupricer.trades.terms import Exercise

_SINGLE_DATES = ("barrier_from", "barrier_to", "strike_time")
_PLAIN_LISTS = ("exercise_times", "fixing_times", "step_times", *CURVES.values())
_UNEVEN = {"elapsed", "assets", *_SINGLE_DATES, *LISTS}
_OWN_LISTS = ("dividends", "yield_curve", "vol_curve", "step_times")


def most_periods(trades: Trades) -> int:
    """Return how many periods to plan at once, which is what fits a CPU's cache or fills a GPU."""
    return 1 << (17 if trades.xp is np else 21)


@dataclass(frozen=True)
class Timeline:
    """A row for each trade and a column for each period. Past a trade's own periods, the lengths are 0.

    On the date that ends a period, the dividend comes first, and then monitoring, fixing and exercise.
    """

    periods: Array
    ends: Array
    lengths: Array
    rate: Array
    dividend_yield: Array
    variance: Array
    """The mean of the squared volatility."""
    keeps: Array
    cash: Array
    """A dividend takes the spot to max(keeps × spot − cash, 0)."""
    observed: Array
    fixings: Array
    exercisable: Array
    """A Bermudan's dates, with its expiry."""
    dormant: Array
    """Where a period is outside the window of continuous barriers. The date that opens it is `observed`."""

    @property
    def present(self) -> Array:
        return namespace(self.ends).arange(self.ends.shape[1]) < self.periods[:, None]

    @property
    def has_dividend(self) -> Array:
        return (self.keeps != 1) | (self.cash != 0)

    def share_out(self, steps: Array) -> Array:
        """Divide each trade's `steps` among its periods, by their lengths. Every period gets at least one."""
        spare = np.maximum(steps - self.periods, 0)[:, None]
        reached = np.floor(spare * self.ends / self.ends[:, -1:] + 0.5)
        return (np.diff(reached, prepend=0) + self.present).astype(np.int64)


def _equally_spaced(trades: Trades, counts: Array) -> Array:
    numbers = trades.xp.arange(1.0, int(counts.max()) + 1)
    elapsed = trades.elapsed[:, None]
    times = (trades.expiry[:, None] + elapsed) * (numbers / np.maximum(counts, 1)[:, None]) - elapsed
    return np.where(numbers <= counts[:, None], times, np.inf)


def passed(trades: Trades, counts: Array) -> Array:
    """Return how many of these equally spaced dates the elapsed time has left behind. The last never is."""
    gone = (trades.elapsed + SAME_DATE * trades.expiry) / (trades.expiry + trades.elapsed)
    return np.where(trades.elapsed > 0, np.clip(np.floor(counts * gone), 0, np.maximum(counts - 1, 0)), 0)


def fixings_passed(trades: Trades) -> Array:
    """Count the fixings that have passed, of those that were ahead when the trades were made."""
    if not trades.uses("fixing_times"):
        return passed(trades, trades.fixings)
    times, now = trades.listed("fixing_times")[0], (trades.elapsed + SAME_DATE * trades.expiry)[:, None]
    is_gone = (times > 0) & (times <= now) & (times < (trades.elapsed + trades.expiry)[:, None] * (1 - SAME_DATE))
    return passed(trades, trades.fixings) + is_gone.sum(axis=1)


def fixings_to_come(trades: Trades) -> Array:
    times = trades.listed("fixing_times")[0] if trades.uses("fixing_times") else trades.xp.zeros((trades.size, 0))
    life = (trades.elapsed + trades.expiry)[:, None] * (1 + SAME_DATE)
    return trades.fixings + ((times > 0) & (times <= life)).sum(axis=1) - fixings_passed(trades)


def _in_window(trades: Trades, times: Array) -> Array:
    slack = SAME_DATE * (trades.expiry + trades.elapsed)
    return (times >= (trades.barrier_from - slack)[:, None]) & (times <= (trades.barrier_to + slack)[:, None])


def _monitoring_times(trades: Trades) -> Array:
    """Return the monitoring dates within any window, from when the trades were made.

    A lookback always sees its expiry.
    """
    life, is_listed = trades.expiry + trades.elapsed, (trades.monitoring_times > 0) & (trades.monitoring > 0)
    times = _equally_spaced(trades.replace(expiry=life, elapsed=0.0), trades.monitoring * ~is_listed)
    if trades.uses("monitoring_times"):
        follows = trades.monitors_expiry > 0
        listed = np.concatenate([trades.listed("monitoring_times")[0], choose(follows, life, np.inf)[:, None]], 1)
        times = np.concatenate([times, np.where(is_listed[:, None], listed, np.inf)], axis=1)
    return np.where(_in_window(trades, times), times, np.inf) if any(map(trades.uses, _SINGLE_DATES)) else times


def first_monitoring(trades: Trades) -> Array:
    """Return the time from when each trade was made to its first monitoring date, which may be 0, or infinity."""
    found = trades.xp.full(trades.size, np.inf)
    for rows in plannable(trades) if trades.uses("monitoring") else ():
        times = _monitoring_times(trades.take(rows))
        if times.shape[1]:
            found[rows] = np.where(times >= 0, times, np.inf).min(axis=1)
    return found


def was_monitored(trades: Trades) -> Array:
    """Return where a monitoring date is today, or the elapsed time has passed one."""
    now = trades.elapsed * (1 + SAME_DATE * (trades.expiry == 0)) + SAME_DATE * trades.expiry
    return ((trades.elapsed > 0) | (trades.monitoring_times > 0)) & (first_monitoring(trades) <= now)


def _lists_today(trades: Trades) -> bool:
    return holds_anywhere(trades.lists["monitoring_times"].entries == 0)


def is_watched(trades: Trades) -> Any:
    """Return whether a spot that is past a barrier now has touched it.

    Where time has elapsed, the spot has stood still.
    """
    raw = trades.raw
    is_open = (raw("barrier_from") <= raw("elapsed")) & (raw("barrier_to") >= 0)
    is_due = raw("expiry") == 0
    if trades.uses("monitoring_times") and (holds_anywhere(is_due) or _lists_today(trades)):
        is_due = first_monitoring(trades) <= trades.elapsed * (1 + SAME_DATE) * is_due
    return ((raw("monitoring") == 0) | is_due) & is_open


def _even_timeline(trades: Trades, name: str, counts: Array) -> Timeline:
    """Return the timeline of one set of equally spaced dates, which needs no sorting or merging."""
    xp, periods = trades.xp, np.maximum(counts, 1)
    numbers = xp.arange(int(periods.max()) + 1.0)
    times = trades.expiry[:, None] * np.minimum(numbers / periods[:, None], 1)
    ends, is_due = times[:, 1:], numbers[1:] <= counts[:, None]
    zeros, ones, never = (xp.broadcast_to(xp.full(1, value), ends.shape) for value in (0.0, 1.0, False))
    return Timeline(
        periods.astype(np.int64),
        ends,
        ends - times[:, :-1],
        rate=curves.averages(trades, "rate", ends),
        dividend_yield=curves.averages(trades, "dividend_yield", ends),
        variance=curves.averages(trades, trades.volatility, ends),
        keeps=ones,
        cash=zeros,
        observed=is_due if name == "monitoring" else never,
        fixings=1.0 * is_due if name == "fixings" else zeros,
        exercisable=is_due if name == "exercise" else never,
        dormant=never,
    )


def _dates_of(trades: Trades, exercise_dates: Array | None) -> dict[str, Array]:
    """Return the times from now of each sort of date, with a row for each trade. Dividends come last."""
    expiry, elapsed, used = trades.expiry[:, None], as_column(trades.raw("elapsed")), trades.columns.keys()
    dates = {"expiry": expiry}
    if trades.uses("monitoring"):
        dates["monitoring"] = _monitoring_times(trades) - elapsed
    if trades.uses("fixings"):
        dates["fixings"] = _equally_spaced(trades, trades.fixings)
    for name in filter(trades.uses, sorted(used & _SINGLE_DATES)):
        dates[name] = trades[name][:, None] - elapsed
    for name in filter(trades.uses, sorted(used & _PLAIN_LISTS)):
        dates[name] = trades.listed(name)[0] - elapsed
    if "fixing_times" in dates:  # today's fixing is in the past average already, even if today is the expiry
        dates["fixing_times"] = np.where(trades.listed("fixing_times")[0] > 0, dates["fixing_times"], np.inf)
    if trades.uses("call_times"):  # those that elapsed time has passed see the spot now, in their order
        times = trades.listed("call_times")[0]
        soon = 4 * SAME_DATE * expiry * trades.xp.arange(1, times.shape[1] + 1)
        dates["call_times"] = np.where(times > 0, np.maximum(times - elapsed, soon), np.inf)
    for k, asset in enumerate(trades.assets_in_turn()[1:], 1):
        for name in filter(asset.uses, _OWN_LISTS):
            is_paid = name == "dividends"
            times = (
                np.maximum(asset.dividends_ahead[0], 2 * SAME_DATE * expiry)
                if is_paid
                else asset.listed(name)[0] - elapsed
            )
            dates[f"{name} of asset {k}"] = times
    if exercise_dates is not None:
        dates["exercise_times"] = _equally_spaced(trades, exercise_dates)
    if trades.uses("dividends"):
        dates["dividends"] = trades.dividends_ahead[0]
    return dates


class _Merged:
    """All the dates of some trades in order, with those that fall together made one."""

    def __init__(self, trades: Trades, dates: Mapping[str, Array]) -> None:
        xp, expiry, elapsed = trades.xp, dates["expiry"], as_column(trades.raw("elapsed"))
        edges = itertools.pairwise([0, *itertools.accumulate(table.shape[1] for table in dates.values())])
        self._spans = dict(zip(dates, itertools.starmap(slice, edges), strict=True))
        times, slack = np.concatenate(list(dates.values()), axis=1), SAME_DATE * expiry
        ahead = (times > slack) | (times >= expiry - SAME_DATE * elapsed)
        if "dividends" in dates:  # one that is due at once still counts
            ahead[:, self._spans["dividends"]] = True
        self._counts = ahead & (times <= expiry + (slack + SAME_DATE * abs(elapsed)))
        times = np.where(self._counts & (times < expiry - slack), times, expiry)
        rows = xp.arange(trades.size)[:, None]
        order = times.argsort(axis=1, kind="stable")
        ordered, starts = times[rows, order], xp.ones(times.shape, bool)
        starts[:, 1:] = ordered[:, 1:] - ordered[:, :-1] > slack
        passed = starts.cumsum(axis=1)
        self.periods = passed[:, -1]
        longest = int(self.periods.max())
        self._slots = xp.empty(times.shape, np.int64)
        self._slots[rows, order] = slots = passed + (longest * rows - 1)
        self.ends = expiry.repeat(longest, axis=1)
        self.ends.reshape(-1)[slots[starts]] = ordered[starts]
        self._zeros = xp.zeros(self.ends.shape)

    def total(self, *names: str, amounts: Array | float = 1.0) -> Array:
        """Return the sum of these amounts over the dates of these sorts that end each period."""
        found = self._zeros
        for span in (self._spans[name] for name in names if name in self._spans):
            sums = np.bincount(self._slots[:, span].ravel(), (self._counts[:, span] * amounts).ravel(), found.size)
            found = sums.reshape(found.shape) if found is self._zeros else found + sums.reshape(found.shape)
        return found


def timeline(trades: Trades, exercise_dates: Array | None = None) -> Timeline:
    """Cut each trade's life into periods. `exercise_dates` gives it that many equally spaced dates to exercise on."""
    counted = {name: trades[name] for name in ("monitoring", "fixings") if trades.uses(name)}
    counted |= {} if exercise_dates is None else {"exercise": exercise_dates}
    if len(counted) < 2 and not any(map(trades.uses, trades.columns.keys() & _UNEVEN)) and trades.expiry.all():
        return _even_timeline(trades, *next(iter(counted.items()), ("", trades.monitoring)))

    merged = _Merged(trades, dates := _dates_of(trades, exercise_dates))
    ends, lengths = merged.ends, merged.ends.copy()
    lengths[:, 1:] -= ends[:, :-1]
    _, cash, fraction = trades.dividends_ahead if "dividends" in dates else (None, 0.0, 0.0)
    observed, exercisable = merged.total("monitoring") > 0, merged.total("exercise_times") > 0
    dormant = trades.xp.zeros(ends.shape, bool)
    if "barrier_from" in dates or "barrier_to" in dates:
        is_continuous = (trades.monitoring == 0)[:, None]
        observed |= (merged.total("barrier_from") > 0) & is_continuous
        dormant = ~_in_window(trades, (ends + trades.elapsed[:, None]) - lengths / 2) & is_continuous
    if holds_anywhere(is_bermudan := trades.raw("exercise") == Exercise.BERMUDAN):
        exercisable |= (merged.total("expiry") > 0) & as_column(is_bermudan)
    return Timeline(
        merged.periods,
        ends,
        lengths,
        rate=curves.averages(trades, "rate", ends),
        dividend_yield=curves.averages(trades, "dividend_yield", ends),
        variance=curves.averages(trades, trades.volatility, ends),
        keeps=np.maximum(1 - merged.total("dividends", amounts=fraction), 0),
        cash=merged.total("dividends", amounts=cash),
        observed=observed,
        fixings=merged.total("fixings", "fixing_times", "strike_time", "call_times"),
        exercisable=exercisable,
        dormant=dormant,
    )


def most_dates(trades: Trades) -> Array:
    """Return a bound on each trade's count of periods."""
    most = (
        1 + trades.monitoring + trades.fixings + sum(trades.list_lengths(name) for name in LISTS if trades.uses(name))
    )
    others = trades.assets_in_turn()[1:]
    return most + sum(asset.list_lengths(name) for asset in others for name in _OWN_LISTS if asset.uses(name))


def plannable(trades: Trades, extra_dates: Array | int = 0) -> Iterator[Array]:
    """Yield rows in groups whose timelines are small enough, and of about one length."""
    if trades.size == 1:
        yield trades.xp.arange(1)
        return
    most = most_dates(trades) + extra_dates
    for rows in groups(np.ceil(np.log2(most) / 2)):
        yield from chunks(rows, most_periods(trades) / float(most[rows].max()) / max(trades.asset_count, 1))


def first_dates(trades: Trades) -> Array:
    """Return the time to each trade's first date."""
    times = trades.xp.empty(trades.size)
    for rows in plannable(trades):
        times[rows] = timeline(trades.take(rows)).ends[:, 0]
    return times


def asset_timeline(asset: Trades, dates: Timeline) -> Timeline:
    """Return the timeline of all a trade's assets, with the curves and dividends of this one."""
    keeps, cash = asset.xp.ones(dates.ends.shape), asset.xp.zeros(dates.ends.shape)
    if asset.uses("dividends"):
        times, amounts, fractions = asset.dividends_ahead
        period = np.minimum(count_below(dates.ends, times - SAME_DATE * asset.expiry[:, None]), cash.shape[1] - 1)
        slots = (period + cash.shape[1] * asset.xp.arange(asset.size)[:, None]).ravel()
        cash, taken = (
            np.bincount(slots, table.ravel(), cash.size).reshape(cash.shape) for table in (amounts, fractions)
        )
        keeps = np.maximum(1 - taken, 0)
    paid, variance = (curves.averages(asset, name, dates.ends) for name in ("dividend_yield", asset.volatility))
    return replace(dates, dividend_yield=paid, variance=variance, keeps=keeps, cash=cash)
