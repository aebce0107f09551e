"""What a payoff is: a few functions in NumPy, the terms that they read, and what else it offers the engines."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import Enum, auto
from functools import cache, partial
from typing import Any, NamedTuple

from gpupricer.base.arrays import Array, as_column
from gpupricer.base.fields import Field, Value
from gpupricer.contracts.regression import several
from gpupricer.dates.timeline import Timeline
from gpupricer.models.interface import Formula, PerTrade, Toolkit, Traits
from gpupricer.tracing import Function, Functions, Inputs, Trace, size_term, trace
from gpupricer.trades.batch import Trades


class Profile(Enum):
    """The functions of the spot alone that formulas, grids and trees know."""

    LINEAR = auto()
    STEP = auto()


class Control(NamedTuple):
    """Describes a payoff's control variate.

    It is subtracted whole, so the half-width stays that of independent samples.
    """

    applies: Callable[[Trades, Traits, bool, Array], Any]
    """Is also told whether the scheme is exact, and where the spot has a heavy tail."""
    value: Callable[[Trades, Toolkit], Array]
    tames: bool = False
    """Whether it leaves a bounded payoff."""


class Ratio(NamedTuple):
    """A payoff that is the final spot times one ratio, which starts as `level` over the spot, and between dates moves
    as 1 / spot does. It has a `drop` or a `side`."""

    level: Array
    drop: Any = None
    """What each fixing takes off the ratio. It pays what is left, or where `is_short` what is lacking."""
    is_short: Any = False
    side: Any = None
    """1 if each monitoring date raises it to 1, or −1 if that lowers it. It pays `side` times the ratio, …"""
    asset: Any = 0.0
    cash: Any = 0.0
    """… and so much of the asset and of cash."""
    floats: bool = False
    """Whether it is the final spot that an average is set against. `level` is then the part of it that is known."""


class GeometricLaw(NamedTuple):
    """What the different geometric averages of a batch are made of, with a row for each."""

    dates: Timeline
    shares: Array
    """The share of each period's log-return that the average takes."""
    growth: Array
    """The logarithm of the forward's growth in each period."""
    log_level: Array
    """The logarithm of the average over today's spot, if the spot followed its forward."""
    place: Array
    """Each trade's row."""


class Variate(NamedTuple):
    """A control variate, with the terms that its function reads."""

    function: Function
    terms: Mapping[str, PerTrade]
    control: Control


