"""Refines and extrapolates each trade until its own error estimate meets its tolerance."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, groups, namespace


class Convergence(NamedTuple):
    """How a method's error falls from one level to the next."""

    ratio: float
    memory: float
    """Two levels can agree by chance, so the error is no less than this share of the change before."""
    fewest_levels: int
    caution: float = 0.2
    """Until there is a change before, the error is no less than this share of the extrapolation's own step."""
    trust: float = 1
    """The share of the last change that may be left."""


class Refined(NamedTuple):
    values: Array
    """The price in row 0, and whatever else the solver gives below it."""
    error: Array
    level: Array
    """Where each trade stopped."""
    finest: Array
    """The values there, before extrapolation."""
    change: Array
    """What the last level changed the extrapolated price by."""

    @classmethod
    def given(cls, values: Array) -> Refined:
        """Wrap the values on a grid or a tree of given size, which has no error."""
        xp = namespace(values)
        return cls(values, xp.full(values.shape[1], np.nan), xp.zeros(values.shape[1], np.int64), values, 0 * values[0])

    def take(self, rows: Array) -> Refined:
        return Refined._make(column[..., rows] for column in self)

    @property
    def scatter(self) -> Array:
        return np.stack([self.change, (self.values[0] - self.finest[0]) / 2])

    @property
    def both(self) -> Array:
        """The values and the finest, on a second axis."""
        return np.stack([self.values, self.finest], axis=1)


def extrapolated(coarse: Array, fine: Array, ratio: float) -> Array:
    """Take Richardson's step, for an error that falls by `ratio` from one level to the next."""
    return fine + (fine - coarse) / (ratio - 1)


def refine(
    solve: Callable[[Array, int], Array],
    tolerance: Array,
    last_level: Callable[[], Array],
    rounding: Callable[[Array, int, Array], Array],
    convergence: Convergence,
    hidden_error: Callable[[Array, int, Array], Array] | None = None,
) -> Refined:
    """Refine each trade until it meets its tolerance.

    `solve(rows, level)` gives those trades' values, and `rounding(rows, level, price)` the error that refinement cannot
    remove. The rest of the error is the change in the extrapolated price, or `hidden_error(rows, level, values)`
    where that is more.
    """
    ratio, memory, fewest_levels, caution, trust = convergence
    xp = namespace(tolerance)
    rows = xp.arange(len(tolerance))
    coarse = solve(rows, 0)
    result = Refined(
        np.empty_like(coarse),
        xp.empty(rows.size),
        xp.empty(rows.size, np.int64),
        np.empty_like(coarse),
        xp.empty(rows.size),
    )
    previous, earlier_change, level = coarse[0], xp.zeros(rows.size), 0
    while rows.size:
        level += 1
        fine = solve(rows, level)
        best = extrapolated(coarse, fine, ratio)
        change = np.abs(signed := best[0] - previous)
        if level + 1 < fewest_levels:
            coarse, previous, earlier_change = fine, best[0], change
            continue
        noise = rounding(rows, level, best[0])
        estimate = np.maximum(
            trust * change, memory * earlier_change if level > 2 else caution * np.abs(best[0] - fine[0])
        )
        if hidden_error:
            estimate = np.maximum(estimate, hidden_error(rows, level, fine))
        done = ~(estimate + noise > tolerance[rows])
        if rows.size == len(tolerance) and done.all():
            return Refined(best, estimate + noise, xp.full(rows.size, level), fine, signed)
        done |= (estimate < noise) | (level >= last_level()[rows])
        done, going = done.nonzero()[0], (~done).nonzero()[0]
        stopped = rows[done]
        result.values[:, stopped], result.finest[:, stopped] = best[:, done], fine[:, done]
        result.error[stopped] = (estimate + noise)[done]
        result.level[stopped], result.change[stopped] = level, signed[done]
        rows, coarse, previous = rows[going], fine[:, going], best[0, going]
        earlier_change = change[going]
    return result


def repriced(refined: Refined, solve: Callable[[Array, int], Array], convergence: Convergence) -> Array:
    """Return the prices that `solve` gives when every trade stops at the level that it stopped at before: extrapolated,
    and on that level alone.
    """
    price = namespace(refined.level).empty((2, len(refined.level)))
    for rows in groups(refined.level):
        level = int(refined.level[rows[0]])
        price[1, rows] = fine = solve(rows, level)[0]
        price[0, rows] = extrapolated(solve(rows, level - 1)[0], fine, convergence.ratio) if level else fine
    return price
