"""The NumPy form of jump_integral.h."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, count_below
from gpupricer.engines.pde.numpy_forms.line import Line, Step, differences, factored


class JumpIntegral:
    def __init__(self, line: Line, jumps: Any, series: Array, levels: int = 1) -> None:
        self.line, self.jumps, self.series = line, jumps, series
        self.earlier: dict[int, tuple[Array, Array]] = {}
        """For each layer, the last step's length and gain."""
        down, up = (np.repeat(each, levels, axis=1) for each in differences(line.nodes)[:2])
        self._solve = factored(-jumps.heat * down, 1 + jumps.heat * (down + up), -jumps.heat * up)
        point = jumps.factor * line.nodes
        self._start = np.clip(count_below(line.nodes[:, 0], point[:, 0])[:, None] - 2, 0, line.style.size - 4)
        x = [np.take_along_axis(line.nodes, self._start + k, axis=2) for k in range(4)]
        below, above, zero = (point - x[0]) / (x[1] - x[0]), (point - x[3]) / (x[3] - x[2]), 0 * point
        cubic = [np.prod([(point - x[j]) / (x[k] - x[j]) for j in range(4) if j != k], axis=0) for k in range(4)]
        ends = np.where(below < 0, [1 - below, below, zero, zero], [zero, zero, -above, 1 + above])
        self._weights = np.where((below < 0) | (above > 0), ends, cubic)

    def source(self, layer: int, values: Array, step: Step) -> Array:
        older, newer = 0 * values, self.line.landed(values)
        mean = self.series[0] * newer
        for n, coefficient in enumerate(self.series[1:]):
            older, newer = newer, (2 if n else 1) * (2 * self._solve(newer) - newer) - older
            mean += coefficient * newer
        gain = sum(w * np.take_along_axis(mean, self._start + k, axis=2) for k, w in enumerate(self._weights)) - values
        dt, before = self.earlier.get(layer, (step.dt, gain))
        self.earlier[layer] = step.dt, gain + step.shrink * gain
        return self.jumps.rate * step.dt * (gain + step.dt / (2 * dt) * (gain - before))
