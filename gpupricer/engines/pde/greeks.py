"""Greeks on a grid: delta, gamma and theta are read off it.

The others come from the transposed solve where a gradient has needed that, and else from bumps on the same grid.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from gpupricer.backends.kernel import FLOAT32
from gpupricer.base.arrays import Array, holds_anywhere
from gpupricer.base.fields import Unit
from gpupricer.dates.timeline import first_dates
from gpupricer.engines.exercise import exercise_now, payoff_at
from gpupricer.engines.gradients import BETWEEN_NODES
from gpupricer.engines.greeks import Bumps, equation_theta, from_grids
from gpupricer.engines.job import Greek, Values
from gpupricer.engines.pde import two_factor
from gpupricer.engines.pde.plan import Plan
from gpupricer.engines.pde.solver import Solver
from gpupricer.engines.refinement import Refined
from gpupricer.marketdata.moves import TIME, with_tables_moved
from gpupricer.models.mixed import elasticity_of, log_deviation
from gpupricer.result import GREEKS
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import small_age
from gpupricer.trades.terms import Exercise

WIDE_BUMP, NARROW_BUMP = 0.012, 0.004
"""A wide one drowns float32's noise, and that of a boundary which moves between nodes. A narrow one crosses less."""
NEAR_DATE, NEAR_EXERCISE = 0.8, 0.25
"""Within these deviations of a date or of the exercise boundary, the Greeks need a finer grid."""
AT_EXERCISE, SMILE_BUMP = 0.05, 0.05
"""How closely nodes crowd at a spot near the exercise boundary, and the bump of a moving smile, in deviations."""
ROUGH_GAMMA = 0.008
"""An error of gamma times the spot and the deviation that calls for a finer grid: 2% of the gamma at the money."""


def repricer(plan: Plan, refined: Refined, rows: Array) -> Callable[[Trades], Array]:
    """Return a function from the plan's trades, once moved, to these rows' prices on the same grids.

    The prices have a first axis as in `Refined.both`, and the other rows are 0.
    """
    plan = copy(plan)
    plan.job = plan.job.for_prices()

    def reprice(moved: Trades) -> Array:
        price = moved.xp.zeros((2, moved.size))
        price[:, rows] = Solver(plan, moved.replace(spot=plan.trades.spot)).again(rows, refined.level[rows])[0]
        return price

    return reprice


def _has_moving_smile(plan: Plan, trades: Trades) -> bool:
    return bool(plan.kind.model.is_local and holds_anywhere(trades.follows_spot()))


def of_moving_smile(plan: Plan, refined: Refined, rows: Array) -> Array:
    """Return what these rows' delta and gamma gain because their local volatility follows the spot.

    The spot and its table move together, since the table is sharp near the spot and each alone would show that. Next to
    a barrier or the exercise boundary, the spot stays where it is so that no bump crosses them.
    """
    trades, levels = plan.as_solved().replace(spot=plan.trades.spot), refined.level[rows]
    width = np.clip(log_deviation(trades) * np.maximum(plan.near, 0.25), 1e-3, 0.5)
    distance = np.minimum(trades.spot - trades.lower, trades.upper - trades.spot) / trades.spot
    is_free = (distance > 2 * SMILE_BUMP * width) & (plan.near > AT_EXERCISE)
    step = 2 ** np.rint(np.log2(SMILE_BUMP * width)) * trades.spot  # few different steps make few tables
    twice, xp = plan.twice(), trades.xp
    both, steps = trades.take(np.tile(xp.arange(trades.size), 2)), np.concatenate([step, -step])
    both = with_tables_moved(both, "spot", steps).replace(spot=both.spot + steps * np.tile(is_free, 2))
    found = Solver(twice, both).again(np.concatenate([rows, rows + trades.size]), np.tile(levels, 2))[:3]
    (up, up_slope, _), (down, down_slope, _) = found[..., : len(rows)], found[..., len(rows) :]
    (price, delta, gamma), step, is_free = refined.take(rows).both[:3], step[rows], is_free[rows]
    by_spot = (up - down) / (2 * step) - is_free * delta
    bend = (up - 2 * price + down) / step**2 + np.where(is_free, -gamma, (up_slope - down_slope) / step)
    return np.stack([by_spot, bend])


def _by_bumps(plan: Plan, refined: Refined, rows: Array, bump: float) -> Array:
    """Return what `Transposed.greeks` holds, for these rows. A vega that is read off the grid is left at 0."""
    bumps = Bumps(trades := plan.as_solved(), reprice := repricer(plan, refined, rows), bump)
    rho = bumps.rho()
    vega, ageing = 0 * rho if plan.reads_vega else bumps.vega(), 0 * rho
    if _has_moving_smile(plan, trades):
        age = small_age(trades)
        ageing = (reprice(with_tables_moved(trades, TIME, age)) - refined.both[0]) / age
    return np.stack([vega, rho, ageing], axis=1)[..., rows]


