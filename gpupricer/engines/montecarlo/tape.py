"""Runs the adjoint's kernel: gives it its numbers, sizes its ramps, and sums its batches."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.backends.records import in_precision
from gpupricer.base.arrays import Array, chunks, stacked
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import sobol
from gpupricer.engines.montecarlo.bisection import Bisections
from gpupricer.engines.montecarlo.joined_tables import JoinedTables, Wanted
from gpupricer.engines.montecarlo.kernels import ADJOINT
from gpupricer.engines.montecarlo.traced_path import EVENTS, Adjoint
from gpupricer.methods import MonteCarlo
from gpupricer.tracing.tables import NODES

BATCHES = sobol.SCRAMBLES
"""Each gives a whole gradient, so their scatter gives the error of any sum of its entries."""
TRIAL_SAMPLES = 256
ROUND_SAMPLES = 64
"""The lanes of any warp divide it."""
MOST_PARTS, PART_SAMPLES = (4, 256), 256
"""The most items in a batch, on a CPU and on a GPU, and the fewest samples in each."""
FIXED_POINT = 2.0**32
"""The table's adjoints are added up in whole numbers, of which so many make the size of a payoff."""
MOST_SAMPLES, ITEM_NANOSECONDS = 2**14, 5e7
"""An item sums no more in float32, and takes no longer on a CPU's core, in one launch."""
RAMP = 2.5
"""Its width, in deviations of what has happened since the payoff last saw the path."""

Given = Mapping[Any, Any]
"""Each broadcasts to a row for each trade and a column for each period."""


