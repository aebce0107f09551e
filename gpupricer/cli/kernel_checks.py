"""A call that reaches each kernel, for `doctor` to compare and to time on a GPU and on a CPU."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.contracts import Asian, Autocallable, BestOf, KnockOut, Option, Script
from gpupricer.implied import implied_vol
from gpupricer.marketdata.values import Market
from gpupricer.methods import PDE, Method, MonteCarlo, Tree
from gpupricer.models import CEV, BlackScholes, Correlated, Heston, LocalVol, Merton, StochasticLocalVol
from gpupricer.models.interface import Model
from gpupricer.pricing import price
from gpupricer.risk import risk
from gpupricer.tridiagonal import solve_tridiagonal
from gpupricer.volatility.surface import Surface

_MARKET = Market(100, 0.05, 0.01)
_MODELS: dict[str, Callable[[Any], Any]] = {
    "flat": BlackScholes,
    "heston": lambda vol: Heston(vol**2, 1.5, 0.05, 0.5, -0.6),
    "cev": lambda vol: CEV(10 * vol, 0.5),
    "jumps": lambda vol: Merton(vol, 1, -0.1, 0.15),
}


class Check(NamedTuple):
    kernels: str
    work: str
    run: Callable[[int, str, str], Any]
    """Goes from a count of items, the backend and the dtype to values that are about 1 or less."""
    dtypes: tuple[str, ...] = ("float64", "float32")


def _pricing(option: Option | Script, model: str, method: Method | None = None) -> Callable[[int, str, str], Any]:
    def run(count: int, backend: str, dtype: str) -> Any:
        models = _MODELS[model](np.linspace(0.15, 0.4, count))
        return price(option, _MARKET, models, method, backend=backend, dtype=dtype, threads=1).price / 100

    return run


def _ladders(count: int, backend: str, _: str) -> Any:
    calls = Option("call", np.linspace(90, 120, 200)[:, None], 1, lower=KnockOut(85))
    models = _MODELS["heston"](np.linspace(0.15, 0.4, count))
    return price(calls, _MARKET, models, tol=1e-2, backend=backend, threads=1).price / 100


@cache
def _local_vol() -> LocalVol:
    return LocalVol(Surface([0.5, 1], [80, 100, 120], [[0.26, 0.2, 0.18], [0.25, 0.21, 0.19]]))


def _on_a_smile(method: Method) -> Callable[[int, str, str], Any]:
    def run(count: int, backend: str, dtype: str) -> Any:
        calls = Option("call", 100, 1, lower=KnockOut(np.linspace(70, 90, count)))
        return price(calls, _MARKET, _local_vol(), method, backend=backend, dtype=dtype, threads=1).price / 100

    return run


def _leverages(count: int, backend: str, _: str) -> Any:
    models = StochasticLocalVol(_local_vol().surface, _MODELS["heston"](0.2), np.linspace(0.3, 1, count))
    call = Option("call", 100, 1, lower=KnockOut(85))
    return price(call, _MARKET, models, PDE(32, 16, 12), backend=backend, threads=1).price / 100


def _notes(count: int, backend: str, dtype: str) -> Any:
    notes = Autocallable(np.arange(1, 13) / 4, [100] * 3, np.linspace(0.01, 0.03, count), 0.7, 1, 0.6, memory=True)
    three = [_MARKET] * 3, Correlated([BlackScholes(0.25)] * 3, 0.5)
    return price(notes, *three, MonteCarlo(4096), backend=backend, dtype=dtype, threads=1).price / 100


def _risks(method: Method, model: Model) -> Callable[[int, str, str], Any]:
    def run(count: int, backend: str, dtype: str) -> Any:
        calls = Option("call", 100, 1, lower=KnockOut(np.linspace(70, 90, count)), monitoring=12)
        found = risk(calls, _MARKET, model, method, backend=backend, dtype=dtype, threads=1)
        return found.gradient["vol"] / 1000

    return run


def _pairs(count: int, backend: str, _: str) -> Any:
    puts = Option("put", np.linspace(90, 120, count), 1, exercise="american", on=BestOf())
    return (
        price(
            puts, [_MARKET] * 2, Correlated([BlackScholes(0.3)] * 2, 0.3), PDE(48, 20), backend=backend, threads=1
        ).price
        / 100
    )


def _implied(count: int, backend: str, _: str) -> Any:
    return implied_vol(np.linspace(6, 30, count), Option("call", 100, 1), _MARKET, backend=backend, threads=1).vol


def _systems(count: int, backend: str, dtype: str) -> Any:
    lower, diag, upper, rhs = np.random.default_rng(0).uniform(-1, 1, (4, count, 256)).astype(dtype)
    return solve_tridiagonal(lower, diag + 4, upper, rhs, backend=backend, threads=1)


def checks() -> list[Check]:
    put, barrier = Option("put", 100, 1, exercise="american"), Option("call", 100, 1, lower=KnockOut(85))
    script = Script(lambda spot, *_: np.clip(spot - 100, 0, 10) / 52, np.arange(1, 53) / 52)
    double, paths, grid = ("float64",), MonteCarlo(4096, 52), PDE(256, 256)
    return [
        Check("closed_form", "barrier formulas", _pricing(barrier, "flat"), double),
        Check("american", "Americans by the integral", _pricing(put, "flat"), double),
        Check("convolve", "Asians, 52 fixings", _pricing(Option("put", 100, 1, payoff=Asian(52)), "flat"), double),
        Check("special", "CEV Europeans", _pricing(Option("put", 100, 1), "cev"), double),
        Check("fourier", "Heston Europeans", _pricing(Option("put", 100, 1), "heston"), double),
        Check("implied", "implied volatilities", _implied, double),
        Check("tridiagonal", "systems of 256", _systems),
        Check("tree", "Americans, 1,024 steps", _pricing(put, "flat", Tree("crr", 1024))),
        Check("axis pde read_off", "Americans, 256 x 256", _pricing(put, "flat", grid)),
        Check("pde", "barriers with jumps, 64 x 32", _pricing(barrier, "jumps", PDE(64, 32)), double),
        Check("dupire pde", "local volatility, 256 x 256", _on_a_smile(grid)),
        Check("adi", "Heston barriers, 100 x 25 x 50", _pricing(barrier, "heston", PDE(100, 50, 25))),
        Check("leverage adi", "calibrations of a leverage", _leverages, double),
        Check("two_assets", "Americans on two assets, 48 x 48 x 20", _pairs, double),
        Check("forward", "Heston ladders of 200 strikes", _ladders, double),
        Check("paths merge", "barriers, 4,096 x 52", _pricing(barrier, "flat", paths)),
        Check("paths merge", "Heston scripts, 4,096 x 52", _pricing(script, "heston", paths)),
        Check("paths merge", "local volatility, 4,096 x 52", _on_a_smile(paths)),
        Check("paths merge", "notes on 3 assets, 4,096 x 12", _notes),
        Check("walk regress", "least squares, 4 dates", _pricing(put, "flat", MonteCarlo(4096, 4)), double),
        Check("adjoint", "gradients, 4,096 x 52", _risks(paths, BlackScholes(0.25)), double),
        Check("transposed", "gradients, 256 x 256", _risks(grid, BlackScholes(0.25)), double),
        Check("dupire_adjoint table_slopes", "local volatility gradients", _risks(PDE(64, 64), _local_vol()), double),
    ]
