"""Each term of a trade, declared once. Its check, its column in a book, its rescaling and its bump all follow.

Here are the terms that any trade may have. A model or a payoff declares its own, in its own file.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any

from gpupricer.base import checks
from gpupricer.base.checks import FINITE, NON_NEGATIVE, POSITIVE, Range


class Unit(Enum):
    NUMBER = auto()
    MONEY = auto()
    TIME = auto()
    RATE = auto()
    VOL = auto()
    VARIANCE = auto()
    RATIO = auto()


PERCENT_FROM = {Unit.RATE: 1, Unit.VOL: 5, Unit.VARIANCE: math.inf, Unit.RATIO: math.inf}
"""The units that a book may give in percent. A plain number of this size is more likely one without its sign."""


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    """The name of the argument, and of the column in `Trades`."""
    allowed: Range | Mapping[str, float]
    """A range, or each word's code. A book also takes the words that follow the first in a key."""
    about: str
    unit: Unit = Unit.NUMBER
    default: float = 0.0
    """The value when none is given, which trades that have no such term hold too."""
    required: bool = False
    headers: str | None = ""
    """Its column in a book, if not its name, and then that column's other names. None if it has no column."""
    curve: str = ""
    """The column that holds its curve, if it may have one. Its own column is then a parallel shift."""
    vega: bool = False
    """Whether vega moves it, or the root of it if it is a variance."""
    at_most: str = ""
    goes_with: str = ""
    """Another field, which it may not exceed; and one that is above 0 just where this is given."""
    is_new: bool = False
    """Whether desks use its column's name for other things too, so that a book may mean something else by it."""

    @cached_property
    def column(self) -> str:
        return (self.headers or self.name).split()[0]

    @cached_property
    def words(self) -> dict[str, float]:
        """The proper words, if it takes words."""
        return {} if isinstance(self.allowed, Range) else {k.split()[0]: code for k, code in self.allowed.items()}


FIELDS: dict[str, Field] = {}
DEFAULTS: dict[str, float] = {}
"""The default of every column that a table may have."""


def reserve(name: str, default: float) -> None:
    """Take this name for a column. Two columns of one name would silently share their numbers."""
    if name in DEFAULTS:
        raise ValueError(f"{name!r} is declared already: use that field, or choose another name")
    DEFAULTS[name] = default


def declare(name: str, allowed: Range | Mapping[str, float], about: str, *rest: Any, **named: Any) -> Field:
    """Make a field known to the checks, the tables and the book's reader. The arguments are those of `Field`."""
    field = Field(name, allowed, about, *rest, **named)
    reserve(name, field.default)
    FIELDS[name] = field
    return field


_required = partial(declare, default=math.nan, required=True)
_required("sign", {"call c ce calls ca": 1, "put p pe puts pa": -1}, "the right",
          headers="right type option_type call_put put_call cp cp_flag")  # fmt: skip
_required("spot", POSITIVE, "the underlying's price", Unit.MONEY,
          headers="spot s s0 spot_price underlying_price stock_price")  # fmt: skip
_required("strike", NON_NEGATIVE, "the strike", Unit.MONEY, headers="strike k strike_price exercise_price")
_required("expiry", checks.TIME_AHEAD, "years, a tenor or a date", Unit.TIME, headers="expiry t maturity expiration "
          "expiry_date expiration_date maturity_date time_to_maturity time_to_expiry ttm tenor")  # fmt: skip
declare("rate", FINITE, "the rate, or a curve such as `0.25:3% 1:3.5%`", Unit.RATE, curve="rate_curve",
        headers="rate r interest_rate risk_free_rate domestic_rate")  # fmt: skip
declare("dividend_yield", FINITE, "the yield or foreign rate, or a curve", Unit.RATE, curve="yield_curve",
        headers="dividend_yield q div_yield yield foreign_rate")  # fmt: skip
YES_OR_NO = {"true yes y t 1": 1, "false no n f 0": 0}
declare("future", YES_OR_NO, "whether the spot is a futures price", is_new=True)
declare("foreign", {"domestic": 0, "foreign": 1}, "the price's currency", headers="settle_in")
declare("exercise", {"european e eu euro": 0, "american a am amer": 1, "bermudan b": 2}, "the style",
        headers="exercise exercise_style exercise_type")  # fmt: skip
for _side, _none in (("lower", 0.0), ("upper", math.inf)):
    declare(_side, POSITIVE, f"the {_side} barrier", Unit.MONEY, _none, headers=f"{_side}_barrier")
    declare(f"{_side}_in", {"out ko knock_out": 0, "in ki knock_in": 1}, "its kind", headers=f"{_side}_kind")
    declare(f"{_side}_touched", YES_OR_NO, "whether it was touched before today")
declare("rebate", FINITE, "paid on a knock-out, or if a knock-in never comes in", Unit.MONEY)
declare("rebate_at_hit", {"hit": 1, "expiry": 0}, "when a knock-out pays it", default=1.0, headers="rebate_at")
declare("monitoring", checks.DATE_COUNT, "a count of equally spaced dates; blank is continuous")
declare("barrier_from", checks.TIME, "when the barriers come alive", Unit.TIME, is_new=True)
declare("barrier_to", checks.TIME, "when they lapse", Unit.TIME, math.inf, is_new=True)
declare(
    "strike_time", checks.TIME_AHEAD, "when the strike is set, at `strike` times the spot", Unit.TIME, -1, is_new=True
)
declare("pay_time", checks.TIME_AHEAD, "when what is due at expiry is paid", Unit.TIME, -1, is_new=True)
declare("quanto_rate", FINITE, "a quanto's rate, or its curve", Unit.RATE, math.nan, is_new=True)
declare("quanto_vol", NON_NEGATIVE, "the volatility of its exchange rate", Unit.VOL, is_new=True)
declare("quanto_correlation", checks.CORRELATION, "that rate's correlation with the asset", Unit.RATIO, is_new=True)
COMMON = tuple(FIELDS.values())

VOL = declare("vol", NON_NEGATIVE, "the volatility, or under `black_scholes` a curve", Unit.VOL, required=True,
              curve="vol_curve", vega=True, headers="vol volatility sigma σ")  # fmt: skip
FIXINGS = declare("fixings", checks.DATE_COUNT, "the count of equally spaced fixings still to come", required=True)
CURVES = {field.name: field.curve for field in FIELDS.values() if field.curve}


class Value:
    """Base of the frozen dataclasses that check their fields when built."""

    def _keep(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check(self, name: str, allowed: Range | None = None) -> None:
        rule = allowed or FIELDS[name].allowed
        if isinstance(rule, Range):
            self._keep(name, checks.checked(name, getattr(self, name), rule))
        else:
            checks.one_of(name, getattr(self, name), tuple(FIELDS[name].words))
