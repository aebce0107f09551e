"""Seeded random trades over wide ranges, and a formula that owes nothing to the product."""

from types import SimpleNamespace

import numpy as np
from scipy.special import ndtr

import gpupricer as gp

LADDER = gp.Option("call", np.linspace(70, 150, 9), 1)


def wide(count, seed=0):
    """Expiries are whole days, as QuantLib needs."""
    random = np.random.default_rng(seed)
    t = SimpleNamespace(right=random.choice(["call", "put"], count), vol=random.uniform(0.05, 0.8, count))
    t.expiry = np.round(np.exp(random.uniform(0, np.log(3650), count))) / 365
    t.rate, t.dividend_yield = random.uniform(-0.02, 0.12, (2, count))
    reach = np.minimum(t.vol * np.sqrt(t.expiry), 0.5)
    t.strike = 100 * np.exp(reach * random.uniform(-1.5, 1.5, count))
    t.lower, t.upper = 100 * np.exp(reach * random.uniform(0.1, 2, (2, count)) * [[-1], [1]])
    t.market, t.model = gp.Market(100, t.rate, t.dividend_yield), gp.BlackScholes(t.vol)
    t.option = lambda right=t.right, **terms: gp.Option(right, t.strike, t.expiry, **terms)
    return t


def black_scholes(right, spot, strike, expiry, rate, dividend_yield, vol):
    sign, deviation = np.where(np.asarray(right) == "call", 1, -1), vol * np.sqrt(expiry)
    asset, cash = spot * np.exp(-dividend_yield * expiry), strike * np.exp(-rate * expiry)
    d = np.log(asset / cash) / deviation + deviation / 2
    return sign * (asset * ndtr(sign * d) - cash * ndtr(sign * (d - deviation)))


def assert_within(result, true, errors=1.0, slack=0.0):
    """The result lies within so many of its own errors of the truth."""
    misses = np.abs(result.price - true) - errors * result.error - slack
    assert np.all(misses <= 0), f"{result} is not within {errors} errors of {true}"


def assert_simulates(result, true, slack=0.0):
    """Two half-widths are four standard errors."""
    assert_within(result, true, 2, slack)


def order(prices):
    """Of convergence, from a ladder's prices at three sizes that double. One strike's error may vanish by chance."""
    changes = np.abs(np.diff(prices, axis=0)).max(axis=1)
    return np.log2(changes[0] / changes[1])


def greeks_of(result):
    return np.array([result.delta, result.gamma, result.vega, result.theta, result.rho])
