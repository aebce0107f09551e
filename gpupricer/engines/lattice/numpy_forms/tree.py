"""The NumPy form of tree.cu. Arrays have the axes (node, trade)."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import ndtr

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.lattice.kernels import TREE

MARGIN = 3
"""Node j is stored in row j + MARGIN."""


def items_at_once(launch: Launch) -> float:
    return 2**17 / (launch.arguments["steps"] + 8)


def _exercised_late(values: Array, spots: Array, late: Array, blurs: bool, t: Any) -> Array:
    excess = values - t.sign * (spots * np.exp(-t.dividend_yield * late) - t.strike * np.exp(-t.rate * late))
    padded = np.concatenate([excess[:1], excess, excess[-1:]])
    blur = blurs * np.sqrt(0.25 + 3 * np.maximum(late, 0) * (t.vol / t.spacing) ** 2)
    span = blur * np.abs(padded[2:] - padded[:-2]) / 2
    overlap = np.maximum(span - np.abs(excess), 0)
    return values + (late >= 0) * (np.maximum(-excess, 0) + overlap * overlap / (4 * span + np.finfo(span.dtype).tiny))


def run(
    first: int, last: int, *, steps: int, branches: int, reach: float, exercise: int, smooth: int, **given: Array
) -> None:
    lattices = given["lattices"][first:last]
    t = SimpleNamespace(**{name: lattices[name].copy() for name in lattices.dtype.names or ()})
    real, shrink = t.spot.dtype.type, np.expm1(-t.rate)
    halves = (real(reach) * np.sqrt(np.arange(steps + 1, dtype=real))).astype(int) + 2
    powers = np.exp(np.arange(-halves[-1], halves[-1] + 1, dtype=real)[:, None] * t.spacing)
    nodes = np.zeros((steps * (branches - 1) + 8, last - first), real)
    final, known = steps - smooth, slice(0)
    for step in range(final, -1, -1):
        centre, odd = divmod(step * (branches - 1), 2)
        low, high = max(centre - halves[step], -1), min(centre + halves[step], 2 * centre + odd + 1)
        scale = t.spot * np.exp(step * t.drift - odd * t.spacing / 2)
        spots = scale * powers[low - centre + halves[-1] :][: high + 1 - low]
        own = slice(low + MARGIN, high + 1 + MARGIN)
        if step < final:
            nodes[own.start : known.start] = nodes[known.start]
            nodes[known.stop : own.stop + branches] = nodes[known.stop - 1]
            down = nodes[own]
            change = shrink * down + t.up * (nodes[branches - 1 :][own] - down)
            values = down + (change + t.middle * (nodes[1:][own] - down) if branches == 3 else change)
        elif smooth:
            forward, paid = spots * np.exp(-t.dividend_yield), t.strike * (1 + shrink)
            d = np.log(forward / paid) / t.vol + t.vol / 2
            values = t.sign * (forward * ndtr(t.sign * d) - paid * ndtr(t.sign * (d - t.vol)))
        else:
            values = np.maximum(t.sign * (spots - t.strike), 0)
        if exercise == TREE.constant("AMERICAN"):
            values = np.maximum(values, t.sign * (spots - t.strike))
        elif exercise == TREE.constant("BERMUDAN") and ((late := given["lateness"][first:last, step]) >= 0).any():
            values = _exercised_late(values, spots, late, bool(smooth and step), t)
        nodes[own], known = values, own
    given["values"][first:last] = nodes[MARGIN - 1 : MARGIN + 2].T
