"""Chooses the steps at which Sobol points set a Brownian path, and the order in which they do."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.engines.montecarlo.kernels import PATHS

MOST_LEVELS = 64
DATE_LEVELS, STEP_LEVELS = 5, 4
"""The automatic choice halves a path so many times at its payoff's dates, and so many times at other steps."""


class Bisections(NamedTuple):
    """The Brownian bridges of some simulations, on the host."""

    records: Array
    first: Array
    points: Array
    """Each simulation's first record, and how many it has."""

    @classmethod
    def none(cls, size: int, dtype: np.dtype[Any]) -> Bisections:
        return cls(PATHS.records("Bisection", 1, dtype), *np.zeros((2, size), np.int64))

    @classmethod
    def at_every_step(cls, steps: Array, dtype: np.dtype[Any]) -> Bisections:
        """Return the textbook's bridges over so many steps, each of which has a variance of 1."""
        different, place = np.unique(steps, return_inverse=True)
        column = different[:, None]
        found = _bisected(column, column.astype(float), np.zeros(column.shape, bool), (0, MOST_LEVELS), dtype)
        return cls(found.records, found.first[place], found.points[place])

    @classmethod
    def at_dates(cls, steps: Array, lengths: Array, is_seen: Array, dtype: np.dtype[Any]) -> Bisections:
        """Return bridges that set the dates which the payoff sees first. The arrays have a column for each period."""
        return _bisected(steps, lengths, is_seen, (DATE_LEVELS, STEP_LEVELS), dtype)


def _points(ends: Array, dates: Array, levels: tuple[int, int]) -> Array:
    """Return each point's simulation, step, and the steps of its two neighbours, in the order in which they are set.

    Steps are numbered along one axis, on which a simulation goes from `ends[0]` to `ends[1]`. A gap is cut at the
    middle one of the `dates` within it, or else at its middle step. Times play no part, so bumps keep the order.
    """
    simulation, (left, right) = np.arange(ends.shape[1]), ends
    found, dates = [np.stack([2 * simulation, right, left, left])], np.append(dates, ends.max() + 1)
    for level in range(max(levels)):
        low, high = np.searchsorted(dates, left, side="right"), np.searchsorted(dates, right)
        is_dated = high > low
        point = np.where(is_dated, dates[(low + high - 1) // 2], (left + right) // 2)
        cuts = np.stack([2 * simulation + ~is_dated, point, left, right])
        found.append(cuts := cuts[:, (right - left > 1) & (level < np.where(is_dated, *levels))])
        if not cuts.size:
            break
        simulation, left, right = (cuts[0] // 2).repeat(2), cuts[[2, 1]].T.ravel(), cuts[[1, 3]].T.ravel()
    points = np.concatenate(found, axis=1)
    points = points[:, np.argsort(points[0], kind="stable")]  # a simulation's dates come before its other steps
    points[0] //= 2
    return points


def _bisected(
    steps: Array, lengths: Array, is_seen: Array, levels: tuple[int, int], dtype: np.dtype[Any]
) -> Bisections:
    reached = np.cumsum(steps, axis=1)
    starts = (reached.max() + 1) * np.arange(len(steps))
    reached += starts[:, None]
    simulation, *places = _points(np.stack([starts, reached[:, -1]]), reached[is_seen & (steps > 0)], levels)
    count, in_time = np.bincount(simulation), np.sort(places[0])
    first, ends, dt = np.cumsum(count) - count, np.cumsum(lengths, axis=1), lengths / np.maximum(steps, 1)

    def time_of(step: Array) -> Array:
        period = np.searchsorted(reached.ravel(), step)
        return (ends.flat[period] - (reached.flat[period] - step) * dt.flat[period]) * (step > starts[simulation])

    now, before, after = map(time_of, places)
    share = (now - before) / np.where(after > before, after - before, np.inf)
    point, left, right = (np.searchsorted(in_time, step, side="right") - first[simulation] for step in places)
    span_starts = np.maximum(np.append(0, in_time[:-1]), starts[simulation])
    records = PATHS.records(
        "Bisection",
        len(simulation),
        dtype,
        point=point,
        left=left,
        right=right,
        left_weight=1 - share,
        right_weight=share,
        deviation=np.sqrt(np.where(after > before, share * (after - now), now)),
        span_steps=in_time - span_starts,
        span_variance=time_of(in_time) - time_of(span_starts),
    )
    return Bisections(records, first, count)
