"""Gives seasoned trades their past from `--history`: fixings, touches, calls, missed coupons and scripts' states."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, groups
from gpupricer.base.fields import DEFAULTS
from gpupricer.book.parse import scripts
from gpupricer.book.parse.market_files.history import History
from gpupricer.book.parse.market_sources import names_in
from gpupricer.book.parse.market_terms import MarketCells
from gpupricer.book.parse.terms import ContractCells
from gpupricer.book.schema import numbers, symbols
from gpupricer.contracts.asian import GEOMETRIC, GEOMETRIC_STRIKE
from gpupricer.contracts.autocallable import AUTOCALLABLE, TIE
from gpupricer.contracts.lookback import FLOATING_STRIKE
from gpupricer.dates.calendar import Moment
from gpupricer.trades.terms import On

LONGEST_GAP = 5
"""Without a calendar, a history may skip this many days, which a weekend and holidays explain."""


class Past(NamedTuple):
    """Some trades' past dates, with a row for each trade. Days are NaN after a trade's last."""

    rows: Array
    days: Array
    closes: Array
    """With an axis for the assets in front. A close is NaN where the history has none."""


class Seasoning:
    """Reading marks the rows whose history has a gap, and fills the columns of the others."""

    def __init__(self, history: History, terms: ContractCells, others: Sequence[MarketCells], counts: Any) -> None:
        self._history, self._terms, self._cells, self._assets = history, terms, terms.cells, [terms, *others]
        self._counts = np.broadcast_to(counts, terms.cells.size)
        self._names = symbols.keys(terms.cells.text("underlying"))
        self.called: dict[int, str] = {}
        """The date on which each note that has ended was called."""
        for part in (self._calls, self._averages, self._extremes, self._strikes, self._touches, self._states):
            with np.errstate(all="ignore"):
                part()

    def _needing(self, *parts: str) -> Array:
        wanted = sum(1 * self._terms.from_history.get(part, np.False_) for part in parts) > 0
        is_live = (self._terms.get("expiry") >= 0) & ~np.isin(np.arange(self._cells.size), list(self.called))
        return np.flatnonzero(wanted & is_live & ~self._cells.is_bad)

    def _get(self, name: str, rows: Array, k: int = 0) -> Array:
        return np.broadcast_to(self._assets[k].get(name), self._cells.size)[rows]

    def _put(self, name: str, rows: Array, values: Any) -> None:
        column = self._terms.columns.get(name, DEFAULTS.get(name, 0.0)) + np.zeros(self._cells.size)
        column[rows], self._terms.columns[name] = values, column

    def _names_of(self, row: int) -> list[str]:
        names = names_in(self._names[row]) if self._counts[row] > 1 else [self._names[row]]
        return names + [""] * (self._counts[row] - len(names))

    def _on(self, rows: Array, days: Array, bar: str = "levels") -> Past:
        closes = np.full((self._counts[rows].max(), *days.shape), np.nan)
        for alike in groups(numbers.distinct(self._names.gather(rows))[1], self._counts[rows]):
            for k, name in enumerate(names := self._names_of(int(rows[alike[0]]))):
                closes[k, alike] = self._history.closes(name, days[alike], bar if len(names) == 1 else "levels")
        return Past(rows, days, closes)

    def _listed_days(self, name: str, rows: Array) -> Array:
        places, lists = self._terms.schedules[name]
        times, days = lists.padded(places[rows].astype(np.int64))
        return np.where(times < 0, days, np.nan)[:, : max((times < 0).sum(axis=1).max(), 1)]

    def _has_asset(self, past: Past) -> Array:
        return (np.arange(len(past.closes))[:, None] < self._counts[past.rows])[..., None]

    def _of_assets(self, name: str, past: Past) -> Array:
        return np.stack([self._get(name, past.rows, k) for k in range(len(past.closes))])[..., None]

    def _levels(self, past: Past) -> Array:
        """Return what the payoff saw: a close, a basket, a best or a worst, or a note's worst performance."""
        is_note, on = (
            (self._get("payoff", past.rows) == AUTOCALLABLE.code)[:, None],
            self._get("on", past.rows)[:, None],
        )
        parts = past.closes * np.where(is_note, 1 / self._of_assets("initial", past), self._of_assets("weight", past))
        parts = np.where(self._has_asset(past), parts, np.where(on == On.BASKET, 0, parts[0]))
        return np.where(
            on == On.BASKET, parts.sum(axis=0), np.where(on == On.BEST, parts.max(axis=0), parts.min(axis=0))
        )

    def _require(self, past: Past, matters: Any = True) -> None:
        """Mark the rows that lack a close on a date that matters, and name the first."""
        lacks = np.isnan(past.closes) & self._has_asset(past) & np.isfinite(past.days) & matters
        where = np.zeros(self._cells.size, bool)
        where[past.rows] = lacks.any(axis=(0, 2))

        def message(row: int) -> str:
            date, k = np.argwhere(lacks[:, (place := np.searchsorted(past.rows, row))].T)[0]
            name = self._names_of(row)[k] or "an asset that `underlying` does not name"
            return f"the history has no close of {name} on {Moment(past.days[place, date])}, which the trade needs"

        self._cells.mark(where, message)

    def _calls(self) -> None:
        if not (rows := self._needing("calls")).size:
            return
        worst = self._levels(past := self._on(rows, self._listed_days("call_times", rows))) * (1 + TIE)
        barriers = self._terms.lists["call_times"].padded(self._get("call_times", rows).astype(np.int64))[1]
        barriers, is_past = barriers[:, : worst.shape[1]], np.isfinite(past.days)
        is_called, earns = worst >= barriers, worst >= self._get("coupon_barrier", rows)[:, None]
        is_owed = is_past & (np.cumsum(earns[:, ::-1], axis=1)[:, ::-1] == 0)
        matters = (barriers < np.inf) | (is_owed & (self._get("memory", rows) > 0)[:, None])
        self._require(past, matters & ~is_called.any(axis=1, keepdims=True))
        self._put("missed_coupons", rows, is_owed.sum(axis=1))
        for place in np.flatnonzero(is_called.any(axis=1)):
            self.called[int(rows[place])] = f"it was called on {Moment(past.days[place, is_called[place].argmax()])}"

    def _averages(self) -> None:
        if not (rows := self._needing("average")).size:
            return
        self._require(past := self._on(rows, self._listed_days("fixing_times", rows)))
        levels, count = self._levels(past), np.isfinite(past.days).sum(axis=1)
        is_geometric = np.isin(self._get("payoff", rows), (GEOMETRIC.code, GEOMETRIC_STRIKE.code))
        means = np.exp(np.nansum(np.log(levels), axis=1) / count), np.nansum(levels, axis=1) / count
        self._put("past_average", rows, np.where(is_geometric, *means))
        is_more = np.isin(np.arange(self._cells.size), rows[self._get("past_fixings", rows) > count])
        self._cells.reject(is_more, "past_fixings", "but fewer of the fixing_times are past: give past_average too")

    def _extremes(self) -> None:
        if not (rows := self._needing("extreme")).size:
            return
        self._require(past := self._on(rows, self._listed_days("monitoring_times", rows)))
        floats = self._get("payoff", rows) == FLOATING_STRIKE.code
        side = self._get("sign", rows) * np.where(floats, -1, 1)
        best = side * np.fmax.reduce(side[:, None] * self._levels(past), axis=1)
        self._put("strike", rows[floats], best[floats])
        self._put("past_extreme", rows[~floats], best[~floats])

    def _strikes(self) -> None:
        if (rows := self._needing("strike")).size:
            self._require(past := self._on(rows, self._terms.days["strike_time"][rows, None]))
            self._put("strike", rows, self._get("strike", rows) * self._levels(past)[:, 0])
            self._put("strike_time", rows, DEFAULTS["strike_time"])

    def _every_day(self, rows: Array) -> Array:
        """Return the days on which continuous barriers have been live. Among them is the first of any gap."""
        days, business = self._terms.days, self._cells.layout.reading.timing.business
        first, today = days["barrier_from"][rows], np.broadcast_to(self._cells.start.day, self._cells.size)[rows]
        last = np.fmin(np.broadcast_to(days.get("barrier_to", np.nan), self._cells.size)[rows], today - 1)
        found = np.full((len(rows), int((last - first).max()) + 2), np.nan)
        for alike in groups(numbers.distinct(self._names.gather(rows))[1], first, last):
            start, stop, name = first[alike[0]], last[alike[0]], self._names_of(int(rows[alike[0]]))[0]
            if business:
                own = business.schedule("daily", int(start), int(stop) + 1)
            else:
                own = np.arange(start, stop + 1)
                ends = np.concatenate(
                    [[start - 1], own := own[np.isfinite(self._history.closes(name, own))], [stop + 1]]
                )
                gaps = ends[:-1][np.diff(ends) > LONGEST_GAP + 1] + 1
                own = np.union1d(own, np.busday_offset(gaps.astype("datetime64[D]"), 0, "forward").astype(np.int64))
            found[alike, : len(own)] = own
        return found

    def _touches(self) -> None:
        rows = self._needing("lower_touched", "upper_touched")
        is_continuous = self._get("monitoring", rows) == 0
        if (own := rows[~is_continuous]).size:
            days, since, until = (
                self._listed_days("monitoring_times", own),
                *(
                    np.broadcast_to(self._terms.days.get(name, np.nan), self._cells.size)[own, None]
                    for name in ("barrier_from", "barrier_to")
                ),
            )
            self._touch(*[self._on(own, np.where((days < since) | (days > until), np.nan, days))] * 2)
        if (own := rows[is_continuous]).size:
            days = self._every_day(own)
            self._touch(lows := self._on(own, days, "lows"), highs := self._on(own, days, "highs"))
            if np.array_equal(lows.closes, highs.closes, equal_nan=True):
                warnings.warn(
                    "the history has no highs and lows, so continuous barriers are judged on its closes", stacklevel=2
                )

    def _touch(self, lows: Past, highs: Past) -> None:
        """Set what has been touched. A missing close does not matter once a knock-out or the only barrier has been."""
        rows, is_out, is_open = lows.rows, *np.zeros((2, len(lows.rows)), bool)
        is_note = self._get("payoff", rows) == AUTOCALLABLE.code
        hits = {
            "lower": self._levels(lows)
            <= np.where(is_note, self._get("protection", rows), self._get("lower", rows))[:, None],
            "upper": self._levels(highs) >= self._get("upper", rows)[:, None],
        }
        for side, hit in hits.items():
            is_asked = np.broadcast_to(self._terms.from_history[f"{side}_touched"], self._cells.size)[rows]
            is_touched = np.where(is_asked, hit.any(axis=1), self._get(f"{side}_touched", rows) > 0)
            self._put(f"{side}_touched", rows, is_touched)
            is_out, is_open = (
                is_out | (is_touched & (self._get(f"{side}_in", rows) == 0)),
                is_open | (is_asked & ~is_touched),
            )
        self._require(lows, (is_open & ~is_out)[:, None])

    def _states(self) -> None:
        """Run each script on its past dates, from the state that it started in. What it paid on them is gone."""
        for name, script, _ in scripts.each_of(self._terms):
            if not (rows := self._needing(f"state of {name}")).size:
                continue
            self._require(past := self._on(rows, self._listed_days("call_times", rows)))
            found = {column: self._terms.columns[column][rows] for column in script._columns()}
            for place in np.flatnonzero(~self._cells.is_bad[rows]):
                closes = past.closes[: self._counts[rows[place]], place, np.isfinite(past.days[place])]
                given = {column: values[place] for column, values in found.items()}
                for column, value in script._after(closes.T if len(closes) > 1 else closes[0], given).items():
                    found[column][place] = value
            for column, values in found.items():
                self._put(column, rows, values)
