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


def _left_of(nodes: Array, starts: Array, sizes: Any, points: Array) -> Array:
    """Return the cell that each point is in, on the axis that has so many nodes from that start."""
    left, last = starts, starts + sizes - 2
    for bit in reversed(range(int(np.max(sizes) - 2).bit_length())):
        trial = np.minimum(left + (1 << bit), last)
        left = left + (nodes.take(trial) <= points) * (trial - left)
    return left - starts


def derivatives(x: Array, values: Array, points: Array) -> Array:
    """Return the value, slope and curvature of the polynomial through the nodes `x`.

    The first axis is the stencil's.
    """
    x, table = x.astype(float).reshape(len(x), *[1] * (values.ndim - 2), -1), values.astype(float)
    for order in range(1, len(x)):  # Newton's divided differences
        table[order:] = (table[order:] - table[order - 1 : -1]) / (x[order:] - x[:-order])
    value, slope, curve = table[-1], 0 * points, 0 * points
    for node, coefficient in zip(x[-2::-1], table[-2::-1], strict=True):
        gap = points - node
        value, slope, curve = value * gap + coefficient, slope * gap + value, curve * gap + 2 * slope
    return np.stack([value, slope, curve])


def stencil(start: Array, width: int, size: Any) -> Array:
    return np.clip(start, 0, size - width) + np.arange(width)[:, None]


def at_variance(variances: Array, values: Array, rows: Array, v0: Array, places: Array, size: Any) -> Array:
    """Return the values at today's variance, and on a two-factor grid their two derivatives by it.

    `places` are those among the flat `values` of the lowest variance, and each next one lies `size` further on.
    """
    if (levels := variances.shape[1]) == 1:
        return values.take(places)[None]
    cell = _left_of(variances, rows * levels, levels, v0)
    lines = stencil(cell + 1 - VARIANCE_STENCIL // 2, VARIANCE_STENCIL, levels)
    return derivatives(variances[rows, lines], values.take(places + size * lines[:, None]), v0)


def is_exercised(values: Array, payoff: Array, real: np.dtype[Any]) -> Array:
    return (payoff > 0) & (
        values <= payoff + np.finfo(real).eps * (3 * payoff if real == np.float32 else 8 * (1 + payoff))
    )


def run(first: int, last: int, *, all_nodes: Array, all_values: Array, results: Array, **given: Any) -> None:
    rows, spot, v0 = (given[name][first:last] for name in ("rows", "spots", "v0"))
    tasks, variances, half = given["tasks"][rows], given["all_variances"], SPOT_STENCIL // 2
    styles, terms = given["styles"][tasks["style"]], given["contracts"][tasks["problem"]]
    style, size, nodes_at, values_at = styles[0], styles["size"], tasks["first_node"], tasks["first_value"]

    def payoff_at(point: Array) -> Array:
        amount = np.maximum(terms["sign"] * (point - terms["strike"]), 0)
        return (amount > 0) * terms["cash"] if style["digital"] else amount

    left, is_live = _left_of(all_nodes, nodes_at, size, spot), given["periods"]["dormant"][tasks["first_period"]] == 0
    lowest, final = (
        np.where(is_live, styles["scale"] * terms[name].astype(np.int64), end)
        for name, end in (("lower_node", -1), ("upper_node", size))
    )
    if exercises := style["american"] and not style["knocks_in"]:
        near = np.clip(left + np.arange(1 - half, 1 + half)[:, None], 0, size - 1)
        values = at_variance(variances, all_values, rows, v0, values_at + near, size)[0]
        stops = is_exercised(values, payoff_at(all_nodes.take(nodes_at + near)), all_nodes.dtype)
        lowest = np.maximum(lowest, np.where(stops, near + 1, 0)[:half].max(axis=0))
        final = np.minimum(final, np.where(stops, near - 1, size)[half:].min(axis=0))

    places = stencil(np.minimum(np.maximum(left + 1 - half, lowest), final + 1 - SPOT_STENCIL), SPOT_STENCIL, size)
    values = at_variance(variances, all_values, rows, v0, values_at + places, size).swapaxes(0, 1)
    result = derivatives(all_nodes.take(nodes_at + places), values, spot).swapaxes(0, 1).reshape(-1, len(rows))
    if exercises:
        payoff, slope = payoff_at(spot), terms["sign"] * (not style["digital"])
        away = stops[half - 1] * 1 - stops[half]
        now = (
            (stops[half - 1] & stops[half]) | (away * (result[1] - slope) < 0) | ((result[0] <= payoff) & (payoff > 0))
        )
        result[:, now] = 0
        result[0, now], result[1, now] = payoff[now], slope[now]
    results[:, first:last] = result
