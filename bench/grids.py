"""Tridiagonal systems, finite differences and trees, against SciPy and QuantLib."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
from scipy.linalg.lapack import dgtsv

import gpupricer as gp
from bench import quantlib as q
from bench.contest import Contest, Run
from bench.trades import SPOT, drawn, pricing

SYSTEM_SIZE = 256


def systems(count: int) -> tuple[Any, ...]:
    """Lower, diag, upper and rhs, and the solution that rhs was made from."""
    lower, diag, upper, x = (np.random.default_rng(seed).uniform(-1, 1, (count, SYSTEM_SIZE)) for seed in range(4))
    diag += 3.5
    lower[:, 0] = upper[:, -1] = 0
    return lower, diag, upper, lower * np.roll(x, 1, 1) + diag * x + upper * np.roll(x, -1, 1), x


def _dgtsv_loop(count: int) -> Run:
    lower, diag, upper, rhs, _ = systems(count)
    rows = list(zip(lower[:, 1:], diag, upper[:, :-1], rhs, strict=True))
    return lambda: [dgtsv(*row)[3] for row in rows]


def american_puts(method: Any, count: int, **settings: Any) -> Run:
    t = drawn(count)
    option = gp.Option("put", t.strike, t.expiry, exercise="american")
    return pricing(option, t.market, gp.BlackScholes(t.vol), method, **settings)


def quantlib_puts(engine: Callable[[Any], Any], count: int) -> Run:
    t = drawn(count)
    processes = (q.black_scholes(SPOT, *row) for row in zip(t.rate, t.dividend_yield, t.vol, strict=True))
    options = (ql.VanillaOption(q.payoff("put", k), q.american(e)) for k, e in zip(t.strike, t.expiry, strict=True))
    return q.repricer(list(map(q.priced_by, options, map(engine, processes))))


def true_puts(count: int) -> Any:
    t = drawn(count)
    return q.precise_americans("put", SPOT, t.strike, t.expiry, t.rate, t.dividend_yield, t.vol)


def heston_barriers(method: gp.PDE, count: int, **settings: Any) -> Run:
    t = drawn(count)
    option = gp.Option("call", t.strike, t.expiry, lower=gp.KnockOut(t.barrier))
    return pricing(option, t.market, gp.Heston(*t.heston), method, **settings)


def _quantlib_heston_barriers(count: int, finer: int = 1) -> Run:
    t = drawn(count)
    models = (q.heston(SPOT, *row) for row in zip(t.rate, t.dividend_yield, *t.heston, strict=True))
    options = (
        ql.BarrierOption(ql.Barrier.DownOut, barrier, 0.0, q.payoff("call", strike), q.european(expiry))
        for barrier, strike, expiry in zip(t.barrier, t.strike, t.expiry, strict=True)
    )
    engines = (ql.FdHestonBarrierEngine(model, 100 * finer, 200 * finer, 50 * finer) for model in models)
    return q.repricer(list(map(q.priced_by, options, engines)))


def _true_heston_barriers(count: int) -> Any:
    """QuantLib's error has terms of first and second order, which three grids take out."""
    coarse, middle, fine = (_quantlib_heston_barriers(count, finer)() for finer in (1, 2, 4))
    return (8 * fine - 6 * middle + coarse) / 3


CRANK_NICOLSON, CRR, ADI = gp.PDE(256, 256), gp.Tree("crr", 1024), gp.PDE(200, 100, 50)


def contests() -> Iterator[Contest]:
    yield Contest(
        f"10,000 tridiagonal systems of {SYSTEM_SIZE}",
        "SciPy's `dgtsv` in a loop",
        3,
        "system",
        ours=lambda count: partial(gp.solve_tridiagonal, *systems(count)[:4]),
        size=10_000,
        theirs=_dgtsv_loop,
        peer_size=10_000,
        reference=lambda: systems(10_000)[4],
        scale=1,
    )
    for work, method, peer, engine in (
        (
            "Crank-Nicolson 256×256",
            CRANK_NICOLSON,
            "FdBlackScholesVanillaEngine",
            lambda process: ql.FdBlackScholesVanillaEngine(process, 256, 256),
        ),
        (
            "CRR, 1,024 steps",
            CRR,
            "BinomialVanillaEngine",
            lambda process: ql.BinomialVanillaEngine(process, "crr", 1024),
        ),
    ):
        ours, theirs = partial(american_puts, method), partial(quantlib_puts, engine)
        yield Contest(
            f"American puts, {work}", f"QuantLib `{peer}`", 150, "trade", ours, 8192, theirs, 32, partial(true_puts, 32)
        )
    yield Contest(
        "Heston barriers, ADI 200×50×100",
        "QuantLib `FdHestonBarrierEngine`",
        25,
        "trade",
        ours=partial(heston_barriers, ADI),
        size=32,
        theirs=_quantlib_heston_barriers,
        peer_size=4,
        reference=partial(_true_heston_barriers, 4),
    )
