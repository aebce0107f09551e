"""Scripts, against DAL's scripted engine, against Numba loops and against the built-in payoffs."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import gpupricer as gp
from bench import references
from bench.contest import Contest, Run, on_one_thread
from bench.simulations import MARKET, RATE, STRIKE, VOL, black_scholes_loop, jit
from bench.trades import SPOT, pricing

WEEKS, BARRIER, CAP, PATHS = 52, 85.0, 0.02, 2**17
DATES = np.arange(1, WEEKS + 1) / WEEKS
DRIFT, DEVIATION = (RATE - VOL**2 / 2) / WEEKS, VOL / math.sqrt(WEEKS)
KNOCK_OUT = "alive = 1", f"if spot() <= {BARRIER} then alive = 0 end", f"call pays alive * max(spot() - {STRIKE}, 0)"


def _watch(spot: Any, state: Any, terms: Any) -> None:
    state.alive &= spot > terms.barrier


def _call(spot: Any, state: Any, terms: Any) -> Any:
    return state.alive * np.maximum(spot - terms.strike, 0)


def _cliquet(spot: Any, state: Any, terms: Any) -> Any:
    gain = np.clip(spot / state.last - 1, 0, terms.cap)
    state.last = spot
    return SPOT * gain


def _add(spot: Any, state: Any, terms: Any) -> None:
    state.total += spot


def _on_average(spot: Any, state: Any, terms: Any) -> Any:
    return np.maximum(state.total / WEEKS - STRIKE, 0)


@jit
def _cliquet_loop(paths: int, generator: Any) -> float:
    total, discounts = 0.0, np.exp(-RATE * DATES)
    for _ in range(paths):
        for week in range(WEEKS):
            total += discounts[week] * min(max(math.exp(DRIFT + DEVIATION * generator.standard_normal()) - 1, 0.0), CAP)
    return SPOT * total / paths


@cache
def loaded_dal() -> Any:
    os.environ["DAL_NUM_THREADS"] = "1"
    import dal

    return dal


def valued(product: Any, data: Any, paths: int, **adjoint: Any) -> Run:
    """By DAL. With the settings of its `adjoint`, the run gives all its derivatives, and else the price."""
    run = partial(loaded_dal().MonteCarlo_Value, product, data, paths, "irn", compiled=True, **adjoint)
    return run if adjoint else lambda: run()["PV"]


def by_dal(
    start: str, weekly: str, last: str, paths: int, model: Callable[..., Any] | None = None, **adjoint: Any
) -> Run:
    """Its compiled evaluator, on the quicker of its pseudo-random generators. Its weeks are 7 days of 365, so the
    rate and the variance are scaled to give the same trade.

    `model` makes another model from DAL, the flat one and that scale.
    """
    dal, scale = loaded_dal(), 365 / (7 * WEEKS)
    dal.EvaluationDate_Set(today := dal.Date_(2027, 1, 4))
    events = [start, *[weekly] * (WEEKS - 1), f"{weekly} {last}"]
    product = dal.Product_New([today.AddDays(7 * week) for week in range(WEEKS + 1)], events)
    data = dal.BSModelData_New(SPOT, VOL * scale**0.5, RATE * scale, 0.0)
    data = model(dal, data, scale) if model else data
    return valued(product, data, paths, **adjoint)


def _on_paths(contract: gp.Option | gp.Script, paths: int) -> Run:
    return pricing(
        contract, MARKET, gp.BlackScholes(VOL), gp.MonteCarlo(paths, antithetic=False, control_variate=False)
    )


def _by_loop(loop: Callable[[int, Any], float], paths: int) -> Run:
    return partial(loop, paths, np.random.default_rng(0))


def _built_in(option: gp.Option, paths: int) -> Run:
    return on_one_thread(_on_paths(option, paths))


def contests() -> Iterator[Contest]:
    scripts = {
        "barrier": gp.Script(
            _watch, DATES, at_expiry=_call, state={"alive": True}, terms={"barrier": BARRIER, "strike": STRIKE}
        ),
        "cliquet": gp.Script(_cliquet, DATES, state={"last": SPOT}, terms={"cap": CAP}),
        "Asian": gp.Script(_add, DATES, at_expiry=_on_average, state={"total": 0}),
    }
    true = {
        "barrier": partial(references.monitored_call, SPOT, STRIKE, BARRIER, WEEKS, RATE, VOL),
        "cliquet": partial(references.cliquet, SPOT, CAP, WEEKS, RATE, VOL),
        "Asian": partial(references.asian_call, SPOT, STRIKE, WEEKS, RATE, VOL),
    }
    resets = f"last = {SPOT}", f"note pays {SPOT} * min(max(spot() / last - 1, 0), {CAP}) last = spot()", ""
    built_in_barrier = gp.Option("call", STRIKE, 1.0, lower=gp.KnockOut(BARRIER), monitoring=WEEKS)
    for name, peer, target, theirs in (
        ("barrier", "DAL's scripted engine", 3, partial(by_dal, *KNOCK_OUT)),
        (
            "barrier",
            "a Numba loop on a `Generator`",
            None,
            partial(_by_loop, partial(black_scholes_loop, dates=WEEKS, barrier=BARRIER)),
        ),
        ("barrier", "the built-in barrier", 1 / 1.15, partial(_built_in, built_in_barrier)),
        ("cliquet", "DAL's scripted engine", 3, partial(by_dal, *resets)),
        ("cliquet", "a Numba loop on a `Generator`", None, partial(_by_loop, _cliquet_loop)),
        (
            "Asian",
            "the built-in Asian",
            1 / 1.15,
            partial(_built_in, gp.Option("call", STRIKE, 1.0, payoff=gp.Asian(WEEKS))),
        ),
    ):
        work, ours = f"a script for a weekly {name}", partial(_on_paths, scripts[name])
        yield Contest(work, peer, target, "path", ours, PATHS, theirs, PATHS, true[name], scales=False)
