"""A grid's gradient: by the transposed solve on a line, and else by bumps on the same grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpupricer.backends.kernel import FLOAT64
from gpupricer.base.arrays import Array, chunks, groups, holds_anywhere, to_host
from gpupricer.dates.timeline import plannable, timeline
from gpupricer.engines import gradients
from gpupricer.engines.chain_rule import Gradient, elasticity_slope
from gpupricer.engines.pde import one_factor
from gpupricer.engines.pde.greeks import WIDE_BUMP, of_moving_smile, repricer
from gpupricer.engines.pde.kernels import TRANSPOSED
from gpupricer.engines.pde.plan import Plan
from gpupricer.engines.pde.solver import Solver
from gpupricer.engines.pde.tasks import BY_VARIANCE, Grids
from gpupricer.engines.refinement import Refined, extrapolated
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.marketdata.moves import SPOT, RiskFactor
from gpupricer.trades.local_vol import Lookup
from gpupricer.trades.terms import Exercise
from gpupricer.volatility.dupire import NODES

SLOPES = ("BY_RATE", "BY_CARRY", "BY_VARIANCE", "BY_BETA", "BY_KEEPS", "BY_CASH")
TABLE_ENTRIES = 2**22
"""The most derivatives by local variances that are held at once."""


def _transposed(
    solver: Solver, grids: Grids, own: Array, spots: Array, periods: int, cells: int
) -> tuple[Array, Array]:
    """Run the kernel for trades at these spots on these of a launch's tasks.

    Return the derivatives with the axes (slope, trade, period), and those by the cells and nodes of each one's table.
    """
    job, kind, size, xp = solver.job, solver.kind, grids.tasks.widest, solver.job.backend.xp
    slopes, by_table = xp.zeros((periods, len(SLOPES), len(own))), xp.zeros((len(own), cells, NODES))
    note_length, tables = (2 * size + 2) * bool(cells), grids.tasks.tables
    job.run(
        TRANSPOSED.variant(),
        len(own),
        cost=3 * grids.tasks.node_steps,
        scratch=TRANSPOSED.constant("TRANSPOSED_BUFFERS") * (size + 33)
        + 2 * size
        + one_factor.local_scratch(kind, size),
        layout={"width": size},
        **tables | {"tasks": tables["tasks"][own]},
        models=solver.tables_in(FLOAT64)[1]["models"],
        frames=grids.values,
        spots=spots,
        trades=len(own),
        cells=cells,
        note_length=note_length,
        notes=job.empty((len(own), note_length)),
        slopes=slopes,
        by_table=by_table,
        **one_factor.smiles(solver.problems, kind, 0.0, FLOAT64),
    )
    return job.fetch(slopes).transpose(1, 2, 0), job.fetch(by_table)


def _on_levels(solver: Solver, rows: Array, levels: Array, periods: int, cells: int, slower: int = 1) -> list[Array]:
    """Return what `_transposed` does, for these trades, each on its level."""
    found, plan = [np.empty((len(SLOPES), len(rows), periods)), np.empty((len(rows), cells, NODES))], solver.plan
    for tasks, served, own in solver.readings(rows, levels, slower, recording=True):
        slopes = _transposed(solver, solver.grids(tasks), own, solver.trades.spot[rows[served]], periods, cells)
        found[0][:, to_host(served)], found[1][to_host(served)] = slopes
    if plan.scheme.order == 1 and not plan.is_given and slower == 1:
        finer = _on_levels(solver, rows, levels, periods, cells, 2)
        return [2 * fine - coarse for coarse, fine in zip(found, finer, strict=True)]
    return found


def _of_rows(solver: Solver, factors: RiskFactors, rows: Array, levels: Array) -> Array:
    """Return these trades' gradients on the level before their own, and on it. They share any table."""
    trades, model, count = solver.trades.take(rows).moved_to(np), solver.kind.model, 2 - solver.plan.is_given
    dates, cells = timeline(trades), 0
    if model.is_local:
        lookup = Lookup.of(trades)
        cells = int(lookup.last_row[0] - lookup.first_row[0]) + 1
    pairs = np.concatenate([rows] * count), np.concatenate([levels - 1, levels][-count:])
    by_period, by_table = _on_levels(solver, *pairs, dates.ends.shape[1], cells)
    by_rate, by_carry, by_variance, by_beta, by_keeps, by_cash = by_period.reshape(
        len(SLOPES), count, *dates.ends.shape
    )
    gradient = Gradient(factors, trades, count)
    gradient.add_means(0, "rate", dates.ends, by_rate + by_carry)
    gradient.add_means(0, "dividend_yield", dates.ends, -by_carry)
    # A dividend on a monitoring date moves a jump through a cell, which only a wide bump resolves.
    gradient.add_dividends(0, dates, *(np.where(dates.observed, np.nan, each) for each in (by_keeps, by_cash)))
    if model.is_local:
        gradient.add_local(0, by_table.reshape(count, trades.size, cells, NODES))
    else:
        gradient.add_means(0, trades.volatility, dates.ends, by_variance)
    for field in model.fields if model.elasticity else ():
        gradient.add(0, field.name, by_beta.sum(axis=2) * elasticity_slope(trades, field.name))
    return gradient.values


def _by_transposes(plan: Plan, refined: Refined, factors: RiskFactors) -> Array:
    """Return the gradient, extrapolated and on the finest level."""
    solver, trades, found = Solver(plan), plan.trades, np.empty((2, factors.size, plan.trades.size))
    solver.job = replace(plan.job, progress=None)
    at_once = TABLE_ENTRIES / (NODES * Lookup.of(trades).tables.edge_count) if plan.kind.model.is_local else trades.size
    for alike in groups(trades.table):
        for part in plannable(trades.take(alike)):
            for rows in chunks(alike[part], at_once):
                found[..., to_host(rows)] = _of_rows(solver, factors, rows, refined.level[rows])
    return np.stack([extrapolated(found[0], found[1], plan.convergence.ratio), found[1]])


def gradient(plan: Plan, refined: Refined, factors: RiskFactors) -> Array:
    """Return the gradient and its errors, in money."""
    kind, trades = plan.kind, plan.trades
    both = np.full((2, factors.size, trades.size), np.nan)
    if (
        kind.model.one_factor
        and plan.scheme.implicitness
        and not (kind.model.band or kind.model.jumps or kind.knock_ins)
    ):
        both = _by_transposes(plan, refined, factors)
    if kind.model.is_local and (spot := factors.rows.get(SPOT)) and holds_anywhere(trades.follows_spot()):
        both[:, spot.start] = to_host(of_moving_smile(plan, refined, trades.xp.arange(trades.size))[0])
    for field in kind.model.fields if plan.has_two_factors else ():
        if field.vega and (0, field.name) in factors.rows:
            both[:, factors.rows[RiskFactor(0, field.name)].start] = to_host(refined.both[BY_VARIANCE])
    bump = WIDE_BUMP * (2 if kind.exercise == Exercise.AMERICAN and not (plan.is_given or plan.has_two_factors) else 1)
    reprice = repricer(plan, refined, trades.xp.arange(trades.size))
    return gradients.of_grids(trades, plan.as_solved(), factors, both, refined, reprice, bump, plan.unit)
