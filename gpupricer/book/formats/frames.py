"""pandas and Polars frames as sources, and results in the same kind of frame."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book.schema.added_columns import make_room
from gpupricer.book.schema.columns import unique_names
from gpupricer.book.schema.source import CHUNK_ROWS, CellSource
from gpupricer.errors import BackendError, InvalidInput

FORK_SECONDS = 3


@cache
def _polars_answers(process: int) -> bool:
    """Return whether Polars works in this process.

    A child has its parent's pool of Polars threads, if that was started, but none of the threads.
    """
    query = pl.LazyFrame({"a": [1, 0]}).select(pl.col("a").min(), b=pl.col("a").max())
    probe = threading.Thread(target=query.collect, daemon=True)
    probe.start()
    probe.join(FORK_SECONDS)
    names = (name.read_text() for name in Path(f"/proc/{process}/task").glob("*/comm"))
    return not probe.is_alive() or any(name.startswith(("polars-0", "async-executor")) for name in names)


def check_not_forked() -> None:
    if not _polars_answers(os.getpid()):
        raise BackendError(
            "books are read by Polars, which hangs in a process that was forked after Polars had run. "
            "Start workers with multiprocessing.get_context('spawn'), or fork before the first book or frame"
        )


def is_pandas(book: object) -> bool:
    return "pandas" in sys.modules and isinstance(book, sys.modules["pandas"].DataFrame)


def _from_pandas(book: Any) -> pl.DataFrame:
    """Convert a pandas frame to Polars, with NaN as a blank."""

    def column(name: str, values: Any) -> pl.Series:
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiu":
            return pl.Series(name, values.to_numpy(), nan_to_null=True)
        if isinstance(values.dtype, np.dtype) and values.dtype.kind == "m":
            return pl.Series(name, values.to_numpy().astype("timedelta64[us]"))
        cells = zip(values.tolist(), values.isna().tolist(), strict=True)
        return pl.Series(
            name,
            [None if blank else " ".join(map(str, v)) if isinstance(v, list | tuple) else str(v) for v, blank in cells],
            pl.String,
        )

    names = unique_names([str(name) for name in book.columns])
    return pl.DataFrame([column(name, book.iloc[:, k]) for k, name in enumerate(names)])


def lazy_source(frame: pl.LazyFrame) -> CellSource:
    header, height = frame.collect_schema().names(), frame.select(pl.len()).collect().item()

    def chunks() -> Iterator[tuple[pl.DataFrame, float]]:
        size = 2 * CHUNK_ROWS
        for start in range(0, max(height, 1), size):
            try:
                chunk = frame.slice(start, size).collect()
            except pl.exceptions.PolarsError as error:
                raise InvalidInput(f"the book is damaged ({error})") from None
            chunk.columns = unique_names(header)
            yield chunk, min((start + size) / max(height, 1), 1)

    return CellSource(header, chunks)


def source(book: Any) -> CellSource:
    frame = _from_pandas(book) if is_pandas(book) else book
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise InvalidInput(f"book is a {type(book).__name__}, but must be a path, or a pandas or Polars frame")
    opened = lazy_source(frame.lazy())
    opened.is_frame = True
    if is_pandas(book):
        opened.header = [str(name) for name in book.columns]
    return opened


def like(book: Any, table: pl.DataFrame) -> Any:
    if is_pandas(book):
        return sys.modules["pandas"].DataFrame({column.name: column.to_numpy() for column in table})
    return table.lazy() if isinstance(book, pl.LazyFrame) else table


def extended(book: Any, table: pl.DataFrame, added: list[str]) -> Any:
    """Return a pandas frame, whose index and own columns stay as they are, with these columns of `table`."""
    stale, renamed = make_room([str(name) for name in book.columns], added)
    return book.drop(columns=stale).rename(columns=renamed).assign(**{name: table[name].to_numpy() for name in added})
