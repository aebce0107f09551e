"""Business days of exchanges and currencies, from the `holidays` package."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.errors import InvalidInput

YEARS = range(1990, 2101)
_CURRENCIES = (
    "EUR:XECB USD:US GBP:GB-ENG JPY:JP CHF:CH-ZH CAD:CA-ON AUD:AU-NSW NZD:NZ SEK:SE NOK:NO DKK:DK HKD:HK SGD:SG CNY:CN "
    "CNH:HK INR:IN KRW:KR BRL:BR MXN:MX ZAR:ZA PLN:PL CZK:CZ HUF:HU TRY:TR ILS:IL TWD:TW THB:TH"
)
MONTHS_APART = {"monthly": 1, "quarterly": 3, "semiannual": 6, "annual": 12}
FREQUENCIES = ("daily", "weekly", *MONTHS_APART)


def _holidays(name: str) -> Any:
    import holidays

    code = dict(pair.split(":") for pair in _CURRENCIES.split()).get(name, name)
    if code in holidays.list_supported_financial():
        return holidays.financial_holidays(code, years=YEARS)
    if code == name:
        raise InvalidInput(f"calendar has {name!r}, but must name an exchange or a currency, such as XNYS or EUR")
    country, _, region = code.partition("-")
    return holidays.country_holidays(country, subdiv=region or None, years=YEARS)


def _dates(days: Any) -> Array:
    return np.nan_to_num(days).astype(np.int64).astype("datetime64[D]")


def months_later(day: Any, months: Any) -> Array:
    """Return the same day of another month, or that month's last if it has fewer."""
    month = (date := _dates(day)).astype("datetime64[M]")
    return np.minimum(month + months + (date - month), (month + months + 1).astype("datetime64[D]") - 1).astype(
        np.int64
    )


class BusinessDays:
    """The days on which all of some markets are open. A day is a count of days since 1970."""

    def __init__(self, names: str) -> None:
        with warnings.catch_warnings(action="ignore"):  # some calendars warn of the years that they do not know yet
            each = [_holidays(name) for name in re.split(r"[+,\s]+", names.strip().upper())]
        is_open = [all(day not in own.weekend for own in each) for day in range(7)]
        self._days = np.busdaycalendar(is_open, [date for own in each for date in own])

    def between(self, start: Any, end: Any) -> Any:
        """Count the business days after `start`, up to and with `end`. A date in the past is at least one before."""
        first, last = _dates(np.minimum(start, end)) + 1, _dates(np.maximum(start, end)) + 1
        count = np.busday_count(first, last, busdaycal=self._days)
        return np.where(end < start, -np.maximum(count, 1), count) + 0.0 * (end - start)

    def rolled(self, days: Any, later: int = 0) -> Array:
        """Move each day to the next business day, unless that is in another month; or so many business days later."""
        rule: Any = "preceding" if later else "modifiedfollowing"
        return np.busday_offset(_dates(days), later, rule, busdaycal=self._days).astype(np.int64)

    def schedule(self, frequency: str, first: int, last: int) -> Array:
        """Return the dates from `first` on and before `last`, which is where they are counted back from."""
        if frequency == "daily":
            days = np.arange(first, last)
            return days[np.is_busday(_dates(days), busdaycal=self._days)]
        back = np.arange(1, max(last - first, 0) // 7 + 2)
        days = self.rolled(
            last - 7 * back if frequency == "weekly" else months_later(last, -MONTHS_APART[frequency] * back)
        )
        return np.unique(days[(days >= first) & (days < last)])
