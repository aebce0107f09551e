"""Greeks on a grid: delta, gamma and theta are read off it, and the others come from bumps on that same grid."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from gpupricer.backends.kernel import FLOAT32
from gpupricer.base.arrays import Array, holds_anywhere
from gpupricer.dates.timeline import first_dates
from gpupricer.engines.exercise import exercise_now, payoff_at
from gpupricer.engines.greeks import Bumps, equation_theta, from_grids
from gpupricer.engines.job import Values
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


def of_moving_smile(plan: Plan, refined: Refined, rows: Array) -> Array:
    """Return what these rows' delta, gamma and theta gain because their local volatility follows the spot and time.

    The spot and its table move together, since the table is sharp near the spot and each alone would show that. Next to
    a barrier or the exercise boundary, the spot stays where it is so that no bump crosses them.
    """
    trades, levels = plan.as_solved().replace(spot=plan.trades.spot), refined.level[rows]
    width = np.clip(log_deviation(trades) * np.maximum(plan.near, 0.25), 1e-3, 0.5)
    distance = np.minimum(trades.spot - trades.lower, trades.upper - trades.spot) / trades.spot
    is_free = (distance > 2 * SMILE_BUMP * width) & (plan.near > AT_EXERCISE)
    step = 2 ** np.rint(np.log2(SMILE_BUMP * width)) * trades.spot  # few different steps make few tables
    tables = (with_tables_moved(trades, "spot", way * step) for way in (1, -1))
    moved = [own.replace(spot=own.spot + way * step * is_free) for own, way in zip(tables, (1, -1), strict=True)]
    moved.append(with_tables_moved(trades, TIME, age := small_age(trades)))
    (up, up_slope, _), (down, down_slope, _), (older, _, _) = (Solver(plan, each).again(rows, levels) for each in moved)
    (price, delta, gamma), step, is_free = refined.take(rows).both, step[rows], is_free[rows]
    by_spot = (up - down) / (2 * step) - is_free * delta
    twice = (up - 2 * price + down) / step**2 + np.where(is_free, -gamma, (up_slope - down_slope) / step)
    return np.stack([by_spot, twice, (older - price) / age[rows]])


def _on_grid(plan: Plan, refined: Refined, rows: Array, bump: float) -> Array:
    """Return the Greeks of these rows, with a second axis as in `Refined.both`."""
    bumps = Bumps(plan.as_solved(), repricer(plan, refined, rows), bump)
    trades, values = plan.trades.take(rows), refined.take(rows).both
    price, delta, gamma = values[:3]
    if model := plan.kind.model.two_factor:
        derivatives, variance = values.reshape(3, 3, 2, -1), model(trades)
        vega = 2 * np.sqrt(variance.v0) * derivatives[1, 0]
        theta = two_factor.equation_theta(trades, variance, derivatives)
    elif plan.kind.model.jumps:  # the equation would need the whole grid
        vega, theta = bumps.vega()[:, rows], bumps.theta(first_dates(bumps.trades))[:, rows]
    else:
        vega, theta = bumps.vega()[:, rows], equation_theta(trades, price, delta, gamma)
    if plan.kind.model.is_local and holds_anywhere(trades.follows_spot()):
        delta, gamma, theta = np.stack([delta, gamma, theta]) + of_moving_smile(plan, refined, rows)
    unit, rho = plan.unit[rows], bumps.rho()[:, rows]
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


def _of_rows(trades: Trades, plan: Plan, refined: Refined, rows: Array, bump: float) -> Array:
    values = Values((refined.values[0] * plan.unit)[rows], (refined.error * plan.unit)[rows])
    widest = max(bump, SMILE_BUMP) if plan.kind.model.is_local and holds_anywhere(trades.follows_spot()) else bump
    from_grids(trades.take(rows), values, _on_grid(plan, refined, rows, bump), widest)
    if not plan.kind.european:
        exercise_now(trades.take(rows), values)
    return np.stack([values.greeks, values.greek_errors])  # type: ignore[list-item]


def of(trades: Trades, plan: Plan, refined: Refined) -> Array:
    """Return the Greeks, and then their errors.

    Next to a date or the exercise boundary, a grid that is fine enough for the price is not fine enough for the Greeks.
    There they come from a finer one.
    """
    xp, is_american = trades.xp, plan.kind.exercise == Exercise.AMERICAN
    keeps_grid = plan.is_given or plan.has_two_factors
    at_exercise = _is_near_exercise(plan, refined) if is_american and not keeps_grid else xp.zeros(trades.size, bool)
    at_date = (plan.near < NEAR_DATE) & ~at_exercise & (not keeps_grid)
    greeks = xp.empty((2, len(GREEKS), trades.size))
    if (rows := np.flatnonzero(~(at_date | at_exercise))).size:
        greeks[..., rows] = _of_rows(
            trades, plan, refined, rows, WIDE_BUMP * (2 if is_american and not keeps_grid else 1)
        )
    narrow = WIDE_BUMP if plan.job.dtype == FLOAT32 else NARROW_BUMP
    for where, closeness, more_levels, bump in ((at_date, 1, 1, WIDE_BUMP), (at_exercise, AT_EXERCISE, 0, narrow)):
        if (rows := np.flatnonzero(where)).size:
            part = trades.take(rows)
            finer = Plan(part, plan.kind, plan.method, replace(plan.job, progress=None), plan.sharing, closeness)
            greeks[..., rows] = _of_rows(part, finer, Solver(finer).refined(more_levels), xp.arange(rows.size), bump)
    return greeks
