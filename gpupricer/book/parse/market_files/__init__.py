"""Tells the layout of a market's file from its header, and reads it."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Any

from gpupricer.book.parse.market_entry import MarketSource
from gpupricer.book.parse.market_files import history, rates, vols
from gpupricer.book.parse.market_files.grid import DATE, NAME, Entries, Grid
from gpupricer.book.parse.market_tables import MarketTable, TableReadOptions
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.book.schema.samples import Sample
from gpupricer.book.schema.source import NoHeader
from gpupricer.errors import InvalidInput

__all__ = ["Entries", "opened"]
LAYOUTS = (
    "Write a table with a column `underlying` and others such as spot, rate and vol; a curve with `tenor` or `date`, "
    "and `zero rate` or `discount factor`; dividends with `ex date` and `amount`; volatilities with a row for each "
    "expiry and a column for each strike; FX quotes with `tenor`, `ATM`, `25D RR` and `25D BF`; or prices with `date` "
    "and `close`"
)


def opened(given: Any, name: str | None, label: str, reading: ReadOptions) -> MarketSource:
    """Read a file or a frame. `name` says whose it is, if the user has."""
    if isinstance(given, str | os.PathLike) and (not Path(given).is_file() or reading.sheet is not None):
        with contextlib.suppress(*[NoHeader] * Path(given).is_file()):  # a stream can be read just once
            return MarketTable(given, label, reading)
    try:
        grid = Grid(given, reading)
    except NoHeader as error:
        raise InvalidInput(f"{error}. {LAYOUTS}") from None
    for layout in (vols.by_delta, vols.by_strike, rates.by_columns, rates.dividends, rates.by_rows):
        if entries := layout(grid, label):
            return entries
    is_a_table = TableReadOptions().score(grid.header) > 1 and not (
        history.is_a_vendors(grid) and grid.find(NAME) is None
    )
    if not is_a_table and (grid.find(DATE) is not None or Sample(grid.columns[0].drop_nulls()).days):
        return history.last_closes(grid, name, label)
    try:
        return MarketTable(given, label, reading)
    except NoHeader:
        found = ", ".join(map(repr, grid.header[:12]))
        raise InvalidInput(f"its columns are {found}, which fit no layout. {LAYOUTS}") from None
