"""Writes tables, so that a file appears whole or not at all."""

from __future__ import annotations

import contextlib
import io
import os
import secrets
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import IO

import polars as pl

from gpupricer.errors import InvalidInput

SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
SUFFIXES = (*SEPARATORS, ".parquet", ".xlsx")
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^\s*[-+][$€£¥]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£¥]?\s*$"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` only once all of it is on the disk."""
    if path.exists() and not path.is_file():  # a device or a pipe has no earlier content to keep
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _defused(text: pl.Series) -> pl.Series:
    """Return the text with an apostrophe before whatever a spreadsheet would run."""
    smallest, largest = str(text.min()), str(text.max())
    if smallest >= "A" or (smallest >= "." and largest < "="):  # no cell starts with a sign, by the order of ASCII
        return text
    is_formula = text.str.contains(_FORMULA)
    if not is_formula.any():
        return text
    return ("'" + text).zip_with((is_formula & ~text.str.contains(_NUMBER)).fill_null(False), text).alias(text.name)


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype == pl.List or column.dtype == pl.Array:
        with contextlib.suppress(pl.exceptions.PolarsError):
            return _defused(column.cast(pl.List(pl.String)).list.join(" "))
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration, pl.Object):
        return _defused(
            pl.Series(column.name, [None if cell is None else str(cell) for cell in column.to_list()], pl.String)
        )
    return _defused(column.cast(pl.String)) if column.dtype in (pl.String, pl.Categorical, pl.Enum) else column


def write_delimited(frames: Iterable[pl.DataFrame], file: IO[bytes], separator: str = ",") -> None:
    for number, frame in enumerate(frames):
        buffer = io.BytesIO()
        if not number:
            header = pl.DataFrame([_defused(pl.Series(frame.columns)).to_list()], orient="row")
            header.write_csv(buffer, separator=separator, include_header=False)
        texts = pl.DataFrame([_as_text(column.alias(str(place))) for place, column in enumerate(frame)])
        texts.write_csv(buffer, separator=separator, include_header=False)
        file.write(buffer.getbuffer())


def _write_parquet(frames: Iterable[pl.DataFrame], file: IO[bytes], folder: Path | None) -> None:
    """Write Parquet. Polars cannot append to a file, so the chunks wait on the disk and are then streamed into one."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".gpupricer-") as scratch:
        parts = []
        try:
            for number, frame in enumerate(frames):
                parts.append(Path(scratch, f"{number}.parquet"))
                frame.write_parquet(parts[-1], compression="lz4")
            whole = pl.scan_parquet(parts, glob=False, hive_partitioning=False, low_memory=True)
            whole.sink_parquet(file, row_group_size=2**17)
        except pl.exceptions.PolarsError as error:
            raise OSError(str(error)) from error


def check_name(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES and (path.is_file() or not path.exists()):
        raise InvalidInput(f"the output is {str(path)!r}, but its name must end in {' or '.join(SUFFIXES)}")


def is_the_book(path: Path, book: Path) -> bool:
    try:
        return path.is_file() and os.path.samestat(path.stat(), os.fstat(0) if str(book) == "-" else book.stat())
    except OSError:
        return False


def write(frames: Iterable[pl.DataFrame], path: Path, sheet: str = "book", dates: Collection[str] = ()) -> None:
    """Write a table by its name's suffix. A workbook gets this `sheet`, and keeps the `dates` columns as dates."""
    check_name(path)
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".parquet":
            _write_parquet(frames, file, path.resolve().parent if path.is_file() or not path.exists() else None)
        elif suffix == ".xlsx":
            from gpupricer.book.formats.sheets import writer

            writer.write(frames, file, sheet, dates)
        else:
            write_delimited(frames, file, SEPARATORS.get(suffix, ","))
