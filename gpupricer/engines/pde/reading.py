"""Reads values and derivatives off a grid, between its nodes."""

from __future__ import annotations

import numpy as np

from gpupricer.arrays import Array

STENCIL = np.arange(4)


def stencil(nodes: Array, rows: Array, points: Array, first: Array | int, final: Array | int) -> tuple[Array, Array]:
    """For each point, four places in its row of `nodes`, from `first` to `final` where possible; and the weights
    that give their cubic's value, slope and curvature, with shape (3, points, 4)."""
    last = nodes.shape[1] - 1
    left = np.zeros(len(points), np.int64)
    for bit in reversed(range(last.bit_length())):
        trial = np.minimum(left + (1 << bit), last)
        left = np.where(nodes[rows, trial] <= points, trial, left)
    places = np.clip(np.minimum(np.maximum(left - 1, first), final - 3), 0, last - 3)[:, None] + STENCIL
    x = nodes[rows[:, None], places]
    others = [np.roll(x, shift, axis=1) for shift in (1, 2, 3)]
    a, b, c = (points[:, None] - other for other in others)
    scale = (x - others[0]) * (x - others[1]) * (x - others[2])
    return places, np.stack([a * b * c, a * b + b * c + c * a, 2 * (a + b + c)]) / scale


def apply(weights: Array, values: Array) -> Array:
    """The three derivatives, on a new first axis, of `values` whose last two axes are (points, 4)."""
    rises = values - values[..., 1:2]
    terms = weights.reshape(3, *[1] * (values.ndim - 2), *weights.shape[1:]) * rises
    result = terms[..., 0] + terms[..., 2] + terms[..., 3]
    result[0] += values[..., 1]
    return result
