"""`--market`: gathers market data from tables and saved fits, and joins it to a chunk's rows by underlying."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array, distinct_rows
from gpupricer.book.parse import market_json
from gpupricer.book.parse.cells import Cells
from gpupricer.book.parse.market_entry import Entry, MarketSource, overlaid
from gpupricer.book.parse.market_tables import MarketTable
from gpupricer.book.parse.row_markets import RowMarkets
from gpupricer.book.schema import numbers, symbols
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.dates.calendar import Moment
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.values import Curve


def listed_in(text: str) -> pl.Series:
    """Split a cell into the underlyings that it names.

    Names that have spaces of their own need another mark between them.
    """
    parts = re.split(r"[,;+]" if re.search(r"[,;+]", text) else r"\s+", text)
    return pl.Series([part for part in parts if part.strip()] or [""])


def names_in(text: str) -> list[str]:
    return symbols.keys(listed_in(text)).to_list()


def _at_rate(entry: Entry, first: Entry) -> Entry:
    """Restate an asset's market at the rate of the trade.

    A trade has one rate, the first asset's. Any other keeps its forwards.
    """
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


def _opened(given: Any, reading: ReadOptions) -> MarketSource:
    label = str(given) if isinstance(given, str | os.PathLike) else "frame"
    try:
        if isinstance(given, str | os.PathLike) and market_json.is_json(Path(given)):
            return market_json.SavedFits(Path(given), reading.calendar)
        return MarketTable(given, label, reading)
    except InvalidInput as error:
        reason = re.sub(r", or choose with --column \S+", "", str(error))  # that flag is for the book alone
        raise InvalidInput(f"the market {label}: {reason}") from None


class MarketSources:
    """All the sources of `--market`. Each is read once, however many dates the book has."""

    def __init__(self, reading: ReadOptions) -> None:
        self._sources = [_opened(given, reading) for given in reading.markets]
        self._by_day: dict[float, dict[str, Entry]] = {}
        self.names = {name for source in self._sources for name in source.names if name}
        self.has_currencies = any(source.has_currencies for source in self._sources)
        self.took_sheet = any(isinstance(source, MarketTable) and source.took_sheet for source in self._sources)

    def on(self, start: Moment) -> dict[str, Entry]:
        """Return each underlying's data for trades that are valued at `start`, with later sources over earlier."""
        if (day := float(start.day)) not in self._by_day:
            merged = self._by_day[day] = {}
            for source in self._sources:
                for key, entry in source.on(start).items():
                    is_fit = isinstance(source, market_json.SavedFits)
                    merged[key] = overlaid(key, merged[key], entry, is_fit) if key in merged else entry
        return self._by_day[day]

    def _each(self, cells: Cells, may_be_several: Any) -> tuple[list[tuple[list[str], dict[str, Entry]]], Array]:
        """Return the names of each different row and the data of its date; and each row's place among those."""
        blank = pl.repeat(None, cells.size, dtype=pl.String, eager=True)
        keys = symbols.keys(numbers.tidy(cells.column("underlying")) if "underlying" in cells.fields else blank)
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
        """Return how many underlyings each row names."""
        found, place = self._each(cells, may_be_several)
        return np.array([len(names) for names, _ in found], np.int64)[place]

    def joined(self, cells: Cells, may_be_several: Any, k: int = 0) -> RowMarkets:
        """Return the market data of each row's asset k, from 0.

        A row with no underlying takes the data that has no name, or the only data there is.
        """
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
            if entry is None:
                entries.append({"lack": lack})
            else:
                entries.append((_at_rate(entry, known.get(names[0], {})) if k else entry) | {"name": name})
        return RowMarkets(entries, place)
