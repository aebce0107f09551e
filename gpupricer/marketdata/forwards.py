"""The forward at any time, with curves and dividends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpupricer.base.arrays import SAME_DATE, Array, count_below
from gpupricer.marketdata import curves
from gpupricer.marketdata.markets import Markets


class Forwards(NamedTuple):
    growth: Array
    """The integral of the rate less the yield."""
    forward: Array
    displacement: Array
    """With cash dividends, Black's formula nearly holds if this is added to the forward and to the strike (Bos and
    Vandermark, 2002)."""
    midway: Array
    """What that leaves out: the cash dividends, each times θ (1 − θ), where θ is its share of the way."""


def dividends_of(markets: Markets) -> Array:
    """Return the dividends' times, cash and fractions. Each has a row for each market."""
    return markets.listed("dividends") if markets.uses("dividends") else np.zeros((3, markets.size, 0))


def growth_over(markets: Markets, times: Array) -> Array:
    """Return the integral of the rate less the yield over so many years from now."""
    times = markets.elapsed[:, None] + np.concatenate([markets.xp.zeros((markets.size, 1)), times], axis=1)
    total = curves.accrued(markets, "rate", times) - curves.accrued(markets, "dividend_yield", times)
    return total[:, 1:] - total[:, :1]


def _due(markets: Markets) -> tuple[Array, Array, Array]:
    """Return the dividends' times from now in order, today's value of each one's cash, and the share of the asset
    that is left after none, one, two of them and so on. One that has passed comes last, and pays nothing."""
    dates, cash, fraction = dividends_of(markets)
    is_due = (dates > 0) & (dates > markets.elapsed[:, None]) & (dates < np.inf)
    dates = np.where(is_due, dates - markets.elapsed[:, None], 1e6)
    order = np.argsort(dates, axis=1, kind="stable")
    dates, cash, fraction = (np.take_along_axis(each, order, 1) for each in (dates, cash * is_due, fraction * is_due))
    kept = np.maximum(np.cumprod(np.concatenate([np.ones((markets.size, 1)), 1 - fraction], axis=1), axis=1), 1e-9)
    return dates, cash * np.exp(-growth_over(markets, dates * (cash > 0))) / kept[:, 1:], kept


def forwards(markets: Markets, times: Array) -> Forwards:
    """Return each market's forwards at these times from now, which have a row for each. All is on the host."""
    growth, (dates, today, kept), rows = growth_over(markets, times), _due(markets), np.arange(markets.size)[:, None]
    powers, count = np.arange(3)[:, None, None], count_below(dates, times * (1 + 2 * SAME_DATE))
    sums = np.concatenate([np.zeros((3, markets.size, 1)), np.cumsum(today * dates**powers, axis=2)], axis=2)
    scale, spot = np.exp(growth) * kept[rows, count], markets.spot[:, None]
    paid, late, later = sums[:, rows, count] / np.maximum(times, 1e-30) ** powers
    return Forwards(growth, scale * np.maximum(spot - paid, 1e-3 * spot), scale * late, scale * (late - later))


def forwards_of(market: Markets, times: Array) -> Forwards:
    """Return one market's forwards."""
    return Forwards._make(row[0] for row in forwards(market, times[None]))
