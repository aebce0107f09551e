"""Fits the exercise rule of Longstaff and Schwartz (2001), on paths that pricing never sees.

The fit goes backwards in time, and keeps only a few dates' states: the others are drawn again from the
nearest kept one, which takes memory in the logarithm of the dates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.backends.catalogue import PATHS, REGRESS, WALK
from gpupricer.core import curves
from gpupricer.core.arrays import Array, chunks, groups
from gpupricer.core.timeline import Timeline
from gpupricer.core.trades import Exercise as Style
from gpupricer.core.trades import Kind, Trades
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import schemes
from gpupricer.methods import MonteCarlo

TRAINING_PATHS = 2**16
BASIS_SIZE, SPAN = REGRESS.constant("BASIS_SIZE"), REGRESS.constant("TRAINING_SPAN")
RIDGE = 1e-7
"""Keeps the normal equations well posed, so that rounding cannot move the rule."""


@dataclass(frozen=True)
class Exercise:
    """Each simulation's rule: regression weights for each period."""

    dates: Array | None
    weights: Array

    def dates_of(self, numbers: Array) -> Array | None:
        return None if self.dates is None else self.dates[numbers]


def date_counts(trades: Trades, kind: Kind, method: MonteCarlo) -> Array | None:
    """How many equally spaced dates stand in for American exercise. Waiting for one costs about its carry."""
    if kind.exercise != Style.AMERICAN:
        return None
    if method.steps is not None:
        return np.full(trades.size, min(method.steps, 1000))
    flat = curves.flattened(trades)
    carry = np.maximum(np.abs(flat.rate), np.abs(flat.dividend_yield)) * trades.expiry
    return np.ceil(np.minimum(40 + 400 * carry * (1 + carry / curves.deviation(trades)), 400))


def _rules(trades: Trades, dates: Timeline, dtype: np.dtype[Any]) -> Array:
    def carry(rate: Array) -> Array:
        """To the next exercise date."""
        accrued = np.cumsum(rate * dates.lengths, axis=1)
        places = np.where(dates.exercisable, np.arange(accrued.shape[1]), dates.periods[:, None] - 1)
        following = np.minimum.accumulate(np.roll(places, -1, axis=1)[:, -2::-1], axis=1)[:, ::-1]
        following = np.concatenate([following, dates.periods[:, None] - 1], axis=1)
        return -np.expm1(accrued - np.take_along_axis(accrued, following, axis=1))

    deviation = curves.deviation(trades)[:, None]
    remaining = np.sqrt(np.maximum(1 - dates.ends / dates.ends[:, -1:], 0.01))
    return PATHS.records(
        "Rule",
        dates.ends.shape,
        dtype,
        sign=trades.sign[:, None],
        strike=trades.strike[:, None],
        moneyness_scale=np.minimum(2 * deviation * remaining, 2),
        variance_scale=deviation**2 / trades.expiry[:, None],
        spot_carry=carry(dates.dividend_yield),
        strike_carry=carry(dates.rate),
    )


def rule_tables(
    exercise: Exercise | None, trades: Trades, dates: Timeline, numbers: Array, dtype: np.dtype[Any]
) -> dict[str, Array]:
    """The pricing kernel's arguments, a row for each period."""
    if exercise is None:
        return {"rules": PATHS.records("Rule", 1, dtype), "rule_weights": np.zeros((1, BASIS_SIZE), dtype)}
    weights = exercise.weights[numbers, : dates.ends.shape[1]]
    return {"rules": _rules(trades, dates, dtype)[dates.present], "rule_weights": weights[dates.present].astype(dtype)}


