"""A batch of trades as flat columns: the one form that engines see, from arrays or from a book."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpupricer.base.arrays import Array, choose, distinct_rows, groups, holds_anywhere, is_array, namespace, to_host
from gpupricer.base.fields import COMMON, CURVES, DEFAULTS, Unit
from gpupricer.contracts.interface import PAYOFFS, Payoff, Profile
from gpupricer.models.interface import MODELS, Dynamics

T = TypeVar("T")
SAME_DATE = 1e-9
"""Dates closer than this share of the expiry are one date."""


class Exercise:
    """The codes of the `exercise` column. They are plain ints, because CuPy refuses an enum as an operand."""

    EUROPEAN, AMERICAN, BERMUDAN = range(3)
    NAMES = ("European", "American", "Bermudan")


class On:
    """The codes of the `on` column, which says what a payoff on several assets applies to."""

    EACH, BASKET, WORST, BEST = range(4)
    NAMES = ("each", "basket", "worst", "best")


NO_BARRIERS = {name: DEFAULTS[name] for name in DEFAULTS if name.startswith(("lower", "upper", "rebate"))}
LISTS = (
    "dividends",
    "exercise_times",
    "fixing_times",
    "monitoring_times",
    "call_times",
    "step_times",
    *CURVES.values(),
)
"""Columns that hold the number of a list in the batch's `Lists`, or 0 for none."""
_MONEY = (*(field.name for field in COMMON if field.unit is Unit.MONEY), "tolerance")

DEFAULTS.update(
    dict.fromkeys(("model", "payoff", *LISTS), 0.0),
    dividend_scale=1.0,
    assets=0.0,  # their count, for a trade under `Correlated`
    correlation=0.0,  # the number of the list that holds its factor
    unit=1.0,  # the money that 1 stands for, once a script or a trade with a surface is rescaled
    surface=0.0,  # its number among the `owners` of the lists of that name
    surface_spot=0.0,  # the spot and `vol` that it was given with, which no bump or rescaling moves
    surface_vol=0.0,
    was_exercisable=0.0,  # whether one of a Bermudan's dates has passed, with the spot where it is
    elapsed=0.0,  # years since the dates and curves were set; `expiry` always counts from now
    pinned_steps=0.0,  # a simulation's sizes, kept across scenarios
    pinned_dates=0.0,
    tolerance=math.inf,  # in price units
)


@dataclass(frozen=True)
class Lists:
    """Lists of dated entries, shared among trades. List 0 is empty.

    An entry is (time, cash, fraction) for dividends, (time, value) for curves and call dates, else (time,).
    """

    starts: Array
    counts: Array
    entries: Array
    owners: tuple[Any, ...] = ()
    """The value that each list from 1 on belongs to, if any."""

    @classmethod
    def of(cls, lists: Sequence[Array], owners: tuple[Any, ...] = ()) -> Lists:
        """Number these lists from 1."""
        counts = np.array([0, *map(len, lists)])
        return cls(np.cumsum(counts) - counts, counts, np.concatenate(lists), owners)

    def padded(self, numbers: Array) -> Array:
        """Shape (fields, trades, longest), with infinite times and zero values past each list's end."""
        counts, xp = self.counts[numbers], namespace(numbers)
        places = xp.arange(int(counts.max()) if counts.size else 0)
        present = places < counts[:, None]
        table = self.entries.T[:, (self.starts[numbers][:, None] + places) * present]
        table[0], table[1:] = xp.where(present, table[0], np.inf), xp.where(present, table[1:], 0)
        return table

    def followed_by(self, other: Lists) -> Lists:
        """These lists, and then the other's from 1 on."""
        starts, counts = other.starts[1:] + len(self.entries), other.counts[1:]
        pairs = zip((self.starts, self.counts, self.entries), (starts, counts, other.entries), strict=True)
        starts, counts, entries = map(np.concatenate, pairs)
        return Lists(starts, counts, entries, self.owners + other.owners)

    def numbers_after(self, numbers: Any) -> Any:
        """What other lists' numbers become once they follow these. 0 is still none."""
        return (numbers + len(self.counts) - 1) * (numbers > 0)

    def moved(self, move: Callable[[Array], Array]) -> Lists:
        return Lists(move(self.starts), move(self.counts), move(self.entries), self.owners)


