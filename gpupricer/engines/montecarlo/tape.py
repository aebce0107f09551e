"""Runs the adjoint's kernel: gives it its numbers, sizes its ramps, and sums its batches."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import sobol
from gpupricer.engines.montecarlo.kernels import ADJOINT
from gpupricer.engines.montecarlo.traced_path import EVENTS, Adjoint
from gpupricer.methods import MonteCarlo

BATCHES = sobol.SCRAMBLES
"""Each gives a whole gradient, so their scatter gives the error of any sum of its entries."""
SPANS = ADJOINT.constant("TABLE_SPANS")
TRIAL_SAMPLES = 256
ROUND_SAMPLES = 64
"""The lanes of any warp divide it."""
PARTS = ((4, 2**14), (256, 2**22))
"""On a CPU and on a GPU: the most items in a batch, and the most entries in all their copies of the table."""
MOST_SAMPLES, ITEM_NANOSECONDS = 2**14, 5e7
"""An item sums no more in float32, and takes no longer on a CPU's core, in one launch."""
RAMP = 2.5
"""Its width, in deviations of what has happened since the payoff last saw the path."""

Given = Mapping[Any, Any]
"""Each broadcasts to a row for each trade and a column for each period."""


def trades_at_once(period_sums: int, tables: int, job: Job) -> float:
    """Return how many trades fit in memory, if each has so many sums and tables.

    A GPU takes many copies of those to fill.
    """
    entries = max(PARTS[job.backend.xp is not np][1], 2**17)
    return job.memory_budget / (8 * BATCHES * (4 * period_sums + tables * entries))


