"""Reads headers such as `AAA`, `AAA:vol:3M:90%` and `USD:rate:2Y`."""

from __future__ import annotations

import re
from dataclasses import replace

import polars as pl

from gpupricer.book.schema import symbols
from gpupricer.book.schema.columns import key
from gpupricer.dates.calendar import Calendar
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.factors import DAYS, RATE, SPOT, VOL, YIELD, Factor

_KINDS = {
    "spot": SPOT,
    "close": SPOT,
    "price": SPOT,
    "vol": VOL,
    "volatility": VOL,
    "iv": VOL,
    "impliedvol": VOL,
    "rate": RATE,
}
_KINDS |= {"dividendyield": YIELD, "yield": YIELD, "days": DAYS}


def _years(text: str, calendar: Calendar) -> float:
    return float(text) if re.fullmatch(r"[\d.]+", text) else replace(calendar, business=None).years_of_tenor(text)


def factor_of(header: str, calendar: Calendar, name: str | None = None) -> Factor:
    """Return the factor that a header names. `name` is for a header that starts with a kind, such as `vol:3M`."""
    parts = [part.strip() for part in header.split(":")]
    place = next(
        (k for k, part in enumerate(parts) if key(part) in _KINDS and (k or name or key(part) in ("rate", "days"))),
        len(parts),
    )
    kind, point = _KINDS[key(parts[place])] if place < len(parts) else SPOT, parts[place + 1 :]
    owner = symbols.keys(pl.Series([":".join(parts[:place]) or name or "*"]))[0]
    try:
        if len(point) > {VOL: 2, RATE: 1, YIELD: 1}.get(kind, 0) or (
            kind == SPOT and re.search(r":.*:|:(vol|rate|div)", owner.lower())
        ):
            raise ValueError
        shares = [float(text.removesuffix("%")) / (100 if text.endswith("%") else 1) for text in point[1:]]
        factor = Factor(owner, kind, *(_years(text, calendar) for text in point[:1]), *shares)
        if not all(each is None or 0 < each < 100 for each in factor[2:]) or (factor.moneyness or 0) > 10:
            raise ValueError
    except ValueError:
        raise InvalidInput(
            f"it has the column {header!r}, but a factor is written as AAA, AAA:vol, AAA:vol:3M, "
            "AAA:vol:3M:90%, AAA:dividend_yield, rate or USD:rate:2Y"
        ) from None
    return factor
