"""A book: a source of cells, read chunk by chunk into checked trades."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import polars as pl

from gpupricer import checks
from gpupricer.book import dates, numbers, schedules
from gpupricer.book.cells import NUMBER_FIELDS, Cells, Notation
from gpupricer.book.columns import REQUIRED, Header
from gpupricer.book.dates import Calendar
from gpupricer.book.rows import Rows, rows_of
from gpupricer.book.source import SURPLUS, Source

_LISTED = ("exercise_times", "dividends", "rate", "dividend_yield", "vol")


def _without_empty_rows(frame: pl.DataFrame, header: Header) -> pl.DataFrame:
    if not numbers.tidy(frame[header.fields["right"]].unique()).has_nulls():
        return frame
    return frame.filter(pl.any_horizontal(numbers.tidy(column).is_not_null() for column in frame))


class Book:
    def __init__(
        self,
        source: Source,
        calendar: Calendar,
        date_order: str | None = None,
        decimal: str | None = None,
        quoted: bool = False,
    ) -> None:
        checks.one_of("date_order", date_order, ("dmy", "mdy", None))
        checks.one_of("decimal", decimal, ("point", "comma", None))
        self.source, self.calendar, self.quoted = source, calendar, quoted
        self._date_order, self._decimal, self._has_commas = date_order, decimal, decimal == "comma"
        self.header = Header.match(source.names)
        self.header.check([*REQUIRED, "market_price"] if quoted else REQUIRED)
        self.share_read = (0.0, 0.0)
        """Of the whole book, before and after the chunk in hand."""

    def _texts(self, frame: pl.DataFrame, fields: tuple[str, ...]) -> Iterator[pl.Series]:
        columns = (frame[self.header.fields[field]] for field in fields if field in self.header.fields)
        return (column for column in columns if column.dtype == pl.String)

    def _words(self, fields: tuple[str, ...]) -> Iterator[pl.Series]:
        """These fields' cells and the parts of every list, through the whole book."""
        for frame, _ in self.source.chunks():
            yield from self._texts(frame, fields)
            for column in self._texts(frame, _LISTED):
                are_lists = column.name == self.header.fields.get("exercise_times")
                texts = column.filter(column.str.contains(r":|\S\s+\S") | are_lists)
                entries = (entry for text in texts.drop_nulls().unique() for entry in schedules.entries_of(text))
                yield pl.Series([part for entry in entries for part in entry.split(":")], dtype=pl.String)

    @cached_property
    def _marks(self) -> set[str]:
        return {self._decimal} if self._decimal else set().union(*map(numbers.marks_shown, self._words(NUMBER_FIELDS)))

    @cached_property
    def _orders(self) -> set[str]:
        if self._date_order:
            return {self._date_order}
        texts = (numbers.tidy(column.unique()).drop_nulls() for column in self._words(("expiry",)))
        return set().union(*map(dates.orders_shown, texts))

    def rows(self, most: int = 2**62) -> Iterator[Rows]:
        """Chunks of at `most` so many rows. There is at least one, which may be empty."""
        is_empty = True
        for frame, share in self.source.chunks():
            frame = frame if self.source.keeps_empty_rows else _without_empty_rows(frame, self.header)
            before, height, is_empty = self.share_read[1], max(frame.height, 1), False
            for start in range(0, height, most):
                self.share_read = (self.share_read[1], before + (share - before) * min((start + most) / height, 1))
                yield self._checked(frame.slice(start, min(most, frame.height)))
        if is_empty:
            yield self._checked(pl.DataFrame(schema=dict.fromkeys(self.source.names, pl.String)))

    def _checked(self, frame: pl.DataFrame) -> Rows:
        floats = {}
        for text in self._texts(frame, NUMBER_FIELDS):
            if (column := numbers.plain(text)) is not None:
                floats[text.name] = column
            else:
                self._has_commas |= text.str.contains(",", literal=True).any()
        notation = Notation(self.calendar, lambda: self._marks, lambda: self._orders, self._has_commas)
        cells = Cells(frame.drop(SURPLUS, strict=False), self.header, notation, {} if self._has_commas else floats)
        if SURPLUS in frame.columns:
            surplus, fix = frame[SURPLUS], "put quotes around any cell that holds the separator"
            has_surplus = surplus.is_not_null().to_numpy()
            cells.mark(has_surplus, lambda row: f"the row has more cells than the header ({surplus[row]}): {fix}")
        return rows_of(cells, self.quoted)

    def whole(self) -> Rows:
        """The book as one chunk."""
        frames = [frame for frame, _ in self.source.chunks()]
        chunks = [(pl.concat(frames, how="diagonal"), 1.0)] if frames else []
        self.source = Source(self.source.names, lambda: iter(chunks), self.source.keeps_empty_rows)
        return next(self.rows())
