"""Smiles with no arbitrage, by Andreasen and Huge's (2011) implicit steps of Dupire's forward equation.

Any local variance above 0 gives prices that are convex in the strike and rise with time. Each expiry's is fitted in
turn. Strikes are shares of the forward, and the unknowns are time values, which keep their digits far from the money.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpupricer.backends.kernels import TRIDIAGONAL
from gpupricer.backends.runner import Runner
from gpupricer.base.arrays import Array

NODE_ANGLE, KNOT_ANGLE, MOST_KNOTS = 0.05, 0.22, 28
"""The spacing of nodes and of the local variance's knots, in asinh(moneyness / deviation)."""
STEPS = 8
"""No step is longer than one part in this of the expiry that it leads to."""
MOST_GROWTH = 0.15
"""Nor, after the first expiry, than this share of the time already gone: a longer one leaves a cusp in the density."""
FIRST_SHARE = 0.2
"""The share of the first expiry's variance, which is lognormal: a step from a point would leave a cusp in the density.
"""
STIFFNESS, MEMORY = 3, 0.3
"""What a bend in the local variance's logarithm costs, and a change from the expiry before, in half-spreads."""
MOST_ITERATIONS = 30
TAIL = 1e-200
LATER_RATIO = 4 / 3
"""Past the last quotes, each time of the surface is this many times the one before."""


class Smile(NamedTuple):
    """One expiry's quotes, by rising strike."""

    expiry: float
    variance: float
    """Total, at the money."""
    moneyness: Array
    """The logarithm of the strike over the forward."""
    log_value: Array
    """The logarithm of the time value over the forward."""
    uncertainty: Array
    """Half of the spread in that."""


class StrikeGrid:
    def __init__(self, deviation: float, low: float, high: float, runner: Runner) -> None:
        """Nodes crowd within a `deviation` of the money, which is one of them."""
        below, above = (math.ceil(math.asinh(abs(end) / deviation) / NODE_ANGLE) for end in (low, high))
        self.moneyness, self._money = deviation * np.sinh(NODE_ANGLE * np.arange(-below, above + 1)), below
        down, up = -np.expm1(-np.diff(self.moneyness)[:-1]), np.expm1(np.diff(self.moneyness)[1:])
        self._down, self._up = (np.pad(1 / (side * (down + up)), 1) for side in (down, up))
        self._kink = np.zeros(self.moneyness.size)
        self._kink[below] = 1 / (down + up)[below - 1]
        self._runner = runner

    def lognormal(self, variance: float) -> Array:
        from scipy.special import ndtr

        y, deviation = self.moneyness, math.sqrt(variance)
        d = -np.abs(y) / deviation
        return np.maximum(
            np.exp(np.minimum(y, 0)) * ndtr(d + deviation / 2) - np.exp(np.maximum(y, 0)) * ndtr(d - deviation / 2), 0
        )

    def _solved(self, variance: Array, rhs: Array) -> Array:
        (systems, size), runner = rhs.shape, self._runner
        x, faults = runner.empty(rhs.shape), runner.empty(systems)
        runner.run(
            TRIDIAGONAL.variant(),
            systems,
            cost=4 * size,
            scratch=4 * size,
            layout={"width": size},
            lower=-variance * self._down,
            diag=1 + variance * (self._down + self._up),
            upper=-variance * self._up,
            rhs=rhs,
            rows=TRIDIAGONAL.records("Rows", systems, rhs=np.arange(systems)),
            size=size,
            one_matrix=True,
            x=x,
            faults=faults,
        )
        return runner.fetch(x)

    def steps(self, values: Array, variance: Array, lengths: Array) -> Array:
        """Return the time values at the start and after each step, whose variance is this times its length."""
        found = [values]
        for own in lengths[:, None] * variance:
            found.append(self._solved(own, (found[-1] + own * self._kink)[None])[0])
        return np.array(found)

    def slopes(self, steps: Array, variance: Array, lengths: Array, basis: Array) -> Array:
        """Return the derivatives of the last values, by the weight of each function of the basis in the variance's
        logarithm.
        """
        slopes = np.zeros(basis.shape)
        for change, length in zip(np.diff(steps, axis=0), lengths, strict=True):
            slopes = self._solved(length * variance, slopes + basis * change)
        return slopes

    def stencils(self, points: Array) -> tuple[Array, Array]:
        """Return four nodes and weights for each point, all on its own side of the kink at the money."""
        start = np.clip(np.searchsorted(self.moneyness, points) - 2, 1, self.moneyness.size - 5)
        nodes = np.where(points < 0, np.minimum(start, self._money - 3), np.maximum(start, self._money)) + np.c_[:4]
        y, is_other = self.moneyness[nodes], ~np.eye(4, dtype=bool)[:, :, None]
        return nodes, np.prod(np.where(is_other, (points - y) / np.where(is_other, y[:, None] - y, 1), 1), axis=1)


