"""Finds the Black-Scholes volatility at which each trade has its quoted price."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers, to_host
from gpupricer.contracts.kinds import by_kind
from gpupricer.contracts.option import Option
from gpupricer.engines.analytic.kernels import IMPLIED
from gpupricer.engines.job import Job
from gpupricer.marketdata.values import Market
from gpupricer.methods import PDE
from gpupricer.models.black_scholes import BlackScholes
from gpupricer.quotes.bounds import likely_causes, present_values
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.valuation.broadcast import broadcast
from gpupricer.valuation.dispatch import price_trades

NOT_MONOTONE = "a barrier or an exotic payoff has no single implied volatility: only calls and puts do"
LARGEST_DEVIATION = 12
MOST_SEARCH_STEPS = 60
VOL_RESOLUTION = 1e-6
"""A volatility is not unique if the last bits of its price move it by more than this."""
SEARCH_TOLS = {False: 1e-8, True: 1e-6}
"""The tolerances of the prices in a search: by the integral equation, and on a grid."""
GRID_RESOLUTION = 3e-5
"""What a volatility that takes a grid aims for."""
COARSE = PDE(96, 30)
MOST_SECANT_STEPS = 12


class Outcome(IntEnum):
    OK = 0
    BELOW_LOWER_BOUND = 1
    ABOVE_UPPER_BOUND = 2
    NOT_UNIQUE = 3
    UNSUPPORTED = 4
    NO_QUOTE = 5


OUTCOME_NAMES = tuple(outcome.name.lower() for outcome in Outcome)
_FAULTS = {
    Outcome.BELOW_LOWER_BOUND: "is {quote!r}, below {bound:.10g}, the option's worth with no volatility: {cause}",
    Outcome.ABOVE_UPPER_BOUND: "is {quote!r}, above {bound:.10g}, the most that any volatility gives: {cause}",
    Outcome.NOT_UNIQUE: "is {quote!r}, which many volatilities give",
}


class Inverse(NamedTuple):
    """The volatility, the outcome and the bound of each quote."""

    vol: Array
    outcomes: Array
    bound: Array
    """The lower bound, or the upper one for a quote that is above it."""

    def faults(self, trades: Trades, quotes: Array) -> dict[int, str]:
        """Return why each quote that has no one volatility has none, worded to follow the quote's name."""
        rows = np.flatnonzero(np.isin(self.outcomes, list(_FAULTS)))
        with np.errstate(all="ignore"):
            causes = likely_causes(trades.take(rows), quotes[rows], self.bound[rows])
        return {
            row: _FAULTS[self.outcomes[row]].format(quote=float(quotes[row]), bound=self.bound[row], cause=cause)
            for row, cause in zip(rows.tolist(), causes.tolist(), strict=True)
        }


def quoted_trades(price: Numbers, option: Option, market: Market) -> tuple[Trades, Array, tuple[int, ...], Any]:
    """Return the trades and their prices, flat and on the host; their shape; and the array module of the results."""
    price = checks.checked("price", price, checks.FINITE)
    checks.instance("option", option, Option)
    trades, shape, xp = broadcast(option, market, BlackScholes(0.0), price=price)
    return trades.moved_to(np), np.broadcast_to(to_host(price), shape).ravel(), shape, xp


def _outcomes(above_lower: Array, below_upper: Array, slack: Array, is_flat: Array) -> Array:
    """Return each quote's outcome.

    Within `slack` of its lower bound, a price is the same for a whole range of volatilities.
    """
    outcomes = np.zeros(len(slack), np.int8)
    outcomes[(below_upper <= 0) | is_flat] = Outcome.ABOVE_UPPER_BOUND
    outcomes[above_lower <= slack] = Outcome.NOT_UNIQUE
    outcomes[above_lower < -slack] = Outcome.BELOW_LOWER_BOUND
    return outcomes


