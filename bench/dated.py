"""Trades with dividends, curves and dates, at the default `tol` and with the method left to the pricer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import QuantLib as ql
from scipy.optimize import newton

import gpupricer as gp
from bench import quantlib as q
from bench import references
from bench.contest import Contest, Run, on_one_thread
from bench.trades import SPOT, drawn, pricing

DIVIDENDS = {73 / 365: 1.5, 164 / 365: 1.5}
KNOTS, RATES, VOLS = np.array([91, 182, 365, 740]) / 365, [0.03, 0.035, 0.042, 0.045], [0.3, 0.27, 0.25, 0.245]
PAYING = [gp.CashDividend(*each) for each in DIVIDENDS.items()]
INDEX_CALLS = np.array([[135, 0.05, 0, 0.04, 2.5, 0.04, 0.66, -0.8], [130, 0.03, 0.02, 0.038, 3.7, 0.048, 1, -0.75]])
"""The barrier, rate, yield and Heston's parameters of two up-and-out calls of a year, at the money."""
INDEX_PRICES = np.array([9.1549222, 6.4299162])
"""By extrapolated ADI and by spectral elements, which agree to 1e-4."""
FD = "QuantLib `FdBlackScholesVanillaEngine`, extrapolated"


def held(size: int, dates: int = 1) -> SimpleNamespace:
    """Of half a year to two years. QuantLib needs each of the `dates` to fall on a day."""
    t = drawn(size)
    t.expiry = np.ceil((182 + (t.days - 90) * 548 / 640) / dates) * dates / 365
    t.vol = 0.15 + (t.vol - 0.1) * 0.75
    return t


def _puts(count: int, curves: bool) -> tuple[Any, ...]:
    t = held(count)
    option = gp.Option("put", t.strike, t.expiry, exercise="american")
    if curves:
        return option, gp.Market(SPOT, gp.Curve(KNOTS, RATES), t.dividend_yield), gp.BlackScholes(gp.Curve(KNOTS, VOLS))
    return option, gp.Market(SPOT, t.rate, 0, PAYING), gp.BlackScholes(t.vol)


