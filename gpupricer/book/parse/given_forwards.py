"""A book's own columns of forwards and discount factors, which stand in for the yield and the rate."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.book.parse.cells import Cells
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened

ROUNDING = 2e-4
"""A forward within this share of the one that a row's yield gives is the same forward."""


class GivenForwards:
    """Reading marks the bad cells, so it comes before any trades are made."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._forward, self._discount = (cells.number(field, checks.POSITIVE) for field in ("forward", "discount"))

    def applied(self, trades: Trades, rows: Any) -> Trades:
        """Return the trades of these rows, with the rate and the yield that give their forwards."""
        cells = self._cells
        given = (self._forward, self._discount, cells.filled("dividend_yield"), cells.filled("dividends"))
        forward, discount, has_yield, has_dividends = (np.broadcast_to(each, cells.size)[rows] for each in given)
        years = np.where(trades.expiry > 0, trades.expiry, np.nan)
        if (here := np.isfinite(discount * years)).any():
            rate = -np.log(discount) / years
            trades = trades.replace_where(here, rate=rate, rate_curve=0.0)
            trades = trades.replace_where(here & (trades.future > 0), dividend_yield=rate, yield_curve=0.0)
        flat = flattened(trades)
        paid = flat.rate - np.log(forward / trades.spot) / years
        differs = np.abs(paid - flat.dividend_yield) * years > ROUNDING
        # A vendor's forward is that of its quotes. A trade's own yield and dividends say more than a forward does.
        gives_way = has_dividends | (trades.future > 0) | (has_yield & (not cells.layout.quoted))
        if (gives_way & differs).any():
            warnings.warn(
                f"{cells.fields['forward']!r} is not used in rows that have a yield or dividends of their own, or a "
                "futures price: leave those blank to price on it",
                stacklevel=2,
            )
        here = np.isfinite(paid) & ~gives_way & (differs | ~has_yield)
        return trades.replace_where(here, dividend_yield=paid, yield_curve=0.0, dividends=0.0) if here.any() else trades
