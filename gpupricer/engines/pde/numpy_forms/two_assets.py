"""The NumPy form of two_assets.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.backends.numpy_forms.differences import factored
from gpupricer.base.arrays import Array


def items_at_once(launch: Launch) -> float:
    return 1


class _Equation:
    def __init__(self, step: Any, first: Any, second: Any, alive: Array) -> None:
        self._step, self._first, self._second = step, first[:, None], second
        axes = (
            (self._first, step.first_diffusion, step.first_drift),
            (second, step.second_diffusion, step.second_drift),
        )
        self._weights = [
            [diffusion * nodes[f"curve_{way}"] + drift * nodes[f"slope_{way}"] for way in ("down", "up")]
            for nodes, diffusion, drift in axes
        ]
        self._scale = alive * step.implicitness * step.dt

    def generate(self, x: Array) -> Array:
        wide, a, b = np.pad(x, 1, mode="edge"), self._first, self._second
        below, above, before, beyond = wide[:-2, 1:-1] - x, wide[2:, 1:-1] - x, wide[1:-1, :-2] - x, wide[1:-1, 2:] - x
        rising, falling = wide[2:, 2:] - x - above - beyond, wide[:-2, :-2] - x - below - before
        mixed = (
            rising * a["inverse_above"] * b["inverse_above"] + falling * a["inverse_below"] * b["inverse_below"]
        ) / 2
        if self._step.implicitness > 0:
            mixed = a["slope_up"] * (b["slope_up"] * rising + b["slope_down"] * (wide[2:, :-2] - x - above - before))
            mixed += a["slope_down"] * (
                b["slope_down"] * falling + b["slope_up"] * (wide[:-2, 2:] - x - below - beyond)
            )
        (down, up), (left, right) = self._weights
        return down * below + up * above + left * before + right * beyond + self._step.covariance * mixed

    def solve(self, x: Array) -> Array:
        (below, above), (before, beyond) = ([self._scale * each for each in own] for own in self._weights)
        x = factored(-below.T, (1 + below + above).T, -above.T)(x.T).T
        return factored(-before, 1 + before + beyond, -beyond)(x)


def run(first: int, last: int, *, grids: Array, nodes: Array, steps: Array, values: Array, **given: Any) -> None:
    for grid in grids[first:last].view(np.recarray):
        own, axes = slice(grid.first_value, grid.first_value + grid.rows * grid.columns), nodes[grid.first_node :]
        value, payoff, alive = (each[own].reshape(grid.rows, -1) for each in (values, given["payoffs"], given["alive"]))
        for step in steps[grid.first_step :][: grid.steps].view(np.recarray):
            equation = _Equation(step, axes[: grid.rows], axes[grid.rows :][: grid.columns], alive)
            change = explicit = np.where(
                alive > 0, step.dt * equation.generate(value), step.rebate / step.discount - value
            )
            if step.implicitness > 0:
                change = equation.solve(explicit)
            if 0 < step.implicitness < 1:
                change = change + equation.solve(alive * (explicit + step.dt / 2 * equation.generate(change) - change))
            value = np.maximum((value + change) * step.discount, payoff if step.exercises else -np.inf)
        values[own] = value.ravel()
