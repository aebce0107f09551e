"""A batch of trades: each row has a contract's terms and the numbers of its market. This is all that engines see."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpupricer.base.arrays import SAME_DATE, Array, as_column, is_array, namespace
from gpupricer.base.columns import Column, flat_columns
from gpupricer.base.fields import CURVES
from gpupricer.base.lists import Lists
from gpupricer.marketdata.markets import MARKET_COLUMNS, SHARED_BY_ASSETS, LocalVols, Markets
from gpupricer.trades.terms import TERMS_BY_ASSET, On, Terms

LISTS = (
    *("dividends", "exercise_times", "fixing_times", "monitoring_times", "call_times", "step_times"),
    *CURVES.values(),
)
"""The list columns whose times are dates of a trade."""


def is_per_asset(name: str) -> bool:
    """Return whether each asset of a trade has its own column of this name."""
    return name in TERMS_BY_ASSET or (name in MARKET_COLUMNS and name not in SHARED_BY_ASSETS)


class Trades(Terms, Markets):
    """The columns of the first asset are the table's own, and `other_assets` has those of the rest.

    A `script` is the payoff of every trade in the batch.
    """

    tolerance = Column(math.inf)
    """The error allowed, in units of the price."""
    unit = Column(1.0)
    """The money that 1 stands for, once a script or a trade under local volatility is rescaled."""
    dividend_scale = Column(1.0)
    """The factor that rescaling applies to cash dividends, whose lists stay as they are."""
    was_exercisable = Column(0.0)
    """Whether one of a Bermudan's dates has passed, with the spot where it is."""
    pinned_steps, pinned_dates, pinned_samples = Column(0.0), Column(0.0), Column(0.0)
    """The sizes of a simulation, once a plan has fixed them for all scenarios."""

    def __init__(
        self,
        size: int,
        columns: Mapping[str, Any],
        lists: Mapping[str, Lists],
        xp: Any = np,
        local_vols: LocalVols | None = None,
        script: Any = None,
        other_assets: tuple[Markets, ...] = (),
    ) -> None:
        self.size, self.columns, self.lists, self.xp, self.local_vols = size, columns, lists, xp, local_vols
        self.script, self.other_assets = script, other_assets

    @classmethod
    def of(
        cls, shape: tuple[int, ...], columns: Mapping[str, Any], lists: Mapping[str, Lists], script: Any = None
    ) -> Trades:
        """Make a batch from columns that broadcast to `shape`."""
        if not shape:
            return cls(1, dict(zip(columns, map(float, columns.values()), strict=True)), lists, np, None, script)
        xp = namespace(*columns.values())
        lists = {name: each.moved(xp.asarray) for name, each in lists.items()}
        return cls(math.prod(shape), flat_columns(shape, columns, xp), lists, xp, None, script)

    def _with(self, size: int, columns: Mapping[str, Any], lists: Mapping[str, Lists], xp: Any) -> Self:
        return type(self)(size, columns, lists, xp, self.local_vols, self.script, self.other_assets)

    @cached_property
    def origin(self) -> Array:
        """Each trade's row in the batch that the user gave."""
        return self.columns["origin"] if "origin" in self.columns else self.xp.arange(self.size)

    def take(self, rows: Array) -> Self:
        taken = {name: column[rows] if is_array(column) else column for name, column in self.columns.items()}
        others = tuple(other.take(rows) for other in self.other_assets)
        return type(self)(
            len(rows), {"origin": rows, **taken}, self.lists, self.xp, self.local_vols, self.script, others
        )

    def renumbered(self) -> Self:
        """Return the same trades as a batch of their own, whose `origin` counts from 0."""
        columns = {name: column for name, column in self.columns.items() if name != "origin"}
        return self._with(self.size, columns, self.lists, self.xp)

    def moved_to(self, xp: Any) -> Self:
        moved = super().moved_to(xp)
        if moved is not self:
            moved.other_assets = tuple(other.moved_to(xp) for other in self.other_assets)
        return moved

    def varying(self, ignored: Collection[str] = ()) -> list[Array]:
        others = (column for other in self.other_assets for column in other.varying())
        return [*super().varying({"origin", *ignored}), *others]

    @cached_property
    def dividends_ahead(self) -> tuple[Array, Array, Array]:
        """The dividends' times from now, cash and fractions. One that has no effect has an infinite time."""
        times, cash, fraction = self.listed("dividends")
        was_ahead, times = times > 0, times - as_column(self.raw("elapsed"))
        life = as_column(self.raw("expiry") * (1 + SAME_DATE))
        counts = was_ahead & (times > 0) & (times <= life) & (cash + fraction > 0)
        return np.where(counts, times, np.inf), cash * counts * as_column(self.raw("dividend_scale")), fraction * counts

    @property
    def asset_count(self) -> int:
        """The most assets that any trade has, or 0 if none is under `Correlated`."""
        return self._most_assets if "assets" in self.columns else 0

    @cached_property
    def _most_assets(self) -> int:
        counts = self.raw("assets")
        return int(counts.max() if is_array(counts) and counts.size else 0 if is_array(counts) else counts)

    @cached_property
    def _views(self) -> list[Trades]:
        views = [Trades(self.size, {**self.columns, "assets": 0.0}, self.lists, self.xp, self.local_vols, self.script)]
        shared = {name: column for name, column in views[0].columns.items() if not is_per_asset(name)}
        for other in self.other_assets[: self.asset_count - 1]:
            columns, lists = {**shared, **other.columns}, {**self.lists, **other.lists}
            views.append(Trades(self.size, columns, lists, self.xp, other.local_vols, self.script))
        return views

    def assets_in_turn(self) -> list[Trades]:
        """Return the same contracts on each of their assets alone."""
        return self._views if self.asset_count else [self]

    def asset(self, k: int) -> Trades:
        return self._views[k] if self.asset_count else self

    def with_asset(self, k: int, asset: Trades) -> Trades:
        """Return the trades with asset k taken from that view of it. The first asset also sets what they all share."""
        if k == 0:
            columns = {**asset.columns, "assets": self.raw("assets")} if self.asset_count else asset.columns
            return Trades(self.size, columns, asset.lists, self.xp, asset.local_vols, self.script, self.other_assets)
        columns = {name: column for name, column in asset.columns.items() if is_per_asset(name)}
        lists = {name: each for name, each in asset.lists.items() if is_per_asset(name)}
        others = (*self.other_assets[: k - 1], Markets(self.size, columns, lists, self.xp, asset.local_vols))
        others += self.other_assets[k:]
        return Trades(self.size, self.columns, self.lists, self.xp, self.local_vols, self.script, others)

    def level(self) -> Any:
        """Return what the payoff and the barriers apply to today: the spot, or a basket, a worst or a best of them."""
        if not self.asset_count:
            return self.raw("spot")
        level = self.weight * self.spot
        for k in range(1, self.asset_count):
            part = self.asset(k).weight * self.asset(k).spot
            extreme = np.where(self.on == On.WORST, np.minimum(level, part), np.maximum(level, part))
            level = np.where(self.assets > k, np.where(self.on == On.BASKET, level + part, extreme), level)
        return level
