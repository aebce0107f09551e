"""An option, and its barriers."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Numbers, to_host
from gpupricer.base.fields import FIELDS, Value
from gpupricer.contracts.baskets import Basket, BestOf, WorstOf
from gpupricer.contracts.interface import PayoffValue
from gpupricer.errors import InvalidInput

MOST_STRIKE_SHARE = 10
"""A forward start with a larger strike has most likely been given an amount."""
STYLES = {"european": 0.0, "american": 1.0}


@dataclass(frozen=True, eq=False)
class _Barrier(Value):
    level: Numbers
    touched: Numbers = False

    def __post_init__(self) -> None:
        self._check("level", checks.POSITIVE)
        self._keep("touched", checks.checked("touched", self.touched, checks.FLAG) != 0)


class KnockOut(_Barrier):
    """A barrier at which the option dies.

    Parameters
    ----------
    level : array_like
        In the spot's currency.
    touched : array_like of bool
        Whether the spot touched it before today.

    Examples
    --------
    >>> call = gp.Option("call", 100, 1, lower=gp.KnockOut(90))
    >>> print(gp.price(call, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(4))
    8.6655
    """


class KnockIn(_Barrier):
    """A barrier at which the option comes alive.

    Parameters
    ----------
    level : array_like
        In the spot's currency.
    touched : array_like of bool
        Whether the spot touched it before today.

    Examples
    --------
    >>> call = gp.Option("call", 100, 1, lower=gp.KnockIn(90, touched=[False, True]))
    >>> gp.price(call, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(4)
    array([ 1.7851, 10.4506])
    """


@dataclass(frozen=True, eq=False)
class Option(Value):
    """One option, or an array of them: `right` and every number broadcast.

    Parameters
    ----------
    right : {"call", "put"} or an array of them
    strike : array_like
        In the spot's currency.
    expiry : array_like
        In years, or as durations.
    exercise : {"european", "american"}, an array of them, or a sequence of times
        Times, in years, make a Bermudan.
    lower, upper : KnockOut or KnockIn, optional
    rebate : array_like
        Money that is paid on a knock-out, or at expiry if a knock-in has not come in.
    rebate_at : {"hit", "expiry"}
        When a knock-out pays it.
    monitoring : array_like, optional
        For the barriers or the lookback: a count of equally spaced dates, or a sequence of times. Whole numbers are
        counts, so give whole years as durations. None is continuous.
    on : Basket, WorstOf or BestOf, optional
        Under `Correlated`, what the payoff and the barriers apply to. A basket's strike may be below 0.
    window : pair of array_like, optional
        The times between which the barriers are live.
    strike_time : array_like, optional
        For a plain call or put: the strike is then `strike` times the spot at that time.
    pay_time : array_like, optional
        When what is due at expiry is paid. Early exercise is paid with the same delay.
    settle_in : {"domestic", "foreign"}
        A foreign price is in units of the underlying.
    payoff : Digital, Asian or Lookback, optional
        None is a plain call or put.

    Examples
    --------
    >>> puts = gp.Option("put", strike=[90, 100], expiry=1, exercise="american")
    >>> gp.price(puts, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(2)
    array([2.47, 6.09])
    """

    right: Any
    strike: Numbers
    expiry: Numbers
    _: KW_ONLY
    exercise: Any = "european"
    lower: KnockOut | KnockIn | None = None
    upper: KnockOut | KnockIn | None = None
    rebate: Numbers = 0.0
    rebate_at: str = "hit"
    monitoring: Numbers = None
    settle_in: str = "domestic"
    payoff: PayoffValue | None = None
    window: Any = None
    strike_time: Numbers = None
    on: Basket | WorstOf | BestOf | None = None
    pay_time: Numbers = None

    def __post_init__(self) -> None:
        sign = checks.coded("right", self.right, FIELDS["sign"].words)
        self._keep("_sign", sign)
        if not isinstance(self.right, str):
            self._keep("right", np.array(self.right))
            self.right.flags.writeable = False
        checks.instance("on", self.on, Basket, WorstOf, BestOf, type(None))
        self._check("strike", checks.FINITE if isinstance(self.on, Basket) else None)
        if self.on and self.settle_in == "foreign":
            raise InvalidInput("settle_in is 'foreign', but several assets have no one spot to convert at")
        if self.on and self.on.weights is not None and getattr(self.payoff, "average", None) == "geometric":
            checks.reject("weights", self.on.weights < 0, self.on.weights, "0 or more for a geometric average")
        for field in ("expiry", "rebate"):
            self._check(field)
        checks.one_of("rebate_at", self.rebate_at, tuple(FIELDS["rebate_at_hit"].words))
        checks.one_of("settle_in", self.settle_in, tuple(FIELDS["foreign"].words))
        checks.instance("payoff", self.payoff, *PayoffValue.__subclasses__(), type(None))
        checks.broadcast_shape({"right": sign, "strike": self.strike, "expiry": self.expiry, "rebate": self.rebate})
        self._check_exercise()
        self._check_barriers()
        self._check_dates()

    def _check_exercise(self) -> None:
        if isinstance(self.exercise, str):
            if self.exercise not in STYLES:
                raise InvalidInput(
                    f"exercise is {self.exercise!r}, but must be 'european', 'american' or a sequence of times"
                )
            return
        if checks.holds_words(self.exercise):
            self._keep("_style", checks.coded("exercise", self.exercise, STYLES))
            self._keep("exercise", np.array(self.exercise))
            self.exercise.flags.writeable = False
            return
        times = to_host(checks.checked("exercise", self.exercise, checks.TIME_AHEAD))
        if np.ndim(times) != 1 or len(times) > checks.MAX_DATES:
            raise InvalidInput(
                f"exercise has shape {np.shape(times)}, but must be a sequence of at most {checks.MAX_DATES:,} times"
            )
        longest = float(np.max(to_host(self.expiry), initial=0))
        checks.reject("exercise", times > longest * (1 + 1e-9), times, f"no later than the expiry, {longest!r}")
        self._keep("exercise", tuple(sorted(set(times.tolist()))))

    def _check_barriers(self) -> None:
        checks.instance("lower", self.lower, KnockOut, KnockIn, type(None))
        checks.instance("upper", self.upper, KnockOut, KnockIn, type(None))
        if self.lower and self.upper:
            lower, upper = checks.together({"lower": self.lower.level, "upper": self.upper.level})
            checks.reject("lower", lower >= upper, lower, "below upper, which is {!r}", upper)
        if self.monitoring is not None:
            self._check_monitoring()
        if not (self.lower or self.upper):
            checks.reject("rebate", self.rebate != 0, self.rebate, "0 for an option with no barrier")
            if self.monitoring is not None and not (self.payoff and self.payoff._payoff().extreme):
                given: Any = vars(self).get("_monitoring_times", self.monitoring)
                checks.reject("monitoring", given > 0, given, "None with no barrier or lookback")

    def _check_monitoring(self) -> None:
        try:
            self._check("monitoring")
        except InvalidInput as as_counts:
            if np.ndim(self.monitoring) != 1:
                raise
            try:
                self._keep("_monitoring_times", checks.schedule("monitoring", self.monitoring))
            except InvalidInput as as_times:
                raise InvalidInput(f"{as_counts}; or if they are times, {as_times}") from None
            self._keep("monitoring", np.array(self.monitoring))
            self.monitoring.flags.writeable = False

    def _reject_late(self, field: str, times: Any, demand: str = "no later than") -> None:
        times, expiry = checks.together({field: times, "expiry": self.expiry})
        is_late = times >= expiry if demand == "before" else times > expiry * (1 + 1e-9)
        checks.reject(field, is_late, times, f"{demand} the expiry, which is {{!r}}", expiry)

    def _check_dates(self) -> None:
        if "_monitoring_times" in vars(self):
            self._reject_late("the last of monitoring", float(vars(self)["_monitoring_times"][-1]))
        if (times := getattr(self.payoff, "times", None)) is not None:
            self._reject_late("the last of times", float(times[-1]))
        if getattr(self.payoff, "average_strike", False):
            checks.reject("strike", self.strike != 0, self.strike, "0, since the average is the strike")
        if self.pay_time is not None:
            self._check("pay_time")
            paid, expiry = checks.together({"pay_time": self.pay_time, "expiry": self.expiry})
            checks.reject("pay_time", paid < expiry, paid, "no earlier than the expiry, which is {!r}", expiry)
        if self.strike_time is not None:
            self._check("strike_time")
            self._reject_late("strike_time", self.strike_time)
            checks.reject("strike", self.strike > MOST_STRIKE_SHARE, self.strike, "a share of the spot, such as 1.05")
            if self.payoff:
                raise InvalidInput("strike_time is given, but only a plain call or put can start later")
        if self.window is not None:
            if not isinstance(self.window, tuple | list) or len(self.window) != 2:
                raise InvalidInput(f"window is {self.window!r}, but must be a pair of times")
            if not (self.lower or self.upper) or (self.payoff and self.payoff._payoff().extreme):
                raise InvalidInput("window is given, but it needs a barrier, and a payoff that is no lookback")
            ends = {
                f"window[{k}]": checks.checked(f"window[{k}]", end, checks.TIME_AHEAD)
                for k, end in enumerate(self.window)
            }
            self._keep("window", tuple(ends.values()))
            start, stop = checks.together(ends)
            checks.reject("window[0]", start >= stop, start, "before window[1], which is {!r}", stop)
            self._reject_late("window[0]", start, "before")
