"""A desk's table of market data, with a row for each underlying."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book import files, matching, numbers
from gpupricer.book.cells import Cells
from gpupricer.book.columns import MODEL_FIELDS, OTHER_KEYS, field_named, vendor_key
from gpupricer.book.dates import Moment
from gpupricer.book.layout import Layout
from gpupricer.book.market_terms import MARKET_TERMS, MODEL_TERMS, MarketTerms
from gpupricer.book.notation import notation_of
from gpupricer.book.reading import Reading
from gpupricer.book.saved import Entry
from gpupricer.errors import InvalidInput
from gpupricer.market import Curve

FIELDS = {"underlying", "dividends", *(field.column for field in MARKET_TERMS), *MODEL_FIELDS}
_OWN_WORDS = {
    "underlying": [*OTHER_KEYS["underlying"], "name", "asset", "instrument", "pair", "ccypair", "code", "id"],
    "spot": [*OTHER_KEYS["spot"][:-1], "s", "s0", "spotprice", "underlyingprice", "stockprice", "price", "last",
             "lastprice", "pxlast", "close", "mid", "level"],
}  # fmt: skip
"""In a table of underlyings, these need no word for that."""


def _headers(names: Sequence[str | None]) -> dict[str, str]:
    keys = {vendor_key(name): name for name in reversed(names) if name and len(name) < 200}
    found = ((field, next((keys[word] for word in words if word in keys), None)) for field, words in _OWN_WORDS.items())
    return {field: name for field, name in found if name}


class _Reading(Reading):
    NO_HEADER = "it has no header: a table needs a column `underlying`, and others such as spot, rate and vol"

    def score(self, cells: Sequence[str | None]) -> int:
        named = ({field_named(cell) for cell in cells if cell and len(cell) < 200} & FIELDS) | set(_headers(cells))
        is_a_book = "strike" in (field_named(cell) for cell in cells if cell and len(cell) < 200)
        return min(len(named), 2) if is_a_book else 2 * len(named) * (len(named) > 1)


class _Layout(Layout):
    def _has_own_headers(self) -> bool:
        return True

    def _wanted(self) -> set[str]:
        return FIELDS

    def _look_elsewhere(self) -> None:
        """Title lines and a file's name say nothing of its rows."""

    def _check(self) -> None:
        unread = [name for name in self.names if name not in self.fields.values()]
        for name, field in matching.lookalikes(unread, FIELDS - set(self.fields)).items():
            if field in FIELDS:
                matching.warn_of(name, field, f"name it {field} in the market's table")


def _entries(cells: Cells) -> Iterator[Entry]:
    terms = MarketTerms(cells)
    terms.own_market()
    terms.read_model(terms.named_models())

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
            entry["model"] = float(terms.named_models()[row])
        yield {"fault": cells.messages[row]} if cells.is_bad[row] else entry


def read(given: Any, start: Moment, reading: Reading) -> dict[str, Entry]:
    """It has a notation of its own, and its dates count from `start`."""
    own = _Reading(reading.as_of, reading.day_count, reading.date_order, expiry_time=reading.expiry_time)
    source = files.source(given, own)
    layout = _Layout(source, replace(own, column=_headers(source.names)), quoted=False)
    frame = pl.concat([frame for frame, _ in layout.chunks()], how="diagonal")
    if "underlying" not in layout.fields and frame.height > 1:
        raise InvalidInput("it has several rows, and no column `underlying` to tell them apart")
    cells = Cells(frame, layout, notation_of(layout))
    cells.start = start
    names = numbers.tidy(cells.column("underlying")).fill_null("") if "underlying" in layout.fields else [""]
    entries: dict[str, Entry] = {}
    for row, (name, entry) in enumerate(zip(names, _entries(cells), strict=False)):
        is_again = name in entries and frame.filter(names == name).n_unique() > 1
        entries[name] = {"fault": f"row {row + 1} lists it again, with other values"} if is_again else entry
    return entries
