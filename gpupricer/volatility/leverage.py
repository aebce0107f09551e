"""The leverage of stochastic local volatility, in the place of Dupire's local volatility.

The spot's variance is v × leverage². The surface comes back if leverage² is the local variance over the mean of v given
the spot (Gyöngy, 1986). The forward equation gives that mean, on two grids whose results are extrapolated.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, lagrange_weights, namespace
from gpupricer.base.lists import Lists
from gpupricer.tracing.tables import NODES
from gpupricer.volatility.dupire import Tables
from gpupricer.volatility.kernels import LEVERAGE
from gpupricer.volatility.processes import SquareRoot, level_fields

MARGIN, START_NODES = LEVERAGE.constant("MARGIN"), LEVERAGE.constant("START_NODES")
GRIDS = ((4, 31, 1), (2, 62, 2))
"""For each grid: the table's nodes to one of its own, its steps in the variance, and its time steps in a cell."""
CELL_PARTS = 4
"""The leverage changes faster than the local volatility, so each of Dupire's cells is cut into so many."""
LONG_CELL = 0.02
"""A cell of more years than this takes twice those steps, and one ten times as long takes four times."""
CRAIG_SNEYD = {"mixed": 1 / 2, "own": 1 / 6}
MOST_STEP = 1.25
"""Where the two grids differ by more than this factor, few paths go, and extrapolation stops at this factor."""


def with_finer_cells(surfaces: Lists) -> Lists:
    """Return the same surfaces with each of their cells cut into equal parts."""
    ends, shares = surfaces.entries, namespace(surfaces.entries).arange(1 - CELL_PARTS, 1) / CELL_PARTS
    lengths = np.diff(ends[:, 0], prepend=0)[:, None]
    entries = ends + np.where(lengths > 0, lengths, ends) * shares
    return Lists(CELL_PARTS * surfaces.starts, CELL_PARTS * surfaces.counts, entries.reshape(-1, 1), surfaces.owners)


def spot_nodes(centre: Any, width: Any, stride: int) -> Array:
    evenly = 2 * np.arange(MARGIN, NODES - MARGIN + 1, stride) / (NODES - 1) - 1
    return np.exp(centre + width * evenly / (1 - np.abs(evenly)))


def _spread(nodes: Array, points: Array) -> tuple[Array, Array]:
    """Return the first of the nodes around each row's point, and their weights in Lagrange's cubic."""
    first = np.clip((nodes <= points[:, None]).sum(axis=1) - START_NODES // 2, 0, nodes.shape[1] - START_NODES)
    return first, lagrange_weights(np.take_along_axis(nodes, first[:, None] + np.arange(START_NODES), axis=1), points)


def _intervals(tables: Tables, numbers: Array, process: SquareRoot) -> Array:
    cells, times = tables.arguments["cells"][numbers], tables.cells.ahead[numbers]
    columns, ahead = SquareRoot(*(each[:, None] for each in process)), np.maximum(cells["ahead"], 1e-300)
    return LEVERAGE.records(
        "Interval",
        cells.shape,
        ahead=cells["ahead"],
        carry=cells["growth"] / ahead,
        mean_variance=np.maximum(np.diff(columns.accrued(times)) / ahead, 1e-12),
        keeps=cells["keeps"],
        cash=cells["cash"],
        repeats=1 + (cells["length"] > LONG_CELL) + 2 * (cells["length"] > 10 * LONG_CELL),
        leads=cells["dividend"] >= 0,
    )


def _mean_variances(
    tables: Tables,
    numbers: Array,
    spots: Array,
    process: SquareRoot,
    lives: Array,
    local: Array,
    grid: tuple[int, int, int],
) -> Array:
    """Return the mean of the variance given the spot on one grid, with the axes of `local`."""
    (stride, levels, steps), (count, planes, cell_count, _) = grid, local.shape
    centres, widths, variances = tables.centres[numbers], tables.widths[numbers], process.nodes(lives, levels)
    nodes = spot_nodes(centres[:, None], widths[:, None], stride)
    (spot_node, by_spot), (variance_node, by_variance) = _spread(nodes, spots), _spread(variances, process.v0)
    firsts = {"cells": tables.cells.counts[numbers], "spot_node": spot_node, "variance_node": variance_node}
    found, size = tables.runner.backend.xp.ones(local.shape), nodes.shape[1]
    lines, columns = (
        LEVERAGE.constant(f"ALTERNATION_{name}") + LEVERAGE.constant(f"LEVERAGE_{name}")
        for name in ("LINES", "COLUMNS")
    )
    tables.runner.run(
        LEVERAGE.variant(),
        count,
        cost=10 * size * levels * steps * planes * cell_count,
        scratch=lines * size + (columns + LEVERAGE.constant("LEVERAGE_PLANES") * size) * (levels + 1),
        starts=LEVERAGE.records("Start", count, centre=centres, width=widths, **firsts),
        weights=np.stack([by_spot, by_variance], axis=1),
        intervals=_intervals(tables, numbers, process),
        variances=LEVERAGE.records("Level", variances.shape, **level_fields(process, variances)),
        correction=LEVERAGE.records("Correction", 1, **CRAIG_SNEYD),
        local=local,
        levels=levels + 1,
        planes=planes,
        cell_count=cell_count,
        stride=stride,
        steps=steps,
        found=found,
    )
    return found


def apply_leverage(tables: Tables, numbers: Array, spots: Array, process: SquareRoot, lives: Array) -> None:
    """Turn these tables of local variance into ones of the leverage's square. One launch on each grid serves them all.

    Each has a spot, the process of its variance, and the years for which its nodes in the variance are laid out.
    """
    local = tables.variances_of(numbers)
    coarse, fine = (_mean_variances(tables, numbers, spots, process, lives, local, grid) for grid in GRIDS)
    tables.set_variances(numbers, local / (fine * np.clip(fine / coarse, 1 / MOST_STEP, MOST_STEP) ** (1 / 3)))
