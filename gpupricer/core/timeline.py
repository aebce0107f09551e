"""Cuts each trade's life into periods at the dates on which something happens."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpupricer.core import curves
from gpupricer.core.arrays import Array, chunks, groups
from gpupricer.core.fields import CURVES
from gpupricer.core.trades import LISTS, SAME_DATE, Exercise, Trades

MOST_PERIODS = 1 << 17
"""How many periods to plan at once."""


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
        return np.arange(self.ends.shape[1]) < self.periods[:, None]

    @property
    def has_dividend(self) -> Array:
        return (self.keeps != 1) | (self.cash != 0)

    def share_out(self, steps: Array) -> Array:
        """Each trade's `steps` among its periods, by their lengths. Every period gets at least one."""
        spare = np.maximum(steps - self.periods, 0)[:, None]
        reached = np.floor(spare * self.ends / self.ends[:, -1:] + 0.5)
        return (np.diff(reached, prepend=0) + self.present).astype(np.int64)


def _equally_spaced(trades: Trades, counts: Array) -> Array:
    numbers = np.arange(1, counts.max() + 1)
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


def timeline(trades: Trades, exercise_dates: Array | None = None) -> Timeline:
    """`exercise_dates` gives each trade that many equally spaced dates to exercise on."""
    expiry, elapsed = trades.expiry[:, None], trades.elapsed[:, None]
    dates = {"expiry": expiry}
    for name in ("monitoring", "fixings"):
        if trades.uses(name):
            dates[name] = _equally_spaced(trades, getattr(trades, name))
    for name in ("exercise_times", "fixing_times", *CURVES.values()):
        if trades.uses(name):
            dates[name] = trades.listed(name)[0] - elapsed
    if exercise_dates is not None:
        dates["exercise_times"] = _equally_spaced(trades, exercise_dates)
    cash = fraction = np.zeros((trades.size, 0))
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
    ordered_period = np.cumsum(np.diff(ordered, prepend=ordered[:, :1]) > slack, axis=1)
    periods = ordered_period[:, -1] + 1
    shape = (trades.size, int(periods.max()))
    slots = np.empty_like(ordered_period)
    np.put_along_axis(slots, order, ordered_period + shape[1] * np.arange(trades.size)[:, None], axis=1)
    ends = np.repeat(expiry, shape[1], axis=1)
    np.minimum.at(ends.reshape(-1), slots.ravel(), times.ravel())

    edges = np.cumsum([0, *(table.shape[1] for table in dates.values())])
    spans = {name: slice(start, stop) for name, start, stop in zip(dates, edges, edges[1:], strict=False)}

    def total(name: str, amounts: Array | int = 1) -> Array:
        if name not in spans:
            return np.zeros(shape)
        weights = counts[:, spans[name]] * amounts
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
        yield from chunks(rows, MOST_PERIODS / most[rows].max())


def first_dates(trades: Trades) -> Array:
    """The time to each trade's first date."""
    times = np.empty(trades.size)
    for rows in plannable(trades):
        times[rows] = timeline(trades.take(rows)).ends[:, 0]
    return times
