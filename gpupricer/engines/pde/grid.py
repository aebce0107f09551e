"""A launch's solved grids, which stay where they were solved."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.engines.job import Job
from gpupricer.engines.pde.kernels import READ_OFF


class Grid(NamedTuple):
    problems: Array
    nodes: Array
    variances: Array
    """A line has one."""
    values: Array
    """With the axes (problem or frame, variance, spot)."""
    failed: Array
    tables: dict[str, Any]

    def read(self, rows: Array, spots: Array, v0: Array, job: Job) -> Array:
        """At a point on each of these grids. Row 3m + n is the m-th derivative by variance and the n-th by spot."""
        real, levels = self.values.dtype, self.values.shape[1]
        results = job.empty((9 if levels > 1 else 3, len(rows)), real)
        job.run(
            READ_OFF.variant(real),
            len(rows),
            cost=150 * len(results) / 3,
            style=self.tables["style"],
            contracts=self.tables["contracts"],
            all_nodes=self.nodes,
            all_variances=self.variances.astype(real),
            all_values=self.values,
            levels=levels,
            rows=rows,
            spots=spots.astype(real),
            v0=v0.astype(real),
            trades=len(rows),
            results=results,
        )
        return results.astype(np.float64, copy=False)
