"""Fits the exercise rule of Longstaff and Schwartz (2001), on paths that pricing never sees.

The fit goes backwards in time, and keeps only a few dates' states: the others are drawn again from the
nearest kept one, which takes memory in the logarithm of the dates.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpupricer.backends.records import on_host
from gpupricer.base.arrays import Array, chunks, groups, namespace, row_sums
from gpupricer.contracts.kinds import Kind
from gpupricer.dates.timeline import Timeline
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo.kernels import REGRESS
from gpupricer.engines.montecarlo.training_paths import SPAN, TrainingPaths
from gpupricer.methods import MonteCarlo
from gpupricer.models.interface import Scheme
from gpupricer.models.mixed import largest_deviation
from gpupricer.tracing import Regression
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.terms import Exercise

TRAINING_PATHS, KEPT_BYTES = 2**16, 2**23
MANY_DATES, LAST_DATES = 96, 8
"""An American call or put with more dates has its rule fitted on about half so many, and on each of its last few."""
RIDGE = 1e-7
"""Keeps the normal equations well posed, so that rounding cannot move the rule."""


def date_counts(trades: Trades, kind: Kind, method: MonteCarlo) -> Array | None:
    """Return how many equally spaced dates stand in for American exercise. Waiting for one costs about its carry."""
    if kind.exercise != Exercise.AMERICAN:
        return None
    if method.steps is not None:
        return trades.xp.full(trades.size, min(method.steps, 1000))
    paid = assets.greatest(trades, lambda asset: np.abs(flattened(asset).dividend_yield))
    carry = np.maximum(np.abs(flattened(trades).rate), paid) * trades.expiry
    return np.ceil(np.minimum(40 + 400 * carry * (1 + carry / (largest_deviation(trades) + 1e-300)), 400))


def backwards(walk: TrainingPaths, state: Array | None, edges: Sequence[int]) -> Iterator[tuple[int, Array]]:
    """Yield the last period before each edge but the first, with the state at its end, from the latest to the earliest.

    `state` is that at the first edge.
    """
    if (len(edges) - 1) * 8 * walk.rows * walk.blocks * SPAN * len(walk.tables["periods"]) <= KEPT_BYTES:
        states = [state := walk.through(range(*span), state) for span in itertools.pairwise(edges)]
        yield from ((stop - 1, states.pop()) for stop in edges[:0:-1])
    elif len(edges) > 1:
        middle = (len(edges) + 1) // 2
        reached = walk.through(range(edges[0], edges[middle]), state)
        yield from backwards(walk, reached, edges[middle:])
        yield edges[middle] - 1, reached
        yield from backwards(walk, state, edges[:middle])


class RegressionStages:
    """Runs the regression's kernel on a walk's states. `cash` is what each path is paid from the last date run."""

    def __init__(self, walk: TrainingPaths, rules: Array, job: Job) -> None:
        self._walk, self._rules, self._job = walk, rules, job
        program, self.periods = walk.variant.options["PAYOFF"], on_host(walk.tables["periods"])
        self._variant = REGRESS.variant(LOGARITHMIC=walk.variant.options["SCHEME"].logarithmic, PAYOFF=program)
        size, self.basis = len(rules), program.sizes.basis
        self.cash, self._sums = (
            job.empty((size, walk.blocks * SPAN)),
            job.empty((size, walk.blocks, self.basis + 1, self.basis)),
        )

    def run(self, stage: str, period: int, state: Array) -> None:
        walk = self._walk
        self._job.run(
            self._variant,
            len(self._rules) * walk.blocks,
            cost=(2 + self.basis / 8) * self.basis * SPAN,
            spread=(self.basis + 1) * SPAN,
            stage=REGRESS.constant(stage),
            states=state,
            rows=walk.rows,
            all_terms=walk.tables["all_terms"],
            dated=walk.tables["dated"][:, period].copy(),
            discounts=self.periods["discount"][:, period].copy(),
            rules=self._rules[:, period].copy(),
            blocks=walk.blocks,
            cash=self.cash,
            sums=self._sums,
        )

    def equations(self, period: int, state: Array, stage: str = "FIT") -> tuple[Array, Array]:
        """Return the regression's normal equations. Only these sums leave a device."""
        self.run(stage, period, state)
        total = self._job.fetch(row_sums(self._sums))
        return np.tril(total[:, :-1]) + np.tril(total[:, :-1], -1).transpose(0, 2, 1), total[:, -1, :, None]


def _train(walk: TrainingPaths, regression: Regression, is_thinned: bool, job: Job) -> Array:
    """Return the rules of simulations that have the same exercise dates."""
    (size, count), basis = walk.tables["periods"].shape, walk.variant.options["PAYOFF"].sizes.basis
    stages = RegressionStages(walk, rules := np.zeros((size, count, basis + regression.learned)), job)
    edges = list(range(count + 1))
    if is_thinned and count > MANY_DATES and stages.periods["exercisable"][0, :-1].all():
        edges = [0, *edges[-LAST_DATES : 0 : -(2 * count // MANY_DATES)][::-1], *edges[1 - LAST_DATES :]]
    for period, state in backwards(walk, None, edges):
        if period == count - 1:
            stages.run("EXPIRE", period, state)
        elif stages.periods["exercisable"][0, period]:
            if regression.learn:
                least = job.fetch(stages.cash.min(axis=1)) / stages.periods["discount"][:, period]
                rules[:, period, basis:] = regression.learn(least, None)
                rules[:, period, basis:] = regression.learn(least, stages.equations(period, state, "MOMENTS")[0])
            gram, gains = stages.equations(period, state)
            gram += RIDGE * np.maximum(gram[:, :1, :1], 1) * np.eye(basis)
            rules[:, period, :basis] = np.linalg.solve(gram, gains)[..., 0]
            stages.run("APPLY", period, state)
    return rules[:, np.repeat(edges[1:], np.diff(edges)) - 1]


def _is_thinned(kind: Kind) -> bool:
    return kind.exercise == Exercise.AMERICAN and kind.payoff.profile is not None


def walk_of(
    trades: Trades, kind: Kind, scheme: Scheme, dates: Timeline, steps: Array, method: MonteCarlo, job: Job
) -> TrainingPaths:
    """Return the training paths of trades whose spot is 1. They are in float64 whatever the job's precision.

    On many dates, a rule needs no more paths than its price has, whose own noise would hide the gain.
    """
    paths = TRAINING_PATHS
    if _is_thinned(kind) and (method.steps or 0) > MANY_DATES and method.paths:
        paths = min(max(1 << int(math.log2(method.paths)), 2**14), paths)
    return TrainingPaths.of(
        kind.payoff.traced(True), trades, kind, scheme, dates, steps, method.seed, paths // SPAN, job
    )


def fit(whole: TrainingPaths, kind: Kind, dates: Timeline, job: Job) -> Array:
    """Return the rule for each period of each simulation."""
    regression, xp = kind.payoff.functions.regression, namespace(dates.ends)
    assert regression is not None
    rules = xp.zeros((*dates.ends.shape, whole.variant.options["PAYOFF"].sizes.basis + regression.learned))
    for alike in groups(dates.periods, *whole.tables["periods"]["exercisable"].T):
        count = int(dates.periods[alike[0]])
        for rows in chunks(alike, job.memory_budget / (8 * whole.rows * TRAINING_PATHS * (count.bit_length() + 1))):
            rules[rows, :count] = xp.asarray(_train(whole.take(rows, count), regression, _is_thinned(kind), job))
    return rules
