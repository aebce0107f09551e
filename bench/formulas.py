"""Closed forms, quadratures, implied volatility and calibration, against QuantLib."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

import gpupricer as gp
from bench import grids, references
from bench import quantlib as q
from bench.contest import Contest, Run
from bench.trades import HESTON, SPOT, drawn, pricing

RATE, YIELD = 0.03, 0.01
MARKET = gp.Market(SPOT, RATE, YIELD)


def barriers(count: int) -> Run:
    t = drawn(count)
    return pricing(
        gp.Option("call", t.strike, t.expiry, lower=gp.KnockOut(t.barrier)), t.market, gp.BlackScholes(t.vol)
    )


def _true_barriers(count: int) -> Any:
    t = drawn(count)
    return references.down_and_out_call(SPOT, t.strike, t.barrier, t.expiry, t.rate, t.rate - t.dividend_yield, t.vol)


def _quantlib_barriers(count: int) -> Run:
    t, options = drawn(count), []
    for k in range(count):
        terms = q.payoff("call", t.strike[k]), q.european(t.expiry[k])
        engine = ql.AnalyticBarrierEngine(q.black_scholes(SPOT, t.rate[k], t.dividend_yield[k], t.vol[k]))
        options.append(q.priced_by(ql.BarrierOption(ql.Barrier.DownOut, t.barrier[k], 0.0, *terms), engine))
    return q.repricer(options)


def _surface(count: int, strikes: int) -> tuple[Any, Any]:
    """The strikes and expiries of so many quotes."""
    return np.linspace(80, 125, strikes), np.linspace(60, 1095, count // strikes).round()[:, None] / 365


def heston_surface(count: int) -> Run:
    return pricing(gp.Option("call", *_surface(count, 50)), MARKET, gp.Heston(*HESTON), tol=1e-12)


def _quantlib_surface(count: int, strikes: int = 50, integration: tuple[Any, ...] = ()) -> Run:
    engine = ql.AnalyticHestonEngine(q.heston(SPOT, RATE, YIELD, *HESTON), *integration)
    options = (ql.VanillaOption(q.payoff("call", k), q.european(e)) for k, e in np.broadcast(*_surface(count, strikes)))
    return q.repricer([q.priced_by(option, engine) for option in options])


def _quotes(count: int) -> tuple[Any, gp.Option, Any]:
    t = drawn(count)
    option = gp.Option("call", t.strike, t.expiry)
    return t, option, gp.price(option, t.market, gp.BlackScholes(t.vol)).price


def implied(count: int) -> Run:
    t, option, prices = _quotes(count)
    return lambda **where: gp.implied_vol(prices, option, t.market, **where).vol


def _quantlib_implied(count: int) -> Run:
    t, _, prices = _quotes(count)
    forward, discount = SPOT * np.exp((t.rate - t.dividend_yield) * t.expiry), np.exp(-t.rate * t.expiry)
    rows = np.column_stack([t.strike, forward, prices, discount]).tolist()
    invert, call, no_guess = ql.blackFormulaImpliedStdDev, ql.Option.Call, ql.nullDouble()
    return lambda: np.array([invert(call, *row, 0.0, no_guess, 1e-14) for row in rows]) / np.sqrt(t.expiry)


def _smile_quotes() -> tuple[gp.Option, Any]:
    return gp.Option("call", *_surface(200, 20)), _quantlib_surface(200, 20)().reshape(10, 20)


def _calibration(_: int) -> Run:
    option, prices = _smile_quotes()
    return lambda **where: list(vars(gp.calibrate(gp.Heston, option, MARKET, prices, **where).model).values())


def _quantlib_calibration(_: int) -> Run:
    option, prices = _smile_quotes()
    model, helpers = q.heston(SPOT, RATE, YIELD, 0.04, 2, 0.04, 0.4, -0.6), []  # near the pricer's own start
    engine, start = ql.AnalyticHestonEngine(model), model.params()
    for strike, expiry, vol in np.broadcast(option.strike, option.expiry, gp.implied_vol(prices, option, MARKET).vol):
        term = ql.Period(round(365 * expiry), ql.Days)
        helper = ql.HestonModelHelper(term, ql.NullCalendar(), SPOT, strike, q.quote(vol), q.flat(RATE), q.flat(YIELD))
        helpers.append(q.priced_by(helper, engine))

    def run() -> Any:
        model.setParams(start)
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(500, 50, 1e-8, 1e-8, 1e-8))
        return [model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()]

    return run


def contests() -> Iterator[Contest]:
    fast = ql.QdFpAmericanEngine.fastScheme()
    yield Contest(
        "American puts to 1e-6",
        "QuantLib `QdFpAmericanEngine`, fast",
        10,
        "trade",
        ours=partial(grids.american_puts, None, tol=1e-6),
        size=50_000,
        theirs=partial(grids.quantlib_puts, lambda process: ql.QdFpAmericanEngine(process, fast)),
        peer_size=2000,
        reference=partial(grids.true_puts, 300),
    )
    yield Contest(
        "Heston Europeans, 20 expiries × 50 strikes",
        "QuantLib `AnalyticHestonEngine`",
        50,
        "trade",
        ours=heston_surface,
        size=1000,
        theirs=_quantlib_surface,
        peer_size=1000,
        reference=lambda: _quantlib_surface(1000, integration=(1e-13, 100_000))(),
    )
    yield Contest(
        "closed-form barriers",
        "QuantLib `AnalyticBarrierEngine`",
        40,
        "trade",
        ours=barriers,
        size=200_000,
        theirs=_quantlib_barriers,
        peer_size=5000,
        reference=partial(_true_barriers, 5000),
    )
    yield Contest(
        "European implied volatility",
        "QuantLib `blackFormulaImpliedStdDev`",
        None,
        "quote",
        ours=implied,
        size=200_000,
        theirs=_quantlib_implied,
        peer_size=20_000,
        reference=lambda: drawn(20_000).vol,
        scale=1,
    )
    yield Contest(
        "Heston calibration to 200 quotes",
        "QuantLib `HestonModel.calibrate`",
        10,
        "fit",
        ours=_calibration,
        size=1,
        theirs=_quantlib_calibration,
        peer_size=1,
        reference=lambda: HESTON,
        scale=1,
        scales=False,
    )
