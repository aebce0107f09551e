"""Errors that a sample's own variance does not show: payoffs that few paths reach, and an exercise rule's bias."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, choose
from gpupricer.contracts.kinds import Kind
from gpupricer.contracts.mixed import is_never_negative, notional_of
from gpupricer.engines import deterministic
from gpupricer.engines.exercise import exercise_rates
from gpupricer.models.interface import Scheme
from gpupricer.models.mixed import largest_deviation, log_deviation
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.terms import Exercise, On

NONE_SEEN = 3.7
"""An event that is expected so many times is missed in one sample of forty."""
FEW_SEEN = 30
RIDGE_SHARE = 0.25


def _size_of_rare_payoff(trades: Trades, kind: Kind, price: Array, paths: Array) -> Array:
    """Return about what a path pays that is too far out for this many to hold one."""
    deviation, flat = largest_deviation(trades), flattened(trades)
    if kind.payoff.in_money and (kind.is_several or not trades.script):
        return np.maximum(np.abs(price), notional_of(trades) * np.minimum(deviation, 1))
    if trades.script:
        falls = (z * deviation / trades.expiry for z in (-10, -5, 5, 10))
        far = (
            deterministic.price(trades.replace(dividend_yield=trades.dividend_yield + fall), False) for fall in falls
        )
        return np.nan_to_num(np.stack([np.abs(each.price - price) for each in far])).max(axis=0)
    discount = np.exp(-flat.rate * trades.expiry)
    if kind.digital:
        return discount * np.maximum(np.abs(trades.cash), np.abs(trades.rebate))
    spot = (
        sum(np.abs(each.weight) * each.spot for each in trades.assets_in_turn())
        if kind.on <= On.BASKET
        else trades.level()
    )
    asset = spot * np.exp(-flat.dividend_yield * trades.expiry)
    top = asset * np.exp(np.minimum(deviation, 3) * np.sqrt(2 * np.log(paths)) - np.minimum(deviation, 3) ** 2 / 2)
    grows = kind.payoff.grows(trades) if kind.payoff.grows else True
    size = choose(grows, top, discount * np.abs(trades.strike) + kind.is_several * asset) * np.minimum(
        deviation * (5 if kind.barriers else 1), 1
    )
    if kind.barriers:
        size += np.maximum(trades.sign * (asset - discount * trades.strike), 0) + np.abs(trades.rebate)
    return size


def rarity(trades: Trades, kind: Kind, price: Array, half_width: Array, samples: Array) -> Array:
    """Return what to add to the half-width. The price over that tells about how many samples paid anything."""
    seen = np.where(half_width > 0, (1.96 * price / half_width) ** 2, 0)
    is_rare = (half_width == 0) | (is_never_negative(trades) & (seen < np.minimum(FEW_SEEN, samples / 50)))
    extra = trades.xp.zeros(trades.size)
    if (rows := np.flatnonzero(is_rare)).size:
        size = _size_of_rare_payoff(trades.take(rows), kind, price[rows], samples[rows])
        extra[rows] = NONE_SEEN * size / samples[rows] * (1 - seen[rows] / FEW_SEEN) ** 2
    return extra


def _missed_ridges(trades: Trades, kind: Kind, price: Array, dates: Array) -> Any:
    """Return what an American call on the worst asset, or a put on the best, loses by having only so many dates.

    It is best exercised just as two assets cross. Like a barrier, that is missed by the root of the time between dates.
    """
    if kind.exercise != Exercise.AMERICAN or kind.on <= On.BASKET:
        return 0.0
    has_ridges = (trades.sign > 0) == (kind.on == On.WORST)
    return has_ridges * RIDGE_SHARE * (len(kind.models) - 1) ** 0.75 * np.abs(price) / np.sqrt(dates)


def exercise_bias(trades: Trades, kind: Kind, scheme: Scheme, price: Array, dates: Array) -> Any:
    """Return about the most that least squares falls short of the PDE by, on random calls and puts."""
    if kind.european:
        return 0.0
    share = (14e-4 if kind.exercise == Exercise.AMERICAN else 10e-4) * (3 if scheme.factors > len(kind.models) else 1)
    if kind.is_several or not kind.payoff.profile:
        return share * 4 * np.abs(price) + _missed_ridges(trades, kind, price, dates)
    earned, lost = exercise_rates(trades)
    may_exercise = (earned > 0) | (lost < earned) | kind.curves
    return share * np.minimum(trades.spot * np.minimum(log_deviation(trades), 1), 6 * price) * may_exercise
