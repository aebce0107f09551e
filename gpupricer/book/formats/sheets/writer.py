"""Writes xlsx, a whole column at a time. The libraries go cell by cell, and keep only 16 digits of a number."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Collection, Iterable
from typing import IO
from xml.sax.saxutils import quoteattr

import polars as pl

from gpupricer.book.formats.sheets import ISO_DATE
from gpupricer.book.schema.columns import field_named
from gpupricer.errors import InvalidInput

MAX_ROWS = 1_048_575
MAX_CELL_LENGTH = 32_767
ROWS_AT_ONCE = 2**14
_PLAIN_NUMBER = r"^-?(0|[1-9][0-9]{0,14})(\.[0-9]{0,16}[1-9])?$"
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"}
_ESCAPES |= {chr(code): f"_x{code:04X}_" for code in (*range(9), 11, 12, *range(14, 32), 0xFFFE, 0xFFFF)}
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN, _LINKS = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"', f"{_SCHEMAS}/officeDocument/2006/relationships"
_PARTS = {"workbook": "sheet.main", "worksheets/sheet1": "worksheet", "styles": "styles"}
_STYLES = (
    f'<styleSheet {_MAIN}><numFmts count="2"><numFmt numFmtId="164" formatCode="yyyy-mm-dd"/>'
    '<numFmt numFmtId="165" formatCode="yyyy-mm-dd hh:mm:ss"/></numFmts>'
    '<fonts count="1"><font><sz val="11"/><name val="Calibri"/></font></fonts><fills count="2">'
    '<fill><patternFill patternType="none"/></fill><fill><patternFill patternType="gray125"/></fill></fills>'
    '<borders count="1"><border/></borders><cellStyleXfs count="1"><xf/></cellStyleXfs><cellXfs count="3">'
    '<xf numFmtId="0"/><xf numFmtId="164" applyNumberFormat="1"/><xf numFmtId="165" applyNumberFormat="1"/></cellXfs>'
    '<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>'
)


def _links(**targets: str) -> str:
    links = "".join(f'<Relationship Id="{k}" Type="{_LINKS}/{k}" Target="{part}.xml"/>' for k, part in targets.items())
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{links}</Relationships>'


def _package(sheet: str) -> dict[str, str]:
    """Return every part but the sheet."""
    family = "application/vnd.openxmlformats"
    types = "".join(
        f'<Override PartName="/xl/{part}.xml" ContentType="{family}-officedocument.spreadsheetml.{kind}+xml"/>'
        for part, kind in _PARTS.items()
    )
    return {
        "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        f'<Default Extension="rels" ContentType="{family}-package.relationships+xml"/>{types}</Types>',
        "_rels/.rels": _links(officeDocument="xl/workbook"),
        "xl/_rels/workbook.xml.rels": _links(worksheet="worksheets/sheet1", styles="styles"),
        "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_LINKS}"><sheets>'
        f'<sheet name={quoteattr(sheet)} sheetId="1" r:id="worksheet"/></sheets></workbook>',
        "xl/styles.xml": _STYLES,
    }


def _letters(place: int) -> str:
    return (_letters(place // 26 - 1) if place >= 26 else "") + chr(ord("A") + place % 26)


def _text_cells(text: pl.Series) -> pl.Series:
    if (text.str.len_chars() > MAX_CELL_LENGTH).any():
        raise InvalidInput(f"a cell has more than xlsx's limit of {MAX_CELL_LENGTH:,} characters: write CSV or Parquet")
    if text.str.contains_any(["_x", *_ESCAPES]).any():
        text = text.str.replace_all("_(x[0-9A-Fa-f]{4})", "_x005F_$1").str.replace_many(_ESCAPES)
    return ' t="inlineStr"><is><t xml:space="preserve">' + text + "</t></is></c>"


def _cells(column: pl.Series, may_be_numbers: bool) -> pl.Series:
    """Return each cell's XML, from after its place. Only a number that reads back the same becomes one."""
    kind = column.dtype
    if kind == pl.Boolean:
        return ' t="b"><v>' + column.cast(pl.Int8).cast(pl.String) + "</v></c>"
    if kind == pl.Date or (isinstance(kind, pl.Datetime) and kind.time_zone is None):
        serial = column.cast(pl.Datetime("ms")).dt.epoch("ms") / 86_400_000 + 25_569
        return f' s="{1 if kind == pl.Date else 2}"><v>' + serial.cast(pl.String) + "</v></c>"
    if kind.is_nested() or kind in (pl.Binary, pl.Duration, pl.Object):
        column = pl.Series([None if cell is None else str(cell) for cell in column.to_list()], dtype=pl.String)
    text = column.cast(pl.String)
    if kind.is_numeric():
        is_number = column.is_finite() if kind.is_float() else column.cast(pl.Float64).abs() < 1e15
    else:
        is_number = text.str.contains(_PLAIN_NUMBER) & may_be_numbers
    numbers = "><v>" + text + "</v></c>"
    return numbers if is_number.all() else numbers.zip_with(is_number.fill_null(True), _text_cells(text))


def _date_cells(text: pl.Series) -> pl.Series:
    """Return a column's cells, with the text of a date as that date."""
    dates = text.set(~text.str.contains(ISO_DATE).fill_null(False), None)
    days, moments = dates.str.to_date("%F", strict=False), dates.str.to_datetime("%F %T", strict=False)
    return _cells(days, False).fill_null(_cells(moments, False)).fill_null(_cells(text, True))


def _rows(frame: pl.DataFrame, first: int, texts: set[str], dates: Collection[str] = ()) -> bytes:
    number = pl.int_range(first, first + frame.height, eager=True).cast(pl.String)
    parts = ['<row r="' + number + '">']
    for place, column in enumerate(frame):
        is_dated, cells = column.name in dates and column.dtype == pl.String, column.alias("")
        cells = _date_cells(cells) if is_dated else _cells(cells, column.name not in texts)
        parts.append(f'<c r="{_letters(place)}' + number + '"' + cells)
    table = pl.DataFrame({str(place): part for place, part in enumerate(parts)})
    return table.select(pl.concat_str(pl.all(), pl.lit("</row>"), ignore_nulls=True).str.join()).item().encode()


def write(frames: Iterable[pl.DataFrame], file: IO[bytes], sheet: str, dates: Collection[str] = ()) -> None:
    """Write a workbook. Text stays text, whatever it starts with, but in the `dates` columns a date is a date again."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in _package(re.sub(r"[][\\/?*:]", " ", sheet)[:31]).items():
            archive.writestr(name, content)
        with archive.open("xl/worksheets/sheet1.xml", "w") as part:
            size, count = part.write(f"<worksheet {_MAIN}><sheetData>".encode()), 0
            for frame in frames:
                if not count:
                    names = pl.DataFrame({name: [name] for name in frame.columns})
                    size, count = size + part.write(_rows(names, 1, set(frame.columns))), 1
                ids = {name for name in frame.columns if field_named(name) == "id"}
                for rows in frame.iter_slices(ROWS_AT_ONCE):
                    xml, count = _rows(rows, count + 1, ids, dates), count + rows.height
                    if count > MAX_ROWS + 1 or (size := size + len(xml)) > zipfile.ZIP64_LIMIT - 100:
                        raise InvalidInput(
                            f"the output has more than xlsx's limit of {MAX_ROWS:,} rows or 2 GB: write CSV or Parquet"
                        )
                    part.write(xml)
            part.write(b"</sheetData></worksheet>")
