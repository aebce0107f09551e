"""`--market`: gathers market data from tables and saved fits, and joins it to a chunk's rows by underlying."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array, distinct_rows, groups
from gpupricer.book.parse import market_files, market_json
from gpupricer.book.parse.cells import Cells
from gpupricer.book.parse.exchange import Known, with_rates
from gpupricer.book.parse.market_entry import Entry, MarketSource, overlaid
from gpupricer.book.parse.market_tables import MarketTable
from gpupricer.book.parse.row_markets import RowMarkets
from gpupricer.book.schema import currencies, numbers, symbols
from gpupricer.book.schema.currencies import is_code, sides
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.dates.calendar import Moment
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.factors import EVERY
from gpupricer.marketdata.values import Curve, Market


def listed_in(text: str) -> pl.Series:
    """Split a cell into the underlyings that it names.

    Names that have spaces of their own need another mark between them.
    """
    parts = re.split(r"[,;+]" if re.search(r"[,;+]", text) else r"\s+", text)
    return pl.Series([part for part in parts if part.strip()] or [""])


def names_in(text: str) -> list[str]:
    return symbols.keys(listed_in(text)).to_list()


def _opened(name: str | None, given: Any, reading: ReadOptions) -> MarketSource:
    is_path = isinstance(given, str | os.PathLike)
    label = str(given) if is_path else name or "frame"
    try:
        if name and isinstance(given, tuple | list | Market | Curve | float | int):
            entry = market_json.entry_of(market_json.from_python(name, given), f"the market {name}")
            return market_files.Entries({"": entry})
        if is_path and market_json.is_json(Path(given)):
            return market_json.SavedFits(Path(given), reading.timing)
        return market_files.opened(given, name, label, reading)
    except InvalidInput as error:
        reason = re.sub(r", or choose with --column \S+", "", str(error))  # that flag is for the book alone
        raise InvalidInput(f"the market {label}: {reason}") from None


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, Curve) and isinstance(other, Curve):
        return np.array_equal([one.times, one.values], [other.times, other.values])
    return one is None or other is None or one == other


def _entry(name: str, known: Known, currency: str, is_listed: bool = False) -> Entry:
    """Return an underlying's data, with the rates that currencies lend it. `currency` is what the book says."""
    others = [] if name else [k for k, entry in known.items() if k != EVERY and ("spot" in entry or not is_code(k))]
    key = others[0] if len(others) == 1 else name
    entry = with_rates(key, known.get(key, {}), known, currency) | {"name": name}
    if key not in known:
        hint = ", whose data has no name: give it as NAME=FILE, or save it with --set underlying=NAME"
        entry["lack"] = f"{f'and {name}' if is_listed else 'which'} is not in the market" + hint * (
            "" in known and bool(name)
        )
    return entry


