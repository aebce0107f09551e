"""Monte Carlo, against Numba loops and against itself."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numba
import numpy as np

import gpupricer as gp
from bench import references
from bench.contest import Contest, Run, on_one_thread
from bench.trades import HESTON, SPOT, pricing

DATES, STRIKE, BARRIER, RATE, VOL = 252, 100.0, 80.0, 0.05, 0.2
MARKET = gp.Market(SPOT, RATE)
MODELS = {"Black-Scholes": gp.BlackScholes(VOL), "Heston QE": gp.Heston(*HESTON)}
jit = numba.njit(fastmath=True, error_model="numpy")


@jit
def black_scholes_loop(paths: int, generator: Any, dates: int = DATES, barrier: float = BARRIER) -> float:
    """It leaves a path at the barrier, as the next loop does."""
    drift, deviation, floor = (RATE - VOL**2 / 2) / dates, VOL / math.sqrt(dates), math.log(barrier / SPOT)
    total = 0.0
    for _ in range(paths):
        x = 0.0
        for _ in range(dates):
            x += drift + deviation * generator.standard_normal()
            if x <= floor:
                break
        else:
            total += max(SPOT * math.exp(x) - STRIKE, 0.0)
    return math.exp(-RATE) * total / paths


@jit
def _heston_loop(paths: int, generator: Any) -> float:
    """Andersen's QE scheme with its martingale correction, in his notation."""
    v0, kappa, theta, xi, rho = HESTON
    dt, floor = 1 / DATES, math.log(BARRIER / SPOT)
    decay, k3 = math.exp(-kappa * dt), dt / 2 * (1 - rho**2)
    k2 = dt / 2 * (kappa * rho / xi - 0.5) + rho / xi
    slope, base = xi**2 * decay * (1 - decay) / kappa, theta * xi**2 * (1 - decay) ** 2 / (2 * kappa)
    loading, total = k2 + k3 / 2, 0.0
    for _ in range(paths):
        x, v = 0.0, v0
        for _ in range(DATES):
            m = theta + (v - theta) * decay
            psi = (slope * v + base) / (m * m)
            if psi <= 1.5:
                b2 = 2 / psi - 1 + math.sqrt(2 / psi * (2 / psi - 1))
                a = m / (1 + b2)
                after = a * (math.sqrt(b2) + generator.standard_normal()) ** 2
                k0 = -loading * b2 * a / (1 - 2 * loading * a) + 0.5 * math.log(1 - 2 * loading * a)
            else:
                p, u = (psi - 1) / (psi + 1), generator.random()
                beta = (1 - p) / m
                after = 0.0 if u <= p else math.log((1 - p) / (1 - u)) / beta
                k0 = -math.log(p + beta * (1 - p) / (beta - loading))
            x += RATE * dt + k0 - k3 / 2 * v + k2 * after + math.sqrt(k3 * (v + after)) * generator.standard_normal()
            v = after
            if x <= floor:
                break
        else:
            total += max(SPOT * math.exp(x) - STRIKE, 0.0)
    return math.exp(-RATE) * total / paths


def _option(strike: Any = STRIKE) -> gp.Option:
    return gp.Option("call", strike, 1.0, lower=gp.KnockOut(BARRIER), monitoring=DATES)


def barrier_paths(model: str, dtype: str, paths: int, strike: Any = STRIKE) -> Run:
    method = gp.MonteCarlo(paths, DATES, antithetic=False)
    return pricing(_option(strike), MARKET, MODELS[model], method, dtype=dtype)


LOOPS = dict(zip(MODELS, (black_scholes_loop, _heston_loop), strict=True))


@cache
def reference(model: str) -> Any:
    """No other library prices Heston's dated barrier, so that is a long run of the Numba loop, good to 6e-5."""
    if model == "Black-Scholes":
        return references.monitored_call(SPOT, STRIKE, BARRIER, DATES, RATE, VOL)
    return _heston_loop(2**24, np.random.default_rng(1))


def _loop(model: str, paths: int) -> Run:
    generator = np.random.default_rng(0)
    return lambda: LOOPS[model](paths, generator)


def _asian(method: gp.MonteCarlo, _: int) -> Run:
    option = gp.Option("call", STRIKE, 1.0, payoff=gp.Asian(52))
    return pricing(option, MARKET, MODELS["Black-Scholes"], method, tol=7e-5)


def contests() -> Iterator[Contest]:
    for model, (dtype, suffix) in itertools.product(MODELS, (("float64", ""), ("float32", ", float32"))):
        work, ours, paths = f"{model} barrier, {DATES} dates{suffix}", partial(barrier_paths, model, dtype), 2**16
        theirs, true = partial(_loop, model), partial(reference, model)
        yield Contest(work, "a Numba loop on a `Generator`", None, "path", ours, paths, theirs, paths, true)

    for model in MODELS:
        ladder = np.append(STRIKE, np.linspace(85, 130, 999))
        yield Contest(
            f"1,000 strikes on the {model} paths",
            "one strike",
            0.5,
            "path",
            ours=partial(barrier_paths, model, "float64", strike=ladder),
            size=2**16,
            theirs=lambda paths, model=model: on_one_thread(barrier_paths(model, "float64", paths)),
            peer_size=2**16,
            reference=partial(reference, model),
        )

    plain = gp.MonteCarlo(antithetic=False, control_variate=False)
    for means, method in (
        ("Sobol points alone", gp.MonteCarlo(sampler="sobol", control_variate=False)),
        ("the control variate alone", gp.MonteCarlo(antithetic=False)),
    ):
        yield Contest(
            f"arithmetic Asian, 52 fixings, to 7e-5 by {means}",
            "plain paths",
            None,
            "price",
            ours=partial(_asian, method),
            size=1,
            theirs=lambda size: on_one_thread(_asian(plain, size)),
            peer_size=1,
            reference=partial(references.asian_call, SPOT, STRIKE, 52, RATE, VOL),
            scales=False,
        )