class Kind(NamedTuple):
    """What trades must have in common to go through an engine together."""

    model: Dynamics
    exercise: int
    payoff: Payoff
    barriers: int
    knock_ins: int
    discrete: bool
    dividends: bool
    curves: bool
    window: bool = False
    """Whether continuous barriers are live for only a part of the life."""
    others: tuple[Dynamics, ...] | None = None
    """With several assets, the models of all but the first. `dividends` and `curves` are then of any of them."""
    on: int = On.EACH
    vol_curves: bool = False

    @property
    def is_several(self) -> bool:
        return self.others is not None

    @property
    def models(self) -> tuple[Dynamics, ...]:
        return self.model, *(self.others or ())

    @property
    def european(self) -> bool:
        return self.exercise == Exercise.EUROPEAN

    @property
    def vanilla(self) -> bool:
        return self.payoff.profile is Profile.LINEAR

    @property
    def digital(self) -> bool:
        return self.payoff.profile is Profile.STEP

    @property
    def path_dependent_payoff(self) -> bool:
        return self.payoff.profile is None

    @property
    def plain(self) -> bool:
        """Whether the price depends on the law of the final spot alone, and that on no dividend."""
        return self.european and not (self.barriers or self.dividends or self.path_dependent_payoff or self.is_several)

    def __str__(self) -> str:
        barrier = ("", "a barrier", "two barriers")[self.barriers]
        extras = [
            barrier,
            "a window" * self.window,
            "discrete monitoring" * self.discrete,
            "dividends" * self.dividends,
            "curves" * self.curves,
        ]
        listed = " and ".join(filter(None, extras))
        name = f"{Exercise.NAMES[self.exercise]} {self.payoff.name} options"
        name += f" on {len(self.models)} assets" * self.is_several
        models = " and ".join(dict.fromkeys(model.name for model in self.models))
        return f"{name}{' with ' if listed else ''}{listed} under {models}"


_RADIX = 32
_PLACE_VALUES = tuple(_RADIX**place for place in range(9))


