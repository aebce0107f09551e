"""`--market`: gathers market data from tables and saved fits, and joins it to a chunk's rows by underlying."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book import market_tables, numbers, saved, symbols
from gpupricer.book.cells import Cells
from gpupricer.book.dates import Moment
from gpupricer.book.joined import Joined
from gpupricer.book.market_terms import MODEL_TERMS
from gpupricer.book.reading import Reading
from gpupricer.book.saved import Entry
from gpupricer.core.arrays import distinct_rows
from gpupricer.errors import InvalidInput

_MODEL_NAMES = {field.name for field in MODEL_TERMS}


def _keys(names: pl.Series) -> pl.Series:
    return symbols.underlyings(names.fill_null("").str.to_uppercase())


class Markets:
    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._by_day: dict[float, dict[str, Entry]] = {}

    def _read(self, given: Any, start: Moment) -> tuple[dict[str, Entry], bool]:
        """And whether they are saved fits."""
        is_path = isinstance(given, str | os.PathLike)
        try:
            if is_path and saved.is_json(Path(given)):
                return saved.read(Path(given), start, self._reading.calendar), True
            return market_tables.read(given, start, self._reading), False
        except InvalidInput as error:
            raise InvalidInput(f"the market {given if is_path else 'frame'}: {error}") from None

    def on(self, start: Moment) -> dict[str, Entry]:
        """Each underlying's data. A later source wins field by field, but a fitted model replaces another whole."""
        if (day := float(start.day)) not in self._by_day:
            merged: dict[str, Entry] = {}
            for entries, are_fits in (self._read(given, start) for given in self._reading.markets):
                for key, entry in zip(_keys(pl.Series(list(entries), dtype=pl.String)), entries.values(), strict=True):
                    replaced = _MODEL_NAMES if are_fits and _MODEL_NAMES & set(entry) else ()
                    merged[key] = {
                        name: old for name, old in merged.get(key, {}).items() if name not in replaced
                    } | entry
            self._by_day[day] = merged
        return self._by_day[day]

    def joined(self, cells: Cells) -> Joined:
        """A row with no underlying takes the data that has no name, or the only data that there is."""
        blank = pl.repeat(None, cells.size, dtype=pl.String, eager=True)
        names = numbers.tidy(cells.column("underlying")) if "underlying" in cells.fields else blank
        keys, starts = _keys(names), Moment(*(np.broadcast_to(part, cells.size) for part in cells.start))
        examples, place = distinct_rows([np.nan_to_num(starts.day), numbers.distinct(keys)[1]])
        entries = []
        for row in examples.tolist():
            known = self.on(Moment(*(part[row] for part in starts))) if np.isfinite(starts.day[row]) else {}
            entry = known.get(keys[row]) if keys[row] or len(known) != 1 else next(iter(known.values()))
            hint = ", whose data has no name: save it with --set underlying=NAME" * ("" in known and bool(keys[row]))
            entries.append({"lack": f"which is not in the market{hint}"} if entry is None else entry)
        return Joined(entries, place)
