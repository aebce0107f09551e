"""Calls and puts on an average."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers, holds_anywhere, row_sums
from gpupricer.base.fields import FIXINGS, Unit, declare
from gpupricer.contracts.interface import Control, GeometricLaw, Payoff, PayoffValue, Ratio, columns
from gpupricer.contracts.vanilla import intrinsic
from gpupricer.dates.timeline import fixings_passed, fixings_to_come, plannable, timeline
from gpupricer.errors import InvalidInput
from gpupricer.models.interface import Formula, Toolkit, Traits
from gpupricer.models.mixed import models_of
from gpupricer.tracing import Functions
from gpupricer.trades.batch import Trades

PAST_FIXINGS = declare("past_fixings", checks.PAST_DATE_COUNT, "the count of fixings that are known")
PAST_AVERAGE = declare("past_average", checks.POSITIVE, "their average", Unit.MONEY, goes_with="past_fixings")
_FIELDS = (
    FIXINGS,
    PAST_FIXINGS,
    PAST_AVERAGE,
)


@dataclass(frozen=True, eq=False)
class Asian(PayoffValue):
    """Pays on an average of spots, in place of the final one.

    Parameters
    ----------
    fixings : array_like, optional
        The count of equally spaced spots still to come. The last is at expiry.
    average : {"arithmetic", "geometric"}
    times : sequence, optional
        In place of a count, the times of the spots still to come. Payment is at expiry.
    average_strike : bool
        Whether a call pays the final spot less the average. The option's strike is then 0.
    past_fixings, past_average : array_like, optional
        For a trade that is part-way through: the count of spots that are known, and their average.

    Examples
    --------
    >>> monthly = gp.Option("call", 100, 1, payoff=gp.Asian(12, "geometric"))
    >>> print(gp.price(monthly, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(4))
    5.9402
    """

    fixings: Numbers = None
    average: str = "arithmetic"
    _: KW_ONLY
    past_fixings: Numbers = 0
    past_average: Numbers = None
    times: Numbers = None
    average_strike: bool = False

    def __post_init__(self) -> None:
        if (self.fixings is None) == (self.times is None):
            raise InvalidInput("fixings and times are both given, or neither: give one of them")
        if self.times is None:
            self._check("fixings")
        else:
            self._keep("times", checks.schedule("times", self.times))
        checks.one_of("average_strike", self.average_strike, (False, True))
        self._check("past_fixings")
        checks.one_of("average", self.average, ("arithmetic", "geometric"))
        if self.past_average is None:
            checks.reject("past_fixings", self.past_fixings > 0, self.past_fixings, "0 without a past_average")
        else:
            self._check("past_average")
            if not holds_anywhere(self.past_fixings > 0):
                raise InvalidInput("past_fixings is 0, but must say how many spots past_average is the average of")

    def _payoff(self) -> Payoff:
        if self.average_strike:
            return AVERAGE_STRIKE if self.average == "arithmetic" else GEOMETRIC_STRIKE
        return ARITHMETIC if self.average == "arithmetic" else GEOMETRIC


def _add_logarithm(spot: Any, state: Any, terms: Any) -> None:
    state.logarithms += np.log(spot)


def _add_spot(spot: Any, state: Any, terms: Any) -> None:
    state.total += spot
    state.logarithms += np.log(spot)


def _control(spot: Any, state: Any, terms: Any) -> Any:
    """Return the geometric average of the fixings to come, with their share of the weight."""
    average = np.exp(state.logarithms / terms.to_come) * (terms.to_come / terms.count)
    return np.fmax(terms.sign * average - terms.sign * terms.control_strike, 0)


def _count(trades: Trades) -> Array:
    return trades[PAST_FIXINGS] + fixings_to_come(trades)


def _past_logarithms(trades: Trades, unit: Any = 1.0) -> Array:
    return trades[PAST_FIXINGS] * np.log(np.where(trades[PAST_FIXINGS] > 0, trades[PAST_AVERAGE] / unit, 1))


def _control_strike(trades: Trades) -> Array:
    """Return the control variate's strike. The past fixings are known, so they move into the strike."""
    return np.maximum(trades.strike - (1 - fixings_to_come(trades) / _count(trades)) * trades[PAST_AVERAGE], 0)


def _geometric_law(trades: Trades) -> GeometricLaw:
    laws, place = trades.replace(sign=1.0, strike=0.0, tolerance=0.0).distinct()  # a ladder of strikes shares one
    dates = timeline(laws)
    count = laws[PAST_FIXINGS] + row_sums(dates.fixings)
    shares = dates.fixings[:, ::-1].cumsum(axis=1)[:, ::-1] / count[:, None]
    growth = (dates.rate - dates.dividend_yield) * dates.lengths + np.log(np.maximum(dates.keeps, 1e-300))
    return GeometricLaw(
        dates, shares, growth, _past_logarithms(laws, laws.spot) / count + row_sums(shares * growth), place
    )


def _geometric_value(trades: Trades, _: Trades, tools: Toolkit, floats: bool = False) -> Array:
    """Price a geometric Asian.

    Under Black-Scholes the average is lognormal (Kemna and Vorst, 1990), and so is its ratio to the final spot, for a
    strike that `floats`. Cash dividends are not allowed for.
    """
    result = trades.xp.empty(trades.size)
    for rows in plannable(trades):
        part = trades.take(rows)
        dates, shares, growth, log_level, place = _geometric_law(part)
        variance = np.maximum(row_sums(shares**2 * dates.variance * dates.lengths), 1e-30)
        log_forward = log_level + (variance - row_sums(shares * dates.variance * dates.lengths)) / 2
        rate = row_sums(dates.rate * dates.lengths)
        if floats:
            part = part.replace(strike=part.spot * np.exp(log_forward)[place])
            log_forward = row_sums(growth)
            variance = np.maximum(row_sums((1 - shares) ** 2 * dates.variance * dates.lengths), 1e-30)
        average = {"rate": rate[place], "dividend_yield": (rate - log_forward)[place], "vol": np.sqrt(variance)[place]}
        result[rows] = tools.lognormal(part.replace(expiry=1.0, **average), False)
    return result


def _control_value(trades: Trades, tools: Toolkit) -> Array:
    share = fixings_to_come(trades) / _count(trades)
    own = trades.replace(strike=_control_strike(trades) / share, past_fixings=0.0, payoff=GEOMETRIC.code)
    is_lognormal = models_of(trades)[0][0].is_lognormal
    return share * (_geometric_value(own, trades, tools) if is_lognormal else tools.geometric(own))


def _ratio(trades: Trades) -> Ratio:
    """Return what the average still lacks of the strike, over the spot."""
    count = _count(trades)
    lacking = trades.strike - trades[PAST_FIXINGS] * trades[PAST_AVERAGE] / count
    return Ratio(lacking, drop=1 / count, is_short=trades.sign > 0)


def _floating_ratio(trades: Trades) -> Ratio:
    count = _count(trades)
    return Ratio(trades[PAST_FIXINGS] * trades[PAST_AVERAGE] / count, 1 / count, trades.sign < 0, floats=True)


def _has_control(trades: Trades, kind: Traits, is_exact: bool, has_heavy_tail: Array) -> Array:
    is_known = is_exact if kind.models[0].is_lognormal else kind.models[0].integrates_averages(trades)
    return (fixings_to_come(trades) > 0) & is_known & (not kind.barriers)


def with_fixings(trades: Trades, gone: Any) -> dict[str, Any]:
    """Return the columns once so many more have been fixed, with the spot where it is."""
    past, is_geometric = (
        trades[PAST_AVERAGE],
        (trades.payoff == GEOMETRIC.code) | (trades.payoff == GEOMETRIC_STRIKE.code),
    )
    level, share = trades.level(), gone / np.maximum(trades[PAST_FIXINGS] + gone, 1)
    average = np.where(is_geometric, past ** (1 - share) * abs(level) ** share, past * (1 - share) + level * share)
    return {"past_fixings": trades[PAST_FIXINGS] + gone, "past_average": average}


def _asian(given: Any, average: str, average_strike: bool = False) -> Asian:
    return Asian(average=average, average_strike=average_strike, **{k: v for k, v in given.items() if np.any(v)})


_TERMS = columns("sign", "strike") | {"count": _count, "to_come": fixings_to_come, "control_strike": _control_strike}
ARITHMETIC = Payoff(
    "asian",
    Functions(lambda _, state, terms: intrinsic(state.total / terms.count, state, terms), _add_spot, control=_control),
    _TERMS,
    ladder=("sign", "strike", "control_strike"),
    state={"total": lambda trades: trades[PAST_FIXINGS] * trades[PAST_AVERAGE], "logarithms": lambda _: 0.0},
    fields=_FIELDS,
    value_of=lambda given: _asian(given, "arithmetic"),
    is_average=True,
    ratio=_ratio,
    levels=("past_average",),
    control=Control(_has_control, _control_value),
    passing=lambda trades: with_fixings(trades, fixings_passed(trades)),
)
GEOMETRIC = Payoff(
    "geometric_asian",
    Functions(lambda _, state, terms: intrinsic(np.exp(state.logarithms / terms.count), state, terms), _add_logarithm),
    _TERMS,
    ladder=("sign", "strike"),
    state={"logarithms": _past_logarithms},
    fields=_FIELDS,
    value_of=lambda given: _asian(given, "geometric"),
    geometric=_geometric_law,
    is_average=True,
    formula=Formula(lambda kind: not kind.dividends, _geometric_value, rounding=1e-13, bump=2e-4),
    passing=lambda trades: with_fixings(trades, fixings_passed(trades)),
)
AVERAGE_STRIKE = replace(
    ARITHMETIC,
    name="average_strike_asian",
    functions=Functions(
        lambda spot, state, terms: np.fmax(terms.sign * (spot - state.total / terms.count), 0), _add_spot
    ),
    value_of=lambda given: _asian(given, "arithmetic", True),
    grows=lambda _: True,
    ratio=_floating_ratio,
    control=None,
)
GEOMETRIC_STRIKE = replace(
    GEOMETRIC,
    name="geometric_average_strike_asian",
    functions=Functions(
        lambda spot, state, terms: np.fmax(terms.sign * (spot - np.exp(state.logarithms / terms.count)), 0),
        _add_logarithm,
    ),
    value_of=lambda given: _asian(given, "geometric", True),
    geometric=None,
    grows=lambda _: True,
    formula=Formula(lambda kind: not kind.dividends, partial(_geometric_value, floats=True), rounding=1e-13, bump=2e-4),
)
