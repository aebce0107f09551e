"""What float32 and Greeks cost each engine, and the bias of Monte Carlo's default steps."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from unittest.mock import patch

import numpy as np

import gpupricer as gp
from bench import grids, simulations
from bench.contest import race
from bench.report import times
from bench.sweep import skewed_surface
from bench.trades import SPOT, drawn, pricing
from gpupricer.engines.montecarlo import schemes

MORE_PATHS = 16


def float32_errors() -> Iterator[tuple[str, ...]]:
    yield "work", "worst distance from float64"
    for name, run in (
        *(
            (f"{model} barrier paths", partial(simulations.barrier_paths, model, paths=2**18))
            for model in simulations.MODELS
        ),
        ("Crank-Nicolson 256×256", partial(grids.american_puts, grids.CRANK_NICOLSON, 1000)),
        ("CRR, 1,024 steps", partial(grids.american_puts, grids.CRR, 1000)),
        ("ADI 200×50×100", partial(grids.heston_barriers, grids.ADI, 32)),
    ):
        yield name, f"{np.abs(run(dtype='float32')() - run(dtype='float64')()).max() / SPOT:.0e}"
    *system, x = grids.systems(1000)
    yield (
        "tridiagonal systems, as a share of the solution",
        f"{np.abs(gp.solve_tridiagonal(*np.float32(system)) - x).max():.0e}",
    )


def greeks_costs() -> Iterator[tuple[str, ...]]:
    yield "work", "with Greeks, over the price alone"
    t = drawn(10_000)
    barrier = gp.Option("call", t.strike, t.expiry, lower=gp.KnockOut(t.barrier)), t.market, gp.BlackScholes(t.vol)
    for name, run in (
        ("closed-form barriers", pricing(*barrier)),
        ("Americans by the integral equation", grids.american_puts(None, 10_000)),
        ("Americans by the PDE", grids.american_puts(gp.PDE(), 200)),
        ("Americans by a tree", grids.american_puts(gp.Tree(), 200)),
        ("Heston barriers by ADI", grids.heston_barriers(gp.PDE(), 8, tol=1e-4)),
        ("barrier paths", simulations.barrier_paths("Black-Scholes", "float64", 2**17)),
    ):
        (plain, _), (full, _) = race(partial(run, threads=1), partial(run, threads=1, greeks=True), rounds=3)
        yield name, times(full / plain)


def biases() -> Iterator[tuple[str, ...]]:
    """With more paths on the default's steps, in the default's half-widths."""
    t, default_steps = drawn(6), schemes.default_steps
    skewed, heston = gp.CEV(t.vol * SPOT**0.5, 0.5), gp.Heston(*t.heston)
    plain, barrier = (
        gp.Option("put", t.strike, t.expiry, upper=upper) for upper in (None, gp.KnockOut(SPOT**2 / t.barrier))
    )
    yield "scheme", "no barrier", "continuous barrier"
    for name, model, scheme in (
        ("CEV, Euler", skewed, "euler"),
        ("Heston, QE", heston, "qe"),
        ("Heston, Euler", heston, "euler"),
        ("local volatility, Euler", gp.LocalVol(skewed_surface(0.2, -0.7)), "euler"),
        ("SABR, Euler", gp.SABR(t.vol * SPOT**0.3, 0.7, 0.8, -0.5), "euler"),
        (
            "stochastic local volatility, QE",
            gp.StochasticLocalVol(skewed_surface(0.2, -0.7), gp.Heston(0.04, 1.5, 0.04, 0.6, -0.7)),
            "qe",
        ),
    ):
        cells = []
        for option in (plain, barrier):
            with patch.object(
                schemes, "default_steps", lambda *given: default_steps(*given[:-1], schemes.DEFAULT_PATHS)
            ):
                method = gp.MonteCarlo(MORE_PATHS * schemes.DEFAULT_PATHS, scheme=scheme)
                result = gp.price(option, t.market, model, method, dtype="float32")
            misses = result.price - gp.price(option, t.market, model).price
            cells.append(f"{np.abs(misses / (result.error * MORE_PATHS**0.5)).max():.2f}")
        yield name, *cells