@cache
def _decode(code: int) -> Kind:
    model, exercise, payoff, barriers, knock_ins, *flags = (code // value % _RADIX for value in _PLACE_VALUES)
    return Kind(MODELS[model], exercise, PAYOFFS[payoff], barriers, knock_ins, *map(bool, flags))  # type: ignore[arg-type]


@cache
def own_columns() -> tuple[str, ...]:
    """Those that each asset has for itself."""
    market = ("spot", "dividend_yield", "yield_curve", "dividends", "future", "weight", "initial")
    surface = ("vol_curve", "surface", "surface_spot", "surface_vol", "step_times")
    return *market, *surface, "model", *dict.fromkeys(field.name for model in MODELS for field in model.fields)


class Trades:
    """Columns of float64, read as attributes. One that is the same for every trade may be stored as a scalar.

    `origin` is each trade's row in the batch that the user gave. A `script` is the payoff of them all.
    """

    def __init__(
        self,
        size: int,
        columns: Mapping[str, Any],
        lists: Mapping[str, Lists],
        xp: Any = np,
        script: Payoff | None = None,
    ) -> None:
        self.size, self.columns, self.lists, self.xp, self.script = size, columns, lists, xp, script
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
        return Trades(self.size, {**self.columns, **columns}, self.lists, self.xp, self.script)

    def with_lists(self, lists: Mapping[str, Lists], /, **columns: Any) -> Trades:
        return Trades(self.size, {**self.columns, **columns}, {**self.lists, **lists}, self.xp, self.script)

    def replace_where(self, where: Any, **columns: Any) -> Trades:
        return self.replace(**{name: choose(where, new, getattr(self, name)) for name, new in columns.items()})

    def take(self, rows: Array) -> Trades:
        taken = {name: column[rows] if is_array(column) else column for name, column in self.columns.items()}
        return Trades(len(rows), {"origin": rows, **taken}, self.lists, self.xp, self.script)

    def renumbered(self) -> Trades:
        """The same trades as a batch of their own."""
        columns = {name: column for name, column in self.columns.items() if name != "origin"}
        return Trades(self.size, columns, self.lists, self.xp, self.script)

    def moved_to(self, xp: Any) -> Trades:
        if xp is self.xp:
            return self
        move = to_host if xp is np else xp.asarray
        moved = {name: move(column) if is_array(column) else column for name, column in self.columns.items()}
        return Trades(self.size, moved, {name: each.moved(move) for name, each in self.lists.items()}, xp, self.script)

    def distinct_rows(self) -> tuple[Array, Array]:
        """One row for each different trade, and every trade's place among those."""
        varying = [column for name, column in self.columns.items() if name != "origin" and is_array(column)]
        return distinct_rows(varying or [self.xp.zeros(self.size)])

    def distinct(self) -> tuple[Trades, Array]:
        first, inverse = self.distinct_rows()
        return self.take(first), inverse

    def _present(self, name: str, table: Sequence[T]) -> list[tuple[T, Any]]:
        codes = self.raw(name)
        if not is_array(codes):
            return [(table[int(codes)], True)]
        found = np.flatnonzero(to_host(self.xp.bincount(codes.astype(np.int64)))) if codes.any() else [0]
        return [(table[int(code)], len(found) == 1 or codes == code) for code in found]

    def models(self) -> list[tuple[Dynamics, Any]]:
        """Each model in the batch with the mask of its trades, or with True if it is the only one."""
        return self._present("model", MODELS)

    def payoffs(self) -> list[tuple[Payoff, Any]]:
        return [(self.script, True)] if self.script else self._present("payoff", PAYOFFS)

    def _merged(self, present: list[tuple[T, Any]], value: Callable[[T], Any]) -> Any:
        merged = value(present[0][0])
        for each, here in present[1:]:
            merged = choose(here, value(each), merged)
        return merged

    def by_model(self, value: Callable[[Dynamics], Any]) -> Any:
        """For each trade, what this gives for its own model."""
        code = self.raw("model")
        return value(MODELS[int(code)]) if type(code) is float else self._merged(self.models(), value)

    def by_payoff(self, value: Callable[[Payoff], Any]) -> Any:
        code = self.raw("payoff")
        return value(self.script or PAYOFFS[int(code)]) if type(code) is float else self._merged(self.payoffs(), value)

    def elasticity(self) -> Any:
        return self.by_model(lambda model: model.elasticity(self) if model.elasticity else 1.0)

    def level(self) -> Any:
        """What the payoff and the barriers apply to, today."""
        if not self.asset_count:
            return self.raw("spot")
        level = self.weight * self.spot
        for k in range(1, self.asset_count):
            part = self.asset(k).weight * self.asset(k).spot
            extreme = np.where(self.on == On.WORST, np.minimum(level, part), np.maximum(level, part))
            level = np.where(self.assets > k, np.where(self.on == On.BASKET, level + part, extreme), level)
        return level

    @cached_property
    def asset_count(self) -> int:
        """The most that any trade has, or 0 if none is under `Correlated`."""
        counts = self.raw("assets")
        return int(counts.max() if is_array(counts) and counts.size else 0 if is_array(counts) else counts)

    @cached_property
    def _views(self) -> dict[int, Trades]:
        return {}

    def asset(self, k: int) -> Trades:
        """The same contracts on asset k alone, counting from 0."""
        if not self.asset_count:
            return self
        if k not in self._views:
            own = set(own_columns()) if k else set()
            columns = {name: column for name, column in self.columns.items() if not (name[0].isdigit() or name in own)}
            columns |= {name: self.columns[f"{k}:{name}"] for name in own if f"{k}:{name}" in self.columns}
            self._views[k] = Trades(self.size, columns | {"assets": 0.0}, self.lists, self.xp, self.script)
        return self._views[k]

    def assets_in_turn(self) -> list[Trades]:
        return [self.asset(k) for k in range(max(self.asset_count, 1))]

    def with_asset(self, k: int, asset: Trades) -> Trades:
        prefix = f"{k}:" * (k > 0)
        return self.replace(**{prefix + name: asset.columns[name] for name in own_columns() if name in asset.columns})

    def notional(self) -> Any:
        """What `tol` is a share of."""
        return self.by_payoff(lambda payoff: payoff.notional(self))

    def is_positive(self) -> Any:
        """Where no path pays less than nothing."""
        return (self.raw("rebate") >= 0) & self.by_payoff(lambda payoff: payoff.is_positive(self))

    def rescaled(self, unit: Array) -> Trades:
        """The same trades with all money measured in `unit`, so that alike trades become equal."""
        columns = {name: self.raw(name) / unit for name in _MONEY if self.uses(name)}
        for payoff, here in self.payoffs():
            for name in (field.name for field in payoff.fields if field.unit is Unit.MONEY):
                columns[name] = choose(here, self.raw(name) / unit, columns.get(name, self.raw(name)))
        if holds_anywhere((elasticity := self.elasticity()) != 1):
            columns["vol"] = self.vol * unit ** (elasticity - 1)
        for k in range(1, self.asset_count):
            columns[f"{k}:spot"] = (asset := self.asset(k)).spot / unit
            if holds_anywhere((elasticity := asset.elasticity()) != 1):
                columns[f"{k}:vol"] = asset.vol * unit ** (elasticity - 1)
        if any(asset.uses("dividends") for asset in self.assets_in_turn()):
            columns["dividend_scale"] = self.dividend_scale / unit
        if any(payoff.in_money for payoff, _ in self.payoffs()) or any(
            a.uses("surface") for a in self.assets_in_turn()
        ):
            columns["unit"] = self.unit * unit
        return self.replace(**columns)

    def list_lengths(self, name: str) -> Array:
        numbers = getattr(self, name).astype(np.int64)
        return self.lists[name].counts[numbers] if self.uses(name) else numbers

    def listed(self, name: str) -> Array:
        """A list column as `Lists.padded` gives it, with times as they were set."""
        return self.lists[name].padded(getattr(self, name).astype(np.int64))

    def dividend_table(self) -> tuple[Array, Array, Array]:
        """Times from now, cash and fractions. A dividend that can have no effect has an infinite time."""
        times, cash, fraction = self.listed("dividends")
        was_ahead, times = times > 0, times - self.elapsed[:, None]
        counts = was_ahead & (times > 0) & (times <= self.expiry[:, None] * (1 + SAME_DATE)) & (cash + fraction > 0)
        return np.where(counts, times, np.inf), cash * counts * self.dividend_scale[:, None], fraction * counts

    def by_kind(self) -> Iterator[tuple[Kind, Array | None]]:
        """Each kind in the batch with its rows, or with None if it is the only one."""
        if not self.asset_count:
            return self._by_first_asset()
        return (
            (self.take(rows[:1])._with_others(kind), None if len(rows) == self.size else rows)
            for kind, alike in self._by_first_asset()
            for rows in self._alike_in_assets(self.xp.arange(self.size) if alike is None else alike)
        )

    def _alike_in_assets(self, rows: Array) -> Iterator[Array]:
        keys: list[Any] = [self.assets, self.on]
        keys += [
            sum(getattr(asset, name) for asset in self.assets_in_turn()) > 0
            for name in ("dividends", "yield_curve", "vol_curve")
        ]
        keys += [asset.model for asset in self.assets_in_turn() if is_array(asset.raw("model"))]
        return (rows[places] for places in groups(*(key[rows] for key in keys)))

    def _with_others(self, kind: Kind) -> Kind:
        """Of one trade."""
        if not self.asset_count:
            return kind
        each, on = self.assets_in_turn(), int(self.on[0])
        pays, yields, vols = (
            any(asset.uses(name) for asset in each) for name in ("dividends", "yield_curve", "vol_curve")
        )
        others, payoff = tuple(MODELS[int(asset.model[0])] for asset in each[1:]), kind.payoff.on_several(len(each), on)
        return kind._replace(
            payoff=payoff, dividends=pays, curves=kind.curves or yields or vols, others=others, on=on, vol_curves=vols
        )

    def _by_first_asset(self) -> Iterator[tuple[Kind, Array | None]]:
        def decoded(code: float) -> Kind:
            return _decode(int(code))._replace(payoff=self.script) if self.script else _decode(int(code))

        raw = self.raw
        barriers = 1 * (raw("lower") > 0) + (raw("upper") < math.inf)
        features = (
            raw("model"),
            raw("exercise"),
            raw("payoff"),
            barriers,
            raw("lower_in") + raw("upper_in"),
            raw("monitoring") > 0,
            raw("dividends") > 0,
            raw("rate_curve") + raw("yield_curve") + raw("vol_curve") > 0,
            ((raw("barrier_from") > 0) | (raw("barrier_to") < math.inf)) & (raw("monitoring") == 0) & (barriers > 0),
        )
        code: Any = sum(map(operator.mul, features, _PLACE_VALUES))
        if not self.size:
            return
        if is_array(code) and code.min() != code.max():
            yield from ((decoded(code[rows[0]]), rows) for rows in groups(code))
        else:
            yield decoded(code[0] if is_array(code) else code), None

    @cached_property
    def kind(self) -> Kind:
        """Of trades that are all of one."""
        return next(self.by_kind())[0]

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        columns: Mapping[str, Any],
        lists: Mapping[str, Lists],
        script: Payoff | None = None,
    ) -> Trades:
        """Flatten columns that broadcast to `shape`."""
        if not shape:
            return cls(1, dict(zip(columns, map(float, columns.values()), strict=True)), lists, np, script)
        xp = namespace(*columns.values())

        def flat(column: Any) -> Any:
            if not is_array(column):
                return float(column)
            column = xp.asarray(column, dtype=np.float64)
            if column.shape != shape:
                column, narrow = xp.empty(shape), column
                column[...] = narrow
            return column.ravel()

        lists = {name: each.moved(xp.asarray) for name, each in lists.items()}
        return cls(math.prod(shape), {name: flat(column) for name, column in columns.items()}, lists, xp, script)
