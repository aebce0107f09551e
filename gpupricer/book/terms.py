"""Reads the terms of a chunk's trades and their market, and marks each row whose terms do not hold together."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book import numbers, schedules, words
from gpupricer.book.cells import Cells
from gpupricer.book.columns import MODEL_COLUMNS
from gpupricer.book.words import BARRIER_KINDS, DOWN, EXERCISES, FLAGS, IN, MODELS, OUT, UP
from gpupricer.core import checks
from gpupricer.core.arrays import Array
from gpupricer.core.checks import RANGES
from gpupricer.core.trades import CURVES, DEFAULTS, SAME_DATE, Dynamics, Exercise, Lists, Payoff

PERCENT_FROM = {"rate": 1, "dividend_yield": 1, "vol": 5}
"""A plain number of this size is more likely a percentage without its sign."""
NO_VOL = 1e-4
"""Vendors write 0, or nearly, where they have no volatility."""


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

    def number(self, field: str, name: str | None = None, **options: Any) -> None:
        name = name or field
        if field in self.cells.fields:
            self.columns[name] = self.cells.number(field, RANGES[name], DEFAULTS[name], **options)

    def word(self, field: str, name: str, codes: Any) -> None:
        if field in self.cells.fields:
            self.columns[name] = self.cells.word(field, codes, DEFAULTS[name])

    def keep_list(self, name: str, numbers: Array, lists: Lists | None) -> None:
        if lists is not None:
            self.columns[name], self.lists[name] = numbers, lists

    def number_or_curve(self, field: str, percent_from: Any) -> None:
        is_curve = schedules.curve_rows(self.cells, field)
        self.number(field, percent_from=percent_from, skip=is_curve)
        if is_curve.any():
            self.keep_list(CURVES[field], *schedules.curves(self.cells, field, is_curve, PERCENT_FROM[field]))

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
        self.word("right", "sign", words.RIGHTS)
        self.number("spot")
        self.number("strike")
        if layout.strike_unit != 1:
            self.columns["strike"] = self.columns["strike"] / layout.strike_unit
        self._valuation()
        self.columns["expiry"] = expiry = self._expiry()
        for field in ("right", "spot", "strike"):
            if field in cells.fields:
                cells.reject(~cells.filled(field), field, "but is required")
        for field in ("rate", "dividend_yield"):
            self.number_or_curve(field, PERCENT_FROM[field])
        warn_of_blanks(cells, "rate", "0")
        self.word("settle_in", "foreign", {"domestic": 0, "foreign": 1})
        if cells.filled("dividends").any():
            self.keep_list("dividends", *schedules.dividends(cells))
        return expiry < 0

    def model(self) -> None:
        cells, filled = self.cells, self.cells.filled
        model = cells.word("model", MODELS)
        guess: Any = np.float64(0)
        for name, fields in list(MODEL_COLUMNS.items())[1:]:
            for field in set(fields) & set(cells.fields) - {"vol", "bound"}:
                guess = np.where(filled(field), Dynamics[name.upper()], guess)
        self.columns["model"] = model = np.where(np.isnan(model), guess, model)
        self.number_or_curve("vol", np.where(model == Dynamics.CEV, np.inf, PERCENT_FROM["vol"]))
        if cells.layout.is_vendors("vol"):
            is_none = (self.get("vol") < NO_VOL) & (self.get("vol_curve") == 0)
            cells.reject(is_none, "vol", "which is how vendors write that they have no volatility")
        cells.reject((self.get("vol_curve") > 0) & (model != 0), "vol", "but only black_scholes takes a curve")
        self.number("cev_beta", "beta")
        for field in MODEL_COLUMNS["heston"]:
            self.number(field, field.removeprefix("heston_"), percent_from=np.inf)
        for field in ("vol_min", "vol_max"):
            self.number(field, percent_from=PERCENT_FROM["vol"])
        self.word("bound", "bound", {"upper": 1, "lower": -1})
        for name, own in MODEL_COLUMNS.items():
            is_this = model == Dynamics[name.upper()]
            for field in dict.fromkeys(f for fields in MODEL_COLUMNS.values() for f in fields) if is_this.any() else ():
                if field not in own:
                    cells.reject(
                        is_this & filled(field), field, f"but the model is {name}, which has no {field}: leave it blank"
                    )
                elif field != "bound":
                    cells.reject(is_this & ~filled(field), field, f"but the model {name} needs it")
        cells.reject(self.get("vol_min") > self.get("vol_max"), "vol_min", "but must be at most vol_max")

    def exercise(self) -> None:
        cells, has_times = self.cells, self.cells.filled("exercise_times")
        self.word("exercise", "exercise", EXERCISES)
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
        cells, filled = self.cells, self.cells.filled
        self.word("payoff", "payoff", {payoff.name.lower(): payoff for payoff in Payoff})
        for field in ("cash", "fixings", "past_fixings", "past_average"):
            self.number(field)
        payoff = self.get("payoff")
        is_asian, has_past = (payoff == Payoff.ASIAN) | (payoff == Payoff.GEOMETRIC_ASIAN), self.get("past_fixings") > 0
        cells.reject(filled("cash") & (payoff != Payoff.DIGITAL), "cash", "but only a digital payoff has it")
        cells.reject(filled("fixings") & ~is_asian, "fixings", "but only an Asian payoff has them")
        cells.reject(~filled("fixings") & is_asian, "fixings", "but an Asian payoff needs their count")
        cells.reject(has_past & ~is_asian, "past_fixings", "but only an Asian payoff has them")
        cells.reject(has_past != filled("past_average"), "past_average", "but it goes together with past_fixings")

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
            self.number(level, side)
            self.word(kind, f"{side}_in", BARRIER_KINDS)
            self.word(f"{side}_touched", f"{side}_touched", FLAGS)
            is_described = cells.filled(kind) | (self.get(f"{side}_touched") > 0)
            cells.reject(is_described & ~cells.filled(level), level, f"but {kind} or {side}_touched is filled")
            if (cells.filled(level) & ~cells.filled(kind)).any():
                warnings.warn(f"a {level} with no {kind} is taken as a knock-out", stacklevel=2)
        self._barriers_by_type()
        has_barrier = self._has_barrier("lower") | self._has_barrier("upper")
        cells.reject(self.get("lower") >= self.get("upper"), "lower_barrier", "but must be below upper_barrier")
        self.number("rebate")
        self.word("rebate_at", "rebate_at_hit", {"hit": 1, "expiry": 0})
        if "monitoring" in cells.fields:
            text = cells.column("monitoring").cast(pl.String, strict=False).str.strip_chars().str.to_lowercase()
            self.number("monitoring", skip=(text == "continuous").fill_null(False).to_numpy())
        cells.reject((self.get("rebate") != 0) & ~has_barrier, "rebate", "but there is no barrier")
        is_idle = (self.get("monitoring") > 0) & ~has_barrier & (self.get("payoff") < Payoff.LOOKBACK)
        cells.reject(is_idle, "monitoring", "but there is no barrier or lookback")
