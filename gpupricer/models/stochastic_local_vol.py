"""Stochastic local volatility: Heston's variance, times a leverage that gives a surface back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers
from gpupricer.base.checks import NON_NEGATIVE
from gpupricer.base.fields import Unit, declare
from gpupricer.dates.timeline import Timeline
from gpupricer.marketdata.local_vol import mixed_variance
from gpupricer.models.heston import V0, Heston, qe_coefficients, quadratic_exponential
from gpupricer.models.interface import Dynamics, Model, Scheme
from gpupricer.models.local_vol import LOCAL_EULER, LOCAL_VOL, table_coefficients
from gpupricer.tracing import height
from gpupricer.trades.batch import Trades
from gpupricer.volatility.surface import Surface

MIXING = declare(
    "mixing", NON_NEGATIVE, "what multiplies `heston_xi`: 0 is local volatility", Unit.RATIO, 1.0, is_new=True
)


@dataclass(frozen=True, eq=False)
class StochasticLocalVol(Model):
    """dS = (r − q) S dt + L(S, t) √v S dW, where v is Heston's variance and L gives the surface's Europeans back.

    Delta and gamma hold the leverage L fixed, unless `sticky` says otherwise. Vega shifts the implied surface.

    Parameters
    ----------
    surface : Surface
    heston : Heston
        The variance's process. Its `v0` must be above 0.
    mixing : array_like
        What multiplies its `xi`. 0 is local volatility, and 1 leaves the variance as it is.

    Examples
    --------
    >>> surface = gp.Surface([0.5, 1], [80, 100, 120], [[0.26, 0.2, 0.18], [0.25, 0.21, 0.19]])
    >>> model = gp.StochasticLocalVol(surface, gp.Heston(0.04, 1.5, 0.04, 0.5, -0.7), mixing=[0, 0.5, 1])
    >>> gp.price(gp.Option("call", 100, 1, upper=gp.KnockOut(130)), gp.Market(100, 0.05), model).price.round(2)
    array([4.24, 4.56, 5.05])
    """

    surface: Surface
    heston: Heston
    mixing: Numbers = 1.0

    def __post_init__(self) -> None:
        checks.instance("surface", self.surface, Surface)
        checks.instance("heston", self.heston, Heston)
        checks.checked("heston.v0", self.heston.v0, checks.POSITIVE)
        self._check("mixing")
        checks.broadcast_shape(vars(self.heston) | {"mixing": self.mixing})

    @classmethod
    def _field_names(cls) -> list[str]:
        return ["vol", *Heston._field_names(), "mixing"]

    def _columns(self) -> dict[str, Any]:
        return {"vol": self.surface, **self.heston._columns(), "mixing": self.mixing}

    @classmethod
    def _of_columns(cls, columns: Mapping[str, Any]) -> Self:
        return cls(columns["vol"], Heston._of_columns(columns), columns["mixing"])


def _coefficients(trades: Trades, dates: Timeline, dt: Array, carry: Array) -> dict[str, Any]:
    found = table_coefficients(trades, dates) | qe_coefficients(mixed_variance(trades), dt, carry)
    return found | {"most": 0.44 / np.maximum(found["rho"] * found["xi"] * dt, 1e-9)}


def _step(level: Array, v: Array, c: Any, normals: list[Array], draw: Any, table: Array) -> tuple[Array, Array, Any]:
    leverage = np.minimum(height(table, c["row"], level * c["scale"] + c["offset"]), c["most"])
    return quadratic_exponential(level, v, c, normals, leverage, leverage * (c["linear"] - c["square"] * leverage))


def _steps(trades: Trades, precision: Any, is_watched: bool, is_bridged: bool) -> Array:
    """The leverage bends both with the smile and against the variance, and is frozen in a step."""
    assert LOCAL_EULER.steps is not None
    roughness = mixed_variance(trades).roughness(trades.expiry)
    local = LOCAL_EULER.steps(trades, precision, is_watched, is_bridged)
    return local / 2 + precision * (16 + (15 + 50 * is_bridged) * roughness)


LEVERAGE_QE = Scheme(
    "leverage_qe.h",
    _step,
    _coefficients,
    cost=10,
    factors=2,
    steps=_steps,
    reads_table=True,
    fixed=(*LOCAL_EULER.fixed, "most"),
)
STOCHASTIC_LOCAL_VOL = Dynamics(
    StochasticLocalVol,
    "stochastic_local_vol slv lsv",
    "stochastic local volatility",
    LOCAL_VOL.variance,
    is_local=True,
    two_factor=mixed_variance,
    schemes={"qe": LEVERAGE_QE},
    first_variance=lambda trades: trades[V0],
)
