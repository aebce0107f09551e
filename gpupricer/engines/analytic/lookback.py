"""Continuous lookbacks under Black-Scholes (Goldman, Sosin and Gatto, 1979; Conze and Viswanathan, 1991)."""

from __future__ import annotations

import numpy as np

from gpupricer.core.arrays import Array
from gpupricer.core.trades import Dynamics, Kind, Payoff, Trades
from gpupricer.engines.analytic import black_scholes
from gpupricer.engines.engine import Engine
from gpupricer.engines.greeks import Bumps
from gpupricer.engines.job import Job, Values
from gpupricer.methods import Analytic

LITTLE_CARRY = 3e-5
"""The formula divides by the carry. Below this many deviations of it, its limit takes over."""
ROUNDING = 1e-10


def _reflected(trades: Trades) -> Array:
    """What paths that pass the strike and come back add to the plain option, undiscounted and for a spot of 1."""
    from scipy.special import log_ndtr, ndtr

    sign, deviation = trades.sign, trades.vol * np.sqrt(trades.expiry)
    carry, level = (trades.rate - trades.dividend_yield) * trades.expiry, np.log(trades.strike / trades.spot)
    z, shift = (level + carry) / deviation - deviation / 2, 2 * carry / deviation
    weight = shift * level / deviation
    full = sign * (np.exp(carry) * ndtr(sign * (shift - z)) - np.exp(weight + log_ndtr(-sign * z))) / shift
    middle = sign * (z - shift / 2)
    limit = np.exp(weight - z * z / 2) / (2 * np.pi) ** 0.5
    limit -= middle * np.exp(weight + (middle**2 - z**2) / 2 + log_ndtr(-middle))
    return np.where(trades.strike > 0, deviation * np.where(np.abs(shift) < LITTLE_CARRY, limit, full), 0)


def _value(trades: Trades, kind: Kind, job: Job) -> Array:
    """A floating strike is a forward, and the opposite fixed-strike option at the extreme so far."""
    spot, discount = trades.spot, np.exp(-trades.rate * trades.expiry)
    floating = kind.payoff == Payoff.FLOATING_LOOKBACK
    side = -trades.sign if floating else trades.sign
    strike = np.where(trades.strike > 0, trades.strike, spot) if floating else trades.strike
    beyond = trades.replace(sign=side, strike=side * np.maximum(side * strike, side * spot))
    asset = spot * np.exp(-trades.dividend_yield * trades.expiry)
    certain = side * (discount * beyond.strike - (asset if floating else discount * strike))
    return certain + black_scholes.knock_out(beyond, 0, False, job)[0] + discount * spot * _reflected(beyond)


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    price, greeks = np.maximum(_value(trades, kind, job), 0), None
    if job.greeks:
        bumps = Bumps(trades, lambda moved: _value(moved, kind, job), 2e-3, price)
        greeks = np.stack([*bumps.delta_and_gamma(), bumps.vega(), bumps.theta(trades.expiry), bumps.rho()])
    return Values(price, black_scholes.rounding_error(trades, price, ROUNDING), greeks)


def _supports(kind: Kind) -> bool:
    simple = kind.european and not (kind.barriers or kind.discrete or kind.dividends or kind.curves)
    return kind.model == Dynamics.BLACK_SCHOLES and kind.payoff >= Payoff.LOOKBACK and simple


ENGINE = Engine(Analytic(), _supports, _price)
