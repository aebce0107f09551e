"""Heston's (1993) model, and its two steps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, Numbers, decayed_time, tiny
from gpupricer.base.checks import CORRELATION, NON_NEGATIVE
from gpupricer.base.fields import Unit, declare
from gpupricer.dates.timeline import Timeline
from gpupricer.models.interface import Dynamics, Model, Scheme, Search
from gpupricer.tracing import where_needed
from gpupricer.trades.batch import Trades
from gpupricer.volatility.processes import SquareRoot

V0 = declare("v0", NON_NEGATIVE, "today's variance", Unit.VARIANCE, required=True, headers="heston_v0", vega=True)
KAPPA = declare("kappa", NON_NEGATIVE, "its speed of mean reversion", Unit.RATIO, required=True, headers="heston_kappa")
THETA = declare("theta", NON_NEGATIVE, "its long-run level", Unit.VARIANCE, required=True, headers="heston_theta")
XI = declare("xi", NON_NEGATIVE, "its volatility", Unit.RATIO, required=True, headers="heston_xi")
RHO = declare("rho", CORRELATION, "its correlation with the spot", Unit.RATIO, required=True, headers="heston_rho")


@dataclass(frozen=True, eq=False)
class Heston(Model):
    """dS = (r − q) S dt + √v S dW, and dv = kappa (theta − v) dt + xi √v dZ. Feller's condition may fail.

    Parameters
    ----------
    v0, theta : array_like
        Today's variance and its long-run level, for a year: 0.04 is a volatility of 20%.
    kappa : array_like
        The speed of mean reversion, in 1 / years.
    xi : array_like
        The volatility of the variance.
    rho : array_like
        The correlation of W and Z.

    Examples
    --------
    >>> model = gp.Heston(v0=0.04, kappa=4, theta=0.25, xi=1, rho=-0.5)
    >>> print(gp.price(gp.Option("put", 90, 1), gp.Market(100, 0.01, 0.02), model).price.round(3))
    12.018
    """

    v0: Numbers
    kappa: Numbers
    theta: Numbers
    xi: Numbers
    rho: Numbers


def _variance(trades: Trades) -> Any:
    return SquareRoot.of(trades.raw).accrued(trades.expiry)


def _second_moment_explodes(trades: Trades, _: Array) -> Array:
    """Return where the spot's second moment explodes soon after the expiry, or before it (Andersen and Piterbarg,
    2007).
    """
    pull = 2 * trades[RHO] * trades[XI] - trades[KAPPA]
    root = np.sqrt(pull**2 - 2 * trades[XI] ** 2 + 0j) + 1e-12
    time = np.where((pull < 0) & (root.imag == 0), np.inf, np.abs(np.log((pull + root) / (pull - root)) / root))
    return np.where(root.imag != 0, 2 * np.arctan2(root.imag, pull) / root.imag, time) < 2 * trades.expiry


def _process(trades: Trades) -> SquareRoot:
    return SquareRoot.of(trades.__getitem__)


def _columns(process: SquareRoot) -> tuple[Array, ...]:
    """Return the parameters as columns.

    Without randomness in the variance, rho has no effect, and 0 makes each step exact.
    """
    _, kappa, theta, xi, rho = process
    return tuple(each[:, None] for each in (kappa, theta, xi, rho * (xi > 0)))


def _euler_coefficients(trades: Trades, dates: Timeline, dt: Array, carry: Array) -> dict[str, Any]:
    kappa, theta, xi, rho = _columns(_process(trades))
    return {"drift": carry, "dt": dt, "decay": 1 - kappa * dt, "inflow": kappa * theta * dt, "xi": xi, "rho": rho}


def _euler_step(level: Array, v: Array, c: Any, normals: list[Array], draw: Any) -> tuple[Array, Array, Any]:
    (z, other), usable = normals, np.maximum(v, 0)
    integral = usable * c["dt"]
    deviation = np.sqrt(integral)
    move = c["drift"] - integral / 2 + deviation * (c["rho"] * z + np.sqrt(1 - c["rho"] ** 2) * other)
    return level + move, v + ((c["decay"] - 1) * usable + c["inflow"] + c["xi"] * deviation * z), integral


def qe_coefficients(process: SquareRoot, dt: Array, carry: Array) -> dict[str, Any]:
    """Return the step's coefficients. Its xi_A is `linear` − `square`, where a leverage multiplies each as often."""
    kappa, theta, xi, rho = _columns(process)
    decay, lived = np.exp(-kappa * dt), decayed_time(kappa, dt)
    slope = lived / (1 + decay)  # makes the integrated variance exact in the mean, and so at xi = 0
    return {
        "drift": carry,
        "xi": xi,
        "rho": rho,
        "m_slope": decay,
        "m_base": kappa * theta * lived,
        "s2_slope": decay * lived,
        "s2_base": kappa * theta * lived**2 / 2,
        "integral_slope": slope,
        "integral_base": theta * np.maximum(dt - 2 * slope, 0),
        "linear": rho * (1 + kappa * slope),
        "square": xi * rho**2 * slope / 2,
    }


def _qe_coefficients(trades: Trades, dates: Timeline, dt: Array, carry: Array) -> dict[str, Any]:
    found = qe_coefficients(_process(trades), dt, carry)
    found["xi_A"] = found.pop("linear") - found.pop("square")
    return found


