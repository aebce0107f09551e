"""A market's file as a plain grid of cells, whose layout is not known yet."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NoReturn

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array, groups
from gpupricer.book.formats import files, frames
from gpupricer.book.parse.market_entry import Entry, warn_if_stale
from gpupricer.book.schema import numbers, symbols
from gpupricer.book.schema.columns import words_of
from gpupricer.book.schema.notation import EITHER_MARK, Notation, Times
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.book.schema.source import FAULT
from gpupricer.dates.calendar import DATE_IN_TEXT, Moment, orders_shown
from gpupricer.errors import InvalidInput

TENOR = r"(?i)^(o/?n|t/?n|s/?w|(\d+([.,]\d+)?[ -]?(d(ays?)?|w(eeks?|ks?)?|m(onths?|os?|ths?)?|y(ears?|rs?)?)\.? ?)+)$"
DATE = r"^(.* )?(date|dates|day|dt|time|timestamp|datetime|datum)( .*)?$|^index$"
NAME = (
    r"^(underlying|ticker|symbol|name|asset|pair|ccy pair|currency pair|instrument|code|stock|security)"
    r"( (name|symbol|ticker))?$"
)
_KNOWN = (
    rf"{DATE}|{NAME}|\b(tenor|term|maturity|expiry|rate|yield|close|strike|moneyness|atm|amount|dividends?|df"
    r"|discount|scenario|price)\b"
)
_SHORT = {"on": "1d", "tn": "2d", "sw": "1w"}


class _GridReadOptions(ReadOptions):
    IS_A_MARKET = True
    NO_HEADER = "it has no row with two cells or more"

    def score(self, cells: Sequence[str | None]) -> float:
        """The header is the first of the fullest rows, unless another has the usual words of one."""
        filled = [cell for cell in cells if cell and cell.strip()]
        known = sum(bool(re.search(_KNOWN, words_of(cell))) for cell in filled)
        is_a_title = 0 < sum(bool(DATE_IN_TEXT.search(cell)) for cell in filled[1:]) < 2 or any(
            each.endswith(":") for each in filled
        )
        width = len(filled) + (not (cells[0] or "").strip() if filled else 0)
        return (width > 1) * (2 + min(width, 3) / 10 + min(known, 2) * (not is_a_title))


class Grid:
    """Columns go by their places. A cell that should be a number or a date, and is not, is an error that names it."""

    def __init__(self, given: Any, reading: ReadOptions, least_cells: int = 2) -> None:
        """Rows with fewer cells, such as notes at the foot, are left out."""
        self._least_cells = least_cells
        if frames.is_pandas(given) and (given.index.name or given.index.dtype.kind != "i"):
            given = given.reset_index()
        self.reading, own = reading, reading.for_other_files(_GridReadOptions)
        self.source = files.source(given, replace(own, sheet=None))
        self.header = [(cell or "").strip() for cell in self.source.header]
        self.words = [words_of(cell) for cell in self.header]
        self.title = " ".join(cell for row in self.source.title for cell in row if cell).lower()

    def find(self, *patterns: str, besides: Collection[int | None] = ()) -> int | None:
        """Return the first column whose header has the first of these patterns that any has."""
        found = (
            k for each in patterns for k, words in enumerate(self.words) if re.search(each, words) and k not in besides
        )
        return next(found, None)

    @cached_property
    def columns(self) -> list[pl.Series]:
        frame = pl.concat(
            [frame for frame, _ in self.source.chunks()] or [pl.DataFrame(schema=self.source.names)], how="diagonal"
        )
        for fault in frame[FAULT].drop_nulls().head(1) if FAULT in frame.columns else ():
            raise InvalidInput(fault)
        columns = [numbers.tidy(frame[name]) for name in self.source.names]
        is_kept = pl.Series(
            np.sum([column.is_not_null().to_numpy() for column in columns], axis=0) >= self._least_cells
        )
        return [column.filter(is_kept) for column in columns]

    def keep(self, rows: Array) -> None:
        vars(self)["columns"] = [column.filter(pl.Series(rows)) for column in self.columns]

    @cached_property
    def notation(self) -> Notation:
        def marks() -> set[str]:
            shown = set().union(*map(numbers.marks_shown, self.columns))
            return (
                shown
                if len(shown) == 1
                else {self.reading.decimal or ("comma" if self.source.separator == ";" else "point")}
            )

        def orders() -> set[str]:
            texts = [
                *self.header,
                *(
                    text
                    for column in self.columns
                    if column.str.contains(r"\d[-/.]\d+[-/.]\d").any()
                    for text in column.drop_nulls()
                ),
            ]
            return orders_shown(texts) or set(filter(None, [self.reading.date_order or self.usual_order]))

        distrusts = any(column.str.contains(r"\d,\d").any() for column in self.columns)
        return Notation(self.reading.timing, cache(marks), cache(orders), distrusts)

    usual_order: str | None = None
    """The order of day and month that the layout is known to have."""

    def fail(self, k: int, row: int, reason: str) -> NoReturn:
        place = f" in the row of {self.columns[0][row]!r}" * (k > 0)
        raise InvalidInput(
            f"{self.header[k] or 'the first column'}{place} is {self.columns[k][row] or 'blank'!r}, {reason}"
        )

    def parsed(self, k: int) -> numbers.Parsed:
        """Read a column of numbers. A blank, or what vendors write for one, is NaN."""
        column = self.columns[k].set(
            numbers.is_placeholder(self.columns[k])
            | self.columns[k].is_in(["ND", "#N/A", "#N/A N/A"]).fill_null(False),
            None,
        )
        found = self.notation.numbers(column)
        for row in np.flatnonzero(found.filled & ~np.isfinite(found.values))[:1].tolist():
            self.fail(k, row, EITHER_MARK if found.is_ambiguous[row] else "but must be a number")
        return found

    def shares(self, columns: Sequence[int], percent_from: float, sized_by: Sequence[int] | None = None) -> Array:
        """Read rates or volatilities, with a column for each of these.

        Plain numbers are percentages if a header or the title says so, or if the middle size of those under `sized_by`
        is at least `percent_from`.
        """
        each = {k: self.parsed(k) for k in columns}
        sizes = np.concatenate(
            [np.abs(each[k].values[each[k].filled & ~each[k].is_percent]) for k in sized_by or columns]
        )
        said = any(
            re.search(r"\(\s*%\s*\)|(?<![\d.])%|percent|\bpct\b", text.lower())
            for text in (self.title, *(self.header[k] for k in columns))
        )
        is_percent = said or (sizes.size and np.median(sizes) >= percent_from)
        return np.stack([own.as_percentages if is_percent else own.values for own in each.values()], axis=1)

    def times(self, texts: pl.Series, unit: str = "") -> Times:
        """Read years, tenors or dates. A plain number is so many of the `unit`, if there is one."""
        texts = (
            texts.str.to_lowercase()
            .str.replace(r"^([ots])/([nw])$", "${1}${2}")
            .replace(_SHORT)
            .str.replace(r"(\d)[ -]?mths?$", "${1}m")
        )
        texts = texts.str.replace(r"^(\d+)-(month|year|week|day)", "${1}${2}").str.replace(r"([a-z])\.$", "${1}")
        return self.notation.times(texts.str.replace(r"^([\d.,]+)$", "${1}" + unit) if unit else texts)

    def axis(self, k: int) -> Times:
        """Read a column of years, tenors or dates."""
        unit = re.search(r"\b(d|m|w)(ays|onths|eeks)\b", self.words[k])
        found = self.times(self.columns[k], unit[1] if unit else "")
        for row in np.flatnonzero(np.isnan(found.years) & np.isnan(found.moments.day))[:1].tolist():
            self.fail(k, row, found.reasons.get(row, "but must be a tenor or a date"))
        return found

    def days(self, k: int) -> Array:
        """Read a column of dates."""
        days = self.axis(k).moments.day + np.zeros(len(self.columns[k]))
        for row in np.flatnonzero(np.isnan(days))[:1].tolist():
            self.fail(k, row, "but must be a date")
        return days

    def by_name(self, k: int | None, unnamed: str = "") -> dict[str, Array]:
        """Return the rows of each name in a column, or all of them if there is no such column."""
        if k is None or not len(self.columns[k]):
            return {unnamed: np.arange(len(self.columns[0]))}
        keys = symbols.keys(self.columns[k])
        return {keys[int(rows[0])] or unnamed: rows for rows in groups(numbers.distinct(keys)[1])}


def latest(days: Array, start: Moment, label: str) -> Array:
    """Return where these are the last date up to the valuation, with a warning if that is another day."""
    if not (days <= start.day).any():
        raise InvalidInput(f"the market {label} has no row on or before {Moment(start.day)}")
    warn_if_stale(label, day := days[days <= start.day].max(), start)
    return days == day


@dataclass
class Entries:
    """A source whose entries are `fixed`, or are made for each valuation by `dated`."""

    fixed: dict[str, Entry]
    dated: Callable[[str, Moment], Entry] | None = None
    note: str = ""

    def __post_init__(self) -> None:
        self.names, self.has_currencies = list(self.fixed), any("currency" in entry for entry in self.fixed.values())

    def on(self, start: Moment) -> dict[str, Entry]:
        return {name: entry | (self.dated(name, start) if self.dated else {}) for name, entry in self.fixed.items()}
