"""The NumPy form of american.cu. The last axis of every array is the trade."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.analytic.kernels import AMERICAN

DENSITY_AT_0 = (2 * np.pi) ** -0.5


def items_at_once(launch: Launch) -> float:
    return 2**16 / (launch.arguments["nodes"] * launch.arguments["inner"])


def _total(terms: Any) -> Array:
    """Sum over the first axis, in an order that no other axis changes."""
    return sum(terms, np.zeros(1))


def _interpolated(depths: Array, weights: Array) -> Array:
    return np.sqrt(np.maximum(_total(weights[..., j, None] * depth**2 for j, depth in enumerate(depths)), 0))


def _eliminated(matrix: Array) -> Array:
    for i in range(len(matrix)):
        matrix[i, i + 1 :] /= matrix[i, i]
        matrix[i + 1 :, i + 1 :] -= matrix[i + 1 :, i, None] * matrix[i, i + 1 :]
    for i in range(len(matrix) - 1, 0, -1):
        matrix[:i, -1] -= matrix[:i, i] * matrix[i, -1]
    return matrix[:, -1]


class _Put:
    def __init__(self, rate: Array, dividend_yield: Array, vol: Array) -> None:
        self.rate, self.dividend_yield, self.vol = rate, dividend_yield, vol
        self.log_ceiling = np.log(np.where(dividend_yield > rate, rate / dividend_yield, 1))

    def d_plus(self, log_ratio: Array, points: Array) -> Array:
        spread = self.vol * points["root"]
        return (log_ratio + (self.rate - self.dividend_yield) * points["time"]) / spread + spread / 2

    def first_guess(self, nodes: Array) -> Array:
        rate, growth, vol = self.rate, self.rate - self.dividend_yield, self.vol
        tilt = growth / vol**2 - 0.5
        root = np.sqrt(tilt**2 + 2 * rate / vol**2)
        power = np.where(tilt > 0, tilt + root, 2 * rate / vol**2 / (root - tilt))
        deepest, spread = self.log_ceiling + np.log(1 + 1 / (power + 1e-100)), vol * nodes["root"]
        far = np.sqrt(np.log(4 + 0.4 * (spread / (nodes["time"] * (np.maximum(growth, 0) + 8 * rate * spread))) ** 2))
        depth = spread * (0.64 + (far - 0.64) / (1 + (self.log_ceiling / (1.2 * spread)) ** 2))
        return depth * deepest / np.hypot(depth, deepest)

    def newton_step(self, depths: Array, nodes: Array, points: Array, weights: Array) -> Array:
        """Take one of Newton's steps on the boundary. `points` and `weights` have the axes (point, node, ...)."""
        q, later = self.dividend_yield, _interpolated(depths, weights)
        d, slope = self.d_plus(later - depths, points), 1 / (self.vol * points["root"])
        carried, interest = points["weight"] * np.exp(-q * points["time"]), np.maximum(self.rate, q) * np.exp(later)
        crossing = carried * DENSITY_AT_0 * np.exp(-d * d / 2) * slope
        gains = crossing * (interest - q)
        gained = _total(gains)
        end = self.d_plus(self.log_ceiling - depths, nodes)
        end_carried = np.exp(-q * nodes["time"])
        held = np.maximum(q * _total(carried * ndtr(d)) + end_carried * ndtr(end), 1e-3 * gained)
        through_d = crossing * q / held + gains * d * slope / gained
        through_later = (through_d - crossing * interest / gained) * np.where(later > 0, 1 / later, 0)
        matrix = _total(w[:, :, None] * term[:, None] for w, term in zip(weights, through_later, strict=True)) * depths
        own = end_carried * DENSITY_AT_0 * np.exp(-end * end / 2) / (self.vol * nodes["root"] * held)
        matrix[range(len(depths)), range(len(depths))] -= own + _total(through_d)
        return _eliminated(np.concatenate([matrix, np.log(gained / held)[:, None]], axis=1))


def run(first: int, last: int, *, nodes: int, inner: int, precision: float, known_nodes: int, **given: Any) -> None:
    own, split = slice(first, last), nodes * inner
    put, spot = _Put(*(given[name][own] for name in ("rate", "dividend_yield", "vol"))), given["spot"][own]
    at_nodes, points, outer_points = np.split(given["points"][:, None], [nodes, nodes + split])
    points = points.reshape(nodes, inner, 1).swapaxes(0, 1)
    weights = given["weights"][:split].reshape(nodes, inner, nodes).swapaxes(0, 1)
    if known_nodes:
        known = given["known"][:, own]
        depths = np.maximum(
            _interpolated(known, given["known_weights"]), at_nodes["root"] * np.minimum(put.vol, known[-1]) / 2
        )
    else:
        depths = put.first_guess(at_nodes)
    active = np.ones(last - first, bool)
    for _ in range(AMERICAN.constant("MOST_NEWTON_STEPS")):
        change = put.newton_step(depths, at_nodes, points, weights)
        moves = ~(np.abs(change) * at_nodes["root"] <= precision * depths[-1]).all(axis=0)
        depths = np.where(active, depths + np.clip(change, -0.25 * depths, 0.4 * depths), depths)
        if not (active := active & moves).any():
            break
    d = put.d_plus(np.log(spot) - put.log_ceiling + _interpolated(depths, given["weights"][split:]), outer_points)
    time, rate, q = outer_points["time"], put.rate, put.dividend_yield
    flow = rate * np.exp(-rate * time) * ndtr(put.vol * outer_points["root"] - d) - q * spot * np.exp(-q * time) * ndtr(
        -d
    )
    given["solved"][:, own], given["premium"][own] = depths, _total(outer_points["weight"] * flow)
    given["boundary"][own] = np.where(active, 0, np.exp(put.log_ceiling - depths[-1]))
