"""The NumPy form of jump_integral.h."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.numpy_forms.differences import differences, factored
from gpupricer.base.arrays import Array, count_below
from gpupricer.engines.pde.numpy_forms.line import Line, Step


class JumpIntegral:
    def __init__(self, line: Line, jumps: Any, fractions: Array, levels: int = 1) -> None:
        self.line, self.jumps = line, jumps
        self.earlier: dict[int, tuple[Array, Array]] = {}
        """For each layer, the last step's length and gain."""
        down, up = (np.repeat(each, levels, axis=1) for each in differences(line.nodes)[:2])
        heats = (jumps.variance * scale for scale in fractions["scale_real"] + 1j * fractions["scale_imaginary"])
        self._solves = [factored(-heat * down, 1 + heat * (down + up), -heat * up) for heat in heats]
        self._shares = fractions["weight_real"] + 1j * fractions["weight_imaginary"]
        point = jumps.factor * line.nodes
        self._start = np.clip(count_below(line.nodes[:, 0], point[:, 0])[:, None] - 2, 0, line.style.size - 4)
        x = [np.take_along_axis(line.nodes, self._start + k, axis=2) for k in range(4)]
        below, above, zero = (point - x[0]) / (x[1] - x[0]), (point - x[3]) / (x[3] - x[2]), 0 * point
        cubic = [np.prod([(point - x[j]) / (x[k] - x[j]) for j in range(4) if j != k], axis=0) for k in range(4)]
        ends = np.where(below < 0, [1 - below, below, zero, zero], [zero, zero, -above, 1 + above])
        self._weights = np.where((below < 0) | (above > 0), ends, cubic)

    def source(self, layer: int, values: Array, step: Step) -> Array:
        landed, fractions = self.line.landed(values), zip(self._shares, self._solves, strict=True)
        mean = landed + sum((share * (solve(landed + 0j) - landed)).real for share, solve in fractions)
        gain = sum(w * np.take_along_axis(mean, self._start + k, axis=2) for k, w in enumerate(self._weights)) - values
        dt, before = self.earlier.get(layer, (step.dt, gain))
        self.earlier[layer] = step.dt, gain + step.shrink * gain
        return self.jumps.rate * step.dt * (gain + step.dt / (2 * dt) * (gain - before))
