"""The formats of workbooks. Each reader gives the same thing: sheets of cells as text."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cache, partial
from typing import NamedTuple

ISO_DATE = r"^\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?$"


class Percentage(str):
    """The fraction in a cell that shows it as a percentage."""

    __slots__ = ()


class Date(str):
    """The text of a cell that holds a date."""

    __slots__ = ()


class Merge(NamedTuple):
    """Cells that show as one. Rows and columns count from 0."""

    rows: range
    columns: range


class Sheet(NamedTuple):
    name: str
    is_visible: bool
    rows: Callable[[], Iterator[list[str]]]
    """Gives the rows from the first, with the empty ones too."""
    merges: Callable[[], list[Merge]]


class Workbook(NamedTuple):
    sheets: list[Sheet]
    others: list[str]
    """What it holds besides its cells' values."""
    is_1904: bool = False
    """Whether its dates' serial numbers count from 1904."""


_UNIT = re.compile(
    r"(?i)%|(?<![a-z])(bps?|k|mm|mn|bn|d(ays?)?|w(eeks?|ks?)?|m(onths?|ths?|os?)?|y(ears?|rs?)?)(?![a-z$])"
)
UNIT_AFTER_NUMBER = re.compile(rf"[^a-zA-Z]*\d\s*({_UNIT.pattern[4:]})", re.IGNORECASE)


def with_unit(text: str, unit: str) -> str:
    """Return a number with the unit that its cell shows after it, as in 0.8% or 6M."""
    return f"{Decimal(text):f}" + (unit[0] if unit.lower().startswith("mth") else unit)


def as_days(text: str) -> str:
    return with_unit(text, "D")


def date_of(text: str, is_1904: bool) -> str:
    if not 0 <= (days := float(text)) < 2e6:
        return text
    moment = datetime.datetime(*((1904, 1, 1) if is_1904 else (1899, 12, 30)))
    moment += datetime.timedelta(milliseconds=round(days * 86_400_000))
    return str(moment.time()) if days < 1 else Date(moment.isoformat(" ").removesuffix(" 00:00:00"))


def formatter(code: str, is_1904: bool) -> Callable[[str], str] | None:
    """Return what applies a number format's meaning: a percentage, a date, a duration, a unit or leading zeros."""
    first = re.match(r'(?:"[^"]*"|\\.|[^;])*', code)[0]  # type: ignore[index]
    bare = re.sub(r'"[^"]*"|\[[^]]*]|[\\_*].', "", first)
    if "%" in bare:
        return Percentage
    if re.search(r"(?i)\[(h+|m+|s+)]", first):
        return as_days
    if re.search("(?i)[dmyhs]", bare) and not re.search(r"(?i)general|standard", code):
        return cache(partial(date_of, is_1904=is_1904))
    literal = "".join(quoted or escaped for quoted, escaped in re.findall(r'"([^"]*)"|\\(.)|\[[^]]*]|[_*].', first))
    if (unit := _UNIT.search(literal)) and not re.search(
        r"[0#?],+(?![0#?])", bare
    ):  # a last comma scales what is shown
        return partial(with_unit, unit=unit[0])
    if re.fullmatch("00+", code):
        return lambda text: text.zfill(len(code)) if text.isdigit() else text
    return None
