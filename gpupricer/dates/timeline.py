"""Cuts each trade's life into periods at the dates on which something happens."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, choose, chunks, groups, holds_anywhere, namespace
from gpupricer.base.fields import CURVES
from gpupricer.marketdata import curves
from gpupricer.trades.batch import LISTS, SAME_DATE, Exercise, Trades

_SINGLE_DATES = ("barrier_from", "barrier_to", "strike_time")
_OWN_LISTS = ("dividends", "yield_curve", "vol_curve", "step_times")


def most_periods(trades: Trades) -> int:
    """How many to plan at once: what fits a CPU's cache, or fills a GPU."""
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
        """Each trade's `steps` among its periods, by their lengths. Every period gets at least one."""
        spare = np.maximum(steps - self.periods, 0)[:, None]
        reached = np.floor(spare * self.ends / self.ends[:, -1:] + 0.5)
        return (np.diff(reached, prepend=0) + self.present).astype(np.int64)


def _equally_spaced(trades: Trades, counts: Array) -> Array:
    numbers = trades.xp.arange(1.0, int(counts.max()) + 1)
    elapsed = trades.elapsed[:, None]
    times = (trades.expiry[:, None] + elapsed) * (numbers / np.maximum(counts, 1)[:, None]) - elapsed
    return np.where(numbers <= counts[:, None], times, np.inf)


def passed(trades: Trades, counts: Array) -> Array:
    """How many of these equally spaced dates the elapsed time has left behind. The last never is."""
    gone = (trades.elapsed + SAME_DATE * trades.expiry) / (trades.expiry + trades.elapsed)
    return np.where(trades.elapsed > 0, np.clip(np.floor(counts * gone), 0, np.maximum(counts - 1, 0)), 0)


def fixings_passed(trades: Trades) -> Array:
    """Of those that were ahead when the trades were made, counted or listed."""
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
    """Counted or listed, within any window, and from when the trades were made. A lookback always sees its expiry."""
    life, is_listed = trades.expiry + trades.elapsed, (trades.monitoring_times > 0) & (trades.monitoring > 0)
    times = _equally_spaced(trades.replace(expiry=life, elapsed=0.0), trades.monitoring * ~is_listed)
    if trades.uses("monitoring_times"):
        follows = trades.by_payoff(lambda payoff: payoff.extreme is not None)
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
    """Whether a spot that is past a barrier now has touched it. Where time has elapsed, the spot has stood still."""
    raw = trades.raw
    is_open = (raw("barrier_from") <= raw("elapsed")) & (raw("barrier_to") >= 0)
    is_due = raw("expiry") == 0
    if trades.uses("monitoring_times") and (holds_anywhere(is_due) or _lists_today(trades)):
        is_due = first_monitoring(trades) <= trades.elapsed * (1 + SAME_DATE) * is_due
    return ((raw("monitoring") == 0) | is_due) & is_open


def _even_timeline(trades: Trades, name: str, counts: Array) -> Timeline:
    """With one set of equally spaced dates, there is nothing to sort or merge."""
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
        variance=curves.averages(trades, "vol", ends),
        keeps=ones,
        cash=zeros,
        observed=is_due if name == "monitoring" else never,
        fixings=1.0 * is_due if name == "fixings" else zeros,
        exercisable=is_due if name == "exercise" else never,
        dormant=never,
    )


