"""Dates, times of day, Excel dates and tenors, and the years between them."""

from __future__ import annotations

import datetime
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base import checks
from gpupricer.dates.business_days import BusinessDays, months_later
from gpupricer.errors import InvalidInput

DAY_COUNTS = ("ACT/365F", "ACT/360", "30/360", "ACT/ACT", "BUS/252")
LONGEST_YEARS = 100
"""A plain number above this is not taken for years."""
MONTHS = "january february march april may june july august september october november december"
_EPOCH, _EXCEL_DAYS_TO_EPOCH = datetime.date(1970, 1, 1), 25_569
_CLOCK = (
    r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(?:(z|utc|gmt)|([-+]\d\d):?(\d\d)?|[a-z]{1,3}t)?$"
)
_TIME_OF_DAY = re.compile(rf"(?:(?<=\d)t|[ ,@]+(?:at )?){_CLOCK}")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?)\s*(d(?:ays?)?|w(?:eeks?|ks?)?|m(?:onths?|os?)?|y(?:ears?|rs?)?)\s*")
_MONTH = rf"(?:{'|'.join(name[:3] for name in MONTHS.split())})[a-z]*\.?"
_DAY, _YEAR = r"\d{1,2}(?:st|nd|rd|th)?", r"'?(?:\d{4}|\d\d)"
DATE_IN_TEXT = re.compile(
    rf"(?<![\d.])(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]{_YEAR}|{_DAY}[- ]?{_MONTH}[- ,]*{_YEAR}"
    rf"|\b{_MONTH}[- ]{_DAY}[- ,]+{_YEAR})(?![\d:])",
    re.IGNORECASE,
)
_SPELT_DATE = re.compile(
    rf"(?<![\w./:-])(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?({_DAY}\.?\s+{_MONTH},?\s+{_YEAR}"
    rf"|{_MONTH}\s+{_DAY},?\s+{_YEAR}|\d{{4}}\s+{_MONTH}\s+{_DAY}(?!,?\s+\d{{4}}(?!\s+[a-z]))|\d\d?\.\s\d\d?\.\s\d{{4}})"
    r"(?![\d/-]|\.\d)",
    re.IGNORECASE,
)
_TIMED_DATE = re.compile(r"(\d[-/.]\w+[-/.]\d+) (\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)(?=$|[\s,;|])")
_SPELT_TENOR = re.compile(r"(?i)(?<=\d)\s+(?=(d(ays?)?|w(eeks?|ks?)?|m(onths?|os?)?|y(ears?|rs?)?)\b)")


def without_inner_spaces(text: str) -> str:
    """Close up the dates and tenors in a list, such as `19 Mar 2027`, so that spaces come only between entries."""
    text = _SPELT_DATE.sub(
        lambda date: re.sub(r"[.,]*\s+", "-" if re.search("[A-Za-z]", date[1]) else ".", date[1]), text
    )
    return _SPELT_TENOR.sub("", _TIMED_DATE.sub(r"\1T\2", text))


class Moment(NamedTuple):
    """Each part is in days, and may be an array."""

    day: Any
    """Whole days since 1970."""
    time: Any = math.nan
    """The time of day, or NaN if none is given."""
    zone: Any = math.nan
    """Ahead of UTC, or NaN if none is given."""

    def __str__(self) -> str:
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=round(86_400 * float(self.clock)))
        return moment.strftime("%Y-%m-%d" if np.isnan(self.time) else "%Y-%m-%d %H:%M")

    @property
    def clock(self) -> Any:
        return self.day + np.nan_to_num(self.time)


def _plain(text: str) -> str:
    return _WEEKDAY.sub("", _TIME_OF_DAY.sub("", text.strip().lower()))


def _day(year: str, month: int, day: int) -> int:
    try:
        if len(year) == 2 or 1950 <= int(year) <= 9999:  # a small number in a date's format shows a year near 1900
            return (datetime.date(int(year) + 2000 * (len(year) == 2), month, day) - _EPOCH).days
    except ValueError:
        pass
    raise ValueError("which is no date in the calendar")


def orders_shown(texts: Iterable[str]) -> set[str]:
    """Return the orders of day and month that some date proves."""
    shown = set()
    for text in texts:
        if (found := _NUMERIC.fullmatch(_plain(text))) and len(found[1]) <= 2 and found[2] != ".":
            first, second = int(found[1]), int(found[3])
            shown |= {"dmy"} if second <= 12 < first else {"mdy"} if first <= 12 < second else set()
    return shown


