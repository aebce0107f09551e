"""Turns one chunk's cells into numbers, and keeps the first fault found in each row."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from gpupricer import checks
from gpupricer.arrays import Array
from gpupricer.book import numbers
from gpupricer.book.columns import Header
from gpupricer.book.dates import LONGEST_YEARS, Calendar

NUMBER_FIELDS = (
    *("spot", "strike", "expiry", "quantity", "rate", "dividend_yield", "vol", "cev_beta", "vol_min", "vol_max"),
    *("heston_v0", "heston_kappa", "heston_theta", "heston_xi", "heston_rho", "lower_barrier", "upper_barrier"),
    *("rebate", "monitoring", "cash", "fixings", "past_fixings", "past_average", "market_price"),
)
EITHER_MARK = "where the mark could be a decimal or a thousands separator: give --decimal point or --decimal comma"
LONGEST_SHOWN = 60


@dataclass(frozen=True)
class Notation:
    """What the book as a whole says about how it is written. Each function may read all of it, once."""

    calendar: Calendar
    marks: Callable[[], set[str]]
    orders: Callable[[], set[str]]
    distrusts_points: bool

    def numbers(self, cells: pl.Series) -> numbers.Parsed:
        return numbers.parse(cells, self.marks, self.distrusts_points)

    def times(self, cells: pl.Series) -> tuple[Array, Array, dict[int, str]]:
        """Years; where they came from a date or a tenor; and the reason for each place that is neither."""
        values, filled, is_percent, is_ambiguous = self.numbers(cells)
        places = np.flatnonzero(filled & (~(values <= LONGEST_YEARS) | is_percent))
        is_dated, reasons = np.zeros(len(cells), bool), {}
        if places.size:
            texts, values = numbers.tidy(cells.gather(places)), values.copy()
            kinds = texts.rank("dense").to_numpy() - 1
            examples = np.unique(kinds, return_index=True)[1]
            years, faults = np.full(len(examples), np.nan), {}
            for kind, example in enumerate(examples.tolist()):
                number = values[places[example]]
                try:
                    if is_ambiguous[places[example]]:
                        raise ValueError(EITHER_MARK)
                    is_large = LONGEST_YEARS < number < np.inf
                    years[kind] = (
                        self.calendar.years_of_large_number(number)
                        if is_large
                        else self.calendar.years_of_text(texts[example], self.orders)
                    )
                except ValueError as error:
                    faults[kind] = str(error)
            values[places], is_dated[places] = years[kinds], True
            reasons = {int(places[k]): faults[kinds[k]] for k in np.flatnonzero(np.isnan(years[kinds]))}
        return values, is_dated, reasons


class Cells:
    def __init__(self, frame: pl.DataFrame, header: Header, notation: Notation, floats: dict[str, pl.Series]) -> None:
        """`floats` holds the columns of text that are known to be plain numbers."""
        self._floats = floats
        self.frame, self.fields, self.notation, self.size = frame, dict(header.fields), notation, frame.height
        self.is_bad = np.zeros(self.size, bool)
        self.messages: dict[int, str] = {}
        self._filled: dict[str, Array] = {}

    def column(self, field: str) -> pl.Series:
        return self.frame[self.fields[field]]

    def parsed(self, field: str) -> pl.Series:
        return self._floats.get(self.fields[field], self.column(field))

    def filled(self, field: str) -> Any:
        """A mask, or False for a column that the book lacks."""
        if field in self.fields and field not in self._filled:
            self._filled[field] = numbers.tidy(self.column(field)).is_not_null().to_numpy()
        return self._filled.get(field, np.False_)

    def mark(self, where: Any, message: Callable[[int], str]) -> None:
        if where.any():
            rows = np.flatnonzero(where & ~self.is_bad)
            self.messages |= {row: message(row) for row in rows.tolist()}
            self.is_bad[rows] = True

    def reject(self, where: Any, field: str, reason: str | Callable[[int], str]) -> None:
        """`reason` is worded to follow "<column> is <value>,"."""
        if not where.any():
            return
        name = self.fields.get(field, field)
        texts = numbers.tidy(self.column(field)).to_list() if field in self.fields else [None] * self.size

        def message(row: int) -> str:
            text = texts[row]
            shown = "blank" if text is None else repr(text[:LONGEST_SHOWN] + "..." * (len(text) > LONGEST_SHOWN))
            return f"{name} is {shown}, {reason if isinstance(reason, str) else reason(row)}"

        self.mark(where, message)

    def number(
        self,
        field: str,
        allowed: checks.Range,
        default: float = np.nan,
        percent_from: Any = None,
        skip: Any = np.False_,
    ) -> Any:
        """Only a field with `percent_from` takes percentages. From that size on, a plain number looks like one."""
        if field not in self.fields:
            return default
        values, filled, is_percent, is_ambiguous = self.notation.numbers(self.parsed(field))
        self._filled[field], read = filled, filled & ~skip
        if percent_from is None:
            self.reject(is_percent & read, field, "but must be an amount, not a percentage")
        elif "%" in self.fields[field]:
            values = np.where(is_percent, values, values / 100)
        else:
            self.reject(
                read & ~is_percent & (np.abs(values) >= percent_from) & np.isfinite(values),
                field,
                lambda row: (
                    f"which would be {100 * values[row]:g}%: write {values[row]:g}% or {values[row] / 100:g}, "
                    f"or {100 * values[row]:g}% if that is meant"
                ),
            )
        self.reject(is_ambiguous & read, field, EITHER_MARK)
        if not allowed.admits_all(values):
            self.reject(read & allowed.rejects(values), field, f"but must be {allowed.demand}")
        return values if read.all() else np.where(read, values, default)

    def word(self, field: str, codes: Mapping[str, float], default: float = np.nan) -> Any:
        """`codes` has each meaning's words, with spaces between them and the proper one first."""
        if field not in self.fields:
            return default
        column = self.column(field)
        column = column if column.dtype == pl.String else numbers.tidy(column)
        known = {word.replace("_", ""): float(code) for words, code in codes.items() for word in words.split()}
        known[""] = np.inf
        texts = column.drop_nulls().unique().to_list()
        meanings = [known.get(re.sub(r"[\s_'-]|\.0$", "", text.lower()) or text.strip(), np.nan) for text in texts]
        values = np.full(self.size, np.inf)
        if texts:
            values = column.replace_strict(texts, meanings, default=np.inf, return_dtype=pl.Float64).to_numpy()
        self._filled[field] = filled = values != np.inf
        self.reject(np.isnan(values), field, f"but must be {' or '.join(words.split()[0] for words in codes)}")
        return values if filled.all() else np.where(filled, values, default)
