"""`implied_vol`: the Black-Scholes volatility at which each option is worth its price."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from gpupricer import checks
from gpupricer.arrays import Array, Numbers, to_host
from gpupricer.backends.catalogue import IMPLIED
from gpupricer.batch import broadcast
from gpupricer.contracts import Option
from gpupricer.engines import curves
from gpupricer.engines.job import Job
from gpupricer.errors import Unsupported
from gpupricer.market import Market
from gpupricer.models import BlackScholes
from gpupricer.pricing import price_trades
from gpupricer.trades import Trades

NOT_MONOTONE = "a barrier or an exotic payoff has no single implied volatility: only calls and puts do"
LARGEST_DEVIATION = 12
MOST_SEARCH_STEPS = 60
SEARCH_TOLS = {False: 1e-8, True: 1e-6}
"""Of the prices in a search: by the integral equation, and on a grid."""


class Outcome(IntEnum):
    OK = 0
    BELOW_LOWER_BOUND = 1
    ABOVE_UPPER_BOUND = 2
    NOT_UNIQUE = 3
    UNSUPPORTED = 4


OUTCOME_NAMES = tuple(outcome.name.lower() for outcome in Outcome)


@dataclass(frozen=True, eq=False, repr=False)
class ImpliedVol:
    """`vol` is NaN wherever `status` is not ok."""

    vol: Any
    _outcomes: Array

    @cached_property
    def status(self) -> Any:
        """For each quote: ok, below_lower_bound, above_upper_bound, or not_unique where many volatilities fit."""
        return np.array(OUTCOME_NAMES)[self._outcomes]

    def __repr__(self) -> str:
        return f"ImpliedVol(vol={self.vol}, status={self.status})"


def implied_vol(
    price: Numbers, option: Option, market: Market, *, backend: str | None = None, threads: int | None = None
) -> ImpliedVol:
    """Invert calls and puts of any exercise, with curves and dividends. All arguments broadcast.

    A price outside its no-arbitrage bounds gives NaN and a status that names the bound, for that quote alone.
    """
    trades, quotes, shape, xp = quoted_trades(price, option, market)
    vol, outcomes = invert(trades, quotes, Job.of(None, False, "float64", backend, threads))
    if (outcomes == Outcome.UNSUPPORTED).any():
        raise Unsupported(NOT_MONOTONE)
    return ImpliedVol(*(column.reshape(shape) if shape else column[0] for column in (xp.asarray(vol), outcomes)))


def quoted_trades(price: Numbers, option: Option, market: Market) -> tuple[Trades, Array, tuple[int, ...], Any]:
    """The trades and their prices, flat and on the host; their shape; and the array module of the results."""
    price = checks.checked("price", price, checks.FINITE)
    trades, shape, xp = broadcast(option, market, BlackScholes(0.0), price=price)
    return trades.moved_to(np), np.broadcast_to(to_host(price), shape).ravel(), shape, xp


def _outcomes(above_lower: Array, below_upper: Array, slack: Array, is_flat: Array) -> Array:
    outcomes = np.zeros(len(slack), np.int8)
    outcomes[below_upper <= 0] = Outcome.ABOVE_UPPER_BOUND
    outcomes[is_flat] = np.where(above_lower > slack, Outcome.ABOVE_UPPER_BOUND, Outcome.NOT_UNIQUE)[is_flat]
    outcomes[above_lower < -slack] = Outcome.BELOW_LOWER_BOUND
    return outcomes


def invert_european(trades: Trades, quotes: Array, job: Job) -> tuple[Array, Array]:
    """Dividends and early exercise are not allowed for."""
    trades = curves.flattened(trades)
    asset = trades.spot * np.exp(-trades.dividend_yield * trades.expiry)
    cash = trades.strike * np.exp(-trades.rate * trades.expiry)
    intrinsic, scale = np.maximum(trades.sign * (asset - cash), 0), np.sqrt(asset * cash)
    time_value, gap = quotes - intrinsic, np.where(trades.sign > 0, asset, cash) - quotes
    outcomes = _outcomes(time_value, gap, 1e-15 * (asset + cash) * (intrinsic > 0), trades.expiry * cash == 0)
    solves = (outcomes == Outcome.OK) & (time_value > 0)
    distance = np.abs(np.log(trades.spot / trades.strike) + (trades.rate - trades.dividend_yield) * trades.expiry)
    given = {"distance": distance, "time_value": time_value / scale, "gap": gap / scale}
    if not solves.all():
        given = {name: np.where(solves, column, 0.3) for name, column in given.items()}
    deviation = job.empty(trades.size)
    job.run(IMPLIED.variant(), trades.size, cost=60, deviation=deviation, **given)
    return np.where(outcomes == Outcome.OK, solves * job.fetch(deviation) / np.sqrt(trades.expiry), np.nan), outcomes


def _search(trades: Trades, quotes: Array, job: Job) -> tuple[Array, Array]:
    """Brackets each volatility, and closes in by false position with the Illinois rule."""

    def miss(rows: Array, vol: Array) -> Array:
        return price_trades(trades.take(rows).renumbered().replace(vol=vol), None, job).values.price - quotes[rows]

    rows, slack = np.arange(trades.size), 1e-13 * (trades.spot + trades.strike)
    low = np.zeros(trades.size)
    low_miss = miss(rows, low)
    is_flat = (trades.expiry * trades.strike == 0) | (
        (np.abs(low_miss) <= slack) & (quotes > 0) & (trades.exercise > 0)
    )
    outcomes = _outcomes(-low_miss, np.ones(trades.size), slack, is_flat)
    vol = np.where(outcomes == Outcome.OK, 0.0, np.nan)
    high, high_miss = np.clip(np.nan_to_num(invert_european(trades, quotes, job)[0], nan=0.3), 0.01, 2), 0 * low
    searched = rows = np.flatnonzero((outcomes == Outcome.OK) & (low_miss < -slack * (quotes > slack)))
    while rows.size:
        high_miss[rows] = miss(rows, high[rows])
        rows = rows[~(high_miss[rows] >= 0)]
        is_last = high[rows] * np.sqrt(trades.expiry[rows]) > LARGEST_DEVIATION / 2
        outcomes[rows[is_last]], vol[rows[is_last]] = Outcome.ABOVE_UPPER_BOUND, np.nan
        rows = rows[~is_last]
        low[rows], low_miss[rows], high[rows] = high[rows], high_miss[rows], 2 * high[rows]

    rows = searched[outcomes[searched] == Outcome.OK]
    old, old_miss, new, new_miss = low[rows], low_miss[rows], high[rows], high_miss[rows]
    enough = np.minimum((job.tol or 0) * trades.spot / 10, 1e-4 * -low_miss)
    for step in range(MOST_SEARCH_STEPS):
        if not rows.size:
            break
        # Where the price is flat up to some volatility, false position crawls: halve now and then.
        trial = (old + new) / 2 if step % 6 == 5 else new - new_miss * (new - old) / (new_miss - old_miss)
        vol[rows], trial_miss = trial, miss(rows, trial)
        crosses = trial_miss * new_miss < 0
        old, old_miss = np.where(crosses, new, old), np.where(crosses, new_miss, old_miss / 2)
        new, new_miss = trial, trial_miss
        goes_on = (np.abs(new_miss) > enough[rows]) & (np.abs(new - old) > 1e-8 * new)
        rows, old, old_miss, new, new_miss = (column[goes_on] for column in (rows, old, old_miss, new, new_miss))
    return vol, outcomes


def invert(trades: Trades, quotes: Array, job: Job) -> tuple[Array, Array]:
    """Each trade's volatility and `Outcome`. Quotes are in the trades' own currency."""
    if trades.uses("foreign"):
        quotes, trades = quotes * np.where(trades.foreign > 0, trades.spot, 1), trades.replace(foreign=0.0)
    vol, outcomes = np.full(trades.size, np.nan), np.full(trades.size, Outcome.UNSUPPORTED, np.int8)
    with np.errstate(all="ignore"):
        for kind, rows in trades.by_kind():
            part, own = (trades, slice(None)) if rows is None else (trades.take(rows), rows)
            if kind.barriers or kind.payoff:
                continue
            if kind.plain:
                vol[own], outcomes[own] = invert_european(part, quotes[own], job)
            else:
                on_grid = kind.dividends or kind.curves or part.uses("exercise_times")
                vol[own], outcomes[own] = _search(part, quotes[own], replace(job, tol=SEARCH_TOLS[on_grid]))
    return vol, outcomes
