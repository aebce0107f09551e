"""`--market`: gathers market data from tables and saved fits, and joins it to a chunk's rows by underlying."""

from __future__ import annotations

import os
import re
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
from gpupricer.core.arrays import Array, distinct_rows
from gpupricer.errors import InvalidInput
from gpupricer.market import Curve

_MODEL_NAMES = {field.name for field in MODEL_TERMS}


def _keys(names: pl.Series) -> pl.Series:
    return symbols.underlyings(names.fill_null("").str.to_uppercase())


def listed_in(text: str) -> pl.Series:
    """Names that have spaces of their own need another mark between them."""
    parts = re.split(r"[,;+]" if re.search(r"[,;+]", text) else r"\s+", text)
    return pl.Series([part for part in parts if part.strip()] or [""])


def names_in(text: str) -> list[str]:
    return _keys(listed_in(text)).to_list()


def _at_rate(entry: Entry, first: Entry) -> Entry:
    """A trade has one rate, the first asset's. Any other keeps its forwards."""
    rates: list[Any] = [entry.get("dividend_yield", 0.0), first.get("rate"), entry.get("rate")]
    if rates[1] is None or rates[2] is None or entry.get("future"):
        return entry
    times = np.unique([time for rate in rates if isinstance(rate, Curve) for time in rate.times])
    paid, shared, own = (_zero_rates(rate, times) if isinstance(rate, Curve) else rate for rate in rates)
    if np.all(shared == own):
        return entry
    return entry | {"dividend_yield": Curve(times, paid + shared - own) if times.size else paid + shared - own}


def _zero_rates(curve: Curve, times: Array) -> Array:
    inside = np.clip(times, curve.times[0], curve.times[-1])
    return np.interp(inside, curve.times, curve.times * curve.values) / inside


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

    def _each(self, cells: Cells, may_be_several: Any) -> tuple[list[tuple[list[str], dict[str, Entry]]], Array]:
        """The names of each different row and the data of its date; and each row's place among those."""
        blank = pl.repeat(None, cells.size, dtype=pl.String, eager=True)
        keys = _keys(numbers.tidy(cells.column("underlying")) if "underlying" in cells.fields else blank)
        starts, splits = (
            Moment(*(np.broadcast_to(part, cells.size) for part in cells.start)),
            np.broadcast_to(may_be_several, cells.size),
        )
        examples, place = distinct_rows([np.nan_to_num(starts.day), splits, numbers.distinct(keys)[1]])
        found = []
        for row in examples.tolist():
            known = self.on(Moment(*(part[row] for part in starts))) if np.isfinite(starts.day[row]) else {}
            found.append((names_in(keys[row]) if splits[row] and keys[row] not in known else [keys[row]], known))
        return found, place

    def counts(self, cells: Cells, may_be_several: Any) -> Array:
        """Of each row's names."""
        found, place = self._each(cells, may_be_several)
        return np.array([len(names) for names, _ in found], np.int64)[place]

    def joined(self, cells: Cells, may_be_several: Any, k: int = 0) -> Joined:
        """Of asset k, from 0. A row with no underlying takes the data that has no name, or the only data there is."""
        (found, place), entries = self._each(cells, may_be_several), list[Entry]()
        for names, known in found:
            name = names[k] if k < len(names) else None
            entry = (
                next(iter(known.values()))
                if name == "" and len(known) == 1
                else {}
                if name is None
                else known.get(name)
            )
            hint = ", whose data has no name: save it with --set underlying=NAME" * ("" in known and bool(name))
            lack = f"{'which' if len(names) == 1 else f'and {name}'} is not in the market{hint}"
            entries.append(
                {"lack": lack} if entry is None else _at_rate(entry, known.get(names[0], {})) if k else entry
            )
        return Joined(entries, place)
