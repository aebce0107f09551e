"""Reads and writes xlsx."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import openpyxl
import polars as pl
from openpyxl.cell import WriteOnlyCell

from gpupricer.book.columns import Header, unique_names
from gpupricer.book.source import Source, chunks_of_rows, find_header, require_header
from gpupricer.errors import InvalidInput

MAX_UNPACKED_BYTES = 1 << 30
MAX_ROWS = 1_048_575
MAX_CELL_LENGTH = 32_767
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d{0,16}[1-9])?")
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def _text(cell: Any, written: Any) -> str:
    """A formula that was never calculated stays a formula, and is not taken for a blank."""
    value = cell.value
    if value is None:
        return str(written.value) if written.data_type == "f" and cell.data_type != "str" else ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) is int and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return str(value)


@contextlib.contextmanager
def _sheets(path: Path) -> Iterator[dict[str, Iterator[list[str]]]]:
    """Each visible sheet's rows."""

    def rows(values: Any, formulas: Any) -> Iterator[list[str]]:
        for sheet in (values, formulas):
            sheet.reset_dimensions()  # the size that a sheet claims may be wrong
        for cells, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
            row = list(map(_text, cells, written))
            while row and not row[-1]:
                row.pop()
            yield row

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise InvalidInput(
                f"the workbook unpacks to {size:,} bytes, past the limit of {MAX_UNPACKED_BYTES:,}: use CSV or Parquet"
            )
        with path.open("rb") as first, path.open("rb") as second:
            with warnings.catch_warnings(action="ignore"):  # about styles
                values = openpyxl.load_workbook(first, read_only=True, data_only=True)
                formulas = openpyxl.load_workbook(second, read_only=True)
            yield {s.title: rows(s, formulas[s.title]) for s in values.worksheets if s.sheet_state == "visible"}
    except InvalidInput:
        raise
    except Exception as error:
        raise InvalidInput(f"the workbook is damaged, or is no xlsx file ({error!r})") from None


def source(path: Path) -> Source:
    with _sheets(path) as sheets:
        tops = {title: list(itertools.islice(rows, 100)) for title, rows in sheets.items()}
    found = {title: find_header(rows) for title, rows in tops.items()}
    require_header(max((score for _, score in found.values()), default=0))
    title = max(found, key=lambda title: found[title][1])
    place, score = found.pop(title)
    for other in (other for other in found if found[other][1] == score):
        warnings.warn(f"only the sheet {title!r} is read, though {other!r} looks like a book too", stacklevel=2)
    names = unique_names(tops[title][place])

    def chunks() -> Iterator[tuple[pl.DataFrame, float]]:
        with _sheets(path) as sheets:
            frames = list(chunks_of_rows(itertools.islice(sheets[title], place + 1, None), names))
        yield from ((frame, number / len(frames)) for number, frame in enumerate(frames, 1))

    return Source(names, chunks)


def write(frames: Iterable[pl.DataFrame], file: IO[bytes]) -> None:
    """Text is stored as text, whatever it starts with. Only a number that reads back the same becomes one."""
    book = openpyxl.Workbook(write_only=True)
    sheet, count, ids = book.create_sheet("book"), None, None

    def cell(value: Any, may_be_number: bool) -> Any:
        if isinstance(value, str) and may_be_number and _PLAIN_NUMBER.fullmatch(value):
            value = float(value) if "." in value else int(value)
        if isinstance(value, float) and math.isfinite(value):  # openpyxl would keep only 16 digits
            number = WriteOnlyCell(sheet, repr(value))
            number.data_type = "n"
            return number
        is_naive = isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None
        if value is None or is_naive or (isinstance(value, int) and abs(value) < 1e15):
            return value
        if len(str(value)) > MAX_CELL_LENGTH:
            raise InvalidInput(
                f"a cell has more than xlsx's limit of {MAX_CELL_LENGTH:,} characters: write CSV or Parquet"
            )
        text = WriteOnlyCell(sheet, _UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value)))
        text.data_type = "s"
        return text

    try:
        for frame in frames:
            if count is None:
                count, ids = 0, Header.match(frame.columns).fields.get("id")
                sheet.append([cell(name, False) for name in frame.columns])
            if (count := count + frame.height) > MAX_ROWS:
                raise InvalidInput(f"the output has more than xlsx's limit of {MAX_ROWS:,} rows: write CSV or Parquet")
            for row in frame.iter_rows(named=True):
                sheet.append([cell(value, name != ids) for name, value in row.items()])
    except BaseException:
        with contextlib.suppress(Exception):
            sheet.close()
        raise
    book.save(file)
