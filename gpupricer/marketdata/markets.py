"""Markets as a table: a row for each underlying under each model, with all the numbers that a scenario may move."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gpupricer.backends.runner import Runner
from gpupricer.base import checks
from gpupricer.base.columns import Column, Columns
from gpupricer.base.lists import Lists
from gpupricer.volatility.processes import SquareRoot
from gpupricer.volatility.surface import Surface


class Sticky:
    """The codes of the `sticky` column, which says what stays fixed on a surface when the spot moves or time passes.

    `AS_MODELLED` keeps the implied volatility under Black-Scholes, and the local volatility under `LocalVol`.
    """

    AS_MODELLED, STRIKE, MONEYNESS, LOCAL_VOL = range(4)
    NAMES = (None, "strike", "moneyness", "local_vol")

    @classmethod
    def code(cls, name: str | None) -> int:
        checks.one_of("sticky", name, (*cls.NAMES[1:], None))
        return cls.NAMES.index(name)


SHARED_BY_ASSETS = frozenset({"rate", "rate_curve", "elapsed"})
"""The market columns of which a trade on several assets has just one."""
MARKET_COLUMNS = {
    *SHARED_BY_ASSETS,
    *("spot", "dividend_yield", "yield_curve", "dividends", "future", "model", "vol", "vol_curve"),
    *("surface", "surface_spot", "strike_scale", "sticky", "table", "has_leverage", "step_times"),
    *("has_own_rate", "own_rate", "own_rate_curve", "quanto_vol", "quanto_correlation"),
}
"""Each model adds its own fields."""
LEVERAGE_FIELDS = (*SquareRoot._fields, "mixing")
VOLATILITIES = ["vol"]
"""The fields that multiply the Brownian motion of a spot. A model that has its own adds it."""


@dataclass(eq=False)
class LocalVols:
    """The markets whose tables of local volatility a batch reads. The tables are built together, on first use."""

    markets: Markets
    """They are on the host, and are never rescaled. Row k has the table that is numbered k + 1."""
    horizon: float = 0.0
    """The tables reach at least to this time."""
    runner: Runner | None = None
    is_moved: bool = False
    """Whether these are bumps of other markets, whose tables have been checked already."""
    kept: dict[Any, Any] = field(default_factory=dict)
    """What has been built from these markets so far."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the tables when pickled, since a worker builds its own."""
        return LocalVols, (self.markets,)

    def like(self, markets: Markets) -> LocalVols:
        return LocalVols(markets, self.horizon, self.runner, is_moved=True)


class Markets(Columns):
    """Where a number has a curve or a surface, its own column holds a parallel shift of that."""

    spot, rate, dividend_yield, future, vol = Column(), Column(), Column(), Column(), Column()
    rate_curve, yield_curve, vol_curve, dividends = Column(0.0), Column(0.0), Column(0.0), Column(0.0)
    has_own_rate, own_rate, own_rate_curve = Column(0.0), Column(0.0), Column(0.0)
    """`rate` is that of the currency that a trade is paid in. An asset in another currency grows at its own."""
    quanto_vol, quanto_correlation = Column(), Column()
    model = Column(0.0)
    """A place in `MODELS`."""
    elapsed = Column(0.0)
    """The years that have passed since the dates and curves were set."""
    surface = Column(0.0)
    """A list column, whose `owners` are the surfaces and whose entries end the cells of Dupire's table."""
    surface_spot = Column(0.0)
    """The spot that the surface was given with. No move or rescaling changes it."""
    strike_scale = Column(1.0)
    """The factor by which the surface's strikes have moved with the spot."""
    sticky = Column(0.0)
    table = Column(0.0)
    """Under local volatility, the number of the row's table in `local_vols`, from 1."""
    has_leverage = Column(0.0)
    """Whether that table holds the leverage of a stochastic variance, whose `LEVERAGE_FIELDS` it then depends on."""
    step_times = Column(0.0)
    """A list column of further times at which a simulation's steps must end."""

    def __init__(
        self,
        size: int,
        columns: Mapping[str, Any],
        lists: Mapping[str, Lists],
        xp: Any = np,
        local_vols: LocalVols | None = None,
    ) -> None:
        self.size, self.columns, self.lists, self.xp, self.local_vols = size, columns, lists, xp, local_vols

    def _with(self, size: int, columns: Mapping[str, Any], lists: Mapping[str, Lists], xp: Any) -> Self:
        return type(self)(size, columns, lists, xp, self.local_vols)

    def with_local_vols(self, local_vols: LocalVols, numbers: Any) -> Self:
        changed = self.replace(table=numbers)
        changed.local_vols = local_vols
        return changed

    def surface_of(self, row: int) -> Surface:
        return self.lists["surface"].owners[int(self.surface[row]) - 1]

    @property
    def volatility(self) -> str:
        """The name of the field that holds the volatility, for rows that are all under one model."""
        return next(filter(self.uses, VOLATILITIES[1:]), "vol")

    def with_sticky(self, sticky: int) -> Self:
        """Apply one rule for how the smile moves to every row that has a surface."""
        return self.replace(sticky=sticky * (self.surface > 0) + 0.0) if self.uses("surface") else self

    def follows_spot(self) -> Any:
        """Return where the local volatility changes as the spot moves or time passes."""
        return (self.raw("sticky") == Sticky.STRIKE) | (self.raw("sticky") == Sticky.MONEYNESS)

    def repeated(self, scenarios: int) -> Self:
        """Return the markets with a scenario axis: row m × scenarios + s is market m in scenario s."""
        return self.take(self.xp.arange(self.size).repeat(scenarios))
