"""Reads the terms of a chunk's trades and their market, and marks each row whose terms do not hold together."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from gpupricer.book import numbers, schedules, words
from gpupricer.book.cells import Cells
from gpupricer.book.joined import NOTHING
from gpupricer.book.words import DOWN, IN, OUT, UP
from gpupricer.contracts import PAYOFFS
from gpupricer.core import checks
from gpupricer.core.arrays import Array
from gpupricer.core.fields import DEFAULTS, FIELDS, PERCENT_FROM, VOL, Field, Unit
from gpupricer.core.trades import SAME_DATE, Exercise, Lists
from gpupricer.models import MODELS
from gpupricer.surface import Surface

if TYPE_CHECKING:
    from gpupricer.book.markets import Markets

NO_VOL = 1e-4
"""Vendors write 0, or nearly, where they have no volatility."""
MARKET_TERMS = tuple(FIELDS[name] for name in ("spot", "rate", "dividend_yield", "future"))
_LOCAL = [model.code for model in MODELS if model.is_local]
MODEL_TERMS = tuple(dict.fromkeys(field for model in MODELS for field in model.fields))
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
        self.joined = NOTHING
        self._supplied: dict[str, Any] = {}
        """Where the market has filled each column."""
        self._is_by_surface: Any = np.False_
        """Where the surface chooses the model."""

    def get(self, name: str) -> Any:
        return np.asarray(self.columns.get(name, DEFAULTS[name]))

    def keep_list(self, name: str, numbers: Array, lists: Lists | None) -> None:
        if lists is not None:
            self.columns[name], self.lists[name] = numbers, lists

    def has(self, column: str) -> Any:
        return self.cells.filled(column) | self._supplied.get(column, np.False_)

    def _fill(self, name: str, column: str, list_name: str, wanted: Any = np.True_) -> None:
        """From the market, where a row's own cell is blank."""
        if not (where := wanted & self.joined.has(name) & ~self.cells.filled(column)).any():
            return
        self._supplied[column] = where
        if name != list_name:
            self.columns[name] = np.where(where, self.joined.numbers(name), self.get(name))
        numbers, lists = self.joined.lists(name)
        if lists is not None:
            own = self.lists.get(list_name)
            numbers = numbers + (len(own.counts) - 1 if own else 0) * (numbers > 0)
            numbers = np.where(where, numbers, self.get(list_name))
            self.keep_list(list_name, numbers, own.followed_by(lists) if own else lists)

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
            column, filled = field.column, self.has(field.column)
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
        self.market()
        if markets:
            self._join(markets)
        if markets and not layout.reading.imply_forwards:
            cells.reject(~self.has("spot"), "spot", "but is required, and the market has none")
            if (~self.has("rate") & ~cells.is_bad).any():
                warnings.warn("some rows have no rate in the book or in the market, so it is 0 there", stacklevel=2)
        elif not markets:
            if "spot" in cells.fields:
                cells.reject(~cells.filled("spot"), "spot", "but is required")
            warn_of_blanks(cells, "rate", "0")
        return expiry < 0

    def market(self) -> None:
        """A row's own."""
        cells = self.cells
        for field in MARKET_TERMS:
            self.read(field.name)
        if cells.filled("dividends").any():
            self.keep_list("dividends", *schedules.dividends(cells))
        self._check_futures()

    def _check_futures(self) -> None:
        """A yield that equals the rate is how a futures price is often written."""
        if (is_future := self.get("future") > 0).any():
            paid, reason = self.get("dividend_yield"), "but a futures price has no drift: leave it blank"
            is_own = ((paid != 0) & (paid != self.get("rate"))) | (self.get("yield_curve") > 0)
            self.cells.reject(is_future & is_own, "dividend_yield", reason)
            self.cells.reject(is_future & (self.get("dividends") > 0), "dividends", reason)

    def _join(self, markets: Markets) -> None:
        """A row whose underlying the market lacks must have all that it needs in its own cells."""
        cells, layout = self.cells, self.cells.layout
        self.joined = joined = markets.joined(cells)
        is_whole = cells.filled("spot") & cells.filled("rate") | layout.reading.imply_forwards
        is_whole = is_whole & (layout.quoted | self._likeliest_model(cells.filled)[1])
        cells.reject(joined.has("lack") & ~is_whole, "underlying", partial(joined.text, "lack"))
        cells.reject(joined.has("fault"), "underlying", lambda row: f"and in the market {joined.text('fault', row)}")
        for name in ("future", "spot", "rate"):
            self._fill(name, name, FIELDS[name].curve)
        self._check_futures()
        self._fill("dividend_yield", "dividend_yield", "yield_curve", self.get("future") == 0)
        self._fill("dividends", "dividends", "dividends", self.get("future") == 0)

    @staticmethod
    def _likeliest_model(is_filled: Callable[[str], Any]) -> tuple[Any, Any]:
        """The one with the most of its columns filled, and of those the simplest; and whether it has them all."""
        best, guess, is_whole = np.array(-1.0), np.array(0.0), np.array(False)
        for code, model in enumerate(MODELS):
            needed = [field for field in model.fields if field.required]
            filled = sum(1.0 * is_filled(field.column) for field in needed)
            if np.any(is_better := (score := filled - len(model.fields) / 100) > best):
                best, guess = np.where(is_better, score, best), np.where(is_better, code, guess)
                is_whole = np.where(is_better, filled == len(needed), is_whole)
        return guess, is_whole

    def named_models(self) -> Any:
        return self.cells.word("model", {model.words: code for code, model in enumerate(MODELS)})

    def _unnamed_models(self) -> Any:
        """A whole model in a row's own cells comes first, and then the market's: its `model`, or its surface."""
        cells, joined = self.cells, self.joined
        own, is_whole = self._likeliest_model(cells.filled)
        if joined is NOTHING:
            return own
        names = {field.column: field.name for field in MODEL_TERMS}
        merged, _ = self._likeliest_model(lambda column: cells.filled(column) | joined.has(names[column]))
        named, is_blank = joined.numbers("model"), sum(1 * cells.filled(column) for column in names) == 0
        self._is_by_surface = joined.has("surface") & is_blank & np.isnan(named)
        merged = np.where(self._is_by_surface, _LOCAL[0], np.where(np.isnan(named), merged, named))
        return np.where(is_whole, own, merged)

    def read_model(self, codes: Any) -> None:
        """The fields of rows with these models. NaN may be any."""
        is_elastic = np.isin(codes, [model.code for model in MODELS if model.elasticity])  # vol is then no share
        is_elastic = is_elastic | (np.isnan(codes) & self.cells.filled("cev_beta"))
        for field in MODEL_TERMS:
            is_wanted = np.isin(codes, [model.code for model in MODELS if field in model.fields]) | np.isnan(codes)
            percent_from = np.where(is_elastic, np.inf, PERCENT_FROM[Unit.VOL]) if field is VOL else None
            self.read(field.name, percent_from, ~is_wanted & field.is_new)
            is_wanted = is_wanted & ~(self._takes_surface(codes) & (field is VOL))
            self._fill(field.name, field.column, field.curve, is_wanted)

    def _takes_surface(self, codes: Any) -> Any:
        takes = np.isin(codes, [model.code for model in MODELS if model.is_local or model.is_lognormal])
        return takes & self.joined.has("surface") & ~self.cells.filled("vol")

    def model(self) -> None:
        cells, named = self.cells, self.named_models()
        self.columns["model"] = codes = np.where(np.isnan(named), self._unnamed_models(), named)
        self._is_by_surface = self._is_by_surface & np.isnan(named)
        self.read_model(codes)
        if (is_local := np.isin(codes, _LOCAL)).any():
            cells.reject(is_local & ~self.joined.has("surface"), "model", "but --market gives this row no surface")
            cells.reject(
                is_local & cells.filled("vol"), "vol", "but a local volatility is the surface's: leave it blank"
            )
        self._supplied["vol"] = self._supplied.get("vol", np.False_) | self._takes_surface(codes)
        if cells.layout.is_vendors("vol"):
            is_none = (self.get("vol") < NO_VOL) & (self.get("vol_curve") == 0) & ~self._supplied["vol"]
            cells.reject(
                is_none & np.isin(codes, [model.code for model in MODELS if VOL in model.fields]),
                "vol",
                "which is how vendors write that they have no volatility",
            )
        for code, model in enumerate(MODELS):
            if not model.is_lognormal:
                cells.reject((self.get("vol_curve") > 0) & (codes == code), "vol", f"but {model.name} takes no curve")
            self._check_own("model", model.name, codes == code, model.fields, MODEL_TERMS)

    def surfaces(self) -> tuple[Any, list[Surface]]:
        """Each row's number among them, or 0. Left to the surface, a plain European takes its implied volatility."""
        numbers, surfaces = self.joined.numbered("surface", Surface)
        if not surfaces or "model" not in self.columns:
            return 0, []
        is_plain = (self.get("exercise") == Exercise.EUROPEAN) & (self.get("payoff") == 0)
        is_plain = is_plain & ~self._has_barrier("lower") & ~self._has_barrier("upper")
        self.columns["model"] = np.where(self._is_by_surface & is_plain, 0, self.get("model"))
        return numbers * self._takes_surface(self.get("model")), surfaces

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
