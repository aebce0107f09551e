"""Constant elasticity of variance: its formula, and Euler's step.

With beta above 1 the spot is a strict local martingale, and the call given here is the one that keeps put-call parity.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, Numbers, decayed_time, tiny
from gpupricer.base.checks import FINITE
from gpupricer.base.fields import declare
from gpupricer.dates.timeline import Timeline, plannable, timeline
from gpupricer.models.interface import Dynamics, Formula, Model, Scheme, Search, Toolkit
from gpupricer.models.mixed import log_deviation
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened

BETA = declare("beta", FINITE, "the power of the spot in its diffusion", default=1.0, required=True, headers="cev_beta")
NEARLY_LOGNORMAL = 2e-3
"""Below this (1 − beta) × deviation, the distribution's series is too long, and an expansion takes over."""


@dataclass(frozen=True, eq=False)
class CEV(Model):
    """dS = (r − q) S dt + vol S^beta dW, absorbed at 0.

    Parameters
    ----------
    vol : array_like
        In units of money^(1 − beta) for a year: the lognormal volatility is ``vol * spot ** (beta - 1)``.
    beta : array_like
        1 is Black-Scholes. Below that, the volatility rises as the spot falls.

    Examples
    --------
    >>> print(gp.price(gp.Option("call", 100, 1), gp.Market(100, 0.05), gp.CEV(vol=2, beta=0.5)).price.round(4))
    10.4539
    """

    vol: Numbers
    beta: Numbers


def _variance(trades: Trades) -> Any:
    vol = trades.vol * trades.spot ** (trades[BETA] - 1)
    return vol * vol * trades.expiry


def _skew(trades: Trades) -> tuple[Array, Array]:
    """Return the forward, and its log-deviation at its own level. Growth only changes the clock."""
    growth, power = trades.rate - trades.dividend_yield, 1 - trades[BETA]
    forward = trades.spot * np.exp(growth * trades.expiry)
    return forward, trades.vol * np.sqrt(decayed_time(-2 * growth * power, trades.expiry)) / forward**power


def _flattened(trades: Trades) -> Trades:
    """Return the same Europeans with no curves.

    The forward's variance runs on the clock ∫ exp(2 (1 − beta) G(t)) dt, where G is the growth from t to expiry, so the
    curves' means need the volatility that keeps that clock.
    """
    flat = flattened(trades)
    if flat is trades:
        return trades
    power, clock = 2 * (1 - trades[BETA]), np.empty(trades.size)
    for rows in plannable(trades):
        dates = timeline(trades.take(rows))
        speed = power[rows, None] * (dates.rate - dates.dividend_yield)
        later = np.cumsum((speed * dates.lengths)[:, ::-1], axis=1)[:, ::-1] - speed * dates.lengths
        clock[rows] = (np.exp(later) * decayed_time(-speed, dates.lengths)).sum(axis=1)
    flat_clock = decayed_time(-power * (flat.rate - flat.dividend_yield), flat.expiry)
    return flat.replace(vol=flat.vol * np.sqrt(clock / flat_clock))


def _exact(trades: Trades, digital: bool, tools: Toolkit) -> Array:
    """Price a European from the noncentral chi-square distribution (Schroder, 1989)."""
    (forward, deviation), power = _skew(trades), 1 - trades[BETA]
    at_forward = 1 / (power * deviation) ** 2
    # Past 40 deviations nothing changes, but the series grows.
    at_strike = np.minimum(
        at_forward * (trades.strike / forward) ** (2 * power), (np.sqrt(at_forward + 1 / power**2) + 40) ** 2
    )
    wide = tools.chndtr(at_strike, 2 + 1 / np.abs(power), at_forward)
    narrow = tools.chndtr(at_forward, 1 / np.abs(power), at_strike)
    is_put = trades.sign < 0
    asset, cash = 1 - np.where(power > 0, wide, narrow) - is_put, np.where(power > 0, narrow, wide) - is_put
    value = trades.sign * trades.cash * cash if digital else np.maximum(forward * asset - trades.strike * cash, 0)
    return np.exp(-trades.rate * trades.expiry) * value


