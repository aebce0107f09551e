"""Packs solves of any sizes, dates and markets into few launches, and reads their grids.

A task is one problem on one level's grid. Tasks with the same counts of nodes, periods and steps have one style, and
can share a CPU's vector.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.kernel import FLOAT32, FLOAT64
from gpupricer.base.arrays import Array, distinct_rows, namespace, to_host
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.job import Job
from gpupricer.engines.pde import stepping
from gpupricer.engines.pde.kernels import PDE, READ_OFF
from gpupricer.engines.pde.sizes import Sizes
from gpupricer.engines.pde.stepping import TimeScheme
from gpupricer.trades.terms import Exercise

GIVEN_GRID_BLOCKS, FIRST_BLOCKS = 4, 2
"""Runs of equal steps in a period, each of which takes a factorisation: on a given grid, and on the coarsest."""
LOCAL_STEPS = (4, 16)
"""The steps in such a run under local volatility, which changes from each to the next: to meet `tol`, and if given."""
FEWEST_TASKS = 8
"""A launch takes at least a vector's lanes, whatever the memory budget."""
BY_VARIANCE = 3
"""The row of a reading that holds its slope in the variance."""
LEVELS = 32
"""More than any grid has."""


class Tasks(NamedTuple):
    """The tasks of one launch."""

    places: Array
    """The place of each among the solves that were asked for."""
    problems: Array
    tables: dict[str, Any]
    """The arguments that every solver's kernel takes."""
    dtype: np.dtype[Any]
    level: int
    """The level of the first."""
    widest: int
    nodes: int
    values: int
    """The nodes of the widest grid, the nodes of all, and the values of all."""
    node_steps: float
    """The mean of the nodes times the time steps."""
    sweeps: bool
    held: int
    """The nodes that a GPU's registers hold for each grid, or 0 if the grids are in memory."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.places)


class Grids(NamedTuple):
    """A launch's solved grids, end to end. They stay where they were solved."""

    tasks: Tasks
    nodes: Array
    values: Array
    """Each task's have the axes (frame, variance, spot)."""
    variances: Array
    """The variance nodes of each task. A one-factor grid has a single node, equal to 1."""
    failed: Array | None

    def read(self, rows: Array, spots: Array, v0: Array, job: Job) -> Array:
        """Read these tasks at a point each. Row 3m + n is the m-th derivative by variance and the n-th by spot.

        The result is in the grids' precision, and in the backend's memory.
        """
        real, levels, tables = self.values.dtype, self.variances.shape[1], self.tasks.tables
        results = job.empty((9 if levels > 1 else 3, len(rows)), real)
        spots = spots.astype(real, copy=False)
        job.run(
            READ_OFF.variant(real),
            len(rows),
            cost=150 * len(results) / 3,
            **{name: tables[name] for name in ("styles", "tasks", "contracts", "periods")},
            all_nodes=self.nodes,
            all_variances=self.variances.astype(real, copy=False),
            all_values=self.values,
            levels=levels,
            rows=rows,
            spots=spots,
            v0=v0.astype(real, copy=False) if levels > 1 else spots,
            trades=len(rows),
            results=results,
        )
        return results


