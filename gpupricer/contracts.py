"""What is traded."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gpupricer.core import checks
from gpupricer.core.arrays import Numbers, holds_anywhere, to_host
from gpupricer.core.checks import Value
from gpupricer.errors import InvalidInput

SIGNS = {"call": 1.0, "put": -1.0}
STYLES = {"european": 0.0, "american": 1.0}
REBATE_AT_HIT = {"hit": 1.0, "expiry": 0.0}
FOREIGN = {"domestic": 0.0, "foreign": 1.0}


@dataclass(frozen=True, eq=False)
class _Barrier(Value):
    level: Numbers
    touched: Numbers = False

    def __post_init__(self) -> None:
        self._check("level", checks.POSITIVE)
        self._keep("touched", checks.checked("touched", self.touched, checks.FLAG) != 0)


class KnockOut(_Barrier):
    """The option dies when the spot touches `level`. `touched` says that it did before today."""


class KnockIn(_Barrier):
    """The option comes alive when the spot touches `level`. `touched` says that it did before today."""


@dataclass(frozen=True, eq=False)
class Digital(Value):
    """Pays `cash` if the option ends in the money."""

    cash: Numbers = 1.0

    def __post_init__(self) -> None:
        self._check("cash")


@dataclass(frozen=True, eq=False)
class Asian(Value):
    """Pays on the average of `fixings` equally spaced spots still to come, the last at expiry.

    A trade that is part-way through also counts `past_fixings` spots, whose average was `past_average`.
    """

    fixings: Numbers
    average: str = "arithmetic"
    _: KW_ONLY
    past_fixings: Numbers = 0
    past_average: Numbers = None

    def __post_init__(self) -> None:
        self._check("fixings")
        self._check("past_fixings")
        checks.one_of("average", self.average, ("arithmetic", "geometric"))
        if self.past_average is None:
            checks.reject("past_fixings", self.past_fixings > 0, self.past_fixings, "0 without a past_average")
        else:
            self._check("past_average")
            if not holds_anywhere(self.past_fixings > 0):
                raise InvalidInput("past_fixings is 0, but must say how many spots past_average is the average of")


@dataclass(frozen=True, eq=False)
class Lookback(Value):
    """Pays on the best spot seen, at the option's `monitoring` dates or continuously.

    With a fixed strike, a call pays the highest spot less the strike. With a `floating` one, it pays the
    final spot less the lowest, and the option's `strike` is the lowest so far, or 0 if none counts yet.
    Puts mirror calls.
    """

    floating: bool = False

    def __post_init__(self) -> None:
        checks.one_of("floating", self.floating, (False, True))


@dataclass(frozen=True, eq=False)
class Option(Value):
    """One option, or an array of them: `right` and every number broadcast.

    `exercise` is "european", "american", an array of those words, or a sequence of times (Bermudan). `monitoring`
    is a count of equally spaced dates, or None for continuous. docs/conventions.md defines each term.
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
    payoff: Digital | Asian | Lookback | None = None

    def __post_init__(self) -> None:
        sign = checks.coded("right", self.right, SIGNS)
        self._keep("_sign", sign)
        if not isinstance(self.right, str):
            self._keep("right", np.array(self.right))
            self.right.flags.writeable = False
        for field in ("strike", "expiry", "rebate"):
            self._check(field)
        checks.one_of("rebate_at", self.rebate_at, tuple(REBATE_AT_HIT))
        checks.one_of("settle_in", self.settle_in, tuple(FOREIGN))
        checks.instance("payoff", self.payoff, Digital, Asian, Lookback, type(None))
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
            if self.monitoring is not None and not isinstance(self.payoff, Lookback):
                checks.reject("monitoring", self.monitoring > 0, self.monitoring, "None with no barrier or lookback")
