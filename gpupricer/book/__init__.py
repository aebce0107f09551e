"""Tables of trades: read, check, price and write. Polars is loaded on first use."""

from __future__ import annotations

import datetime
from typing import Any

from gpupricer import checks
from gpupricer.engines.job import Job
from gpupricer.methods import METHODS, Method


def price_book(
    book: Any,
    method: Method | None = None,
    *,
    tol: float | None = None,
    greeks: bool = False,
    dtype: Any = "float64",
    backend: str | None = None,
    threads: int | None = None,
    as_of: datetime.date | str | None = None,
    day_count: str = "ACT/365F",
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """The book with `price`, `error`, `method`, `status` and `message` added. docs/books.md lists its columns.

    `book` is a pandas or Polars frame, which gives the same kind back, or a file's path, which gives a Polars frame.
    A bad row is marked and the rest are priced. A book that cannot be read at all raises `InvalidInput`.

    as_of: the date that dates count from, today by default.
    date_order: "dmy" or "mdy", and decimal: "point" or "comma", for a book that does not settle them itself.
    """
    import polars as pl

    from gpupricer.book import frames, tables
    from gpupricer.book.dates import Calendar
    from gpupricer.book.reader import Book

    checks.instance("method", method, *METHODS, type(None))
    job = Job.of(tol, greeks, dtype, backend, threads)
    opened = Book(frames.source_of(book, encoding), Calendar.of(as_of, day_count), date_order, decimal)
    table = pl.concat(tables.priced(opened, method, job, tables.Summary()))
    return frames.like(book, table, opened.header)
