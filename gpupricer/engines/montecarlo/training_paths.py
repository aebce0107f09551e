"""Paths whose states are kept: to fit an exercise rule on, or to look at. Pricing never stores one."""

from __future__ import annotations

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

    def through(self, span: range, state: Array | None) -> Array:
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
            before=moved if state is None else state,
            after=moved,
            **self.tables,
        )
        return moved


def sample_paths(trade: Trades, count: int, steps: int, seed: int, job: Job) -> tuple[Timeline, Array]:
    """Return the trade's dates with `steps` even ones among them, and the spots today and on each: (date, path)."""
    scaled, kind = rescaled(trade, trade.spot), kind_of(trade)
    scheme, dates = schemes.chosen(trade, kind, MonteCarlo()), timeline(scaled, np.array([steps]))
    one_each = dates.present.astype(np.int64)
    walk = TrainingPaths.of(kind.payoff.traced(), scaled, kind, scheme, dates, one_each, seed, -(-count // SPAN), job)
    spots, state = [np.ones(count)], None
    for period in range(dates.periods[0]):
        state = walk.through(range(period, period + 1), state)
        level = job.fetch(state)[0, 0, :count]
        spots.append(np.exp(level) if scheme.logarithmic else level)
    return dates, np.array(spots) * trade.spot
