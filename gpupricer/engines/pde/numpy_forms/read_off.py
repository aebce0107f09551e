"""The NumPy form of read_off.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.pde.kernels import READ_OFF

SPOT_STENCIL, VARIANCE_STENCIL = READ_OFF.constant("SPOT_STENCIL"), READ_OFF.constant("VARIANCE_STENCIL")


def items_at_once(launch: Launch) -> float:
    return 2**14


def _left_of(nodes: Array, rows: Array, points: Array) -> Array:
    size = nodes.shape[1]
    left, last = rows * size, rows * size + size - 2
    for bit in reversed(range((size - 2).bit_length())):
        trial = np.minimum(left + (1 << bit), last)
        left = left + (nodes.take(trial) <= points) * (trial - left)
    return left - rows * size


def derivatives(x: Array, values: Array, points: Array) -> Array:
    """The value, slope and curvature of the polynomial through the nodes `x`. The first axis is the stencil's."""
    x, table = x.astype(float).reshape(len(x), *[1] * (values.ndim - 2), -1), values.astype(float)
    for order in range(1, len(x)):  # Newton's divided differences
        table[order:] = (table[order:] - table[order - 1 : -1]) / (x[order:] - x[:-order])
    value, slope, curve = table[-1], 0 * points, 0 * points
    for node, coefficient in zip(x[-2::-1], table[-2::-1], strict=True):
        gap = points - node
        value, slope, curve = value * gap + coefficient, slope * gap + value, curve * gap + 2 * slope
    return np.stack([value, slope, curve])


def stencil(start: Array, width: int, size: int) -> Array:
    return np.clip(start, 0, size - width) + np.arange(width)[:, None]


def at_variance(variances: Array, values: Array, rows: Array, v0: Array, places: Array, frames: Array) -> Array:
    """The values at these places on the spot axis, and on a plane their two derivatives by the variance."""
    if values.shape[1] == 1:
        return values.take(frames * values.shape[-1] + places)[None]
    lines = stencil(_left_of(variances, rows, v0) + 1 - VARIANCE_STENCIL // 2, VARIANCE_STENCIL, variances.shape[1])
    return derivatives(variances[rows, lines], values[frames, lines[:, None], places], v0)


def is_exercised(values: Array, payoff: Array, real: np.dtype[Any]) -> Array:
    return (payoff > 0) & (
        values <= payoff + np.finfo(real).eps * (3 * payoff if real == np.float32 else 8 * (1 + payoff))
    )


def run(first: int, last: int, *, all_nodes: Array, all_values: Array, results: Array, **given: Any) -> None:
    rows, spot, v0 = (given[name][first:last] for name in ("rows", "spots", "v0"))
    style, terms, variances, half = (
        given["style"][0],
        given["contracts"][rows],
        given["all_variances"],
        SPOT_STENCIL // 2,
    )

    def payoff_at(point: Array) -> Array:
        amount = np.maximum(terms["sign"] * (point - terms["strike"]), 0)
        return (amount > 0) * terms["cash"] if style["digital"] else amount

    size, left = all_nodes.shape[1], _left_of(all_nodes, rows, spot)
    lowest, final = (terms[name].astype(np.int64) for name in ("lower_node", "upper_node"))
    if exercises := style["american"] and not style["knocks_in"]:
        near = np.clip(left + np.arange(1 - half, 1 + half)[:, None], 0, size - 1)
        values = at_variance(variances, all_values, rows, v0, near, rows)[0]
        stops = is_exercised(values, payoff_at(all_nodes.take(rows * size + near)), all_nodes.dtype)
        lowest = np.maximum(lowest, np.where(stops, near + 1, 0)[:half].max(axis=0))
        final = np.minimum(final, np.where(stops, near - 1, size)[half:].min(axis=0))

    places = stencil(np.minimum(np.maximum(left + 1 - half, lowest), final + 1 - SPOT_STENCIL), SPOT_STENCIL, size)
    values = at_variance(variances, all_values, rows, v0, places, rows).swapaxes(0, 1)
    result = derivatives(all_nodes.take(rows * size + places), values, spot).swapaxes(0, 1).reshape(-1, len(rows))
    if exercises:
        payoff, slope = payoff_at(spot), terms["sign"] * (not style["digital"])
        away = stops[half - 1] * 1 - stops[half]
        now = (
            (stops[half - 1] & stops[half]) | (away * (result[1] - slope) < 0) | ((result[0] <= payoff) & (payoff > 0))
        )
        result[:, now] = 0
        result[0, now], result[1, now] = payoff[now], slope[now]
    results[:, first:last] = result
