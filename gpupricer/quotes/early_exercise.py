"""Takes early exercise out of American quotes under the model that will put it back.

An implied volatility takes it out under Black-Scholes, but a surface prices Americans under its local volatility. On a
skew the two differ, by over a dollar for a long index put. That difference is found at a few strikes of each expiry.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts import Option
from gpupricer.engines.job import Job
from gpupricer.marketdata.values import Market
from gpupricer.models import BlackScholes, LocalVol
from gpupricer.quotes.market_quotes import Quotes, inverted, smiles
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.terms import Exercise
from gpupricer.valuation.broadcast import broadcast
from gpupricer.valuation.dispatch import price_trades
from gpupricer.volatility.surface import Surface

MONEYNESS = np.array([-4, -2.5, -1.5, -0.8, -0.3, 0, 0.3, 0.6, 1, 1.5, 2.5])
"""Those strikes, in deviations into the money."""
FEW_QUOTES = 32
"""With no more calls or puts than this at an expiry, it is found at their own strikes."""
LEAST_PREMIUM, ACCURACY = 1e-4, 2e-5
"""The premium below which no difference is looked for, and its accuracy, as shares of the spot."""
PARITY_STRIKES, BUMP = 5, 1e-3
"""How many strikes judge an expiry's parity, and the step in the yield that gives its slope."""


class _Side(NamedTuple):
    """The American calls, or the puts, of one expiry."""

    rows: Array
    strikes: Array
    """Where the difference is found."""
    sign: int
    expiry: float


def _sides(trades: Trades, is_used: Array, market: Market, surface: Surface) -> Iterator[_Side]:
    is_american = (
        (trades.exercise == Exercise.AMERICAN) & (trades.expiry > 0) & (trades.strike > 0) & (trades.foreign == 0)
    )
    for rows in (rows for rows in smiles(trades) if is_used[rows].any() and is_american[rows].any()):
        expiry = float(np.median(trades.expiry[rows]))
        deviation = surface.vol(market.spot, expiry) * expiry**0.5
        for sign in (1, -1):
            own, spread = rows[is_american[rows] & (trades.sign[rows] == sign)], np.exp(-sign * deviation * MONEYNESS)
            strikes = market.spot * spread if own.size > FEW_QUOTES else np.append(trades.strike[own], market.spot)
            if own.size:
                yield _Side(own, np.unique(strikes), sign, expiry)


def _prices(
    terms: Sequence[tuple[float, float, float]], market: Market, model: Any, job: Job, exercise: str = "american"
) -> Array:
    """Price options that each have a strike, a sign and an expiry."""
    strikes, signs, expiries = np.array(terms).T
    option = Option(np.where(signs > 0, "call", "put"), strikes, expiries, exercise=exercise)
    with warnings.catch_warnings(action="ignore"):
        own = broadcast(option, market, model)[0]  # an implied volatility knows only the curves' means
        own = own if isinstance(model, LocalVol) else flattened(own)
        return price_trades(own, None, replace(job.for_prices(), tol=ACCURACY)).values.price


def _with_premiums(sides: list[_Side], market: Market, surface: Surface, job: Job) -> list[_Side]:
    """Return the sides on which early exercise is worth something."""
    probes = [
        (market.spot if rows.size > FEW_QUOTES else strikes[0 if sign > 0 else -1], sign, expiry)
        for rows, strikes, sign, expiry in sides
    ]
    american, european = (_prices(probes, market, BlackScholes(surface), job, way) for way in ("american", "european"))
    return list(itertools.compress(sides, american - european > LEAST_PREMIUM * market.spot))


def excess(trades: Trades, is_used: Array, market: Market, surface: Surface, job: Job) -> Array:
    """Return how much dearer each American is at its strike's implied volatility than under the local volatility."""
    found, sides = np.zeros(trades.size), list(_sides(trades, is_used, market, surface))
    if not (sides := sides and _with_premiums(sides, market, surface, job)):
        return found
    from scipy.interpolate import PchipInterpolator

    terms = [(strike, side.sign, side.expiry) for side in sides for strike in side.strikes]
    flat, local = (_prices(terms, market, model(surface), job) for model in (BlackScholes, LocalVol))
    each = np.split(np.nan_to_num(flat - local), np.cumsum([len(side.strikes) for side in sides])[:-1])
    for (rows, strikes, *_), known in zip(sides, each, strict=True):
        places = np.clip(trades.strike[rows], strikes[0], strikes[-1])
        found[rows] = PchipInterpolator(strikes, known)(places) if len(strikes) > 1 else known[0]
    return found


def is_settled(change: Array, quotes: Quotes, trades: Trades, is_used: Array) -> bool:
    """Return whether a change in the excess is lost in the spreads of nearly all the quotes that are used."""
    least = ACCURACY * trades.spot
    allowed = np.where(quotes.ask > quotes.bid, np.fmax((quotes.ask - quotes.bid) / 8, 2 * least), least / 4)
    return bool(np.mean((np.abs(change) > allowed)[is_used]) < 0.02)


def _pairs(trades: Trades, rows: Array) -> Array:
    """Return the rows of an expiry's calls, and of its puts, at the few strikes nearest the spot that have both."""
    calls, puts = (rows[trades.sign[rows] == sign] for sign in (1, -1))
    strikes, of_call, of_put = np.intersect1d(trades.strike[calls], trades.strike[puts], return_indices=True)
    nearest = np.argsort(np.abs(strikes - trades.spot[rows[0]]))[:PARITY_STRIKES]
    return np.array([calls[of_call[nearest]], puts[of_put[nearest]]])


def _parity_yields(trades: Trades, quotes: Quotes, moved: Quotes, excess: Array, job: Job) -> Array:
    """Return the yields at which calls and puts have one volatility again, where moving the quotes has parted them."""
    yields = trades.dividend_yield.copy()
    expiries = [(rows, own) for rows in smiles(trades) if excess[rows].any() and (own := _pairs(trades, rows)).size]
    if not expiries:
        return yields
    chosen = np.concatenate([own for _, own in expiries], axis=1)
    near, ends = trades.take(chosen.ravel()).renumbered(), np.cumsum([own.shape[1] for _, own in expiries])[:-1]

    def gaps(given: Quotes, more: float = 0) -> Array:
        vols = inverted(near.replace(dividend_yield=near.dividend_yield + more), given.take(chosen.ravel()), job).vol
        apart = np.split(np.subtract(*vols.reshape(2, -1)), ends)
        return np.array([np.median(own[np.isfinite(own)]) if np.isfinite(own).any() else np.nan for own in apart])

    for (rows, _), before, after, bumped in zip(expiries, gaps(quotes), gaps(moved), gaps(moved, BUMP), strict=True):
        if abs(after) > abs(before) and bumped > after:
            yields[rows] -= BUMP * after / (bumped - after)
    return yields


def taken_out(trades: Trades, quotes: Quotes, excess: Array, job: Job) -> tuple[Trades, Quotes]:
    """Return the quotes as Black-Scholes would have them. Forwards that were implied by parity move to keep it."""
    moved = Quotes(quotes.price + excess, quotes.bid + excess * (quotes.bid > 0), quotes.ask + excess, quotes.vol)
    if np.ptp(trades.dividend_yield):
        trades = trades.replace(dividend_yield=_parity_yields(trades, quotes, moved, excess, job))
    return trades, moved
