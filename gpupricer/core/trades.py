"""A batch of trades as flat columns: the one form that engines see, from arrays or from a book."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.core.arrays import Array, distinct_rows, groups, holds_anywhere, is_array, namespace, to_host

SAME_DATE = 1e-9
"""Dates closer than this share of the expiry are one date."""


class Dynamics(IntEnum):
    BLACK_SCHOLES = 0
    CEV = 1
    HESTON = 2
    UNCERTAIN_VOL = 3


class Exercise(IntEnum):
    EUROPEAN = 0
    AMERICAN = 1
    BERMUDAN = 2


class Payoff(IntEnum):
    VANILLA = 0
    DIGITAL = 1
    ASIAN = 2
    GEOMETRIC_ASIAN = 3
    LOOKBACK = 4
    FLOATING_LOOKBACK = 5


NO_BARRIERS = {
    "lower": 0.0,
    "upper": math.inf,
    "lower_in": 0.0,
    "upper_in": 0.0,
    "lower_touched": 0.0,
    "upper_touched": 0.0,
    "rebate": 0.0,
    "rebate_at_hit": 1.0,
}
CURVES = {"rate": "rate_curve", "dividend_yield": "yield_curve", "vol": "vol_curve"}
"""A trade with a curve holds a parallel shift of it in the plain column."""
LISTS = ("dividends", "exercise_times", *CURVES.values())
"""Columns that hold the number of a list in the batch's `Lists`, or 0 for none."""

DEFAULTS: dict[str, float] = {
    **dict.fromkeys(("sign", "spot", "strike", "expiry"), math.nan),
    **dict.fromkeys(("rate", "dividend_yield", "foreign", "model", "exercise", "payoff", "monitoring"), 0.0),
    **dict.fromkeys(("vol", "vol_min", "vol_max", "v0", "kappa", "theta", "xi", "rho"), 0.0),
    **dict.fromkeys(("beta", "bound", "cash", "past_average", "dividend_scale"), 1.0),
    **dict.fromkeys(("fixings", "past_fixings", *LISTS), 0.0),
    **NO_BARRIERS,
    "past_extreme": 0.0,  # the best spot that a fixed-strike lookback has seen, if any
    "was_exercisable": 0.0,  # whether one of a Bermudan's dates has passed, with the spot where it is
    "elapsed": 0.0,  # years since the dates and curves were set; `expiry` always counts from now
    **dict.fromkeys(("pinned_steps", "pinned_dates"), 0.0),  # a simulation's sizes, kept across scenarios
    "tolerance": math.inf,  # in price units
}


@dataclass(frozen=True)
class Lists:
    """Lists of dated entries, shared among trades. List 0 is empty.

    An entry is (time, cash, fraction) for dividends, (time, value) for curves and (time,) for exercise.
    """

    starts: Array
    counts: Array
    entries: Array

    @classmethod
    def of(cls, lists: Sequence[Array]) -> Lists:
        """Number these lists from 1."""
        counts = np.array([0, *map(len, lists)])
        return cls(np.cumsum(counts) - counts, counts, np.concatenate(lists))

    def padded(self, numbers: Array) -> Array:
        """Shape (fields, trades, longest), with infinite times and zero values past each list's end."""
        counts = self.counts[numbers]
        places = np.arange(counts.max(initial=0))
        present = places < counts[:, None]
        table = np.zeros((*present.shape, self.entries.shape[1]))
        table[..., 0] = np.inf
        table[present] = self.entries[(self.starts[numbers][:, None] + places)[present]]
        return np.moveaxis(table, -1, 0)


class Kind(NamedTuple):
    """What trades must have in common to go through an engine together."""

    model: Dynamics
    exercise: Exercise
    payoff: Payoff
    barriers: int
    knock_ins: int
    discrete: bool
    dividends: bool
    curves: bool

    @property
    def european(self) -> bool:
        return self.exercise == Exercise.EUROPEAN

    @property
    def path_dependent_payoff(self) -> bool:
        return self.payoff >= Payoff.ASIAN

    @property
    def plain(self) -> bool:
        """Whether the price depends on the law of the final spot alone, and that on no dividend."""
        return self.european and not (self.barriers or self.dividends or self.path_dependent_payoff)

    def __str__(self) -> str:
        barrier = ("", "a barrier", "two barriers")[self.barriers]
        extras = [barrier, "discrete monitoring" * self.discrete, "dividends" * self.dividends, "curves" * self.curves]
        listed = " and ".join(filter(None, extras))
        name = f"{self.exercise.name.title()} {self.payoff.name.lower()} options"
        return f"{name}{' with ' if listed else ''}{listed} under {self.model.name.lower()}"


_RADIX = 8
_PLACE_VALUES = tuple(_RADIX**place for place in range(8))


