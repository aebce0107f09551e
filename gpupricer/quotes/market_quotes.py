"""Market quotes, as the volatilities that a model is fitted to: which to use, and how far to trust each."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers, groups, to_host
from gpupricer.base.fields import CURVES
from gpupricer.contracts import Option
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput, Unsupported
from gpupricer.marketdata.values import Curve, Market
from gpupricer.quotes.bounds import present_values
from gpupricer.quotes.inversion import NOT_MONOTONE, Inverse, Outcome, invert, invert_european, quoted_trades
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.valuation.broadcast import values_of
from gpupricer.valuation.dispatch import price_trades

SHORTEST_EXPIRY = 14.5 / 365
"""Shorter smiles are made by jumps and events, which no diffusion follows."""
NEAR_THE_FORWARD, FARTHEST_DEVIATIONS = 0.2, 4
NEIGHBOURS = 5
SOON, WILD_YIELD, MOST_STALE = 0.1, 0.01, 0.02
"""A yield up to so early an expiry, and this far from the later ones, shows a spot that is off by less than this."""
POOR_FIT = 0.06
"""A root-mean-square miss of this share of the volatility is poor, if the spreads do not explain it."""


class Quotes(NamedTuple):
    """A number for each trade, or NaN where it has none."""

    price: Array
    bid: Array
    ask: Array
    vol: Array
    """A quoted volatility, for a trade with no price."""

    def take(self, rows: Array | slice) -> Quotes:
        return Quotes(*(column[rows] for column in self))


def is_vanilla(trades: Trades) -> Array:
    return (trades.lower == 0) & (trades.upper == np.inf) & (trades.payoff == 0)


def inverted(trades: Trades, quotes: Quotes, job: Job) -> Inverse:
    """Return each quote's volatility: its price's, or else the quoted one."""
    inverse = invert(trades, quotes.price, job)
    is_quoted = (inverse.outcomes == Outcome.NO_QUOTE) & np.isfinite(quotes.vol)
    inverse.outcomes[is_quoted & ~is_vanilla(trades)] = Outcome.UNSUPPORTED
    is_quoted &= is_vanilla(trades) & (trades.expiry * trades.strike > 0)
    inverse.outcomes[is_quoted], inverse.vol[is_quoted] = Outcome.OK, quotes.vol[is_quoted]
    return inverse


def _side(name: str, values: Numbers, shape: tuple[int, ...]) -> Array:
    """Return bids or asks, with NaN for none."""
    try:
        return np.broadcast_to(np.asarray(np.nan if values is None else to_host(values), float), shape).ravel()
    except (TypeError, ValueError):
        raise InvalidInput(f"{name} must be numbers in the quotes' shape, {shape}") from None


def checked(
    option: Option, market: Market, prices: Numbers, bid: Numbers, ask: Numbers, needed: int, job: Job
) -> tuple[Trades, Quotes, Array, tuple[int, ...]]:
    """Return a public call's trades, quotes, volatilities and shape. It warns of the quotes that have no volatility."""
    trades, price, shape, _ = quoted_trades(prices, option, market)
    given = Quotes(price, _side("bid", bid, shape), _side("ask", ask, shape), price * np.nan)
    inverse = inverted(trades, given, job)
    if (inverse.outcomes == Outcome.UNSUPPORTED).any():
        raise Unsupported(NOT_MONOTONE)
    faults = inverse.faults(trades, price)
    faults |= dict.fromkeys(np.flatnonzero(given.bid <= 0).tolist(), "has no bid")
    faults |= dict.fromkeys(np.flatnonzero(given.bid > given.ask).tolist(), "has its bid over its ask")
    inverse.vol[list(faults)] = np.nan
    if faults:
        first = f"prices{checks.subscript(min(faults), shape)} {faults[min(faults)]}"
        if trades.size - len(faults) < needed:
            raise InvalidInput(f"too few quotes have an implied volatility: {first}")
        warnings.warn(f"{len(faults):,} of {trades.size:,} quotes are left out of the fit: {first}", stacklevel=3)
    return trades, given, inverse.vol, shape


def as_europeans(trades: Trades, vols: Array, job: Job) -> tuple[Trades, Array]:
    """Return out-of-the-money Europeans with no discrete dividends, and their volatilities.

    Early exercise is taken out by keeping the volatility, and dividends by keeping the price and the forward.
    """
    trades, vols = trades.renumbered().replace(foreign=0.0, exercise=0.0, exercise_times=0.0, vol=0.0), vols.copy()
    paying, rows = trades, np.flatnonzero(trades.dividends)
    if rows.size:
        asset = price_trades(trades.take(rows).renumbered().replace(sign=1.0, strike=0.0), None, job).values.price
        extra = np.zeros(trades.size)
        extra[rows] = np.log(present_values(trades)[0][rows] / asset) / trades.expiry[rows]
        trades = trades.replace(dividends=0.0, dividend_yield=trades.dividend_yield + extra)
    asset, cash = present_values(trades)
    trades = trades.replace(sign=np.where(cash > asset, 1.0, -1.0))
    if rows.size:
        given = paying.replace(sign=trades.sign, vol=vols).take(rows).renumbered()
        prices = price_trades(given, None, Job(job.backend, job.threads, tol=1e-6)).values.price
        vols[rows] = invert_european(trades.take(rows), prices, job).vol
    return trades, vols


