"""SABR (Hagan, Kumar, Lesniewski and Woodward, 2002), priced by its own equation and not by their expansion.

With beta = 1 and rho above 0 the spot is a strict local martingale, and the call given here keeps put-call parity.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, Numbers, namespace, tiny
from gpupricer.base.checks import CORRELATION, NON_NEGATIVE, Range
from gpupricer.base.fields import Unit, declare
from gpupricer.dates.timeline import Timeline
from gpupricer.models.cev import absorbed
from gpupricer.models.interface import Dynamics, Model, Scheme, Search
from gpupricer.trades.batch import Trades

_declare = partial(declare, required=True, is_new=True)
ALPHA = _declare("sabr_alpha", NON_NEGATIVE, "today's volatility, in money^(1 − beta)", Unit.VOL, vega=True)
BETA = _declare("sabr_beta", Range("between 0 and 1", 0, 1), "the power of the spot in its diffusion", default=1.0)
NU = _declare("sabr_nu", NON_NEGATIVE, "the volatility's own volatility", Unit.RATIO)
RHO = _declare("sabr_rho", CORRELATION, "its correlation with the spot", Unit.RATIO)


@dataclass(frozen=True, eq=False)
class SABR(Model):
    """dS = (r − q) S dt + a S^beta dW, absorbed at 0, and da = nu a dZ.

    Parameters
    ----------
    alpha : array_like
        Today's a, in units of money^(1 − beta) for a year: the lognormal volatility is ``alpha * spot ** (beta - 1)``.
    beta : array_like
        From 0, where the spot is normal, to 1, where it is lognormal.
    nu : array_like
        The volatility of a.
    rho : array_like
        The correlation of W and Z.

    Examples
    --------
    >>> model = gp.SABR(alpha=0.2, beta=0.7, nu=0.9, rho=-0.6)
    >>> print(gp.price(gp.Option("call", 1, 1), gp.Market(1), model).price.round(4))
    0.08
    """

    _prefix = "sabr_"
    alpha: Numbers
    beta: Numbers
    nu: Numbers
    rho: Numbers


class _Lognormal(NamedTuple):
    """The volatility, as a grid's second factor."""

    start: Array
    nu: Array
    rho: Array

    def nodes(self, expiry: Array, steps: int) -> Array:
        reach = np.clip(4.5 * self.nu * np.sqrt(expiry), 0.2, 6)[:, None]
        return self.start[:, None] * np.exp(reach * np.sinh(namespace(expiry).linspace(-2, 2, steps + 1)) / np.sinh(2))

    def terms(self, nodes: Array) -> tuple[Array, Array, Array]:
        return nodes * nodes, 0 * nodes, self.nu[:, None] * nodes

    def wander(self, expiry: Array) -> Array:
        return 2 * self.nu * np.sqrt(expiry)

    def roughness(self, expiry: Array) -> Array:
        return self.wander(expiry)

    def tails(self, expiry: Array, deviation: Array, deviations: float) -> tuple[Array, Array]:
        """The spot goes furthest along a geodesic, on which the volatility grows exponentially."""
        angle = np.clip(0.8 * deviations * self.nu * np.sqrt(expiry), 1e-6, 20)
        down, up = ((np.sinh(angle) + side * self.rho * (np.cosh(angle) - 1)) / angle - 1 for side in (-1, 1))
        return np.clip(deviations * deviation * down, 0, 20), np.clip(deviations * deviation * up, 0, 20)


def _variance(trades: Trades) -> Any:
    return (trades[ALPHA] * trades.spot ** (trades[BETA] - 1)) ** 2 * trades.expiry


def _coefficients(trades: Trades, dates: Timeline, dt: Array, carry: Array) -> dict[str, Any]:
    beta, nu, rho = (trades[field][:, None] for field in (BETA, NU, RHO))
    deviations = {"deviation": np.sqrt(dates.variance * dt), "shock": nu * np.sqrt(dt)}
    return {"growth": np.expm1(carry), "beta": beta, "rho": rho, **deviations}


def _step(level: Array, vol: Array, c: Any, normals: list[Array], draw: Any) -> tuple[Array, Array, Any]:
    (z, other), start = normals, level + c["growth"] * level
    rise = np.exp(c["shock"] * (z - 0.5 * c["shock"]))
    deviation = c["deviation"] * vol * np.exp(c["beta"] * np.log(np.maximum(start, tiny(start))))
    normal, variance = c["rho"] * z + np.sqrt(1 - c["rho"] ** 2) * other, deviation * deviation * rise
    end = start + deviation * (normal + 0.5 * c["shock"] * (normal * z - c["rho"]))
    return absorbed(start, end, variance, draw), vol * rise, variance


def _wander(trades: Trades) -> Array:
    return trades[NU] * np.sqrt(trades.expiry)


def _steps(trades: Trades, precision: Any, is_watched: bool, is_bridged: bool) -> Array:
    wander, skew = _wander(trades), np.maximum(trades[BETA], 0.25) * np.sqrt(_variance(trades))
    carry = np.abs(trades.rate - trades.dividend_yield) * trades.expiry
    return precision * (16 + 400 * (skew + carry) + (40 + 100 * is_bridged) * wander) * (1 + is_watched / 2)


def _may_reach_zero(trades: Trades) -> Array:
    return (1 - trades[BETA]) * np.sqrt(_variance(trades)) * np.exp(_wander(trades)) > 0.22


def _hagan(trades: Trades) -> Array:
    """Return the expansion's implied volatilities. They are points off at long expiries, so they only guide a fit."""
    nu, rho, power = trades[NU], trades[RHO], 1 - trades[BETA]
    forward = trades.spot * np.exp((trades.rate - trades.dividend_yield) * trades.expiry)
    vol = trades[ALPHA] / (trades.spot * trades.strike) ** (power / 2)
    moneyness = np.log(forward / trades.strike)
    z = nu / vol * moneyness
    z = np.where(np.abs(z) < 1e-7, 1e-7, z)
    smile = z / np.log((np.sqrt(1 - 2 * rho * z + z * z) + z - rho) / (1 - rho))
    drift = (power * vol) ** 2 / 24 + rho * trades[BETA] * nu * vol / 4 + (2 - 3 * rho * rho) * nu * nu / 24
    return vol * smile * (1 + drift * trades.expiry) / (1 + (power * moneyness) ** 2 / 24)


STOCHASTIC_ALPHA = Dynamics(
    SABR,
    "sabr",
    "SABR",
    _variance,
    elasticity=lambda markets: markets[BETA],
    two_factor=lambda trades: _Lognormal(trades[ALPHA], trades[NU], trades[RHO]),
    schemes={
        "euler": Scheme(
            "sabr.h", _step, _coefficients, cost=8, factors=2, logarithmic=False, steps=_steps, is_rough=_may_reach_zero
        )
    },
    first_variance=lambda _: 1.0,
    heavy_tail=lambda trades, _: trades[BETA] * _wander(trades) > 0.5,
    search=Search(  # the first unknown is the volatility at the spot, which moves little with beta
        lambda short, _: [[short, beta, nu, rho] for beta in (0.3, 0.9) for nu in (0.4, 1.5) for rho in (-0.5, 0.2)],
        [1e-3, 0, 0, -0.99],
        [10, 1, 10, 0.99],
        lambda unknowns, spot: (unknowns[0] * spot ** (1 - unknowns[1]), *unknowns[1:]),
        rough_vols=_hagan,
    ),
)
