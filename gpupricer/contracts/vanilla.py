"""Calls and puts."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, count_below
from gpupricer.contracts.baskets import geometric_control
from gpupricer.contracts.interface import Control, Payoff, Profile, columns
from gpupricer.dates.timeline import Timeline, plannable, timeline
from gpupricer.models.interface import Toolkit, Traits
from gpupricer.models.mixed import log_deviation
from gpupricer.tracing import Functions, Regression
from gpupricer.trades.batch import Trades


def intrinsic(spot: Any, state: Any, terms: Any) -> Any:
    return np.fmax(terms.sign * spot - terms.sign * terms.strike, 0)


def _basis(spot: Any, variance: Any, state: Any, terms: Any, value: Any, learned: Any) -> tuple[Any, Any, list[Any]]:
    """Return the regression's basis.

    Values over the strike of a put, or the spot of a call, stay bounded. Exercise must beat holding the forward.
    """
    unit = np.maximum(np.where(terms.sign > 0, spot, terms.strike), 1e-30)
    candidate = (value > 0) & (terms.sign * (spot * terms.spot_carry - terms.strike * terms.strike_carry) > 0)
    depth, spread = value / unit, np.fmax(variance, 0)
    x, y = 2 * depth / (depth + terms.moneyness_scale) - 1, spread / (spread + terms.variance_scale)
    return unit, candidate, [1, x, x * x, x * x * x, (x * x) * (x * x), y, y * y, x * y, x * x * y]


def _carry(rate: Array, dates: Timeline) -> Array:
    """Return the share that this rate takes by the next exercise date."""
    accrued, passed = np.cumsum(rate * dates.lengths, axis=1), np.cumsum(dates.exercisable, axis=1)
    following = np.minimum(count_below(passed, passed + 1), dates.periods[:, None] - 1)
    return -np.expm1(accrued - np.take_along_axis(accrued, following, axis=1))


def _moneyness_scale(trades: Trades, dates: Timeline) -> Array:
    remaining = np.sqrt(np.maximum(1 - dates.ends / dates.ends[:, -1:], 0.01))
    return np.minimum(2 * log_deviation(trades)[:, None] * remaining, 2)


def _needs_control(trades: Trades, kind: Traits, is_exact: bool, has_heavy_tail: Array) -> Array:
    """Return where a control variate helps.

    A call's control is the spot itself, where high spots pay and have a heavy tail.
    """
    pays_when_high = np.where(trades.upper < np.inf, trades.upper_in > 0, trades.lower_in == 0)
    return (trades.sign > 0) & pays_when_high & has_heavy_tail


def _asset_value(trades: Trades, tools: Toolkit) -> Array:
    forward = trades.xp.empty(trades.size)
    for rows in plannable(trades):
        dates = timeline(trades.take(rows))
        forward[rows] = np.cumprod(dates.keeps * np.exp(-dates.dividend_yield * dates.lengths), axis=1)[:, -1]
    return trades.spot * forward


VANILLA = Payoff(
    "vanilla",
    Functions(intrinsic, exercise=intrinsic, regression=Regression(_basis), control=lambda spot, *_: spot),
    columns("sign", "strike") | {"variance_scale": lambda trades: log_deviation(trades) ** 2 / trades.expiry},
    ladder=("sign", "strike"),
    by_date={
        "moneyness_scale": _moneyness_scale,
        "spot_carry": lambda _, dates: _carry(dates.dividend_yield, dates),
        "strike_carry": lambda _, dates: _carry(dates.rate, dates),
    },
    profile=Profile.LINEAR,
    control=Control(_needs_control, _asset_value, tames=True),
    on_basket=geometric_control,
)
