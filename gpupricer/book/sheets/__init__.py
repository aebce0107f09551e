"""The formats of workbooks. Each reader gives the same thing: sheets of cells as text."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterator
from functools import cache, partial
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


def _date(text: str, is_1904: bool) -> str:
    if not 0 <= (days := float(text)) < 2e6:
        return text
    moment = datetime.datetime(*((1904, 1, 1) if is_1904 else (1899, 12, 30)))
    moment += datetime.timedelta(milliseconds=round(days * 86_400_000))
    return str(moment.time()) if days < 1 else moment.isoformat(" ").removesuffix(" 00:00:00")


def formatter(code: str, is_1904: bool) -> Callable[[str], str] | None:
    """What a number format adds to a number's meaning, if anything: a percentage, a date or an id's leading zeros."""
    bare = re.sub(r'"[^"]*"|\[[^]]*]|[\\_*].', "", code).partition(";")[0]
    if "%" in bare:
        return Percentage
    if re.search("(?i)[dmyhs]", bare) and not re.search(r"(?i)general|standard|\[h+]", code):
        return cache(partial(_date, is_1904=is_1904))
    if re.fullmatch("00+", code):
        return lambda text: text.zfill(len(code)) if text.isdigit() else text
    return None
