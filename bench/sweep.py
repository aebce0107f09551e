"""Random trades in every cell of the methods table, one call each: a search for cliffs and for optimistic errors."""

from __future__ import annotations

import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

import gpupricer as gp
from bench.report import duration
from bench.trades import SPOT

TRADES = 100
OUT, IN = gp.KnockOut, gp.KnockIn
MODELS: dict[str, Callable[[Any], Any]] = {
    "Black-Scholes": lambda t: gp.BlackScholes(t.vol),
    "CEV": lambda t: gp.CEV(t.vol * SPOT ** (1 - t.beta), t.beta),
    "Heston": lambda t: gp.Heston(*t.heston),
    "uncertain volatility": lambda t: gp.UncertainVol(0.8 * t.vol, 1.2 * t.vol),
    "Merton": lambda t: gp.Merton(0.8 * t.vol, *t.jumps),
    "Bates": lambda t: gp.Bates(*t.heston, *t.jumps),
    "local volatility": lambda t: gp.LocalVol(skewed_surface(t.vol, t.heston[4])),
    "SABR": lambda t: gp.SABR(t.vol * SPOT ** (1 - t.beta), t.beta, t.heston[3], t.heston[4] + 0.2),
    "stochastic local volatility": lambda t: gp.StochasticLocalVol(
        skewed_surface(t.vol, t.heston[4]), gp.Heston(*t.heston), 0.7
    ),
}
CONTRACTS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "European": lambda t: {},
    "… with curves": lambda t: {"rate": t.curve},
    "… with dividends": lambda t: {"dividends": t.dividends},
    "single barrier": lambda t: t.barrier,
    "double barrier": lambda t: {"lower": OUT(t.lower), "upper": OUT(t.upper)},
    "KIKO": lambda t: {"lower": IN(t.lower), "upper": OUT(t.upper)},
    "barrier with discrete monitoring": lambda t: t.barrier | {"monitoring": t.dates},
    "barrier with curves": lambda t: t.barrier | {"rate": t.curve},
    "American": lambda t: {"exercise": "american"},
    "Bermudan": lambda t: {"exercise": t.times},
    "early exercise with curves": lambda t: {"exercise": "american", "rate": t.curve},
    "early exercise with barriers": lambda t: t.barrier | {"exercise": "american"},
    "early exercise with dividends": lambda t: {"exercise": "american", "dividends": t.dividends},
    "digital": lambda t: {"payoff": gp.Digital(SPOT)},
    "digital with barriers": lambda t: t.barrier | {"payoff": gp.Digital(SPOT)},
    "American digital": lambda t: {"payoff": gp.Digital(SPOT), "exercise": "american"},
    "arithmetic Asian": lambda t: {"payoff": gp.Asian(t.dates)},
    "geometric Asian": lambda t: {"payoff": gp.Asian(t.dates, "geometric")},
    "continuous lookback": lambda t: {"payoff": gp.Lookback()},
    "discrete lookback": lambda t: {"payoff": gp.Lookback(), "monitoring": t.dates},
    "Asian or lookback with barriers": lambda t: t.barrier | {"payoff": gp.Asian(t.dates)},
}


def skewed_surface(vol: float, rho: float) -> gp.Surface:
    """Gatheral and Jacquier's, as steep as an index's."""
    times, y = np.array([1 / 12, 0.25, 0.5, 1, 2, 3]), np.sinh(np.linspace(-2.5, 2.2, 31)) * vol
    theta = vol**2 * times[:, None]
    z = y / np.sqrt(theta * (1 + theta))
    return gp.Surface(times, SPOT * np.exp(y), vol * np.sqrt((1 + rho * z + np.sqrt((z + rho) ** 2 + 1 - rho**2)) / 2))


class Outcome(NamedTuple):
    seconds: float
    is_inexact: bool
    is_optimistic: bool


def drawn(contract: str, model: str, number: int) -> tuple[Any, ...]:
    random = np.random.default_rng([zlib.crc32(contract.encode()), number])
    uniform = random.uniform
    t = SimpleNamespace(expiry=np.exp(uniform(np.log(0.1), np.log(3))), vol=uniform(0.12, 0.45), beta=uniform(0.2, 1))
    deviation, rate = t.vol * np.sqrt(t.expiry), uniform(0, 0.07)
    t.lower, t.upper = SPOT * np.exp(deviation * uniform(0.2, 1.5, 2) * [-1, 1])
    side = ("lower", "upper")[random.integers(2)]
    t.barrier = {side: (OUT, OUT, IN)[random.integers(3)](getattr(t, side))}
    t.heston = t.vol**2, uniform(1, 4), t.vol**2 * uniform(0.7, 1.5), uniform(0.3, 1), uniform(-0.85, -0.3)
    t.jumps = uniform(0.2, 2), uniform(-0.15, 0), uniform(0.05, 0.2)
    t.dates, t.times = int(random.choice([4, 12, 52])), np.sort(uniform(0, t.expiry, 4)).tolist()
    t.curve = gp.Curve([0.25, 0.5, 1, 2], rate + np.cumsum(uniform(-0.003, 0.005, 4)))
    t.dividends = [gp.CashDividend(when, 1.2) for when in np.arange(uniform(0, min(t.expiry, 0.5)), t.expiry, 0.5)]
    terms = CONTRACTS[contract](t)
    market = gp.Market(SPOT, terms.pop("rate", rate), uniform(0, 0.03), terms.pop("dividends", ()))
    strike = SPOT * np.exp(deviation * uniform(-1, 1))
    return gp.Option(("call", "put")[random.integers(2)], strike, t.expiry, **terms), market, MODELS[model](t)


def tried(trade: tuple[Any, ...]) -> Outcome:
    """The error is optimistic if the price is further from a better one than both errors allow."""
    gp.price(*trade, tol=0.1)  # builds the kernels
    start = time.perf_counter()
    result = gp.price(*trade, threads=1)
    seconds = time.perf_counter() - start
    if result.method == "mc":
        better = gp.price(*trade, gp.MonteCarlo(2**18, seed=1), dtype="float32")
    else:
        better = gp.price(*trade, tol=1e-6) if result.status == "ok" else result
    return Outcome(seconds, result.status == "inexact", abs(result.price - better.price) > result.error + better.error)


def _cell(contract: str, model: str) -> str:
    try:
        seconds, inexact, optimistic = np.transpose([tried(drawn(contract, model, n)) for n in range(TRADES)])
    except gp.Unsupported:
        return ""
    shares = {"inexact": inexact.mean(), "optimistic": optimistic.mean()}
    times = f"{duration(np.median(seconds))}, {duration(seconds.max())}"
    return "; ".join([times, *(f"**{share:.0%} {name}**" for name, share in shares.items() if share)])


def cells(models: tuple[str, ...] = tuple(MODELS)) -> Iterator[tuple[str, ...]]:
    yield "contract", *models
    with warnings.catch_warnings(action="ignore"):
        for contract in CONTRACTS:
            yield contract, *(_cell(contract, model) for model in models)