def _parse_day(text: str, orders: Callable[[], set[str]]) -> int | None:
    if found := _NUMERIC.fullmatch(text):
        first, mark, second, last = int(found[1]), found[2], int(found[3]), found[4]
        if len(found[1]) == 4:
            return _day(found[1], second, int(last))
        if first > 12 or second > 12 or first == second:
            known = {"mdy" if first <= 12 < second else "dmy"}
        else:
            known = orders() or ({"dmy"} if mark == "." else set())
        if len(known) != 1:
            raise ValueError("which could be day first or month first: write it as YYYY-MM-DD, or give --date-order")
        return _day(last, second, first) if "dmy" in known else _day(last, first, second)
    if re.fullmatch(r"(19|20|21)\d{6}", text):
        return _day(text[:4], int(text[4:6]), int(text[6:]))
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    words, digits = [part for part in parts if part.isalpha()], [part for part in parts if part.isdigit()]
    if len(words) == 1 and len(digits) == 2 and len(words[0]) >= 3:
        for month in (number for number, name in enumerate(MONTHS.split(), 1) if name.startswith(words[0])):
            year, day = digits if len(digits[0]) == 4 else digits[::-1]
            return _day(year, month, int(day))
    return None


def _parse_clock(found: re.Match[str]) -> tuple[float, float]:
    """Return the time and its zone.

    A zone's name, such as ET, says nothing that the other clocks in a file do not share.
    """
    hour, minute, second, half, utc, zone_hours, zone_minutes = found.groups()
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    if hours > 24 or int(minute) > 59:
        raise ValueError("which is no time of day")
    zone = 0.0 if utc else math.nan
    if zone_hours:
        zone = math.copysign(abs(int(zone_hours)) + int(zone_minutes or 0) / 60, float(zone_hours)) / 24
    return (hours * 3600 + int(minute) * 60 + float(second or 0)) / 86_400, zone


def parse_moment(text: str, orders: Callable[[], set[str]]) -> Moment | None:
    """Read a date, or return None if the text is not written like one.

    `orders()` gives the orders of day and month in the whole book, and is called only if needed. Midnight is no time of
    day, since programs write plain dates that way.
    """
    if (day := _parse_day(_plain(text), orders)) is None:
        return None
    found = _TIME_OF_DAY.search(text.strip().lower())
    time, zone = _parse_clock(found) if found else (0, 0)
    return Moment(day, time, zone) if time else Moment(day)


