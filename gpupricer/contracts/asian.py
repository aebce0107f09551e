"""Calls and puts on an average."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gpupricer.contracts.vanilla import intrinsic
from gpupricer.core import checks
from gpupricer.core.arrays import Array, Numbers, holds_anywhere
from gpupricer.core.dynamics import Formula, Toolkit
from gpupricer.core.fields import FIXINGS, Unit, declare
from gpupricer.core.payoffs import Control, Payoff, PayoffValue, Ratio, columns
from gpupricer.core.timeline import passed, plannable, timeline
from gpupricer.core.trades import Kind, Trades
from gpupricer.errors import InvalidInput
from gpupricer.tracing import Functions

_FIELDS = (
    FIXINGS,
    declare("past_fixings", checks.PAST_DATE_COUNT, "the count of fixings that are known"),
    declare("past_average", checks.POSITIVE, "their average", Unit.MONEY, goes_with="past_fixings"),
)


@dataclass(frozen=True, eq=False)
class Asian(PayoffValue):
    """Pays on an average of spots, in place of the final one.

    Parameters
    ----------
    fixings : array_like
        The count of equally spaced spots still to come. The last is at expiry.
    average : {"arithmetic", "geometric"}
    past_fixings, past_average : array_like, optional
        For a trade that is part-way through: the count of spots that are known, and their average.

    Examples
    --------
    >>> monthly = gp.Option("call", 100, 1, payoff=gp.Asian(12, "geometric"))
    >>> print(gp.price(monthly, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(4))
    5.9402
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

    def _payoff(self) -> Payoff:
        return ARITHMETIC if self.average == "arithmetic" else GEOMETRIC


def _add_logarithm(spot: Any, state: Any, terms: Any) -> None:
    state.logarithms += np.log(spot)


def _add_spot(spot: Any, state: Any, terms: Any) -> None:
    state.total += spot
    state.logarithms += np.log(spot)


def _control(spot: Any, state: Any, terms: Any) -> Any:
    """The geometric average of the fixings to come, with their share of the weight."""
    average = np.exp(state.logarithms / terms.to_come) * (terms.to_come / terms.count)
    return np.fmax(terms.sign * average - terms.sign * terms.control_strike, 0)


def _to_come(trades: Trades) -> Array:
    return trades.fixings - passed(trades, trades.fixings)


def _count(trades: Trades) -> Array:
    return trades.past_fixings + _to_come(trades)


def _past_logarithms(trades: Trades, unit: Any = 1.0) -> Array:
    return trades.past_fixings * np.log(np.where(trades.past_fixings > 0, trades.past_average / unit, 1))


def _control_strike(trades: Trades) -> Array:
    """The past fixings are known, so they move into the strike."""
    return np.maximum(trades.strike - (1 - _to_come(trades) / _count(trades)) * trades.past_average, 0)


def _row_sums(table: Array) -> Array:
    """Sums in an order that padding does not change."""
    return table.cumsum(axis=1)[:, -1]


def _geometric_value(trades: Trades, _: Trades, tools: Toolkit) -> Array:
    """Under Black-Scholes the average is lognormal (Kemna and Vorst, 1990). Cash dividends are not allowed for."""
    result = trades.xp.empty(trades.size)
    for rows in plannable(trades):
        part = trades.take(rows)
        laws, place = part.replace(sign=1.0, strike=0.0, tolerance=0.0).distinct()  # a ladder of strikes shares one
        dates = timeline(laws)
        count = laws.past_fixings + _row_sums(dates.fixings)
        moved = dates.fixings[:, ::-1].cumsum(axis=1)[:, ::-1] / count[:, None]  # by each period, as a share
        growth = (dates.rate - dates.dividend_yield - dates.variance / 2) * dates.lengths
        growth += np.log(np.maximum(dates.keeps, 1e-300))
        variance = np.maximum(_row_sums(moved**2 * dates.variance * dates.lengths), 1e-30)
        log_forward = _past_logarithms(laws, laws.spot) / count + _row_sums(moved * growth) + variance / 2
        rate = _row_sums(dates.rate * dates.lengths)
        average = {"rate": rate[place], "dividend_yield": (rate - log_forward)[place], "vol": np.sqrt(variance)[place]}
        result[rows] = tools.lognormal(part.replace(expiry=1.0, **average), False)
    return result


def _control_value(trades: Trades, tools: Toolkit) -> Array:
    share = _to_come(trades) / _count(trades)
    return share * _geometric_value(
        trades.replace(strike=_control_strike(trades) / share, past_fixings=0.0), trades, tools
    )


def _ratio(trades: Trades) -> Ratio:
    """What the average still lacks of the strike, over the spot."""
    count = _count(trades)
    lacking = trades.strike - trades.past_fixings * trades.past_average / count
    return Ratio(lacking, drop=1 / count, is_short=trades.sign > 0)


def _has_control(trades: Trades, kind: Kind, is_exact: bool, has_heavy_tail: Array) -> bool:
    return kind.model.is_lognormal and is_exact and not kind.barriers


def _passing(trades: Trades, is_geometric: bool) -> dict[str, Any]:
    gone, past = passed(trades, trades.fixings), trades.past_average
    share = gone / np.maximum(trades.past_fixings + gone, 1)
    average = past ** (1 - share) * trades.spot**share if is_geometric else past * (1 - share) + trades.spot * share
    return {"past_fixings": trades.past_fixings + gone, "past_average": average}


def _asian(given: Any, average: str) -> Asian:
    return Asian(average=average, **(given if given["past_fixings"] else {"fixings": given["fixings"]}))


_TERMS = columns("sign", "strike") | {"count": _count, "to_come": _to_come, "control_strike": _control_strike}
ARITHMETIC = Payoff(
    "asian",
    Functions(lambda _, state, terms: intrinsic(state.total / terms.count, state, terms), _add_spot, control=_control),
    _TERMS,
    ladder=("sign", "strike", "control_strike"),
    state={"total": lambda trades: trades.past_fixings * trades.past_average, "logarithms": lambda _: 0.0},
    fields=_FIELDS,
    value_of=lambda given: _asian(given, "arithmetic"),
    ratio=_ratio,
    control=Control(_has_control, _control_value),
    passing=lambda trades: _passing(trades, False),
)
GEOMETRIC = Payoff(
    "geometric_asian",
    Functions(lambda _, state, terms: intrinsic(np.exp(state.logarithms / terms.count), state, terms), _add_logarithm),
    _TERMS,
    ladder=("sign", "strike"),
    state={"logarithms": _past_logarithms},
    fields=_FIELDS,
    value_of=lambda given: _asian(given, "geometric"),
    formula=Formula(lambda kind: not kind.dividends, _geometric_value, rounding=1e-13, bump=2e-4),
    passing=lambda trades: _passing(trades, True),
)
