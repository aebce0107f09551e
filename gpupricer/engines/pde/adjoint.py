"""A grid's gradient: by the transposed solve on a line, and else by bumps on the same grid."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from gpupricer.base.arrays import Array, chunks, groups, to_host
from gpupricer.dates.timeline import Timeline, plannable, timeline
from gpupricer.engines import gradients
from gpupricer.engines.chain_rule import Gradient, elasticity_slope
from gpupricer.engines.pde import one_factor
from gpupricer.engines.pde.greeks import WIDE_BUMP, repricer
from gpupricer.engines.pde.grid import Grid
from gpupricer.engines.pde.kernels import TRANSPOSED
from gpupricer.engines.pde.plan import Plan
from gpupricer.engines.refinement import Refined, extrapolated
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.marketdata import local_tables
from gpupricer.trades.batch import Exercise, Trades
from gpupricer.volatility import dupire, dupire_adjoint

SLOPES = ("BY_RATE", "BY_CARRY", "BY_VARIANCE", "BY_BETA", "BY_KEEPS", "BY_CASH")
SMILES_AT_ONCE = 16


def _transposed(plan: Plan, grid: Grid, own: Array, spots: Array) -> tuple[Array, Array]:
    """The kernel's two outputs, for trades at these spots on these of a launch's grids."""
    tables, job, part = grid.tables, plan.job, plan.problems.take(grid.problems[own])
    size, periods, stages = grid.nodes.shape[1], tables["periods"].shape[1], len(tables["stages"])
    slopes = job.empty((periods, len(SLOPES), part.size))
    by_nodes = job.empty((periods, stages, part.size, size * plan.kind.model.is_local))
    frames = len(grid.values) // len(grid.problems)
    job.run(
        TRANSPOSED.variant(),
        part.size,
        cost=3 * size * frames,
        scratch=TRANSPOSED.constant("TRANSPOSED_BUFFERS") * (size + 33)
        + 2 * size
        + one_factor.local_scratch(plan.kind, size),
        layout={"width": size},
        style=tables["style"],
        stages=tables["stages"],
        betas=part.elasticity() + 0 * part.spot,
        frames=grid.values,
        frame_count=frames,
        rows=own,
        spots=spots,
        trades=part.size,
        slopes=slopes,
        by_nodes=by_nodes,
        **{name: tables[name][own] for name in ("contracts", "pieces", "periods")},
        **one_factor.smiles(part, plan.kind, 0 * part.expiry, np.dtype(float)),
    )
    return job.fetch(slopes).transpose(1, 2, 0), job.fetch(by_nodes)


def _by_table(trades: Trades, dates: Timeline, grid: Grid, own: Array, by_nodes: Array) -> Array:
    """A stage has taken each node's mean variance over the rows of the table that it spans."""
    lookup, stages = local_tables.Lookup.of(trades), grid.tables["stages"]
    (table,), periods = lookup.tables, len(by_nodes)
    done = np.append(0, np.cumsum(stages["steps"] * stages["share"]))
    times = (dates.ends[:, :periods, None] - dates.lengths[:, :periods, None] * done) + trades.elapsed[:, None, None]
    edges = np.append(table.edges[:-1], np.inf)[:, None]
    late, early = (each.reshape(trades.size, 1, -1) for each in (times[..., :-1], times[..., 1:]))
    shares = np.maximum(np.minimum(late, edges[1:]) - np.maximum(early, edges[:-1]), 0) / (late - early)
    by_rows = shares @ by_nodes.reshape(-1, *by_nodes.shape[2:]).swapaxes(0, 1)
    distance = np.log(np.maximum(to_host(grid.nodes[own]), 1e-300)) - lookup.centre[:, None]
    return dupire_adjoint.at_nodes(by_rows, dupire.place_of(distance, table.width)[:, None])


