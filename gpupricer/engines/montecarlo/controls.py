"""Which trades get their payoff's control variate, and which are past the reach of paths."""

from __future__ import annotations

from functools import reduce

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts.kinds import Kind
from gpupricer.dates.timeline import plannable
from gpupricer.engines import deterministic
from gpupricer.errors import Unsupported, refuse
from gpupricer.methods import AutomaticPaths, MonteCarlo
from gpupricer.models.interface import Scheme
from gpupricer.models.mixed import elasticity_of
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened

HEAVY_VARIANCE = 1.0
"""Past this log-variance, a sample's variance says little about the final spot's."""
MOST_DEVIATION = 3


def _has_cash_dividend(trades: Trades) -> Array:
    found = trades.xp.zeros(trades.size, bool)
    for rows in plannable(trades) if trades.uses("dividends") else ():
        found[rows] = trades.take(rows).dividends_ahead[1].any(axis=1)
    return found


def _tail_variance(trades: Trades, kind: Kind) -> Array:
    """Return the log-variance of a lognormal spot with the same second moment, as far as the jumps go."""
    pairs = zip(kind.models, trades.assets_in_turn(), strict=True)
    each = (model.variance(flattened(one)) + model.jumps_of(one).cumulant(2) * one.expiry for model, one in pairs)
    return reduce(np.maximum, each)


def is_dear_average(kind: Kind) -> bool:
    """Return whether the payoff is a plain average, under a model that makes paths dear."""
    return kind.payoff.is_average and not (kind.barriers or kind.is_several or kind.model.is_lognormal)


def applies(trades: Trades, kind: Kind, scheme: Scheme, method: MonteCarlo) -> Array:
    wanted = trades.xp.zeros(trades.size, bool)
    is_allowed = isinstance(method, AutomaticPaths) or not is_dear_average(kind)  # a seed keeps its released price
    if is_allowed and method.control_variate and kind.european and kind.payoff.control:
        variance = _tail_variance(trades, kind)
        is_heavy = (variance > HEAVY_VARIANCE) | kind.model.heavy_tail(trades, variance)
        wanted |= kind.payoff.control.applies(trades, kind, scheme.steps is None, is_heavy)
    return wanted & ~_has_cash_dividend(trades) if wanted.any() else wanted


def _grows(trades: Trades) -> Array:
    """Return whether a path that rises a millionfold pays far more than one that rises a thousandfold."""
    if trades.asset_count:
        return trades.xp.ones(trades.size, bool)
    paths = (trades.replace(dividend_yield=trades.dividend_yield - np.log(rise) / trades.expiry) for rise in (1e3, 1e6))
    high, higher = (np.abs(deterministic.price(path, False).price) for path in paths)
    return ~(higher <= 3 * high)


def refuse_hopeless(trades: Trades, kind: Kind, controlled: Array) -> None:
    """Refuse trades with too heavy a tail.

    Where a price lies in paths too rare to be drawn, a sample would give a wrong one with a small error.
    """
    is_tamed = (trades.upper < np.inf) & (trades.upper_in == 0)
    is_tamed |= controlled & bool(kind.payoff.control and kind.payoff.control.tames)
    deviation = _tail_variance(trades, kind) ** 0.5 * np.clip(
        elasticity_of(trades), 0, 1
    )  # a skew calms the high spots
    if (is_wild := ~is_tamed & (deviation > MOST_DEVIATION)).any():
        fix = (
            ": use 'pde'"
            if kind.payoff.profile and not kind.is_several and (kind.model.one_factor or kind.model.two_factor)
            else ""
        )
        refuse(
            is_wild & (kind.payoff.grows or _grows)(trades),
            trades.origin,
            lambda i: (
                f"vol × √expiry is {deviation[i]:.3g}, and above {MOST_DEVIATION} paths miss this payoff's tail{fix}"
            ),
            Unsupported,
        )
