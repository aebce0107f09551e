"""What the market says today."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers, holds_anywhere, to_host
from gpupricer.base.fields import Value
from gpupricer.errors import InvalidInput


@dataclass(frozen=True, eq=False)
class Curve(Value):
    """Zero rates or implied volatilities over time, flat before the first point and after the last.

    Rates interpolate log-linearly in the discount factor, and volatilities linearly in total variance.

    Parameters
    ----------
    times : sequence
        Rising, in years or as durations.
    values : sequence
        Continuously compounded rates, or volatilities, for a year.

    Examples
    --------
    >>> market = gp.Market(100, rate=gp.Curve([0.5, 1], [0.03, 0.05]))
    >>> print(gp.price(gp.Option("call", 100, 1), market, gp.BlackScholes(0.2)).price.round(4))
    10.4506
    """

    times: Numbers
    values: Numbers

    def __post_init__(self) -> None:
        times = to_host(checks.checked("times", self.times, checks.LATER_TIME))
        values = to_host(checks.checked("values", self.values, checks.FINITE))
        if np.ndim(times) != 1 or np.shape(times) != np.shape(values) or not 0 < len(times) <= checks.MAX_DATES:
            raise InvalidInput(
                f"times has shape {np.shape(times)} and values has shape {np.shape(values)}, "
                f"but a curve needs two sequences of one length, from 1 to {checks.MAX_DATES:,}"
            )
        before = np.append(0, times[:-1])
        checks.reject("times", times <= before, times, "later than the time before it, {!r}", before)
        self._keep("times", times)
        self._keep("values", values)


def integral(rate: float | Curve, times: Array) -> Array:
    """Return the integral of a rate up to each of these times, which are after today."""
    if not isinstance(rate, Curve):
        return rate * times
    inside = np.clip(times, rate.times[0], rate.times[-1])
    return np.interp(inside, rate.times, rate.times * rate.values) / inside * times


def check_vol_curve(times: Array, vols: Array) -> None:
    checks.reject("vol", vols < 0, vols, checks.NON_NEGATIVE.demand)
    total = vols**2 * times
    for place in np.flatnonzero(total[1:] < total[:-1] * (1 - 1e-12))[:1]:
        raise InvalidInput(
            f"vol[{place + 1}] is {vols[place + 1]:g} at time {times[place + 1]:g}, so the total variance falls "
            f"from {total[place]:.6g} at time {times[place]:g} to {total[place + 1]:.6g}"
        )


@dataclass(frozen=True, eq=False)
class CashDividend(Value):
    """The spot drops by an amount, but not below 0.

    Parameters
    ----------
    time : array_like
        In years or as durations. One at 0 or earlier is past.
    amount : array_like
        In the spot's currency.

    Examples
    --------
    >>> market = gp.Market(100, dividends=[gp.CashDividend(0.5, 2)])
    >>> print(gp.price(gp.Option("call", 0, 1), market, gp.BlackScholes(0)).price)
    98.0
    """

    time: Numbers
    amount: Numbers

    def __post_init__(self) -> None:
        self._check("time", checks.TIME)
        self._check("amount", checks.NON_NEGATIVE)


@dataclass(frozen=True, eq=False)
class ProportionalDividend(Value):
    """The spot drops by a share of itself.

    Parameters
    ----------
    time : array_like
        In years or as durations. One at 0 or earlier is past.
    fraction : array_like
        From 0 to 1.

    Examples
    --------
    >>> market = gp.Market(200, dividends=[gp.ProportionalDividend(0.5, 0.25)])
    >>> print(gp.price(gp.Option("call", 0, 1), market, gp.BlackScholes(0)).price)
    150.0
    """

    time: Numbers
    fraction: Numbers

    def __post_init__(self) -> None:
        self._check("time", checks.TIME)
        self._check("fraction", checks.FRACTION)


@dataclass(frozen=True, eq=False)
class Quanto(Value):
    """Says that a trade is paid one for one in another currency than its asset's.

    Parameters
    ----------
    rate : array_like or Curve
        Of the currency that it is paid in.
    vol, correlation : array_like
        Of the price of the asset's currency in that one: its volatility, and its correlation with the asset.

    Examples
    --------
    >>> market = gp.Market(100, 0.01, quanto=gp.Quanto(rate=0.05, vol=0.1, correlation=-0.3))
    >>> print(gp.price(gp.Option("call", 100, 1), market, gp.BlackScholes(0.2)).price.round(4))
    8.4296
    """

    rate: Numbers | Curve
    vol: Numbers
    correlation: Numbers

    def __post_init__(self) -> None:
        if not isinstance(self.rate, Curve):
            self._check("rate")
        self._check("vol")
        self._check("correlation", checks.CORRELATION)


@dataclass(frozen=True, eq=False)
class Market(Value):
    """What the market says today.

    Parameters
    ----------
    spot : array_like
    rate, dividend_yield : array_like or Curve
        Continuously compounded, for a year: 0.05 is 5%. For FX, they are the domestic rate and the foreign one.
    dividends : sequence of CashDividend or ProportionalDividend
    future : array_like of bool
        Whether the spot is a futures price. That has no drift, and so no yield or dividends, and rho holds it fixed.
    quanto : Quanto, optional

    Examples
    --------
    >>> gp.price(gp.Option("call", 100, 1), gp.Market([90, 100], rate=0.05), gp.BlackScholes(0.2)).price.round(4)
    array([ 5.0912, 10.4506])
    """

    spot: Numbers
    rate: Numbers | Curve = 0.0
    dividend_yield: Numbers | Curve = 0.0
    dividends: Sequence[CashDividend | ProportionalDividend] = ()
    future: Numbers = False
    quanto: Quanto | None = None

    def __post_init__(self) -> None:
        checks.instance("quanto", self.quanto, Quanto, type(None))
        self._check("spot")
        for field in ("rate", "dividend_yield"):
            if not isinstance(getattr(self, field), Curve):
                self._check(field)
        checks.broadcast_shape({"spot": self.spot, "rate": self.rate, "dividend_yield": self.dividend_yield})
        if not isinstance(self.dividends, Iterable):
            raise InvalidInput(f"dividends is {self.dividends!r}, but must be a sequence of dividends")
        self._keep("dividends", tuple(self.dividends))
        if len(self.dividends) > checks.MAX_DATES:
            raise InvalidInput(f"dividends has {len(self.dividends):,} dates, past the limit of {checks.MAX_DATES:,}")
        for place, dividend in enumerate(self.dividends):
            checks.instance(f"dividends[{place}]", dividend, CashDividend, ProportionalDividend)
        if self.future is not False:
            self._check_future()

    def _check_future(self) -> None:
        self._keep("future", checks.checked("future", self.future, checks.FLAG) != 0)
        if holds_anywhere(self.future) and (self.dividends or isinstance(self.dividend_yield, Curve)):
            raise InvalidInput("future is True, but a futures price has no dividends and no curve of yields")
        if not isinstance(self.dividend_yield, Curve):
            future, paid = checks.together({"future": self.future, "dividend_yield": self.dividend_yield})
            checks.reject("dividend_yield", future & (paid != 0), paid, "0 for a futures price, which has no drift")
