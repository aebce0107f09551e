"""The forward at any time, with curves and dividends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.marketdata import curves
from gpupricer.trades.batch import SAME_DATE, Trades


class Forwards(NamedTuple):
    growth: Array
    """The integral of the rate less the yield."""
    forward: Array
    displacement: Array
    """With cash dividends, Black's formula nearly holds if this is added to the forward and to the strike (Bos and
    Vandermark, 2002)."""
    midway: Array
    """What that leaves out: the cash dividends, each times θ (1 − θ), where θ is its share of the way."""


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
    sums = np.cumsum(np.pad(today * dates ** np.c_[:3], ((0, 0), (1, 0))), axis=1)
    count = np.searchsorted(dates, times * (1 + SAME_DATE), side="right")
    scale = np.exp(growth) * kept[count]
    paid, late, later = sums[:, count] / np.maximum(times, 1e-30) ** np.c_[:3]
    left = np.maximum(trade.spot - paid, 1e-3 * trade.spot)
    return Forwards(growth, scale * left, scale * late, scale * (late - later))


def by_growth(trade: Trades, times: Array, seeds: list[Array]) -> tuple[Array, Array]:
    """The transpose of `forwards`, from derivatives by its last three. Gives these times and the dividends', and the
    derivatives by the growth up to each."""
    growth, (dates, cash, fraction) = _growth(trade, times), dividends_of(trade)
    kept = np.maximum(np.cumprod(np.append(1, 1 - fraction)), 1e-9)
    count, share = np.searchsorted(dates, times * (1 + SAME_DATE), side="right"), dates / times[:, None]
    present_values = np.exp(growth[:, None] - _growth(trade, dates)) * cash * kept[count, None] / kept[1:]
    present_values *= np.arange(len(dates)) < count[:, None]
    by_dates = (
        seeds[0] @ present_values
        - seeds[1] @ (present_values * share)
        - seeds[2] @ (present_values * share * (1 - share))
    )
    by_times = sum(seed * value for seed, value in zip(seeds, forwards(trade, times)[1:], strict=True))
    return np.append(times, dates), np.concatenate([by_times, by_dates], axis=-1)