@dataclass(frozen=True)
class Tape:
    """Runs the adjoint for trades with one program, one count of periods, and one table of local volatility."""

    path: Adjoint
    periods: Mapping[str, Array]
    """The fields of the kernel's, with a row for each trade."""
    loadings: Array
    """Cholesky's factor of each trade."""
    table: Array
    origin: Array
    method: MonteCarlo
    job: Job

    @property
    def _ends(self) -> int:
        return len(self.table) * (SPANS + 1)

    def _parts(self, samples: int) -> tuple[Array, Array, Array]:
        """Return the first sample, the count and the scramble of each part of each batch."""
        (most, entries), is_sobol = PARTS[self.job.backend.xp is not np], self.method.sampler == "sobol"
        count = max(min(most, entries // max(self._ends, 1), samples // (BATCHES * ROUND_SAMPLES)), 1)
        if is_sobol:
            edges = np.linspace(0, samples // ROUND_SAMPLES, count + 1).astype(np.int64) * ROUND_SAMPLES
            return np.tile(edges[:-1], BATCHES), np.tile(np.diff(edges), BATCHES), np.arange(BATCHES).repeat(count)
        edges = samples * np.arange(BATCHES * count + 1) // (BATCHES * count)
        return edges[:-1], np.diff(edges), np.zeros(BATCHES * count, np.int64)

    def _arguments(self, given: Given) -> dict[str, Any]:
        """Return the arguments that all launches share."""
        stages, dtype, shape = self.path.stages, self.job.dtype, self.periods["steps"].shape
        numbers = np.empty((*shape, len(stages.numbers.outputs)), dtype)
        for place, column in enumerate(stages.numbers.run(lambda _, name: given[name], True)):
            numbers[..., place] = column
        counts = {name: self.periods[flag].sum(axis=1) for name, flag in {"step": "steps", **EVENTS}.items()}
        lower, diagonal = np.tril_indices(self.loadings.shape[1]), np.diagonal(self.loadings, axis1=1, axis2=2)
        sobol_steps = int(counts["step"].max()) * (self.method.sampler == "sobol")
        points = sobol.tables(self.origin, sobol_steps, self.path.features.factors, self.method.seed, dtype)
        return {name: table for name, table in points.items() if name != "sobol_steps"} | {
            "period_count": shape[1],
            "periods": ADJOINT.records("Period", shape, dtype, **self.periods),
            "numbers": numbers,
            "loadings": np.concatenate([self.loadings[:, *lower], 1 / diagonal], axis=1, dtype=dtype).copy(),
            "table": self.table.astype(dtype, copy=False),
            "seed": self.method.seed,
            "tape_length": int(np.max(sum(stage.tape * counts.get(name, 1) for name, stage in stages.stages.items()))),
            "table_length": self._ends,
        }

    def _run(self, given: Given, parts: tuple[Array, Array, Array], is_trial: bool) -> tuple[Array, Array, Array]:
        """Return the sums by loading, period and table node, over both mirrors, with the axes (trade, batch, …)."""
        job, path, (first, counts, scrambles), arguments = self.job, self.path, parts, self._arguments(given)
        (trades, periods), steps = self.periods["steps"].shape, int(self.periods["steps"].sum(axis=1).max())
        loadings, is_sobol = path.features.shocks * (path.features.shocks + 1), self.method.sampler == "sobol"
        length, items = loadings + periods * path.stages.sums, trades * len(first)
        scratch = length + arguments["tape_length"] + (steps + 1) * (path.noises + is_sobol * path.features.factors)
        mirrors = 2 if self.method.antithetic and not is_trial else 1
        cost = mirrors * (steps + 2) * (2 + path.lines / 4 + loadings / 6)
        sums, ends = job.backend.xp.zeros((items, length)), job.backend.xp.zeros((items, self._ends), job.dtype)
        added = job.empty(sums.shape)
        span = int(np.clip(ITEM_NANOSECONDS / cost, ROUND_SAMPLES, MOST_SAMPLES)) // ROUND_SAMPLES * ROUND_SAMPLES
        for done in range(0, int(counts.max()), span):
            own = np.clip(counts - done, 0, span)
            job.run(
                ADJOINT.variant(job.dtype, PATH=path, SOBOL=is_sobol),
                items,
                cost=cost * max(float(own.mean()), 8),
                scratch=scratch,
                parts=ADJOINT.records("Part", len(own), first=first + done, count=own, scramble=scrambles),
                count=len(own),
                mirrors=mirrors,
                trial=is_trial,
                sums=added,
                ends=ends,
                **arguments,
            )
            sums += added
        batches = 1 if is_trial else BATCHES
        found = (each.reshape(trades, batches, len(first) // batches, each.shape[1]) for each in (sums, ends))
        sums, ends = (job.fetch(each[:, :, 0] if each.shape[2] == 1 else each.sum(axis=2)) for each in found)
        by_period, by_ends = sums[..., loadings:], ends.reshape(trades, batches, len(self.table), SPANS + 1)
        return sums[..., :loadings], by_period.reshape(trades, batches, periods, -1), by_ends

    def ramps(self, given: Given, deviation: Array, shares: Array) -> Given:
        """Size the ramps from a trial run.

        `shares` is the part of the path's deviation that the likelihood ratio has to work with in each period. Where
        gaps are often exactly 0, the ramp lies on one side, so that it leaves those as the payoff has them.
        """
        sharp = {
            (name, k): value for k in range(len(self.path.ramps)) for name, value in (("slope", 1e6), ("middle", 0.5))
        }
        if not sharp:
            return {}
        first = np.arange(0, TRIAL_SAMPLES, ROUND_SAMPLES)
        trial = first, np.full_like(first, ROUND_SAMPLES), np.zeros_like(first)
        means, found = self._run({**given, **sharp}, trial, True)[1][:, 0] / TRIAL_SAMPLES, {}
        for k, or_equal in enumerate(self.path.ramps):
            mean, square, ties = np.moveaxis(means[..., 3 * k : 3 * k + 3], -1, 0)
            spread = np.maximum(np.sqrt(np.maximum(square - mean**2, 0)), 0.1 * deviation[:, None] * np.abs(mean))
            found["slope", k] = 1 / (RAMP * shares * np.where(spread > 0, spread, 1))
            found["middle", k] = np.where(ties.max(axis=1, keepdims=True) > 0.02, float(or_equal), 0.5)
        return found

    def slopes(self, given: Given, samples: int) -> dict[Hashable, Array]:
        """Return the derivatives by each moving number, with the axes (batch, trade, period); by the "loadings" that
        the kernel applies; and by the "ends" of the table's spans. The mean of the batches is that of all the samples.
        """
        stages, parts = self.path.stages, self._parts(samples)
        counts = parts[1].reshape(BATCHES, -1).sum(axis=1) * (2 if self.method.antithetic else 1)

        def means(totals: Array) -> Array:
            totals, lacking = totals.swapaxes(0, 1), (counts.mean() - counts).reshape(-1, *[1] * (totals.ndim - 1))
            totals *= 1 / counts.mean()
            return totals + lacking * totals.sum(axis=0) / counts.sum() if lacking.any() else totals

        loadings, sums, ends = map(means, self._run(given, parts, False))
        found = stages.to_given.run(lambda kind, name: sums[..., name] if kind == "sums" else given[name], True)
        return dict(zip(stages.moving, found, strict=True)) | {"loadings": loadings, "ends": ends}
