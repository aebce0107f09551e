"""The NumPy form of bridge.h."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, tiny
from gpupricer.tracing.graph import mills_ratio


def _negligible(values: Array) -> int:
    return 16 if values.dtype == np.float32 else 28


def _chance_of(exponent: Array) -> Array:
    return np.exp(-exponent, out=np.zeros_like(exponent), where=exponent < _negligible(exponent))


class Bridge(NamedTuple):
    start: Array
    end: Array
    variance: Array

    def at(self, places: Any) -> Bridge:
        return Bridge(*(values[places] for values in self))

    def touch(self, barrier: float, side: int) -> Array:
        if np.isinf(barrier):
            return np.zeros_like(self.end)
        before, after = (barrier - ends if side > 0 else ends - barrier for ends in (self.start, self.end))
        return _chance_of(2 * np.maximum(before, 0) * np.maximum(after, 0) / self.variance)

    def _touch_both(self, lower: float, width: float, holds: Array) -> Array:
        total = np.zeros_like(self.end)
        move, rate = np.abs(self.end - self.start), 2 / self.variance
        for turn in itertools.count(1):
            shift = turn * width
            counts = holds & (rate * shift * (shift - move) < _negligible(move))
            if not counts.any():
                break
            start, end, r, m = self.start[counts] - lower, self.end[counts] - lower, rate[counts], move[counts]
            total[counts] += (
                _chance_of(r * shift * (shift - m))
                + _chance_of(r * shift * (shift + m))
                - _chance_of(r * (shift + start) * (shift + end))
                - _chance_of(r * (shift + width - start) * (shift + width - end))
            )
        return total

    def survival(self, lower: float, upper: float, touch_lower: Array, touch_upper: Array) -> Array:
        chance, width = 1 - touch_lower - touch_upper, upper - lower
        if np.isinf(width):
            return chance
        holds = (np.minimum(self.start, self.end) > lower) & (np.maximum(self.start, self.end) < upper)
        holds &= self.variance < 8 * width * width
        return np.where(holds, np.maximum(chance + self._touch_both(lower, width, holds), 0), 0)

    def touch_time(self, barrier: Any) -> Array:
        deviation = np.sqrt(self.variance)
        before = np.abs(barrier - self.start) / deviation
        return np.minimum(before * mills_ratio(before + np.abs(barrier - self.end) / deviation), 1)

    def cut(self, share: Array, z: Array, jump: Array) -> tuple[Bridge, Bridge]:
        """The first part, and the rest."""
        part, least = share * self.variance, tiny(share)
        middle = self.start + share * (self.end - self.start) + np.sqrt(part * (1 - share)) * z
        rest = Bridge(middle + jump, self.end + jump, np.maximum(self.variance - part, least))
        return Bridge(self.start, middle, np.maximum(part, least)), rest

    def skewed_towards(self, lower: float, upper: float, skew: Any) -> Bridge:
        middle = (self.start + self.end) / 2
        distance = np.where(upper - middle < middle - lower, upper, lower) - middle
        return self._replace(variance=np.maximum(self.variance + skew * distance / 2, self.variance / 4))

    def extreme(self, side: float, draw: Array, skew: Any) -> Array:
        move, depth = self.end - self.start, -np.log(draw)
        shift = side * skew * depth / 4
        reach = np.maximum(shift + np.sqrt(move * move + 2 * self.variance * depth + shift * shift), np.abs(move))
        return (self.start + self.end + side * reach) / 2
