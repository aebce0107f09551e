"""A desk's table of market data, with a row for each underlying."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book.formats import files
from gpupricer.book.parse.cells import Cells
from gpupricer.book.parse.market_entry import Entry, warn_if_stale
from gpupricer.book.parse.market_terms import MARKET_TERMS, MODEL_TERMS, MarketCells
from gpupricer.book.schema import currencies, matching, numbers, symbols, titles
from gpupricer.book.schema.columns import MODEL_FIELDS, OTHER_KEYS, OWN_KEYS, TERMS, field_named, vendor_key
from gpupricer.book.schema.layout import Layout
from gpupricer.book.schema.notation import Notation, notation_of
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.book.schema.source import CellSource, NoSuchSheet
from gpupricer.dates import calendar
from gpupricer.dates.calendar import Moment
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.values import Curve

FIELDS = {"underlying", "quote_date", "currency", "dividends", *(field.column for field in MARKET_TERMS), *MODEL_FIELDS}
_OWN_WORDS = {
    "underlying": [*OTHER_KEYS["underlying"], "name", "asset", "instrument", "pair", "ccypair", "code", "id"],
    "spot": [*OTHER_KEYS["spot"][:-1], "s", "s0", "spotprice", "underlyingprice", "stockprice", "price", "last",
             "lastprice", "pxlast", "close", "mid", "level"],
}  # fmt: skip
"""In a table of underlyings, a header needs no word such as "underlying" to mean these fields."""


def _headers(names: Sequence[str | None]) -> dict[str, str]:
    keys = {vendor_key(name): name for name in reversed(names) if name and len(name) < 200}
    found = ((field, next((keys[word] for word in words if word in keys), None)) for field, words in _OWN_WORDS.items())
    return {field: name for field, name in found if name}


def _is_a_book(cells: Sequence[str | None]) -> bool:
    return "strike" in (field_named(cell) for cell in cells if cell and len(cell) < 200)


class TableReadOptions(ReadOptions):
    IS_A_MARKET = True
    NO_HEADER = "it has no header: a table needs a column `underlying`, and others such as spot, rate and vol"

    def score(self, cells: Sequence[str | None]) -> float:
        named = ({field_named(cell) for cell in cells if cell and len(cell) < 200} & FIELDS) | set(_headers(cells))
        return min(len(named), 2) if _is_a_book(cells) else 2 * len(named) * (len(named) > 1)


class _Layout(Layout):
    def _has_own_headers(self) -> bool:
        return True

    def _wanted(self) -> set[str]:
        return FIELDS

    def _choose_sources(self) -> None:
        """Keep the table's own date beside `as_of`, so that the two can be compared."""

    def _look_elsewhere(self) -> None:
        """Take the table's date from its title lines, which say nothing else of its rows."""
        if "quote_date" not in self.fields and (date := titles.quote_date(self.source.title, True, None)):
            self._supply("quote_date", "from the title lines", date)

    def _further_assets(self) -> list[dict[str, str]]:
        return []

    def _check(self) -> None:
        absent = FIELDS - set(self.fields) - {"quote_date"}
        for name, field in matching.lookalikes(self.unread, absent).items():
            if field in FIELDS and len(self.samples[name].texts):
                matching.warn_of(name, field, f"name it {field} in the market's table")


class _Cells(Cells):
    """Keeps a fault for each field of a row, since a later source or a trade's own cell may replace that field."""

    def __init__(self, frame: pl.DataFrame, layout: Layout, notation: Notation, start: Moment) -> None:
        super().__init__(frame, layout, notation)
        self.start, self.faults = start, [dict[str, str]() for _ in range(self.size)]
        for row, message in self.messages.items():  # the row as a whole is at fault
            self.faults[row] = dict.fromkeys(map(_name_of, self.fields), message)

    def reject(self, where: Any, field: str, reason: str | Callable[[int], str]) -> None:
        self.is_bad, self.messages = np.zeros(self.size, bool), {}
        super().reject(where, field, reason)
        for row, message in self.messages.items():
            self.faults[row].setdefault(_name_of(field), message)


def _name_of(column: str) -> str:
    return TERMS[column].name if column in TERMS else column


