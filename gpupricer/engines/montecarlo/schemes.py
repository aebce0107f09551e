"""The stepping schemes: which one, how many steps, and each step's coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.catalogue import PATHS
from gpupricer.core import curves
from gpupricer.core.arrays import Array
from gpupricer.core.timeline import Timeline
from gpupricer.core.trades import Dynamics, Kind, Payoff, Trades
from gpupricer.errors import Unsupported, refuse
from gpupricer.methods import MAX_STEPS, MonteCarlo

DEFAULT_PATHS = 2**18
MOST_DEFAULT_STEPS = 10_000

KERNEL_SCHEMES: dict[Dynamics, dict[str | None, str]] = {
    Dynamics.BLACK_SCHOLES: {"exact": "EXACT", "euler": "EULER"},
    Dynamics.CEV: {"euler": "EULER"},
    Dynamics.HESTON: {"qe": "HESTON_QE", "euler": "HESTON_EULER"},
}
"""The first of each model's schemes is its default."""


def chosen(trades: Trades, kind: Kind, method: MonteCarlo) -> str | None:
    offered = KERNEL_SCHEMES[kind.model]
    if method.scheme is not None and method.scheme not in offered:
        message = f"scheme {method.scheme!r} does not apply to {kind}: use {' or '.join(map(repr, offered))}"
        refuse(True, trades.origin, message, Unsupported)
    return method.scheme or next(iter(offered))


def _fewest_qe_steps(trades: Trades) -> Array:
    """With rho > 0, a long step has no exponential moment, and so no martingale correction."""
    return np.ceil(2.25 * np.maximum(trades.rho, 0) * trades.xi * trades.expiry)


def check_steps(trades: Trades, scheme: str, steps: int) -> None:
    if scheme == "HESTON_QE":
        fewest = _fewest_qe_steps(trades)
        refuse(
            steps < fewest,
            trades.origin,
            lambda i: f"steps is {steps}, but with rho {trades.rho[i]:g} the QE scheme needs {fewest[i]:.0f} or more",
        )


def default_steps(trades: Trades, kind: Kind, scheme: str, pays_at_hit: Array, paths: Any) -> Array:
    """Steps that keep the bias below the half-width of this many paths. docs/monte-carlo.md has the measurements."""
    expiry, deviation = trades.expiry, curves.deviation(trades)
    precision = np.sqrt(paths / DEFAULT_PATHS)  # the half-width falls as this grows
    is_lookback = kind.payoff >= Payoff.LOOKBACK
    bridged = (kind.barriers > 0 or is_lookback) and not kind.discrete
    if scheme == "EXACT":
        steps = np.ones(trades.size)
    elif scheme == "EULER":
        skew = np.maximum(np.abs(trades.beta), 0.25) * deviation
        carry = np.abs(trades.rate - trades.dividend_yield) * expiry
        steps = precision * (16 + 400 * skew + 400 * carry) * (2 if kind.barriers or is_lookback else 1)
    else:
        # The variance forgets at the rate kappa, and wanders by its own size in (its mean) / xi² years.
        roughness = trades.xi * expiry / deviation
        pace = 4 * trades.kappa * expiry * np.minimum(roughness, 1) + 12 * roughness
        if bridged:
            steps = precision * (32 + pace + 80 * roughness)
        else:
            steps = np.sqrt(precision) * (8 + pace) * (2 if kind.barriers or is_lookback else 1)
        if scheme == "HESTON_EULER":
            steps = np.maximum(steps, precision * (32 + 40 * trades.kappa * expiry + 60 * roughness * (1 + roughness)))
        steps = np.maximum(steps, _fewest_qe_steps(trades))

    if bridged:
        # The time of a touch is right to second order in a step, once a step is unlikely to span the corridor.
        rate = np.abs(curves.flattened(trades).rate) * expiry
        apart = pays_at_hit | is_lookback
        corridor = np.log(trades.upper / trades.lower) if kind.barriers == 2 else np.inf
        steps = np.maximum(steps, pays_at_hit * np.sqrt(precision) * 40 * rate)
        steps = np.maximum(steps, apart * (4 * deviation / corridor) ** 2)
        if is_lookback and kind.barriers:
            steps = np.maximum(steps, 64 * np.sqrt(precision))
    return np.ceil(np.clip(steps, 1, min(MOST_DEFAULT_STEPS, MAX_STEPS))).astype(np.int64)


def period_records(trades: Trades, dates: Timeline, steps: Array, scheme: str, dtype: np.dtype[Any]) -> Array:
    """The kernel's periods, a row for each trade, with the padding still in. The trades' spot is 1."""
    dt = dates.lengths / np.maximum(steps, 1)
    carry, deviation = (dates.rate - dates.dividend_yield) * dt, np.sqrt(dates.variance * dt)
    fields: dict[str, Any] = {"drift": carry}
    if scheme == "EXACT":
        fields = {"drift": carry - deviation**2 / 2, "deviation": deviation}
    elif scheme == "EULER":
        beta = trades.beta[:, None]
        # At this level a step's deviation equals the spot.
        cap = np.where(beta < 0, deviation ** (1 / (1 - np.minimum(beta, 0))), 1e15)
        fields = {"drift": np.expm1(carry), "deviation": deviation, "deviation_cap": cap}
    else:
        kappa, theta, xi = trades.kappa[:, None], trades.theta[:, None], trades.xi[:, None]
        if scheme == "HESTON_EULER":
            fields |= {"decay": 1 - kappa * dt, "inflow": kappa * theta * dt}
        else:
            decay, lived, rho = np.exp(-kappa * dt), curves.decayed_time(kappa, dt), correlation(trades)[:, None]
            slope = lived / (1 + decay)  # makes the integrated variance exact in the mean, and so at xi = 0
            fields |= {
                "decay": decay,
                "inflow": kappa * theta * lived,
                "spread_slope": decay * lived,
                "spread_base": kappa * theta * lived**2 / 2,
                "integral_slope": slope,
                "integral_base": theta * np.maximum(dt - 2 * slope, 0),
                "lean": rho * (1 + kappa * slope) - xi * rho**2 * slope / 2,
            }
    return PATHS.records(
        "Period",
        steps.shape,
        dtype,
        steps=steps,
        jumps=dates.jumps,
        observed=dates.observed,
        fixing=dates.fixings > 0,
        exercisable=dates.exercisable & (np.arange(steps.shape[1]) < dates.periods[:, None] - 1),
        dt=dt,
        discount=np.exp(-np.cumsum(dates.rate * dates.lengths, axis=1)),
        step_rate=dates.rate * dt,
        dividend_keeps=dates.keeps,
        dividend_cash=dates.cash,
        **fields,
    )


def correlation(trades: Trades) -> Array:
    """Without randomness in the variance, rho has no effect, and 0 makes each step exact."""
    return trades.rho * (trades.xi > 0)


def dynamics_records(trades: Trades, steps: Array, dtype: np.dtype[Any]) -> Array:
    """`steps` has each trade's steps in each period, and 0 past its last."""
    periods = (steps > 0).sum(axis=1)
    return PATHS.records(
        "Dynamics",
        trades.size,
        dtype,
        first_period=np.cumsum(periods) - periods,
        periods=periods,
        steps=steps.sum(axis=1),
        beta=trades.beta,
        v0=trades.v0,
        xi=trades.xi,
        rho=correlation(trades),
    )
