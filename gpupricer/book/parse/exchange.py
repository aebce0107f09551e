"""What market data says of currencies: their rates, and what one is worth in another."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.book.parse.market_entry import Entry
from gpupricer.book.schema.currencies import SUBUNITS, main_unit, sides
from gpupricer.marketdata.factors import EVERY
from gpupricer.marketdata.values import Curve, Market, integral
from gpupricer.volatility.surface import Surface

Known = Mapping[str, Entry]


def rate_of(known: Known, currency: str | None) -> Any:
    """Return a currency's rate, or None."""
    return known.get(main_unit(currency or ""), {}).get("rate")


def with_rates(name: str, entry: Entry, known: Known, currency: str | None = None) -> Entry:
    """Fill an underlying's blank rate from its currency, and a pair's blank yield from its first one.

    `currency` is what the book says that its prices are in.
    """
    base, currency = sides(name) or (None, entry.get("currency") or currency or None)
    lent = {"currency": currency, "rate": rate_of(known, currency), "dividend_yield": rate_of(known, base)}
    lent["rate"] = known.get(EVERY, {}).get("rate") if lent["rate"] is None else lent["rate"]
    return {
        field: value for field, value in lent.items() if value is not None and field not in entry.get("faults", ())
    } | entry


def _direct(known: Known, source: str, target: str) -> float:
    if source == target:
        return 1.0
    return known.get(source + target, {}).get("spot") or 1 / known.get(target + source, {}).get("spot", np.nan)


def route(known: Known, source: str, target: str) -> tuple[str, ...]:
    """Return the currencies from one to another, by a pair or through one other. It is empty if there is no way."""
    source, target = main_unit(source), main_unit(target)
    others = sorted({code for name in known for code in sides(name) or ()}, key=lambda code: (code != "USD", code))
    ways = ((source, target), *((source, other, target) for other in others))
    return next((way for way in ways if all(_direct(known, *leg) > 0 for leg in itertools.pairwise(way))), ())


def spot_of(known: Known, source: str, target: str) -> float:
    """Return the price of one currency in another, or NaN."""
    legs = [_direct(known, *leg) for leg in itertools.pairwise(route(known, source, target))]
    return math.prod(legs or [np.nan]) * 100.0 ** ((target in SUBUNITS) - (source in SUBUNITS))


def vols_of(known: Known, source: str, target: str, expiries: Array) -> Array:
    """Return a pair's volatility at the money for these expiries, whichever way it is quoted, or NaN."""
    source, target = main_unit(source), main_unit(target)
    name, times = source + target if source + target in known else target + source, np.maximum(expiries, 1e-6)
    entry = with_rates(name, known.get(name, {}), known)
    if "surface" in entry and "spot" in entry and "has_later_vol" not in entry:
        market, surface = (
            Market(entry["spot"], entry.get("rate", 0.0), entry.get("dividend_yield", 0.0)),
            entry["surface"],
        )
        return (surface if isinstance(surface, Surface) else surface(market)).vol(market.spot, times)
    vol = entry.get("vol", np.nan)
    return np.sqrt(integral(Curve(vol.times, vol.values**2) if isinstance(vol, Curve) else vol**2, times) / times)
