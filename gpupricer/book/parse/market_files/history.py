"""Histories of spots, volatilities and rates: with a column for each, as a long table, or as a vendor's file."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.book.parse.market_entry import Entry
from gpupricer.book.parse.market_files.grid import DATE, NAME, Entries, Grid, latest
from gpupricer.book.schema.factor_headers import factor_of
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.dates.calendar import Moment
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.factors import RATE, SPOT, VOL, YIELD, Factor

PERCENT_FROM = {VOL: 2, RATE: 0.25, YIELD: 0.25}
"""Levels whose middle size is at least this are percentages."""
_CLOSE = (
    r"^(close|close last|closing price|px last|last|last price|settle|settlement|close price)$",
    r"^(adj\w* close|price|spot|value|level|nav)$",
    r"\bclose$",
)
_BARS = r"\b(open|high|low|volume)$"


class Series(NamedTuple):
    """One factor's levels, on rising dates."""

    days: Array
    levels: Array
    lows: Array | None = None
    highs: Array | None = None
    adjusted: Array | None = None
    """A vendor's closes as adjusted for splits and dividends, whose changes are those that a holder has had."""


def is_a_vendors(grid: Grid) -> bool:
    return grid.find(_BARS) is not None and grid.find(*_CLOSE) is not None


def _series(factor: Factor, days: Array, *columns: Array | None) -> Series:
    levels = columns[0]
    assert levels is not None
    rows = np.flatnonzero(np.isfinite(levels))
    rows = rows[np.argsort(days[rows], kind="stable")]
    is_again = np.diff(days[rows], prepend=np.nan) == 0
    for row in rows[is_again & (np.diff(levels[rows], prepend=np.nan) != 0)][:1]:
        raise InvalidInput(f"it has {Moment(days[row])} twice, with other values of {factor}")
    for row in rows[is_again][:1]:
        warnings.warn(f"a history has {Moment(days[row])} twice, and one is left out", stacklevel=2)
    for row in rows[(levels[rows] <= 0) & (factor.kind == SPOT)][:1]:
        warnings.warn(
            f"the history of {factor} has {levels[row]:g} on {Moment(days[row])}: no close of 0 or less is used",
            stacklevel=2,
        )
    rows = rows[~is_again & ((levels[rows] > 0) | (factor.kind != SPOT))]
    return Series(days[rows], *(column if column is None else column[rows] for column in columns))  # type: ignore[arg-type]


def _levels(grid: Grid, k: int | None, kind: str = SPOT) -> Array | None:
    return None if k is None else grid.parsed(k).values if kind == SPOT else grid.shares([k], PERCENT_FROM[kind])[:, 0]


def _without_more_headers(grid: Grid, dated: int) -> str | None:
    """Drop a row of tickers under the header, as some vendors write, and return its name."""
    is_header = grid.columns[dated].str.contains(r"(?i)^(ticker|symbol)s?$").fill_null(False)
    names = (
        {column.filter(is_header)[0] for k, column in enumerate(grid.columns) if k != dated}
        if is_header.any()
        else {None}
    )
    if len(names) > 1:
        raise InvalidInput("it has a second row of headers, with several tickers: keep one row, with a column for each")
    grid.keep(~is_header.to_numpy())
    return names.pop()


def series_of(grid: Grid, name: str | None) -> dict[Factor, Series]:
    """Read a history. `name` says which factor the file is of, where it has just one."""
    dated, calendar = grid.find(r"^(date|trade date)$", DATE) or 0, grid.reading.timing
    ticker = _without_more_headers(grid, dated)
    name = name or ticker
    days, names, close = grid.days(dated), grid.find(NAME, besides=[dated]), grid.find(*_CLOSE, besides=[dated])
    others = [k for k, cell in enumerate(grid.header) if cell and k not in (dated, names)]
    if names is None and not is_a_vendors(grid) and (len(others) > 1 or (close is None and name is None)):
        factors = {k: factor_of(grid.header[k], calendar, name) for k in others}
        for factor, count in Counter(factors.values()).most_common(1):
            if count > 1:
                raise InvalidInput(f"it has two columns of {factor}")
        return {factor: _series(factor, days, _levels(grid, k, factor.kind)) for k, factor in factors.items()}
    close = others[0] if close is None and len(others) == 1 else close
    if close is None:
        raise InvalidInput(f"it has no column of closes, but {', '.join(map(repr, grid.header))}")
    named, found = factor_of(name, calendar) if name else Factor("", SPOT), {}
    bars = (
        grid.find(rf"\b{words}$", besides=[close]) if named.kind == SPOT else None
        for words in ("low", "high", r"adj\w* close")
    )
    columns = [_levels(grid, close, named.kind), *(_levels(grid, k) for k in bars)]
    further = [
        k
        for k in others
        if k != close and not is_a_vendors(grid) and factor_of(grid.header[k], calendar, "?").name == "?"
    ]
    levels = {k: _levels(grid, k, factor_of(grid.header[k], calendar, "?").kind) for k in further}
    for owner, rows in grid.by_name(names, named.name).items():
        factor = named._replace(name=owner)
        found[factor] = _series(factor, days[rows], *(column if column is None else column[rows] for column in columns))
        for k, column in levels.items():
            factor = factor_of(grid.header[k], calendar, owner)
            found.setdefault(factor, _series(factor, days[rows], column[rows]))  # type: ignore[index]
    return found


def last_closes(grid: Grid, name: str | None, label: str) -> Entries:
    """Read a history as a market, in which each spot is the last close up to the valuation date."""
    closes = {factor.name: series for factor, series in series_of(grid, name).items() if factor.kind == SPOT}

    def entry(name: str, start: Moment) -> Entry:
        try:
            return {"spot": float(closes[name].levels[latest(closes[name].days, start, label)][0])}
        except InvalidInput as error:
            return {"faults": {"spot": str(error).removeprefix("the market ")}}

    return Entries({name: {} for name in closes}, entry)


class History(dict[Factor, Series]):
    """All the sources of `--history`. Where two have one factor, the later wins on the dates that it has."""

    def __init__(self, reading: ReadOptions) -> None:
        for name, given in reading.histories:
            try:
                found = series_of(Grid(given, reading), name)
                if Factor("", SPOT) in found:
                    raise InvalidInput("it does not say whose prices it has: give it as NAME=FILE")
            except InvalidInput as error:
                raise InvalidInput(
                    f"the history {given if isinstance(given, str | os.PathLike) else name or 'frame'}: {error}"
                ) from None
            for factor, series in found.items():
                if old := self.get(factor):
                    days, first = np.unique(np.append(series.days, old.days), return_index=True)
                    series = Series(days, np.append(series.levels, old.levels)[first])
                self[factor] = series

    def closes(self, name: str, days: Array, bar: str = "levels") -> Array:
        """Return an underlying's close on each of these days, or NaN. `bar` may ask for its lows or highs, if any."""
        if not (series := self.get(Factor(name, SPOT))) or not series.days.size:
            return np.full(days.shape, np.nan)
        place = np.searchsorted(series.days[:-1], days)
        own = series.levels if getattr(series, bar) is None else getattr(series, bar)
        return np.where(series.days[place] == days, np.where(own > 0, own, series.levels)[place], np.nan)
