"""Local volatility and the fit of a surface. The smile is CEV's, so the peers can have its exact local volatility."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import QuantLib as ql

import gpupricer as gp
from bench import quantlib as q
from bench import scripts
from bench.contest import Contest, Run, on_one_thread
from bench.simulations import MARKET, RATE, STRIKE, VOL
from bench.trades import HESTON, SPOT, drawn, pricing

EXPIRIES, STRIKES = np.array([0.25, 0.5, 0.75, 1, 1.5, 2]), np.linspace(45, 180, 28)
SPOTS, GRID = np.geomspace(1, 1000, 400), 256
LOCAL_VOLS = VOL * np.sqrt(SPOT / SPOTS)


@cache
def cev_smile(
    expiries: tuple[float, ...] = tuple(EXPIRIES), strikes: tuple[float, ...] = tuple(STRIKES)
) -> gp.LocalVol:
    """Where a price is too small to invert, the volatility is the limit of a short expiry."""
    options = gp.Option(np.where(np.array(strikes) > SPOT, "call", "put"), strikes, np.array(expiries)[:, None])
    prices = gp.price(options, MARKET, gp.CEV(VOL * SPOT**0.5, 0.5)).price
    far = VOL * np.log(options.strike / SPOT + 1e-9) / (2 * np.sqrt(options.strike / SPOT + 1e-9) - 2)
    return gp.LocalVol(
        gp.Surface(expiries, strikes, np.where(prices > 1e-12, gp.implied_vol(prices, options, MARKET).vol, far))
    )


def _puts(count: int, is_flat: bool = False) -> Run:
    """With one flat volatility, trades of one expiry would share a grid."""
    t = drawn(count)
    puts = gp.Option("put", t.strike, t.expiry, exercise="american")
    return pricing(puts, MARKET, gp.BlackScholes(VOL + t.vol / 100) if is_flat else cev_smile(), gp.PDE(GRID, GRID))


def _quantlib_puts(count: int, time_steps: int = GRID, space_steps: int = GRID) -> Run:
    t, flat = drawn(count), q.black_scholes(SPOT, RATE, 0, VOL)
    table = ql.Matrix(np.column_stack([LOCAL_VOLS] * 2).tolist())
    local = ql.FixedLocalVolSurface(q.TODAY, [1e-3, 3.0], SPOTS.tolist(), table, q.DAY_COUNT)
    terms = q.quote(SPOT), q.flat(0), q.flat(RATE), flat.blackVolatility(), ql.LocalVolTermStructureHandle(local)
    process = ql.GeneralizedBlackScholesProcess(*terms)
    engine = ql.FdBlackScholesVanillaEngine(process, time_steps, space_steps, 0, ql.FdmSchemeDesc.Douglas(), True)
    puts = (
        ql.VanillaOption(q.payoff("put", strike), q.american(time))
        for strike, time in zip(t.strike, t.expiry, strict=True)
    )
    return q.repricer([q.priced_by(put, engine) for put in puts])


@cache
def _true_puts() -> Any:
    return 2 * _quantlib_puts(6, 2400, 2000)() - _quantlib_puts(6, 1200, 2000)()


def barrier(dates: int) -> gp.Option:
    return gp.Option("call", STRIKE, 1.0, lower=gp.KnockOut(scripts.BARRIER), monitoring=dates)


def _paths(dates: int, antithetic: bool, paths: int, is_flat: bool = False) -> Run:
    method = gp.MonteCarlo(paths, dates, antithetic=antithetic)
    return pricing(barrier(dates), MARKET, gp.BlackScholes(VOL) if is_flat else cev_smile(), method)


def dal_model(dal: Any, flat: Any, scale: float) -> Any:
    table = dal.DoubleMatrix_(np.column_stack([LOCAL_VOLS[::8] * scale**0.5] * 2).tolist())
    surface = dal.LocalVolSurfaceData_New("smile", SPOTS[::8].tolist(), [0.0, 2.0], table)
    return dal.BSLocalVolModelData_New("local", "EQ[X]", "USD", "W", flat, surface)


@cache
def _true_barrier() -> float:
    return float(scripts.by_dal(*scripts.KNOCK_OUT, 2**23, dal_model)())


@cache
def _chain() -> tuple[tuple[Any, ...], dict[str, Any], Any]:
    """Of an index's size and spreads, from a model with jumps."""
    times = np.array([3, 14, 35, 82, 98, 143, 161, 189, 224, 280, 371, 462, 553, 924, 1288, 1652])[:, None] / 365
    options = gp.Option([[["call"]], [["put"]]], SPOT * np.exp(VOL * np.sqrt(times) * np.linspace(-4, 2, 210)), times)
    prices = gp.price(options, MARKET, gp.Bates(*HESTON, 0.3, -0.1, 0.1), tol=1e-10).price
    half = 0.001 + 0.004 * prices
    mids = prices + half * np.random.default_rng(0).uniform(-0.5, 0.5, prices.shape)
    return (options, MARKET, mids), {"bid": mids - half, "ask": mids + half}, prices


def _fit(is_surface: bool, _: int) -> Run:
    given, spreads, _ = _chain()

    def run(**where: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):
            if is_surface:
                return gp.fit_surface(*given, **spreads, **where).model_price
            return gp.price(*given[:2], gp.calibrate(gp.Heston, *given, **spreads, threads=1).model).price

    return run


def contests() -> Iterator[Contest]:
    contest, work = partial(Contest, scales=False), "local volatility: American puts, 256×256"
    yield contest(
        work, "QuantLib's PDE on a fixed local volatility", 50, "trade", _puts, 2048, _quantlib_puts, 8, _true_puts
    )
    yield contest(
        work,
        "Black-Scholes on that grid",
        0.5,
        "trade",
        _puts,
        2048,
        lambda n: on_one_thread(_puts(n, True)),
        2048,
        list,
    )
    paths, weekly = scripts.PATHS, partial(_paths, scripts.WEEKS, False)
    theirs = partial(scripts.by_dal, *scripts.KNOCK_OUT, model=dal_model)
    yield contest(
        "local volatility: a weekly barrier",
        "DAL's Dupire paths",
        4,
        "path",
        weekly,
        paths,
        theirs,
        paths,
        _true_barrier,
    )
    for antithetic in (False, True):
        ours, work = (
            partial(_paths, 252, antithetic),
            "local volatility: a barrier, 252 dates" + ", antithetic" * antithetic,
        )
        flat = partial(lambda run, count: on_one_thread(run(count, True)), ours)
        yield contest(work, "Black-Scholes paths", 0.5, "path", ours, paths, flat, paths, list)
    yield contest(
        "a surface through 6,720 quotes",
        "a Heston calibration",
        1 / 3,
        "fit",
        partial(_fit, True),
        1,
        partial(_fit, False),
        1,
        lambda: _chain()[2],
    )