def moment_of_number(number: float) -> Moment:
    """Return a moment from an Excel date, a date such as 20270930, or Unix time in seconds or in any thousandth of
    them.
    """
    if 20_000 <= number < 100_000:
        return Moment(int(number) - _EXCEL_DAYS_TO_EPOCH, round(number % 1 * 86_400) / 86_400 or math.nan)
    if 19e6 < number < 22e6 and number % 1 == 0:
        return Moment(_parse_day(str(int(number)), set))
    for seconds in (number / 1000**power for power in range(4)):
        if 3e8 < seconds < 5e9:
            return Moment(seconds // 86_400, seconds % 86_400 / 86_400 or math.nan, 0.0)
    raise ValueError(
        f"which is too many years to be meant: write {number:g}D for days, {number:g}Y for years, or a date"
    )


def _valuation(as_of: Any) -> Moment:
    try:
        moment = parse_moment(str(as_of), set)
    except ValueError:
        moment = None
    if moment is None:
        raise InvalidInput(f"as_of is {as_of!r}, but must be a date such as 2027-01-04, or 2027-01-04T10:30")
    return moment._replace(time=0.0) if isinstance(as_of, str) and as_of.upper().endswith("T00:00") else moment


def _days_360(start: Any, end: Any) -> Any:
    """Count the days between two dates on the bond basis."""
    dates = [np.nan_to_num(day).astype(np.int64).astype("datetime64[D]") for day in (start, end)]
    months = [date.astype("datetime64[M]") for date in dates]
    first, last = ((date - month).astype(np.int64) + 1 for date, month in zip(dates, months, strict=True))
    first = np.minimum(first, 30)
    counted = 30 * (months[1] - months[0]).astype(np.int64) + np.where(first == 30, np.minimum(last, 30), last) - first
    return np.where(end < start, np.minimum(counted, -1), counted) + 0 * (end - start)


def _calendar_years(day: Any) -> Any:
    """Return the years since 1970, in which each day counts as a share of its own year. That is ISDA's ACT/ACT."""
    year = np.nan_to_num(day).astype(np.int64).astype("datetime64[D]").astype("datetime64[Y]")
    first, following = (each.astype("datetime64[D]").astype(np.int64) for each in (year, year + 1))
    return year.astype(np.int64) + (day - first) / (following - first)


@dataclass(frozen=True)
class Calendar:
    as_of: Moment
    """The valuation time as it was given, or else today."""
    is_given: bool
    day_count: str
    expiry_time: tuple[float, float]
    """The time of day of an expiry, with its zone."""
    business: BusinessDays | None = None
    lead: float = 0.0
    """The years from the valuation to the moment that plain years and tenors count from."""

    @classmethod
    def of(cls, as_of: Any, day_count: str, expiry_time: Any, calendar: str | None = None) -> Calendar:
        name = str(day_count).upper()
        name = "ACT/365F" if name == "ACT/365" else name
        checks.one_of("day_count", name, DAY_COUNTS)
        checks.instance("calendar", calendar, str, type(None))
        if name == "BUS/252" and not calendar:
            raise InvalidInput("day_count is BUS/252, which needs a calendar, such as --calendar XNYS")
        try:
            found = re.match(_CLOCK, str(expiry_time).strip().lower())
            clock = _parse_clock(found) if found else None
        except ValueError:
            clock = None
        if clock is None:
            raise InvalidInput(f"expiry_time is {expiry_time!r}, but must be a time of day such as 16:00")
        moment = _valuation(datetime.date.today() if as_of is None else as_of)
        return cls(moment, as_of is not None, name, clock, BusinessDays(calendar) if calendar else None)

    @property
    def days_in_year(self) -> int:
        """What turns a count of calendar days into years."""
        return 360 if "360" in self.day_count else 365

    def years(self, start: Moment, end: Moment) -> Any:
        """Return the years between two moments, in whole days unless `start` has a time of day.

        Zones count only where both have one.
        """
        days = _days_360(start.day, end.day) if self.day_count == "30/360" else end.day - start.day
        if self.day_count == "ACT/ACT":
            days = (_calendar_years(end.day) - _calendar_years(start.day)) * self.days_in_year
        elif self.business and self.day_count == "BUS/252":
            days = self.business.between(start.day, end.day)
        if np.isfinite(start.time).any():
            time, zone = (np.where(np.isnan(end.time), *pair) for pair in zip(self.expiry_time, end[1:], strict=True))
            days = days + np.nan_to_num(time - start.time - np.nan_to_num(zone - start.zone))
        return days / (252 if self.day_count == "BUS/252" else self.days_in_year)

    def day_after(self, start: Moment, years: float) -> float:
        """Return the first day that is so many years after `start`."""
        reach = 10 + round(15 * abs(years))  # no day count is further than this from the calendar's own
        days = start.day + round(365 * years) + np.arange(-reach, reach + 1)
        return float(days[np.abs(self.years(start, Moment(days)) - years).argmin()])

    def _end_of_tenor(self, text: str, business: BusinessDays) -> float:
        """Return the business day on which a tenor ends. A tenor in days counts business days."""
        counts = Counter[str]()
        for count, unit in _TENOR.findall(text.lower()):
            counts[unit[0]] += min(int(count), 10**5)
        day = months_later(self.as_of.day, counts["m"] + 12 * counts["y"]) + 7 * counts["w"]
        return float(business.rolled(day, counts["d"]))

    def years_of_tenor(self, text: str) -> float:
        """Return a tenor in years, or raise `ValueError` with the reason, worded to follow the value."""
        if len(text) < 40 and not _TENOR.sub("", text.lower()):
            if self.business and not re.search("[.,]", text):
                return float(self.years(self.as_of, Moment(self._end_of_tenor(text, self.business))))
            units = {"d": (1, self.days_in_year), "w": (7, self.days_in_year), "m": (1, 12), "y": (1, 1)}
            counts = ((float(count.replace(",", ".")), *units[unit[0]]) for count, unit in _TENOR.findall(text.lower()))
            return sum(count * length / per_year for count, length, per_year in counts)
        raise ValueError("but must be years, a date such as 2027-09-30, or a tenor such as 3M")