def invert_european(trades: Trades, quotes: Array, job: Job) -> Inverse:
    """Invert Black's formula. Dividends and early exercise are not allowed for."""
    trades = flattened(trades)
    asset, cash = present_values(trades)
    intrinsic, scale = np.maximum(trades.sign * (asset - cash), 0), np.sqrt(asset * cash)
    most = np.where(trades.sign > 0, asset, cash)
    time_value, gap, slack = quotes - intrinsic, most - quotes, 1e-15 * (asset + cash) * (intrinsic > 0)
    is_flat = trades.expiry * cash == 0
    outcomes = _outcomes(time_value, gap, slack, is_flat)
    solves = outcomes == Outcome.OK
    distance = np.abs(np.log(trades.spot / trades.strike) + (trades.rate - trades.dividend_yield) * trades.expiry)
    given = {"distance": distance, "time_value": time_value / scale, "gap": gap / scale}
    if not solves.all():
        given = {name: np.where(solves, column, 0.3) for name, column in given.items()}
    deviation = job.empty(trades.size)
    job.run(IMPLIED.variant(), trades.size, cost=60, deviation=deviation, **given)
    deviation, root = job.fetch(deviation), np.sqrt(trades.expiry)

    # Close to a bound, vega is so small that the price's own rounding moves the volatility.
    near = np.flatnonzero(solves & ((time_value < 1e9 * slack) | (gap < 1e-6 * most)))
    s, rounding = deviation[near], 1e-15 * (asset + cash)[near]
    vega = (scale * root)[near] * np.exp(-((distance[near] / s) ** 2) / 2 - s * s / 8) / np.sqrt(2 * np.pi)
    outcomes[near[rounding > VOL_RESOLUTION * vega]] = Outcome.NOT_UNIQUE
    vol = np.where(outcomes == Outcome.OK, deviation / root, np.nan)
    return Inverse(vol, outcomes, np.where((gap <= 0) & ~is_flat, most, intrinsic))


def _prices(trades: Trades, rows: Array, job: Job, method: PDE | None = None, **columns: Array) -> Array:
    return price_trades(trades.take(rows).renumbered().replace(**columns), method, job).values.price


def _first_guess(trades: Trades, quotes: Array, job: Job) -> Array:
    """Return the volatility of a European, on the spot less its dividends."""
    spot = trades.spot
    if trades.uses("dividends"):
        _, cash, fraction = trades.dividends_ahead
        spot = np.maximum(spot * (1 - fraction).prod(axis=1) - cash.sum(axis=1), spot / 10)
    return np.clip(np.nan_to_num(invert_european(trades.replace(spot=spot), quotes, job).vol, nan=0.3), 0.01, 2)


def _secant(
    miss: Callable[[Array, Array], Array],
    rows: Array,
    vol: Array,
    slope: Array,
    enough: Callable[[Array, Array], Array],
) -> Array:
    """Move `vol` and `slope` until `enough(step, span)`, where the slope was taken over `span`.

    Return the rows that get there. `miss` is infinite where the price is flat, and the root is then to one side.
    """
    low, high, found = 0 * vol[rows], np.full(rows.size, np.inf), [rows[:0]]
    old, old_miss = vol[rows], np.full(rows.size, np.nan)
    for _ in range(MOST_SECANT_STEPS):
        if not rows.size:
            break
        now = vol[rows]
        missed = miss(rows, now)
        low, high, secant = (
            np.where(missed < 0, now, low),
            np.where(missed > 0, now, high),
            (missed - old_miss) / (now - old),
        )
        slope[rows] = np.where((secant > 0) & (secant < np.inf), secant, slope[rows])
        step = np.clip(-missed / slope[rows], -0.4 * now, now)
        is_sound = (now + step >= low) & (now + step <= high) & np.isfinite(missed)
        vol[rows] = np.where(is_sound, now + step, np.minimum((low + high) / 2, 1.2 * now))
        is_done = is_sound & enough(np.abs(step), np.where(secant > 0, np.abs(now - old), np.nan))
        found.append(rows[is_done])
        old, old_miss = np.where(np.isfinite(missed), now, old), np.where(np.isfinite(missed), missed, old_miss)
        rows, low, high, old, old_miss = (column[~is_done] for column in (rows, low, high, old, old_miss))
    return np.concatenate(found)


