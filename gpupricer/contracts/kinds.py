"""Sorts a batch into the kinds of trade that can go through an engine together."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, groups, is_array
from gpupricer.contracts.interface import PAYOFFS, Payoff, Profile
from gpupricer.models.interface import MODELS, Dynamics
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise, On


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
    """With several assets, the models of all but the first. `dividends` and `curves` hold if any asset has them."""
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
        """Whether the price depends on the final spot alone, with no dividend on the way."""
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
def _decode(code: int, model: Dynamics) -> Kind:
    _, exercise, payoff, barriers, knock_ins, *flags = (code // value % _RADIX for value in _PLACE_VALUES)
    return Kind(model, exercise, PAYOFFS[payoff], barriers, knock_ins, *map(bool, flags))  # type: ignore[arg-type]


def _shared(feature: Any) -> Any:
    """Return a flag that all the trades share as one number, which spares every later step a pass over memory."""
    if type(feature) is np.ndarray and feature.dtype == bool:
        count = np.count_nonzero(feature)
        return feature if 0 < count < feature.size else count > 0
    return feature


def _by_first_asset(trades: Trades) -> Iterator[tuple[Kind, Array | None]]:
    def decoded(code: float) -> Kind:
        kind = _decode(int(code), MODELS[int(code) % _RADIX])
        return kind._replace(payoff=trades.script) if trades.script else kind

    if not trades.size:
        return
    raw = trades.raw
    barriers = 1 * _shared(raw("lower") > 0) + _shared(raw("upper") < math.inf)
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
    code: Any = sum(map(operator.mul, map(_shared, features), _PLACE_VALUES))
    if is_array(code) and trades.size > 1 and code.min() != code.max():
        yield from ((decoded(code[rows[0]]), rows) for rows in groups(code))
    else:
        yield decoded(code[0] if is_array(code) else code), None


def _alike_in_assets(trades: Trades, rows: Array) -> Iterator[Array]:
    each = trades.assets_in_turn()
    keys: list[Any] = [trades.assets, trades.on]
    keys += [sum(asset[name] for asset in each) > 0 for name in ("dividends", "yield_curve", "vol_curve")]
    keys += [asset.model for asset in each if is_array(asset.raw("model"))]
    return (rows[places] for places in groups(*(key[rows] for key in keys)))


def _with_other_assets(trade: Trades, kind: Kind) -> Kind:
    if not trade.asset_count:
        return kind
    each, on = trade.assets_in_turn(), int(trade.on[0])
    pays, yields, vols = (any(asset.uses(name) for asset in each) for name in ("dividends", "yield_curve", "vol_curve"))
    others, payoff = tuple(MODELS[int(asset.model[0])] for asset in each[1:]), kind.payoff.on_several(len(each), on)
    return kind._replace(
        payoff=payoff, dividends=pays, curves=kind.curves or yields or vols, others=others, on=on, vol_curves=vols
    )


def by_kind(trades: Trades) -> Iterator[tuple[Kind, Array | None]]:
    """Yield each kind in the batch with its rows, or with None if it is the only one."""
    if not trades.asset_count:
        return _by_first_asset(trades)
    return (
        (_with_other_assets(trades.take(rows[:1]), kind), None if len(rows) == trades.size else rows)
        for kind, alike in _by_first_asset(trades)
        for rows in _alike_in_assets(trades, trades.xp.arange(trades.size) if alike is None else alike)
    )


def kind_of(trades: Trades) -> Kind:
    """Return the kind of trades that are all of one."""
    return next(by_kind(trades))[0]
