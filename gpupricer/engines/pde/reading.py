"""Reads values and derivatives off a grid, between its nodes."""

from __future__ import annotations

import numpy as np

from gpupricer.arrays import Array


def stencil(
    nodes: Array, rows: Array, points: Array, first: Array | int, final: Array | int, width: int
) -> tuple[Array, Array]:
    """For each point, `width` places in its row of `nodes`, from `first` to `final` where possible; and the
    weights that give their polynomial's value, slope and curvature. Shapes: (width, points), (3, width, points)."""
    last = nodes.shape[1] - 1
    left = np.zeros(len(points), np.int64)
    for bit in reversed(range(last.bit_length())):
        trial = np.minimum(left + (1 << bit), last)
        left = np.where(nodes[rows, trial] <= points, trial, left)
    start = np.minimum(np.maximum(left + 1 - width // 2, first), final + 1 - width)
    places = np.clip(start, 0, last + 1 - width) + np.arange(width)[:, None]
    x = nodes[rows, places]
    value, slope, curve = np.ones_like(x), np.zeros_like(x), np.zeros_like(x)
    for shift in range(1, width):  # Lagrange's product, with its derivatives
        other = np.roll(x, shift, axis=0)
        inverse = 1 / (x - other)
        factor = (points - other) * inverse
        value, slope, curve = value * factor, slope * factor + value * inverse, curve * factor + 2 * slope * inverse
    return places, np.stack([value, slope, curve])


def apply(weights: Array, values: Array) -> Array:
    """The three derivatives, on a new first axis, of `values` whose first axis is the stencil's."""
    middle = values[len(values) // 2]
    weights = weights.reshape(*weights.shape[:2], *[1] * (values.ndim - 2), -1)
    result = sum((weights[:, k] * (value - middle) for k, value in enumerate(values)), np.zeros(1))
    result[0] += middle
    return result
