"""The second factor of a model, which drives the spot's variance, as a grid needs to know it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpupricer.base.arrays import Array, decayed_time, namespace


class VolProcess(Protocol):
    """The factor is the field that the model's vega moves: a variance or a volatility. Each parameter has a value for
    each trade, and the factor's nodes have a row for each trade."""

    @property
    def start(self) -> Any: ...

    @property
    def rho(self) -> Any:
        """The correlation of its Brownian motion with the spot's."""

    def nodes(self, expiry: Array, steps: int) -> Array:
        """Return rising nodes that cover its paths up to the expiry."""

    def terms(self, nodes: Array) -> tuple[Array, Array, Array]:
        """Return the spot's variance at these nodes, and the factor's own drift and volatility."""

    def wander(self, expiry: Array) -> Array:
        """Return about how far the variance strays by the expiry, against its own size."""

    def roughness(self, expiry: Array) -> Array:
        """Return the same as if nothing pulled it back. Time steps must resolve that."""

    def tails(self, expiry: Array, deviation: Array, deviations: float) -> tuple[Array, Array]:
        """Return how much further down and up the log-spot goes than so many lognormal deviations would take it."""


class SquareRoot(NamedTuple):
    """dv = kappa (theta − v) dt + xi √v dW, with correlation rho to the spot."""

    v0: Any
    kappa: Any
    theta: Any
    xi: Any
    rho: Any

    @classmethod
    def of(cls, read: Callable[[str], Any]) -> SquareRoot:
        """Take each parameter from the column of its name."""
        return cls(*map(read, cls._fields))

    @property
    def start(self) -> Any:
        return self.v0

    def accrued(self, time: Any) -> Any:
        """Return the mean of the variance's integral up to this time."""
        lived = decayed_time(self.kappa, time)
        return self.v0 * lived + self.theta * np.maximum(time - lived, 0)

    def _deviation(self, expiry: Array) -> Array:
        return np.sqrt(np.maximum(self.accrued(expiry), 1e-10 * expiry))

    def nodes(self, expiry: Array, steps: int) -> Array:
        """They are even in the volatility near 0, so that the one-sided difference there is of second order."""
        typical, lived = self._deviation(expiry) / np.sqrt(expiry), decayed_time(self.kappa, expiry)
        highest_mean = np.maximum(self.v0, self.v0 + (self.theta - self.v0) * self.kappa * lived)
        top = np.maximum(1.3 * np.sqrt(highest_mean) + 2.2 * self.xi * np.sqrt(lived), typical)
        angles = np.arcsinh(top / typical)[:, None] * namespace(expiry).linspace(0, 1, steps + 1)
        return (typical[:, None] * np.sinh(angles)) ** 2

    def terms(self, nodes: Array) -> tuple[Array, Array, Array]:
        return nodes, self.kappa[:, None] * (self.theta[:, None] - nodes), self.xi[:, None] * np.sqrt(nodes)

    def wander(self, expiry: Array) -> Array:
        return self.xi * decayed_time(self.kappa, expiry) / self._deviation(expiry)

    def roughness(self, expiry: Array) -> Array:
        return self.xi * expiry / self._deviation(expiry)

    def tails(self, expiry: Array, deviation: Array, deviations: float) -> tuple[Array, Array]:
        tail = deviations**2 / 6 * self.xi * decayed_time(self.kappa, expiry)  # they are exponential
        return np.minimum(tail * (1.2 - self.rho), 12), np.minimum(tail * (1.2 + self.rho), 12)


def level_fields(process: VolProcess, nodes: Array) -> dict[str, Array]:
    """Return the fields of a kernel's `Level` at each node.

    At either end only the drift acts. At a variance of 0 that is the equation, whether Feller's condition holds or not.
    """
    gaps, inner, (variance, drift, vol) = np.diff(nodes), np.s_[:, 1:-1], process.terms(nodes)
    below, above = gaps[:, :-1], gaps[:, 1:]
    slope_down, slope_up = -above / (below * (below + above)), below / (above * (below + above))
    down, up, mixed_down, mixed_up = namespace(nodes).zeros((4, *nodes.shape))
    # On widening cells, this slope takes some diffusion away. If it took all, a sawtooth would grow.
    diffusion = np.maximum(vol[inner] ** 2, drift[inner] * (above - below))
    down[inner] = diffusion / (below * (below + above)) + drift[inner] * slope_down
    up[inner] = diffusion / (above * (below + above)) + drift[inner] * slope_up
    up[:, 0], down[:, -1] = drift[:, 0] / gaps[:, 0], np.maximum(-drift[:, -1], 0) / gaps[:, -1]
    mixing = process.rho[:, None] * (vol * np.sqrt(variance))[inner]
    mixed_down[inner], mixed_up[inner] = mixing * slope_down, mixing * slope_up
    return {"variance": variance, "down": down, "up": up, "mixed_down": mixed_down, "mixed_up": mixed_up}
