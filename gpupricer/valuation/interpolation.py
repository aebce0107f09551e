"""Interpolates a profit or loss between the scenarios that have been solved, and measures how well.

It is kriging with a Gaussian kernel. The scenarios are solved in the order of a pivoted Cholesky factorisation, so each
is the one that the earlier ones say least about (Müller and Schaback, 2009). The order depends on the shocks alone. How
far each solve then is from what the earlier ones foretold is a true test, and the latest of those give the error.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.valuation.shocked_markets import Moves

SCALES = {"spot": 0.25, "vol": 0.4, "rate": 0.5}
"""The size of a shock over which a price bends. Yields go as rates do."""
NOISE = 1e-6
"""What a solve may be off by, as a share of what the price moves over those scales."""
TESTS, SAFETY = 7, 2.5
"""The error comes from the root mean square of so many of the latest tests, times a margin."""


def coordinates(assets: Sequence[Moves]) -> Array:
    """Return each scenario as a point, in which the shocks to these assets are measured in their scales."""
    columns = []
    for moves in assets:
        columns.append(np.log1p(moves.spot.parallel())[:, None] / SCALES["spot"])
        for kind, move in zip(moves._fields[1:], moves[1:], strict=True):
            scale = SCALES["vol" if "vol" in kind else "rate"] * max(len(move.factors), 1) ** 0.5
            columns += [move.values / scale] * (kind != "own_rate" or move is not moves.rate)
    return np.concatenate(columns, axis=1)


class Basis:
    """Newton's basis on some points. Each of its functions is 0 at the points that came before."""

    def __init__(self, points: Array, most: int) -> None:
        self._points, self._functions = points, np.zeros((most, len(points)))
        self._unknown, self._order = np.full(len(points), 1 + NOISE**2), list[int]()

    def first(self, count: int) -> Array:
        """Return the first points to solve. `count` may not fall from one call to the next."""
        while (k := len(self._order)) < count:
            self._order.append(
                point := int(self._unknown.argmax() if k else np.square(self._points).sum(axis=1).argmin())
            )
            kernel = np.exp(-np.square(self._points - self._points[point]).sum(axis=1) / 2)
            kernel[point] += NOISE**2
            kernel -= np.einsum("k,kp->p", self._functions[:k, point], self._functions[:k])
            self._functions[k] = np.where(self._unknown > 0, kernel, 0) / self._unknown[point] ** 0.5
            self._unknown = np.where(
                self._unknown > 0, np.maximum(self._unknown - self._functions[k] ** 2, NOISE**2), 0
            )
            self._unknown[point] = 0
        return np.array(self._order)

    def interpolated(self, values: Array) -> tuple[Array, Array]:
        """Return the values at every point, and their errors, from those at the first. Each has a row for each trade.

        No library's matrix product is used, since its rounding would depend on how many trades there are.
        """
        functions, weights = self._functions[: len(self._order)], values.T.copy()
        for k, point in enumerate(self._order):
            weights[k] /= functions[k, point]
            weights[k + 1 :] -= functions[k, self._order[k + 1 :], None] * weights[k]
        size = SAFETY * np.sqrt(np.square(weights[-TESTS:]).cumsum(axis=0)[-1] / TESTS)
        return np.einsum("tk,kp->tp", weights.T.copy(), functions), size[:, None] * np.sqrt(self._unknown)
