"""The currency of each row's amounts, so that amounts in different currencies are never added."""

from __future__ import annotations

import polars as pl

from gpupricer.book.schema import numbers

_CODES = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNH CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KRW KWD KZT MXN MYR "
    "NGN NOK NZD PEN PHP PKR PLN QAR RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR XAG XAU XPD XPT BTC ETH"
).replace(" ", "|")
_PAIR = rf"^({_CODES})[/_. -]?({_CODES})(?:=X| CURNCY)?$"
SUBUNITS = {"GBX": "GBP"}
"""A hundred of each make one of its currency."""
_SPELLINGS = {"GBp": "GBX", "€": "EUR", "£": "GBP", "₹": "INR", "US$": "USD"}
"""Pence are not pounds, though only the case tells them apart."""


def codes(cells: pl.Series) -> pl.Series:
    """Return these cells as currency codes in capitals, with null for a blank."""
    text = numbers.tidy(cells)
    return text.set(numbers.is_placeholder(text), None).replace(_SPELLINGS).str.to_uppercase()


def code(text: str) -> str:
    return _SPELLINGS.get(text.strip(), text.strip()).upper()


def main_unit(name: str) -> str:
    """Return the currency that a code is a hundredth of, or else that code."""
    return SUBUNITS.get(name, name)


def of_pairs(names: pl.Series) -> pl.Series:
    """Return the currency that each pair such as EURUSD is priced in, and null for any other name."""
    return numbers.tidy(names).str.to_uppercase().str.extract(_PAIR, 2)


def with_pairs_joined(names: pl.Series) -> pl.Series:
    """Write each pair among these names, which are in capitals, as EURUSD is written."""
    return names.str.replace(_PAIR, "${1}${2}")


def is_code(name: str) -> bool:
    return name in _CODES.split("|")


def sides(name: str) -> tuple[str, str] | None:
    """Return the two currencies of a pair, or None for any other name."""
    return (name[:3], name[3:]) if is_code(name[:3]) and is_code(name[3:]) else None


def in_order(currencies: set[str | None]) -> list[str | None]:
    """Sort by code, with no currency last. An empty book still has one total."""
    return sorted(currencies, key=lambda code: (code is None, code or "")) or [None]
