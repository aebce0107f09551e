"""Columns that state a term which no engine prices, or not under that header. No such row is priced in silence."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable
from typing import Any

from gpupricer.book.parse.cells import Cells
from gpupricer.book.schema import numbers
from gpupricer.book.schema.columns import words_of

_QUANTO = r"\b(quanto|quantoed|compo)\b"
_OTHERS = (
    r"\b(fx (vol|volatility|corr|correlation|rho)"
    r"|(pay|payment|payout|payoff|settle|settlement) (currency|ccy|lag|delay)"
    r"|(?<!market )(?<!mkt )cap|floor|participation|leverage|gearing|parisian|cliquet|lockout|accrual|conversion ratio"
    r"|strike (date|set date|reset)|forward start|(barrier|window|averaging) (start|end))\b"
)
_SAYS_NO = r"(?i)^(no?|false|f|0(\.0*)?%?|vanilla|plain)$"


def _mark_quantos(cells: Cells, name: str, is_read: Any) -> None:
    text = numbers.tidy(cells.frame[name])
    is_plain = numbers.is_placeholder(text) | text.str.contains(_SAYS_NO)
    if "currency" in cells.fields:  # it is paid in the underlying's own currency
        is_plain |= (text.str.to_uppercase() == numbers.tidy(cells.column("currency")).str.to_uppercase()).fill_null(
            False
        )
    reason = "but a quanto needs pay_currency or quanto_rate, with quanto_correlation"
    reason = "but the quotes of a quanto are not inverted" if cells.layout.quoted else reason
    is_quanto = (~is_plain).fill_null(False).to_numpy()
    cells.mark(
        is_quanto & ~(is_read & ("compo" not in words_of(name))), lambda row: f"{name} is {text[row][:40]!r}, {reason}"
    )


def check(cells: Cells, names: Iterable[str]) -> None:
    """Mark the rows that surely have such a term under these unread headers, and warn of those that may."""
    for name in names:
        words = words_of(name)
        if re.search(_QUANTO, words):
            _mark_quantos(cells, name, cells.filled("quanto_correlation"))
        elif re.search(_OTHERS, words) and numbers.tidy(cells.frame[name]).is_not_null().any():
            warnings.warn(
                f"the column {name!r} is passed through unread: if it is a term of the trades, their prices lack it",
                stacklevel=2,
            )
