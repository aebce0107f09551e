"""The NumPy form of leverage.cu."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.backends.numpy_forms.differences import differences, factored
from gpupricer.backends.numpy_forms.transposed_step import SpotWeights, TransposedStep
from gpupricer.base.arrays import Array
from gpupricer.volatility.leverage import MARGIN, START_NODES, spot_nodes

UNSEEN, FURTHEST, SMOOTHING = 1e-7, 100, 0.75


def items_at_once(launch: Launch) -> float:
    return 1


def _conditional(chance: Array, moment: Array, mean: float) -> Array:
    return np.clip((moment * chance + UNSEEN**2 * mean) / (chance**2 + UNSEEN**2), mean / FURTHEST, mean * FURTHEST)


class _Calibration(NamedTuple):
    nodes: Array
    level: Array
    stride: int
    steps: int
    correction: Any

    def _measured(self, mass: Array) -> Array:
        return np.stack([mass.sum(axis=0), self.level["variance"] @ mass])

    def cross(self, mass: Array, cell: Any, local: Array, is_first: bool) -> tuple[Array, Array]:
        """Return the mass at the cell's end, and the cell's mean variances at all the table's nodes."""
        size, count, mean = len(self.nodes), self.steps * cell["repeats"] * (1 + is_first), cell["mean_variance"]
        places, is_free = MARGIN + self.stride * np.arange(size), np.pad(np.ones(size - 2, bool), 1)
        now, total = self._measured(mass), np.zeros((2, size))
        down, up = (SMOOTHING * cell["ahead"] / count * local[places] * each for each in differences(self.nodes)[:2])
        smoothed = factored(-down, 1 + down + up, -up)
        for _ in range(count):
            before, start, middle = mass, now, now
            for _ in range(2):
                smooth = smoothed(rough := np.log(_conditional(middle[0], middle[1], mean)))
                square = local[places] * np.exp(-(smooth + smoothed(rough - smooth)))
                spots = SpotWeights.of(self.nodes, self.level, square, cell["carry"], (-1, size))
                step = TransposedStep(
                    self.level, spots, is_free, cell["ahead"] / count, 1 if is_first else 1 / 3, self.correction
                )
                mass = step.advance(before)[0]
                middle = (start + (now := self._measured(mass))) / 2
            total += middle / count
        return mass, np.interp(np.arange(len(local)), places[1:-1], _conditional(total[0], total[1], mean)[1:-1])

    def paid(self, mass: Array, cell: Any) -> Array:
        nodes, moved = self.nodes, np.zeros(mass.shape[::-1])
        landed = cell["keeps"] * nodes - cell["cash"]
        left = np.clip(np.searchsorted(nodes, landed, side="right") - 1, 0, len(nodes) - 2)
        share = np.clip((landed - nodes[left]) / (nodes[left + 1] - nodes[left]), 0, 1)
        np.add.at(moved, np.append(left, left + 1), np.hstack([(1 - share) * mass, share * mass]).T)
        return moved.T


def run(first: int, last: int, *, stride: int, steps: int, local: Array, found: Array, **given: Any) -> None:
    for k in range(first, last):
        start, (by_spot, by_variance) = given["starts"][k], given["weights"][k]
        nodes = spot_nodes(start["centre"], start["width"], stride)
        calibration = _Calibration(nodes, given["variances"][k], stride, steps, given["correction"][0].item())
        mass, is_first = np.zeros((given["levels"], len(nodes))), True
        mass[start["variance_node"] :, start["spot_node"] :][:START_NODES, :START_NODES] = np.outer(
            by_variance, by_spot
        )
        masses = [mass]
        for c, cell in enumerate(given["intervals"][k, : start["cells"]]):
            if not cell["ahead"] > 0:
                continue
            masses = [masses[0], masses[-1]] if cell["leads"] else masses
            for plane, mass in enumerate(masses):
                masses[plane], found[k, plane:, c] = calibration.cross(mass, cell, local[k, plane, c], is_first)
            if cell["keeps"] != 1 or cell["cash"] != 0:
                masses = [calibration.paid(masses[0], cell)]
            is_first = False