def _refine_with_grid(trades: Trades, quotes: Array, bound: Array, guess: Array, job: Job) -> Array:
    """Take secant steps on a coarse grid, and then on one that is fine enough for each vega.

    Give NaN where they go astray.
    """
    vol, slope, found = guess.copy(), 2 / guess, np.full(trades.size, np.nan)
    most = LARGEST_DEVIATION / 4 / np.sqrt(trades.expiry)

    def miss(rows: Array, vol: Array, method: PDE | None = None, **columns: Array) -> Array:
        """Return how far a price is from its quote.

        Far from the money, the logarithm of the time value is much the straighter.
        """
        price = _prices(trades, rows, job, method, vol=np.minimum(vol, most[rows]), **columns)
        share = (price - bound[rows]) / (quotes - bound)[rows]
        return np.where(share > 1e-6, np.log(share), -np.inf)

    rows = _secant(
        partial(miss, method=COARSE), np.arange(trades.size), vol, slope, lambda step, span: step * span < 2e-5
    )
    vega = slope * (quotes - bound)
    tolerance = np.clip(0.6 * GRID_RESOLUTION * vega, 2e-7 * trades.spot, 1e-5 * trades.spot)

    def is_enough(step: Array, span: Array) -> Array:
        return step * np.where(span > 0, np.minimum(0.05 + 30 * span, 1), 0.15) < GRID_RESOLUTION / 3

    rows = _secant(
        lambda rows, vol: miss(rows, vol, tolerance=tolerance[rows]),
        rows[vol[rows] < most[rows]],
        vol,
        slope,
        is_enough,
    )
    found[rows] = vol[rows]
    return np.where(found < most, found, np.nan)


def _search(trades: Trades, quotes: Array, on_grid: bool, job: Job) -> Inverse:
    """Bracket each volatility that is still to find, and close in by false position with the Illinois rule."""

    def miss(rows: Array, vol: Array) -> Array:
        return _prices(trades, rows, job, vol=vol) - quotes[rows]

    job = replace(job, tol=SEARCH_TOLS[on_grid])
    rows, low, vol = np.arange(trades.size), np.zeros(trades.size), np.full(trades.size, np.nan)
    low_miss = miss(rows, low)
    bound = quotes + low_miss
    # Above the bound, the slack is the prices' own error. Below it, it is rounding, since the bound is exact.
    slack = np.where(low_miss < 0, (job.tol or 0) * trades.spot, 1e-13 * (trades.spot + trades.strike))
    outcomes = _outcomes(-low_miss, np.ones(trades.size), slack, trades.expiry * trades.strike == 0)
    high, high_miss, rows = _first_guess(trades, quotes, job), 0 * low, np.flatnonzero(outcomes == Outcome.OK)
    if on_grid and rows.size:
        vol[rows] = _refine_with_grid(trades.take(rows), quotes[rows], bound[rows], high[rows], replace(job, tol=None))
    searched = rows = rows[np.isnan(vol[rows])]
    while rows.size:
        high_miss[rows] = miss(rows, high[rows])
        rows = rows[~(high_miss[rows] >= 0)]
        is_last = high[rows] * np.sqrt(trades.expiry[rows]) > LARGEST_DEVIATION / 2
        outcomes[rows[is_last]], bound[rows[is_last]] = Outcome.ABOVE_UPPER_BOUND, (quotes + high_miss)[rows[is_last]]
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
    return Inverse(vol, outcomes, bound)


def invert(trades: Trades, quotes: Array, job: Job) -> Inverse:
    """Find each trade's implied volatility. Quotes and bounds are in the trades' own currency. NaN is no quote."""
    unit: Any = np.where(trades.foreign > 0, trades.spot, 1) if trades.uses("foreign") else 1
    quotes, trades, is_missing = quotes * unit, trades.replace(foreign=0.0), np.isnan(quotes)
    quotes[is_missing] = -1
    vol, bound = np.full((2, trades.size), np.nan)
    inverse = Inverse(vol, np.full(trades.size, Outcome.UNSUPPORTED, np.int8), bound)
    with np.errstate(all="ignore"):
        for kind, rows in by_kind(trades):
            part, own = (trades, slice(None)) if rows is None else (trades.take(rows), rows)
            if kind.barriers or not kind.vanilla:
                continue
            if kind.plain:
                found = invert_european(part, quotes[own], job)
            else:
                on_grid = kind.dividends or kind.curves or part.uses("exercise_times")
                found = _search(part, quotes[own], on_grid, job)
            for column, values in zip(inverse, found, strict=True):
                column[own] = values
    inverse.outcomes[is_missing] = Outcome.NO_QUOTE
    bound /= unit
    return inverse