def _reconciled(spot: float, yields: Curve) -> tuple[float, Curve]:
    """Return the spot that the first forwards point to, and the yields that give the same forwards from it.

    A spot that was taken at another moment than the quotes shows as a wild yield up to the first expiry.
    """
    times, paid = yields.times, yields.times * yields.values
    if len(times) < 2 or times[0] > SOON:
        return spot, yields
    later = min(max(np.searchsorted(times, 0.25), 1), len(times) - 1)
    gap = paid[0] - times[0] * (paid[later] - paid[0]) / (times[later] - times[0])
    is_stale = WILD_YIELD * times[0] < abs(gap) < MOST_STALE
    return (spot * float(np.exp(-gap)), Curve(times, (paid - gap) / times)) if is_stale else (spot, yields)


def quoted_spot(trades: Trades) -> float:
    return float(np.median(trades.spot[smiles(trades)[0]]))


def market_of(trades: Trades) -> Market:
    """Return one market for all the quotes. Rates that differ among them become curves through each expiry's."""
    if np.ptp(trades.dividends):
        raise InvalidInput("the quotes have different dividends, but a fit has one market: fit each underlying apart")
    first, flat, expiries = values_of(trades.take(np.arange(1)))[1], flattened(trades), smiles(trades)
    spot = quoted_spot(trades)
    carried = {"rate": flat.rate, "dividend_yield": flat.dividend_yield - np.log(trades.spot / spot) / trades.expiry}

    def shared(name: str) -> Any:
        if np.ptp(trades[name]) + np.ptp(trades[CURVES[name]]) + np.ptp(trades.spot) == 0:
            return getattr(first, "rate" if first.future else name)
        return Curve(*([np.median(column[rows]) for rows in expiries] for column in (trades.expiry, carried[name])))

    is_future = bool(trades.future.all() and (flat.rate == carried["dividend_yield"]).all())
    paid = 0.0 if is_future else shared("dividend_yield")
    if isinstance(paid, Curve) and np.ptp(trades.dividend_yield):
        spot, paid = _reconciled(spot, paid)
    return Market(spot, shared("rate"), paid, first.dividends, is_future)


def vol_spreads(trades: Trades, quotes: Quotes, vols: Array) -> Array:
    """Return half of each spread, in volatility. A quote with no spread takes the usual one."""
    asset, cash = present_values(trades)
    deviation = vols * np.sqrt(trades.expiry)
    d1 = np.log(asset / cash) / deviation + deviation / 2
    vega = asset * np.exp(-d1 * d1 / 2) * np.sqrt(trades.expiry / (2 * np.pi))
    spreads = np.minimum((quotes.ask - quotes.bid) / 2 * np.where(trades.foreign > 0, trades.spot, 1) / vega, 10)
    is_known = spreads >= 0
    return np.where(is_known, spreads, np.median(spreads[is_known]) if is_known.any() else 0)


def smiles(trades: Trades) -> list[Array]:
    """Return the rows of each expiry, by rising strike. Expiries within an hour or so are one."""
    alike = groups(np.round(trades.expiry * 365 * 12))
    return [rows[np.argsort(trades.strike[rows], kind="stable")] for rows in alike]


def chosen(trades: Trades, vols: Array, enough: int) -> Array:
    """Return a mask of the quotes to fit: out of the money, near the forward and not about to expire.

    Each demand is dropped if it would leave under `enough` of them, or a single expiry of several.
    """
    asset, cash = present_values(trades)
    distance, is_outside = np.log(cash / asset), trades.sign * (cash - asset) >= 0
    deviations, expiry = np.empty(trades.size), np.empty(trades.size)
    for number, rows in enumerate(smiles(trades)):
        at_the_money = np.median(vols[rows[np.argsort(np.abs(distance[rows]))[:3]]])
        deviations[rows], expiry[rows] = np.abs(distance[rows]) / (at_the_money * np.sqrt(trades.expiry[rows])), number
        if np.ptp(trades.sign[rows]) == 0:  # with calls alone, or puts, those in the money are half of the smile
            is_outside[rows] = True
    is_near = (np.abs(cash / asset - 1) <= NEAR_THE_FORWARD) | (deviations <= 1)
    kept = np.ones(trades.size, bool)
    for demand in (is_outside, is_near & (deviations <= FARTHEST_DEVIATIONS), trades.expiry >= SHORTEST_EXPIRY):
        left = kept & demand
        if left.sum() >= enough and (np.ptp(expiry[left]) > 0 or np.ptp(expiry[kept]) == 0):
            kept = left
    return kept


def outliers(trades: Trades, misses: Array, spreads: Array, usual_miss: float) -> Array:
    """Return a mask of the quotes that contradict their neighbours.

    A model's own misses change slowly with the strike.
    """
    found = np.zeros(trades.size, bool)
    for rows in smiles(trades):
        if rows.size >= NEIGHBOURS:
            around = np.median(np.lib.stride_tricks.sliding_window_view(misses[rows], NEIGHBOURS), axis=1)
            apart = np.abs(misses[rows] - np.pad(around, NEIGHBOURS // 2, mode="edge"))
            found[rows] = np.minimum(apart, np.abs(misses[rows])) > 2 * spreads[rows] + 5 * usual_miss + 0.002
    return found


def is_poor(misses: Array, spreads: Array, vols: Array) -> bool:
    return not np.sqrt(np.mean(np.maximum(np.abs(misses) - spreads, 0) ** 2)) < POOR_FIT * np.median(vols)
