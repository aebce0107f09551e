"""Opens a file as a source. Its first bytes say what it is, whatever its name."""

from __future__ import annotations

import gzip
import os
import shutil
import sys
import tempfile
import weakref
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import polars as pl

from gpupricer.book.formats import delimited, frames
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.book.schema.source import CellSource
from gpupricer.errors import InvalidInput

_ZIP, _GZIP, _XLS, _PARQUET = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"PAR1"


def _spooled(stream: IO[bytes] | gzip.GzipFile, reading: ReadOptions, is_unpacked: bool) -> CellSource:
    """Copy a stream to a file, and open that.

    A book may be read twice, to settle its notation, which a stream does not allow.
    """
    with tempfile.NamedTemporaryFile(prefix="gpupricer-", delete=False) as file:
        path = Path(file.name)
        try:
            shutil.copyfileobj(stream, file)
            file.close()
            opened = _open(path, reading, is_unpacked)
        except BaseException:
            path.unlink()
            raise
    weakref.finalize(opened, path.unlink, missing_ok=True)
    return opened


def _unpacked(path: Path, magic: bytes, reading: ReadOptions) -> CellSource | None:
    """Return the one file in a gzip or zip archive."""
    try:
        if magic.startswith(_GZIP):
            with gzip.open(path) as stream:
                return _spooled(stream, reading, True)
        if magic == _ZIP and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
                if len(names) == 1 and Path(names[0]).suffix.lower() in (".csv", ".tsv", ".txt", ".dat"):
                    with archive.open(names[0]) as member:
                        return _spooled(member, reading, True)
    except (EOFError, RuntimeError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise InvalidInput(f"the archive is damaged or cut short ({error})") from None
    return None


def _open(path: Path, reading: ReadOptions, is_unpacked: bool = False) -> CellSource:
    with path.open("rb") as file:
        magic = file.read(4)
    if not is_unpacked and (opened := _unpacked(path, magic, reading)):
        return opened
    if magic in (_ZIP, _XLS):
        from gpupricer.book.formats import workbook

        return workbook.source(path, reading, magic == _ZIP)
    if magic != _PARQUET:
        return delimited.source(path, reading)
    try:
        return frames.lazy_source(pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False))
    except pl.exceptions.PolarsError as error:
        raise InvalidInput(f"the Parquet file is damaged ({error})") from None


def source(name: Any, reading: ReadOptions) -> CellSource:
    """Open a path or a frame as a source of cells."""
    if not isinstance(name, str | os.PathLike):
        return frames.source(name)
    path = Path(name)
    try:
        if str(path) == "-":
            return _spooled(sys.stdin.buffer, reading, False)
        if path.is_fifo():
            with path.open("rb") as stream:
                return _spooled(stream, reading, False)
        opened = _open(path, reading)
    except OSError as error:
        raise InvalidInput(f"cannot read {name}: {error.strerror or error}") from None
    opened.file_name = path.name
    return opened
