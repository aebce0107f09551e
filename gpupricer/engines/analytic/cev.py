"""CEV Europeans from the noncentral chi-square distribution (Schroder, 1989).

With beta above 1 the spot is a strict local martingale, and the call given here is the one that keeps put-call parity.
"""

from __future__ import annotations

import numpy as np

from gpupricer.core import curves
from gpupricer.core.arrays import Array
from gpupricer.core.timeline import plannable, timeline
from gpupricer.core.trades import Dynamics, Kind, Payoff, Trades
from gpupricer.engines.analytic import black_scholes
from gpupricer.engines.engine import Engine
from gpupricer.engines.greeks import Bumps, equation_theta
from gpupricer.engines.job import Job, Values
from gpupricer.methods import Analytic

NEARLY_LOGNORMAL = 2e-3
"""Below this (1 − beta) × deviation, the distribution's series is too long, and an expansion takes over."""
ROUNDING = 1e-12


def _skew(trades: Trades) -> tuple[Array, Array]:
    """The forward, and its log-deviation at its own level. Growth only changes the clock."""
    growth, power = trades.rate - trades.dividend_yield, 1 - trades.beta
    forward = trades.spot * np.exp(growth * trades.expiry)
    return forward, trades.vol * np.sqrt(curves.decayed_time(-2 * growth * power, trades.expiry)) / forward**power


def flattened(trades: Trades) -> Trades:
    """The same Europeans with no curves. The forward's variance runs on the clock ∫ exp(2 (1 − beta) G(t)) dt, where
    G is the growth from t to expiry, so the curves' means need the volatility that keeps that clock."""
    flat = curves.flattened(trades)
    if flat is trades:
        return trades
    power, clock = 2 * (1 - trades.beta), np.empty(trades.size)
    for rows in plannable(trades):
        dates = timeline(trades.take(rows))
        speed = power[rows, None] * (dates.rate - dates.dividend_yield)
        later = np.cumsum((speed * dates.lengths)[:, ::-1], axis=1)[:, ::-1] - speed * dates.lengths
        clock[rows] = (np.exp(later) * curves.decayed_time(-speed, dates.lengths)).sum(axis=1)
    flat_clock = curves.decayed_time(-power * (flat.rate - flat.dividend_yield), flat.expiry)
    return flat.replace(vol=flat.vol * np.sqrt(clock / flat_clock))


def _exact(trades: Trades, digital: bool) -> Array:
    from scipy.special import chndtr

    (forward, deviation), power = _skew(trades), 1 - trades.beta
    at_forward = 1 / (power * deviation) ** 2
    # Past 40 deviations nothing changes, but the series grows.
    at_strike = np.minimum(
        at_forward * (trades.strike / forward) ** (2 * power), (np.sqrt(at_forward + 1 / power**2) + 40) ** 2
    )
    wide = chndtr(at_strike, 2 + 1 / np.abs(power), at_forward)
    narrow = chndtr(at_forward, 1 / np.abs(power), at_strike)
    is_put = trades.sign < 0
    asset, cash = 1 - np.where(power > 0, wide, narrow) - is_put, np.where(power > 0, narrow, wide) - is_put
    value = trades.sign * trades.cash * cash if digital else np.maximum(forward * asset - trades.strike * cash, 0)
    return np.exp(-trades.rate * trades.expiry) * value


def _expanded(trades: Trades, digital: bool, job: Job) -> Array:
    """Black and Scholes's formula at Hagan and Woodward's (1999) volatility."""
    (forward, deviation), power = _skew(trades), 1 - trades.beta
    distance = np.clip(power * np.log(np.maximum(trades.strike / forward, 1e-300)), -1, 1)
    implied = deviation / curves.decayed_time(-distance, 1.0) * (1 + (power * deviation) ** 2 / 24)
    lognormal = trades.replace(vol=implied / np.sqrt(trades.expiry))
    (value,) = black_scholes.knock_out(lognormal, 0, digital, job)
    if digital:  # the smile's slope, times vega
        d = np.log(forward / trades.strike) / implied - implied / 2
        slope = -implied * power * (0.5 + distance / 12)
        density = np.exp(-trades.rate * trades.expiry - d * d / 2) / (2 * np.pi) ** 0.5
        value = value - trades.sign * trades.cash * density * slope
    return value


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    digital, deviation = kind.payoff == Payoff.DIGITAL, _skew(trades)[1]
    skew = np.abs(1 - trades.beta) * deviation
    near, far = np.flatnonzero(skew < NEARLY_LOGNORMAL), np.flatnonzero(~(skew < NEARLY_LOGNORMAL))

    def value(moved: Trades) -> Array:
        result = np.empty(trades.size)
        result[near], result[far] = _expanded(moved.take(near), digital, job), _exact(moved.take(far), digital)
        return result

    price, greeks = value(trades), None
    if job.greeks:
        bumps = Bumps(trades, value, 2e-3, price)
        delta, gamma = bumps.delta_and_gamma()
        greeks = np.stack([delta, gamma, bumps.vega(), equation_theta(trades, price, delta, gamma), bumps.rho()])
    error = black_scholes.rounding_error(trades, price, ROUNDING)
    size = np.abs(trades.cash) * (skew + deviation**2) if digital else trades.spot * deviation * (skew + deviation**2)
    error[near] += (size * skew**2 / 20)[near]
    return Values(price, error, greeks)


ENGINE = Engine(
    Analytic(), lambda kind: kind.model == Dynamics.CEV and kind.plain and not kind.curves, _price, falls_back=True
)
