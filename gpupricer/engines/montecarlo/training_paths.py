"""Paths whose states are kept: to fit an exercise rule on, or to look at. Pricing never stores one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Variant
from gpupricer.base.arrays import Array, namespace
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.contracts.mixed import rescaled
from gpupricer.dates.timeline import Timeline, timeline
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import schemes
from gpupricer.engines.montecarlo.kernels import WALK
from gpupricer.methods import MonteCarlo
from gpupricer.models.interface import Scheme
from gpupricer.tracing import Trace
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import with_runner

SPAN = WALK.constant("TRAINING_SPAN")


@dataclass(frozen=True)
class TrainingPaths:
    variant: Variant
    tables: dict[str, Any]
    rows: int
    """The rows of each simulation's state."""
    seed: int
    blocks: int
    job: Job

    @classmethod
    def of(
        cls, traced: Trace, trades: Trades, kind: Kind, scheme: Scheme, dates: Timeline, steps: Array,
        seed: int, blocks: int, job: Job,
    ) -> TrainingPaths:  # fmt: skip
        sizes, jumps = traced.program.sizes, schemes.has_jumps(kind)
        variant = WALK.variant(SCHEME=scheme, PAYOFF=traced.program, JUMPS=jumps)
        rows = WALK.constant("MEMORY") + sizes.states + sizes.pays_on_dates + 2 * jumps + getattr(scheme, "rows", 0)
        return cls(variant, schemes.tables(variant, traced, trades, kind, dates, steps), rows, seed, blocks, job)

    def take(self, simulations: Array, periods: int) -> TrainingPaths:
        """Return these simulations, which all have so many periods."""
        tables = {name: table if name == "table" else table[simulations] for name, table in self.tables.items()}
        tables["processes"]["first_period"] = periods * namespace(simulations).arange(len(simulations))
        return replace(self, tables=tables | {name: tables[name][:, :periods].copy() for name in schemes.BY_PERIOD})

    def through(self, span: range, state: Array | None, mirrored: bool = False) -> Array:
        """Return the state after this span of periods, with the axes (simulation, row, path)."""
        periods = self.tables["periods"]
        steps = periods["steps"]
        moved = self.job.empty((len(steps), self.rows, self.blocks * SPAN))
        self.job.run(
            self.variant,
            len(steps) * self.blocks,
            cost=3
            * self.variant.options["SCHEME"].cost
            * SPAN
            * float((steps * (1 + 4 * periods["step_jumps"]))[:, span.start : span.stop].sum())
            / len(steps),
            steps_before=steps[:, : span.start].sum(axis=1, dtype=np.int32),
            start=span.start,
            stop=span.stop,
            blocks=self.blocks,
            rows=self.rows,
            seed=self.seed,
            mirrored=mirrored,
            before=moved if state is None else state,
            after=moved,
            **self.tables,
        )
        return moved

    def spots(self, period_count: int, assets: int, mirrored: bool = False) -> Iterator[Array]:
        """Yield the first simulation's spots over today's at the end of each period, with the axes (asset, path).

        Several `assets` have rows of their own, and 0 stands for a lone one.
        """
        state, scheme = None, self.variant.options["SCHEME"]
        first = self.rows - scheme.rows if assets else 0
        for period in range(period_count):
            state = self.through(range(period, period + 1), state, mirrored)
            levels = state[0, first : first + max(assets, 1)]
            yield np.exp(levels) if assets or scheme.logarithmic else levels


def kept_paths(trade: Trades, dates: Timeline, steps: Array, method: MonteCarlo, count: int, job: Job) -> TrainingPaths:
    """Return at least so many paths of one trade, whose spot is 1, with these steps in each period."""
    kind, blocks = kind_of(trade), 4 * -(-count // (4 * SPAN))
    scheme = schemes.chosen(trade, kind, method)
    return TrainingPaths.of(kind.payoff.traced(), trade, kind, scheme, dates, steps, method.seed, blocks, job)


def sample_paths(trade: Trades, count: int, steps: int, seed: int, job: Job) -> tuple[Timeline, Array]:
    """Return the trade's dates with `steps` even ones among them, and the spots today and on each: (date, path)."""
    scaled = with_runner(rescaled(trade, trade.spot), job)
    dates = timeline(scaled, np.array([steps]))
    walk = kept_paths(scaled, dates, dates.present.astype(np.int64), MonteCarlo(seed=seed), count, job)
    spots = [job.fetch(each[0, :count]) for each in walk.spots(dates.periods[0], 0)]
    return dates, np.array([np.ones(count), *spots]) * trade.spot