@dataclass(frozen=True, eq=False)
class Payoff:
    name: str
    functions: Functions
    terms: Mapping[str, str | PerTrade]
    """Each is a column of the trades, or a function of them."""
    _: KW_ONLY
    ladder: tuple[str, ...] | None = None
    """The terms that may differ among trades that share paths. None takes all that only the expiry needs."""
    state: Mapping[str, str | PerTrade] = field(default_factory=dict)
    """The first value of each part of the state."""
    by_date: Mapping[str, Callable[[Trades, Any], Array]] = field(default_factory=dict)
    """Terms with a column for each period of a timeline, or for None the last date's."""
    masks: Collection[Any] = ()
    """Those columns and functions that give True or False."""
    in_money: bool = False
    """Whether the functions see money as it is. Otherwise their terms are measured in today's spot."""
    fields: tuple[Field, ...] = ()
    value_of: Callable[[Mapping[str, float]], Any] = lambda _: None
    """Its value class, from its fields."""
    profile: Profile | None = None
    extreme: PerTrade | None = None
    """1 if `on_date` is to see the highest spot that is monitored, or −1 the lowest. Otherwise it sees the fixings."""
    is_linear: bool = False
    """Whether it is the spot less the strike, whose value is the same under every model."""
    is_discounted: bool = True
    expires: bool = True
    """A future's gains are paid as they come, and a share has no expiry."""
    is_continuous: bool = True
    """Whether the payoff is continuous in the spot."""
    is_average: bool = False
    """Whether it pays on an average of spots, which few paths are enough to judge."""
    watches: bool = False
    """Whether `on_date` compares the spot with something, as a barrier does."""
    notional: PerTrade = lambda trades: trades.raw("spot")
    """What `tol` is a share of."""
    is_positive: PerTrade = lambda _: True
    grows: PerTrade | None = lambda trades: trades.sign > 0
    """Whether it has no bound as the spot rises. None leaves that to be tried."""
    formula: Formula | None = None
    ratio: Callable[[Trades], Ratio] | None = None
    geometric: Callable[[Trades], GeometricLaw] | None = None
    """If it is a call or a put on a geometric average: what that is made of."""
    control: Control | None = None
    parts: Callable[[Trades], list[tuple[Any, Trades]]] | None = None
    """Other payoffs, each with a weight, whose sum it is if there is no early exercise."""
    passing: Callable[[Trades], dict[str, Any]] | None = None
    """The columns once `elapsed` has passed some of its dates, with the spot where it is."""
    on_basket: Callable[[int], Variate] | None = None
    """Its control variate on a basket of so many assets."""
    for_several: Callable[[int], Payoff] | None = None
    """The same with the terms that so many assets need."""
    levels: tuple[str, ...] = ()
    """Its fields that hold a past value of the spot."""
    lone_spot: PerTrade | None = None
    """If it sees each of several assets: the spot of the first alone on which it would pay the same."""
    assets: int = 0
    """How many its functions see: as `spot` if they see money, and else as `terms.assets`, weighted."""
    trial_calls: int = 1
    """How often tracing calls each function, to see that it does the same every time."""
    _traces: dict[bool, Trace] = field(default_factory=dict, init=False)

    @property
    def code(self) -> float:
        return float(PAYOFFS.index(self))

    @cache  # noqa: B019 (a script is traced for its assets before it gets here)
    def _on_several(self, count: int, on: int) -> Payoff:
        own = self.for_several(count) if self.for_several else self
        variate = self.on_basket(count) if self.on_basket and on == 1 else None
        regression = self.functions.regression and several(count, len(self.state), on)
        functions = own.functions._replace(regression=regression, control=variate and variate.function)
        terms = {**own.terms, **sizes_of_assets(count), **(variate.terms if variate else {})}
        return replace(
            own,
            functions=functions,
            terms=terms,
            by_date=own.by_date if own.in_money else {},
            control=variate and variate.control,
            assets=count,
        )

    def on_several(self, count: int, on: int) -> Payoff:
        return self if self.assets else self._on_several(count, on)

    def traced(self, exercises: bool = False) -> Trace:
        """Trace the payoff's functions. With `exercises`, it has the regression of least squares."""
        if exercises not in self._traces:
            functions = self.functions._replace(**{"control" if exercises else "exercise": None})
            given = (self.state, self.terms, self.by_date)
            state, terms, by_date = ({name: each[name] in self.masks for name in each} for each in given)
            inputs = Inputs(state, terms, by_date, self.in_money, self.assets, calls=self.trial_calls)
            self._traces[exercises] = trace(self.name, functions, inputs, () if exercises else self.ladder)
        return self._traces[exercises]

    def table(self, traced: Trace, name: str, trades: Trades, dates: Timeline | None, logarithmic: bool) -> Array:
        """Do the arithmetic on terms alone, once.

        Return a row for each trade, or with `dates` for each of its periods.
        """

        def read(kind: str, key: Any) -> Any:
            if kind in ("by_date", "last"):
                return self.by_date[key](trades, dates if kind == "by_date" else None)
            source = "unit" if kind == "unit" else (self.state if kind == "start" else self.terms)[key]
            column = trades.raw(source) if isinstance(source, str) else source(trades)
            return column if dates is None else as_column(column)

        columns = traced.tables[name].run(read, logarithmic)
        table = trades.xp.empty((*(dates.ends.shape if dates else (trades.size,)), len(columns)))
        for place, column in enumerate(columns):
            table[..., place] = column
        return table


class PayoffValue(Value):
    """Base of the classes that `Option` takes as its payoff. Those of their fields that are declared become columns."""

    def _payoff(self) -> Payoff:
        raise NotImplementedError


def sizes_of_assets(count: int) -> dict[str, PerTrade]:
    """Return the terms that turn the growth of each asset into its weighted spot."""
    return {size_term(k): partial(_size, k) for k in range(count)}


def _size(k: int, trades: Trades) -> Array:
    return trades.asset(k).weight * trades.asset(k).spot


def columns(*names: str) -> dict[str, Any]:
    """Return terms that are the trades' own columns."""
    return dict(zip(names, names, strict=True))


PAYOFFS: list[Payoff] = []
"""Filled by `gpupricer.contracts`. A trade's `payoff` is a place in it."""