class MarketSources:
    """All the sources of `--market`. Each is read once, however many dates the book has."""

    def __init__(self, reading: ReadOptions) -> None:
        self._sources = [_opened(*each, reading) for each in reading.markets]
        self._owners = symbols.keys(pl.Series([name for name, _ in reading.markets], dtype=pl.String)).to_list()
        self._by_day: dict[float, dict[str, Entry]] = {}
        self._held: dict[str, Entry] | None = None
        self.names = {name for source in self._sources for name in (*source.names, *self._owners) if name} - {EVERY}
        self.has_currencies = any(source.has_currencies for source in self._sources)
        self.notes = [
            source.note for source in self._sources if isinstance(source, market_files.Entries) and source.note
        ]
        """What the closing summary says of how they were read."""
        self.took_sheet = any(isinstance(source, MarketTable) and source.took_sheet for source in self._sources)

    def on(self, start: Moment) -> dict[str, Entry]:
        """Return each underlying's data for trades that are valued at `start`, with later sources over earlier."""
        if self._held is not None:
            return self._held
        if (day := float(start.day)) not in self._by_day:
            merged = self._by_day[day] = {}
            for owner, source in zip(self._owners, self._sources, strict=True):
                is_fit = isinstance(source, market_json.SavedFits) or "spot" in getattr(source, "fixed", {}).get("", ())
                for key, entry in self._owned(source.on(start), owner, merged).items():
                    merged[key] = overlaid(key, merged[key], entry, is_fit) if key in merged else entry
        return self._by_day[day]

    def holding(self, entries: dict[str, Entry]) -> MarketSources:
        """Return sources like these that give this data on any date."""
        changed = copy(self)
        changed._held = entries
        return changed

    @staticmethod
    def _owned(entries: dict[str, Entry], owner: str, earlier: dict[str, Entry]) -> dict[str, Entry]:
        """Return a source's data by name. A curve with no name is for every underlying."""
        if owner and owner not in entries:
            if len(entries) > 1:
                raise InvalidInput(f"a market is given as that of {owner}, but it holds {', '.join(list(entries)[:5])}")
            return {owner: {k: v for entry in entries.values() for k, v in entry.items() if k != "usual_owner"}}
        if owner or EVERY not in entries:
            return {owner: entries[owner]} if owner else entries
        codes = {code for name, entry in earlier.items() for code in sides(name) or [entry.get("currency")] if code}
        entry = {"rate": entries[EVERY]["rate"]}
        if codes and (usual := entries[EVERY].get("usual_owner")):
            return {usual: entry}
        if len(codes) > 1:
            raise InvalidInput(f"a curve names no currency, but the market has several: give it as {min(codes)}=FILE")
        return dict.fromkeys([*earlier, EVERY], entry)

    def of_rows(self, cells: Cells) -> Iterator[tuple[Array, dict[str, Entry]]]:
        """Yield the rows of each valuation date, with that date's data."""
        starts = Moment(*(np.broadcast_to(part, cells.size) for part in cells.start))
        for rows in groups(np.nan_to_num(starts.day)) if cells.size else ():
            if np.isfinite(starts.day[rows[0]]):
                yield rows, self.on(Moment(*(part[rows[0]] for part in starts)))

    def _each(self, cells: Cells, may_be_several: Any) -> tuple[list[tuple[list[str], Known, str]], Array]:
        """Return each different row's names, its date's data and its currency; and each row's place among those."""
        keys, codes = symbols.keys(cells.text("underlying")), currencies.codes(cells.text("currency")).fill_null("")
        starts = Moment(*(np.broadcast_to(part, cells.size) for part in cells.start))
        splits, found = np.broadcast_to(may_be_several, cells.size), list[tuple[list[str], Known, str]]()
        texts = (numbers.distinct(each)[1] for each in (keys, codes))
        examples, place = distinct_rows([np.nan_to_num(starts.day), splits, *texts])
        for row in examples.tolist():
            known = self.on(Moment(*(part[row] for part in starts))) if np.isfinite(starts.day[row]) else {}
            names = names_in(keys[row]) if splits[row] and keys[row] not in known else [keys[row]]
            found.append((names, known, codes[row]))
        return found, place

    def counts(self, cells: Cells, may_be_several: Any) -> Array:
        """Return how many underlyings each row names."""
        found, place = self._each(cells, may_be_several)
        return np.array([len(names) for names, *_ in found], np.int64)[place]

    def joined(self, cells: Cells, may_be_several: Any, k: int = 0) -> RowMarkets:
        """Return the market data of each row's asset k, from 0.

        A row with no underlying takes the data that has no name, or the only data there is.
        """
        found, place = self._each(cells, may_be_several)
        entries = [
            _entry(names[k], known, code, len(names) > 1) if k < len(names) else {"name": None}
            for names, known, code in found
        ]
        for entry, (names, known, code) in zip(entries, found, strict=True):
            if 0 < k < len(names):
                first = _entry(names[0], known, code)
                entry |= {"has_own_rate": True} if not _is_same(entry.get("rate"), first.get("rate")) else {}
                entry |= {"is_foreign": True} if not _is_same(entry.get("currency"), first.get("currency")) else {}
        return RowMarkets(entries, place)