def _on_level(plan: Plan, rows: Array, trades: Trades, dates: Timeline, level: int, slower: int = 1) -> list[Array]:
    """By what each period holds, with the axes (slope, trade, period); and by the table of local variance."""
    found = [np.zeros((len(SLOPES), *dates.ends.shape))]
    if plan.kind.model.is_local:
        found.append(np.zeros((trades.size, *local_tables.Lookup.of(trades).tables[0].variances.shape)))
    numbers = np.flatnonzero(np.bincount(plan.place[rows]))
    for grid in plan.grids(plan.problems, numbers, level, slower, recording=True):
        served, own = plan.served(rows, grid.problems)
        slopes, by_nodes = _transposed(plan, grid, own, plan.trades.spot[rows[served]])
        served = to_host(served)
        found[0][:, served, : slopes.shape[2]] = slopes
        if plan.kind.model.is_local:
            part = trades.take(served)
            by_table = _by_table(part, dates if len(served) == trades.size else timeline(part), grid, own, by_nodes)
            found[1][served, : by_table.shape[1]] = by_table
        del grid
    if plan.scheme.order == 1 and not plan.is_given and slower == 1:
        return [
            2 * finer - each for each, finer in zip(found, _on_level(plan, rows, trades, dates, level, 2), strict=True)
        ]
    return found


def _of_rows(plan: Plan, factors: RiskFactors, rows: Array, level: int) -> Array:
    """On the level before this one, and on it."""
    trades = plan.trades.take(rows).moved_to(np)
    dates, levels = timeline(trades), range(max(level - 1, 0), level + 1)
    by_period, *by_table = map(
        np.stack, zip(*(_on_level(plan, rows, trades, dates, each) for each in levels), strict=True)
    )
    by_rate, by_carry, by_variance, by_beta, by_keeps, by_cash = by_period.swapaxes(0, 1)
    gradient = Gradient(factors, trades, len(levels))
    gradient.add_means(0, "rate", dates.ends, by_rate + by_carry)
    gradient.add_means(0, "dividend_yield", dates.ends, -by_carry)
    # A dividend on a monitoring date moves a jump through a cell, which only a wide bump resolves.
    gradient.add_dividends(0, dates, *(np.where(dates.observed, np.nan, each) for each in (by_keeps, by_cash)))
    if by_table:
        gradient.add_local(0, by_table[0])
    else:
        gradient.add_means(0, "vol", dates.ends, by_variance)
    for field in plan.kind.model.fields if plan.kind.model.elasticity else ():
        gradient.add(0, field.name, by_beta.sum(axis=2) * elasticity_slope(trades, field.name))
    return gradient.values


def _by_transposes(plan: Plan, refined: Refined, factors: RiskFactors) -> Array:
    """It and its coarser fellow."""
    plan, xp = copy(plan), plan.trades.xp
    plan.is_single, plan.job = plan.is_single & False, replace(plan.job, progress=None)
    found, is_local = np.empty((2, factors.size, plan.trades.size)), plan.kind.model.is_local
    for alike in groups(refined.level, *[local_tables.market_numbers(plan.trades)] if is_local else ()):
        for part in plannable(plan.trades.take(alike)):
            for rows in chunks(alike[part], SMILES_AT_ONCE if is_local else len(part)):
                found[..., to_host(rows)] = _of_rows(plan, factors, xp.asarray(rows), int(refined.level[rows[0]]))
    return np.stack([extrapolated(found[0], found[1], plan.convergence.ratio), found[1]])


def gradient(plan: Plan, refined: Refined, factors: RiskFactors) -> Array:
    """And its errors, in money."""
    kind, trades = plan.kind, plan.trades
    both = np.full((2, factors.size, trades.size), np.nan)
    if kind.model.line and plan.scheme.implicitness and not (kind.model.band or kind.model.jumps or kind.knock_ins):
        both = _by_transposes(plan, refined, factors)
    for field in kind.model.fields if plan.is_plane else ():
        if field.vega and (0, field.name) in factors.rows:
            both[:, factors.rows[0, field.name].start] = to_host(refined.both[3])
    bump = WIDE_BUMP * (2 if kind.exercise == Exercise.AMERICAN and not (plan.is_given or plan.is_plane) else 1)
    reprice = repricer(plan, refined, trades.xp.arange(trades.size))
    return gradients.of_grids(trades, plan.problems.take(plan.place), factors, both, refined, reprice, bump, plan.unit)
