"""Runs the adjoint's kernel: gives it its numbers, sizes its ramps, and sums its batches."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.backends.adjoint import Adjoint
from gpupricer.backends.catalogue import ADJOINT
from gpupricer.core.arrays import Array
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import sobol
from gpupricer.methods import MonteCarlo

BATCHES = sobol.SCRAMBLES
"""Each gives a whole gradient, so their scatter gives the error of any sum of its entries."""
SPANS = ADJOINT.constant("TABLE_SPANS")
TRIAL_SAMPLES = 256
ROUND_SAMPLES = 64
"""The lanes of any warp divide it."""
MOST_SAMPLES, ITEM_NANOSECONDS = 2**14, 5e7
"""An item sums no more in float32, and takes no longer on a CPU's core, in one launch."""
RAMP = 2.0
"""Its width, in deviations of what has happened since the payoff last saw the path."""

Given = Mapping[Hashable, Any]
"""Each broadcasts to a row for each trade and a column for each period."""


@dataclass(frozen=True)
class Tape:
    """For trades with one program, one count of periods, and one table of local volatility."""

    path: Adjoint
    steps: Array
    table: Array
    origin: Array
    method: MonteCarlo
    job: Job

    @property
    def _ends(self) -> int:
        return len(self.table) * (SPANS + 1)

    def _parts(self, samples: int) -> tuple[Array, Array, Array]:
        """The first sample, the count and the scramble of each part of each batch."""
        most = 4 if self.job.backend.xp is np else 256
        is_sobol, count = self.method.sampler == "sobol", max(min(most, 2**14 * most // 4 // max(self._ends, 1)), 1)
        if self.job.backend.xp is not np:
            count = min(max(count, 16), max(samples // (BATCHES * ROUND_SAMPLES), 1))
        if is_sobol:
            edges = np.linspace(0, samples // ROUND_SAMPLES, count + 1).astype(np.int64) * ROUND_SAMPLES
            return np.tile(edges[:-1], BATCHES), np.tile(np.diff(edges), BATCHES), np.arange(BATCHES).repeat(count)
        edges = samples * np.arange(BATCHES * count + 1) // (BATCHES * count)
        return edges[:-1], np.diff(edges), np.zeros(BATCHES * count, np.int64)

    def _run(self, given: Given, parts: tuple[Array, Array, Array], is_trial: bool) -> tuple[Array, Array]:
        """The sums, and the adjoints of the table, with the axes (trade, part, …)."""
        job, stages, (first, counts, scrambles) = self.job, self.path.stages, parts
        numbers = np.empty((*self.steps.shape, len(stages.numbers.outputs)), job.dtype)
        for place, column in enumerate(stages.numbers.run(lambda _, name: given[name], True)):
            numbers[..., place] = column
        (trades, periods), steps, factors = self.steps.shape, int(self.steps.sum(axis=1).max()), self.path.features.factors
        is_sobol, tapes = self.method.sampler == "sobol", {name: stage.tape for name, stage in stages.stages.items()}
        scratch = steps * (self.path.noises + tapes["step"]) + periods * (stages.sums + tapes["date"])
        scratch += tapes["start"] + tapes["finish"] + is_sobol * factors * (steps + 1)
        mirrors, xp = 2 if self.method.antithetic and not is_trial else 1, job.backend.xp
        cost = mirrors * (steps + 2) * (2 + self.path.lines / 10)
        sums, ends = xp.zeros((trades * len(first), periods, stages.sums)), xp.zeros((trades * len(first), self._ends), job.dtype)
        span = int(np.clip(ITEM_NANOSECONDS / cost, ROUND_SAMPLES, MOST_SAMPLES)) // ROUND_SAMPLES * ROUND_SAMPLES
        for done in range(0, int(counts.max()), span):
            own = np.clip(counts - done, 0, span)
            job.run(
                ADJOINT.variant(job.dtype, PATH=self.path, SOBOL=is_sobol),
                len(sums),
                cost=cost * max(float(own.mean()), 8),
                scratch=scratch,
                parts=ADJOINT.records("Part", len(own), first=first + done, count=own, scramble=scrambles),
                count=len(own),
                periods=periods,
                steps=self.steps.astype(np.int32),
                numbers=numbers,
                table=self.table.astype(job.dtype, copy=False),
                seed=self.method.seed,
                mirrors=mirrors,
                trial=is_trial,
                table_length=self._ends,
                sums=sums,
                ends=ends,
                **sobol.tables(self.origin, steps * is_sobol, factors, self.method.seed, job.dtype),
            )
        batches = 1 if is_trial else BATCHES
        found = (each.reshape(trades, batches, len(first) // batches, *each.shape[1:]) for each in (sums, ends))
        sums, ends = (job.fetch(each[:, :, 0] if each.shape[2] == 1 else each.sum(axis=2)) for each in found)
        return sums / mirrors, ends / mirrors if mirrors > 1 else ends

    def ramps(self, given: Given, deviation: Array, shares: Array) -> Given:
        """From a trial run. `shares` is the part of the path's deviation that steering has to work with in each period.

        Where gaps are often exactly 0, the ramp lies on one side, so that it leaves those as the payoff has them.
        """
        sharp = {(name, k): value for k in range(len(self.path.ramps)) for name, value in (("slope", 1e6), ("middle", 0.5))}
        if not sharp:
            return {}
        trial = np.zeros(1, np.int64), np.full(1, TRIAL_SAMPLES), np.zeros(1, np.int64)
        means, found = self._run({**given, **sharp}, trial, True)[0][:, 0] / TRIAL_SAMPLES, {}
        for k, or_equal in enumerate(self.path.ramps):
            mean, square, ties = np.moveaxis(means[..., 3 * k : 3 * k + 3], -1, 0)
            spread = np.maximum(np.sqrt(np.maximum(square - mean**2, 0)), 0.1 * deviation[:, None] * np.abs(mean))
            found["slope", k] = 1 / (RAMP * shares * np.where(spread > 0, spread, 1))
            found["middle", k] = np.where(ties.max(axis=1, keepdims=True) > 0.02, float(or_equal), 0.5)
        return found

    def slopes(self, given: Given, samples: int) -> tuple[dict[Hashable, Array], Array]:
        """By each moving number, with the axes (batch, trade, period); and by the ends of the table's spans.

        The mean of the batches is that of all the samples.
        """
        stages, parts = self.path.stages, self._parts(samples)
        sums, ends = (each.swapaxes(0, 1) for each in self._run(given, parts, False))
        counts = parts[1].reshape(BATCHES, -1).sum(axis=1)

        def means(totals: Array) -> Array:
            own = counts.reshape(-1, *[1] * (totals.ndim - 1))
            if (counts == counts[0]).all():
                return totals / own
            return (totals + (counts.mean() - own) * totals.sum(axis=0) / counts.sum()) / counts.mean()

        sums = means(sums)
        found = stages.to_given.run(lambda kind, name: sums[..., name] if kind == "sums" else given[name], True)
        return dict(zip(stages.moving, found, strict=True)), means(ends).reshape(*ends.shape[:2], -1, SPANS + 1)
