"""The adjoint of Dupire's table: from derivatives by its local variances to those by the points of its surface."""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.tracing.tables import NODES
from gpupricer.volatility.dupire import BLOCKS, Tables, after_dividend, nodes_of
from gpupricer.volatility.kernels import DUPIRE_ADJOINT
from gpupricer.volatility.surface import Surface
from gpupricer.volatility.surface_slopes import by_vols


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


def pulled_back(tables: Tables, number: int, seeds: Array, switches: Array, surface: Surface) -> Array:
    """Take seeds with the axes (seed, cell, node) back through one table. Each has the cell where its plane changes.

    Return the derivatives by the surface's volatilities, with a row for each seed.
    """
    arguments, (count, cell_count, _), runner = dict(tables.arguments), seeds.shape, tables.runner
    table, cells = arguments.pop("tables")[number : number + 1], arguments.pop("cells")[number, :cell_count]
    expiries, dividends = int(table["expiries"][0]), int(cells["is_paid"].sum())
    by_smiles = runner.empty((count, expiries + dividends, 3, NODES))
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
        **arguments,
    )
    x = nodes_of(table["centre"][0], table["width"][0])
    return _by_surface(surface, x, cells, np.moveaxis(runner.fetch(by_smiles), 2, 0)).reshape(count, -1)
