"""Helpers for code that runs on NumPy and CuPy arrays alike."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Array: TypeAlias = NDArray[Any]
Numbers: TypeAlias = Any
"""A scalar, a list, a NumPy or CuPy array, or a pandas or Polars column."""
SAME_DATE = 1e-9
"""Dates closer than this share of the time to them are one date."""


def on_device(value: object) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(value, getattr(cupy, "ndarray", ()))


def namespace(*values: object) -> Any:
    """Return CuPy if any value lives on a device, else NumPy."""
    return sys.modules["cupy"] if "cupy" in sys.modules and any(map(on_device, values)) else np


def to_host(value: Any) -> Any:
    return value.get() if on_device(value) else value


def is_array(value: object) -> bool:
    return getattr(value, "ndim", 0) > 0


def holds_anywhere(condition: Any) -> bool:
    """Return whether a flag, or any flag of an array, is set."""
    return bool(condition.any() if getattr(condition, "size", 1) != 1 else condition)


def choose(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Return what `np.where` would, where any argument may be one number for all the trades.

    CuPy refuses a Python bool as the condition. It also refuses the 0-d array that NumPy returns for three numbers.
    """
    if is_array(condition):
        return np.where(condition, chosen, otherwise)
    found = np.where(np.bool_(bool(condition)), chosen, otherwise)
    return found if is_array(found) else found[()]


def as_column(value: Any) -> Any:
    """Shape a number for each trade, or one for all, so that it broadcasts against a table with a row for each."""
    return value[:, None] if is_array(value) else value


def distinct_rows(columns: list[Array]) -> tuple[Array, Array]:
    """Return one representative of each distinct row of these columns, and each row's place among them."""
    xp = namespace(*columns)
    if len(columns[-1]) < 2:
        return xp.arange(len(columns[-1])), xp.arange(len(columns[-1]))
    starts, leading = xp.ones(len(columns[-1]), bool), xp.sort(columns[-1])
    if (leading[1:] != leading[:-1]).all():  # one column tells them apart, and sorts many times quicker
        order = xp.argsort(columns[-1])
    else:
        order, starts[1:] = np.lexsort(columns) if xp is np else xp.lexsort(xp.stack(columns)), False
        for column in columns:
            ordered = column.take(order)
            starts[1:] |= ordered[1:] != ordered[:-1]
    inverse = xp.empty(order.size, np.int64)
    inverse[order] = xp.cumsum(starts) - 1
    return order[starts], inverse


def groups(*columns: Array) -> Iterator[Array]:
    """Yield the rows of each distinct combination of values, in ascending order within a group."""
    size, xp = len(columns[0]), namespace(*columns)
    varying = [column for column in columns if size > 1 and (column != column[0]).any()]
    if varying:
        _, inverse = distinct_rows(varying)
        order, ends = xp.argsort(inverse, kind="stable"), np.cumsum(to_host(xp.bincount(inverse))).tolist()
        yield from (order[start:end] for start, end in zip([0, *ends], ends, strict=False))
    elif size:
        yield xp.arange(size)


def chunks(rows: Array, size: float) -> Iterator[Array]:
    """Yield consecutive pieces of at most `size` rows, and at least one."""
    step = max(int(size), 1)
    for start in range(0, len(rows), step):
        yield rows[start : start + step]


def count_below(ascending: Array, values: Array) -> Array:
    """Count how many entries of each row of `ascending` lie below each of that row's `values`."""
    length = ascending.shape[1]
    if length <= 16 and length * values.size < 2**22:  # a few whole-table comparisons beat a search
        return (ascending.T[:, :, None] < values).sum(axis=0)
    count = namespace(values).zeros(values.shape, np.int64)
    for bit in reversed(range(length.bit_length())):
        trial = np.minimum(count + (1 << bit), length)
        count = np.where(np.take_along_axis(ascending, trial - 1, axis=1) < values, trial, count)
    return count


def tiny(like: Any) -> float:
    """Return a kernel's `TINY`, in this array's precision."""
    return 1e-300 if getattr(like, "dtype", None) == np.float64 else 1e-30


def present(codes: Any, table: Sequence[T]) -> list[tuple[T, Any]]:
    """Return each entry of `table` that some code stands for, with its mask, or with True if it is the only one."""
    if not is_array(codes):
        return [(table[int(codes)], True)]
    found = np.flatnonzero(to_host(namespace(codes).bincount(codes.astype(np.int64)))) if codes.any() else [0]
    return [(table[int(code)], len(found) == 1 or codes == code) for code in found]


def merged(entries: list[tuple[T, Any]], value: Callable[[T], Any]) -> Any:
    """Return what `value` gives for each of the entries that are `present`, within that entry's mask."""
    found = value(entries[0][0])
    for each, here in entries[1:]:
        found = choose(here, value(each), found)
    return found


def stacked(parts: Sequence[Array]) -> Array:
    """Join host arrays along their first axis. Those whose last axis is shorter are padded with zeros."""
    found, done = np.zeros((sum(map(len, parts)), *parts[0].shape[1:-1], max(part.shape[-1] for part in parts))), 0
    for part in parts:
        found[done : done + len(part), ..., : part.shape[-1]], done = part, done + len(part)
    return found


def beside(output: Array, like: Array) -> Array:
    """Return a kernel's output where the work was planned, which is where `like` is."""
    return output if on_device(like) else to_host(output)


def row_sums(table: Array) -> Array:
    """Sum each row, in an order that padding does not change."""
    return table.cumsum(axis=1)[:, -1]


def decayed_time(speed: Any, time: Any) -> Array:
    """Return (1 − exp(−speed × time)) / speed, which is `time` at speed 0."""
    falling = (abs(speed) < 1e-100) * -2e-100 - speed
    return np.expm1(falling * time) / falling


def lagrange_weights(nodes: Array, points: Array) -> Array:
    """Return the weight of each node, on the last axis, in the polynomial's value at its row's point."""
    is_own = np.eye(nodes.shape[-1], dtype=bool)
    gaps = nodes[..., :, None] - nodes[..., None, :] + is_own
    return np.where(is_own, 1, (points[..., None] - nodes)[..., None, :] / gaps).prod(axis=-1)
