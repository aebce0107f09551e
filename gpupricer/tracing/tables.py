"""Reads a table of local volatility. This is the NumPy form of kernels/volatility/table.h."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, namespace

NODES = 512


def place_of(distance: Array) -> Array:
    """Return the place among a row's nodes of a log-spot that is so many of the table's widths from its centre."""
    return np.clip((NODES - 1) / 2 * (1 + distance / (1 + np.abs(distance))), 0, NODES - 2)


def _around(table: Array, row: Any, distance: Array) -> tuple[Array, Array, Array]:
    """Return the entry before each place, the rise to the next, and the share of the way there."""
    place, flat = place_of(distance), table.reshape(-1)
    node = np.nan_to_num(place).astype(np.int64)
    start = namespace(node).asarray(row).astype(np.int64) * NODES + node
    return flat[start], flat[start + 1] - flat[start], place - node.astype(place.dtype)


def height_at(table: Array, row: Any, distance: Array) -> Array:
    here, rise, share = _around(table, row, distance)
    return here + share * rise


def incline_at(table: Array, row: Any, distance: Array) -> Array:
    """Return the slope of `height_at` in the distance."""
    return (NODES - 1) / 2 / (1 + np.abs(distance)) ** 2 * _around(table, row, distance)[1]
