"""Greeks on a grid: delta, gamma and theta are read off it, and the others come from bumps on that same grid."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from gpupricer.backends.kernel import FLOAT32
from gpupricer.base.arrays import Array
from gpupricer.dates.timeline import first_dates
from gpupricer.engines.exercise import exercise_now, payoff_at
from gpupricer.engines.greeks import Bumps, equation_theta, from_grids
from gpupricer.engines.job import Values
from gpupricer.engines.pde import two_factor
from gpupricer.engines.pde.plan import Plan
from gpupricer.engines.refinement import Refined, repriced
from gpupricer.marketdata import curves
from gpupricer.trades.batch import Exercise, Trades

WIDE_BUMP, NARROW_BUMP = 0.012, 0.004
"""A wide one drowns float32's noise, and that of a boundary which moves between nodes. A narrow one crosses less."""
NEAR_DATE, NEAR_EXERCISE = 0.8, 0.25
"""In deviations."""


def repricer(plan: Plan, refined: Refined, rows: Array) -> Callable[[Trades], Array]:
    """From each trade's problem, moved, to these rows' prices on the same grids, as `repriced` gives them."""
    refined = refined.take(rows)

    def reprice(moved: Trades) -> Array:
        problems, price = moved.take(plan.first), moved.xp.zeros((2, moved.size))
        price[:, rows] = repriced(refined, lambda own, level: plan.solve(rows[own], level, problems), plan.convergence)
        return price

    return reprice


def _on_grid(plan: Plan, refined: Refined, rows: Array, bump: float) -> Array:
    """Of these rows, with a second axis as in `Refined.both`."""
    bumps = Bumps(plan.problems.take(plan.place), repricer(plan, refined, rows), bump)
    trades, values = plan.trades.take(rows), refined.take(rows).both
    price, delta, gamma = values[:3]
    if plane := plan.kind.model.plane:
        derivatives, variance = values.reshape(3, 3, 2, -1), plane(trades)
        vega = 2 * np.sqrt(variance.v0) * derivatives[1, 0]
        theta = two_factor.equation_theta(trades, variance, derivatives)
    elif plan.kind.model.jumps:  # the equation needs the whole line
        vega, theta = bumps.vega()[:, rows], bumps.theta(first_dates(bumps.trades))[:, rows]
    else:
        vega, theta = bumps.vega()[:, rows], equation_theta(trades, price, delta, gamma)
    unit, rho = plan.unit[rows], bumps.rho()[:, rows]
    return np.stack([delta, gamma / unit, vega * unit ** trades.elasticity(), theta * unit, rho * unit])


def _is_near_exercise(plan: Plan, refined: Refined) -> Array:
    trades, (price, _, gamma) = plan.trades, refined.values
    reach, payoff = (
        NEAR_EXERCISE * np.minimum(curves.deviation(trades), 1) * trades.spot,
        payoff_at(trades, trades.spot),
    )
    is_near = (payoff > 0) & (2 * (price - payoff) < gamma * reach**2)
    if (rows := np.flatnonzero((payoff > 0) & ~is_near & (price <= payoff * (1 + 1e-13)))).size:
        probe, spot = copy(plan), trades.spot - trades.sign * reach / 3
        probe.trades = trades.replace(spot=spot)
        is_near[rows] = probe.solve(rows, 1, plan.problems)[0] > payoff_at(trades, spot)[rows] * (1 + 1e-13)
    return is_near


def _of_rows(trades: Trades, plan: Plan, refined: Refined, rows: Array, bump: float) -> Array:
    values = Values((refined.values[0] * plan.unit)[rows], (refined.error * plan.unit)[rows])
    from_grids(trades.take(rows), values, _on_grid(plan, refined, rows, bump), bump)
    if not plan.kind.european:
        exercise_now(trades.take(rows), values)
    return np.stack([values.greeks, values.greek_errors])  # type: ignore[list-item]


def of(trades: Trades, plan: Plan, refined: Refined) -> Array:
    """Next to a date or the exercise boundary, a grid that is fine enough for the price is not for the Greeks. There
    they come from a finer one. It gives them, and then their errors."""
    xp, is_american, keeps_grid = trades.xp, plan.kind.exercise == Exercise.AMERICAN, plan.is_given or plan.is_plane
    at_exercise = _is_near_exercise(plan, refined) if is_american and not keeps_grid else xp.zeros(trades.size, bool)
    at_date = (plan.near < NEAR_DATE) & ~at_exercise & (not keeps_grid)
    greeks = xp.empty((2, 5, trades.size))
    if (rows := np.flatnonzero(~(at_date | at_exercise))).size:
        greeks[..., rows] = _of_rows(
            trades, plan, refined, rows, WIDE_BUMP * (2 if is_american and not keeps_grid else 1)
        )
    narrow = WIDE_BUMP if plan.job.dtype == FLOAT32 else NARROW_BUMP
    for where, closeness, more_levels, bump in ((at_date, 1, 1, WIDE_BUMP), (at_exercise, 0.05, 0, narrow)):
        if (rows := np.flatnonzero(where)).size:
            part = trades.take(rows)
            finer = Plan(part, plan.kind, plan.method, replace(plan.job, progress=None), plan.sharing, closeness)
            greeks[..., rows] = _of_rows(part, finer, finer.refined(more_levels), xp.arange(rows.size), bump)
    return greeks
