"""Reads the terms of a chunk's contracts, and marks each row whose terms do not hold together."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from gpupricer.book import numbers, schedules, words
from gpupricer.book.market_terms import MarketTerms
from gpupricer.book.words import DOWN, IN, OUT, UP
from gpupricer.contracts import PAYOFFS
from gpupricer.core import checks
from gpupricer.core.arrays import Array
from gpupricer.core.fields import DEFAULTS
from gpupricer.core.trades import SAME_DATE, Exercise
from gpupricer.surface import Surface

if TYPE_CHECKING:
    from gpupricer.book.markets import Markets

_PAYOFF_FIELDS = tuple(
    dict.fromkeys(field for payoff in PAYOFFS for field in payoff.fields if field.headers is not None)
)


class Terms(MarketTerms):
    def _valuation(self) -> None:
        cells = self.cells
        if "quote_date" in cells.fields:
            found = cells.notation("quote_date").times(cells.column("quote_date"))
            is_missing = np.isnan(np.broadcast_to(found.moments.day, cells.size))
            cells.reject(is_missing, "quote_date", lambda row: found.reasons.get(row, "but must be a date"))
            cells.start = found.moments

    def _expiry(self) -> Array:
        cells, calendar = self.cells, self.cells.layout.reading.calendar
        if "expiry" not in cells.fields:
            text = numbers.tidy(cells.column("days_to_expiry")).str.replace(r"(?i) ?d(ays?)?$", "")
            days = cells.notation("days_to_expiry").numbers(text).values
            cells.reject(~np.isfinite(days), "days_to_expiry", "but must be a count of days")
            return days / calendar.days_in_year
        found = cells.notation("expiry").times(cells.parsed("expiry"))
        expiry = found.years_from(cells.start, calendar)
        cells.reject(np.isnan(expiry), "expiry", lambda row: found.reasons.get(row, "but is required"))
        cells.reject((expiry < 0) & ~found.is_dated, "expiry", "but must be 0 or more")
        if ((found.moments.day == cells.start.day) & np.isnan(cells.start.time)).any():
            warnings.warn(
                "some trades expire on the valuation date, and are worth just their payoff: to count the hours left, "
                "give a time of day, as in --as-of 2027-01-04T10:30",
                stacklevel=2,
            )
        return expiry

    def basics(self, markets: Markets | None) -> Array:
        """Returns where the expiry is a date in the past."""
        cells, layout = self.cells, self.cells.layout
        for field in filter(layout.is_in_symbol, ("right", "strike", "expiry")):
            cells.reject(~cells.filled(field), "symbol", "which is no option's symbol")
        for name in ("sign", "strike", "foreign"):
            self.read(name)
        if layout.strike_unit != 1:
            self.columns["strike"] = self.columns["strike"] / layout.strike_unit
        self._valuation()
        self.columns["expiry"] = expiry = self._expiry()
        for field in ("right", "strike"):
            if field in cells.fields:
                cells.reject(~cells.filled(field), field, "but is required")
        self.market(markets)
        return expiry < 0

    def exercise(self) -> None:
        cells, has_times = self.cells, self.cells.filled("exercise_times")
        self.read("exercise")
        if has_times.any():
            self.columns["exercise"] = np.where(
                has_times & ~cells.filled("exercise"), Exercise.BERMUDAN, self.get("exercise")
            )
            numbers, lists = schedules.exercise_times(cells)
            self.keep_list("exercise_times", numbers, lists)
            if lists is not None:
                last = np.where(lists.counts > 0, lists.starts + lists.counts - 1, -1)
                latest = np.append(lists.entries[:, 0], 0)[last]
                is_late = latest[numbers.astype(np.int64)] > np.maximum(self.get("expiry"), 0) * (1 + SAME_DATE)
                cells.reject(is_late, "exercise_times", "but none may be later than the expiry")
        is_bermudan = self.get("exercise") == Exercise.BERMUDAN
        cells.reject(is_bermudan & ~has_times, "exercise_times", "but a bermudan needs them")
        cells.reject(~is_bermudan & has_times, "exercise_times", "but only a bermudan has them")

    def payoff(self) -> None:
        if "payoff" in self.cells.fields:
            self.columns["payoff"] = self.cells.word("payoff", {each.name: each.code for each in PAYOFFS}, 0.0)
        for field in _PAYOFF_FIELDS:
            self.read(field.name)
        for code, payoff in enumerate(PAYOFFS):
            self._check_own("payoff", payoff.name, self.get("payoff") == code, payoff.fields, _PAYOFF_FIELDS)

    def _has_barrier(self, side: str) -> Any:
        return self.get(side) != DEFAULTS[side]

    def _barriers_by_type(self) -> None:
        """Levels whose side is given by a type such as Up-and-Out, or else is the side of the spot that they lie on."""
        cells = self.cells
        given = np.nan_to_num(cells.word("barrier_type", words.BARRIER_TYPES, 0)).astype(np.int64)
        is_described = given == words.NO_BARRIER
        for field, kind in (("barrier", given & (IN | OUT)), ("knock_out", OUT), ("knock_in", IN)):
            if field not in cells.fields:
                continue
            level = cells.number(field, checks.NON_NEGATIVE, 0.0)
            cells.reject(
                (level > 0) & (kind == 0), "barrier_type", "but a barrier's level needs one such as Up-and-Out"
            )
            way = np.where(given & kind, given & (UP | DOWN), 0)
            is_up = np.where(way > 0, way == UP, level > self.get("spot"))
            is_described = is_described | ((level > 0) & (given & kind > 0))
            for side, is_here in (("lower", (level > 0) & ~is_up), ("upper", (level > 0) & is_up)):
                cells.reject(is_here & self._has_barrier(side), field, f"but the row has another {side} barrier")
                self.columns[side] = np.where(is_here, level, self.get(side))
                self.columns[f"{side}_in"] = np.where(is_here, kind == IN, self.get(f"{side}_in"))
        cells.reject(~is_described, "barrier_type", "but the row has no level for it")

    def barriers(self) -> None:
        cells = self.cells
        for side in ("lower", "upper"):
            level, kind = f"{side}_barrier", f"{side}_kind"
            for name in (side, f"{side}_in", f"{side}_touched"):
                self.read(name)
            is_described = cells.filled(kind) | (self.get(f"{side}_touched") > 0)
            cells.reject(is_described & ~cells.filled(level), level, f"but {kind} or {side}_touched is filled")
            if (cells.filled(level) & ~cells.filled(kind)).any():
                warnings.warn(f"a {level} with no {kind} is taken as a knock-out", stacklevel=2)
        self._barriers_by_type()
        has_barrier = self._has_barrier("lower") | self._has_barrier("upper")
        cells.reject(self.get("lower") >= self.get("upper"), "lower_barrier", "but must be below upper_barrier")
        self.read("rebate")
        self.read("rebate_at_hit")
        if "monitoring" in cells.fields:
            text = cells.column("monitoring").cast(pl.String, strict=False).str.strip_chars().str.to_lowercase()
            self.read("monitoring", skip=(text == "continuous").fill_null(False).to_numpy())
        cells.reject((self.get("rebate") != 0) & ~has_barrier, "rebate", "but there is no barrier")
        follows = np.isin(self.get("payoff"), [payoff.code for payoff in PAYOFFS if payoff.extreme])
        is_idle = (self.get("monitoring") > 0) & ~has_barrier & ~follows
        cells.reject(is_idle, "monitoring", "but there is no barrier or lookback")

    def surfaces(self) -> tuple[Any, list[Surface]]:
        """Each row's number among them, or 0. Left to the surface, a plain European takes its implied volatility."""
        numbers, surfaces = self.joined.numbered("surface", Surface)
        if not surfaces or "model" not in self.columns:
            return 0, []
        is_plain = (self.get("exercise") == Exercise.EUROPEAN) & (self.get("payoff") == 0)
        is_plain = is_plain & ~self._has_barrier("lower") & ~self._has_barrier("upper")
        self.columns["model"] = np.where(self._is_by_surface & is_plain, 0, self.get("model"))
        return numbers * self._takes_surface(self.get("model")), surfaces
