"""Several assets: autocallables against Numba and DAL, and how the cost grows with the notes and with the assets."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import gpupricer as gp
from bench import scripts
from bench.contest import Contest, Run, on_one_thread, race, traced_peak
from bench.report import duration, megabytes
from bench.simulations import RATE, jit
from bench.trades import HESTON, SPOT, pricing

VOLS, MATRIX = np.array([0.2, 0.25, 0.3]), np.array([[1, 0.6, 0.4], [0.6, 1, 0.5], [0.4, 0.5, 1]])
DAYS, DATES, PATHS = 91, 12, 2**20
COUPON, COUPON_BARRIER, CALL_BARRIER, PROTECTION = 0.02, 0.7, 1.0, 0.6
STEP = DAYS / 365


def notes(count: int, has_own_dates: bool = False) -> tuple[Any, ...]:
    """Each has its own terms."""
    drawn = np.random.default_rng(0).uniform(-1, 1, (5, count)) * (count > 1)
    dates = STEP * (np.arange(1, DATES + 1) + (0.9 * drawn[4][:, None] if has_own_dates else 0))
    initial = SPOT * (1 + 0.1 * drawn[0][:, None] * [1, -1, 0.5])
    terms = np.array([[COUPON], [COUPON_BARRIER], [PROTECTION]]) * (1 + 0.1 * drawn[1:4])
    note = gp.Autocallable(dates, initial, terms[0], terms[1], CALL_BARRIER, terms[2], memory=True)
    return note, [gp.Market(SPOT, RATE)] * 3, gp.Correlated([gp.BlackScholes(vol) for vol in VOLS], MATRIX)


def _notes(count: int, paths: int, has_own_dates: bool = False) -> Run:
    return pricing(*notes(count, has_own_dates), gp.MonteCarlo(paths, antithetic=False))


@jit
def _note_loop(paths: int, generator: Any, loadings: Any) -> float:
    """It works on logarithms, and leaves a path once it is called."""
    total, discounts = 0.0, np.exp(-RATE * STEP * np.arange(1, DATES + 1))
    drifts, earning, calling = (RATE - VOLS**2 / 2) * STEP, math.log(COUPON_BARRIER), math.log(CALL_BARRIER)
    for _ in range(paths):
        a = b = c = worst = owed = 0.0
        for date in range(DATES):
            x, y, z = generator.standard_normal(), generator.standard_normal(), generator.standard_normal()
            a += drifts[0] + loadings[0, 0] * x
            b += drifts[1] + loadings[1, 0] * x + loadings[1, 1] * y
            c += drifts[2] + loadings[2, 0] * x + loadings[2, 1] * y + loadings[2, 2] * z
            worst, owed = min(a, b, c), owed + COUPON
            if worst >= earning:
                total, owed = total + discounts[date] * owed, 0.0
            if worst >= calling:
                total += discounts[date]
                break
        else:
            total += discounts[-1] * (1.0 if worst >= math.log(PROTECTION) else math.exp(worst))
    return total / paths


def _by_loop(paths: int) -> Run:
    return partial(_note_loop, paths, np.random.default_rng(0), VOLS[:, None] * np.linalg.cholesky(MATRIX) * STEP**0.5)


def by_dal(paths: int, **adjoint: Any) -> Run:
    dal, names = scripts.loaded_dal(), ["EQ[A]", "EQ[B]", "EQ[C]"]
    dal.EvaluationDate_Set(today := dal.Date_(2027, 1, 4))
    each = (
        f"worst = min({', '.join(f'FIX({name})' for name in names)}) / {SPOT} owed = owed + {COUPON} "
        f"if worst >= {COUPON_BARRIER} then note pays alive * owed owed = 0 end "
        f"if worst >= {CALL_BARRIER} then note pays alive alive = 0 end"
    )
    last = f"{each} if worst >= {PROTECTION} then note pays alive else note pays alive * worst end"
    events = ["alive = 1 owed = 0 worst = 0", *[each] * (DATES - 1), last]
    product = dal.Product_New([today.AddDays(DAYS * date) for date in range(DATES + 1)], events)
    matrix = dal.DoubleMatrix_(MATRIX.tolist())
    data = dal.CorrelatedBSModelData_New(names, [SPOT] * 3, VOLS.tolist(), [0.0] * 3, RATE, matrix)
    return scripts.valued(product, data, paths, **adjoint)


@cache
def _true_note() -> float:
    return float(_by_loop(2**24)())


def contests() -> Iterator[Contest]:
    contest, work = partial(Contest, scale=1.0, scales=False), "a worst-of-three autocallable, 12 dates"
    for peer, target, theirs in (("a Numba loop on a `Generator`", 3, _by_loop), ("DAL's scripted engine", 4, by_dal)):
        yield contest(work, peer, target, "path", partial(_notes, 1), PATHS, theirs, PATHS, _true_note)
    one = partial(lambda count: on_one_thread(_notes(count, 2**15)))
    for name, has_own_dates in (("", False), (", each on its own dates", True)):
        ours = partial(_notes, paths=2**15, has_own_dates=has_own_dates)
        yield contest(f"1,000 such notes{name}", "one at a time", 1000 / 30, "trade", ours, 1000, one, 1, list)


def _best_of(count: int, model: Any, method: gp.MonteCarlo, **terms: Any) -> Run:
    option = gp.Option("call", SPOT, 1, on=gp.BestOf(), **terms)
    return pricing(option, [gp.Market(SPOT, RATE, 0.08)] * count, gp.Correlated([model] * count, 0.4), method)


def costs(backend: str) -> Iterator[tuple[str, ...]]:
    yield "a best-of call", "assets", "paths", "time", "memory"
    work: list[tuple[str, int, int, Any, int, str]] = [
        *(("European, 12 steps", count, 2**18, gp.BlackScholes(0.2), 12, "european") for count in (3, 5, 10, 25, 50)),
        ("European, 12 steps", 5, 2**22, gp.BlackScholes(0.2), 12, "european"),
        ("Heston, exercise on each of 252 steps", 5, 25_000, gp.Heston(*HESTON), 252, "american"),
    ]
    for name, count, paths, model, steps, exercise in work:
        run = _best_of(count, model, gp.MonteCarlo(paths, steps), exercise=exercise)
        run = partial(run, backend=backend, threads=1)
        ((seconds, _),) = race(run, rounds=1)
        yield name, str(count), f"{paths:,}", duration(seconds), megabytes(traced_peak(run))
