"""What a Brownian bridge does between the two ends of a step.

This is the NumPy form of bridge.h. It also takes traced values, so the adjoint is derived from it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, tiny
from gpupricer.tracing import mills, where_needed


class Bridge(NamedTuple):
    start: Any
    end: Any
    variance: Any

    def at(self, places: Any) -> Bridge:
        return Bridge(*(values[places] for values in self))

    def _chance(self, product: Any) -> Any:
        """Return exp(−2 × product / variance), or exactly 0 where that is negligible."""
        negligible = 16 if getattr(product, "dtype", None) == np.float32 else 28
        zeros = np.zeros_like(product) if isinstance(product, np.ndarray) else 0
        is_near, given = product < negligible / 2 * self.variance, (product, self.variance)
        return where_needed(is_near, lambda own, variance: [np.exp(own * (-2 / variance))], given, [zeros])[0]

    def touch(self, barrier: Any, side: int) -> Any:
        """Return the chance of touching a barrier that lies above the start if `side` is 1, or below if it is −1."""
        before, after = (barrier - end if side > 0 else end - barrier for end in (self.start, self.end))
        return self._chance(np.maximum(before, 0) * np.maximum(after, 0))

    def survival(self, lower: Any, upper: Any, touches: Any, images: int | None = None) -> Any:
        """Return the chance of staying between two barriers, from the sum of the chances of touching each.

        The method of images adds back the paths that touch both. By default it takes as many as these arrays need.
        """
        width, start, end, chance = upper - lower, self.start - lower, self.end - lower, 1 - touches
        holds = (np.minimum(start, end) > 0) & (np.maximum(start, end) < width) & (self.variance < 8 * width * width)
        if images is None:
            images = int(np.sqrt(14 * self.variance.max(where=holds, initial=0)) / width) + 1
        for shift in (turn * width for turn in range(1, images + 1)):
            chance = (
                chance + self._chance(shift * (shift - (end - start))) + self._chance(shift * (shift + (end - start)))
            )
            chance = chance - self._chance((shift + start) * (shift + end))
            chance = chance - self._chance((shift + width - start) * (shift + width - end))
        return np.where(holds, np.maximum(chance, 0), 0)

    def touch_time(self, barrier: Any) -> Any:
        """Return the mean share of the step that has passed at the first touch, given that there is one."""
        inverse = 1 / np.sqrt(self.variance)
        before = abs(barrier - self.start) * inverse
        return np.minimum(before * mills(before + abs(barrier - self.end) * inverse), 1)

    def cut(self, share: Array, z: Array, jump: Array) -> tuple[Bridge, Bridge]:
        """Take off this share of the bridge, up to a point that `z` draws. Return it, and the rest moved by a jump."""
        part, least = share * self.variance, tiny(share)
        middle = self.start + share * (self.end - self.start) + np.sqrt(part * (1 - share)) * z
        rest = Bridge(middle + jump, self.end + jump, np.maximum(self.variance - part, least))
        return Bridge(self.start, middle, np.maximum(part, least)), rest

    def skewed_towards(self, lower: Any, upper: Any, skew: Any) -> Bridge:
        """Take the variance half way to the nearer barrier, given its slope in the level. An absent barrier is None."""
        middle, nearest = 0.5 * (self.start + self.end), upper if lower is None else lower
        if lower is not None and upper is not None:
            nearest = np.where(upper - middle < middle - lower, upper, lower)
        return self._replace(variance=np.maximum(self.variance + 0.5 * skew * (nearest - middle), 0.25 * self.variance))

    def extreme(self, side: Any, draw: Any, skew: Any) -> Any:
        """Return a draw of the highest point if `side` is 1, or of the lowest if it is −1."""
        move, depth = self.end - self.start, -np.log(draw)
        shift = 0.25 * side * skew * depth
        reach = np.maximum(shift + np.sqrt(move * move + 2 * self.variance * depth + shift * shift), abs(move))
        return 0.5 * (self.start + self.end + side * reach)
