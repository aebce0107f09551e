"""Monte Carlo, against Numba loops and against itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numba
import numpy as np

import gpupricer as gp
from bench.contest import Contest, Run, on_one_thread
from bench.trades import HESTON, SPOT, pricing

DATES, STRIKE, BARRIER, RATE, VOL = 252, 100.0, 80.0, 0.05, 0.2
MARKET = gp.Market(SPOT, RATE)
MODELS = {"Black-Scholes": gp.BlackScholes(VOL), "Heston QE": gp.Heston(*HESTON)}
jit = numba.njit(fastmath=True, error_model="numpy")


@jit
def _normal(generator: Any) -> float:
    return np.random.standard_normal() if generator is None else generator.standard_normal()  # noqa: NPY002


@jit
def _uniform(generator: Any) -> float:
    return np.random.random() if generator is None else generator.random()  # noqa: NPY002


@jit
def _black_scholes_loop(paths: int, generator: Any) -> float:
    """It leaves a path at the barrier, as the next loop does."""
    drift, deviation, floor = (RATE - VOL**2 / 2) / DATES, VOL / math.sqrt(DATES), math.log(BARRIER / SPOT)
    total = 0.0
    for _ in range(paths):
        x = 0.0
        for _ in range(DATES):
            x += drift + deviation * _normal(generator)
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
                after = a * (math.sqrt(b2) + _normal(generator)) ** 2
                k0 = -loading * b2 * a / (1 - 2 * loading * a) + 0.5 * math.log(1 - 2 * loading * a)
            else:
                p, u = (psi - 1) / (psi + 1), _uniform(generator)
                beta = (1 - p) / m
                after = 0.0 if u <= p else math.log((1 - p) / (1 - u)) / beta
                k0 = -math.log(p + beta * (1 - p) / (beta - loading))
            x += RATE * dt + k0 - k3 / 2 * v + k2 * after + math.sqrt(k3 * (v + after)) * _normal(generator)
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


@cache
def reference(model: str) -> Any:
    return gp.price(_option(), MARKET, MODELS[model], gp.PDE(), tol=2e-5).price


def _loop(loop: Callable[[int, Any], float], generator: Any, paths: int) -> Run:
    return lambda: loop(paths, generator)


def _asian(method: gp.MonteCarlo, tol: float) -> Run:
    option = gp.Option("call", STRIKE, 1.0, payoff=gp.Asian(52))
    return pricing(option, MARKET, MODELS["Black-Scholes"], method, tol=tol)


def contests() -> Iterator[Contest]:
    for (model, loop), targets in zip(
        zip(MODELS, (_black_scholes_loop, _heston_loop), strict=True), ((5, 12), (6, 14)), strict=True
    ):
        work, paths = f"{model} barrier, {DATES} dates", 2**16
        plain, tuned = partial(_loop, loop, None), partial(_loop, loop, np.random.default_rng(0))
        for suffix, dtype, peer, theirs, target in (
            ("", "float64", "a plain Numba loop", plain, targets[0]),
            (", float32", "float32", "a plain Numba loop", plain, targets[1]),
            ("", "float64", "the loop with a ziggurat `Generator`", tuned, None),
        ):
            ours, true = partial(barrier_paths, model, dtype), partial(reference, model)
            yield Contest(work + suffix, peer, target, "path", ours, paths, theirs, paths, true, scales=bool(target))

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

    sobol, plain_paths = gp.MonteCarlo(sampler="sobol"), gp.MonteCarlo(antithetic=False, control_variate=False)
    yield Contest(
        "arithmetic Asian, 52 fixings, to 7e-5 by Sobol",
        "plain paths",
        100,
        "price",
        ours=lambda _: _asian(sobol, 7e-5),
        size=1,
        theirs=lambda _: on_one_thread(_asian(plain_paths, 7e-5)),
        peer_size=1,
        reference=on_one_thread(_asian(gp.MonteCarlo(2**20, seed=1, sampler="sobol"), 1)),
        scales=False,
    )
