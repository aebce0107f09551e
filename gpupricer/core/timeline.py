"""Cuts each trade's life into periods at the dates on which something happens."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpupricer.core import curves
from gpupricer.core.arrays import Array, chunks, groups, namespace
from gpupricer.core.fields import CURVES
from gpupricer.core.trades import LISTS, SAME_DATE, Exercise, Trades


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


def was_monitored(trades: Trades) -> Array:
    """Whether the elapsed time has passed a monitoring date."""
    has_ended = (trades.monitoring > 0) & (trades.elapsed > 0) & (trades.expiry == 0)
    return (passed(trades, trades.monitoring) > 0) | has_ended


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
    )


def timeline(trades: Trades, exercise_dates: Array | None = None) -> Timeline:
    """`exercise_dates` gives each trade that many equally spaced dates to exercise on."""
    counted = {name: getattr(trades, name) for name in ("monitoring", "fixings") if trades.uses(name)}
    counted |= {} if exercise_dates is None else {"exercise": exercise_dates}
    if len(counted) < 2 and not any(map(trades.uses, ("elapsed", *LISTS))) and trades.expiry.all():
        return _even_timeline(trades, *next(iter(counted.items()), ("", trades.monitoring)))

    expiry, elapsed, xp = trades.expiry[:, None], trades.elapsed[:, None], trades.xp
    dates = {"expiry": expiry}
    for name in ("monitoring", "fixings"):
        if trades.uses(name):
            dates[name] = _equally_spaced(trades, getattr(trades, name))
    for name in ("exercise_times", "fixing_times", "step_times", *CURVES.values()):
        if trades.uses(name):
            dates[name] = trades.listed(name)[0] - elapsed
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
    return Timeline(
        periods,
        ends,
        np.diff(ends, prepend=0),
        rate=curves.averages(trades, "rate", ends),
        dividend_yield=curves.averages(trades, "dividend_yield", ends),
        variance=curves.averages(trades, "vol", ends),
        keeps=np.maximum(1 - total("dividends", fraction), 0),
        cash=total("dividends", cash),
        observed=total("monitoring") > 0,
        fixings=total("fixings") + total("fixing_times"),
        exercisable=total("exercise_times") + total("expiry") * is_bermudan > 0,
    )


def plannable(trades: Trades, extra_dates: Array | int = 0) -> Iterator[Array]:
    """Rows in groups whose timelines are small enough, and of about one length."""
    most = 1 + extra_dates + trades.monitoring + trades.fixings
    most += sum(trades.list_lengths(name) for name in LISTS if trades.uses(name))
    for rows in groups(np.ceil(np.log2(most) / 2)):
        yield from chunks(rows, most_periods(trades) / float(most[rows].max()))


def first_dates(trades: Trades) -> Array:
    """The time to each trade's first date."""
    times = trades.xp.empty(trades.size)
    for rows in plannable(trades):
        times[rows] = timeline(trades.take(rows)).ends[:, 0]
    return times
