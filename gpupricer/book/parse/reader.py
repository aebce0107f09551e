"""A book: a source of cells, read chunk by chunk into checked trades."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array, groups
from gpupricer.book.formats import files, frames
from gpupricer.book.parse.cells import Cells
from gpupricer.book.parse.market_files.history import History
from gpupricer.book.parse.market_sources import MarketSources, names_in
from gpupricer.book.parse.rows import IMPLIED, Rows, rows_of
from gpupricer.book.schema import numbers, symbols
from gpupricer.book.schema.layout import Layout
from gpupricer.book.schema.notation import notation_of
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.book.schema.source import CellSource, NoSuchSheet
from gpupricer.dates.calendar import Moment
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.quotes import parity
from gpupricer.trades.assets import MOST_ASSETS

ANOTHER_SPOT = 1.15
"""With no column for the underlying, spots this many times apart are different ones."""
QUOTES_AT_ONCE = 8
"""With fewer to a timestamp, each quote has its own, and a day's quotes are one chain."""


def chains(rows: Rows) -> list[tuple[str, Array]]:
    """Return the trades of each underlying and quote time, with a name that tells them from the others."""
    spot, start = np.nan_to_num(rows.trades.spot), rows.start
    if rows.underlying is not None:
        names = rows.underlying.fill_null("no underlying")
        keys = numbers.distinct(symbols.keys(names))[1]
    else:
        levels = np.unique(spot)
        firsts = levels[np.diff(levels, prepend=-1) > (1 - 1 / ANOTHER_SPOT) * levels]
        keys = np.searchsorted(firsts, spot, side="right") - 1
        names = pl.Series([f"spot {level:g}" for level in firsts], dtype=pl.String).gather(keys)
    if QUOTES_AT_ONCE * len(np.unique(start.clock)) > rows.trades.size:
        start = Moment(start.day, start.day * np.nan)
    found, has_names, has_times = [], len(np.unique(keys)) > 1, len(np.unique(start.clock)) > 1
    for own in groups(keys, start.clock):
        moment = Moment(start.day[own[0]], start.time[own[0]])
        found.append((" ".join([names[int(own[0])]] * has_names + [str(moment)] * has_times), own))
    return found


def _source(book: Any, reading: ReadOptions, is_sheet_taken: bool) -> CellSource:
    """Open the book. The sheet that the user named need not be its own, if a market's workbook has taken it."""
    try:
        source = files.source(book, reading)
        if reading.sheet is not None and source.sheet is None and not is_sheet_taken:
            raise NoSuchSheet(f"sheet is {reading.sheet!r}, but the book is no workbook, and no market has that sheet")
    except NoSuchSheet as error:
        if not is_sheet_taken:
            raise InvalidInput(str(error)) from None
        source = files.source(book, replace(reading, sheet=None))
    return source


class Book:
    def __init__(self, book: Any, reading: ReadOptions, job: Job, quoted: bool = False, grouped: bool = False) -> None:
        """`book` is a path, a frame, or a book to read again. The last two are as for its `Layout`."""
        frames.check_not_forked()
        self.calendar, self._job = reading.timing, job
        self.markets = markets = MarketSources(reading) if reading.markets else None
        self.history = History(reading) if reading.histories else None
        source = (
            book.layout.source
            if isinstance(book, Book)
            else _source(book, reading, bool(markets and markets.took_sheet))
        )
        self.layout: Layout = Layout(source, reading, quoted, grouped, markets.names if markets else ())
        self._notation = notation_of(self.layout)
        self._starts: dict[float, Moment] = {}
        self.term_names: list[str] = []
        """The columns that the rows read so far add to the book's own."""
        self.share_read = (0.0, 0.0)
        """The share of the whole book that has been read, before and after the chunk in hand."""

    @property
    def valuation(self) -> str:
        """What the rows read so far count from."""
        starts = [self._starts[clock] for clock in sorted(self._starts)] or [self.calendar.as_of]
        return " to ".join(dict.fromkeys(map(str, (starts[0], starts[-1]))))

    @cached_property
    def most_assets(self) -> int:
        """That any row may have."""
        layout, most = self.layout, 1 + len(self.layout.further)
        if self.markets and layout.may_have_several_assets and "underlying" in layout.fields:
            for frame, _ in layout.chunks():
                names = numbers.tidy(frame[layout.fields["underlying"]]).drop_nulls().unique()
                most = max([most, *(len(names_in(text)) for text in names)])
        return min(most, MOST_ASSETS)

    def checked(self, frame: pl.DataFrame) -> Rows:
        rows = rows_of(Cells(frame, self.layout, self._notation), self.markets, self.history)
        self.term_names = [column.name for column in rows.terms]
        if "quote_date" in self.layout.fields and rows.trades.size:
            clock = rows.start.clock
            self._starts |= {
                clock[k]: Moment(*(part[k] for part in rows.start)) for k in (clock.argmin(), clock.argmax())
            }
        return rows

    def _frame(self) -> pl.DataFrame:
        """Return all of the book, with its forwards if they are to be implied."""
        frame = pl.concat([frame for frame, _ in self.layout.chunks()], how="diagonal")
        if not self.layout.reading.imply_forwards:
            return frame
        rows, implied = self.checked(frame), np.full((3, frame.height), np.nan)
        maturity = np.round(rows.start.clock + rows.trades.expiry * self.calendar.days_in_year, 3)
        for _, own in chains(rows):
            trades, has_rate = rows.trades.take(own).renumbered(), "rate" in self.layout.fields
            found = parity.implied(trades, rows.quotes.take(own), maturity[own], has_rate, self._job)
            implied[:, rows.places[own]] = found
        if rows.trades.size and np.isnan(implied[1]).all():
            raise InvalidInput(f"{parity.NO_PAIRS}: in place of --imply-forwards, give a spot and a rate")
        return frame.hstack(
            [pl.Series(name, row, nan_to_null=True) for name, row in zip(IMPLIED, implied, strict=True)]
        )

    def rows(self, most: int = 2**62) -> Iterator[Rows]:
        """Yield chunks of at `most` so many rows. There is at least one, which may be empty."""
        return map(self.checked, self.frames(most))

    def frames(self, most: int) -> Iterator[pl.DataFrame]:
        for frame, share in [(self._frame(), 1.0)] if self.layout.reading.imply_forwards else self.layout.chunks():
            before, height = self.share_read[1], max(frame.height, 1)
            for start in range(0, height, most):
                self.share_read = (self.share_read[1], before + (share - before) * min((start + most) / height, 1))
                yield frame.slice(start, min(most, frame.height))

    def whole(self) -> Rows:
        """Return the book as one chunk."""
        return self.checked(self._frame())
