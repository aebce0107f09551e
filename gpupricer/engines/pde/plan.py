"""The plan of a batch's grids: which trades share a solve, where its nodes lie, and its size on each level."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT32
from gpupricer.backends.records import concatenated
from gpupricer.base.arrays import SAME_DATE, Array, holds_anywhere, is_array
from gpupricer.contracts.kinds import Kind
from gpupricer.contracts.mixed import rescaled
from gpupricer.engines.job import Job
from gpupricer.engines.pde import one_factor, stepping
from gpupricer.engines.pde.axis import Axis, deviations_of, extents, mirror, tail_of
from gpupricer.engines.pde.convergence import convergence_of
from gpupricer.engines.pde.periods import Periods
from gpupricer.engines.pde.sizes import check_nodes, chosen_sizes, keep_monotone, outpace_jumps, space_doublings
from gpupricer.engines.pde.tasks import FEWEST_TASKS, Shapes
from gpupricer.errors import refuse
from gpupricer.methods import PDE as Method
from gpupricer.models.mixed import total_variance
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import MOST_ROWS, Lookup
from gpupricer.trades.terms import Exercise

FINEST_SINGLE = 1e-3
"""Narrower zones than this are solved in float64, since float32 could not tell their nodes apart."""


class Sharing(Enum):
    """Which trades share a solve."""

    SPOTS = auto()
    """Those that differ in the spot over the strike. The strike lies on a node."""
    SPOTS_OF_ANY_STRIKE = auto()
    """Those that differ in the spot alone, on nodes that take no account of the strike."""
    STRIKES = auto()
    """Those that differ in the strike alone: the same nodes and the same prices, by the transposed solve."""
    DISTANCES = auto()
    """One-touch options that differ in the spot over the barrier, by however much, if the model scales with it."""


def _spread_by_first_date(trades: Trades, kind: Kind) -> Any:
    """Return how wide a kink that exercise or a barrier leaves on the first date is today, in deviations."""
    has_kinks = kind.dividends and (kind.barriers or not kind.european)
    if not (has_kinks or kind.window or kind.exercise == Exercise.BERMUDAN):
        return 1.0
    first = trades.dividends_ahead[0].min(axis=1) if kind.dividends else trades.expiry
    dated = [trades.listed("exercise_times")[0]] if trades.uses("exercise_times") else []
    for times in dated + [trades[name][:, None] for name in ("barrier_from", "barrier_to") if trades.uses(name)]:
        times = times - trades.elapsed[:, None]
        first = np.minimum(first, np.where(times > SAME_DATE * trades.expiry[:, None], times, np.inf).min(axis=1))
    return np.minimum(np.maximum(4 * np.sqrt(first / trades.expiry), 0.01), 1)


class Plan:
    """Money is measured in the strike or a barrier, and the spot is rounded to a whole deviation from it. A ladder
    then becomes a few `problems`, each of which is solved once and read many times.

    A plan also serves the same trades on markets that have moved a little, so long as trades that share a problem
    have moved alike.
    """

    def __init__(
        self,
        trades: Trades,
        kind: Kind,
        method: Method,
        job: Job,
        sharing: Sharing = Sharing.SPOTS,
        closeness: float = 1,
    ) -> None:
        """Nodes crowd within `closeness` deviations of the spot, or fewer."""
        self.kind, self.method, self.job, self.sharing = kind, method, job, sharing
        self.scheme, self.convergence = stepping.chosen(trades, kind, method), convergence_of(kind, method)
        self.is_given, self.has_two_factors = method.has_size, kind.model.two_factor is not None
        self.reads_vega = self.has_two_factors and not kind.model.is_local
        """Whether vega moves the second factor, so that the grid holds it."""
        self.tail = tail_of(job)
        level = trades.strike if sharing is Sharing.SPOTS else np.where(trades.lower > 0, trades.lower, trades.upper)
        self.unit = np.where(np.abs(np.log(level / trades.spot)) < 7, level, trades.spot)
        self.trades = rescaled(trades, self.unit)
        self.near = np.minimum(1.0 if self.is_given else _spread_by_first_date(trades, kind), closeness) + 0 * self.unit
        self._share()
        self.periods = Periods.of(self.problems, kind)
        self._lay_out()
        solvers = one_factor.solvers(self.problems, kind, self.periods, self.scheme, method.exercise_solver)
        self.shapes = Shapes.of(
            kind, self.scheme, self.sizes, self.is_given, sharing is not Sharing.SPOTS, solvers, self.is_single
        )
        self.order: Any = 0.0
        if kind.exercise == Exercise.AMERICAN and job.backend.xp is np and self.problems.size > FEWEST_TASKS:
            self.order = np.argsort(one_factor.alike_boundaries(self.problems)) / self.problems.size

    def _share(self) -> None:
        trades, kind = self.trades, self.kind
        focus = trades.spot
        if self.sharing is Sharing.DISTANCES:
            focus = np.exp(np.where(trades.lower > 0, 0.5, -0.5) * total_variance(trades) ** 0.5)
        elif not kind.model.elasticity:
            deviation = total_variance(trades) ** 0.5 * self.near
            focus = np.exp(np.rint(np.log(focus) / deviation) * deviation)
        shared = {"strike": 0.0} if self.sharing is Sharing.STRIKES else {"spot": focus}
        self.first, self.place = trades.replace(tolerance=0.0, foreign=0.0, **shared).distinct_rows()
        self._focus = focus
        self.problems = self.problems_of(trades)

    def problems_of(self, trades: Trades) -> Trades:
        """Return the problems of the planned trades, which are rescaled and may have been moved."""
        problems = trades.replace(spot=self._focus)
        return problems if problems.size == 1 else problems.take(self.first)

    def as_solved(self) -> Trades:
        """Return each trade with the numbers of its problem, so that those which share a solve are bumped alike."""
        return self.problems.take(self.place).replace(strike=self.trades.strike)

    def moved(self, trades: Trades) -> Plan:
        """Return the same grids for the planned trades, which are rescaled, on markets that have moved."""
        plan = copy(self)
        plan.trades, plan.problems = trades, self.problems_of(trades)
        plan.periods = Periods.of(plan.problems, self.kind)
        return plan

    def twice(self) -> Plan:
        """Return the same grids for two copies of the trades, so that two bumps can share their launches."""
        plan, xp, count = copy(self), self.trades.xp, self.problems.size
        rows, problems = np.tile(xp.arange(self.trades.size), 2), np.tile(xp.arange(count), 2)
        plan.trades, plan.problems, plan._focus = (
            self.trades.take(rows),
            self.problems.take(problems),
            self._focus[rows],
        )
        plan.first = np.concatenate([self.first, self.first + self.trades.size])
        plan.place = np.concatenate([self.place, self.place + count])
        plan.axis = Axis(concatenated([self.axis.pieces] * 2), self.axis.ends[problems])
        plan.shapes = replace(self.shapes, shape=self.shapes.shape[problems])
        plan.order = self.order[problems] if is_array(self.order) else self.order
        return plan

    def _lay_out(self) -> None:
        """Choose the axes and the sizes."""
        problems, kind, method, job = self.problems, self.kind, self.method, self.job
        deviations, levels = deviations_of(job), self.convergence.fewest_levels
        anchored = problems if self.sharing is Sharing.SPOTS else problems.replace(strike=0.0)
        wanted = extents(anchored, kind, deviations, self.near[self.first], method)
        if self.sharing is Sharing.DISTANCES:
            mirror(wanted)
        wanted["steps"], wanted["doublings"] = (
            method.space_steps or 0,
            (doublings := space_doublings(problems, kind, method, self.periods)),
        )
        self.axis = Axis.of(wanted, deviations, job)
        self.base_steps = self.axis.ends["base_steps"].astype(np.int64)
        self.sizes = sizes = chosen_sizes(problems, kind, method, job, self.base_steps, doublings, self.periods, levels)
        if not method.space_steps and holds_anywhere(sizes.space != self.base_steps << doublings):
            wanted["steps"] = sizes.space
            self.axis = Axis.of(wanted, deviations, job)
        if self.is_given or self.has_two_factors:
            check_nodes(sizes, self._refuse)
        if stepping.needs_small_steps(self.scheme, kind):
            finest = 0 if self.is_given else levels - 1
            needed = one_factor.stiffness(problems, kind, self.axis, sizes.space, finest)
            keep_monotone(sizes, needed, finest, self.scheme, method, self._refuse)
        if kind.model.jumps:
            outpace_jumps(sizes, kind.model.jumps(problems).rate * self.periods.longest, method, self._refuse)
        may_be_single = job.dtype == FLOAT32 and not kind.model.jumps and self.sharing is not Sharing.STRIKES
        if may_be_single and kind.model.is_local:
            may_be_single = len(Lookup.of(problems).tables.accrued) * (16 if job.greeks or job.risk else 1) <= MOST_ROWS
        self.is_single = (self.axis.ends["finest"] > FINEST_SINGLE) & may_be_single

    def _refuse(self, where: Array, message: Callable[[int], str], error: type[ValueError]) -> None:
        refuse(where[self.place], self.trades.origin, lambda i: message(int(self.place[i])), error)