def _basis(grid: StrikeGrid, smile: Smile) -> Array:
    """Return cubic B-splines over the quotes, and flat beyond them."""
    deviation = math.sqrt(smile.variance)
    low, high = np.arcsinh(smile.moneyness[[0, -1]] / deviation) + KNOT_ANGLE * np.array([-1, 1])
    spans = min(math.ceil((high - low) / KNOT_ANGLE), MOST_KNOTS)
    place = np.clip((np.arcsinh(grid.moneyness / deviation) - low) / (high - low), 0, 1) * spans
    distance = np.abs(place - np.c_[-1 : spans + 2])
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def _fitted(
    grid: StrikeGrid, smile: Smile, values: Array, prior: Array, lengths: Array, ceiling: Array
) -> tuple[Array, Array]:
    """Return the logarithm of a step's local variance, and the steps, by Gauss and Newton's method on a loss that a
    stale quote cannot pull far. Outside the quotes, values stay under the `ceiling` that later expiries set.
    """
    basis, (nodes, shares) = _basis(grid, smile), grid.stencils(smile.moneyness)
    is_outside = (grid.moneyness < smile.moneyness[0]) | (grid.moneyness > smile.moneyness[-1])
    capped, size = np.flatnonzero(is_outside & np.isfinite(ceiling)), len(basis)
    bends = np.diff(np.eye(size), 2, axis=0)
    penalty = STIFFNESS**2 * bends.T @ bends + MEMORY**2 * np.eye(size)
    usual = basis @ prior / basis.sum(axis=1)

    def tried(weights: Array) -> tuple[Array, Array, Array]:
        variance = np.exp(np.clip(weights @ basis, -40, 5))
        reached = grid.steps(values, variance, lengths)
        logs = np.log(reached[-1] + TAIL)
        misses = ((shares * logs[nodes]).sum(axis=0) - smile.log_value) / smile.uncertainty
        return variance, reached, np.append(misses, 5 * np.maximum(logs[capped] - ceiling[capped], 0))

    def loss(weights: Array, misses: Array, reach: float) -> float:
        held = STIFFNESS**2 * np.sum((bends @ weights) ** 2) + MEMORY**2 * np.sum((weights - usual) ** 2)
        return float(reach**2 * np.log1p((misses / reach) ** 2).sum() + held)

    weights, damping = usual, 1e-6
    variance, reached, misses = tried(weights)
    for _ in range(MOST_ITERATIONS):
        reach = max(2 * float(np.quantile(np.abs(misses[: smile.uncertainty.size]), 0.7)), 2)
        slopes = grid.slopes(reached, variance, lengths, basis) / (reached[-1] + TAIL)
        jacobian = np.hstack(
            [
                (shares * slopes[:, nodes]).sum(axis=1) / smile.uncertainty,
                5 * slopes[:, capped] * (misses[smile.uncertainty.size :] > 0),
            ]
        )
        weighted = jacobian / (1 + (misses / reach) ** 2)
        normal, gradient = weighted @ jacobian.T + penalty, weighted @ misses + penalty @ weights - MEMORY**2 * usual
        before = loss(weights, misses, reach)
        while True:
            step = np.linalg.solve(normal + damping * np.trace(normal) / size * np.eye(size), gradient)
            trial = weights - step / max(np.abs(step).max() / 1.5, 1)
            found = tried(trial)
            if (gain := before - loss(trial, found[2], reach)) > 0 or damping > 1:
                break
            damping = max(30 * damping, 1e-6)
        if gain > 0:
            weights, (variance, reached, misses), damping = trial, found, damping / 30
        if not gain > 0.005 * before + 0.05:
            break
    return np.log(variance), reached


def _ceilings(grid: StrikeGrid, smiles: Sequence[Smile]) -> Array:
    """Return, for each expiry, the lowest price at which any later one is quoted."""
    quoted = [np.interp(grid.moneyness, s.moneyness, s.log_value, np.inf, np.inf) for s in smiles[1:]]
    return np.minimum.accumulate([np.full(grid.moneyness.size, np.inf), *quoted[::-1]])[::-1] - 0.05


def _times(start: float, end: float, growth: float) -> Array:
    """Return the ends of equal steps, after any that must be shorter to keep within the `growth`."""
    times = [start]
    while growth * times[-1] < min(end / STEPS, (end - times[-1]) / 2):
        times.append(times[-1] * (1 + growth))
    return np.append(times[:-1], np.linspace(times[-1], end, math.ceil(STEPS * (1 - times[-1] / end)) + 1))


def slices(grid: StrikeGrid, smiles: Sequence[Smile], horizon: float) -> Iterator[tuple[float, Array]]:
    """Yield times and time values: from the first expiry to the last, and on to the `horizon` as the smile fades."""
    time, variance = FIRST_SHARE * smiles[0].expiry, FIRST_SHARE * smiles[0].variance
    values, shape = grid.lognormal(variance), np.zeros(grid.moneyness.size)
    for smile, ceiling in zip(smiles, _ceilings(grid, smiles), strict=True):
        times = _times(time, smile.expiry, math.inf if smile is smiles[0] else MOST_GROWTH)
        lengths = np.diff(times) / np.diff(times).max()
        gained = max(smile.variance - variance, 0.05 * smile.variance * (1 - time / smile.expiry))
        stretched = np.interp(grid.moneyness * math.sqrt(variance / smile.variance) ** 0.5, grid.moneyness, shape)
        logs, reached = _fitted(grid, smile, values, stretched + math.log(gained / lengths.sum()), lengths, ceiling)
        found = zip(times[1:], reached[1:], strict=True)
        yield from [(smile.expiry, reached[-1])] if smile is smiles[0] else found
        shape = np.clip(logs - np.interp(0, grid.moneyness, logs), -3, 4)
        time, variance, values = smile.expiry, smile.variance, reached[-1]
    while time < horizon:
        values = grid.steps(
            values, np.exp(shape * smiles[-1].expiry / time) * variance / smiles[-1].expiry * time / 12, np.ones(4)
        )[-1]
        yield (time := time * LATER_RATIO), values
