"""Columns that state a term which no engine prices, such as a quanto. No such row is priced in silence."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpupricer.book.parse.cells import Cells
from gpupricer.book.schema import numbers
from gpupricer.book.schema.columns import words_of

_QUANTO = r"\b(quanto|quantoed|compo)\b"
_PAYMENT = (
    r"^((cash|final|option|payoff) )?(pay|payment|payout|paid|settle|settlement|delivery|value)"
    r" ?(date|dt|time|on)s?$"
)
_OTHERS = (
    r"\b(fx (vol|volatility|corr|correlation|rho)"
    r"|(pay|payment|payout|payoff|settle|settlement) (currency|ccy|lag|delay)"
    r"|(?<!market )(?<!mkt )cap|floor|participation|leverage|gearing|parisian|cliquet|lockout|accrual|conversion ratio"
    r"|strike (date|set date|reset)|forward start|(barrier|window|averaging) (start|end))\b"
)
_SAYS_NO = r"(?i)^(no?|false|f|0(\.0*)?%?|vanilla|plain)$"
USUAL_LAG = 7
"""The days after expiry within which a payment is taken as made at expiry, with a warning."""


def _mark_quantos(cells: Cells, name: str) -> None:
    text = numbers.tidy(cells.frame[name])
    is_plain = numbers.is_placeholder(text) | text.str.contains(_SAYS_NO)
    if "currency" in cells.fields:  # it is paid in the underlying's own currency
        is_plain |= (text.str.to_uppercase() == numbers.tidy(cells.column("currency")).str.to_uppercase()).fill_null(
            False
        )
    reason = "but quantos are not priced: give the quanto's own drift as dividend_yield, and leave this blank"
    cells.mark((~is_plain).fill_null(False).to_numpy(), lambda row: f"{name} is {text[row][:40]!r}, {reason}")


def _mark_late_payments(cells: Cells, name: str, expiry: Any) -> None:
    """Mark the rows that pay well after their expiry.

    A date before the expiry is the premium's, and no term of the payoff.
    """
    text, calendar = numbers.tidy(cells.frame[name]), cells.layout.reading.calendar
    paid = cells.notation("expiry").times(text).years_from(cells.start, calendar)
    days = (paid - expiry) * calendar.days_in_year
    reason = f"which is over {USUAL_LAG} days after the expiry, but a later payment is not priced"
    cells.mark((days > USUAL_LAG + 0.9) & (paid >= 0), lambda row: f"{name} is {text[row][:40]!r}, {reason}")
    is_unread = np.isnan(paid) & (text.is_not_null() & ~numbers.is_placeholder(text)).to_numpy()
    if (((days > 0.9) | is_unread) & ~cells.is_bad).any():
        warnings.warn(f"the column {name!r} is passed through unread: payment is taken as at expiry", stacklevel=2)


def check(cells: Cells, names: Iterable[str], expiry: Any) -> None:
    """Mark the rows that surely have such a term under these unread headers, and warn of those that may."""
    for name in names:
        words = words_of(name)
        if re.search(_QUANTO, words):
            _mark_quantos(cells, name)
        elif re.search(_PAYMENT, words):
            _mark_late_payments(cells, name, expiry)
        elif re.search(_OTHERS, words) and numbers.tidy(cells.frame[name]).is_not_null().any():
            warnings.warn(
                f"the column {name!r} is passed through unread: if it is a term of the trades, their prices lack it",
                stacklevel=2,
            )