def _quantlib_put(t: SimpleNamespace, k: int, curves: bool, size: int, vol: float | None = None) -> Callable[[], Any]:
    """Its error is of first order in time, which a second grid takes out."""
    extra: tuple[Any, ...] = (ql.DividendVector(list(map(q.date, DIVIDENDS)), list(DIVIDENDS.values())),)
    process = q.black_scholes(SPOT, t.rate[k], 0, vol or t.vol[k])
    if curves:
        dates = list(map(q.date, KNOTS))
        rates = ql.DiscountCurve([q.TODAY, *dates], [1, *np.exp(-KNOTS * RATES)], q.DAY_COUNT)
        vols = ql.BlackVolTermStructureHandle(ql.BlackVarianceCurve(q.TODAY, dates, VOLS, q.DAY_COUNT))
        curved = q.flat(t.dividend_yield[k]), ql.YieldTermStructureHandle(rates), vols
        process, extra = ql.BlackScholesMertonProcess(q.quote(SPOT), *curved), ()
    engines = (ql.FdBlackScholesVanillaEngine(process, *extra, steps, 2 * size) for steps in (size // 2, size))
    terms = q.payoff("put", t.strike[k]), q.american(t.expiry[k])
    both = q.repricer([q.priced_by(ql.VanillaOption(*terms), engine) for engine in engines])
    return lambda: both() @ [-1, 2]


def _quantlib_puts(count: int, curves: bool, size: int = 200) -> Run:
    puts = [_quantlib_put(held(count), k, curves, size) for k in range(count)]
    return lambda: np.array([put() for put in puts])


@cache
def _true_puts(curves: bool) -> Any:
    return _quantlib_puts(8, curves, 3200)()


def _quotes(count: int) -> Any:
    """The first are QuantLib's, and only those are scored."""
    return np.append(_true_puts(False), gp.price(*_puts(count, False)).price[8:])[:count]


def _implied(count: int) -> Run:
    quotes, (option, market, _) = _quotes(count), _puts(count, False)
    return lambda **where: gp.implied_vol(quotes, option, market, **where).vol


def _quantlib_implied(count: int) -> Run:
    t, quotes = held(count), _quotes(count)

    def miss(vol: float, k: int) -> float:
        return _quantlib_put(t, k, False, 200, vol)() - quotes[k]

    return lambda: np.array([newton(miss, 0.3, args=(k,), x1=0.33, tol=1e-3) for k in range(count)])


def _european(count: int, dates: int = 1, **terms: Any) -> Run:
    t = held(count, dates)
    return pricing(gp.Option("call", t.strike, t.expiry, **terms), t.market, gp.BlackScholes(t.vol))


def _monitored(count: int) -> Run:
    return _european(count, lower=gp.KnockOut(held(count).barrier), monitoring=252)


def _each(count: int, dates: int, priced: Callable[..., Any]) -> list[Any]:
    t = held(count, dates)
    processes = (q.black_scholes(SPOT, *row) for row in zip(t.rate, t.dividend_yield, t.vol, strict=True))
    return list(map(priced, processes, t.strike, t.expiry, t.barrier))


def _quantlib_monitored(process: Any, strike: float, expiry: float, barrier: float) -> Any:
    option = ql.BarrierOption(ql.Barrier.DownOut, barrier, 0.0, q.payoff("call", strike), q.european(expiry))
    settings = {"timeSteps": 252, "brownianBridge": True, "requiredSamples": 2**13, "isBiased": True}
    return q.priced_by(option, ql.MCBarrierEngine(process, "lowdiscrepancy", **settings))


def _quantlib_asian(process: Any, strike: float, expiry: float, _: float) -> Any:
    dates = [q.date(expiry * n / 52) for n in range(1, 53)]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, q.payoff("call", strike), q.european(expiry)
    )
    settings = {"brownianBridge": True, "controlVariate": True, "requiredSamples": 2**13}
    return q.priced_by(option, ql.MCDiscreteArithmeticAPEngine(process, "lowdiscrepancy", **settings))


def _quantlib_digital(process: Any, strike: float, expiry: float, _: float) -> Any:
    payoff = ql.CashOrNothingPayoff(ql.Option.Call, strike + 25, SPOT)
    return q.priced_by(ql.VanillaOption(payoff, q.american(expiry)), ql.AnalyticDigitalAmericanEngine(process))


def _digitals(count: int) -> Run:
    t = held(count)
    option = gp.Option("call", t.strike + 25, t.expiry, payoff=gp.Digital(SPOT), exercise="american")
    return pricing(option, t.market, gp.BlackScholes(t.vol))


def _lookbacks(count: int) -> Run:
    t = held(count)
    option = gp.Option("put", SPOT, t.expiry, payoff=gp.Lookback(floating=True), monitoring=52)
    return pricing(option, t.market, gp.BlackScholes(t.vol))


def _simulated_lookbacks(count: int) -> Run:
    run = _lookbacks(count)
    return partial(run, threads=1, method=gp.MonteCarlo(2**20, sampler="sobol"))


def _by_formula(formula: Callable[..., float], count: int, dates: int, days: int = 1) -> Any:
    """The references are for a year, which time's unit can make of any expiry."""
    t = held(count, days)
    rows = zip(t.strike, t.barrier, (t.rate - t.dividend_yield) * t.expiry, t.vol * np.sqrt(t.expiry), strict=True)
    return np.exp(-t.dividend_yield * t.expiry) * [
        formula(strike, barrier, dates, *rest) for strike, barrier, *rest in rows
    ]


def _index_calls(count: int) -> tuple[Any, ...]:
    low, high = [120, 0.01, 0, 0.02, 1, 0.03, 0.5, -0.85, 90, 0.5], [145, 0.07, 0.03, 0.07, 4, 0.07, 1.2, -0.6, 110, 2]
    known = np.hstack([INDEX_CALLS, [[SPOT, 1]] * 2])
    return tuple(np.vstack([known, np.random.default_rng(0).uniform(low, high, (count, 10))])[:count].T)


def _heston(count: int, strikes: Any = None) -> Run:
    barrier, rate, dividend_yield, *parameters, strike, expiry = _index_calls(count)
    option = gp.Option("call", strike if strikes is None else strikes, expiry, upper=gp.KnockOut(barrier))
    return pricing(option, gp.Market(SPOT, rate, dividend_yield), gp.Heston(*parameters))


def _quantlib_heston(count: int) -> Run:
    options = [
        q.priced_by(
            ql.BarrierOption(ql.Barrier.UpOut, barrier, 0.0, q.payoff("call", strike), q.european(expiry)),
            ql.FdHestonBarrierEngine(q.heston(SPOT, *model), 100 * finer, 200 * finer, 50 * finer),
        )
        for barrier, *model, strike, expiry in zip(*_index_calls(count), strict=True)
        for finer in (1, 2)
    ]
    run = q.repricer(options)
    return lambda: run().reshape(-1, 2) @ [-1, 2]


def _ladder(strikes: Any) -> Run:
    option = gp.Option("call", strikes, 1, lower=gp.KnockOut(85))
    return pricing(option, gp.Market(SPOT, 0.05, 0.01), gp.BlackScholes(0.25), gp.PDE())


def contests() -> Iterator[Contest]:
    def contest(
        work: str, peer: str, ours: Any, size: int, theirs: Any, peer_size: int, true: Any, **more: Any
    ) -> Contest:
        target, unit = more.pop("target", None), more.pop("unit", "trade")
        return Contest(work, peer, target, unit, ours, size, theirs, peer_size, true, scales=False, **more)

    def quantlib(priced: Callable[..., Any], dates: int = 1) -> Callable[[int], Run]:
        return lambda count: q.repricer(_each(count, dates, priced))

    def puts(curves: bool) -> Callable[[int], Run]:
        return lambda count: pricing(*_puts(count, curves))

    for work, curves in (("Americans with two cash dividends", False), ("Americans on curves", True)):
        yield contest(
            work, FD, puts(curves), 1024, partial(_quantlib_puts, curves=curves), 8, partial(_true_puts, curves)
        )
    work, vols = "implied volatility of Americans with dividends", lambda: held(8).vol
    yield contest(work, "secant steps on QuantLib's", _implied, 1024, _quantlib_implied, 8, vols, unit="quote", scale=1)
    yield contest(
        work, "their price", _implied, 1024, lambda count: on_one_thread(puts(False)(count)), 1024,
        lambda: np.full(1, np.nan), unit="quote", target=0.2,
    )  # fmt: skip

    monitored = partial(_by_formula, partial(references.monitored_call, SPOT), 8, 252)
    peer = "QuantLib `MCBarrierEngine`, 8,192 Sobol paths"
    yield contest("barriers with 252 dates", peer, _monitored, 256, quantlib(_quantlib_monitored), 8, monitored)
    asians = partial(_by_formula, lambda strike, _, *rest: references.asian_call(SPOT, strike, *rest), 8, 52, 52)
    ours = partial(_european, dates=52, payoff=gp.Asian(52))
    peer = "QuantLib `MCDiscreteArithmeticAPEngine`, Sobol paths and a control"
    yield contest("arithmetic Asians, 52 fixings", peer, ours, 1024, quantlib(_quantlib_asian, 52), 8, asians)
    lookbacks = partial(_by_formula, lambda _, __, *rest: references.lookback_put(SPOT, *rest), 8, 52)
    yield contest(
        "lookbacks with 52 dates", "a million Sobol paths", _lookbacks, 1024, _simulated_lookbacks, 8, lookbacks
    )
    digitals = quantlib(_quantlib_digital)
    peer = "QuantLib `AnalyticDigitalAmericanEngine`"
    yield contest("American digitals", peer, _digitals, 50_000, digitals, 1024, digitals(1024))
    peer = "QuantLib `FdHestonBarrierEngine`, extrapolated"
    yield contest("Heston up-and-out calls, `xi` to 1.2", peer, _heston, 16, _quantlib_heston, 2, lambda: INDEX_PRICES)

    strikes = np.append(SPOT, np.linspace(80, 120, 999))
    for model, ladder, true in (
        ("Black-Scholes", _ladder, partial(references.down_and_out_call, SPOT, SPOT, 85, 1, 0.05, 0.04, 0.25)),
        ("Heston", partial(_heston, 1), lambda: INDEX_PRICES[0]),
    ):
        yield contest(
            f"1,000 strikes on a {model} barrier by the PDE", "one strike", lambda _, run=ladder: run(strikes), 1,
            lambda _, run=ladder: on_one_thread(run(SPOT)), 1, true, unit="ladder", target=1 / 3,
        )  # fmt: skip
