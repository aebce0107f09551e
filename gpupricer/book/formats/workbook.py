"""A workbook of any format as a source: finds the book among its sheets, and reads it as a person sees it."""

from __future__ import annotations

import contextlib
import gc
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from decimal import Decimal
from importlib import import_module
from pathlib import Path

import polars as pl

from gpupricer.base.fields import Unit
from gpupricer.book.formats.sheets import ISO_DATE, Date, Percentage, Sheet, Workbook, date_of
from gpupricer.book.schema.columns import MAX_COLUMNS, SCHEDULES, TERMS, field_named, key, side_of, unique_names
from gpupricer.book.schema.read_options import MOST_TITLE_ROWS, ReadOptions
from gpupricer.book.schema.source import CellSource, NoSuchSheet, chunks_of_rows, find_header, require_header
from gpupricer.errors import InvalidInput

MAX_UNPACKED_BYTES = 1 << 30
_NUMBER = re.compile(r"-?[\d.]+([eE][-+]?\d+)?")


@contextlib.contextmanager
def _parsing() -> Iterator[None]:
    """Hold off the cycle collector, which would double the time on millions of cells that make no cycle."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    except InvalidInput:
        raise
    except Exception as error:
        raise InvalidInput(f"the workbook is damaged, has a password, or is no xlsx, xls or ods ({error!r})") from None
    finally:
        if collects:
            gc.enable()


def _open(path: Path, is_zip: bool) -> Workbook:
    kind = "xls"
    if is_zip:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            kind = "ods" if "content.xml" in archive.namelist() else "xlsx"
        if size > MAX_UNPACKED_BYTES:
            raise InvalidInput(
                f"the workbook unpacks to {size:,} bytes, past the limit of {MAX_UNPACKED_BYTES:,}: use CSV or Parquet"
            )
    return import_module(f"gpupricer.book.formats.sheets.{kind}").read(path)


def _rows(sheet: Sheet, in_percent: Sequence[int] = ()) -> Iterator[list[str]]:
    """Read a sheet's rows as a person sees them.

    A merged value holds for each row that it covers, and a number for each column. In the columns `in_percent`, whose
    headers would make 0.32 mean 0.32%, a cell that shows 32% is read so.
    """
    waiting = sorted(sheet.merges(), key=lambda merge: -merge.rows.start)
    covered: list[tuple[range, range, str]] = []
    for number, row in enumerate(sheet.rows()):
        while row and not row[-1]:
            row.pop()
        while waiting and waiting[-1].rows.start <= number:
            rows, columns = waiting.pop()
            if text := row[columns.start] if columns.start < len(row) else "":
                covered.append((rows, columns[: MAX_COLUMNS if _NUMBER.fullmatch(text) else 1], text))
        if covered:
            covered = [merge for merge in covered if number in merge[0]]
            for _, columns, text in covered if row else ():  # a row with nothing of its own is part of the one above
                row += [""] * (columns.stop - len(row))
                row[columns.start : columns.stop] = [text] * len(columns)
        for place in in_percent:
            if place < len(row) and type(row[place]) is Percentage:
                row[place] = f"{Decimal(row[place]).scaleb(2):f}%"
        yield row


def _candidates(book: Workbook, wanted: str | None) -> list[Sheet]:
    if wanted is None:
        return [sheet for sheet in book.sheets if sheet.is_visible]
    named = [sheet for sheet in book.sheets if sheet.name.strip().lower() == str(wanted).strip().lower()]
    if not named:
        names = ", ".join(repr(sheet.name) for sheet in book.sheets)
        raise NoSuchSheet(f"the workbook has no sheet {wanted!r}: its sheets are {names}")
    return named


def _is_read(name: str, reading: ReadOptions) -> bool:
    rest = (side_of(name) or ("", name))[1]
    return bool(field_named(rest)) or key(name) in map(key, reading.headers.values())


def _with_serials_as_dates(rows: list[list[str]], names: list[str], reading: ReadOptions) -> None:
    """Write the serial numbers in date columns as dates.

    In a workbook that counts from 1904, a bare serial number does too. Elsewhere it would count from 1900.
    """
    given = {key(header): field for field, header in reading.headers.items()}
    for k, name in enumerate(names):
        field = given.get(key(name)) or field_named(name) or ""
        if field in ("quote_date", "exercise_times", *SCHEDULES) or (field in TERMS and TERMS[field].unit is Unit.TIME):
            for row in rows:
                if k < len(row) and re.fullmatch(r"[2-9]\d{4}(\.\d*)?", row[k]):
                    row[k] = date_of(row[k], True)


def _date_columns(rows: list[list[str]], names: list[str]) -> frozenset[str]:
    """Return the columns that have dates, and no text that looks like one."""
    dated = {k for row in rows if Date in map(type, row) for k, cell in enumerate(row) if type(cell) is Date}
    texts = {k for k in dated for row in rows if k < len(row) and type(row[k]) is str and re.match(ISO_DATE, row[k])}
    return frozenset(names[k] for k in dated - texts)


def _chosen(book: Workbook, path: Path, reading: ReadOptions) -> tuple[Sheet, list[list[str]]]:
    """Return the sheet that is most like a table of the wanted kind, and its rows down to its header."""
    with _parsing():
        sheets = _candidates(book, reading.sheet)
        tops = [list(itertools.islice(_rows(sheet), MOST_TITLE_ROWS)) for sheet in sheets]
    found = [find_header(rows, reading) for rows in tops]
    scores = [score for _, score in found]
    if reading.IS_A_MARKET and reading.sheet is not None and max(scores) <= 1:
        raise NoSuchSheet(reading.NO_HEADER)
    require_header(max(scores, default=0), reading)
    best = scores.index(max(scores))
    kind, owner = ("market data", f" of {path.name}") if reading.IS_A_MARKET else ("a book", "")
    for other in (other for other, score in zip(sheets, scores, strict=True) if score >= min(scores[best], 3)):
        if other is not sheets[best]:
            message = (
                f"only the sheet {sheets[best].name!r}{owner} is read, though {other.name!r} looks like {kind} too"
            )
            warnings.warn(f"{message}: --sheet picks another", stacklevel=2)
    return sheets[best], tops[best][: found[best][0] + 1]


def source(path: Path, reading: ReadOptions, is_zip: bool) -> CellSource:
    with _parsing():
        book = _open(path, is_zip)
    sheet, (*title, header) = _chosen(book, path, reading)
    in_percent = [k for k, name in enumerate(header) if "%" in name and _is_read(name, reading)]
    with _parsing():
        rows = list(itertools.islice(_rows(sheet, in_percent), len(title) + 1, None))
        header += [""] * (max(map(len, rows), default=0) - len(header))  # a cell cannot slip into the next column
        names = unique_names(header)
        if book.is_1904:
            _with_serials_as_dates(rows, names, reading)
        frames, dated = list(chunks_of_rows(iter(rows), names, False)), _date_columns(rows, names)
        del rows

    def chunks() -> Iterator[tuple[pl.DataFrame, float]]:
        return ((frame, number / len(frames)) for number, frame in enumerate(frames, 1))

    others = ["other sheets"] * (len(book.sheets) > 1) + book.others + ["merged cells"] * bool(sheet.merges())
    return CellSource(header, chunks, title, sheet=sheet.name, others=others, date_columns=dated)