def parts_of_batch(samples: int, has_tables: bool, method: MonteCarlo, job: Job) -> int:
    """Return how many items share a batch of a trade's samples. On a CPU, they cannot share a table's adjoints."""
    is_device, own = job.backend.xp is not np, samples // (1 if method.sampler == "sobol" else BATCHES)
    return 1 if has_tables and not is_device else max(min(MOST_PARTS[is_device], own // PART_SAMPLES), 1)


@dataclass(frozen=True)
class Tape:
    """Runs the adjoint for trades with one program."""

    path: Adjoint
    periods: Mapping[str, Array]
    """The fields of the kernel's, with a row for each trade. Past a trade's own periods, the steps are 0."""
    bisections: Bisections
    loadings: Array
    """Cholesky's factor of each trade."""
    tables: JoinedTables
    sizes: Array
    """About what a path of each trade pays."""
    origin: Array
    method: MonteCarlo
    job: Job

    def _parts(self, samples: int) -> tuple[Array, Array, Array]:
        """Return the first sample, the count and the batch of each part."""
        count = parts_of_batch(samples, bool(self.tables.assets), self.method, self.job)
        batches = np.arange(BATCHES).repeat(count)
        if self.method.sampler == "sobol":
            edges = np.linspace(0, samples // ROUND_SAMPLES, count + 1).astype(np.int64) * ROUND_SAMPLES
            return np.tile(edges[:-1], BATCHES), np.tile(np.diff(edges), BATCHES), batches
        edges = samples * np.arange(BATCHES * count + 1) // (BATCHES * count)
        return edges[:-1], np.diff(edges), batches

    def _arguments(self, given: Given, wanted: Wanted) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return the kernel's arguments that have a row for each trade, and those that all trades share."""
        stages, dtype, steps = self.path.stages, self.job.dtype, self.periods["steps"]
        numbers = np.empty((*steps.shape, len(stages.numbers.outputs)), dtype)
        for place, column in enumerate(stages.numbers.run(lambda _, name: given[name], True)):
            numbers[..., place] = column
        counts = {name: self.periods[flag].sum(axis=1) for name, flag in {"step": "steps", **EVENTS}.items()}
        lower, diagonal = np.tril_indices(self.loadings.shape[1]), np.diagonal(self.loadings, axis1=1, axis2=2)
        bisections, first, points = self.bisections
        fields = {"periods": (steps > 0).sum(axis=1), "steps": counts["step"], "scale": FIXED_POINT / self.sizes}
        by_trade = {
            "trades": ADJOINT.records("Trade", len(steps), dtype, first_bisection=first, bisections=points, **fields),
            "periods": ADJOINT.records("Period", steps.shape, dtype, **self.periods),
            "numbers": numbers,
            "loadings": np.concatenate([self.loadings[:, *lower], 1 / diagonal], axis=1, dtype=dtype).copy(),
        }
        return by_trade, {
            **sobol.tables(self.origin, int(points.max()), self.path.features.factors, self.method.seed),
            "bisections": in_precision(bisections, ADJOINT.record_type("Bisection", dtype)),
            "period_count": steps.shape[1],
            "table": self.tables.vols.astype(dtype, copy=False),
            "slots": self.tables.slots(wanted),
            "seed": self.method.seed,
            "tape_length": int(np.max(sum(stage.tape * counts.get(name, 1) for name, stage in stages.stages.items()))),
            "table_length": len(wanted) * self.tables.cells * NODES,
        }

    def _launch(self, arguments: Given, parts: tuple[Array, Array, Array], is_trial: bool) -> tuple[Array, Array]:
        """Return the sums on the host and the table's adjoints, over both mirrors, with the axes (trade, batch, …)."""
        job, path, (first, counts, batches), trades = self.job, self.path, parts, arguments["trades"]
        loadings, steps = path.features.shocks * (path.features.shocks + 1), int(trades["steps"].max())
        length, items = loadings + arguments["period_count"] * path.stages.sums, len(trades) * len(first)
        scratch = length + arguments["tape_length"] + (steps + 1) * path.noises
        mirrors = 2 if self.method.antithetic and not is_trial else 1
        cost = mirrors * (steps + 2) * (2 + path.lines / 4 + loadings / 6)
        sums, by_table = None, job.backend.xp.zeros((len(trades), BATCHES, arguments["table_length"]), np.int64)
        span = int(np.clip(ITEM_NANOSECONDS / cost, ROUND_SAMPLES, MOST_SAMPLES)) // ROUND_SAMPLES * ROUND_SAMPLES
        for done in range(0, int(counts.max()), span):
            own, added = np.clip(counts - done, 0, span), job.empty((items, length))
            job.run(
                ADJOINT.variant(job.dtype, PATH=path, SOBOL=self.method.sampler == "sobol"),
                items,
                cost=cost * max(float(own.mean()), 8),
                scratch=scratch + (int(trades["bisections"].max()) + 1) * path.features.factors,
                layout={"rereads_scratch": True},
                parts=ADJOINT.records("Part", len(own), first=first + done, count=own, batch=batches),
                count=len(own),
                mirrors=mirrors,
                trial=is_trial,
                sums=added,
                by_table=by_table,
                **arguments,
            )
            sums = added if sums is None else sums + added
        assert sums is not None
        sums = sums.reshape(len(trades), int(batches[-1]) + 1, -1, length)
        return job.fetch(sums[:, :, 0] if sums.shape[2] == 1 else sums.sum(axis=2)), by_table

    def _run(
        self, given: Given, wanted: Wanted, parts: tuple[Array, Array, Array], is_trial: bool
    ) -> dict[Hashable, Array]:
        """Return the totals by "loadings", by "periods" and through the tables, with the axes (trade, batch, …)."""
        (by_trade, shared), found = self._arguments(given, wanted), list[dict[Hashable, Array]]()
        loadings, periods = self.path.features.shocks * (self.path.features.shocks + 1), shared["period_count"]
        trade_bytes = 16 * (BATCHES * shared["table_length"] + len(parts[0]) * periods * self.path.stages.sums)
        for rows in chunks(np.arange(len(self.sizes)), max(self.job.memory_budget / trade_bytes, self.job.threads / 4)):
            sums, by_table = self._launch(
                {name: each[rows] for name, each in by_trade.items()} | shared, parts, is_trial
            )
            through = (
                self.tables.slopes(wanted, rows, by_table.reshape(len(rows), BATCHES, len(wanted), -1, NODES))
                if wanted
                else {}
            )
            # A whole number cannot hold a NaN, so that is taken from the other sums.
            unit = (self.sizes[rows, None] / FIXED_POINT + 0 * sums.sum(axis=2))[..., None]
            found.append({name: each * unit for name, each in through.items()})
            found[-1] |= {
                "loadings": sums[..., :loadings],
                "periods": sums[..., loadings:].reshape(*sums.shape[:2], periods, -1),
            }
        return {name: stacked([each[name] for each in found]) for name in found[0]}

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
        means, found = self._run({**given, **sharp}, {}, trial, True)["periods"][:, 0] / TRIAL_SAMPLES, {}
        for k, or_equal in enumerate(self.path.ramps):
            mean, square, ties = np.moveaxis(means[..., 3 * k : 3 * k + 3], -1, 0)
            spread = np.maximum(np.sqrt(np.maximum(square - mean**2, 0)), 0.1 * deviation[:, None] * np.abs(mean))
            found["slope", k] = 1 / (RAMP * shares * np.where(spread > 0, spread, 1))
            found["middle", k] = np.where(ties.max(axis=1, keepdims=True) > 0.02, float(or_equal), 0.5)
        return found

    def slopes(self, given: Given, samples: int, wanted: Wanted) -> dict[Hashable, Array]:
        """Return the derivatives by each moving number, with the axes (batch, trade, period); by the "loadings" that
        the kernel applies; and as `JoinedTables.slopes` names them. The mean of the batches is that of all the samples.
        """
        stages, parts = self.path.stages, self._parts(samples)
        counts = parts[1].reshape(BATCHES, -1).sum(axis=1) * (2 if self.method.antithetic else 1)

        def means(totals: Array) -> Array:
            totals, lacking = totals.swapaxes(0, 1), (counts.mean() - counts).reshape(-1, *[1] * (totals.ndim - 1))
            totals *= 1 / counts.mean()
            return totals + lacking * totals.sum(axis=0) / counts.sum() if lacking.any() else totals

        found = {name: means(each) for name, each in self._run(given, wanted, parts, False).items()}
        sums = found.pop("periods")
        by_given = stages.to_given.run(lambda kind, name: sums[..., name] if kind == "sums" else given[name], True)
        return dict(zip(stages.moving, by_given, strict=True)) | found
