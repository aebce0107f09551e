"""What bridge.h gives for a step, in a form that is traced."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.engines.montecarlo.traced_path.motion import Move
from gpupricer.tracing import where_needed

NEGLIGIBLE = 28


def _chance(move: Move, product: Any) -> Any:
    is_near = product < NEGLIGIBLE / 2 * move.variance
    return where_needed(is_near, lambda: [np.exp(product * (-2 / move.variance))], (), [0])[0]


def touch(move: Move, barrier: Any, side: int) -> Any:
    before, after = (barrier - end if side > 0 else end - barrier for end in (move.start, move.end))
    return _chance(move, np.maximum(before, 0) * np.maximum(after, 0))


def survival(move: Move, lower: Any, upper: Any, touches: Any, images: int) -> Any:
    """Between two barriers, from the sum of the chances of touching each."""
    width, start, end, chance = upper - lower, move.start - lower, move.end - lower, 1 - touches
    for shift in (turn * width for turn in range(1, images + 1)):
        chance += _chance(move, shift * (shift - (end - start))) + _chance(move, shift * (shift + (end - start)))
        chance -= _chance(move, (shift + start) * (shift + end))
        chance -= _chance(move, (shift + width - start) * (shift + width - end))
    holds = (np.minimum(start, end) > 0) & (np.maximum(start, end) < width) & (move.variance < 8 * width * width)
    return np.where(holds, np.maximum(chance, 0), 0)


def touch_time(move: Move, barrier: Any) -> Any:
    inverse = 1 / np.sqrt(move.variance)
    before = abs(barrier - move.start) * inverse
    return np.minimum(before * before.tracer.apply("mills", before + abs(barrier - move.end) * inverse), 1)


def skewed(move: Move, lower: Any, upper: Any, skew: Any) -> Move:
    """A barrier that is absent is None."""
    middle = 0.5 * (move.start + move.end)
    nearest = upper if lower is None else lower
    if lower is not None and upper is not None:
        nearest = np.where(upper - middle < middle - lower, upper, lower)
    return move._replace(variance=np.maximum(move.variance + 0.5 * skew * (nearest - middle), 0.25 * move.variance))


def extreme(move: Move, side: Any, draw: Any, skew: Any) -> Any:
    change, depth = move.end - move.start, -np.log(draw)
    shift = 0.25 * side * skew * depth
    reach = np.maximum(shift + np.sqrt(change * change + 2 * move.variance * depth + shift * shift), abs(change))
    return 0.5 * (move.start + move.end + side * reach)
