"""Which trades share a solve, the size of each level's grid, and the launches that solve them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.kernel import FLOAT32, FLOAT64
from gpupricer.base.arrays import Array, as_column, chunks, groups
from gpupricer.base.fields import CURVES
from gpupricer.dates.timeline import first_dates, most_periods, plannable, timeline
from gpupricer.engines.job import DEFAULT_TOL, Job
from gpupricer.engines.pde import forward, one_factor, stepping, two_factor
from gpupricer.engines.pde.axis import Axis
from gpupricer.engines.pde.grid import Grid
from gpupricer.engines.pde.kernels import PDE
from gpupricer.engines.refinement import Convergence, Refined, refine
from gpupricer.errors import InvalidInput, Unsupported, refuse
from gpupricer.marketdata import curves
from gpupricer.methods import MAX_PLANE_NODES, MAX_STEPS
from gpupricer.methods import PDE as Method
from gpupricer.trades.batch import Exercise, Kind, Trades

SMOOTH = Convergence(ratio=4, memory=0.2, fewest_levels=3)
PLANE = SMOOTH._replace(caution=0.75)
"""Errors in the spot, the variance and time have unlike signs, so coarse planes often agree by chance."""
CORNERED = Convergence(ratio=4, memory=0.04, fewest_levels=3, caution=0.04, trust=0.4)
"""A plane that crowds at its corner is of clean second order, and what extrapolation leaves is of third."""
LOCAL = SMOOTH._replace(memory=0.3, caution=0.6)
"""A local volatility jumps at each expiry of its surface, anywhere within a stage."""
ERRATIC = Convergence(ratio=4, memory=0.4, fewest_levels=4)
"""For a band of volatilities that meets a jump in the value between two nodes."""
STEPPED = Convergence(ratio=2, memory=0.2, fewest_levels=4)
"""A band of volatilities moves a step in the value by a share of a cell, which is of first order."""
WORK_LIMIT = 1.5e8
"""The most node-steps that one grid spends to meet `tol`."""
DEFAULT_DOUBLINGS = 3
"""A size that is left out, beside one that is given, is the coarsest grid's after this many doublings."""
GIVEN_GRID_BLOCKS, FIRST_BLOCKS = 4, 2
"""Runs of equal steps in a period, each of which takes a factorisation: on a given grid, and on the coarsest."""
LOCAL_STEPS = (4, 16)
"""The steps in such a run under local volatility, which changes from each to the next: to meet `tol`, and if given."""
MOST_JUMP_STEPS = 4000
FINEST_SINGLE = 1e-3
"""Narrower zones than this are solved in float64, since float32 could not tell their nodes apart."""


def _spread_by_first_date(trades: Trades, kind: Kind) -> Any:
    """How wide, in the whole life's deviations, a kink that exercise or a barrier leaves on the first date is today."""
    if (
        kind.exercise != Exercise.BERMUDAN
        and not kind.window
        and not (kind.dividends and (kind.barriers or not kind.european))
    ):
        return 1
    dated = trades.replace(monitoring=0.0, **dict.fromkeys(CURVES.values(), 0.0))
    return np.clip(4 * np.sqrt(first_dates(dated) / trades.expiry), 0.01, 1)


class _Launch(NamedTuple):
    trades: Trades
    rows: Array
    tables: dict[str, Array]
    variances: Array
    """A line has one, of 1."""
    solver: int
    job: Job


class Sharing(Enum):
    """Which trades share a solve."""

    SPOTS = auto()
    """Those that differ in the spot over the strike. The strike lies on a node."""
    SPOTS_OF_ANY_STRIKE = auto()
    """Those that differ in the spot alone, on nodes that take no account of the strike."""
    STRIKES = auto()
    """Those that differ in the strike alone: the same nodes and the same prices, by the transposed solve."""


