"""The moves and probabilities of each kind of lattice."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.methods import MAX_TREE_STEPS, Tree
from gpupricer.trades.batch import Trades

DEFAULT_STRETCH = math.sqrt(3 / 2)


class Moves(NamedTuple):
    drift: Array
    """How far the lattice's middle moves in one step, in the logarithm."""
    spacing: Array
    middle: Array
    up: Array

    @property
    def are_valid(self) -> Array:
        return (self.up >= 0) & (self.middle >= -1e-15) & (self.up + self.middle <= 1) & (self.spacing > 0)


def _peizer_pratt(d: Array, steps: Any) -> Array:
    """Return the chance of a move up for which the binomial's tail matches the normal's at `d`."""
    return 0.5 + np.sign(d) / 2 * np.sqrt(
        -np.expm1(-((d / (steps + 1 / 3 + 0.1 / (steps + 1))) ** 2) * (steps + 1 / 6))
    )


def moves(trades: Trades, method: Tree, steps: Any) -> Moves:
    dt = trades.expiry / steps
    growth, spread = (trades.rate - trades.dividend_yield) * dt, trades.vol * np.sqrt(dt)
    drift, zero, stretch = growth - spread**2 / 2, 0 * dt, method.stretch or DEFAULT_STRETCH
    if method.kind == "crr":  # Cox, Ross and Rubinstein (1979)
        return Moves(zero, 2 * spread, zero, (np.expm1(growth) - np.expm1(-spread)) / (2 * np.sinh(spread)))
    if method.kind == "jarrow_rudd":  # Jarrow and Rudd (1983)
        return Moves(drift, 2 * spread, zero, zero + 0.5)
    if method.kind == "kamrad_ritchken":  # Kamrad and Ritchken (1991)
        return Moves(zero, stretch * spread, zero + 1 - stretch**-2, 0.5 / stretch**2 + drift / (2 * stretch * spread))
    if method.kind == "jarrow_rudd_trinomial":  # matches the spot's first two moments
        rise, fall, mean = np.expm1(stretch * spread), np.expm1(-stretch * spread), np.expm1(spread**2 / 2)
        second = np.expm1(2 * spread**2) - 2 * mean
        up, down = (second - fall * mean) / ((rise - fall) * rise), (second - rise * mean) / ((fall - rise) * fall)
        return Moves(drift, stretch * spread, 1 - up - down, up)
    # Leisen and Reimer (1996). Further than this from the strike, the tree has nothing to centre on.
    deviation = spread * np.sqrt(steps)
    d = np.clip((np.log(trades.spot / trades.strike) + steps * drift) / deviation, -8 - deviation, 8)
    up, weighted = _peizer_pratt(d, steps), _peizer_pratt(d + deviation, steps)
    rise, fall = np.log(weighted / up), np.log((1 - weighted) / (1 - up))
    return Moves(growth + (rise + fall) / 2, rise - fall, zero, up)


def fewest_steps(trades: Trades, method: Tree) -> Array:
    """Return the fewest steps with valid probabilities, or one more than the limit."""
    low, high = trades.xp.zeros(trades.size), trades.xp.full(trades.size, MAX_TREE_STEPS + 1.0)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        valid = moves(trades, method, middle).are_valid
        low, high = np.where(valid | (high - low <= 1), low, middle), np.where(valid, middle, high)
    return high + (method.kind == "leisen_reimer") * (high % 2 == 0)
