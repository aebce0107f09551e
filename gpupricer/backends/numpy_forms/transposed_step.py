"""The NumPy form of transposed_step.h, on sparse matrices. A plane has the axes (variance, spot)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpupricer.backends.numpy_forms.differences import chords, differences, factored
from gpupricer.base.arrays import Array


def _matrix(down: Array, up: Array) -> Any:
    """Return the matrix of weights on the falls to each neighbour."""
    down, up = down.ravel(), up.ravel()
    return sparse.diags([down[1:], -(down + up), up[:-1]], [-1, 0, 1], shape=(down.size, down.size), format="csr")


def _solver(down: Array, up: Array) -> Any:
    """Return a solver of the transpose of 1 less that matrix, along the last axis."""
    lower, upper = np.zeros((2, *down.shape))
    lower[..., 1:], upper[..., :-1] = -up[..., :-1], -down[..., 1:]
    return factored(lower, 1 + down + up, upper)


class SpotWeights(NamedTuple):
    """The generator's weights along the spot, and those of the slope that the mixed term takes."""

    down: Array
    up: Array
    mixed_down: Array
    mixed_up: Array

    @classmethod
    def of(cls, nodes: Array, level: Array, square: Any, carry: float, ends: tuple[Any, Any]) -> SpotWeights:
        """`square` is that of each node's leverage, and `ends` are the nodes of the barriers."""
        slopes, variance = chords(nodes, carry, *ends), level["variance"][:, None] * square
        own = (variance * curve + carry * slope for curve, slope in zip(differences(nodes), slopes, strict=False))
        return cls(*own, *(square**0.5 * slope for slope in slopes))


class TransposedStep:
    def __init__(
        self, level: Array, spots: SpotWeights, is_free: Array, dt: float, implicitness: float, correction: Any
    ) -> None:
        down, up, weight = spots.down * is_free, spots.up * is_free, implicitness * dt
        self._is_free, self._dt, self._correction = is_free, dt, correction if implicitness < 1 else (0, 0, 0)
        self._along_spot, self._slope = _matrix(down, up).T, _matrix(spots.mixed_down, spots.mixed_up)
        self._along_variance = _matrix(level["down"], level["up"]).T
        self._mixing = _matrix(level["mixed_down"], level["mixed_up"]).T
        self._spots = _solver(weight * down, weight * up)
        self._variances = _solver(*(weight * is_free.reshape(-1, 1) * level[side] for side in ("down", "up")))

    def _generate(self, x: Array, mixed: float, own: float) -> Array:
        x = x * self._is_free
        unmixed = (self._along_spot @ x.ravel()).reshape(x.shape) + self._along_variance @ x
        return self._dt * (mixed * (self._mixing @ x @ self._slope) + own * unmixed)

    def advance(self, mass: Array) -> tuple[Array, Array]:
        """Return the mass after the step, and what the fixed nodes have drawn."""
        (mixed, own, kept), change = self._correction, self._spots(self._variances(mass.T).T)
        if mixed > 0:
            first = self._generate(change, mixed, own) + kept * (mass - change)
            change = change + self._spots(self._variances(first.T).T)
        return mass + self._generate(change, 1, 1), change
