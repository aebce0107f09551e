"""The terms of contracts as a table. It holds no number of any market."""

from __future__ import annotations

from gpupricer.base import checks
from gpupricer.base.columns import Column, Columns
from gpupricer.base.fields import DEFAULTS, Unit, declare


class Exercise:
    """The codes of the `exercise` column. They are plain ints, because CuPy refuses an enum as an operand."""

    EUROPEAN, AMERICAN, BERMUDAN = range(3)
    NAMES = ("European", "American", "Bermudan")


class On:
    """The codes of the `on` column, which says what a payoff on several assets applies to."""

    EACH, BASKET, WORST, BEST = range(4)
    NAMES = ("each", "basket", "worst", "best")


_ON = {
    "basket spread sum": On.BASKET,
    "worst_of worst min wo wof w/o minimum worst_performer": On.WORST,
    "best_of best max bo bof b/o maximum best_performer": On.BEST,
}
declare("on", _ON, "of several assets, what the payoff and the barriers apply to", is_new=True)
declare("weight", checks.FINITE, "the asset's weight in that", Unit.NUMBER, 1.0, is_new=True)
NO_BARRIERS = {name: DEFAULTS[name] for name in DEFAULTS if name.startswith(("lower", "upper", "rebate"))}
TERMS_BY_ASSET = frozenset({"weight", "initial"})
"""The terms that a contract on several assets has once for each."""


class Terms(Columns):
    """The terms that any contract may have. A payoff declares its other fields in its own file."""

    sign, strike, exercise, foreign, cash, fixings = Column(), Column(), Column(), Column(), Column(), Column()
    expiry = Column()
    """It counts from now, while every other time counts from when it was set."""
    strike_time, on, weight = Column(), Column(), Column()
    lower, lower_in, lower_touched = Column(), Column(), Column()
    upper, upper_in, upper_touched = Column(), Column(), Column()
    rebate, rebate_at_hit, monitoring, barrier_from, barrier_to = Column(), Column(), Column(), Column(), Column()
    exercise_times, fixing_times, monitoring_times, call_times = Column(0.0), Column(0.0), Column(0.0), Column(0.0)
    delay = Column(0.0)
    """The years from the expiry to its payment."""
    script_number = Column(0.0)
    """A list column, whose `owners` are the scripts of a book."""
    monitors_expiry = Column(0.0)
    """Whether the expiry counts among listed monitoring dates, as it does for a lookback."""
    payoff = Column(0.0)
    """A place in `PAYOFFS`."""
    assets = Column(0.0)
    """How many assets the contract is on, if it is priced under `Correlated`."""
    correlation = Column(0.0)
    """The number of the list that holds the Cholesky factor of their correlations."""
