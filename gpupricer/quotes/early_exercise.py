"""Takes early exercise out of American quotes under the model that will put it back.

An implied volatility takes it out under Black-Scholes, but a surface prices Americans under its local volatility. On a
skew the two differ, by over a dollar for a long index put. That difference is found at a few strikes of each expiry.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts import Option
from gpupricer.engines.job import Job
from gpupricer.marketdata.values import Market
from gpupricer.models import BlackScholes, LocalVol
from gpupricer.quotes.bounds import present_values
from gpupricer.quotes.market_quotes import Quotes, smiles
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise
from gpupricer.valuation.broadcast import broadcast
from gpupricer.valuation.dispatch import price_trades
from gpupricer.volatility.surface import Surface

MONEYNESS = np.array([-4, -2.5, -1.5, -0.8, -0.3, 0, 0.3, 0.6, 1, 1.5, 2.5])
"""Those strikes, in deviations into the money."""
LEAST_PREMIUM, ACCURACY = 1e-4, 2e-5
"""The premium at the money below which no difference is looked for, and its accuracy, as shares of the spot."""


def excess(trades: Trades, is_used: Array, market: Market, surface: Surface, job: Job) -> Array:
    """Return how much dearer each American is at its strike's implied volatility than under the local volatility."""
    found, sides, job = np.zeros(trades.size), [], replace(job.for_prices(), tol=ACCURACY)
    is_american = (
        (trades.exercise == Exercise.AMERICAN) & (trades.expiry > 0) & (trades.strike > 0) & (trades.foreign == 0)
    )
    if not is_american.any():
        return found
    for rows in (rows for rows in smiles(trades) if is_used[rows].any()):
        expiry = float(np.median(trades.expiry[rows]))
        deviation = surface.vol(market.spot, expiry) * expiry**0.5
        for sign, own in ((sign, rows[is_american[rows] & (trades.sign[rows] == sign)]) for sign in (1, -1)):
            strikes = market.spot * np.exp(-sign * deviation * MONEYNESS)
            sides += [(own, np.sort(strikes), sign, expiry)] * bool(own.size)
    if not sides:
        return found
    strikes, signs, expiries = (np.array(each) for each in list(zip(*sides, strict=True))[1:])

    def prices(model: Any, own: Any, exercise: str = "american") -> Array:
        option = Option(
            np.where(signs[own] > 0, "call", "put")[:, None], strikes[own], expiries[own, None], exercise=exercise
        )
        with warnings.catch_warnings(action="ignore"):
            return price_trades(broadcast(option, market, model)[0], None, job).values.price.reshape(strikes[own].shape)

    flat = prices(BlackScholes(surface), every := slice(None))
    premiums = (flat - prices(BlackScholes(surface), every, "european"))[:, len(MONEYNESS) // 2]
    if (matters := np.flatnonzero(premiums > LEAST_PREMIUM * market.spot)).size:
        from scipy.interpolate import PchipInterpolator

        for k, apart in zip(matters, np.nan_to_num(flat[matters] - prices(LocalVol(surface), matters)), strict=True):
            found[sides[k][0]] = PchipInterpolator(strikes[k], apart)(
                np.clip(trades.strike[sides[k][0]], *strikes[k, [0, -1]])
            )
    return found


def is_settled(change: Array, quotes: Quotes, trades: Trades, is_used: Array) -> bool:
    """Return whether a change in the excess is lost in the spreads of nearly all the quotes that are used."""
    allowed = np.fmax((quotes.ask - quotes.bid) / 8, 2 * ACCURACY * trades.spot)
    return bool(np.mean((np.abs(change) > allowed)[is_used]) < 0.02)


def taken_out(trades: Trades, quotes: Quotes, excess: Array) -> tuple[Trades, Quotes]:
    """Return the quotes as Black-Scholes would have them. Forwards that were implied by parity move to keep it."""
    yields = trades.dividend_yield.copy()
    for rows in smiles(trades) if np.ptp(yields) else ():
        calls, puts = (rows[trades.sign[rows] == sign] for sign in (1, -1))
        if calls.size and puts.size and (expiry := trades.expiry[rows[0]]) > 0:
            asset = present_values(trades.take(rows[:1]))[0][0]
            call, put = (np.interp(trades.spot[rows[0]], trades.strike[own], excess[own]) for own in (calls, puts))
            yields[rows] -= np.log1p((call - put) / asset) / expiry
    moved = Quotes(quotes.price + excess, quotes.bid + excess * (quotes.bid > 0), quotes.ask + excess, quotes.vol)
    return trades.replace(dividend_yield=yields) if np.ptp(yields) else trades, moved
