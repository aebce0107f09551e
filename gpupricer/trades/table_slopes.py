"""From derivatives by the local variances that trades read to those by market numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpupricer.backends.kernel import FLOAT64
from gpupricer.base.arrays import Array, groups, namespace
from gpupricer.marketdata.table_changes import changes_of
from gpupricer.tracing.tables import NODES
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import Lookup, cells_read
from gpupricer.volatility.dupire_adjoint import pulled_back
from gpupricer.volatility.kernels import TABLE_SLOPES

SURFACE = "surface"
"""Stands for every point of a surface, among the kinds of number that derivatives are wanted by."""


class Seeds(NamedTuple):
    """Sets of derivatives by the local variances of the first so many cells of a table."""

    values: Array
    """All the sets, with a row for each cell and a column for each node, in the backend's memory."""
    cells: int
    first: Array
    """The row of `values` that starts each set."""
    owners: Array
    """The trade whose table each set is of."""


def _by_surfaces(trades: Trades, seeds: Seeds) -> Array:
    """Take each set back through Dupire's formula. A surface has too many points to move each in turn."""
    lookup, xp, found = Lookup.of(trades), namespace(seeds.values), []
    for own in groups(lookup.number[seeds.owners]):
        rows = seeds.owners[own]
        number = int(lookup.number[rows[0]])
        cells = np.arange(min(seeds.cells, lookup.tables.cells.counts[number]))
        values, switches = (
            seeds.values[xp.asarray(seeds.first[own, None] + cells)],
            lookup.switch_row - lookup.first_row,
        )
        surface = trades.local_vols.markets.surface_of(number)  # type: ignore[union-attr]
        found.append((own, pulled_back(lookup.tables, number, values, switches[rows], surface)))
    slopes = np.zeros((len(seeds.first), max(each.shape[1] for _, each in found)))
    for own, each in found:
        slopes[own, : each.shape[1]] = each
    return slopes


def table_slopes(trades: Trades, seeds: Seeds, kinds: tuple[str, ...]) -> dict[str, Array]:
    """Return the derivatives by these kinds of number through the tables alone, with the axes (set, point).

    The trades are on the host. The spot counts by its logarithm.
    """
    assert trades.local_vols is not None
    found = {SURFACE: _by_surfaces(trades, seeds)} if SURFACE in kinds else {}
    if not (kinds := tuple(kind for kind in kinds if kind != SURFACE)):
        return found
    lookup, changes, own = Lookup.of(trades), changes_of(trades.local_vols, kinds), seeds.owners
    tables, moves = lookup.tables, len(changes.steps)
    rows = {"first_row": lookup.first_row[own], "switch_row": lookup.switch_row[own], "cells": cells_read(trades)[own]}
    slopes = tables.runner.empty((len(own), moves))
    tables.runner.run(
        TABLE_SLOPES.variant(),
        len(own),
        cost=0.2 * NODES * seeds.cells * (moves + 4),
        scratch=moves,
        readings=TABLE_SLOPES.records("Seed", len(own), first=seeds.first, **rows),
        seeds=seeds.values,
        edges=tables.for_grids(FLOAT64)[0],
        changes=changes.accrued,
        rows=len(tables.accrued),
        plane_rows=lookup.plane_rows,
        moves=moves,
        slopes=slopes,
    )
    slopes = tables.runner.fetch(slopes) / changes.steps.T[lookup.number[own]]
    return found | {kind: slopes[:, place] for kind, place in changes.places.items()}
