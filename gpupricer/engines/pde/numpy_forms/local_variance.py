"""The NumPy form of local_variance.h."""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import Array, tiny
from gpupricer.engines.pde.numpy_forms.line import fields
from gpupricer.volatility import dupire


class LocalVariance:
    def __init__(self, nodes: Array, smiles: Array, edges: Array, table: Array) -> None:
        self._smile, self._edges, self._table = fields(smiles), edges, table
        self._place = dupire.place_of(np.log(np.maximum(nodes, tiny(nodes))) - self._smile.centre, self._smile.width)
        self._time = self._smile.time
        self._accrued = self._reached()

    def _row(self) -> Array:
        rows = np.arange(len(self._edges))
        is_passed = (rows > self._smile.first_row) & (rows <= self._smile.last_row) & (self._edges < self._time)
        return self._smile.first_row.astype(np.int64) + is_passed.sum(axis=2, keepdims=True)

    def _reached(self) -> Array:
        row = self._row()
        before, after = (dupire.read(self._table, row + k, self._place) for k in (0, 1))
        return before + (self._time - self._edges[row]) / (self._edges[row + 1] - self._edges[row]) * (after - before)

    def passed(self, span: Array) -> Array:
        """Each node's mean variance while the time moves by `span`."""
        self._time, before = self._time + span, self._accrued
        self._accrued = self._reached()
        return np.maximum((self._accrued - before) / span, 0)

    def greatest(self) -> Array:
        """Each node's, up to now."""
        rows, most = self._smile.first_row.astype(np.int64), 0 * self._accrued
        for row in (np.minimum(rows + k, self._row()) for k in range(int((self._row() - rows).max()) + 1)):
            before, after = (dupire.read(self._table, row + k, self._place) for k in (0, 1))
            most = np.maximum(most, (after - before) / (self._edges[row + 1] - self._edges[row]))
        return most
