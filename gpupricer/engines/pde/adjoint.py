"""A grid's gradient: by the transposed solve on a one-factor grid, and else by bumps on the same grid."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpupricer.backends.kernel import FLOAT64
from gpupricer.base.arrays import Array, holds_anywhere, to_host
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
from gpupricer.marketdata.moves import SPOT, TIME, RiskFactor
from gpupricer.tracing.tables import NODES
from gpupricer.trades.local_vol import cells_read
from gpupricer.trades.table_slopes import Seeds, table_slopes
from gpupricer.trades.terms import Exercise

SLOPES = ("BY_RATE", "BY_CARRY", "BY_VARIANCE", "BY_BETA", "BY_KEEPS", "BY_CASH")


class Transposed(NamedTuple):
    """What the transposed solves give. Each has a first axis as in `Refined.both`, and is of the rescaled trades."""

    gradient: Array
    greeks: Array
    """Vega, rho, and what the ageing of a local volatility adds to theta."""


def _transposed(
    solver: Solver, grids: Grids, own: Array, spots: Array, periods: int, cells: int
) -> tuple[Array, Array]:
    """Run the kernel for trades at these spots on these of a launch's tasks.

    Return the derivatives with the axes (slope, trade, period), and those by the cells and nodes of each one's table.
    The second stay in the backend's memory.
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
        by_dividends=bool(job.risk and (0, "dividends") in job.risk.rows),
        cells=cells,
        note_length=note_length,
        notes=job.empty((len(own), note_length)),
        slopes=slopes,
        by_table=by_table,
        **one_factor.smiles(solver.problems, kind, 0.0, FLOAT64),
    )
    return job.fetch(slopes).transpose(1, 2, 0), by_table


def _on_levels(
    solver: Solver, rows: Array, levels: Array, periods: int, kinds: tuple[str, ...], slower: int = 1
) -> dict[str, Array]:
    """Return the derivatives of these trades, each on its level: by "periods", and through its table by these kinds.

    All have the trades on the first axis.
    """
    plan, found = solver.plan, {"periods": np.empty((len(rows), len(SLOPES), periods))}
    for tasks, served, own in solver.readings(rows, levels, slower, recording=True):
        trades, served = solver.trades.take(rows[served]), to_host(served)
        cells = int(cells_read(trades).max()) if plan.kind.model.is_local else 0
        by_period, by_table = _transposed(solver, solver.grids(tasks), own, trades.spot, periods, cells)
        found["periods"][served], each = by_period.swapaxes(0, 1), np.arange(len(served))
        seeds = Seeds(by_table.reshape(-1, NODES), cells, cells * each, each)
        for kind, slopes in table_slopes(trades.moved_to(np), seeds, kinds).items() if kinds else ():
            old = found.get(kind, np.zeros((len(rows), 0)))
            if slopes.shape[1] > old.shape[1]:  # surfaces differ in size
                found[kind] = np.pad(old, ((0, 0), (0, slopes.shape[1] - old.shape[1])))
            found[kind][served, : slopes.shape[1]] = slopes
    if plan.scheme.order == 1 and not plan.is_given and slower == 1:
        finer = _on_levels(solver, rows, levels, periods, kinds, 2)
        return {name: 2 * finer[name] - coarse for name, coarse in found.items()}
    return found


def _of_rows(solver: Solver, factors: RiskFactors, rows: Array, levels: Array) -> Array:
    """Return these trades' gradients, followed by the rows of `Transposed.greeks`, on the level before their own and on
    their own."""
    trades, model, count = solver.trades.take(rows).moved_to(np), solver.kind.model, 2 - solver.plan.is_given
    dates, gradient = timeline(trades), Gradient(factors, trades, count)
    kinds = gradient.table_kinds(0, bool(solver.job.greeks)) if model.is_local else ()
    pairs = np.concatenate([rows] * count), np.concatenate([levels - 1, levels][-count:])
    found = _on_levels(solver, *pairs, dates.ends.shape[1], kinds)
    found = {name: each.reshape(count, trades.size, *each.shape[1:]) for name, each in found.items()}
    by_rate, by_carry, by_variance, by_beta, by_keeps, by_cash = np.moveaxis(found.pop("periods"), 2, 0)
    gradient.add_means(0, "rate", dates.ends, by_rate + by_carry)
    gradient.add_means(0, "dividend_yield", dates.ends, -by_carry)
    # A dividend on a monitoring date moves a jump through a cell, which only a wide bump resolves.
    gradient.add_dividends(0, dates, *(np.where(dates.observed, np.nan, each) for each in (by_keeps, by_cash)))
    if model.is_local:
        gradient.add_tables(0, found)
    else:
        gradient.add_means(0, trades.volatility, dates.ends, by_variance)
    for field in model.fields if model.elasticity else ():
        gradient.add(0, field.name, by_beta.sum(axis=2) * elasticity_slope(trades, field.name))
    greeks = np.zeros((count, 3, trades.size))
    if solver.job.greeks:
        greeks[:, 0] = found["vol"][..., 0] if model.is_local else gradient.total(0, trades.volatility)
        greeks[:, 1] = gradient.total(0, "rate")
        greeks[:, 2] = found[TIME][..., 0] * trades.follows_spot() if TIME in found else 0
    return np.concatenate([gradient.values, greeks], axis=1)


def transposed(plan: Plan, refined: Refined, factors: RiskFactors) -> Transposed | None:
    """Solve each trade's transposed problem, if it has one."""
    kind, trades, solver = plan.kind, plan.trades, Solver(plan)
    if (
        not (kind.model.one_factor and plan.scheme.implicitness)
        or kind.model.band
        or kind.model.jumps
        or kind.knock_ins
    ):
        return None
    for_greeks = ("rate", *[trades.volatility] * (not kind.model.is_local)) if plan.job.greeks else ()
    every = factors.followed_by(RiskFactors.of(trades, for_greeks))
    solver.job, found = replace(plan.job, progress=None), np.empty((2, every.size + 3, trades.size))
    for rows in plannable(trades):
        found[..., to_host(rows)] = _of_rows(solver, every, rows, refined.level[rows])
    found[0] = extrapolated(found[0], found[1], plan.convergence.ratio)
    return Transposed(found[:, : factors.size], found[:, every.size :])


def gradient(plan: Plan, refined: Refined, factors: RiskFactors, known: Transposed | None) -> Array:
    """Return the gradient and its errors, in money. Whatever is not `known` comes from bumps."""
    kind, trades = plan.kind, plan.trades
    both = known.gradient.copy() if known else np.full((2, factors.size, trades.size), np.nan)
    if not known and kind.model.is_local and (spot := factors.rows.get(SPOT)) and holds_anywhere(trades.follows_spot()):
        both[:, spot.start] = to_host(of_moving_smile(plan, refined, trades.xp.arange(trades.size))[0])
    for field in kind.model.vega_fields if plan.reads_vega else ():
        if (0, field.name) in factors.rows:
            both[:, factors.rows[RiskFactor(0, field.name)].start] = to_host(refined.both[BY_VARIANCE])
    bump = WIDE_BUMP * (2 if kind.exercise == Exercise.AMERICAN and not (plan.is_given or plan.has_two_factors) else 1)
    reprice = repricer(plan, refined, trades.xp.arange(trades.size))
    return gradients.of_grids(trades, plan.as_solved(), factors, both, refined, reprice, bump, plan.unit)
