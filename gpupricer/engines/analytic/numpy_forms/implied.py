"""The NumPy form of implied.cu."""

from __future__ import annotations

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.analytic.kernels import IMPLIED
from gpupricer.tracing.graph import mills_ratio

DENSITY_AT_0 = (2 * np.pi) ** -0.5


def items_at_once(launch: Launch) -> float:
    return 2**14


def _narrow_difference(h: Array, t: Array) -> Array:
    even, power = mills_ratio(h), -2 * t
    odd = h * even - 1
    total = power * odd
    for n in range(1, 11, 2):
        even = h * odd + n * even
        odd = h * even + (n + 1) * odd
        power = power * t * t / ((n + 1) * (n + 2))
        total += power * odd
    return total


def _low_guess(distance: Array, value: Array, log_value: Array) -> Array:
    x = np.maximum(distance, 1e-6 * value)
    depth = np.log(x + value) - log_value
    fit = 6.2831853 + depth * (0.9227631 + depth * (0.13134815 + depth * 0.0060206))
    h = depth * np.sqrt((1 + depth * (0.1489268 + depth * 0.0119844)) / fit)
    s = x / h
    return s + s**3 / (24 + 8 * h * h)


def run(first: int, last: int, *, distance: Array, time_value: Array, gap: Array, deviation: Array) -> None:
    x, value, headroom = distance[first:last], time_value[first:last], gap[first:last]
    side, smaller = np.where(value < headroom, 1, -1), np.maximum(np.minimum(value, headroom), 1e-300)
    target = np.log(smaller)
    s = np.where(side > 0, _low_guess(x, smaller, target), np.sqrt(2 * x) + np.sqrt(-2 * target - x))
    active = np.ones(last - first, bool)
    for _ in range(IMPLIED.constant("MOST_HALLEY_STEPS")):
        h, t = x / s, s / 2
        ratio = mills_ratio(side * (h - t)) - side * mills_ratio(h + t)
        ratio = np.where((side > 0) & (t < 0.03), _narrow_difference(h, t), ratio)
        newton = -side * (np.log(DENSITY_AT_0 * ratio) - (h * h + t * t) / 2 - target) * ratio
        change = np.maximum(newton / np.maximum(1 + newton * ((h * h - t * t) / s - side / ratio) / 2, 0.5), -s / 2)
        s = np.where(active, s + change, s)
        if not (active := active & (np.abs(change) > 1e-6 * s)).any():
            break
    deviation[first:last] = s
