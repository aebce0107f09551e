"""Black-Scholes Europeans that look at the spot on dates: barriers, and payoffs of one ratio to the spot."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, as_column, choose, row_sums
from gpupricer.base.fields import CURVES
from gpupricer.contracts.interface import Ratio
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.contracts.mixed import is_never_negative, notional_of
from gpupricer.dates.timeline import Timeline, plannable, timeline
from gpupricer.engines.analytic.kernels import CONVOLVE
from gpupricer.engines.analytic.walk import FARTHEST, Walk, later, sums_after
from gpupricer.engines.engine import Engine, always, with_no_plan
from gpupricer.engines.greeks import Bumps, equation_theta
from gpupricer.engines.job import Job, Values
from gpupricer.marketdata import curves
from gpupricer.methods import Analytic
from gpupricer.models.mixed import log_deviation
from gpupricer.trades.batch import Trades

SAFETY = 10
"""The nodes aim for an error this many times less than the one that is reported."""


def _dates(trades: Trades) -> Timeline:
    """Return the trades' timeline. Only a curve's means between the other dates matter."""
    dates = timeline(trades.replace(**dict.fromkeys(CURVES.values(), 0.0)))
    rate, dividend_yield, variance = (curves.averages(trades, name, dates.ends) for name in CURVES)
    return replace(dates, rate=rate, dividend_yield=dividend_yield, variance=variance)


def _amounts(trades: Trades) -> Array:
    return notional_of(trades) + np.abs(trades.rebate) + (not kind_of(trades).digital) * trades.strike / 2


def _accuracy(trades: Trades) -> Array:
    return np.clip(0.9 * trades.tolerance / (SAFETY * _amounts(trades)), 1e-14, 1e-6)


def _of_barriers(trades: Trades, kind: Kind, job: Job) -> Array:
    """Price discrete barriers.

    The level is the spot over today's. The rows are the value, and its derivatives by the spot's logarithm.
    """
    dates, spot, xp = _dates(trades), trades.spot, trades.xp
    variance, interest = dates.variance * dates.lengths, dates.rate * dates.lengths
    mean = interest - dates.dividend_yield * dates.lengths - variance / 2
    drops: dict[str, Any] = {"keeps": dates.keeps, "cash": dates.cash / spot[:, None]} if kind.dividends else {}
    walk = Walk(0 * spot, dates.periods, mean, variance, np.exp(-interest), _accuracy(trades), **drops)
    is_expiry = xp.arange(mean.shape[1]) == dates.periods[:, None] - 1

    def before_date(level: Array) -> Array:
        return np.log((as_column(level / spot) + walk.cash) / walk.keeps)

    def knock_out(lower: Array, upper: Array, asset: Any, cash: Any, outside: Any = 0.0, struck: bool = False) -> Array:
        low, high = np.where(dates.observed, before_date(lower), -np.inf), before_date(upper)
        high = np.where(dates.observed, high, np.inf)
        if struck:
            strike, is_call = before_date(trades.strike), as_column(trades.sign > 0)
            low = np.where(is_expiry & is_call, np.maximum(low, strike), low)
            high = np.where(is_expiry & ~is_call, np.minimum(high, strike), high)
        return walk.values(low, high, asset, cash, outside, job)

    payoff: tuple[Any, Any] = (0.0, trades.cash) if kind.digital else (trades.sign * spot, -trades.sign * trades.strike)
    every: tuple[Array, Array] = trades.lower, trades.upper
    outs: tuple[Array, Array] = (
        np.where(trades.lower_in > 0, 0, trades.lower),
        np.where(trades.upper_in > 0, np.inf, trades.upper),
    )
    values = knock_out(*outs, *payoff, struck=True)
    if kind.knock_ins:  # the option without it, less the option that dies there
        values -= knock_out(*every, *payoff, struck=True)
    if trades.uses("rebate") and kind.barriers == kind.knock_ins:
        values += knock_out(*every, 0.0, trades.rebate)
    elif trades.uses("rebate"):
        waited = np.where(as_column(trades.rebate_at_hit > 0), 0, sums_after(interest))
        values += knock_out(*outs, 0.0, 0.0, as_column(trades.rebate) * np.exp(-waited))
    return values


def _least_that_pays(walk: Walk) -> Array:
    """Return the lowest level that can still pay.

    A level must outlast the drops to come: all of them if it rose as fast as it can, and so the next one's.
    """
    grown, deviations = walk.mean.cumsum(axis=1), walk.deviations
    rise, rest = later(walk.mean + deviations * np.sqrt(walk.variance), 0), np.sqrt(sums_after(walk.variance))
    for_all = sums_after(walk.cash * np.exp(-grown)) * np.exp(grown - deviations * rest)
    return np.log(walk.cash + np.maximum(for_all, later(walk.cash, 0) * np.exp(-rise)))


def _walk(level: Array, periods: Array, variance: Array, interest: Array, earned: Array, trades: Trades) -> Walk:
    """Describe the walk of a ratio to the spot.

    With the asset as the numeraire, a ratio to the spot is lognormal between dates (Andreasen, 1998).
    """
    start = np.clip(np.log(np.maximum(level, 0)), -FARTHEST, FARTHEST)
    return Walk(start, periods, earned - interest - variance / 2, variance, np.exp(-earned), _accuracy(trades))


def _in_money(spot: Array, found: Array, shares: Any, cash: Any) -> Array:
    value, slope, curve = found
    held = spot * (value + shares)
    return np.stack([held + cash, held - spot * slope, held + spot * (curve - 2 * slope)])


def _of_average(trades: Trades, level: Array, drops: Array, is_short: Array, tables: list[Array], job: Job) -> Array:
    """Price an average for a spot of 1.

    `tables` has each period's variance, interest and yield. After the last drop it only waits.
    """
    numbers = trades.xp.arange(1, drops.shape[1] + 1)
    periods = np.maximum((numbers * (drops > 0)).max(axis=1), 1)
    variance, interest, earned = (table * (numbers <= periods[:, None]) for table in tables)
    walk = replace(_walk(level, periods, variance, interest, earned, trades), cash=drops, most_work=1e9)
    lower = np.where(numbers == periods[:, None], np.log(drops), -np.inf)
    least = np.where(numbers >= periods[:, None], -np.inf, _least_that_pays(walk))
    found = replace(walk, least=least).values(lower, np.full_like(variance, np.inf), 1.0, 0.0, 0.0, job)
    dropped = row_sums(drops * np.exp((interest - earned).cumsum(axis=1)))
    discount, whole = (np.exp(-row_sums(each)) for each in (interest, tables[1]))
    return (
        whole
        / discount
        * _in_money(1.0 + 0 * level, found, is_short * discount * dropped, is_short * discount * -level)
    )


def _of_average_strike(trades: Trades, ratio: Ratio, dates: Timeline, tables: list[Array], job: Job) -> Array:
    """Price an average strike.

    Seen back from the final spot, it is a fixed strike of 1, with the rate and the yield swapped (Henderson and
    Wojakowski, 2002). What is known of the average is one more fixing, today.
    """
    back = dates.periods[:, None] - 1 - trades.xp.arange(dates.ends.shape[1])
    variance, interest, earned, drops = (
        np.take_along_axis(table, np.maximum(back, 0), axis=1) * (back >= 0)
        for table in (*tables, as_column(ratio.drop) * dates.fixings)
    )

    def value(spot: Array) -> Array:
        known = later(drops, 0) + (back == 0) * (ratio.level / spot)[:, None]
        return spot * _of_average(trades, 1 - drops[:, 0], known, ratio.is_short, [variance, earned, interest], job)[0]

    price = value(trades.spot)
    if not (job.greeks and (ratio.level > 0).any()):
        return np.stack([price, price, price])
    step = 0.05 * np.minimum(log_deviation(trades), 1)
    below, above = (value(trades.spot * np.exp(way * step)) / np.exp(way * step) for way in (-1, 1))
    slope, curve = (above - below) / (2 * step), (above - 2 * price + below) / step**2
    return np.stack([price, price + slope, price + 2 * slope + curve])


def _of_ratio(trades: Trades, ratio: Ratio, job: Job) -> Array:
    dates, spot = _dates(trades), trades.spot
    variance, interest, earned = tables = [
        each * dates.lengths for each in (dates.variance, dates.rate, dates.dividend_yield)
    ]
    if ratio.floats:
        return _of_average_strike(trades, ratio, dates, tables, job)
    if ratio.side is None:
        return spot * _of_average(
            trades, ratio.level / spot, as_column(ratio.drop) * dates.fixings, ratio.is_short, tables, job
        )
    walk = replace(_walk(ratio.level / spot, dates.periods, variance, interest, earned, trades), side=ratio.side)
    discount, asset = (np.exp(-row_sums(each)) for each in (interest, earned))
    rises, unbounded = as_column(ratio.side > 0), np.full_like(variance, np.inf)
    found = walk.values(np.where(rises, 0, -unbounded), np.where(rises, unbounded, 0), 1.0, 0.0, 0.0, job)
    return _in_money(spot, ratio.side * found, ratio.asset * asset, ratio.cash * discount)


def _values(trades: Trades, kind: Kind, job: Job) -> Array:
    values = trades.xp.empty((3, trades.size))
    for rows in plannable(trades):
        part = trades.take(rows)
        ratio = kind.payoff.ratio
        values[:, rows] = _of_ratio(part, ratio(part), job) if ratio else _of_barriers(part, kind, job)
        if job.progress:
            job.progress.advance(len(rows))
    return values


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    (price, slope, curve), greeks = _values(trades, kind, job), None
    if job.greeks:
        delta, gamma = slope / trades.spot, (curve - slope) / trades.spot**2
        bumps = Bumps(trades, lambda moved: _values(moved, kind, replace(job, progress=None))[0], 5e-3)
        greeks = np.stack([delta, gamma, bumps.vega(), equation_theta(trades, price, delta, gamma), bumps.rho()])
    error = (SAFETY * _accuracy(trades) + 1e-12) * _amounts(trades)
    price = choose(is_never_negative(trades), np.maximum(price, 0), price)
    return Values(price, np.where(np.isfinite(price), error, np.inf), greeks)


def _supports(kind: Kind) -> bool:
    if not (kind.model.is_lognormal and kind.european):
        return False
    if kind.payoff.ratio:
        return not (kind.barriers or kind.dividends) and kind.discrete == bool(kind.payoff.extreme)
    return bool(kind.payoff.profile and kind.barriers and kind.discrete)


ENGINE = Engine(
    Analytic(), _supports, with_no_plan(_price), always(CONVOLVE.variant()), falls_back=True, greek_share=1e-4
)