def _entries(cells: _Cells) -> Iterator[Entry]:
    terms = MarketCells(cells)
    terms.own_market()
    terms.read_model(models := terms.named_models())
    codes = currencies.codes(cells.column("currency")) if "currency" in cells.fields else [None] * cells.size

    def listed(name: str, row: int) -> Any:
        number = int(np.broadcast_to(terms.get(name), cells.size)[row]) if name else 0
        return terms.lists[name].padded(np.array([number]))[:, 0] if number else None

    for row in range(cells.size):
        entry: Entry = {}
        for field in (*MARKET_TERMS, *MODEL_TERMS):
            if np.broadcast_to(cells.filled(field.column), cells.size)[row]:
                curve = listed(field.curve, row)
                entry[field.name] = float(terms.get(field.name)[row]) if curve is None else Curve(*curve)
        if "dividends" in cells.fields and cells.filled("dividends")[row]:
            entry["dividends"] = np.zeros((0, 3)) if (table := listed("dividends", row)) is None else table.T
        if "model" in cells.fields and cells.filled("model")[row]:
            entry["model"] = float(models[row])
        entry |= {"currency": codes[row]} if codes[row] else {}
        yield {name: value for name, value in entry.items() if name not in cells.faults[row]} | {
            "faults": cells.faults[row]
        }


def _source(given: Any, reading: ReadOptions) -> tuple[CellSource, bool]:
    """Open a table, and say whether it took the sheet that the user named. That may be the book's instead."""
    if reading.sheet is not None:
        with contextlib.suppress(NoSuchSheet):
            if (source := files.source(given, reading)).sheet is not None and not _is_a_book(source.names):
                return source, True
    return files.source(given, replace(reading, sheet=None)), False


def _refuse_repeated_headers(source: CellSource, frame: pl.DataFrame, fields: dict[str, str]) -> None:
    for field, name in fields.items():
        for header, other in zip(source.header, source.names, strict=True):
            word = vendor_key(re.sub(r"(\.1|_duplicated_0)$", "", header or ""))
            is_again = other != name and (
                word == vendor_key(name) or OWN_KEYS.get(word) == field == OWN_KEYS.get(vendor_key(name))
            )
            if is_again and not numbers.tidy(frame[name]).equals(numbers.tidy(frame[other])):
                raise InvalidInput(f"the columns {name!r} and {header!r} both give {field}, and differ: remove one")


class MarketTable:
    """A table that has been read. It has a notation of its own, and its dates count from each valuation."""

    def __init__(self, given: Any, label: str, reading: ReadOptions) -> None:
        own = reading.for_other_files(TableReadOptions)
        source, self.took_sheet = _source(given, own)
        self._layout = layout = _Layout(source, replace(own, column=_headers(source.names)), quoted=False)
        self._frame = frame = pl.concat([frame for frame, _ in layout.chunks()], how="diagonal")
        _refuse_repeated_headers(source, frame, layout.fields)
        self._label, self._notation, self._has_warned = label, notation_of(layout), False
        self._days = np.full(frame.height, np.nan)
        if "quote_date" in layout.fields:
            self._days[:] = self._notation.times(frame[layout.fields["quote_date"]]).moments.day
        if "underlying" not in layout.fields and len(np.unique(self._days)) < frame.height:
            raise InvalidInput("it has several rows, and no column `underlying` to tell them apart")
        names = (
            frame[layout.fields["underlying"]]
            if "underlying" in layout.fields
            else pl.Series([""] * frame.height, dtype=pl.String)
        )
        self.names: list[str] = symbols.keys(numbers.tidy(names)).to_list()
        self.has_currencies = "currency" in layout.fields
        self._texts = {
            _name_of(field): numbers.tidy(frame[name]).to_list()
            for field, name in layout.fields.items()
            if field not in ("underlying", "quote_date")
        }
        lists = (text for texts in self._texts.values() for text in set(texts) if text and ":" in text)
        self._has_dates = any(
            calendar.DATE_IN_TEXT.search(text.replace(":", " ")) or re.search(r"\d{5}:", text) for text in lists
        )
        self._entries: list[Entry] | None = None
        self._rows: dict[str, list[int]] = {}
        for row, name in enumerate(self.names):
            self._rows.setdefault(name, []).append(row)

    def _latest(self, rows: list[int], day: float) -> list[int]:
        """Return an underlying's rows of the last date up to `day`, or else of its first date."""
        days = self._days[rows]
        if np.isnan(days).any():
            return rows
        return np.array(rows)[days == (days[days <= day].max() if days.min() <= day else days.min())].tolist()

    def on(self, start: Moment) -> dict[str, Entry]:
        if self._entries is None or self._has_dates:
            self._entries = list(_entries(_Cells(self._frame, self._layout, self._notation, start)))
        found = {}
        for name, rows in self._rows.items():
            first, *others = self._latest(rows, start.day)
            repeats = {
                field: f"row {row + 1} lists it again, with other values"
                for row in others
                for field, texts in self._texts.items()
                if texts[row] != texts[first]
            }
            entry = self._entries[first]
            found[name] = {k: v for k, v in entry.items() if k not in repeats} | {"faults": entry["faults"] | repeats}
            if np.isfinite(self._days[first]) and not self._has_warned:
                self._has_warned = warn_if_stale(self._label, self._days[first], start)
        return found