@cache
def _decode(code: int) -> Kind:
    model, exercise, payoff, barriers, knock_ins, *flags = (code // value % _RADIX for value in _PLACE_VALUES)
    return Kind(Dynamics(model), Exercise(exercise), Payoff(payoff), barriers, knock_ins, *map(bool, flags))


class Trades:
    """Columns of float64, read as attributes. One that is the same for every trade may be stored as a scalar.

    `origin` is each trade's row in the batch that the user gave.
    """

    def __init__(self, size: int, columns: Mapping[str, Any], lists: Mapping[str, Lists], xp: Any = np) -> None:
        self.size, self.columns, self.lists, self.xp = size, columns, lists, xp
        self.raw: Callable[[str], Any] = {**DEFAULTS, **columns}.__getitem__
        """A column as stored: cheap to test, since an unused one is a scalar."""

    def __getattr__(self, name: str) -> Array:
        if name == "origin":
            column = self.columns.get(name)
            column = self.xp.arange(self.size) if column is None else column
        elif name in DEFAULTS:
            column = self.raw(name)
            if not is_array(column):
                value, column = column, self.xp.empty(self.size)
                column.fill(value)
        else:
            raise AttributeError(name)
        self.__dict__[name] = column
        return column

    def uses(self, name: str) -> bool:
        return name in self.columns and holds_anywhere(self.columns[name] != DEFAULTS[name])

    def replace(self, **columns: Any) -> Trades:
        return Trades(self.size, {**self.columns, **columns}, self.lists, self.xp)

    def replace_where(self, where: Any, **columns: Any) -> Trades:
        return self.replace(**{name: self.xp.where(where, new, getattr(self, name)) for name, new in columns.items()})

    def take(self, rows: Array) -> Trades:
        taken = {name: column[rows] if is_array(column) else column for name, column in self.columns.items()}
        return Trades(len(rows), {"origin": rows, **taken}, self.lists, self.xp)

    def renumbered(self) -> Trades:
        """The same trades as a batch of their own."""
        return Trades(self.size, {name: c for name, c in self.columns.items() if name != "origin"}, self.lists, self.xp)

    def moved_to(self, xp: Any) -> Trades:
        if xp is self.xp:
            return self
        move = to_host if xp is np else xp.asarray
        moved = {name: move(column) if is_array(column) else column for name, column in self.columns.items()}
        return Trades(self.size, moved, self.lists, xp)

    def distinct_rows(self) -> tuple[Array, Array]:
        """One row for each different trade, and every trade's place among those."""
        varying = [column for name, column in self.columns.items() if name != "origin" and is_array(column)]
        return distinct_rows(varying or [np.zeros(self.size)])

    def distinct(self) -> tuple[Trades, Array]:
        first, inverse = self.distinct_rows()
        return self.take(first), inverse

    def rescaled(self, unit: Array) -> Trades:
        """The same trades with all money measured in `unit`, so that alike trades become equal."""
        money = ("spot", "strike", "lower", "upper", "rebate", "past_extreme", "tolerance")
        columns = {name: self.raw(name) / unit for name in money if self.uses(name)}
        if self.uses("payoff"):
            columns["cash"] = np.where(self.payoff == Payoff.DIGITAL, self.cash / unit, 1.0)
            columns["past_average"] = np.where(self.past_fixings > 0, self.past_average / unit, 1.0)
        if self.uses("beta"):
            columns["vol"] = self.vol * unit ** (self.beta - 1)
        if self.uses("dividends"):
            columns["dividend_scale"] = self.dividend_scale / unit
        return self.replace(**columns)

    def notional(self) -> Any:
        """What `tol` is a share of: the spot, or the most that a digital pays."""
        if not self.uses("payoff"):
            return self.raw("spot")
        paid = self.xp.maximum(abs(self.cash), abs(self.rebate))
        return self.xp.where((self.payoff == Payoff.DIGITAL) & (paid > 0), paid, self.spot)

    def list_lengths(self, name: str) -> Array:
        numbers = to_host(getattr(self, name)).astype(np.int64)
        return self.lists[name].counts[numbers] if self.uses(name) else numbers

    def listed(self, name: str) -> Array:
        """A list column as `Lists.padded` gives it, with times as they were set."""
        return self.lists[name].padded(to_host(getattr(self, name)).astype(np.int64))

    def dividend_table(self) -> tuple[Array, Array, Array]:
        """Times from now, cash and fractions. A dividend that can have no effect has an infinite time."""
        times, cash, fraction = self.listed("dividends")
        was_ahead, times = times > 0, times - self.elapsed[:, None]
        counts = was_ahead & (times > 0) & (times <= self.expiry[:, None] * (1 + SAME_DATE)) & (cash + fraction > 0)
        return np.where(counts, times, np.inf), cash * counts * self.dividend_scale[:, None], fraction * counts

    def by_kind(self) -> Iterator[tuple[Kind, Array | None]]:
        """Each kind in the batch with its rows, or with None if it is the only one."""
        raw = self.raw
        features = (
            raw("model"),
            raw("exercise"),
            raw("payoff"),
            1 * (raw("lower") > 0) + (raw("upper") < math.inf),
            raw("lower_in") + raw("upper_in"),
            raw("monitoring") > 0,
            raw("dividends") > 0,
            raw("rate_curve") + raw("yield_curve") + raw("vol_curve") > 0,
        )
        code: Any = sum(map(operator.mul, features, _PLACE_VALUES))
        if not self.size:
            return
        if is_array(code) and code.min() != code.max():
            code = to_host(code)
            yield from ((_decode(int(code[rows[0]])), self.xp.asarray(rows)) for rows in groups(code))
        else:
            yield _decode(int(code[0] if is_array(code) else code)), None

    @classmethod
    def of(cls, shape: tuple[int, ...], columns: Mapping[str, Any], lists: Mapping[str, Lists]) -> Trades:
        """Flatten columns that broadcast to `shape`."""
        if not shape:
            return cls(1, dict(zip(columns, map(float, columns.values()), strict=True)), lists)
        xp = namespace(*columns.values())

        def flat(column: Any) -> Any:
            if not is_array(column):
                return float(column)
            column = xp.asarray(column, dtype=np.float64)
            if column.shape != shape:
                column, narrow = xp.empty(shape), column
                column[...] = narrow
            return column.ravel()

        return cls(math.prod(shape), {name: flat(column) for name, column in columns.items()}, lists, xp)
