"""Turns one chunk's cells into numbers, and keeps the first fault found in each row."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base import checks
from gpupricer.base.arrays import Array
from gpupricer.book.schema import numbers, words
from gpupricer.book.schema.layout import Layout
from gpupricer.book.schema.notation import EITHER_MARK, NUMBER_FIELDS, Notation
from gpupricer.book.schema.source import FAULT, HIDDEN

LONGEST_SHOWN = 60


class Cells:
    def __init__(self, frame: pl.DataFrame, layout: Layout, notation: Notation) -> None:
        self.frame, self.layout, self.fields, self.size = frame, layout, layout.fields, frame.height
        self._notation = notation
        self._parsed: dict[str, pl.Series] = {}
        self._filled: dict[str, Array] = {}
        self._rewritten: dict[str, pl.Series] = {}
        self.is_bad = np.zeros(self.size, bool)
        self.messages: dict[int, str] = {}
        self.start = notation.calendar.as_of
        """What each row's dates count from."""
        self._rows: Any = np.True_
        self._suffix = ""
        if FAULT in frame.columns:
            self.mark(frame[FAULT].is_not_null().to_numpy(), frame[FAULT].item)

    def of_asset(self, k: int, rows: Any) -> Cells:
        """Return asset k's columns under the first's names, counting from 1.

        It marks these rows, here and in the whole.
        """
        view, layout = copy(self), copy(self.layout)
        layout.fields = dict(layout.further[k - 2]) if k - 2 < len(layout.further) else {}
        layout.percent = {field for field, name in layout.fields.items() if "%" in name}
        layout.fields |= {field: name for field, name in self.fields.items() if field == "underlying"}
        layout.is_vendors, layout.reading = lambda field: False, replace(layout.reading, set=None, column=None)  # type: ignore[method-assign]
        view.layout, view.fields, view._rows, view._suffix = layout, layout.fields, rows, f"_{k}"
        view._parsed, view._filled = {}, {}
        view._rewritten = {field: column for field, column in self._rewritten.items() if field == "underlying"}
        return view

    def notation(self, field: str) -> Notation:
        """Return how a field is written. What is set has a decimal point, whatever the book has."""
        is_set = field in self.layout.reading.cells
        return replace(self._notation, marks={"point"}.copy, distrusts_points=False) if is_set else self._notation

    def column(self, field: str) -> pl.Series:
        return self._rewritten[field] if field in self._rewritten else self.frame[self.fields[field]]

    def text(self, field: str) -> pl.Series:
        """Return a field's cells as tidy text. They are all null if the book has no such column."""
        if field not in self.fields:
            return pl.repeat(None, self.size, dtype=pl.String, eager=True)
        return numbers.tidy(self.column(field))

    def matches(self, field: str, pattern: str) -> Any:
        if field not in self.fields or (field in NUMBER_FIELDS and self.parsed(field).dtype.is_numeric()):
            return np.False_
        return self.text(field).str.contains(pattern).fill_null(False).to_numpy()

    def rewrite(self, field: str, column: pl.Series, header: str | None = None) -> None:
        """Read a field from these cells from now on. The book's own stay as they are, for the output."""
        self.fields = self.fields | {field: header or self.fields.get(field, HIDDEN + field)}
        self._rewritten[field] = column
        self._parsed.pop(field, None)
        self._filled.pop(field, None)

    def clear(self, field: str, where: Any) -> None:
        if field in self.fields and where.any():
            column = self.column(field)
            self.rewrite(field, column.clone().scatter(np.flatnonzero(np.broadcast_to(where, self.size)), None))

    def move(self, source: str, target: str, where: Any) -> None:
        """Read these rows' cells of one field as those of another."""
        if where.any():
            self.reject(where & self.filled(target), source, f"but {target} is filled too: leave one blank")
            header = None if target in self.fields else self.fields[source]
            self.rewrite(target, self.text(source).zip_with(pl.Series(where), self.text(target)), header)
            self.clear(source, where)

    def parsed(self, field: str) -> pl.Series:
        """Return a column as floats if that is all that it holds, and otherwise as it is."""
        if field not in self._parsed:
            column, floats = self.column(field), None
            if column.dtype == pl.String and field in NUMBER_FIELDS and not self.notation(field).distrusts_points:
                floats = numbers.plain(column)
            self._parsed[field] = column if floats is None else floats
        return self._parsed[field]

    def placeholders(self, field: str) -> Any:
        """Return where a vendor's column has a dash or the like for a blank."""
        if not self.layout.is_vendors(field):
            return np.False_
        column = self.parsed(field)
        return (
            column.is_nan().fill_null(False)
            if column.dtype.is_float()
            else numbers.is_placeholder(numbers.tidy(column))
        ).to_numpy()

    def filled(self, field: str) -> Any:
        """Return where a field's cell is filled, or False for a column that the book lacks."""
        if field in self.fields and field not in self._filled:
            column, parsed = self.column(field), self.parsed(field)
            self._filled[field] = (
                (numbers.tidy(column) if parsed.dtype == column.dtype else parsed).is_not_null().to_numpy()
            )
        return self._filled.get(field, np.False_)

    def mark(self, where: Any, message: Callable[[int], str]) -> None:
        if where.any():
            rows = np.flatnonzero(where & self._rows & ~self.is_bad)
            self.messages |= {row: message(row) for row in rows.tolist()}
            self.is_bad[rows] = True

    def reject(self, where: Any, field: str, reason: str | Callable[[int], str]) -> None:
        """Mark these rows invalid because of a field. `reason` is worded to follow "<column> is <value>,"."""
        if not where.any():
            return
        name = field + self._suffix if self.fields.get(field, HIDDEN).startswith(HIDDEN) else self.fields[field]
        texts = self.text(field).to_list()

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
        """Read a column of numbers, and mark the rows whose cell is none.

        Only a field with `percent_from` takes percentages. From that size on, a plain number looks like one.
        """
        if field not in self.fields:
            return default
        values, filled, is_percent, is_ambiguous = parsed = self.notation(field).numbers(self.parsed(field))
        filled = filled & ~self.placeholders(field)
        self._filled[field], read = filled, filled & ~skip
        if percent_from is None:
            self.reject(is_percent & read, field, "but must be an amount, not a percentage")
        elif field in self.layout.percent:
            values = parsed.as_percentages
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
        if field not in self.fields:
            return default
        column = self.column(field)
        column = column if column.dtype == pl.String else numbers.tidy(column)
        values = np.full(self.size, words.BLANK)
        if texts := column.drop_nulls().unique().to_list():
            meanings = words.meanings(texts, codes)
            values = column.replace_strict(texts, meanings, default=words.BLANK, return_dtype=pl.Float64).to_numpy()
        self._filled[field] = filled = values != words.BLANK
        self.reject(np.isnan(values), field, f"but must be {' or '.join(each.split()[0] for each in codes)}")
        return values if filled.all() else np.where(filled, values, default)