@dataclass(frozen=True)
class Shapes:
    """Sorts a plan's problems by the shape of their grids."""

    kind: Kind
    scheme: TimeScheme
    sizes: Sizes
    is_given: bool
    any_strike: bool
    shape: Array
    """Each problem's place in `rows`."""
    rows: list[list[int]]
    """The space steps, time steps, periods, solver and whether it is in float32, of each different shape."""

    @classmethod
    def of(
        cls,
        kind: Kind,
        scheme: TimeScheme,
        sizes: Sizes,
        is_given: bool,
        any_strike: bool,
        solvers: Array,
        is_single: Array,
    ) -> Shapes:
        keys = [sizes.space, sizes.time, sizes.periods, solvers, is_single]
        first, shape = distinct_rows(keys)
        rows = to_host(np.array(keys)[:, first] if namespace(first) is np else np.stack(keys)[:, first]).T.tolist()
        return cls(kind, scheme, sizes, is_given, any_strike, shape, rows)

    def _style(self, code: int, slower: int, recording: bool, one_style: bool, job: Job) -> _Style:
        kind, (shape, level) = self.kind, divmod(code, LEVELS)
        space, time, periods, solver, is_single = self.rows[shape]
        size, steps = (space << level) + 1, time * self.sizes.time_growth**level * slower
        blocks = GIVEN_GRID_BLOCKS if self.is_given else steps if kind.model.two_factor else FIRST_BLOCKS << level
        if kind.model.is_local:
            blocks = max(steps // LOCAL_STEPS[self.is_given], blocks)
        dtype = FLOAT32 if is_single and not recording else FLOAT64
        stages, steps = stepping.stages(self.scheme, kind, steps, blocks, dtype)
        sweeps, frames = solver < _POLICY, periods * (1 + steps) * recording
        # With curves, much of the time goes on dates and look-ups, so a close fit gains less than its builds cost.
        held = job.backend.held_in_registers(size - 2, dtype, is_close=not (kind.curves or kind.model.is_local))
        launch = (dtype.itemsize, sweeps, held * (sweeps and not recording), code * one_style)
        values = size * ((self.sizes.variance << level) + 1) * (frames or 1)
        return _Style(launch, code, size, values, size * periods * (steps + 20), (periods, solver, frames), stages)

    def launches(
        self, problems: Array, levels: Array, order: Any, slower: int, recording: bool, one_style: bool, job: Job
    ) -> Iterator[tuple[Array, dict[str, Any], tuple[Any, ...]]]:
        """Yield each launch's solves, its styles, stages and task fields, and the rest of its `Tasks`.

        Within a style, the solves go by `order`, from 0 to 1. They take `slower` times their level's time steps.
        """
        xp, codes = namespace(problems), self.shape[problems] * LEVELS + levels
        counts = to_host(np.bincount(codes))
        styles = sorted(self._style(code, slower, recording, one_style, job) for code in counts.nonzero()[0].tolist())
        place = np.zeros(len(counts), np.int64)
        place[[style.code for style in styles]] = range(len(styles))
        numbers = xp.asarray(place)[codes]
        solves = (numbers + order).argsort(kind="stable")
        numbers, counts, done = numbers[solves], [int(counts[style.code]) for style in styles], 0
        for first, own in _cut(styles, counts, job.memory_budget // 8):
            part, count = styles[first : first + len(own)], sum(own)
            style = numbers[done : done + count] - first
            spans = xp.asarray([[each.size for each in part], [each.values for each in part]])[:, style]
            first_node, first_value = spans.cumsum(axis=1) - spans
            totals = [(n * each.size, n * each.values, n * each.node_steps) for n, each in zip(own, part, strict=True)]
            nodes, values, work = map(sum, zip(*totals, strict=True))
            dtype, widest = FLOAT32 if part[0].launch[0] == 4 else FLOAT64, max(each.size for each in part)
            fields = {
                "style": style,
                "first_node": first_node,
                "first_value": first_value,
                **self._records(part, dtype),
            }
            rest = dtype, part[0].code % LEVELS, widest, nodes, values, work / count, *part[0].launch[1:3]
            yield solves[done : done + count], fields, rest
            done += count

    def _records(self, styles: Sequence[_Style], dtype: np.dtype[Any]) -> dict[str, Array]:
        kind, different, total = self.kind, dict[int, tuple[int, Array]](), 0
        for style in styles:
            if id(style.stages) not in different:
                different[id(style.stages)] = total, style.stages
                total += len(style.stages)
        flags = kind.digital, kind.exercise == Exercise.AMERICAN, kind.knock_ins > 0, not kind.discrete
        flags += self.any_strike, kind.model.is_local  # type: ignore[assignment]
        rows = [
            (size, 1 << code % LEVELS, periods, different[id(stages)][0], len(stages), solver, *flags, frames)
            for _, code, size, _, _, (periods, solver, frames), stages in styles
        ]
        stages = np.frombuffer(b"".join(own.tobytes() for _, own in different.values()), styles[0].stages.dtype)
        return {"styles": np.array(rows, PDE.record_type("Style", dtype)), "all_stages": stages}


_POLICY = PDE.constant("POLICY")


class _Style(NamedTuple):
    launch: tuple[int, bool, int, int]
    """Styles that agree in this can share a launch."""
    code: int
    size: int
    values: int
    node_steps: int
    counts: tuple[int, int, int]
    stages: Array


def _cut(styles: Sequence[_Style], counts: Sequence[int], budget: int) -> Iterator[tuple[int, list[int]]]:
    """Yield each launch's first style, and how many tasks it takes of that and of each one after it."""
    first, own, left = 0, list[int](), budget
    for number, (style, count) in enumerate(zip(styles, counts, strict=True)):
        each = 2 * (style.size + style.values)
        while count:
            taken = min(count, max(left // each, 0) // FEWEST_TASKS * FEWEST_TASKS)
            if own and (not taken or style.launch != styles[first].launch or number < first + len(own)):
                yield first, own
                own, left = [], budget
                continue
            taken = taken or min(count, FEWEST_TASKS)
            first, own, left, count = first if own else number, [*own, taken], left - taken * each, count - taken
    yield first, own