def walk(
    models: Array, periods: Array, scheme: str, seed: int, state: Array | None, span: range, blocks: int, job: Job
) -> Array:
    """The state after this span of periods, with the axes (simulation, level or variance, path)."""
    moved = job.empty((len(models), 2, blocks * SPAN))
    job.run(
        WALK.variant(SCHEME=scheme),
        len(models) * blocks,
        cost=6 * SPAN * periods["steps"][:, span].sum(axis=1).mean(),
        models=models,
        periods=periods,
        steps_before=periods["steps"][:, : span.start].sum(axis=1, dtype=np.int32),
        start=span.start,
        stop=span.stop,
        blocks=blocks,
        seed=seed,
        before=moved if state is None else state,
        after=moved,
    )
    return moved


class _Training:
    """The fit of simulations that have the same number of periods."""

    def __init__(self, models: Array, periods: Array, rules: Array, scheme: str, seed: int, job: Job) -> None:
        self.models, self.periods, self.rules, self.scheme, self.seed, self.job = (
            models,
            periods,
            rules,
            scheme,
            seed,
            job,
        )
        self.blocks = TRAINING_PATHS // SPAN

    def _backwards(self, state: Array | None, start: int, stop: int) -> Iterator[tuple[int, Array]]:
        """The states at the ends of periods `stop − 1` down to `start`, from the one at the start."""
        if start < stop:
            middle = (start + stop) // 2
            span = range(start, middle + 1)
            reached = walk(self.models, self.periods, self.scheme, self.seed, state, span, self.blocks, self.job)
            yield from self._backwards(reached, middle + 1, stop)
            yield middle, reached
            yield from self._backwards(state, start, middle)

    def weights(self) -> Array:
        job, (size, periods) = self.job, self.periods.shape
        weights = np.zeros((size, periods, BASIS_SIZE))
        cash, sums = job.empty((size, TRAINING_PATHS)), job.empty((size, self.blocks, BASIS_SIZE + 1, BASIS_SIZE))
        for period, state in self._backwards(None, 0, periods):
            stages = (
                ("EXPIRE",)
                if period == periods - 1
                else ("FIT", "APPLY")
                if self.periods["exercisable"][0, period]
                else ()
            )
            for stage in stages:
                job.run(
                    REGRESS.variant(),
                    size * self.blocks,
                    cost=20 * SPAN,
                    scratch=(BASIS_SIZE + 1) * SPAN // 2,
                    stage=REGRESS.constant(stage),
                    states=state,
                    logarithmic=self.scheme != "EULER",
                    rules=self.rules[:, period].copy(),
                    discounts=self.periods["discount"][:, period].copy(),
                    weights=weights[:, period].copy(),
                    blocks=self.blocks,
                    cash=cash,
                    sums=sums,
                )
                if stage == "FIT":
                    total = job.fetch(sums).cumsum(axis=1)[:, -1]
                    gram = np.tril(total[:, :-1]) + np.tril(total[:, :-1], -1).transpose(0, 2, 1)
                    gram += RIDGE * np.maximum(gram[:, :1, :1], 1) * np.eye(BASIS_SIZE)
                    weights[:, period] = np.linalg.solve(gram, total[:, -1, :, None])[..., 0]
        return weights


def fit(
    trades: Trades, dates: Timeline, counts: Array | None, steps: Array, scheme: str, seed: int, job: Job
) -> Exercise:
    """The trades' spot is 1. The fit is in float64 whatever the job's precision."""
    real = np.dtype(np.float64)
    periods, rules = schemes.period_records(trades, dates, steps, scheme, real), _rules(trades, dates, real)
    weights = np.zeros((*steps.shape, BASIS_SIZE))
    for alike in groups(dates.periods, *periods["exercisable"].T):
        count = int(dates.periods[alike[0]])
        for rows in chunks(alike, job.room / (16 * TRAINING_PATHS * (count.bit_length() + 1))):
            models = schemes.dynamics_records(trades.take(rows), steps[rows], real)
            training = _Training(models, periods[rows, :count].copy(), rules[rows, :count], scheme, seed, job)
            weights[rows, :count] = training.weights()
    return Exercise(counts, weights)
