"""Reads values and derivatives off a solved grid, between its nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array
from gpupricer.engines.exercise import payoff_at
from gpupricer.trades import Exercise, Kind, Payoff, Trades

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
    last, left = nodes.shape[1] - 1, np.zeros(len(points), np.int64)
    for bit in reversed(range(last.bit_length())):
        trial = np.minimum(left + (1 << bit), last - 1)
        left = np.where(nodes[rows, trial] <= points, trial, left)
    return left


def _weights(x: Array, points: Array) -> Array:
    """Those that give the value, slope and curvature of the polynomial through the nodes `x`."""
    value, slope, curve = np.ones_like(x), np.zeros_like(x), np.zeros_like(x)
    for shift in range(1, len(x)):  # Lagrange's product, with its derivatives
        other = np.roll(x, shift, axis=0)
        inverse = 1 / (x - other)
        factor = (points - other) * inverse
        value, slope, curve = value * factor, slope * factor + value * inverse, curve * factor + 2 * slope * inverse
    return np.stack([value, slope, curve])


def _apply(weights: Array, values: Array) -> Array:
    """The three derivatives, on a new first axis, of `values` whose first axis is the stencil's."""
    middle = values[len(values) // 2]
    weights = weights.reshape(*weights.shape[:2], *[1] * (values.ndim - 2), -1)
    result = sum((weights[:, k] * (value - middle) for k, value in enumerate(values)), np.zeros(1))
    result[0] += middle
    return result


def _stencil(start: Array, width: int, size: int) -> Array:
    return np.clip(start, 0, size - width) + np.arange(width)[:, None]


def at_variance(grid: Grid, rows: Array, v0: Array, places: Array, frames: Array) -> Array:
    """The values at these places on the spot axis, and under Heston their two derivatives by the variance."""
    if grid.variances is None:
        return grid.values[frames, 0, places][None]
    left = _left_of(grid.variances, rows, v0)
    lines = _stencil(left + 1 - VARIANCE_STENCIL // 2, VARIANCE_STENCIL, grid.variances.shape[1])
    return _apply(_weights(grid.variances[rows, lines], v0), grid.values[frames, lines[:, None], places])


def is_exercised(values: Array, payoff: Array, grid: Grid) -> Array:
    return (payoff > 0) & (values <= payoff + 8 * np.finfo(grid.contracts["top"].dtype).eps * (1 + payoff))


def read(grid: Grid, rows: Array, trades: Trades, kind: Kind) -> Array:
    """Row 3m + n is the m-th derivative by the variance and the n-th by the spot. A stencil crosses neither a
    barrier nor the exercise boundary, where gamma jumps."""
    size, left = grid.nodes.shape[1], _left_of(grid.nodes, rows, trades.spot)
    first, final = (grid.contracts[name][rows].astype(np.int64) for name in ("lower_node", "upper_node"))
    exercises = kind.exercise == Exercise.AMERICAN and not kind.knock_ins
    if exercises:
        half = SPOT_STENCIL // 2
        near = np.clip(left + np.arange(1 - half, 1 + half)[:, None], 0, size - 1)
        values = at_variance(grid, rows, trades.v0, near, rows)[0]
        stops = is_exercised(values, payoff_at(trades, grid.nodes[rows, near]), grid)
        first = np.maximum(first, np.where(stops, near + 1, 0)[:half].max(axis=0))
        final = np.minimum(final, np.where(stops, near - 1, size)[half:].min(axis=0))

    places = _stencil(
        np.minimum(np.maximum(left + 1 - SPOT_STENCIL // 2, first), final + 1 - SPOT_STENCIL), SPOT_STENCIL, size
    )
    values = at_variance(grid, rows, trades.v0, places, rows).swapaxes(0, 1)
    result = _apply(_weights(grid.nodes[rows, places], trades.spot), values).swapaxes(0, 1).reshape(-1, len(rows))
    if exercises:
        payoff, slope = payoff_at(trades, trades.spot), trades.sign * (kind.payoff == Payoff.VANILLA)
        # In the boundary's cell, the spot is past the boundary if holding gains less as it moves away.
        away = stops[half - 1] * 1 - stops[half]
        now = (stops[half - 1] & stops[half]) | (away * (result[1] - slope) < 0)
        now |= (result[0] <= payoff) & (payoff > 0)
        result[:, now] = 0
        result[0, now], result[1, now] = payoff[now], slope[now]
    return result
