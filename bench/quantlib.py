"""QuantLib's form of a trade, for the benchmarks and the tests. Times are whole days of ACT/365F."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import QuantLib as ql

TODAY = ql.Date(4, 1, 2027)
DAY_COUNT = ql.Actual365Fixed()
RIGHTS = {"call": ql.Option.Call, "put": ql.Option.Put}
ql.Settings.instance().evaluationDate = TODAY


def date(years: float) -> Any:
    return TODAY + round(years * 365)


def quote(value: float) -> Any:
    return ql.QuoteHandle(ql.SimpleQuote(float(value)))


def flat(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), DAY_COUNT))


def black_scholes(spot: float, rate: float, dividend_yield: float, vol: float) -> Any:
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(vol), DAY_COUNT))
    return ql.BlackScholesMertonProcess(quote(spot), flat(dividend_yield), flat(rate), vols)


def heston(spot: float, rate: float, dividend_yield: float, *parameters: float) -> Any:
    return ql.HestonModel(ql.HestonProcess(flat(rate), flat(dividend_yield), quote(spot), *map(float, parameters)))


def payoff(right: str, strike: float) -> Any:
    return ql.PlainVanillaPayoff(RIGHTS[right], float(strike))


def european(expiry: float) -> Any:
    return ql.EuropeanExercise(date(expiry))


def american(expiry: float) -> Any:
    return ql.AmericanExercise(TODAY, date(expiry))


def priced_by(option: Any, engine: Any) -> Any:
    option.setPricingEngine(engine)
    return option


def repricer(options: Sequence[Any]) -> Callable[[], Any]:
    """QuantLib at its best: every instrument and engine is built already, and only the calculation runs."""

    def run() -> Any:
        for option in options:
            option.recalculate()
        return np.array([option.NPV() for option in options])

    return run


def precise_americans(*columns: Any, scheme: str = "highPrecisionScheme") -> Any:
    """The columns are the right, spot, strike, expiry, rate, yield and volatility. NaN where the engine refuses."""

    def value(right: str, spot: float, strike: float, expiry: float, *rest: float) -> float:
        engine = ql.QdFpAmericanEngine(black_scholes(float(spot), *rest), getattr(ql.QdFpAmericanEngine, scheme)())
        try:
            return priced_by(ql.VanillaOption(payoff(right, strike), american(expiry)), engine).NPV()
        except RuntimeError:
            return np.nan

    return np.array([value(*trade) for trade in np.broadcast(*columns)])
