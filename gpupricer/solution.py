"""`solve`: one trade's value over spot and time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, to_host
from gpupricer.contracts import Option
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.dates.timeline import timeline
from gpupricer.engines import pde
from gpupricer.engines.degenerate import resolve
from gpupricer.engines.exercise import payoff_at
from gpupricer.engines.job import Job
from gpupricer.engines.pde.numpy_forms import read_off
from gpupricer.engines.pde.plan import Plan
from gpupricer.engines.pde.solver import Solver
from gpupricer.errors import InvalidInput, Refusal, Unsupported
from gpupricer.marketdata.values import Market
from gpupricer.methods import PDE
from gpupricer.models import Model
from gpupricer.result import STATUS_NAMES, Status
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import with_runner
from gpupricer.trades.terms import Exercise
from gpupricer.valuation.broadcast import one_trade

MOST_VALUES = 10**8


@dataclass(frozen=True, eq=False)
class Solution:
    """With two factors, it is the slice at today's variance. On a date, the value is the one just before it."""

    spot: Array
    time: Array
    """Rising from today to the expiry."""
    value: Array
    """The values, with the axes (time, spot)."""
    exercised: Array
    """Where exercise is best, with the same axes."""
    boundary: Array
    """At each time, the exercised spot nearest to the strike, or NaN if there is none."""


def _solve(trade: Trades, kind: Kind, method: PDE, job: Job) -> Solution:
    plan = Plan(trade, kind, method, job)  # on the host, whatever the backend
    level = 0 if plan.is_given else 1 if plan.has_two_factors else 3
    if level == 3 and kind.exercise == Exercise.AMERICAN:  # which starts finer
        level = 1 + int(plan.sizes.space[0] < 4 * plan.base_steps[0])
    size = int(plan.sizes.work(level)[0])
    if size > MOST_VALUES:
        raise InvalidInput(
            f"the solution would hold {size:,} values, past the limit of {MOST_VALUES:,}: take fewer steps"
        )
    solver = Solver(plan)
    (tasks,) = solver.tasks(np.arange(1), np.full(1, level), recording=True)
    grids, stages = solver.grids(tasks), tasks.tables["all_stages"]
    if grids.failed is not None and grids.failed.any():
        raise Unsupported("the exercise solver did not converge: take more time steps")

    dates, nodes, values = timeline(trade), to_host(grids.nodes), to_host(grids.values)
    frames, done = (
        np.arange(tasks.tables["styles"]["frames"][0]),
        np.append(0, np.repeat(stages["share"], stages["steps"]).cumsum()),
    )
    time = (dates.ends[0, ::-1, None] - dates.lengths[0, ::-1, None] * done / done[-1]).ravel()
    first, places = (
        np.zeros(len(frames), np.int64),
        np.arange(len(nodes))[:, None] + frames * (len(values) // len(frames)),
    )
    v0 = kind.model.factor_today(plan.trades) + 0.0 * first
    value = read_off.at_variance(grids.variances, values, first, v0, places, len(nodes))[0].T
    on_date, payoff = frames % len(done) == 0, payoff_at(plan.trades, nodes)
    may_exercise = (kind.exercise == Exercise.AMERICAN) | (on_date & dates.exercisable[0, ::-1].repeat(len(done)))
    exercised = read_off.is_exercised(value, payoff, nodes.dtype) & may_exercise[:, None] & (not kind.knock_ins)
    exercised[:, [0, -1]] = exercised[:, [1, -2]]  # the far ends follow no equation
    exercised[0] = (payoff > 0) & may_exercise[0] & (not kind.knock_ins)

    kept = ~np.append(on_date[1:], False)  # the moment after a date has that date's time too
    spot, value, exercised = nodes * plan.unit, value[kept][::-1] * plan.unit, exercised[kept][::-1]
    nearest = np.where(exercised, np.abs(spot - trade.strike), np.inf).argmin(axis=1)
    if trade.uses("foreign"):
        value = value / np.where(spot > 0, spot, np.nan)
    return Solution(spot, time[kept][::-1], value, exercised, np.where(exercised.any(axis=1), spot[nearest], np.nan))


def solve(
    option: Option, market: Market, model: Model, method: PDE | None = None, *, backend: str | None = None
) -> Solution:
    """One trade's finite-difference solution, on one grid and with no extrapolation.

    Parameters
    ----------
    option : Option
    market : Market
    model : Model
        Together, one trade.
    method : PDE, optional
    backend : {"cuda", "native", "numpy"}, optional

    Returns
    -------
    Solution
        With `value` on the axes `time`, in years, and `spot`.

    Examples
    --------
    >>> trade = gp.Option("put", 100, 1, exercise="american"), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> print(gp.solve(*trade).boundary[0].round())
    81.0
    """
    checks.instance("method", method, PDE, type(None))
    with np.errstate(all="ignore"):
        trade, status, done, _ = resolve(one_trade(option, market, model), False)
        kind = kind_of(trade)
        if done is not None:
            is_over = status[0] in (Status.EXPIRED, Status.KNOCKED_OUT)
            reason = STATUS_NAMES[status[0]] if is_over else "without volatility"
            raise Unsupported(f"the trade is {reason}, so it has no equation to solve: use price()")
        if kind.is_several or not pde.ENGINE.supports(kind):
            raise Unsupported(f"the PDE cannot solve {kind}: use price()")
        try:
            job = Job.of(None, False, "float64", backend, 1)
            return _solve(with_runner(trade, job), kind, method or PDE(), job)
        except Refusal as refusal:
            raise refusal.error(refusal.messages[0]) from None
