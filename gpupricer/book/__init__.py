"""Tables of trades: read, check, price and write. Polars is loaded on first use."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

from gpupricer.book.chain import Chain
from gpupricer.book.reading import Reading
from gpupricer.cluster import pricer_on
from gpupricer.core import checks
from gpupricer.engines.job import Job
from gpupricer.methods import METHODS, Method
from gpupricer.scenarios import combinations


def price_book(
    book: Any,
    method: Method | None = None,
    *,
    tol: float | None = None,
    greeks: bool = False,
    dtype: Any = "float64",
    backend: str | None = None,
    threads: int | None = None,
    cluster: Any = None,
    as_of: datetime.date | str | None = None,
    day_count: str = "ACT/365F",
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    expiry_time: datetime.time | str = "16:00",
    set: Mapping[str, Any] | None = None,
    column: Mapping[str, str] | None = None,
    sheet: str | None = None,
    imply_forwards: bool = False,
) -> Any:
    """The book with `price`, `error`, `method`, `status` and `message` added. docs/books.md lists its columns.

    `book` is a pandas or Polars frame, which gives the same kind back, or a file's path, which gives a Polars frame.
    A bad row is marked and the rest are priced. A book that cannot be read at all raises `InvalidInput`.

    cluster: a dask.distributed scheduler's address, a `Client`, or "local".
    as_of: what dates count from, with or without a time of day. By default it is the book's quote date, or today.
    date_order: "dmy" or "mdy", and decimal: "point" or "comma", for a book that does not settle them itself.
    expiry_time: of an expiry that has no time of day, when `as_of` has one.
    set: values for every row, by field. column: the headers that hold fields, by field.
    imply_forwards: whether to take each expiry's forward and discount factor from put-call parity.
    """
    import polars as pl

    from gpupricer.book import frames, tables
    from gpupricer.book.reader import Book

    checks.instance("method", method, *METHODS, type(None))
    job = Job.of(tol, greeks, dtype, backend, threads)
    reading = Reading(as_of, day_count, date_order, decimal, encoding, expiry_time, set, column, sheet, imply_forwards)
    opened = Book(book, reading, job)
    with pricer_on(cluster, backend, threads) as pricer:
        table = pl.concat(tables.priced(opened, method, job, tables.Summary(), pricer))
    if not frames.is_pandas(book) or opened.layout.sides:
        return frames.like(book, table)
    return frames.extended(book, table, opened.term_names + table.columns[table.columns.index("price") :])


def scenario_book(
    book: Any,
    method: Method | None = None,
    *,
    spot: Any = None,
    vol: Any = None,
    rate: Any = None,
    days: Any = None,
    tol: float | None = None,
    dtype: Any = "float64",
    backend: str | None = None,
    threads: int | None = None,
    cluster: Any = None,
    **reading: Any,
) -> Any:
    """The profit and loss under every combination of shifts: a row for each trade and scenario, and then the totals.

    Each shift is a number or a sequence. `spot` is relative, so -0.1 is a fall of 10%; `vol` and `rate` add, and
    `days` pass. With none, it is a ladder of spots. The other arguments are `price_book`'s.
    """
    import polars as pl

    from gpupricer.book import frames, studies, tables
    from gpupricer.book.reader import Book

    checks.instance("method", method, *METHODS, type(None))
    cases, job = combinations(spot, vol, rate, days), Job.of(tol, False, dtype, backend, threads)
    opened = Book(book, Reading(**reading), job)
    with pricer_on(cluster, backend, threads) as pricer:
        return frames.like(book, pl.concat(studies.scenarios(opened, cases, method, job, tables.Summary(), pricer)))


def read_chain(book: Any, **reading: Any) -> Chain:
    """An option chain from a file or a frame, as its vendor wrote it. A quote is the mid of its bid and ask.

    It takes `price_book`'s arguments for reading: `as_of`, `set`, `column`, `sheet`, `imply_forwards` and the rest.
    """
    from gpupricer.book.chains import chain_of
    from gpupricer.book.reader import Book

    job = Job.of(1e-8, False, "float64", None, None)
    return chain_of(book, Book(book, Reading(**reading), job, quoted=True), job)
