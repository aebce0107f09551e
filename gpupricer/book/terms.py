"""Reads the terms of a chunk's trades and their market, and marks each row whose terms do not hold together."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book import numbers, schedules, words
from gpupricer.book.cells import Cells
from gpupricer.book.words import DOWN, IN, OUT, UP
from gpupricer.contracts import PAYOFFS
from gpupricer.core import checks
from gpupricer.core.arrays import Array
from gpupricer.core.fields import DEFAULTS, FIELDS, PERCENT_FROM, VOL, Field, Unit
from gpupricer.core.trades import SAME_DATE, Exercise, Lists
from gpupricer.models import MODELS

NO_VOL = 1e-4
"""Vendors write 0, or nearly, where they have no volatility."""
_MODEL_FIELDS = tuple(dict.fromkeys(field for model in MODELS for field in model.fields))
_PAYOFF_FIELDS = tuple(
    dict.fromkeys(field for payoff in PAYOFFS for field in payoff.fields if field.headers is not None)
)


def warn_of_blanks(cells: Cells, field: str, default: str) -> None:
    """Blanks among filled cells are often a merged cell's lower rows, saved as text."""
    if field in cells.fields and (~cells.filled(field) & ~cells.is_bad).any():
        warnings.warn(f"{cells.fields[field]!r} is blank in some rows, where it is taken as {default}", stacklevel=2)


class Terms:
    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.columns: dict[str, Any] = {}
        self.lists: dict[str, Lists] = {}

    def get(self, name: str) -> Any:
        return np.asarray(self.columns.get(name, DEFAULTS[name]))

    def keep_list(self, name: str, numbers: Array, lists: Lists | None) -> None:
        if lists is not None:
            self.columns[name], self.lists[name] = numbers, lists

    def read(self, name: str, percent_from: Any = None, skip: Any = np.False_) -> None:
        """A declared field, from its column if the book has it."""
        cells, field = self.cells, FIELDS[name]
        if field.column not in cells.fields:
            return
        if not isinstance(field.allowed, checks.Range):
            self.columns[name] = cells.word(field.column, field.allowed, field.default)
            return
        usual = PERCENT_FROM.get(field.unit)
        skip = schedules.curve_rows(cells, field.column) if field.curve else skip
        percent_from = usual if percent_from is None else percent_from
        self.columns[name] = cells.number(field.column, field.allowed, field.default, percent_from, skip)
        if field.curve and usual and skip.any():
            self.keep_list(field.curve, *schedules.curves(cells, field.column, skip, usual))

    def _check_own(self, label: str, name: str, is_this: Any, own: Sequence[Field], every: Iterable[Field]) -> None:
        """The rows of one model or payoff have the fields that it needs, and no others."""
        cells = self.cells
        for field in every if is_this.any() else ():
            column, filled = field.column, cells.filled(field.column)
            if field not in own and field.is_new:
                if (is_this & filled).any():
                    warnings.warn(f"{column} is not used in the rows whose {label} is {name}", stacklevel=2)
            elif field not in own:
                is_idle = is_this & filled & (field.required | (self.get(field.name) != 0))
                cells.reject(is_idle, column, f"but the {label} is {name}, which has no {column}: leave it blank")
            elif field.required:
                cells.reject(is_this & ~filled, column, f"but the {label} {name} needs it")
            elif field.goes_with:
                is_apart = (self.get(field.goes_with) > 0) != filled
                cells.reject(is_this & is_apart, column, f"but it goes together with {field.goes_with}")
            if field.at_most:
                is_over = self.get(field.name) > self.get(field.at_most)
                cells.reject(is_this & is_over, column, f"but must be at most {field.at_most}")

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

    def basics(self) -> Array:
        """Returns where the expiry is a date in the past."""
        cells, layout = self.cells, self.cells.layout
        for field in filter(layout.is_in_symbol, ("right", "strike", "expiry")):
            cells.reject(~cells.filled(field), "symbol", "which is no option's symbol")
        for name in ("sign", "spot", "strike"):
            self.read(name)
        if layout.strike_unit != 1:
            self.columns["strike"] = self.columns["strike"] / layout.strike_unit
        self._valuation()
        self.columns["expiry"] = expiry = self._expiry()
        for field in ("right", "spot", "strike"):
            if field in cells.fields:
                cells.reject(~cells.filled(field), field, "but is required")
        for name in ("rate", "dividend_yield", "foreign"):
            self.read(name)
        warn_of_blanks(cells, "rate", "0")
        if cells.filled("dividends").any():
            self.keep_list("dividends", *schedules.dividends(cells))
        return expiry < 0

    def _likeliest_model(self) -> Any:
        """The one with the most of its columns filled, and of those the simplest."""
        best, guess = np.array(-1.0), np.array(0.0)
        for code, model in enumerate(MODELS):
            filled = sum(1.0 * self.cells.filled(field.column) for field in model.fields if field.required)
            if np.any(is_better := (score := filled - len(model.fields) / 100) > best):
                best, guess = np.where(is_better, score, best), np.where(is_better, code, guess)
        return guess

    def model(self) -> None:
        cells = self.cells
        codes = cells.word("model", {model.words: code for code, model in enumerate(MODELS)})
        self.columns["model"] = codes = np.where(np.isnan(codes), self._likeliest_model(), codes)
        is_elastic = np.isin(codes, [model.code for model in MODELS if model.elasticity])  # vol is then no share
        for field in _MODEL_FIELDS:
            is_idle = (
                ~np.isin(codes, [model.code for model in MODELS if field in model.fields])
                if field.is_new
                else np.False_
            )
            self.read(
                field.name, np.where(is_elastic, np.inf, PERCENT_FROM[Unit.VOL]) if field is VOL else None, is_idle
            )
        if cells.layout.is_vendors("vol"):
            is_none = (self.get("vol") < NO_VOL) & (self.get("vol_curve") == 0)
            cells.reject(is_none, "vol", "which is how vendors write that they have no volatility")
        for code, model in enumerate(MODELS):
            if not model.is_lognormal:
                cells.reject((self.get("vol_curve") > 0) & (codes == code), "vol", f"but {model.name} takes no curve")
            self._check_own("model", model.name, codes == code, model.fields, _MODEL_FIELDS)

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
