"""Index options that settle on the opening prices of their expiry day, and not at its close."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book.parse.cells import Cells
from gpupricer.book.schema import numbers, symbols
from gpupricer.book.schema.columns import OTHER_KEYS, key
from gpupricer.dates.calendar import Moment

AT_THE_OPEN = ("SPX", "NDX", "RUT", "DJX", "MNX", "RUI", "VIX", "VIXW")
SESSION_HOURS = 6.5
_ROOT_HEADERS = ("root", "optionroot", "rootsymbol", "tradingclass", "class", "optionclass")


def _is_third_friday(day: Any) -> Any:
    date = np.nan_to_num(day).astype(np.int64).astype("datetime64[D]")
    return (day % 7 == 1) & ((date - date.astype("datetime64[M]")).astype(np.int64) // 7 == 2)


def _settles_at_the_open(cells: Cells, day: Any) -> Any:
    """Return the rows whose root settles at the open. A bare index's name may stand for its weekly root too."""
    layout, is_monthly = cells.layout, _is_third_friday(day)
    words = (*_ROOT_HEADERS, *OTHER_KEYS["symbol"], *OTHER_KEYS["underlying"])
    chosen = [layout.fields.get(field) for field in ("symbol", "underlying")]
    columns = [name for name in layout.names if key(name) in words or name in chosen]
    for name in (name for name in columns if layout.samples[name].symbols.height):
        text = numbers.tidy(cells.frame[name])
        is_exact = text.str.contains(r"\d{4}[A-X]\d").fill_null(False).to_numpy()  # the exchange's own form
        is_open = symbols.parse(text)["root"].is_in(AT_THE_OPEN) & ~text.str.contains(r"(?i)weekly|\bpm\b")
        return is_open.fill_null(False).to_numpy() & (is_exact | is_monthly)

    def roots(texts: pl.Series) -> pl.Series:
        return numbers.tidy(texts).str.strip_chars_start("^$.").str.to_uppercase()

    for name in columns:
        if key(name) in _ROOT_HEADERS or roots(layout.samples[name].texts).is_in(list(symbols.SAME_UNDERLYING)).any():
            return roots(cells.frame[name]).is_in(AT_THE_OPEN).fill_null(False).to_numpy()
    for name in columns:
        if (roots(cells.frame[name]).is_in(AT_THE_OPEN).fill_null(False).to_numpy() & is_monthly).any():
            warnings.warn(
                f"the trades on the index in {name!r} expire at the close, but its listed monthly options settle "
                "at the open: for those, write the expiry with its time, as in 2027-03-19 09:30",
                stacklevel=2,
            )
    return np.False_


def with_opening_times(cells: Cells, expiries: Moment) -> Moment:
    """Give the opening time to each expiry that has no time of its own and settles at the open."""
    close, zone = cells.layout.reading.timing.expiry_time
    is_untimed = np.isfinite(expiries.day) & np.isnan(expiries.time) & np.isfinite(cells.start.time)
    if 24 * close < 15 or not is_untimed.any():  # an earlier --expiry-time is no close, and holds for all
        return expiries
    here, opening = (
        is_untimed & _settles_at_the_open(cells, expiries.day),
        math.floor(24 * close + 1e-9) - SESSION_HOURS,
    )
    return Moment(expiries.day, np.where(here, opening / 24, expiries.time), np.where(here, zone, expiries.zone))
