"""Black and Scholes's model, and its exact step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, Numbers
from gpupricer.dates.timeline import Timeline
from gpupricer.marketdata.values import Curve, check_vol_curve
from gpupricer.models.cev import EULER
from gpupricer.models.interface import Dynamics, Model, Scheme
from gpupricer.trades.batch import Trades
from gpupricer.volatility.surface import Surface


@dataclass(frozen=True, eq=False)
class BlackScholes(Model):
    """dS = (r − q) S dt + vol S dW.

    Parameters
    ----------
    vol : array_like, Curve or Surface
        The volatility for a year, where 0.2 is 20%; or a curve of implied volatilities; or a surface, from which each
        trade takes the volatility of its own strike and expiry.

    Examples
    --------
    >>> gp.price(gp.Option("call", 100, 1), gp.Market(100, 0.05), gp.BlackScholes([0.2, 0.3])).price.round(4)
    array([10.4506, 14.2313])
    """

    vol: Numbers | Curve | Surface

    def __post_init__(self) -> None:
        if isinstance(self.vol, Curve):
            check_vol_curve(self.vol.times, self.vol.values)
        elif not isinstance(self.vol, Surface):
            super().__post_init__()


def _coefficients(trades: Trades, dates: Timeline, dt: Array, carry: Array) -> dict[str, Any]:
    deviation = np.sqrt(dates.variance * dt)
    return {"drift": carry - deviation**2 / 2, "deviation": deviation}


def _step(level: Array, variance: Array, c: Any, normals: list[Array], draw: Any) -> tuple[Array, Array, Any]:
    return level + (c["drift"] + c["deviation"] * normals[0]), variance, c["deviation"] ** 2


EXACT = Scheme("exact.h", _step, _coefficients, cost=2)
BLACK_SCHOLES = Dynamics(
    BlackScholes,
    "black_scholes bs bsm garman_kohlhagen",
    "Black-Scholes",
    lambda trades: trades.raw("vol") * trades.raw("vol") * trades.raw("expiry"),
    is_lognormal=True,
    flattens=True,
    one_factor=True,
    schemes={"exact": EXACT, "euler": EULER},
)