def _on_grid(plan: Plan, refined: Refined, rows: Array, bump: float, known: Array | None) -> Array:
    """Return the Greeks of these rows, with a second axis as in `Refined.both`."""
    trades, values = plan.trades.take(rows), refined.take(rows).both
    (price, delta, gamma), unit = values[:3], plan.unit[rows]
    vega, rho, ageing = (_by_bumps(plan, refined, rows, bump) if known is None else known[..., rows]).swapaxes(0, 1)
    if model := plan.kind.model.two_factor:
        derivatives, process = values.reshape(3, 3, 2, -1), model(trades)
        theta = two_factor.equation_theta(trades, process, derivatives) + ageing
        if plan.reads_vega:
            is_variance = plan.kind.model.vega_fields[0].unit is Unit.VARIANCE
            vega = derivatives[1, 0] * (2 * np.sqrt(process.start) if is_variance else 1)
    if plan.kind.model.jumps:  # the equation would need the whole grid
        bumps = Bumps(plan.as_solved(), repricer(plan, refined, rows), bump)
        theta = bumps.theta(first_dates(bumps.trades))[:, rows]
    elif not model:
        theta = equation_theta(trades, price, delta, gamma) + ageing
    if _has_moving_smile(plan, trades):
        delta, gamma = np.stack([delta, gamma]) + of_moving_smile(plan, refined, rows)
    return np.stack([delta, gamma / unit, vega * unit ** elasticity_of(trades), theta * unit, rho * unit])


def _is_near_exercise(plan: Plan, refined: Refined) -> Array:
    trades, (price, _, gamma) = plan.trades, refined.values
    reach, payoff = NEAR_EXERCISE * np.minimum(log_deviation(trades), 1) * trades.spot, payoff_at(trades, trades.spot)
    is_near = (payoff > 0) & (2 * (price - payoff) < gamma * reach**2)
    if (rows := np.flatnonzero((payoff > 0) & ~is_near & (price <= payoff * (1 + 1e-13)))).size:
        spot = trades.spot - trades.sign * reach / 3
        held = Solver(plan, trades.replace(spot=spot)).solve(rows, trades.xp.ones(rows.size, np.int64))[0]
        is_near[rows] = held > payoff_at(trades, spot)[rows] * (1 + 1e-13)
    return is_near


def _of_rows(trades: Trades, plan: Plan, refined: Refined, rows: Array, bump: float, known: Array | None) -> Array:
    values = Values((refined.values[0] * plan.unit)[rows], (refined.error * plan.unit)[rows])
    widest = max(bump, SMILE_BUMP) if _has_moving_smile(plan, trades) else bump
    if known is not None and not plan.kind.european:
        widest = max(widest, (2 * BETWEEN_NODES) ** 0.5)
    from_grids(trades.take(rows), values, _on_grid(plan, refined, rows, bump, known), widest)
    if not plan.kind.european:
        exercise_now(trades.take(rows), values)
    return np.stack([values.greeks, values.greek_errors])  # type: ignore[list-item]


def _is_rough(trades: Trades, gamma_error: Array) -> Array:
    """Return where the grid does not resolve a smile that moves with the spot, as that of a chain's first days."""
    return gamma_error * trades.spot * log_deviation(trades) > ROUGH_GAMMA


def of(trades: Trades, plan: Plan, refined: Refined, known: Array | None) -> Array:
    """Return the Greeks, and then their errors. `known` is `Transposed.greeks`, if there was a transposed solve.

    Next to a date or the exercise boundary, a grid that is fine enough for the price is not fine enough for the Greeks.
    There, and under a sharp smile that moves, they come from a finer one.
    """
    xp, is_american = trades.xp, plan.kind.exercise == Exercise.AMERICAN
    keeps_grid = plan.is_given or plan.has_two_factors
    at_exercise = _is_near_exercise(plan, refined) if is_american and not keeps_grid else xp.zeros(trades.size, bool)
    at_date = (plan.near < NEAR_DATE) & ~at_exercise & (not keeps_grid)
    greeks = xp.empty((2, len(GREEKS), trades.size))
    if (rows := np.flatnonzero(~(at_date | at_exercise))).size:
        greeks[..., rows] = _of_rows(
            trades, plan, refined, rows, WIDE_BUMP * (2 if is_american and not keeps_grid else 1), known
        )
        if plan.kind.vanilla and not (plan.kind.barriers or keeps_grid) and _has_moving_smile(plan, trades):
            at_date[rows] = _is_rough(trades.take(rows), greeks[1, Greek.GAMMA, rows])
    narrow = WIDE_BUMP if plan.job.dtype == FLOAT32 else NARROW_BUMP
    for where, closeness, more_levels, bump in ((at_date, 1, 1, WIDE_BUMP), (at_exercise, AT_EXERCISE, 0, narrow)):
        if (rows := np.flatnonzero(where)).size:
            part = trades.take(rows)
            finer = Plan(part, plan.kind, plan.method, replace(plan.job, progress=None), plan.sharing, closeness)
            own = None if known is None else known[..., rows]
            greeks[..., rows] = _of_rows(
                part, finer, Solver(finer).refined(more_levels), xp.arange(rows.size), bump, own
            )
    return greeks
