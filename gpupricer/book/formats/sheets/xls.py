"""Reads Excel's old binary format."""

from __future__ import annotations

import io
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import xlrd

from gpupricer.book.formats.sheets import Merge, Sheet, Workbook, formatter


def read(path: Path) -> Workbook:
    book = xlrd.open_workbook(path, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    @cache
    def format_of(style: int) -> Any:
        return formatter(book.format_map[book.xf_list[style].format_key].format_str or "", bool(book.datemode)) or str

    def text(cell: Any) -> str:
        if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            return format_of(cell.xf_index)(repr(float(cell.value)).removesuffix(".0"))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return str(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    def rows(sheet: Any) -> Iterator[list[str]]:
        return (list(map(text, row)) for row in sheet.get_rows())

    def merges(sheet: Any) -> list[Merge]:
        return [Merge(range(*cells[:2]), range(*cells[2:])) for cells in sheet.merged_cells]

    sheets = [Sheet(s.name, not s.visibility, partial(rows, s), partial(merges, s)) for s in book.sheets()]
    return Workbook(sheets, [], bool(book.datemode))
