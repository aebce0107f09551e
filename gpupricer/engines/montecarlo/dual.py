"""How far a least-squares price may be below the true one, by Andersen and Broadie's (2004) nested simulation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpupricer.backends.records import on_host
from gpupricer.base.arrays import Array, namespace, to_host
from gpupricer.dates.timeline import Timeline
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo.least_squares import RegressionStages, backwards
from gpupricer.engines.montecarlo.training_paths import SPAN, TrainingPaths

OUTER, INNER = 512, 512
"""Each outer path starts so many inner ones on each date. Their noise can only raise the bound."""


def _gap(walk: TrainingPaths, rules: Array, job: Job) -> float:
    """Return the mean of the most that hindsight gains on one simulation's rule, at the top of its 95% interval."""
    exercisable = on_host(walk.tables["periods"])["exercisable"][0]
    outer = replace(walk, seed=(walk.seed + 1) % 2**64, blocks=4 * OUTER // SPAN)
    seen, state = RegressionStages(outer, rules[None], job), None
    best, given_up = np.zeros((2, OUTER))
    for period in range(len(exercisable) - 1):
        state = outer.through(range(period, period + 1), state)
        if not exercisable[period]:
            continue
        seen.run("VALUE", period, state)
        now = job.fetch(seen.cash)[0, :OUTER].copy()
        seen.cash.fill(np.nan)
        seen.run("APPLY", period, state)
        exercises = np.isfinite(job.fetch(seen.cash)[0, :OUTER])

        inner = replace(walk, seed=(walk.seed + 2 + period) % 2**64, blocks=OUTER * INNER // SPAN)
        later = RegressionStages(inner, rules[None], job)
        for date, reached in backwards(
            inner, np.repeat(state[:, :, :OUTER], INNER, axis=2), range(period + 1, len(exercisable) + 1)
        ):
            if date == len(exercisable) - 1 or exercisable[date]:
                later.run("EXPIRE" if date == len(exercisable) - 1 else "APPLY", date, reached)
        waiting = job.fetch(later.cash.reshape(OUTER, INNER).mean(axis=1))
        best = np.maximum(best, given_up + np.where(exercises, 0, now - waiting))
        given_up += np.where(exercises, waiting - now, 0)
    best = np.maximum(best, given_up)
    return float(best.mean() + 1.96 * best.std(ddof=1) / OUTER**0.5)


def gaps(walk: TrainingPaths, dates: Timeline, rules: Array, job: Job) -> Array:
    """Return that bound for each simulation, whose spot is 1."""
    xp, counts = namespace(rules), to_host(dates.periods).tolist()
    return np.array([_gap(walk.take(xp.full(1, k), n), to_host(rules[k, :n]), job) for k, n in enumerate(counts)])