def timeline(trades: Trades, exercise_dates: Array | None = None) -> Timeline:
    """`exercise_dates` gives each trade that many equally spaced dates to exercise on."""
    counted = {name: getattr(trades, name) for name in ("monitoring", "fixings") if trades.uses(name)}
    counted |= {} if exercise_dates is None else {"exercise": exercise_dates}
    if (
        len(counted) < 2
        and not any(map(trades.uses, ("elapsed", "assets", *_SINGLE_DATES, *LISTS)))
        and trades.expiry.all()
    ):
        return _even_timeline(trades, *next(iter(counted.items()), ("", trades.monitoring)))

    expiry, elapsed, xp = trades.expiry[:, None], trades.elapsed[:, None], trades.xp
    dates = {"expiry": expiry}
    if trades.uses("monitoring"):
        dates["monitoring"] = _monitoring_times(trades) - elapsed
    if trades.uses("fixings"):
        dates["fixings"] = _equally_spaced(trades, trades.fixings)
    for name in filter(trades.uses, _SINGLE_DATES):
        dates[name] = getattr(trades, name)[:, None] - elapsed
    for name in ("exercise_times", "fixing_times", "step_times", *CURVES.values()):
        if trades.uses(name):
            dates[name] = trades.listed(name)[0] - elapsed
    if trades.uses("fixing_times"):  # today's fixing is in the past average already, even if today is the expiry
        dates["fixing_times"] = np.where(trades.listed("fixing_times")[0] > 0, dates["fixing_times"], np.inf)
    if trades.uses("call_times"):  # those that elapsed time has passed see the spot now, in their order
        times = trades.listed("call_times")[0]
        soon = 4 * SAME_DATE * expiry * xp.arange(1, times.shape[1] + 1)
        dates["call_times"] = np.where(times > 0, np.maximum(times - elapsed, soon), np.inf)
    for k, asset in enumerate(trades.assets_in_turn()[1:], 1):
        for name in filter(asset.uses, _OWN_LISTS):
            times = asset.listed(name)[0] - elapsed
            dates[f"{k}:{name}"] = (
                np.maximum(asset.dividend_table()[0], 2 * SAME_DATE * expiry) if name == "dividends" else times
            )
    if exercise_dates is not None:
        dates["exercise_times"] = _equally_spaced(trades, exercise_dates)
    cash = fraction = xp.zeros((trades.size, 0))
    if trades.uses("dividends"):
        dates["dividends"], cash, fraction = trades.dividend_table()

    times = np.concatenate(list(dates.values()), axis=1)
    slack = SAME_DATE * expiry
    ahead = (times > slack) | (times >= expiry - SAME_DATE * elapsed)
    if "dividends" in dates:  # one that is due at once still counts
        ahead[:, times.shape[1] - cash.shape[1] :] = True
    counts = ahead & (times <= expiry + slack + SAME_DATE * np.abs(elapsed))
    times = np.where(counts & (times < expiry - slack), times, expiry)
    order = np.argsort(times, axis=1, kind="stable")
    ordered = np.take_along_axis(times, order, axis=1)
    starts = np.diff(ordered, prepend=ordered[:, :1]) > slack
    ordered_period = np.cumsum(starts, axis=1)
    periods = ordered_period[:, -1] + 1
    shape = (trades.size, int(periods.max()))
    rows, slots, starts[:, 0] = xp.arange(trades.size)[:, None], np.empty_like(ordered_period), True
    slots[rows, order] = ordered_slots = ordered_period + shape[1] * rows
    ends = np.repeat(expiry, shape[1], axis=1)
    ends.reshape(-1)[ordered_slots[starts]] = ordered[starts]

    edges = np.cumsum([0, *(table.shape[1] for table in dates.values())])
    spans = {name: slice(start, stop) for name, start, stop in zip(dates, edges, edges[1:], strict=False)}

    def total(name: str, amounts: Array | int = 1) -> Array:
        if name not in spans:
            return xp.zeros(shape)
        weights = counts[:, spans[name]] * (1.0 * amounts)
        return np.bincount(slots[:, spans[name]].ravel(), weights.ravel(), ends.size).reshape(shape)

    is_bermudan = (trades.exercise == Exercise.BERMUDAN)[:, None]
    lengths, is_continuous = np.diff(ends, prepend=0), (trades.monitoring == 0)[:, None]
    return Timeline(
        periods,
        ends,
        lengths,
        rate=curves.averages(trades, "rate", ends),
        dividend_yield=curves.averages(trades, "dividend_yield", ends),
        variance=curves.averages(trades, "vol", ends),
        keeps=np.maximum(1 - total("dividends", fraction), 0),
        cash=total("dividends", cash),
        observed=total("monitoring") + total("barrier_from") * is_continuous > 0,
        fixings=total("fixings") + total("fixing_times") + total("strike_time") + total("call_times"),
        exercisable=total("exercise_times") + total("expiry") * is_bermudan > 0,
        dormant=~_in_window(trades, (ends + elapsed) - lengths / 2) & is_continuous,
    )


def plannable(trades: Trades, extra_dates: Array | int = 0) -> Iterator[Array]:
    """Rows in groups whose timelines are small enough, and of about one length."""
    most = 1 + extra_dates + trades.monitoring + trades.fixings
    most += sum(trades.list_lengths(name) for name in LISTS if trades.uses(name))
    most += sum(
        asset.list_lengths(name) for asset in trades.assets_in_turn()[1:] for name in _OWN_LISTS if asset.uses(name)
    )
    for rows in groups(np.ceil(np.log2(most) / 2)):
        yield from chunks(rows, most_periods(trades) / float(most[rows].max()) / max(trades.asset_count, 1))


def first_dates(trades: Trades) -> Array:
    """The time to each trade's first date."""
    times = trades.xp.empty(trades.size)
    for rows in plannable(trades):
        times[rows] = timeline(trades.take(rows)).ends[:, 0]
    return times
