"""Runs the one-factor kernel."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT64
from gpupricer.backends.records import on_host
from gpupricer.base.arrays import Array, as_column, chunks, groups, to_host
from gpupricer.contracts.kinds import Kind
from gpupricer.dates.timeline import plannable, timeline
from gpupricer.engines.exercise import exercise_rates
from gpupricer.engines.job import Job
from gpupricer.engines.pde import jumps
from gpupricer.engines.pde.axis import Axis
from gpupricer.engines.pde.kernels import PDE
from gpupricer.engines.pde.periods import Periods
from gpupricer.engines.pde.stepping import TimeScheme
from gpupricer.engines.pde.tasks import Grids, Tasks
from gpupricer.models.mixed import elasticity_of, log_deviation
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.local_vol import Lookup
from gpupricer.trades.terms import Exercise

MOST_INTEREST = 10
"""The rate times the expiry, past which the undiscounted values of a sweep might overflow."""


def solvers(trades: Trades, kind: Kind, periods: Periods, scheme: TimeScheme, exercise_solver: str) -> Array:
    """Choose each solver. A sweep serves what is linear, and Americans that are exercised at just one end."""
    american = kind.exercise == Exercise.AMERICAN
    if american and exercise_solver == "psor":
        return trades.xp.full(trades.size, PDE.constant("PSOR"))
    sweeps: Any = scheme.implicitness > 0 and not (kind.knock_ins or kind.window or kind.model.band or kind.model.jumps)
    sweeps = sweeps & (np.abs(flattened(trades).rate * trades.expiry) < MOST_INTEREST)
    if american:
        # With no negative yield, delta lies between −1 and 1. With no negative rate, the slope in the strike does.
        no_negative_rate, has_one_boundary = periods.least_rate >= 0, periods.least_yield >= 0
        if not kind.dividends:
            earned, lost = exercise_rates(trades)
            has_one_boundary |= no_negative_rate if kind.curves else ~((lost < earned) & (earned < 0))
        sweeps = sweeps & (kind.vanilla and not kind.barriers) & has_one_boundary
    direction = np.where(american & (trades.sign < 0), PDE.constant("SWEEP_DOWN"), PDE.constant("SWEEP_UP"))
    return np.where(sweeps, direction, PDE.constant("POLICY"))


def alike_boundaries(trades: Trades) -> Array:
    """Order the grids so that neighbours are exercised at about the same node, which shortens a vector's sweep."""
    deviation = log_deviation(trades)
    earned, lost = (np.maximum(rate, 1e-9) * trades.expiry / deviation for rate in exercise_rates(trades))
    urge = np.abs(earned - lost) + 0.3 * earned * deviation
    # Roughly the deviations from the strike to the boundary: where it starts at expiry, and how far it moves.
    depth = np.log(np.maximum(lost / earned, 1)) / deviation + np.sqrt(np.log1p(0.1 / urge**2))
    return np.argsort(np.round(np.log(trades.spot) / deviation) + np.arctan(depth) / 2)


def smiles(trades: Trades, kind: Kind, start: Any, dtype: np.dtype[Any]) -> dict[str, Any]:
    """Return a kernel's arguments for local volatility, where the solve starts at this time from now."""
    if not kind.model.is_local:
        return {"smiles": PDE.records("Smile", 0, dtype), "edges": np.empty(0, dtype), "accrued": np.empty(0, dtype)}
    lookup = Lookup.of(trades)
    fields = {
        name: getattr(lookup, name) for name in ("first_row", "last_row", "switch_row", "plane_rows", "centre", "width")
    }
    edges, accrued = lookup.tables.for_grids(dtype)
    records = PDE.records("Smile", trades.size, dtype, time=start + trades.elapsed, **fields)
    return {"smiles": records, "edges": edges, "accrued": accrued}


def stiffness(trades: Trades, kind: Kind, axis: Axis, space: Array, doublings: int) -> Array:
    """Return the fewest explicit steps in which every period is stable and monotone, after so many doublings."""
    from gpupricer.engines.pde.numpy_forms.line import lay_nodes
    from gpupricer.engines.pde.numpy_forms.local_variance import LocalVariance
    from gpupricer.engines.pde.numpy_forms.pde import generator

    host, ends, pieces, space = trades.moved_to(np), on_host(axis.ends), on_host(axis.pieces), to_host(space)
    needed = np.empty(trades.size)
    for rows in (alike[same] for alike in plannable(host) for same in groups(space[alike])):
        size = (int(space[rows[0]]) << doublings) + 1
        for own in chunks(rows, 2**18 / size):
            part, nodes = host.take(own), lay_nodes(ends[own], pieces[own], size, 1 << doublings)
            dates, compensator = timeline(part), as_column(kind.model.jumps_of(part).compensator)
            variance = ((dates.variance + as_column(kind.model.band_of(part).high) ** 2) * dates.lengths).max(axis=1)
            carry = np.abs((dates.rate - dates.dividend_yield - compensator) * dates.lengths).max(axis=1)
            variance, carry, beta = (each[:, None, None] for each in (variance, carry, elasticity_of(part) + 0 * carry))
            if kind.model.is_local:
                local = LocalVariance(nodes, *map(to_host, smiles(part, kind, part.expiry, FLOAT64).values()))
                variance = local.greatest() * dates.lengths.max(axis=1)[:, None, None]
            weights = [generator(nodes, variance, way * carry, beta) for way in (1, -1)]
            needed[own] = np.maximum(*((down + up).max(axis=(1, 2)) for down, up in weights))
    return trades.xp.asarray(needed)


def local_scratch(kind: Kind, size: int) -> int:
    return kind.model.is_local * PDE.constant("LOCAL_BUFFERS") * size


def arguments(problems: Trades, kind: Kind, job: Job, dtype: np.dtype[Any]) -> dict[str, Any]:
    """Return the kernel's tables that describe the problems' models."""
    low, high, bound = kind.model.band_of(problems)
    models = PDE.records(
        "Model", problems.size, dtype, beta=elasticity_of(problems), spread=high**2 - low**2, bound=bound
    )
    return {
        "models": models,
        **jumps.arguments(problems, kind, job, dtype),
        **smiles(problems, kind, problems.expiry, dtype),
    }


def run(batch: Tasks, kind: Kind, models: Mapping[str, Any], trades_done: float, job: Job) -> Grids:
    """Solve some tasks of any styles in one launch."""
    size, dtype = batch.widest, batch.dtype
    both = job.empty(batch.nodes + batch.values + batch.count, dtype)  # one block is reused, where three are paged in
    nodes, values, failed = both[: batch.nodes], both[batch.nodes : -batch.count], both[-batch.count :]
    scratch = PDE.constant("PDE_BUFFERS") * (size + PDE.constant("RUN") + 1) + size + local_scratch(kind, size)
    job.run(
        PDE.variant(dtype, JUMPS=bool(kind.model.jumps)),
        batch.count,
        cost=batch.node_steps * (0.5 if batch.sweeps else 6 + 2 * models["poles"]),
        scratch=scratch + jumps.scratch(kind, size),
        trades_done=trades_done,
        layout={"width": batch.held or size - 2, "suits_registers": batch.held > 0},
        banded=bool(kind.model.band),
        nodes=nodes,
        values=values,
        failed=failed,
        **batch.tables,
        **models,
    )
    return Grids(batch, nodes, values, np.ones((1, 1)), failed)