class Plan:
    """Money is measured in the strike or a barrier, and the spot is rounded to a whole deviation from it. A ladder
    then becomes a few `problems`, each solved once and read many times."""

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
        self.kind, self.method, self.job, self.sharing, xp = kind, method, job, sharing, trades.xp
        self.scheme = stepping.chosen(trades, kind, method)
        self.is_plane = kind.model.plane is not None
        is_erratic = kind.barriers and (kind.dividends or kind.window) and kind.model.band
        self.convergence = PLANE if self.is_plane else ERRATIC if is_erratic else SMOOTH
        if kind.model.is_local:
            self.convergence = LOCAL
        if kind.model.band and (kind.discrete or (kind.digital and kind.exercise != Exercise.AMERICAN)):
            self.convergence = ERRATIC._replace(ratio=2) if is_erratic else STEPPED
        self.is_given, self.has_corner = method.has_size, stepping.has_corner(kind, method)
        if self.has_corner and not (kind.dividends or kind.digital or method.scheme):
            self.convergence = CORNERED
        level = trades.strike if sharing is Sharing.SPOTS else np.where(trades.lower > 0, trades.lower, trades.upper)
        self.unit = np.where(np.abs(np.log(level / trades.spot)) < 7, level, trades.spot)
        self.trades = scaled = trades.rescaled(self.unit)
        focus, near = scaled.spot, np.minimum(1 if self.is_given else _spread_by_first_date(scaled, kind), closeness)
        self.near = near + 0 * focus
        if not kind.model.elasticity:
            deviation = curves.deviation(scaled) * near
            focus = np.exp(np.round(np.log(focus) / deviation) * deviation)
        shared = {"strike": 0.0} if sharing is Sharing.STRIKES else {"spot": focus}
        self.first, self.place = scaled.replace(tolerance=0.0, foreign=0.0, **shared).distinct_rows()
        self.problems = scaled.replace(spot=focus).take(self.first)

        self.tail = (job.tol or DEFAULT_TOL) / 1000
        """The chance of reaching a far end, at most."""
        self.axis = Axis.of(
            self.problems if sharing is Sharing.SPOTS else self.problems.replace(strike=0.0),
            kind,
            math.sqrt(-2 * math.log(self.tail)),
            self.near[self.first],
            self.has_corner,
        )
        self.periods, longest = xp.ones(self.problems.size, np.int64), self.problems.expiry.copy()
        self.least_rates = xp.stack([self.problems.rate, self.problems.dividend_yield])
        is_dated = kind.discrete or kind.dividends or kind.curves or kind.exercise == Exercise.BERMUDAN
        if is_dated or trades.uses("barrier_from") or trades.uses("barrier_to"):
            for rows in plannable(self.problems):
                dates = timeline(self.problems.take(rows))
                self.periods[rows], longest[rows] = dates.periods, dates.lengths.max(axis=1)
                for least, rates in zip(self.least_rates, (dates.rate, dates.dividend_yield), strict=True):
                    least[rows] = np.where(dates.present, rates, np.inf).min(axis=1)
        self.jumps = kind.model.jumps_of(self.problems).rate * longest
        """The mean count in the longest period."""
        self.is_single = (self.axis.finest > FINEST_SINGLE) & (job.dtype == FLOAT32 and not kind.model.jumps)
        self.is_single &= sharing is not Sharing.STRIKES
        self.unconverged = xp.zeros(trades.size, bool)
        self.work_limit = WORK_LIMIT / (5 if kind.model.jumps else 1)
        self._choose_sizes()

    def _choose_sizes(self) -> None:
        """Level 0's steps in space, in each period, and in the variance."""
        method, problems = self.method, self.problems
        more = DEFAULT_DOUBLINGS - self.is_plane if self.is_given else 0
        space, time = self.axis.base_steps, self.axis.base_steps / 2
        if plane := self.kind.model.plane:  # splitting costs most where the variance moves fast
            roughness = plane(problems).xi * problems.expiry / curves.deviation(problems)
            time = time * np.clip(np.round(roughness * (0.5 + np.abs(plane(problems).rho)) / 2) / 2, 2 / 3, 4)
        elif self.kind.exercise == Exercise.AMERICAN:  # no extrapolation mends a boundary that falls between nodes
            # It costs most where the boundary has time to come to rest.
            rest = np.abs(self.least_rates).max(axis=0) * problems.expiry + curves.deviation(problems) ** 2 / 4
            space, time = space << (2 if self.is_given else 1 + 1 * (rest > 0.25) + (rest > 0.7)), 2 * time
        variance = 16
        if self.has_corner and (self.job.tol or DEFAULT_TOL) < 5e-5:  # so that three levels are enough
            space, time, variance = 3 * space // 2, 1.3 * time, 20
        self.space = problems.xp.full(problems.size, method.space_steps) if method.space_steps else space << more
        self.time = 2 * np.ceil(time / (2 * np.sqrt(self.periods))).astype(np.int64) << more
        if method.time_steps:
            self.time = -(-method.time_steps // self.periods)
        self.variance = (method.variance_steps or variance << more) if self.is_plane else 0
        self.time_growth = 2
        while not self.is_given and (too_much := self._halvable()).any():
            self.space, self.time = self.space >> too_much, np.where(too_much, 2 * -(-self.time // 4), self.time)
        nodes = (self.space + 1) * (self.variance + 1)
        self._refuse(
            nodes > MAX_PLANE_NODES,
            lambda k: (
                f"the grid has {nodes[k]:,} nodes (space_steps × variance_steps), past the limit of {MAX_PLANE_NODES:,}"
            ),
        )
        if stepping.needs_small_steps(self.scheme, self.kind):
            self.time_growth = 4
            self._keep_monotone()
        if self.kind.model.jumps:
            self._outpace_jumps()
        per_level = 2 * self.time_growth * (2 if self.is_plane else 1)
        levels = np.log(self.work_limit / self.size_of(0)) / math.log(per_level)
        self.last_level = np.floor(levels)

    def _halvable(self) -> Array:
        """Where even the fewest levels would pass the work limit, from a coarsest grid that could be coarser."""
        return (self.size_of(self.convergence.fewest_levels - 1) > self.work_limit) & (self.space >= 64)

    def size_of(self, level: int) -> Array:
        """Each problem's nodes times its time steps."""
        nodes = ((self.space << level) + 1.0) * ((self.variance << level) + 1)
        return nodes * self.time * self.time_growth**level * self.periods

    def _refuse(self, where: Array, message: Callable[[int], str], error: type[ValueError] = InvalidInput) -> None:
        refuse(where[self.place], self.trades.origin, lambda i: message(int(self.place[i])), error)

    def _outpace_jumps(self) -> None:
        """The jump integral is explicit."""
        needed = np.ceil(4 * self.jumps)
        self._refuse(needed > MOST_JUMP_STEPS, lambda _: "the jumps are too frequent for a grid: use 'mc'", Unsupported)
        if self.method.time_steps:
            fewest = needed * self.periods
            message = f"time_steps is {self.method.time_steps}, but these jumps need"
            self._refuse(self.time < needed, lambda k: f"{message} {fewest[k]:.0f} or more")
        else:
            rounded = 2 * np.ceil(2 ** (np.ceil(2 * np.log2(needed + 1)) / 2 - 1))  # few counts make few launches
            self.time = np.maximum(self.time, rounded.astype(np.int64))

    def _keep_monotone(self) -> None:
        needed = self.problems.xp.empty(self.problems.size)
        doublings = 0 if self.is_given else self.convergence.fewest_levels - 1
        for alike in groups(self.space, self.periods):
            size = (int(self.space[alike[0]]) << doublings) + 1
            for rows in chunks(alike, min(2**18 / size, most_periods(self.problems) / int(self.periods[alike[0]]))):
                part = self.problems.take(rows)
                needed[rows] = one_factor.stiffness(part, self.kind, self._tables(part, rows, doublings, FLOAT64), size)
        needed *= (1 - self.scheme.implicitness) / 4**doublings
        if self.method.time_steps:
            fewest = np.ceil(needed) * self.periods
            self._refuse(
                self.time < needed,
                lambda k: (
                    f"time_steps is {self.method.time_steps}, but on this grid the scheme is not "
                    f"{'monotone' if self.scheme.implicitness else 'stable'} with fewer than {fewest[k]:.0f}"
                ),
            )
            return
        # The margin covers finer levels and bumps. Few distinct counts make few launches.
        safe = np.ceil(2 ** (np.ceil(4 * np.log2(1.15 * needed + 4)) / 4))
        total = safe * self.periods * 4**doublings
        self._refuse(
            ~(total <= MAX_STEPS),
            lambda k: f"the scheme needs {total[k]:,.0f} time steps, past the limit of {MAX_STEPS:,}: use 'implicit'",
        )
        self.time = safe.astype(np.int64)

    def _tables(self, part: Trades, rows: Array, level: int, dtype: np.dtype[np.floating]) -> dict[str, Array]:
        dates = timeline(part)
        periods = PDE.records(
            "Period",
            dates.ends.shape,
            dtype,
            length=dates.lengths,
            rate=dates.rate,
            carry=dates.rate - dates.dividend_yield,
            variance=dates.variance + as_column(self.kind.model.band_of(part).low) ** 2,
            keeps=dates.keeps,
            cash=dates.cash,
            observed=dates.observed,
            exercisable=dates.exercisable,
            dormant=dates.dormant,
        )
        return self.axis.records(rows, part, int(self.space[rows[0]]), level, dtype) | {"periods": periods}

    def _launches(
        self, problems: Trades, numbers: Array, level: int, slower: int, recording: bool = False
    ) -> Iterator[_Launch]:
        """For these of the `problems`, which may be bumped, with `slower` times the level's time steps."""
        kind = self.kind
        solvers = one_factor.solvers(problems, kind, self.least_rates, self.scheme, self.method.exercise_solver)
        if kind.exercise == Exercise.AMERICAN and problems.xp is np:
            numbers = numbers[one_factor.alike_boundaries(self.problems.take(numbers))]
        keys = (self.space, self.time, self.periods, self.is_single, solvers)
        for alike in groups(*(key[numbers] for key in keys)):
            space, time, periods, is_single, solver = (int(key[numbers[alike[0]]]) for key in keys)
            job = replace(self.job, dtype=FLOAT32 if is_single else FLOAT64)
            size = (space << level) + 1
            levels = (self.variance << level) + 1
            steps = time * self.time_growth**level * slower
            blocks = GIVEN_GRID_BLOCKS if self.is_given else steps if self.is_plane else FIRST_BLOCKS << level
            if kind.model.is_local:
                blocks = max(steps // LOCAL_STEPS[self.is_given], blocks)
            stages = stepping.stages(self.scheme, kind, steps, blocks, job.dtype)
            frames = periods * (1 + int(stages["steps"].sum())) if recording else 2 * levels + 2
            at_once = min(
                max(job.memory_budget / (8 * size * frames), 8 if recording else 16), most_periods(problems) / periods
            )
            for rows in chunks(numbers[alike], at_once):
                part = problems.take(rows)
                style = PDE.records(
                    "Style",
                    1,
                    size=size,
                    periods=periods,
                    stages=len(stages),
                    digital=kind.digital,
                    american=kind.exercise == Exercise.AMERICAN,
                    knocks_in=kind.knock_ins > 0,
                    continuous=not kind.discrete,
                    any_strike=self.sharing is not Sharing.SPOTS,
                    local=kind.model.is_local,
                    recording=recording * len(rows),
                )
                tables = self._tables(part, rows, level, job.dtype) | {"style": style, "stages": stages}
                variances = problems.xp.ones((len(rows), 1))
                if plane := kind.model.plane:
                    unmoved = self.problems.take(rows)
                    variances = two_factor.variance_nodes(unmoved, plane(unmoved), levels - 1)
                yield _Launch(part, rows, tables, variances, solver, job)

    def grids(
        self,
        problems: Trades,
        numbers: Array,
        level: int,
        slower: int = 1,
        trades_done: float = 0,
        recording: bool = False,
    ) -> Iterator[Grid]:
        for part, rows, tables, variances, solver, job in self._launches(problems, numbers, level, slower, recording):
            frames = len(rows) * (tables["periods"].shape[1] * (1 + int(tables["stages"]["steps"].sum()))) ** recording
            share, failed = trades_done * len(rows) / len(numbers), part.xp.zeros(len(rows), bool)
            if plane := self.kind.model.plane:
                nodes, values = two_factor.run(plane(part), tables, variances, self.scheme, frames, share, job)
            else:
                nodes, values, failed = one_factor.run(part, self.kind, tables, solver, frames, share, job)
            if self.kind.window and not recording:  # a stencil may cross a barrier that is not live yet
                contracts, waits = tables["contracts"], tables["periods"]["dormant"][:, 0] > 0
                contracts["lower_node"] = np.where(waits, -1, contracts["lower_node"])
                contracts["upper_node"] = np.where(waits, nodes.shape[1], contracts["upper_node"])
            yield Grid(rows, nodes, variances, values, failed, tables)
            del nodes, values  # so that the next can have their memory

    def served(self, rows: Array, solved: Array) -> tuple[Array, Array]:
        """Which of these rows' problems are among those, and where."""
        local = self.problems.xp.full(self.problems.size, -1)
        local[solved] = self.problems.xp.arange(len(solved))
        found = np.flatnonzero(local[self.place[rows]] >= 0)
        return found, local[self.place[rows[found]]]

    def _read(self, problems: Trades, rows: Array, level: int, slower: int, trades_done: float) -> Array:
        result, numbers = problems.xp.zeros((9 if self.is_plane else 3, len(rows))), np.bincount(self.place[rows])
        if self.sharing is Sharing.STRIKES:
            for part, solved, tables, variances, _, job in self._launches(
                problems, np.flatnonzero(numbers), level, slower
            ):
                found, own = self.served(rows, solved)
                part, served = part.replace(spot=self.trades.spot[self.first[solved]]), self.trades.take(rows[found])
                for m, n in forward.orders(self.kind, job.greeks and problems is self.problems):
                    solution = forward.weights(part, self.kind, tables, variances, (m, n), self.scheme, job)
                    result[3 * m + n, found] = forward.paid(served, own, *solution)
            return result
        v0 = self.kind.model.first_variance(self.trades) if self.is_plane else self.trades.spot
        for grid in self.grids(problems, np.flatnonzero(numbers), level, slower, trades_done):
            found, own = self.served(rows, grid.problems)
            mine = rows[found]
            result[:, found] = grid.read(own, self.trades.spot[mine], v0[mine], self.job)
            self.unconverged[mine] |= grid.failed[own]
            del grid
        return result

    def solve(self, rows: Array, level: int, problems: Trades | None = None) -> Array:
        """These trades' values and derivatives, with an error of second order in the level's steps."""
        trades_done = 0 if problems else len(rows) * (1 if self.is_given else 0.2)
        values = self._read(problems or self.problems, rows, level, 1, trades_done)
        if self.scheme.order == 1 and self.time_growth == 2 and not self.is_given:
            values = 2 * self._read(problems or self.problems, rows, level, 2, 0) - values
        return values

    def refined(self, more_levels: int = 0) -> Refined:
        """Each trade on the grid that is given, or else on as many as its tolerance needs."""
        rows = self.trades.xp.arange(self.trades.size)
        if self.is_given:
            return Refined.given(self.solve(rows, 0))
        convergence = self.convergence._replace(fewest_levels=self.convergence.fewest_levels + more_levels)
        return refine(self.solve, self.trades.tolerance, self.last_level[self.place], self.rounding, convergence)

    def _notional(self, rows: Array) -> Array:
        return (self.trades.notional() + 0 * self.unit)[rows]

    def noise(self, rows: Array, level: Any, price: Array) -> Array:
        """The error from the arithmetic."""
        own = self.place[rows]
        steps = self.time[own] * self.time_growth**level * self.periods[own]
        walk = np.sqrt(steps * 2.0**level)
        # A CPU's sweep solves for the values and all else for their changes. A plane's lines average theirs out.
        single = (3e-8 if self.is_plane else 1.2e-7 if self.trades.xp is np else 6e-8) * walk + 2e-9 * steps
        noise = np.where(self.is_single[own], single, 1e-15 * walk)
        return noise * (np.abs(price) + 0.02 * self._notional(rows) / self.trades.spot[rows])

    def rounding(self, rows: Array, level: int, price: Array) -> Array:
        """That, and the error from the far ends."""
        cut_short = self.tail * (10 if self.kind.model.jumps else 0.1)  # the jump integral's series is too
        return cut_short * self._notional(rows) + self.noise(rows, level, price)
