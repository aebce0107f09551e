"""The NumPy form of steps.h. Arrays have a row for each mirror and a column for each sample."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.core.arrays import Array

Uniforms = Callable[[Array, Array], Array]
"""Gives the uniforms of these mirrors and samples."""


def tiny(real: np.dtype[Any]) -> float:
    return 1e-30 if real == np.float32 else 1e-300


@dataclass
class State:
    scheme: str
    model: Any
    level: Array
    variance: Array

    def spot_of(self, level: Array) -> Array:
        return level if self.scheme == "EULER" else np.exp(level)

    def log_of(self, spot: Array) -> Array:
        return np.log(np.maximum(spot, tiny(spot.dtype)))

    def take_step(self, period: Any, normals: Iterator[Array], draw: Uniforms) -> Any:
        """Move the state, and return the variance of the level's move."""
        signs = np.array([[1], [-1]], self.level.dtype)[: len(self.level)]
        z = signs * next(normals)
        if self.scheme == "EXACT":
            self.level = self.level + (period["drift"] + period["deviation"] * z)
            return period["deviation"] ** 2
        if self.scheme == "EULER":
            return self._euler(period, z, draw)
        step = self._heston_qe if self.scheme == "HESTON_QE" else self._heston_euler
        return step(period, z, signs * next(normals))

    def _euler(self, period: Any, z: Array, draw: Uniforms) -> Array:
        start, beta = self.level + period["drift"] * self.level, self.model["beta"]
        power = start if beta == 1 else np.exp(beta * self.log_of(start))
        deviation = np.minimum(period["deviation"] * power, period["deviation_cap"])
        end, variance = start + deviation * z, deviation * deviation
        absorbed = (start <= 0) | (end <= 0)
        close = np.nonzero(~absorbed & (start * end < 12 * variance))
        if close[0].size:
            absorbed[close] = -2 * start[close] * end[close] > variance[close] * np.log(draw(*close))
        self.level = np.where(absorbed, 0, end)
        return variance

    def _heston_euler(self, period: Any, z: Array, other: Array) -> Array:
        usable, rho = np.maximum(self.variance, 0), self.model["rho"]
        integral = usable * period["dt"]
        deviation = np.sqrt(integral)
        self.level = self.level + (period["drift"] - integral / 2 + deviation * (rho * z + np.sqrt(1 - rho**2) * other))
        self.variance = self.variance + (
            (period["decay"] - 1) * usable + period["inflow"] + self.model["xi"] * deviation * z
        )
        return integral

    def _heston_qe(self, period: Any, z: Array, other: Array) -> Array:
        from scipy.special import ndtr

        v, xi, lean = self.variance, self.model["xi"], period["lean"]
        mean, spread = period["decay"] * v + period["inflow"], period["spread_slope"] * v + period["spread_base"]
        mean_square, scatter = mean * mean, xi**2 * spread
        centre = np.sqrt(np.maximum(mean_square - 0.5 * scatter, 0))
        width = spread / (2 * (mean + centre) + tiny(v.dtype))
        product, scaled = width * centre, xi * width
        surprise = z * (2 * np.sqrt(product) + scaled * z) - scaled
        following = np.maximum(mean + xi * surprise, 0)
        tilt = lean * scaled
        room = 1 - 2 * tilt
        move = lean * (surprise - 2 * lean * product / room) + tilt + 0.5 * np.log(room)

        wide = np.flatnonzero(scatter > 1.5 * mean_square)
        if wide.size:
            loading, mean = lean / xi, mean.take(wide)
            total = scatter.take(wide) + mean * mean
            scale = total / (2 * mean + tiny(v.dtype))
            tail = scale * np.log(np.maximum(2 * mean * mean / total / ndtr(-z.take(wide)), 1))
            following.put(wide, tail)
            move.put(wide, loading * tail - np.log1p(loading * mean / (1 - loading * scale)))

        integral = period["integral_slope"] * (v + following) + period["integral_base"]
        independent = (1 - self.model["rho"] ** 2) * integral
        self.level = self.level + (period["drift"] + move + np.sqrt(independent) * other - 0.5 * independent)
        self.variance = following
        return integral
