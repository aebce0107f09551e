"""Dates, Excel dates and tenors, as years from the valuation date."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from gpupricer import checks
from gpupricer.errors import InvalidInput

DAY_COUNTS = ("ACT/365F", "ACT/360", "30/360")
LONGEST_YEARS = 100
"""A plain number above this is not taken for years."""
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_MONTHS = "january february march april may june july august september october november december"
_TIME_OF_DAY = re.compile(r"[t ,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([ap]m)?\s*(z|utc|[-+]\d\d:?\d\d)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?)\s*(d(?:ays?)?|w(?:eeks?|ks?)?|m(?:onths?|os?)?|y(?:ears?|rs?)?)\s*")


def _plain(text: str) -> str:
    return _WEEKDAY.sub("", _TIME_OF_DAY.sub("", text.strip().lower()))


def _date(year: str, month: int, day: int) -> datetime.date:
    try:
        if len(year) in (2, 4):
            return datetime.date(int(year) + 2000 * (len(year) == 2), month, day)
    except ValueError:
        pass
    raise ValueError("which is no date in the calendar")


def orders_shown(texts: Iterable[str]) -> set[str]:
    """The orders of day and month that some date proves."""
    shown = set()
    for text in texts:
        if (found := _NUMERIC.fullmatch(_plain(text))) and len(found[1]) <= 2 and found[2] != ".":
            first, second = int(found[1]), int(found[3])
            shown |= {"dmy"} if second <= 12 < first else {"mdy"} if first <= 12 < second else set()
    return shown


def parse_date(text: str, orders: Callable[[], set[str]]) -> datetime.date | None:
    """None if it is not written like a date. `orders()` gives those of the whole book, and is called only if needed."""
    text = _plain(text)
    if found := _NUMERIC.fullmatch(text):
        first, mark, second, last = int(found[1]), found[2], int(found[3]), found[4]
        if len(found[1]) == 4:
            return _date(found[1], second, int(last))
        if first > 12 or second > 12 or first == second:
            known = {"mdy" if first <= 12 < second else "dmy"}
        else:
            known = orders() or ({"dmy"} if mark == "." else set())
        if len(known) != 1:
            raise ValueError("which could be day first or month first: write it as YYYY-MM-DD, or give --date-order")
        return _date(last, second, first) if "dmy" in known else _date(last, first, second)
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    words, digits = [part for part in parts if part.isalpha()], [part for part in parts if part.isdigit()]
    if len(words) == 1 and len(digits) == 2 and len(words[0]) >= 3:
        for month in (number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(words[0])):
            year, day = digits if len(digits[0]) == 4 else digits[::-1]
            return _date(year, month, int(day))
    return None


@dataclass(frozen=True)
class Calendar:
    as_of: datetime.date
    day_count: str

    @classmethod
    def of(cls, as_of: datetime.date | str | None, day_count: str) -> Calendar:
        name = str(day_count).upper()
        name = "ACT/365F" if name == "ACT/365" else name
        checks.one_of("day_count", name, DAY_COUNTS)
        try:
            date = datetime.date.today() if as_of is None else parse_date(str(as_of), set)
        except ValueError:
            date = None
        if date is None:
            raise InvalidInput(f"as_of is {as_of!r}, but must be a date such as 2027-01-04")
        return cls(date, name)

    @property
    def days_in_year(self) -> int:
        return 365 if self.day_count == "ACT/365F" else 360

    def years_to(self, date: datetime.date) -> float:
        start, days = self.as_of, (date - self.as_of).days
        if self.day_count == "30/360":  # the bond basis
            first = min(start.day, 30)
            last = min(date.day, 30) if first == 30 else date.day
            counted = 360 * (date.year - start.year) + 30 * (date.month - start.month) + last - first
            days = min(counted, -1) if days < 0 else counted
        return days / self.days_in_year

    def years_of_text(self, text: str, orders: Callable[[], set[str]]) -> float:
        """Raises `ValueError` with the reason, worded to follow the value."""
        if date := parse_date(text, orders):
            return self.years_to(date)
        if len(text) < 40 and not _TENOR.sub("", text.lower()):
            units = {"d": (1, self.days_in_year), "w": (7, self.days_in_year), "m": (1, 12), "y": (1, 1)}
            counts = ((float(count.replace(",", ".")), *units[unit[0]]) for count, unit in _TENOR.findall(text.lower()))
            return sum(count * length / per_year for count, length, per_year in counts)
        raise ValueError("but must be years, a date such as 2027-09-30, or a tenor such as 3M")

    def years_of_large_number(self, number: float) -> float:
        if 20_000 <= number < 100_000:
            return self.years_to(_EXCEL_EPOCH + datetime.timedelta(int(number)))
        if 19e6 < number < 22e6 and number % 1 == 0:
            digits = str(int(number))
            return self.years_to(_date(digits[:4], int(digits[4:6]), int(digits[6:])))
        raise ValueError(
            f"which is too many years to be meant: write {number:g}D for days, {number:g}Y for years, or a date"
        )
