"""The profit or loss of every position in every scenario, each with an error that is held to the tolerance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpupricer.base.arrays import Array, chunks, groups
from gpupricer.engines.job import Job
from gpupricer.marketdata.shocks import Shocks
from gpupricer.result import Status
from gpupricer.trades.terms import On
from gpupricer.valuation.interpolation import Basis, coordinates
from gpupricer.valuation.plans import Plan, Scenarios, Solved
from gpupricer.valuation.results import Priced

ROUNDS = (24, 36, 54, 81)
"""So many scenarios have been solved after each round. With under twice the first, all are solved."""
SOLVES_AT_ONCE, BASIS_ENTRIES = 2**16, 2**24
TIGHTER = 0.45
"""Where two prices' errors do not cancel enough, both are solved again to this share of the tolerance."""


@dataclass
class Changes:
    """Each table has a row for each position and a column for each scenario. Amounts are for one unit."""

    pnl: Array
    error: Array
    status: Array
    reasons: dict[int, str]
    """Why each position that lacks a price in some scenario does."""


class _Revaluation:
    def __init__(self, scenarios: Scenarios, job: Job) -> None:
        self._scenarios, self._plan, self._job = scenarios, scenarios.plan, job
        base, shape = self._plan.base.priced, (self._plan.size, scenarios.shocks.count)
        self.found = Changes(
            np.full(shape, np.nan), np.full(shape, np.nan), base.status.repeat(shape[1]).reshape(shape), {}
        )
        self.found.status[self.found.status == Status.INEXACT] = Status.OK
        self._note(base, np.arange(shape[0]))
        self._is_noisy = self._plan.is_simulated & (job.tol is None)

    def _note(self, priced: Priced, rows: Array) -> None:
        for refusal in priced.refusals:
            self.found.reasons |= dict(zip(rows[refusal.rows].tolist(), refusal.messages, strict=True))

    def _keep(self, rows: Array, scenarios: Array, solved: Solved, base: Solved, places: Array) -> None:
        found, error = self.found, solved.error_from(base, places)
        found.pnl[rows, scenarios], found.error[rows, scenarios] = solved.value - base.value[places], error
        status = np.where(solved.priced.status == Status.INEXACT, Status.OK, solved.priced.status)
        is_inexact = (error > self._plan.tolerance[rows]) & ~self._is_noisy[rows]
        found.status[rows, scenarios] = np.where(is_inexact, Status.INEXACT, status)
        self._note(solved.priced, rows)

    def solve(self, cells: Sequence[tuple[Array, Array]]) -> None:
        """Solve these positions, each in its scenario. Those that are next to each other should share their markets."""
        rows, scenarios = (np.concatenate(each) for each in zip(*cells, strict=True)) if cells else np.zeros((2, 0))
        for start in range(0, len(rows), SOLVES_AT_ONCE):
            own = rows[start : start + SOLVES_AT_ONCE], scenarios[start : start + SOLVES_AT_ONCE]
            self._keep(*own, self._plan.solve(self._scenarios.trades(*own), self._job), self._plan.base, own[0])

    def tighten(self) -> None:
        plan, has_size = self._plan, getattr(self._plan.method, "has_size", False)
        may_gain = ~plan.is_simulated & (plan.base.priced.status != Status.INEXACT) & (not has_size)
        cells, job = np.argwhere((self.found.status == Status.INEXACT) & may_gain[:, None]), self._job.for_prices()
        for rows, scenarios in (each.T for each in chunks(cells, SOLVES_AT_ONCE)) if len(cells) else ():
            different, places = np.unique(rows, return_inverse=True)
            base = plan.today.take(different).renumbered().replace(tolerance=TIGHTER * plan.tolerance[different])
            moved = self._scenarios.trades(rows, scenarios).replace(tolerance=TIGHTER * plan.tolerance[rows])
            self._keep(rows, scenarios, plan.solve(moved, job), plan.solve(base, job), places)

    def crosses_a_barrier(self) -> Array:
        """Return the positions that some scenario may take through a barrier, where the value has a kink."""
        plan = self._plan
        spots = np.array([own.spot.parallel() for own in self._scenarios.moves])
        down, up = spots.min(axis=1)[plan.named].min(axis=0), spots.max(axis=1)[plan.named].max(axis=0)
        today, level = plan.today, plan.today.level()
        reach = np.abs(level) + (today.on == On.BASKET) * sum(
            np.abs(np.minimum(each.weight, 0)) * each.spot * 2 for each in today.assets_in_turn()
        )
        lowest, highest = level + np.minimum(down, 0) * reach, level + np.maximum(up, 0) * reach
        is_near = ((today.lower > 0) & (lowest <= today.lower)) | (highest >= today.upper)
        return is_near & (today.monitoring == 0) & (today.lower_touched + today.upper_touched == 0)

    def _interpolate(self, rows: Array, basis: Basis, count: int) -> tuple[Array, tuple[Array, Array]]:
        """Fill these positions' rows. Return those that need another round, and the cells to solve for the others."""
        found, solved, tolerance = self.found, basis.first(count), self._plan.tolerance[rows]
        known, own_error = (table[rows[:, None], solved] for table in (found.pnl, found.error))
        pnl, error = basis.interpolated(known)
        usual = np.median(np.nan_to_num(own_error), axis=1)
        room = np.where(self._is_noisy[rows], np.maximum(2 * usual, tolerance - usual), tolerance - usual)
        fails = ~(error <= room[:, None])
        error += np.where(np.isnan(own_error).all(axis=1), np.nan, usual)[:, None]
        pnl[:, solved], error[:, solved], fails[:, solved] = known, own_error, False
        found.pnl[rows], found.error[rows] = pnl, error
        more = next((each for each in ROUNDS if count < each < pnl.shape[1] / 1.5), np.inf) - count
        goes_on = (fails.sum(axis=1) > more) & (room > 0) & np.isfinite(known).all(axis=1)
        scenarios, places = np.nonzero((fails & ~goes_on[:, None]).T)
        return rows[goes_on], (rows[places], scenarios)

    def run(self, alike: Sequence[Array], is_smooth: Array) -> None:
        """Revalue these sets of positions. Those of a set feel the same shocks."""
        every, moves, named = np.arange(self.found.pnl.shape[1]), self._scenarios.moves, self._plan.named

        def cells(rows: Array, scenarios: Array) -> tuple[Array, Array]:
            return np.tile(rows, len(scenarios)), scenarios.repeat(len(rows))

        waiting, done = [cells(rows[~is_smooth[rows]], every) for rows in alike], 0
        going = [
            (own, Basis(coordinates([moves[k] for k in named[:, own[0]]]), ROUNDS[-1]))
            for own in (rows[is_smooth[rows]] for rows in alike)
            if own.size
        ]
        for count in ROUNDS:
            self.solve([cells(rows, basis.first(count)[done:]) for rows, basis in going])
            outcomes = [(*self._interpolate(rows, basis, count), basis) for rows, basis in going]
            waiting += [left for _, left, _ in outcomes]
            going, done = [(rows, basis) for rows, _, basis in outcomes if rows.size], count
        rows, scenarios = (np.concatenate(each) for each in zip(*waiting, strict=True))
        order = np.lexsort([scenarios, named[0, rows]])
        self.solve([(rows[order], scenarios[order])])


def revalued(plan: Plan, shocks: Shocks, job: Job) -> Changes:
    """Solve some scenarios, interpolate between them, and solve those where that is not accurate enough."""
    work, count = _Revaluation(Scenarios(plan, shocks), job), shocks.count
    if not (rows := np.flatnonzero(np.isfinite(plan.base.value))).size:
        return work.found
    is_smooth = ~work.crosses_a_barrier() & (count >= 2 * ROUNDS[0] and np.ptp(shocks.days) == 0)
    alike = [rows[places] for places in groups(*plan.named[:, rows])]
    at_once = max(BASIS_ENTRIES // (count * ROUNDS[-1]), 1)
    for start in range(0, len(alike), at_once):
        work.run(alike[start : start + at_once], is_smooth)
    work.tighten()
    return work.found
