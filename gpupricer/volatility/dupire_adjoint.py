"""The adjoint of Dupire's table: from derivatives by its local variances to those by the surface and the forwards."""

from __future__ import annotations

import numpy as np

from gpupricer.backends.runner import Runner
from gpupricer.base.arrays import Array
from gpupricer.volatility.dupire import BLOCKS, NODES, Tables, after_dividend, nodes_of
from gpupricer.volatility.kernels import DUPIRE_ADJOINT
from gpupricer.volatility.surface import Surface
from gpupricer.volatility.surface_slopes import by_vols


def at_nodes(slopes: Array, place: Array) -> Array:
    """Apply the transpose of `dupire.read`, which takes derivatives from places along each row to its nodes."""
    node, rows = place.astype(np.int64), np.arange(slopes[..., 0].size).reshape(*slopes.shape[:-1], 1)
    at, later = (NODES * rows + node).ravel(), (place - node) * slopes
    found = np.bincount(at, (slopes - later).ravel(), NODES * rows.size)
    found[1:] += np.bincount(at, later.ravel(), found.size)[:-1]
    return found.reshape(*slopes.shape[:-1], NODES)


def of_lines(tables: Tables, rows: Array, slopes: Array) -> Array:
    """Take derivatives by the ends of the spans that paths read in these rows to those by the local variances.

    The rows are of one table, and of different cells. The last two axes of the result are that table's cells and nodes.
    """
    count = tables.cells.counts[rows[0] // (tables.planes * tables.edge_count)]
    found = np.zeros((*slopes.shape[:-2], count, NODES))
    found[..., rows % tables.edge_count, :] = at_nodes(slopes, tables.span_ends(rows)) / (
        2 * tables.vols(rows) + 1e-300
    )
    return found


def _by_surface(surface: Surface, x: Array, cells: Array, by_smiles: Array) -> Array:
    """Take derivatives by the kernel's smiles, with the axes (derivative, seed, place, node), to the surface's grid."""
    expiries, total = len(surface.expiries), np.zeros(())
    by_expiries = by_smiles[:, :, :expiries]
    for place, cell in enumerate(cells[cells["is_paid"] > 0], expiries):
        if (change := by_smiles[:, :, place]).any():
            weights = sum(np.eye(expiries)[cell[side], :, None] * cell[f"{side}_share"] for side in ("early", "late"))
            landed, stretch = after_dividend(x, cell["keeps"], cell["cash"])
            before = np.stack([change[0], stretch * (change[1] + change[2] * (1 - stretch)), change[2] * stretch**2])
            by_expiries -= change[:, :, None] * weights
            total = total + by_vols(surface, landed, before[:, :, None] * weights)
    return total + by_vols(surface, x, by_expiries)


def pulled_back(
    tables: Tables, number: int, seeds: Array, switches: Array, surface: Surface | None, runner: Runner
) -> tuple[Array, Array]:
    """Take seeds with the axes (seed, cell, node) back through one table. Each has the cell where its plane changes.

    Return the derivatives by the `surface`'s volatilities, in a row, if it is given. Return also those by the growth,
    the forward, the displacement and the midway term of each cell, with the axes (which of those, seed, cell).
    """
    arguments, (count, cell_count, _), xp = dict(tables.arguments), seeds.shape, runner.backend.xp
    table, cells = arguments.pop("tables")[number : number + 1], arguments.pop("cells")[number, :cell_count]
    expiries, dividends = int(table["expiries"][0]), int(cells["is_paid"].sum())
    by_smiles = runner.empty((count, expiries + dividends, 3, NODES))
    by_cells = xp.zeros((count, BLOCKS, cell_count, DUPIRE_ADJOINT.constant("CELL_SLOPES")))
    runner.run(
        DUPIRE_ADJOINT.variant(),
        count * BLOCKS,
        cost=20 * NODES / BLOCKS * (cell_count + expiries),
        scratch=6 * (expiries + dividends + 1) + cell_count,
        table=table,
        cells=cells,
        cell_count=cell_count,
        dividends=dividends,
        switches=switches,
        seeds=seeds,
        by_smiles=by_smiles,
        by_cells=by_cells,
        **arguments,
    )
    found = np.zeros((count, 0))
    if surface is not None:
        x = nodes_of(table["centre"][0], table["width"][0])
        found = _by_surface(surface, x, cells, np.moveaxis(runner.fetch(by_smiles), 2, 0)).reshape(count, -1)
    return found, np.moveaxis(runner.fetch(by_cells.sum(axis=1)), 2, 0)
