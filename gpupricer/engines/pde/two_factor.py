"""Runs the ADI kernel."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Kernel, Variant
from gpupricer.base.arrays import Array
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.engines.job import Job
from gpupricer.engines.pde import jumps, one_factor
from gpupricer.engines.pde.kernels import ADI
from gpupricer.engines.pde.stepping import TimeScheme
from gpupricer.engines.pde.tasks import Grids, Tasks
from gpupricer.models.mixed import elasticity_of
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import instantaneous
from gpupricer.trades.local_vol import local_vols_at
from gpupricer.volatility.processes import VolProcess, level_fields


def variant(kind: Kind, dtype: np.dtype[Any]) -> Variant:
    return ADI.variant(dtype, JUMPS=bool(kind.model.jumps), LEVERED=not kind.model.scales_with_spot)


def level_weights(process: VolProcess, nodes: Array, dtype: np.dtype[Any]) -> Array:
    return ADI.records("Level", nodes.shape, dtype, **level_fields(process, nodes))


def scratch(kernel: Kernel, size: int, levels: int) -> int:
    lines, planes = (kernel.constant(f"{kernel.name.upper()}_{name}") for name in ("LINES", "PLANES"))
    shared = ADI.constant("ALTERNATION_LINES") * size + ADI.constant("ALTERNATION_COLUMNS") * levels
    return shared + (lines + planes * levels) * size


def correction(scheme: TimeScheme, dtype: np.dtype[Any]) -> Array:
    return ADI.records("Correction", 1, dtype, **dict(zip(("mixed", "own", "kept"), scheme.correction, strict=True)))


def run(
    batch: Tasks,
    kind: Kind,
    model: VolProcess,
    variances: Array,
    scheme: TimeScheme,
    models: Mapping[str, Any],
    trades_done: float,
    job: Job,
) -> Grids:
    """Solve some tasks of one style. `model` and `variances` have a row for each."""
    size, levels, dtype = batch.widest, variances.shape[1], batch.dtype
    nodes, values, tile = job.empty(batch.nodes, dtype), job.empty(batch.values, dtype), (size | 1) * levels
    on_chip = tile * dtype.itemsize <= job.backend.shared_bytes
    job.run(
        variant(kind, dtype),
        batch.count,
        cost=(4 + models["poles"]) * levels * batch.node_steps,
        scratch=scratch(ADI, size, levels) + one_factor.local_scratch(kind, size) + jumps.scratch(kind, size, levels),
        trades_done=trades_done,
        layout={"shared": tile * on_chip, "width": size},
        on_chip=on_chip,
        variances=level_weights(model, variances, dtype),
        levels=levels,
        correction=correction(scheme, dtype),
        nodes=nodes,
        values=values,
        **batch.tables,
        **models,
    )
    return Grids(batch, nodes, values, variances, None)


def equation_theta(trades: Trades, process: VolProcess, derivatives: Array) -> Array:
    """Return theta from the pricing equation.

    `derivatives[m, n]` is the m-th in the second factor and the n-th in the spot.
    """
    now, d = instantaneous(trades), derivatives
    variance, drift, vol = (each[:, 0] for each in process.terms(process.start[:, None]))
    spread = np.sqrt(variance) * now.spot ** elasticity_of(now)
    if kind_of(trades).model.is_local:
        spread = spread * local_vols_at(trades, trades.spot[:, None], trades.xp.zeros((trades.size, 1)))[:, 0]
    diffusion = spread * spread * d[0, 2] / 2 + process.rho * vol * spread * d[1, 1] + vol * vol * d[2, 0] / 2
    return now.rate * d[0, 0] - (now.rate - now.dividend_yield) * now.spot * d[0, 1] - drift * d[1, 0] - diffusion
