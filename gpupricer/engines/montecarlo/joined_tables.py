"""The tables of local volatility that an adjoint's assets read, and the way from their adjoints to market numbers."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, namespace
from gpupricer.tracing.tables import NODES
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import Lookup, cells_read
from gpupricer.trades.table_slopes import Seeds, table_slopes

Wanted = Mapping[int, tuple[str, ...]]
"""For some of the assets, the kinds of number by which derivatives are wanted through their tables."""


class JoinedTables:
    """The rows that the assets' steps read, end to end in the backend's memory."""

    def __init__(self, assets: Sequence[Trades], numbers: Sequence[Mapping[str, Any]]) -> None:
        """`numbers` are the coefficients of each asset's steps."""
        self.assets = {k: assets[k] for k, own in enumerate(numbers) if "table" in own}
        self._numbers, self._first, self.given, first = numbers, dict[int, int](), dict[Hashable, Any](), 0
        for k in self.assets:
            own, self._first[k] = numbers[k], first
            self.given |= {(k, "row"): own["row"] + first, (k, "scale"): own["scale"], (k, "offset"): own["offset"]}
            first += len(own["table"])
        tables = [numbers[k]["table"] for k in self.assets] or [np.zeros((1, NODES))]
        self.vols = tables[0] if len(tables) == 1 else np.concatenate(tables)
        self.cells = max((int(cells_read(asset).max()) for asset in self.assets.values()), default=0)

    def slots(self, wanted: Wanted) -> Array:
        """Return where the adjoints of each row go: to its cell, among those of the wanted assets, or nowhere."""
        slots = np.full(len(self.vols), -1, np.int32)
        for place, k in enumerate(wanted):
            cells = self._numbers[k]["table_rows"] % Lookup.of(self.assets[k]).tables.edge_count
            slots[self._first[k] :][: len(cells)] = np.where(cells < self.cells, place * self.cells + cells, -1)
        return slots

    def slopes(self, wanted: Wanted, rows: Array, by_vols: Array) -> dict[Hashable, Array]:
        """Return these trades' derivatives for each ("table", asset, kind), with the axes (trade, batch, point).

        `by_vols` has the axes (trade, batch, wanted asset, cell, node).
        """
        xp, (count, batches), found = namespace(by_vols), by_vols.shape[:2], dict[Hashable, Array]()
        for place, (k, kinds) in enumerate(wanted.items()):
            asset, own = self.assets[k].take(rows), self._numbers[k]
            lookup = Lookup.of(asset)
            read = lookup.first_row[:, None] + np.arange(self.cells)
            read += (read >= lookup.switch_row[:, None]) * lookup.plane_rows
            vols = own["table"][xp.asarray(np.searchsorted(own["table_rows"][:-1], read))]
            by_variances = by_vols[:, :, place] * (0.5 / np.maximum(vols, 1e-9))[:, None]
            sets = np.arange(count * batches)
            seeds = Seeds(by_variances.reshape(-1, NODES), self.cells, self.cells * sets, sets // batches)
            for kind, each in table_slopes(asset, seeds, kinds).items():
                found["table", k, kind] = each.reshape(count, batches, -1)
        return found
