"""Checks a chunk's rows, and turns the sound ones into trades."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from gpupricer import checks
from gpupricer.arrays import Array, is_array
from gpupricer.book import schedules
from gpupricer.book.cells import Cells
from gpupricer.book.columns import MODEL_COLUMNS, REQUIRED
from gpupricer.checks import RANGES
from gpupricer.trades import CURVES, DEFAULTS, SAME_DATE, Dynamics, Exercise, Lists, Payoff, Trades

PERCENT_FROM = {"rate": 1, "dividend_yield": 1, "vol": 5}
"""A plain number of this size is more likely a percentage without its sign."""
RIGHTS = {"call c": 1, "put p": -1}
MODELS = {
    "black_scholes bs bsm garman_kohlhagen": 0,
    "cev": 1,
    "heston": 2,
    "uncertain_vol uncertain_volatility uvm": 3,
}
EXERCISES = {"european e eu euro": 0, "american a am amer": 1, "bermudan b": 2}
BARRIER_KINDS = {"out ko knock_out": 0, "in ki knock_in": 1}
FLAGS = {"true yes y t 1": 1, "false no n f 0": 0}


@dataclass(frozen=True)
class Rows:
    """One chunk of a book."""

    frame: pl.DataFrame
    trades: Trades
    places: Array
    """Each trade's row in the frame."""
    is_past: Array
    """Rows that are sound, but whose expiry date has gone."""
    messages: dict[int, str]
    """For each invalid row."""
    quantity: Array
    market_price: Array
    """These two have a value for each trade."""


class _Builder:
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

    def basics(self) -> Array:
        """Returns where the expiry is a date in the past."""
        cells = self.cells
        self.word("right", "sign", RIGHTS)
        self.number("spot")
        self.number("strike")
        expiry, is_dated, reasons = cells.notation.times(cells.parsed("expiry"))
        cells.reject(np.isnan(expiry), "expiry", lambda row: reasons.get(row, "but is required"))
        cells.reject((expiry < 0) & ~is_dated, "expiry", "but must be 0 or more")
        self.columns["expiry"] = expiry
        for field in REQUIRED[:3]:
            cells.reject(~cells.filled(field), field, "but is required")
        for field in ("rate", "dividend_yield"):
            self.number_or_curve(field, PERCENT_FROM[field])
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

    def barriers(self) -> None:
        cells, has_barrier = self.cells, np.False_
        for side in ("lower", "upper"):
            level, kind = f"{side}_barrier", f"{side}_kind"
            self.number(level, side)
            self.word(kind, f"{side}_in", BARRIER_KINDS)
            self.word(f"{side}_touched", f"{side}_touched", FLAGS)
            is_described = cells.filled(kind) | (self.get(f"{side}_touched") > 0)
            cells.reject(is_described & ~cells.filled(level), level, f"but {kind} or {side}_touched is filled")
            if (cells.filled(level) & ~cells.filled(kind)).any():
                warnings.warn(f"a {level} with no {kind} is taken as a knock-out", stacklevel=2)
            has_barrier = has_barrier | cells.filled(level)
        cells.reject(self.get("lower") >= self.get("upper"), "lower_barrier", "but must be below upper_barrier")
        self.number("rebate")
        self.word("rebate_at", "rebate_at_hit", {"hit": 1, "expiry": 0})
        if "monitoring" in cells.fields:
            text = cells.column("monitoring").cast(pl.String, strict=False).str.strip_chars().str.to_lowercase()
            self.number("monitoring", skip=(text == "continuous").fill_null(False).to_numpy())
        cells.reject((self.get("rebate") != 0) & ~has_barrier, "rebate", "but there is no barrier")
        is_idle = (self.get("monitoring") > 0) & ~has_barrier & (self.get("payoff") < Payoff.LOOKBACK)
        cells.reject(is_idle, "monitoring", "but there is no barrier or lookback")


def rows_of(cells: Cells, quoted: bool) -> Rows:
    """A `quoted` book has market prices, and its model's columns are not read."""
    builder = _Builder(cells)
    is_past = builder.basics()
    if not quoted:
        builder.model()
    builder.exercise()
    builder.payoff()
    builder.barriers()
    quantity, quote = cells.number("quantity", checks.FINITE, 1.0), math.nan
    if quoted:
        quote = cells.number("market_price", checks.FINITE)
        cells.reject(~cells.filled("market_price"), "market_price", "but is required")

    places = np.flatnonzero(~(cells.is_bad | is_past))
    own = slice(None) if places.size == cells.size else places
    columns = {name: column[own] if is_array(column) else column for name, column in builder.columns.items()}
    extras = (np.broadcast_to(column, cells.size)[own] for column in (quantity, quote))
    return Rows(
        cells.frame,
        Trades.of((places.size,), columns, builder.lists),
        places,
        is_past & ~cells.is_bad,
        cells.messages,
        *extras,
    )
