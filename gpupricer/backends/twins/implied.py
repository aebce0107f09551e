"""Twin of implied.cu."""

from __future__ import annotations

import numpy as np

from gpupricer.arrays import Array
from gpupricer.backends.catalogue import IMPLIED
from gpupricer.backends.kernel import Launch
from gpupricer.backends.twins.bridge import mills_ratio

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


def run(first: int, last: int, *, distance: Array, time_value: Array, gap: Array, deviation: Array) -> None:
    x, value, room = distance[first:last], time_value[first:last], gap[first:last]
    side, target = np.where(value < room, 1, -1), np.log(np.maximum(np.minimum(value, room), 1e-300))
    s = np.where(
        side > 0, np.maximum(x / np.sqrt(-2 * target), value / DENSITY_AT_0), np.sqrt(2 * x) + np.sqrt(-2 * target - x)
    )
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
