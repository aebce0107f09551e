"""Runs the ADI kernel, and lays out its variance axis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Kernel
from gpupricer.base.arrays import Array
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.job import Job
from gpupricer.engines.pde import jumps
from gpupricer.engines.pde.kernels import ADI
from gpupricer.engines.pde.stepping import TimeScheme
from gpupricer.engines.pde.tasks import Grids, Tasks
from gpupricer.marketdata import curves
from gpupricer.models.interface import SquareRoot
from gpupricer.models.mixed import log_deviation
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import instantaneous


def variance_nodes(trades: Trades, model: SquareRoot, steps: int) -> Array:
    """Return the variance nodes.

    They are even in the volatility near 0, so that the one-sided difference there is of second order.
    """
    typical = log_deviation(trades) / np.sqrt(trades.expiry)
    lived = curves.decayed_time(model.kappa, trades.expiry)
    highest_mean = np.maximum(model.v0, model.v0 + (model.theta - model.v0) * model.kappa * lived)
    top = 1.3 * np.sqrt(highest_mean) + 2.2 * model.xi * np.sqrt(lived)
    return (typical[:, None] * np.sinh(np.arcsinh(top / typical)[:, None] * trades.xp.linspace(0, 1, steps + 1))) ** 2


def level_weights(model: SquareRoot, variances: Array, dtype: np.dtype[Any]) -> Array:
    """Return the weights of each variance node.

    At 0 the equation is the boundary condition, whether Feller's holds or not. At the top, only drift acts.
    """
    gaps, inner = np.diff(variances), np.s_[:, 1:-1]
    below, above, v = gaps[:, :-1], gaps[:, 1:], variances[inner]
    drift, xi = model.kappa[:, None] * (model.theta[:, None] - variances), model.xi[:, None]
    slope_down, slope_up = -above / (below * (below + above)), below / (above * (below + above))
    levels = ADI.records("Level", variances.shape, dtype, variance=variances)
    # On widening cells, this slope takes some diffusion away. If it took all, a sawtooth would grow.
    diffusion = np.maximum(xi**2 * v, drift[inner] * (above - below))
    levels["down"][inner] = diffusion / (below * (below + above)) + drift[inner] * slope_down
    levels["up"][inner] = diffusion / (above * (below + above)) + drift[inner] * slope_up
    levels["up"][:, 0] = drift[:, 0] / gaps[:, 0]
    levels["down"][:, -1] = np.maximum(-drift[:, -1], 0) / gaps[:, -1]
    mixing = model.rho[:, None] * xi * v
    levels["mixed_down"][inner], levels["mixed_up"][inner] = mixing * slope_down, mixing * slope_up
    return levels


def scratch(kernel: Kernel, size: int, levels: int) -> int:
    lines, planes = (kernel.constant(f"{kernel.name.upper()}_{name}") for name in ("LINES", "PLANES"))
    shared = ADI.constant("ALTERNATION_LINES") * size + ADI.constant("ALTERNATION_COLUMNS") * levels
    return shared + (lines + planes * levels) * size


def correction(scheme: TimeScheme, dtype: np.dtype[Any]) -> Array:
    return ADI.records("Correction", 1, dtype, **dict(zip(("mixed", "own", "kept"), scheme.correction, strict=True)))


def run(
    batch: Tasks,
    kind: Kind,
    model: SquareRoot,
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
        ADI.variant(dtype, JUMPS=bool(kind.model.jumps)),
        batch.count,
        cost=(4 + models["poles"]) * levels * batch.node_steps,
        scratch=scratch(ADI, size, levels) + jumps.scratch(kind, size, levels),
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


def equation_theta(trades: Trades, model: SquareRoot, derivatives: Array) -> Array:
    """Return theta from the pricing equation.

    `derivatives[m, n]` is the m-th in the variance and the n-th in the spot.
    """
    now, d = instantaneous(trades), derivatives
    spot, v, xi = now.spot, model.v0, model.xi
    diffusion = v * (spot * spot * d[0, 2] / 2 + model.rho * xi * spot * d[1, 1] + xi * xi * d[2, 0] / 2)
    drift = (now.rate - now.dividend_yield) * spot * d[0, 1] + model.kappa * (model.theta - v) * d[1, 0]
    return now.rate * d[0, 0] - drift - diffusion
