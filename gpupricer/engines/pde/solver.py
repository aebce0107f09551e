"""Runs a plan on one state of the markets: solves its problems on any levels, and refines them to their tolerance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT32, FLOAT64
from gpupricer.backends.records import in_precision, uploaded
from gpupricer.base.arrays import Array, distinct_rows, is_array, to_host
from gpupricer.contracts.mixed import notional_of
from gpupricer.engines.pde import forward, one_factor, two_factor
from gpupricer.engines.pde.kernels import PDE
from gpupricer.engines.pde.periods import Periods
from gpupricer.engines.pde.plan import Plan, Sharing
from gpupricer.engines.pde.tasks import LEVELS, Grids, Tasks
from gpupricer.engines.refinement import Refined, extrapolated, refine
from gpupricer.trades.batch import Trades

_TERMS = ("sign", "strike", "cash", "rebate", "rebate_at_hit", "lower", "upper", "lower_in", "upper_in")
_ENDS = ("shift", "top", "lower_node", "upper_node")


class Solver:
    def __init__(self, plan: Plan, trades: Trades | None = None) -> None:
        """`trades` are the plan's own rescaled ones, on markets that may have moved. By default they have not."""
        self.plan, self.job, self.kind = plan, plan.job, plan.kind
        self.trades, self.problems, self._periods = plan.trades, plan.problems, plan.periods
        if trades is not None:
            self.trades, self.problems = trades, plan.problems_of(trades)
            self._periods = Periods.of(self.problems, plan.kind)
            self.job = replace(plan.job, progress=None)
        self.unconverged = self.trades.xp.zeros(self.trades.size, bool)
        self._tables: dict[Any, tuple[dict[str, Any], dict[str, Any]]] = {}

    def tables_in(self, dtype: np.dtype[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the problems' records, and those of their models. All launches share them, so they go up once."""
        if dtype not in self._tables:
            problems, axis, xp = self.problems, self.plan.axis, self.job.backend.xp
            fields = {name: problems.raw(name) for name in _TERMS} | {name: axis.ends[name] for name in _ENDS}
            tables = {
                "contracts": PDE.records("Contract", problems.size, dtype, **fields),
                "pieces": in_precision(axis.pieces, PDE.record_type("Piece", dtype)),
                "periods": in_precision(self._periods.records, PDE.record_type("Period", dtype)),
            }
            models = one_factor.arguments(problems, self.kind, self.job, dtype)
            if xp is not np:
                tables = {name: uploaded(table, xp) for name, table in tables.items()}
                models |= {name: uploaded(models[name], xp) for name in ("models", "smiles") if name in models}
            self._tables[dtype] = tables, models
        return self._tables[dtype]

    def tasks(self, problems: Array, levels: Array, slower: int = 1, recording: bool = False) -> Iterator[Tasks]:
        """Yield the launches that solve these problems, each on its level, with `slower` times its time steps."""
        plan = self.plan
        order = plan.order[problems] if is_array(plan.order) else 0.0
        one_style = plan.has_two_factors or plan.sharing is Sharing.STRIKES
        for places, fields, rest in plan.shapes.launches(
            problems, levels, order, slower, recording, one_style, self.job
        ):
            own, tables = problems[places], {name: fields.pop(name) for name in ("styles", "all_stages")}
            tables["tasks"] = PDE.records(
                "Task", len(own), problem=own, first_period=self._periods.first[own], **fields
            )
            tables["tasks"] = uploaded(tables["tasks"], self.job.backend.xp)  # two kernels read them
            yield Tasks(places, own, tables | self.tables_in(rest[0])[0], *rest)

    def _variance_nodes(self, tasks: Tasks) -> Array:
        unmoved, model = self.plan.problems.take(tasks.problems), self.kind.model.two_factor
        if model is None:
            return unmoved.xp.ones((tasks.count, 1))
        return model(unmoved).nodes(unmoved.expiry, self.plan.sizes.variance << tasks.level)

    def grids(self, tasks: Tasks, trades_done: float = 0) -> Grids:
        if model := self.kind.model.two_factor:
            own, variances = model(self.problems.take(tasks.problems)), self._variance_nodes(tasks)
            return two_factor.run(
                tasks,
                self.kind,
                own,
                variances,
                self.plan.scheme,
                self.tables_in(tasks.dtype)[1],
                trades_done,
                self.job,
            )
        return one_factor.run(tasks, self.kind, self.tables_in(tasks.dtype)[1], trades_done, self.job)

    def readings(
        self, rows: Array, levels: Array, slower: int = 1, recording: bool = False
    ) -> Iterator[tuple[Tasks, Array, Array]]:
        """Yield the launches for these trades, each on its level. With each come the places of the trades that it
        serves, in the order of their tasks, and those tasks."""
        xp, problems = self.trades.xp, self.plan.place[rows]
        if self.problems.size == self.trades.size:  # no two trades share a solve
            yield from (
                (own, own.places, xp.arange(own.count)) for own in self.tasks(problems, levels, slower, recording)
            )
            return
        first, solve = distinct_rows([problems * LEVELS + levels])
        for tasks in self.tasks(problems[first], levels[first], slower, recording):
            task = xp.full(len(first), -1)
            task[tasks.places] = xp.arange(tasks.count)
            served = np.flatnonzero(task[solve] >= 0)
            served = served[np.argsort(task[solve[served]], kind="stable")] if recording else served
            yield tasks, served, task[solve[served]]

    def _read(self, rows: Array, levels: Array, slower: int, trades_done: float) -> Array:
        plan, trades = self.plan, self.trades
        result = trades.xp.zeros((9 if plan.has_two_factors else 3, len(rows)))
        v0 = self.kind.model.factor_today(trades)
        readings, may_fail = [], self.job.backend.name != "native"
        for tasks, served, own in self.readings(rows, levels, slower):
            mine = rows[served]
            if plan.sharing is Sharing.STRIKES:
                part = self.problems.take(tasks.problems).replace(spot=trades.spot[plan.first[tasks.problems]])
                local, variances = (
                    one_factor.smiles(self.problems, self.kind, 0.0, FLOAT64),
                    self._variance_nodes(tasks),
                )
                for m, n in forward.orders(self.kind, self.job.greeks):
                    solution = forward.weights(part, self.kind, tasks, local, variances, (m, n), plan.scheme, self.job)
                    result[3 * m + n, served] = forward.paid(trades.take(mine), own, *solution)
                continue
            grids = self.grids(tasks, trades_done * len(served) / len(rows))
            readings.append((served, grids.read(own, trades.spot[mine], v0[mine], self.job)))
            if grids.failed is not None and (not tasks.sweeps or (may_fail and not tasks.held)):
                failed = to_host(grids.failed) if trades.xp is np else grids.failed
                self.unconverged[mine[failed[own] > 0]] = True
            del grids  # so that the next launch can have its memory
        if readings:  # a GPU is waited for just once
            served, found = (np.concatenate(each, axis=-1) for each in zip(*readings, strict=True))
            result[:, served] = self.job.fetch(found) if trades.xp is np else found
        return result

    def solve(self, rows: Array, levels: Array) -> Array:
        """Return these trades' values and derivatives, each on its level. The error is of second order in the steps."""
        plan = self.plan
        values = self._read(rows, levels, 1, len(rows) * (1 if plan.is_given else 0.2))
        if plan.scheme.order == 1 and plan.sizes.time_growth == 2 and not plan.is_given:
            values = 2 * self._read(rows, levels, 2, 0) - values
        return values

    def refined(self, more_levels: int = 0) -> Refined:
        """Solve each trade on the grid that is given, or else on as many as its tolerance needs."""
        plan, xp, size = self.plan, self.trades.xp, self.trades.size
        count = 1 if plan.is_given else plan.convergence.fewest_levels + more_levels
        levels, rows = divmod(xp.arange(count * size), size)
        first = self.solve(rows, levels).reshape(-1, count, size)  # every trade needs these, so they share a launch
        if plan.is_given:
            return Refined.given(first[:, 0])

        def solve(rows: Array, level: int) -> Array:
            return first[:, level] if level < count else self.solve(rows, xp.full(len(rows), level))

        convergence = plan.convergence._replace(fewest_levels=count)
        return refine(
            solve, self.trades.tolerance, lambda: plan.sizes.last_level()[plan.place], self.rounding, convergence
        )

    def again(self, rows: Array, levels: Array) -> Array:
        """Solve these trades on the levels that they stopped at before. The second axis is as in `Refined.both`."""
        if self.plan.is_given:
            return np.stack([self.solve(rows, levels)] * 2, axis=1)
        found = self.solve(np.concatenate([rows, rows]), np.concatenate([levels - 1, levels])).reshape(-1, 2, len(rows))
        found[:, 0] = extrapolated(found[:, 0], found[:, 1], self.plan.convergence.ratio)
        return found

    def _notional(self, rows: Array) -> Array:
        return (notional_of(self.trades) + 0 * self.plan.unit)[rows]

    def noise(self, rows: Array, level: Any, price: Array) -> Array:
        """Return the error that comes from the arithmetic."""
        plan, own = self.plan, self.plan.place[rows]
        steps = (plan.sizes.time * plan.sizes.periods)[own] * plan.sizes.time_growth**level
        walk = np.sqrt(steps * 2.0**level)
        noise = 1e-15 * walk
        if self.job.dtype == FLOAT32:
            # A CPU's sweep solves for the values, and all else for their changes. Two factors average their errors out.
            share = 3e-8 if plan.has_two_factors else 1.2e-7 if self.job.backend.xp is np else 6e-8
            noise = np.where(plan.is_single[own], share * walk + 2e-9 * steps, noise)
        return noise * (np.abs(price) + 0.02 * self._notional(rows) / self.trades.spot[rows])

    def rounding(self, rows: Array, level: int, price: Array) -> Array:
        """Return the error that no finer grid removes: the arithmetic's, and that of the far ends."""
        cut_short = self.plan.tail * (10 if self.kind.model.jumps else 0.1)  # the jump integral is approximate too
        return cut_short * self._notional(rows) + self.noise(rows, level, price)
