"""The forward at any time, with curves and dividends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpupricer.core import curves
from gpupricer.core.arrays import Array
from gpupricer.core.trades import SAME_DATE, Trades


class Forwards(NamedTuple):
    growth: Array
    """The integral of the rate less the yield."""
    forward: Array
    displacement: Array
    """With cash dividends, Black's formula nearly holds if this is added to the forward and to the strike (Bos and
    Vandermark, 2002)."""


def _growth(trade: Trades, times: Array) -> Array:
    return curves.accrued(trade, "rate", times[None])[0] - curves.accrued(trade, "dividend_yield", times[None])[0]


def dividends_of(trade: Trades) -> Array:
    """Rows of the times, cash and fractions of one trade's dividends, by time."""
    table = np.array(trade.dividend_table())[:, 0] if trade.uses("dividends") else np.zeros((3, 0))
    return table[:, np.argsort(table[0])[: np.isfinite(table[0]).sum()]]


def forwards(trade: Trades, times: Array) -> Forwards:
    """Of one trade's market, with the dividends up to its expiry."""
    growth, (dates, cash, fraction) = _growth(trade, times), dividends_of(trade)
    kept = np.maximum(np.cumprod(np.append(1, 1 - fraction)), 1e-9)
    today = cash * np.exp(-_growth(trade, dates)) / kept[1:]
    paid, timed = (np.cumsum(np.append(0, amounts)) for amounts in (today, today * dates))
    count = np.searchsorted(dates, times * (1 + SAME_DATE), side="right")
    scale = np.exp(growth) * kept[count]
    left = np.maximum(trade.spot - paid[count], 1e-3 * trade.spot)
    return Forwards(growth, scale * left, scale * timed[count] / np.maximum(times, 1e-300))
