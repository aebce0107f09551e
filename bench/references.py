"""True values under Black-Scholes, by methods that share no code with the pricer."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr

NODES = 2**14


def _normal_density(x: Any, mean: float, deviation: float) -> Any:
    return np.exp(-(((x - mean) / deviation) ** 2) / 2) / (deviation * np.sqrt(2 * np.pi))


def down_and_out_call(spot: float, strike: Any, barrier: Any, expiry: Any, rate: Any, carry: Any, vol: Any) -> Any:
    """The call that pays only above the barrier, less its reflection in it."""
    deviation, level = vol * np.sqrt(expiry), np.maximum(strike, barrier)

    def paid_above(start: Any) -> Any:
        d1 = (np.log(start / level) + carry * expiry) / deviation + deviation / 2
        return start * np.exp(carry * expiry) * ndtr(d1) - strike * ndtr(d1 - deviation)

    image = (barrier / spot) ** (2 * carry / vol**2 - 1) * paid_above(barrier**2 / spot)
    return np.exp(-rate * expiry) * (paid_above(spot) - image)


def monitored_call(spot: float, strike: float, barrier: float, dates: int, rate: float, vol: float) -> float:
    """A down-and-out call of a year, by convolution with each date's density, on cells that start at the barrier."""
    width = 10 * vol / NODES
    x, moves = np.log(barrier / spot) + width * (np.arange(NODES) + 0.5), width * np.arange(-NODES // 8, NODES // 8 + 1)
    step = (rate - vol**2 / 2) / dates, vol / np.sqrt(dates)
    density = _normal_density(x, *step)
    for _ in range(dates - 1):
        density = fftconvolve(density, width * _normal_density(moves, *step), "same")
    return np.exp(-rate) * width * density @ np.maximum(spot * np.exp(x) - strike, 0)


def asian_call(spot: float, strike: float, fixings: int, rate: float, vol: float) -> float:
    """Of a year, by Carverhill and Clewlow's recursion: the sum is R₁ (1 + R₂ (1 + …)) in the periods' returns."""
    x, width = np.linspace(-1, np.log(fixings) + 8 * vol, 8 * NODES, retstep=True)
    step, moves = ((rate - vol**2 / 2) / fixings, vol / np.sqrt(fixings)), width * np.arange(-NODES, NODES + 1)
    density, grown = _normal_density(x, *step), np.expm1(np.maximum(x, 1e-9))
    for _ in range(fixings - 1):
        added = np.interp(np.log(grown), x, density, left=0) * (1 + grown) / grown
        density = fftconvolve(added, width * _normal_density(moves, *step), "same")
    return np.exp(-rate) * width * density @ np.maximum(spot * np.exp(x) / fixings - strike, 0)


def lookback_put(spot: float, dates: int, rate: float, vol: float) -> float:
    """Of a year, on the highest spot from today's on, by Spitzer's identity."""
    times = np.arange(1, dates + 1) / dates
    d = (rate - vol**2 / 2) * np.sqrt(times) / vol
    raised, highest = ndtr(-d) + np.exp(rate * times) * ndtr(d + vol * np.sqrt(times)), [1.0]
    for count in range(1, dates + 1):
        highest.append(raised[:count] @ highest[::-1] / count)
    return spot * (np.exp(-rate) * highest[-1] - 1)


def cliquet(notional: float, cap: float, dates: int, rate: float, vol: float) -> float:
    """Of a year. Each date pays a spread of two calls on its period's return."""
    deviation, strikes = vol / np.sqrt(dates), np.array([1, 1 + cap])
    d1 = (rate / dates - np.log(strikes)) / deviation + deviation / 2
    calls = np.exp(rate / dates) * ndtr(d1) - strikes * ndtr(d1 - deviation)
    return notional * (calls[0] - calls[1]) * np.exp(-rate * np.arange(1, dates + 1) / dates).sum()
