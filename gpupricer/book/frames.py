"""Opens any kind of input as a source, and gives a result back in the input's kind."""

from __future__ import annotations

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from gpupricer.book import delimited
from gpupricer.book.columns import Header, unique_names
from gpupricer.book.source import CHUNK_ROWS, Source
from gpupricer.errors import InvalidInput


def _is_pandas(book: object) -> bool:
    return "pandas" in sys.modules and isinstance(book, sys.modules["pandas"].DataFrame)


def _from_pandas(book: Any) -> pl.DataFrame:
    """Only the fields cross over, so the other columns come back untouched. NaN is pandas's blank."""
    names = unique_names([str(name) for name in book.columns])
    fields = set(Header.match(names).fields.values())

    def column(name: str, values: Any) -> pl.Series:
        if name not in fields:
            return pl.Series(name, np.zeros(len(book), bool))
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiu":
            return pl.Series(name, values.to_numpy(), nan_to_null=True)
        cells = zip(values.tolist(), values.isna().tolist(), strict=True)
        return pl.Series(
            name,
            [None if blank else " ".join(map(str, v)) if isinstance(v, list | tuple) else str(v) for v, blank in cells],
            pl.String,
        )

    return pl.DataFrame([column(name, book.iloc[:, k]) for k, name in enumerate(names)])


def _lazy_source(frame: pl.LazyFrame, keeps_empty_rows: bool) -> Source:
    names, height = unique_names(frame.collect_schema().names()), frame.select(pl.len()).collect().item()

    def chunks() -> Iterator[tuple[pl.DataFrame, float]]:
        size = 2 * CHUNK_ROWS
        for start in range(0, max(height, 1), size):
            try:
                chunk = frame.slice(start, size).collect()
            except pl.exceptions.PolarsError as error:
                raise InvalidInput(f"the book is damaged ({error})") from None
            chunk.columns = names
            yield chunk, min((start + size) / max(height, 1), 1)

    return Source(names, chunks, keeps_empty_rows)


def _spooled(stream: IO[bytes]) -> Path:
    """A book may be read twice, to settle its notation, which a pipe does not allow."""
    with tempfile.NamedTemporaryFile(prefix="gpupricer-", delete=False) as file:
        atexit.register(Path(file.name).unlink, missing_ok=True)
        shutil.copyfileobj(stream, file)
    return Path(file.name)


def _file_source(path: Path, encoding: str | None) -> Source:
    """A file's first bytes say what it is, whatever its name."""
    if str(path) == "-":
        path = _spooled(sys.stdin.buffer)
    elif path.is_fifo():
        with path.open("rb") as stream:
            path = _spooled(stream)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        try:
            return _lazy_source(pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False), False)
        except pl.exceptions.PolarsError as error:
            raise InvalidInput(f"the Parquet file is damaged ({error})") from None
    if magic == b"PK\x03\x04":
        from gpupricer.book import workbook

        return workbook.source(path)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InvalidInput("the book is an old xls workbook, or one with a password: save it as plain xlsx or CSV")
    return delimited.source(path, encoding)


def source_of(book: Any, encoding: str | None = None) -> Source:
    if isinstance(book, str | os.PathLike):
        try:
            return _file_source(Path(book), encoding)
        except OSError as error:
            raise InvalidInput(f"cannot read {book}: {error.strerror or error}") from None
    if _is_pandas(book):
        book = _from_pandas(book)
    if not isinstance(book, pl.DataFrame | pl.LazyFrame):
        raise InvalidInput(f"book is a {type(book).__name__}, but must be a path, or a pandas or Polars frame")
    return _lazy_source(book.lazy(), True)


def like(book: Any, table: pl.DataFrame, header: Header) -> Any:
    if not _is_pandas(book):
        return table.lazy() if isinstance(book, pl.LazyFrame) else table
    added = table.columns[table.columns.index("price") :]
    stale, renamed = header.make_room(added)
    return book.drop(columns=stale).rename(columns=renamed).assign(**{name: table[name].to_numpy() for name in added})
