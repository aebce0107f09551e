"""Reads OpenDocument spreadsheets."""

from __future__ import annotations

import itertools
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gpupricer.book.formats.sheets import (
    UNIT_AFTER_NUMBER,
    Date,
    Merge,
    Percentage,
    Sheet,
    Workbook,
    as_days,
    with_unit,
)
from gpupricer.book.schema.columns import MAX_COLUMNS

_OFFICE, _TABLE, _TEXT, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "table", "text", "style")
)
MAX_ROWS = 1 << 21
_DURATION = re.compile(r"P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


def _words(element: Element) -> str:
    own = " " * min(int(element.get(_TEXT + "c", 1)), 1000) if element.tag == _TEXT + "s" else element.text or ""
    return own + "".join(_words(child) + (child.tail or "") for child in element)


def _is_shown_in_full(value: str, shown: str) -> bool:
    """Return whether a cell shows its whole value.

    A format may show 6,000,000 as 6M, and the value then needs no unit.
    """
    whole = re.match(r"\D*(\d*)", re.sub(r"[,. ](?=\d{3}\b)", "", shown))
    return whole is None or abs(float(value)) < 100 * (float(whole[1] or 0) + 1)


def _text(cell: Element) -> str:
    kind, value = cell.get(_OFFICE + "value-type"), cell.get(_OFFICE + "value")
    shown = "\n".join(map(_words, cell.findall(_TEXT + "p")))
    if value is not None and kind != "string" and not shown.startswith(("#", "Err:")):
        if kind == "percentage":
            return Percentage(value)
        if (unit := UNIT_AFTER_NUMBER.match(shown)) and _is_shown_in_full(value, shown):
            return with_unit(value, unit[1])
        return shown if shown.isdigit() and shown.lstrip("0") == value else value
    if kind == "date":
        return Date(cell.attrib[_OFFICE + "date-value"].replace("T", " ").removesuffix(" 00:00:00"))
    if kind == "boolean":
        return str(cell.get(_OFFICE + "boolean-value", shown).lower() in ("true", "1"))
    if kind == "time" and (parts := _DURATION.fullmatch(cell.get(_OFFICE + "time-value", ""))):
        days = sum(
            float(part or 0) / per_day for part, per_day in zip(parts.groups(), (1, 24, 1440, 86_400), strict=True)
        )
        return (
            as_days(repr(days)) if days >= 1 else shown or "{:02.0f}:{:02.0f}".format(*divmod(round(1440 * days), 60))
        )
    shown = shown or cell.get(_OFFICE + "string-value", "")
    return shown or (cell.get(_TABLE + "formula", "") if kind is None else "")


def _row(element: Element, number: int, merges: list[Merge]) -> list[str]:
    row: list[str] = []
    for cell in element:
        height, width = (int(cell.get(f"{_TABLE}number-{way}-spanned", 1)) for way in ("rows", "columns"))
        if height * width > 1:
            merges.append(Merge(range(number, number + height), range(len(row), len(row) + width)))
        row += [_text(cell)] * min(int(cell.get(_TABLE + "number-columns-repeated", 1)), MAX_COLUMNS + 1 - len(row))
    while row and not row[-1]:
        row.pop()
    return row


def _expanded(runs: list[tuple[list[str], int]]) -> Iterator[list[str]]:
    """Repeat each run of rows. Empty rows run on to the sheet's end, and are left out there."""
    while runs and not runs[-1][0]:
        runs.pop()
    if sum(count for _, count in runs) > MAX_ROWS:
        raise ValueError(f"a sheet has over {MAX_ROWS:,} rows")
    return (list(row) for row, count in runs for _ in itertools.repeat(None, count))


def read(path: Path) -> Workbook:
    sheets, hidden, number, is_1904 = [], set(), 0, False
    runs: list[tuple[list[str], int]] = []
    merges: list[Merge] = []
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag == _TABLE + "table-row":
                runs.append((_row(element, number, merges), int(element.get(_TABLE + "number-rows-repeated", 1))))
                number += runs[-1][1]
                element.clear()
            elif element.tag == _STYLE + "style" and any(each.get(_TABLE + "display") == "false" for each in element):
                hidden.add(element.get(_STYLE + "name"))
            elif element.tag == _TABLE + "null-date":
                is_1904 = element.get(_TABLE + "date-value", "").startswith("1904")
            elif element.tag == _TABLE + "table":
                is_visible = element.get(_TABLE + "style-name", "") not in hidden
                sheets.append(
                    Sheet(element.get(_TABLE + "name", ""), is_visible, partial(_expanded, runs), merges.copy)
                )
                runs, merges, number = [], [], 0
    return Workbook(sheets, [], is_1904)
