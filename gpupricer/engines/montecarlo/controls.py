"""Control variates. Each is subtracted whole, so the half-width stays that of independent samples."""

from __future__ import annotations

import numpy as np

from gpupricer.core import curves
from gpupricer.core.arrays import Array
from gpupricer.core.timeline import passed, plannable, timeline
from gpupricer.core.trades import Dynamics, Kind, Payoff, Trades
from gpupricer.engines.analytic import geometric_asian
from gpupricer.engines.job import Job
from gpupricer.errors import Unsupported, refuse
from gpupricer.methods import MonteCarlo

HEAVY_VARIANCE = 1.0
MOST_DEVIATION = 3


def _has_cash_dividend(trades: Trades) -> Array:
    found = np.zeros(trades.size, bool)
    for rows in plannable(trades) if trades.uses("dividends") else ():
        found[rows] = trades.take(rows).dividend_table()[1].any(axis=1)
    return found


def _has_heavy_tail(trades: Trades, kind: Kind) -> Array:
    """Whether the final spot's variance is so large, or infinite, that a sample's says little about it."""
    variance = curves.deviation(trades) ** 2
    if kind.model == Dynamics.CEV:
        return (trades.beta - 1) ** 2 * variance * (trades.beta > 1) + variance / 20 > HEAVY_VARIANCE / 20
    if kind.model == Dynamics.HESTON:
        # The time at which the second moment explodes (Andersen and Piterbarg, 2007).
        pull = 2 * trades.rho * trades.xi - trades.kappa
        root = np.sqrt(pull**2 - 2 * trades.xi**2 + 0j) + 1e-12
        explosion = np.where(
            (pull < 0) & (root.imag == 0), np.inf, np.abs(np.log((pull + root) / (pull - root)) / root)
        )
        explosion = np.where(root.imag != 0, 2 * np.arctan2(root.imag, pull) / root.imag, explosion)
        return (variance > HEAVY_VARIANCE) | (explosion < 2 * trades.expiry)
    return variance > HEAVY_VARIANCE


def _pays_when_high(trades: Trades) -> Array:
    return np.where(trades.upper < np.inf, trades.upper_in > 0, trades.lower_in == 0)


def refuse_hopeless(trades: Trades, kind: Kind, controlled: Array) -> None:
    """Where a price lies in paths too rare to be drawn, a sample would give a wrong one with a small error."""
    grows = ((trades.sign > 0) & (kind.payoff != Payoff.DIGITAL)) | (kind.payoff == Payoff.FLOATING_LOOKBACK)
    is_tamed = (controlled & (kind.payoff == Payoff.VANILLA)) | ((trades.upper < np.inf) & (trades.upper_in == 0))
    deviation = curves.deviation(trades) * np.clip(trades.beta, 0, 1)  # a skew calms the high spots
    fix = "" if kind.path_dependent_payoff else ": use 'pde'"
    refuse(
        grows & ~is_tamed & (deviation > MOST_DEVIATION),
        trades.origin,
        lambda i: f"vol × √expiry is {deviation[i]:.3g}, and above {MOST_DEVIATION} paths miss this payoff's tail{fix}",
        Unsupported,
    )


def applies(trades: Trades, kind: Kind, method: MonteCarlo) -> Array:
    """An arithmetic Asian's control is the geometric one. A heavy-tailed call's is the spot itself."""
    wanted = np.zeros(trades.size, bool)
    if method.control_variate and kind.european:
        if kind.payoff == Payoff.ASIAN:
            wanted |= method.scheme == "exact" and not kind.barriers
        elif kind.payoff == Payoff.VANILLA:
            wanted = (trades.sign > 0) & _pays_when_high(trades) & _has_heavy_tail(trades, kind)
    return wanted & ~_has_cash_dividend(trades) if wanted.any() else wanted


def _share_to_come(trades: Trades) -> Array:
    to_come = trades.fixings - passed(trades, trades.fixings)
    return to_come / (trades.past_fixings + to_come)


def strike(trades: Trades, kind: Kind) -> Array:
    """The control's strike. An Asian's past fixings are known, so they move into it."""
    if kind.payoff != Payoff.ASIAN:
        return np.zeros(trades.size)
    return np.maximum(trades.strike - (1 - _share_to_come(trades)) * trades.past_average, 0)


def value(trades: Trades, kind: Kind, job: Job) -> Array:
    """The controls' exact prices."""
    if kind.payoff == Payoff.ASIAN:
        share = _share_to_come(trades)
        return share * geometric_asian.value(trades.replace(strike=strike(trades, kind) / share, past_fixings=0.0), job)
    forward = np.empty(trades.size)
    for rows in plannable(trades):
        dates = timeline(trades.take(rows))
        forward[rows] = np.cumprod(dates.keeps * np.exp(-dates.dividend_yield * dates.lengths), axis=1)[:, -1]
    return trades.spot * forward
