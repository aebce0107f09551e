"""What the market says today."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gpupricer.core import checks
from gpupricer.core.arrays import Array, Numbers, to_host
from gpupricer.core.fields import Value
from gpupricer.errors import InvalidInput


@dataclass(frozen=True, eq=False)
class Curve(Value):
    """Zero rates or implied volatilities at rising `times`, flat before the first and after the last.

    Rates interpolate log-linearly in the discount factor, and volatilities linearly in total variance.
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
    """The spot drops by `amount` at `time`, but not below 0."""

    time: Numbers
    amount: Numbers

    def __post_init__(self) -> None:
        self._check("time", checks.TIME)
        self._check("amount", checks.NON_NEGATIVE)


@dataclass(frozen=True, eq=False)
class ProportionalDividend(Value):
    """The spot drops by this `fraction` of itself at `time`."""

    time: Numbers
    fraction: Numbers

    def __post_init__(self) -> None:
        self._check("time", checks.TIME)
        self._check("fraction", checks.FRACTION)


@dataclass(frozen=True, eq=False)
class Market(Value):
    """The spot, and continuously compounded rates: numbers, or a `Curve` each.

    For FX, `rate` is the domestic rate and `dividend_yield` the foreign one.
    """

    spot: Numbers
    rate: Numbers | Curve = 0.0
    dividend_yield: Numbers | Curve = 0.0
    dividends: Sequence[CashDividend | ProportionalDividend] = ()

    def __post_init__(self) -> None:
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
