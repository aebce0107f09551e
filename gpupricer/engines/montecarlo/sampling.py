"""Runs samples in launches of bounded memory, and pools them in a fixed order."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, chunks, namespace, to_host
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import schemes, sobol
from gpupricer.engines.montecarlo.kernels import MERGE, PATHS
from gpupricer.engines.montecarlo.ladders import Ladders
from gpupricer.trades.batch import Trades

BLOCK_SAMPLES, ROUND_BLOCKS = PATHS.constant("BLOCK_SAMPLES"), MERGE.constant("ROUND_BLOCKS")
ROUND_SAMPLES = ROUND_BLOCKS * BLOCK_SAMPLES
MOMENTS = PATHS.record_type("BlockMoments")
LAUNCH_NANOSECONDS = 2e9
NORMAL_QUANTILE = 1.959963984540054
MOST_SHARED = 1024
"""So many of each path's normals fit a CPU's cache, where they serve one simulation after another."""
JUMP_STEPS = 8
"""A jump costs about as much as so many steps."""


class RunningMoments:
    """For each trade and replicate, the mean so far and the squared deviations from it."""

    def __init__(self, size: int, replicates: int, xp: Any) -> None:
        self.samples, self._xp = xp.zeros(size), xp
        self._means, self._squares = xp.zeros((2, size, replicates))

    def add(self, rows: Array, counts: list[int], means: Array, squares: Array) -> None:
        """Add rounds of these many samples, which are the last axis, by Chan, Golub and LeVeque's update.

        Many rounds mean few trades, which the host pools sooner, to the same bits.
        """
        given = [self.samples[rows][:, None], self._means[rows], self._squares[rows], means, squares]
        before, mean, square, means, squares = map(to_host, given) if len(counts) > 4 else given
        for place, count in enumerate(counts):
            gap, share = means[..., place] - mean, count / (before + count)
            mean, square = mean + gap * share, square + (squares[..., place] + gap * gap * before * share)
            before = before + count
        self.samples[rows], self._means[rows], self._squares[rows] = map(self._xp.asarray, (before[:, 0], mean, square))

    def mean(self) -> Array:
        return self._means.mean(axis=1)

    def means(self) -> Array:
        """Return the means, with a row for each replicate."""
        return self._means.T

    def deviation(self) -> Array:
        """Return the standard deviation of one sample."""
        within = np.maximum(self._squares, 0).mean(axis=1) / self.samples
        return np.sqrt(within + self._means.std(axis=1) ** 2)

    def half_width(self) -> Array:
        replicates = self._means.shape[1]
        if replicates > 1:
            return sobol.STUDENT_QUANTILE * self._means.std(axis=1, ddof=1) / math.sqrt(replicates)
        freedom = self.samples - 1
        z = NORMAL_QUANTILE
        student = z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
        return student * np.sqrt(np.maximum(self._squares[:, 0], 0) / (freedom * self.samples))


@dataclass(frozen=True)
class Task:
    """One launch: some blocks of some simulations. It can be sent to another machine."""

    options: dict[str, Any]
    arguments: dict[str, Any]
    cost: float
    trades_done: float


def run_task(task: Task, job: Job) -> Array:
    """Return the mean, and then the squared deviations, of each payoff in each round."""
    given = dict(task.arguments)
    payoffs, blocks = len(given["rebates"]), given["blocks"]
    moments = job.empty((payoffs, blocks), MOMENTS)
    outcomes = BLOCK_SAMPLES * 2 * (PATHS.constant("SUMMARY") + task.options["PAYOFF"].sizes.outcomes)
    shared = given.pop("shared_normals") * (job.backend.name == "native")
    job.run(
        PATHS.variant(job.dtype, **task.options),
        len(given["simulations"]) * blocks,
        cost=task.cost,
        scratch=task.options["SCHEME"].factors * (given["most_points"] + 1) + 3 * sobol.JUMPS,
        spread=outcomes + BLOCK_SAMPLES * shared,
        shared_normals=shared,
        count=len(given["simulations"]),
        trades_done=task.trades_done,
        moments=moments,
        **given,
    )
    shape = (payoffs, math.ceil(blocks / ROUND_BLOCKS))
    means, squares = both = job.empty((2, *shape))
    samples = given["samples"] - given["first_block"] * BLOCK_SAMPLES
    cost = 2 * min(blocks, ROUND_BLOCKS) + 30
    arguments = {"moments": moments, "blocks": blocks, "samples": samples, "means": means, "squares": squares}
    job.run(MERGE.variant(), math.prod(shape), cost=cost, **arguments)  # type: ignore[arg-type]
    return both


def _run_remotely(task: Task, job: Job) -> Array:
    return to_host(run_task(task, job))


class Sampler:
    """Samples are counted for each replicate: Sobol has one for each scramble, and plain paths just one, unless they
    are `in_batches`, which follow one another."""

    def __init__(self, ladders: Ladders, job: Job, in_batches: bool = False) -> None:
        method = ladders.method
        self.ladders, self.method, self.job = ladders, method, job
        self.mirrors = 2 if method.antithetic else 1
        self._is_sobol = method.sampler == "sobol"
        self.replicates = sobol.SCRAMBLES if self._is_sobol or in_batches else 1
        self._xp = namespace(ladders.steps)
        self._steps = ladders.steps.sum(axis=1)[ladders.simulation]

    def new_moments(self, size: int) -> RunningMoments:
        return RunningMoments(size, self.replicates, self._xp)

    def rounded(self, samples: int) -> int:
        """Return each replicate's share of these samples. Sobol points are even only in powers of two."""
        if not self._is_sobol:
            return samples // self.replicates
        return max(1 << math.ceil(math.log2(samples / self.replicates) if samples > 16 else 0), BLOCK_SAMPLES)

    def next_stage(self, samples: int) -> int:
        return 2 * samples if self._is_sobol else math.ceil(1.4 * samples / BLOCK_SAMPLES) * BLOCK_SAMPLES

    def path_steps(self, samples: int) -> Array:
        """Return the work of this many samples, in steps. A path's payoff costs about four."""
        return float(samples * self.replicates * self.mirrors) * (self._steps + 4 + JUMP_STEPS * self.ladders.jumps)

    def add(
        self,
        moments: RunningMoments,
        trades: Trades,
        rows: Array,
        start: int,
        stop: int,
        trades_done: float | None = None,
    ) -> None:
        """Add samples `start`, a multiple of the block, to `stop` of these trades."""
        job, first_block, end_block = self.job, start // BLOCK_SAMPLES, math.ceil(stop / BLOCK_SAMPLES)
        if trades_done is None:
            trades_done = 1 if self.job.tol is None or self.method.paths else 0.05
        cells = self.job.memory_budget / MOMENTS.itemsize / self.replicates
        round_blocks = min(end_block - first_block, ROUND_BLOCKS)
        in_order = rows[np.argsort(self.ladders.simulation[rows], kind="stable")]
        for part in chunks(in_order, min(cells / round_blocks, 2**16)):
            rounds = max(int(cells / (part.size * round_blocks)), 1)
            tasks = list(self._tasks(trades, part, range(first_block, end_block), rounds, stop, trades_done))
            results = job.cluster(_run_remotely, tasks) if job.cluster else (run_task(task, job) for task in tasks)
            done, spot = start, trades.spot[part][:, None, None]
            for result in results:
                means, squares = self._in_place(result).reshape(2, self.replicates, part.size, -1).swapaxes(1, 2)
                counts = [min(stop - done - k * ROUND_SAMPLES, ROUND_SAMPLES) for k in range(means.shape[-1])]
                moments.add(part, counts, spot * means, spot * spot * squares)
                done += sum(counts)

    def _in_place(self, values: Array) -> Array:
        """Move values to where the trades are."""
        return to_host(values) if self._xp is np else self._xp.asarray(values)

    def _tasks(
        self, trades: Trades, rows: Array, blocks: range, rounds: int, stop: int, trades_done: float
    ) -> Iterator[Task]:
        ladders, dtype, replicates = self.ladders, self.job.dtype, self.replicates
        starts = np.flatnonzero(np.diff(ladders.simulation[rows], prepend=-1))
        options, scheme = ladders.options, ladders.scheme
        tables, dates = ladders.simulation_tables(trades, rows[starts], dtype)
        present = np.nonzero(dates.present)
        tables |= {name: tables[name][present] for name in (*schemes.BY_PERIOD, "rules")}
        tables |= ladders.trade_tables(trades.take(rows), dtype)
        for name in ("simulations", "processes", "all_terms", "ladders", "rebates") if replicates > 1 else ():
            tables[name] = tables[name][np.tile(self._xp.arange(len(tables[name])), replicates)]
        simulations = tables["simulations"]
        replicate = self._xp.arange(replicates * starts.size) // starts.size
        simulations["scramble" if self._is_sobol else "first_number"] = replicate * (1 if self._is_sobol else stop)
        simulations["first_payoff"] = np.tile(starts, replicates) + replicate * rows.size
        simulations["payoffs"] = np.tile(np.diff(starts, append=rows.size), replicates)

        steps = self._steps[rows[starts]]
        tables |= sobol.tables(
            trades.origin[rows], tables["most_points"], scheme.factors, self.method.seed, options["JUMPS"]
        )
        tables |= {"seed": self.method.seed, "mirrors": self.mirrors, "samples": stop}
        normals = int(steps.max()) * scheme.factors
        kind = ladders.kind  # paths that can die gain more from refilling their lanes
        is_shared = (
            kind.is_several or kind.payoff.in_money or (bool(kind.payoff.state) and not kind.barriers and kind.european)
        )
        tables["shared_normals"] = normals * (
            is_shared and starts.size > 1 and tables["most_points"] * scheme.factors < normals <= MOST_SHARED
        )
        lines = sum(len(options["PAYOFF"].routines[name].lines) for name in ("on_date", "decide"))
        step_cost = (
            scheme.cost
            + 5 * tables["most_points"] * scheme.factors / normals
            + 2 * (options["BRIDGING"] != "NOTHING")
            + lines / 4
        )
        jump_steps = JUMP_STEPS * float(ladders.jumps[rows].mean())
        cost = (
            BLOCK_SAMPLES
            * self.mirrors
            * ((float(steps.mean()) + 2 + jump_steps) * step_cost + 0.2 * rows.size / starts.size)
        )
        affordable = (
            LAUNCH_NANOSECONDS * (1 if self.job.backend.xp is np else 64) / (cost * len(simulations) * ROUND_BLOCKS)
        )
        span = ROUND_BLOCKS * max(min(rounds, int(affordable)), 1)
        for first in blocks[::span]:
            count = min(span, blocks.stop - first)
            arguments = tables | {"first_block": first, "blocks": count}
            yield Task(options, arguments, cost, trades_done * rows.size * count / len(blocks))
