"""Reads values and derivatives off a solved grid, between its nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpupricer.core.arrays import Array, namespace
from gpupricer.core.trades import Exercise, Kind, Trades
from gpupricer.engines.exercise import payoff_at

SPOT_STENCIL = 6
VARIANCE_STENCIL = 4


class Grid(NamedTuple):
    """One launch's solutions."""

    problems: Array
    nodes: Array
    variances: Array | None
    values: Array
    """With the axes (problem or frame, variance, spot)."""
    failed: Array
    contracts: Array
    stages: Array


def _left_of(nodes: Array, rows: Array, points: Array) -> Array:
    size = nodes.shape[1]
    left, last = rows * size, rows * size + size - 2
    for bit in reversed(range((size - 2).bit_length())):
        trial = np.minimum(left + (1 << bit), last)
        left = left + (nodes.take(trial) <= points) * (trial - left)
    return left - rows * size


def _derivatives(x: Array, values: Array, points: Array) -> Array:
    """The value, slope and curvature of the polynomial through the nodes `x`. The first axis is the stencil's."""
    x, table = x.astype(float).reshape(len(x), *[1] * (values.ndim - 2), -1), values.astype(float)
    for order in range(1, len(x)):  # Newton's divided differences
        table[order:] = (table[order:] - table[order - 1 : -1]) / (x[order:] - x[:-order])
    value, slope, curve = table[-1], 0 * points, 0 * points
    for node, coefficient in zip(x[-2::-1], table[-2::-1], strict=True):
        gap = points - node
        value, slope, curve = value * gap + coefficient, slope * gap + value, curve * gap + 2 * slope
    return np.stack([value, slope, curve])


def _stencil(start: Array, width: int, size: int) -> Array:
    return np.clip(start, 0, size - width) + namespace(start).arange(width)[:, None]


def at_variance(grid: Grid, rows: Array, v0: Array, places: Array, frames: Array) -> Array:
    """The values at these places on the spot axis, and on a plane their two derivatives by the variance."""
    if grid.variances is None:
        return grid.values.take(frames * grid.values.shape[-1] + places)[None]
    left = _left_of(grid.variances, rows, v0)
    lines = _stencil(left + 1 - VARIANCE_STENCIL // 2, VARIANCE_STENCIL, grid.variances.shape[1])
    return _derivatives(grid.variances[rows, lines], grid.values[frames, lines[:, None], places], v0)


def is_exercised(values: Array, payoff: Array, grid: Grid) -> Array:
    return (payoff > 0) & (values <= payoff + 8 * np.finfo(grid.values.dtype).eps * (1 + payoff))


def read(grid: Grid, rows: Array, trades: Trades, kind: Kind) -> Array:
    """Row 3m + n is the m-th derivative by the variance and the n-th by the spot. A stencil crosses neither a
    barrier nor the exercise boundary, where gamma jumps."""
    size, left = grid.nodes.shape[1], _left_of(grid.nodes, rows, trades.spot)
    first, final = (grid.contracts[name][rows].astype(np.int64) for name in ("lower_node", "upper_node"))
    v0 = kind.model.first_variance(trades)
    exercises = kind.exercise == Exercise.AMERICAN and not kind.knock_ins
    if exercises:
        half = SPOT_STENCIL // 2
        near = np.clip(left + trades.xp.arange(1 - half, 1 + half)[:, None], 0, size - 1)
        values = at_variance(grid, rows, v0, near, rows)[0]
        stops = is_exercised(values, payoff_at(trades, grid.nodes.take(rows * size + near)), grid)
        first = np.maximum(first, np.where(stops, near + 1, 0)[:half].max(axis=0))
        final = np.minimum(final, np.where(stops, near - 1, size)[half:].min(axis=0))

    places = _stencil(
        np.minimum(np.maximum(left + 1 - SPOT_STENCIL // 2, first), final + 1 - SPOT_STENCIL), SPOT_STENCIL, size
    )
    values = at_variance(grid, rows, v0, places, rows).swapaxes(0, 1)
    result = _derivatives(grid.nodes.take(rows * size + places), values, trades.spot)
    result = result.swapaxes(0, 1).reshape(-1, len(rows))
    if exercises:
        payoff, slope = payoff_at(trades, trades.spot), trades.sign * kind.vanilla
        # In the boundary's cell, the spot is past the boundary if holding gains less as it moves away.
        away = stops[half - 1] * 1 - stops[half]
        now = (stops[half - 1] & stops[half]) | (away * (result[1] - slope) < 0)
        now |= (result[0] <= payoff) & (payoff > 0)
        result = np.where(now, 0, result)
        result[0], result[1] = result[0] + now * payoff, result[1] + now * slope
    return result
