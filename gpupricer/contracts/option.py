"""An option, and its barriers."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gpupricer.core import checks
from gpupricer.core.arrays import Numbers, to_host
from gpupricer.core.fields import FIELDS, Value
from gpupricer.core.payoffs import PayoffValue
from gpupricer.errors import InvalidInput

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
        A count of equally spaced dates for the barriers or the lookback. None is continuous.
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

    def __post_init__(self) -> None:
        sign = checks.coded("right", self.right, FIELDS["sign"].words)
        self._keep("_sign", sign)
        if not isinstance(self.right, str):
            self._keep("right", np.array(self.right))
            self.right.flags.writeable = False
        for field in ("strike", "expiry", "rebate"):
            self._check(field)
        checks.one_of("rebate_at", self.rebate_at, tuple(FIELDS["rebate_at_hit"].words))
        checks.one_of("settle_in", self.settle_in, tuple(FIELDS["foreign"].words))
        checks.instance("payoff", self.payoff, *PayoffValue.__subclasses__(), type(None))
        checks.broadcast_shape({"right": sign, "strike": self.strike, "expiry": self.expiry, "rebate": self.rebate})
        self._check_exercise()
        self._check_barriers()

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
            self._check("monitoring")
        if not (self.lower or self.upper):
            checks.reject("rebate", self.rebate != 0, self.rebate, "0 for an option with no barrier")
            if self.monitoring is not None and not (self.payoff and self.payoff._payoff().extreme):
                checks.reject("monitoring", self.monitoring > 0, self.monitoring, "None with no barrier or lookback")
