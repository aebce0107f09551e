"""Reads when a trade is paid, from every column that may say so."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.book.parse.cells import Cells
from gpupricer.book.schema import numbers
from gpupricer.book.schema.columns import words_of

_HEADER = (
    r"^((cash|final|option|payoff) )?(pay|payment|payout|paid|settle|settlement|delivery|value)"
    r" ?(date|dt|time|on)s?$"
)
USUAL_LAG = 7
"""The days after expiry within which a quoted option's payment is taken as made at expiry."""


def _delays(cells: Cells, name: str, expiry: Any) -> Array:
    """Return the years from each expiry to the payment in one column, or NaN."""
    cells.rewrite(
        "payment", cells.column("pay_time") if name == cells.fields.get("pay_time") else cells.frame[name], name
    )
    text = cells.text("payment")
    found, is_filled = cells.notation("pay_time").times(text), (text.is_not_null() & ~numbers.is_placeholder(text))
    paid = found.years_from(cells.start, cells.layout.reading.timing)
    if name != cells.fields.get("pay_time") and not np.isfinite(found.moments.day).any():
        if is_filled.any():
            warnings.warn(f"the column {name!r} is passed through unread: payment is taken as at expiry", stacklevel=2)
        return paid * np.nan
    cells.reject(
        is_filled.to_numpy() & np.isnan(paid), "payment", lambda row: found.reasons.get(row, "but must be a date")
    )
    return paid - expiry


def delays(cells: Cells, expiry: Any) -> Any:
    """Return the years from each expiry to its payment. Under a desk's header, an earlier date is the premium's."""
    calendar, latest = cells.layout.reading.timing, np.array(0.0)
    unread = [name for name in cells.layout.unread if re.search(_HEADER, words_of(name))]
    for name in (*filter(None, [cells.fields.get("pay_time")]), *unread):
        delay = np.where(expiry > 0, _delays(cells, name, expiry), np.nan)
        if name == cells.fields.get("pay_time") and not cells.layout.is_vendors("pay_time"):
            cells.reject(delay < -0.5 / calendar.days_in_year, "payment", "but must be no earlier than the expiry")
        if cells.layout.quoted:
            is_late = delay * calendar.days_in_year > USUAL_LAG + 0.9
            cells.reject(is_late, "payment", f"but quotes are not inverted if paid over {USUAL_LAG} days after expiry")
        else:
            latest = np.fmax(latest, delay)
    return latest