def _expanded(trades: Trades, digital: bool, tools: Toolkit) -> Array:
    """Price by Black and Scholes's formula at Hagan and Woodward's (1999) volatility."""
    (forward, deviation), power = _skew(trades), 1 - trades[BETA]
    distance = np.clip(power * np.log(np.maximum(trades.strike / forward, 1e-300)), -1, 1)
    implied = deviation / decayed_time(-distance, 1.0) * (1 + (power * deviation) ** 2 / 24)
    value = tools.lognormal(trades.replace(vol=implied / np.sqrt(trades.expiry)), digital)
    if digital:  # the smile's slope, times vega
        d = np.log(forward / trades.strike) / implied - implied / 2
        slope = -implied * power * (0.5 + distance / 12)
        density = np.exp(-trades.rate * trades.expiry - d * d / 2) / (2 * np.pi) ** 0.5
        value = value - trades.sign * trades.cash * density * slope
    return value


def _is_nearly_lognormal(trades: Trades) -> Array:
    return np.abs(1 - trades[BETA]) * _skew(trades)[1] < NEARLY_LOGNORMAL


def _value(trades: Trades, unmoved: Trades, tools: Toolkit) -> Array:
    """Price Europeans. The trades are plain, so any payoff but the first is a digital."""
    is_near, digital, value = _is_nearly_lognormal(unmoved), trades.uses("payoff"), trades.xp.empty(trades.size)
    near, far = np.flatnonzero(is_near), np.flatnonzero(~is_near)
    value[near], value[far] = _expanded(trades.take(near), digital, tools), _exact(trades.take(far), digital, tools)
    return value


def _truncation(trades: Trades) -> Array:
    deviation = _skew(trades)[1]
    skew, size = (
        np.abs(1 - trades[BETA]) * deviation,
        np.abs(trades.cash) if trades.uses("payoff") else trades.spot * deviation,
    )
    return np.where(_is_nearly_lognormal(trades), size * (skew + deviation**2) * skew**2 / 20, 0)


def _coefficients(trades: Trades, dates: Timeline, dt: Array, carry: Array) -> dict[str, Any]:
    beta, deviation = trades[BETA][:, None], np.sqrt(dates.variance * dt)
    cap = np.where(beta < 0, deviation ** (1 / (1 - np.minimum(beta, 0))), 1e15)  # there a deviation equals the spot
    return {"growth": np.expm1(carry), "deviation": deviation, "beta": beta, "cap": cap}


def absorbed(start: Array, end: Array, variance: Array, draw: Any) -> Array:
    """Return the end of a step of the spot, or 0 if its Brownian bridge met 0 on the way."""
    is_lost = (start <= 0) | (end <= 0)
    if draw and (close := np.nonzero(~is_lost & (start * end < 12 * variance)))[0].size:
        is_lost[close] = -2 * start[close] * end[close] > variance[close] * np.log(draw(*close))
    return np.where(is_lost, 0, end)


def _step(level: Array, variance: Array, c: Any, normals: list[Array], draw: Any) -> tuple[Array, Array, Any]:
    start = level + c["growth"] * level
    power = np.exp(c["beta"] * np.log(np.maximum(start, tiny(start))))
    deviation = np.minimum(c["deviation"] * power, c["cap"])
    square = deviation * deviation
    return absorbed(start, start + deviation * normals[0], square, draw), variance, square


def _steps(trades: Trades, precision: Any, is_watched: bool, is_bridged: bool) -> Array:
    skew = np.maximum(np.abs(trades[BETA]), 0.25) * log_deviation(trades)
    carry = np.abs(trades.rate - trades.dividend_yield) * trades.expiry
    return precision * (16 + 400 * skew + 400 * carry) * (1 + is_watched)


def _may_reach_zero(trades: Trades) -> Array:
    """Return where paths may reach 0, which lies about 1 / ((1 − beta) × deviation) deviations away."""
    return (1 - trades[BETA]) * log_deviation(trades) > 0.22


EULER = Scheme("euler.h", _step, _coefficients, cost=5, logarithmic=False, steps=_steps, is_rough=_may_reach_zero)
CONSTANT_ELASTICITY = Dynamics(
    CEV,
    "cev",
    "CEV",
    _variance,
    elasticity=lambda trades: trades[BETA],
    formula=Formula(lambda kind: kind.plain and not kind.curves, _value, 1e-12, 2e-3, _truncation),
    one_factor=True,
    schemes={"euler": EULER},
    heavy_tail=lambda trades, variance: (1 + 20 * np.maximum(trades[BETA] - 1, 0) ** 2) * variance > 1,
    search=Search(  # the first unknown is the volatility at the spot, which moves little with beta
        lambda short, _: [[short, beta] for beta in (0.5, -1.0, 1.5)],
        [1e-3, -10],
        [10, 5],
        lambda unknowns, spot: (unknowns[0] * spot ** (1 - unknowns[1]), unknowns[1]),
        _flattened,
    ),
)
