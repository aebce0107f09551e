"""Fits the exercise rule of Longstaff and Schwartz (2001), on paths that pricing never sees.

The fit goes backwards in time, and keeps only a few dates' states: the others are drawn again from the
nearest kept one, which takes memory in the logarithm of the dates.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpupricer.backends.catalogue import REGRESS
from gpupricer.backends.records import on_host
from gpupricer.core import curves
from gpupricer.core.arrays import Array, chunks, groups
from gpupricer.core.dynamics import Scheme
from gpupricer.core.timeline import Timeline
from gpupricer.core.trades import Exercise, Kind, Trades
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo.samples import SPAN, Walk
from gpupricer.methods import MonteCarlo
from gpupricer.tracing import Regression

TRAINING_PATHS = 2**16
RIDGE = 1e-7
"""Keeps the normal equations well posed, so that rounding cannot move the rule."""


def date_counts(trades: Trades, kind: Kind, method: MonteCarlo) -> Array | None:
    """How many equally spaced dates stand in for American exercise. Waiting for one costs about its carry."""
    if kind.exercise != Exercise.AMERICAN:
        return None
    if method.steps is not None:
        return trades.xp.full(trades.size, min(method.steps, 1000))
    flat = curves.flattened(trades)
    carry = np.maximum(np.abs(flat.rate), np.abs(flat.dividend_yield)) * trades.expiry
    return np.ceil(np.minimum(40 + 400 * carry * (1 + carry / curves.deviation(trades)), 400))


def _backwards(walk: Walk, state: Array | None, start: int, stop: int) -> Iterator[tuple[int, Array]]:
    """The states at the ends of periods `stop − 1` down to `start`, from the one at the start."""
    if start < stop:
        middle = (start + stop) // 2
        reached = walk.through(range(start, middle + 1), state)
        yield from _backwards(walk, reached, middle + 1, stop)
        yield middle, reached
        yield from _backwards(walk, state, start, middle)


def _train(walk: Walk, regression: Regression, job: Job) -> Array:
    """The rules of simulations that have the same exercise dates."""
    periods, program = on_host(walk.tables["periods"]), walk.variant.options["PAYOFF"]
    (size, count), basis = periods.shape, program.sizes.basis
    variant = REGRESS.variant(LOGARITHMIC=walk.variant.options["SCHEME"].logarithmic, PAYOFF=program)
    rules = np.zeros((size, count, basis + program.sizes.learned))
    cash, sums = job.empty((size, walk.blocks * SPAN)), job.empty((size, walk.blocks, basis + 1, basis))

    def run(stage: str, period: int, state: Array) -> None:
        job.run(
            variant,
            size * walk.blocks,
            cost=2 * basis * SPAN,
            spread=(basis + 1) * SPAN,
            stage=REGRESS.constant(stage),
            states=state,
            rows=walk.rows,
            all_terms=walk.tables["all_terms"],
            dated=walk.tables["dated"][:, period].copy(),
            discounts=periods["discount"][:, period].copy(),
            rules=rules[:, period].copy(),
            blocks=walk.blocks,
            cash=cash,
            sums=sums,
        )

    def equations(period: int, state: Array) -> tuple[Array, Array]:
        run("FIT", period, state)
        total = job.fetch(sums).cumsum(axis=1)[:, -1]
        return np.tril(total[:, :-1]) + np.tril(total[:, :-1], -1).transpose(0, 2, 1), total[:, -1, :, None]

    for period, state in _backwards(walk, None, 0, count):
        if period == count - 1:
            run("EXPIRE", period, state)
        elif periods["exercisable"][0, period]:
            if regression.learn:
                least = job.fetch(cash.min(axis=1)) / periods["discount"][:, period]
                rules[:, period, basis:] = regression.learn(least, None)
                rules[:, period, basis:] = regression.learn(least, equations(period, state)[0])
            gram, gains = equations(period, state)
            gram += RIDGE * np.maximum(gram[:, :1, :1], 1) * np.eye(basis)
            rules[:, period, :basis] = np.linalg.solve(gram, gains)[..., 0]
            run("APPLY", period, state)
    return rules


def fit(trades: Trades, kind: Kind, scheme: Scheme, dates: Timeline, steps: Array, seed: int, job: Job) -> Array:
    """The rule for each period of each trade, whose spot is 1. The fit is in float64 whatever the job's precision."""
    traced, regression = kind.payoff.traced(True), kind.payoff.functions.regression
    assert regression is not None
    whole = Walk.of(traced, trades, kind, scheme, dates, steps, seed, TRAINING_PATHS // SPAN, job)
    rules = trades.xp.zeros((*steps.shape, traced.program.sizes.basis + regression.learned))
    for alike in groups(dates.periods, *whole.tables["periods"]["exercisable"].T):
        count = int(dates.periods[alike[0]])
        for rows in chunks(alike, job.room / (8 * whole.rows * TRAINING_PATHS * (count.bit_length() + 1))):
            rules[rows, :count] = trades.xp.asarray(_train(whole.take(rows, count), regression, job))
    return rules
