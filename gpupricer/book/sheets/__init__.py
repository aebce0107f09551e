"""The formats of workbooks. Each reader gives the same thing: sheets of cells as text."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple


class Percentage(str):
    """The fraction in a cell that shows it as a percentage."""

    __slots__ = ()


class Merge(NamedTuple):
    """Cells that show as one. Rows and columns count from 0."""

    rows: range
    columns: range


class Sheet(NamedTuple):
    name: str
    is_visible: bool
    rows: Callable[[], Iterator[list[str]]]
    """From the first, empty ones too."""
    merges: Callable[[], list[Merge]]


class Workbook(NamedTuple):
    sheets: list[Sheet]
    others: list[str]
    """What it holds besides its cells' values."""


def date_text(value: datetime.date | datetime.time | datetime.timedelta) -> str:
    return value.isoformat(" ").removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else str(value)


def formatter(code: str) -> Callable[[str], str] | None:
    """What a number format adds to a number's meaning, if anything: a percentage, or an id's leading zeros."""
    if "%" in re.sub(r'"[^"]*"|[\\_*].', "", code):
        return Percentage
    if re.fullmatch("00+", code):
        return lambda text: text.zfill(len(code)) if text.isdigit() else text
    return None
