"""The NumPy form of dupire.cu. It takes whole tables at a time."""

from __future__ import annotations

import itertools

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.tracing.tables import NODES
from gpupricer.volatility.dupire import BLOCKS, FAR
from gpupricer.volatility.kernels import DUPIRE
from gpupricer.volatility.numpy_forms.smiles import (
    LEAST_DENSITY,
    LEAST_VARIANCE,
    Nodes,
    displaced,
    gained_and_density,
    repaired,
)

RELEVANT = DUPIRE.constant("RELEVANT")


def items_at_once(launch: Launch) -> float:
    return BLOCKS


def _facts(nodes: Nodes, given: tuple[Array, ...], density: Array, owed: Array, local: Array) -> Array:
    cells, variance, strikes = nodes.cells, given[0], np.exp(nodes.x)
    moneyness, stretch, _ = displaced(strikes, *given[5:8])
    z = moneyness / np.sqrt(variance)
    is_near, matters = z * z < FAR**2, (z * z < RELEVANT**2) & (strikes > 2 * cells["paid"])
    step = nodes.spacing * np.maximum(1 - moneyness * given[1] / (2 * stretch * variance), 0) / np.sqrt(variance)
    weight = np.where(is_near, local * np.exp(-z * z / 2) * step, 0)
    to_vol = matters / (2 * np.sqrt(variance * cells["middle"]))
    repaid, lacking = owed * to_vol, np.maximum(-density, 0) * to_vol
    sums = [weight, weight * z, weight * (z * z - 1), lacking * nodes.spacing, (lacking > 0) * nodes.spacing]
    greatest = [-moneyness * is_near, moneyness * is_near, repaid, repaid + lacking * variance / 4]
    sums, greatest = (np.reshape(each, (len(each), len(cells), BLOCKS, -1)) for each in (sums, greatest))  # type: ignore[assignment]
    worst = strikes.reshape(BLOCKS, -1)[np.arange(BLOCKS), greatest[-1].argmax(axis=2)] * greatest[-1].any(axis=2)
    return np.stack([*np.sum(sums, axis=3), *np.max(greatest, axis=3).clip(0), worst], axis=2)


def run(first: int, last: int, *, tables: Array, cells: Array, planes: int, cell_count: int, **given: Array) -> None:
    accrued = given.pop("accrued").reshape(len(tables), planes, cell_count + 1, NODES)
    facts, reports = given.pop("facts"), given.pop("reports")
    for number in range(first // BLOCKS, last // BLOCKS):
        nodes = Nodes(tables[number], cells[number], **given)
        own, led = nodes.cells, np.zeros((3, len(nodes.live) + 1, NODES))
        for plane in range(planes):
            arguments = nodes.formula_arguments(plane == 0)
            gained, density = gained_and_density(*arguments)
            least, state, local = LEAST_VARIANCE * arguments[0] * arguments[-1], np.zeros(led.shape), 0 * gained
            fresh = np.flatnonzero(own["is_paid"][:-1, 0] * plane) + 1
            for start, stop in itertools.pairwise([0, *fresh, len(own)]):
                rows = slice(start, stop)
                wanted, reached = repaired((gained - least)[rows], *led[:2, start])
                rise = np.diff(reached, axis=0, prepend=led[1, start : start + 1]) + least[rows]
                local[rows] = rise / (own["ahead"][rows] * np.maximum(density[rows], LEAST_DENSITY))
                total = led[2, start] + np.cumsum(local[rows] * own["length"][rows], axis=0)
                state[:, start + 1 : stop + 1] = wanted, reached, total
            led = led if plane else state
            accrued[number, plane] = state[2, np.searchsorted(nodes.live, np.arange(cell_count + 1))]
            if reports:
                rows_of_cells = (number * planes + plane) * (cell_count + 1) + nodes.live
                facts[rows_of_cells] = _facts(nodes, arguments, density, (state[1] - state[0])[1:], local)
