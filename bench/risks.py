"""Gradients: their cost over the price, and their speed beside DAL's adjoints at the same error."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import gpupricer as gp
from bench import baskets, scripts, surfaces
from bench.contest import race, traced_peak
from bench.report import duration, megabytes, times
from bench.simulations import MARKET, RATE, STRIKE
from bench.trades import HESTON, SPOT, drawn

EXPIRIES, STRIKES = np.geomspace(0.05, 3, 15), np.linspace(50, 170, 20)
TARGET = 4
RUNS, PATHS = 24, 2**11
"""The scatter of so many runs of so many paths gives each side's error."""


def _trades() -> Iterator[tuple[str, tuple[Any, ...]]]:
    smile, t = surfaces.cev_smile(tuple(EXPIRIES), tuple(STRIKES)), drawn(200)
    barrier = partial(gp.Option, "call", STRIKE, 1.0, upper=gp.KnockOut(130))
    yield "a barrier under a surface, on a grid", (barrier(), MARKET, smile)
    yield "the same by paths", (barrier(), MARKET, smile, gp.MonteCarlo(2**18))
    yield "the same with 52 dates", (barrier(monitoring=52), MARKET, smile, gp.MonteCarlo(2**18))
    many = gp.Option("call", STRIKE, 1.0, lower=gp.KnockOut(t.barrier[:50]))
    yield "50 barriers under it, on grids", (many, MARKET, smile)
    market = gp.Market(
        SPOT, gp.Curve(np.arange(1, 11) / 5, np.linspace(0.03, 0.05, 10)), gp.Curve([0.5, 2], [0.01, 0.02])
    )
    model = gp.BlackScholes(gp.Curve([0.25, 0.5, 1, 2], [0.25, 0.23, 0.22, 0.21]))
    yield "an American on curves", (gp.Option("put", SPOT, 1.5, exercise="american"), market, model)
    yield "200 of them", (gp.Option("put", t.strike, t.expiry, exercise="american"), market, model)
    yield "a worst-of-three autocallable", (*baskets.notes(1), gp.MonteCarlo(2**18))
    best = partial(gp.Option, "call", SPOT, 1, on=gp.BestOf())
    fifty = [gp.Market(SPOT, RATE, 0.08)] * 50, gp.Correlated([gp.BlackScholes(0.2)] * 50, 0.4)
    yield "a best-of call on 50 assets", (best(), *fifty, gp.MonteCarlo(2**16, 12))
    five = fifty[0][:5], gp.Correlated([gp.Heston(*HESTON)] * 5, 0.4)
    yield "the size of STAC-A2", (best(exercise="american"), *five, gp.MonteCarlo(25_000, 252))


def costs(backend: str) -> Iterator[tuple[str, ...]]:
    yield "work", "derivatives", "price", "risk", "ratio", "memory", "with 16 times the paths"
    for name, trade in _trades():
        price, risk = (partial(call, *trade, backend=backend, threads=1) for call in (gp.price, gp.risk))
        (alone, _), (seconds, found) = race(price, risk, rounds=1, seconds=10)
        sizes = {key: np.size(slopes) // np.size(found.price) for key, slopes in found.gradient.items()}
        pairs = sizes.pop("correlation", 0)
        count, more = sum(sizes.values()) + round(pairs - pairs**0.5) // 2, ""
        if isinstance(method := trade[-1], gp.MonteCarlo):
            longer = replace(method, paths=16 * (method.paths or 0))
            more = megabytes(traced_peak(partial(gp.risk, *trade[:-1], longer, backend=backend, threads=1)))
        ratio = f"**{times(seconds / alone)}**" + " (short)" * (seconds > TARGET * alone)
        yield name, f"{count:,}", duration(alone), duration(seconds), ratio, megabytes(traced_peak(risk)), more


def _against(
    trade: tuple[Any, ...],
    ours: Callable[[Any], list[float]],
    theirs: Callable[[int], Any],
    keys: list[str],
    backend: str,
) -> tuple[str, ...]:
    """DAL takes no seed, so each of its runs is what a longer one adds to the one before."""

    def run(paths: int, seed: int = 0) -> Any:
        return gp.risk(*trade, gp.MonteCarlo(paths, antithetic=False, seed=seed), backend=backend, threads=1)

    totals = [np.array([found[key] for key in keys]) * k for k in range(1, RUNS + 1) for found in [theirs(k * PATHS)()]]
    samples = [ours(run(PATHS, seed).gradient) for seed in range(RUNS)], np.diff(totals, axis=0, prepend=0)
    own, other = (np.sqrt(np.var(each, axis=0, ddof=1).mean() * PATHS) for each in samples)
    (seconds, _), (peer, _) = race(partial(run, 2**18), theirs(2**15), seconds=10)
    seconds, peer = seconds / 2**18, peer / 2**15
    return duration(seconds), duration(peer), times(own / other), f"**{times(peer * other**2 / (seconds * own**2))}**"


def against_dal(backend: str) -> Iterator[tuple[str, ...]]:
    yield "work", "measured by", "time a path", "DAL's", "noise over DAL's", "times as fast, at the same error"
    barrier = surfaces.barrier(scripts.WEEKS), MARKET, surfaces.cev_smile(tuple(EXPIRIES), tuple(STRIKES))
    by_dal = partial(scripts.by_dal, *scripts.KNOCK_OUT, model=surfaces.dal_model, enable_aad=True, smooth=2.0)
    found = _against(barrier, lambda gradient: [gradient["spot"]], by_dal, ["d_spot:EQ[X]"], backend)
    yield "a weekly barrier under a surface", "delta", *found
    by_dal = partial(baskets.by_dal, enable_aad=True, smooth=0.05)
    for name, key in (("deltas", "spot"), ("vegas", "vol")):
        keys = [f"d_{key}:EQ[{asset}]" for asset in "ABC"]
        found = _against(
            baskets.notes(1),
            lambda gradient, key=key: [gradient[f"{key}[{k}]"] for k in range(3)],
            by_dal,
            keys,
            backend,
        )  # type: ignore[misc]
        yield "a worst-of-three autocallable", name, *found