def _qe_step(level: Array, v: Array, c: Any, normals: list[Array], draw: Any) -> tuple[Array, Array, Any]:
    return quadratic_exponential(level, v, c, normals, None, c["xi_A"])


def quadratic_exponential(
    level: Array, v: Array, c: Any, normals: list[Array], leverage: Any, xi_A: Any
) -> tuple[Array, Array, Any]:
    """Take Andersen's step. The spot's variance is v times the square of the `leverage`, if there is one."""
    (z, other), xi = normals, c["xi"]
    m, s2_unit = c["m_slope"] * v + c["m_base"], c["s2_slope"] * v + c["s2_base"]
    m2, s2 = m * m, xi**2 * s2_unit
    ab2 = np.sqrt(np.maximum(m2 - 0.5 * s2, 0))
    a_unit = s2_unit / (2 * (m + ab2) + tiny(v))
    product, scaled = a_unit * ab2, xi * a_unit
    innovation = z * (2 * np.sqrt(product) + scaled * z) - scaled
    following, Aa = np.maximum(m + xi * innovation, 0), xi_A * scaled
    move = xi_A * (innovation - 2 * xi_A * product / (1 - 2 * Aa)) + Aa + 0.5 * np.log(1 - 2 * Aa)

    def exponential(m: Array, s2: Array, z: Array, xi_A: Array) -> tuple[Array, Array]:
        from scipy.special import ndtr

        A, total = xi_A / xi, s2 + m * m
        scale = total / (2 * m + tiny(v))
        tail = scale * np.log(np.maximum(2 * m * m / total / ndtr(-z), 1))
        return tail, A * tail - np.log(1 + A * m / (1 - A * scale))

    following, move = where_needed(s2 > 1.5 * m2, exponential, (m, s2, z, xi_A + 0 * m), (following, move))
    integral = c["integral_slope"] * (v + following) + c["integral_base"]
    integral = integral if leverage is None else leverage * leverage * integral
    independent = (1 - c["rho"] ** 2) * integral
    return level + (c["drift"] + move + np.sqrt(independent) * other - 0.5 * independent), following, integral


def _fewest_qe_steps(trades: Trades) -> Array:
    """Return the fewest steps that the scheme allows.

    With rho > 0, a long step has no exponential moment, and so no martingale correction.
    """
    return np.ceil(2.25 * np.maximum(trades[RHO], 0) * trades[XI] * trades.expiry)


def _skew(trades: Trades) -> Array:
    """Return rho × xi for the barrier correction, or 0 when the Feller condition holds and xi is small."""
    is_wild = (trades[XI] ** 2 > 2 * trades[KAPPA] * trades[THETA]) | (_roughness(trades) > 2.2)
    return trades[RHO] * trades[XI] * is_wild


def _roughness(trades: Trades) -> Array:
    """Return how far the variance wanders over the life, against its own size.

    The variance wanders by its own size in (its mean) / xi² years.
    """
    return trades[XI] * trades.expiry / np.maximum(_variance(trades), 1e-300) ** 0.5


def _qe_steps(trades: Trades, precision: Any, is_watched: bool, is_bridged: bool) -> Array:
    roughness = _roughness(trades)
    pace = 4 * trades[KAPPA] * trades.expiry * np.minimum(roughness, 1) + 12 * roughness
    steps = (
        precision * (32 + pace + 80 * roughness) if is_bridged else np.sqrt(precision) * (8 + pace) * (1 + is_watched)
    )
    return np.maximum(steps, _fewest_qe_steps(trades))


def _euler_steps(trades: Trades, precision: Any, is_watched: bool, is_bridged: bool) -> Array:
    roughness = _roughness(trades)
    steps = precision * (32 + 40 * trades[KAPPA] * trades.expiry + 60 * roughness * (1 + roughness))
    return np.maximum(steps, _qe_steps(trades, precision, is_watched, is_bridged))


def _starts(short: float, long: float) -> list[list[float]]:
    shapes = [(kappa, xi * long, rho) for kappa, xi in ((2, 2), (0.5, 1.5), (5, 5)) for rho in (-0.6, 0.0)]
    return [[short**2, kappa, long**2, xi, rho] for kappa, xi, rho in shapes]


SEARCH = Search(_starts, [1e-5, 0, 0, 0, -0.999], [25, 50, 25, 10, 0.999])
HESTON = Dynamics(
    Heston,
    "heston",
    "Heston",
    _variance,
    flattens=True,
    transform=lambda trades: SquareRoot.of(trades.raw),
    two_factor=_process,
    schemes={
        "qe": Scheme(
            "heston_qe.h",
            _qe_step,
            _qe_coefficients,
            cost=8,
            factors=2,
            steps=_qe_steps,
            fewest_steps=_fewest_qe_steps,
            skew=_skew,
        ),
        "euler": Scheme(
            "heston_euler.h", _euler_step, _euler_coefficients, cost=5, factors=2, steps=_euler_steps, skew=_skew
        ),
    },
    first_variance=lambda trades: trades[V0],
    heavy_tail=_second_moment_explodes,
    search=SEARCH,
)
