"""The NumPy form of local_variance.h."""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import Array, tiny
from gpupricer.engines.pde.numpy_forms.line import fields
from gpupricer.tracing.tables import height_at


class LocalVariance:
    def __init__(self, nodes: Array, smiles: Array, edges: Array, table: Array) -> None:
        self.smile, self.edges, self._table = fields(smiles), edges, table
        self.distance = (np.log(np.maximum(nodes, tiny(nodes))) - self.smile.centre) / self.smile.width
        self.time = self.smile.time
        self._accrued = self._reached()

    def _row(self) -> Array:
        rows = np.arange(len(self.edges))
        is_passed = (rows > self.smile.first_row) & (rows <= self.smile.last_row) & (self.edges < self.time)
        return self.smile.first_row.astype(np.int64) + is_passed.sum(axis=2, keepdims=True)

    def _at_edges(self, row: Array) -> list[Array]:
        shifts = ((row + k > self.smile.switch_row) * self.smile.plane_rows.astype(np.int64) + k for k in (0, 1))
        return [height_at(self._table, row + shift, self.distance) for shift in shifts]

    def _reached(self) -> Array:
        row = self._row()
        before, after = self._at_edges(row)
        return before + (self.time - self.edges[row]) / (self.edges[row + 1] - self.edges[row]) * (after - before)

    def passed(self, span: Array) -> Array:
        """Return each node's mean variance while the time moves by `span`."""
        self.time, before = self.time + span, self._accrued
        self._accrued = self._reached()
        return np.maximum((self._accrued - before) / span, 0)

    def greatest(self) -> Array:
        """Return each node's greatest local variance up to now."""
        rows, most = self.smile.first_row.astype(np.int64), 0 * self._accrued
        for row in (np.minimum(rows + k, self._row()) for k in range(int((self._row() - rows).max()) + 1)):
            before, after = self._at_edges(row)
            most = np.maximum(most, (after - before) / (self.edges[row + 1] - self.edges[row]))
        return most
