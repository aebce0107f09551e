"""Rates and variances over time, from constants or curves."""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import Array, as_column, count_below
from gpupricer.base.fields import CURVES
from gpupricer.marketdata.markets import VOLATILITIES, Markets


def _around(markets: Markets, name: str, times: Array) -> tuple[Array, Array, Array, Array]:
    """Return the points of a curve on either side of each time, which are one beyond its ends; and their own times."""
    knots, last = markets.listed(CURVES[name])[0], np.maximum(markets.list_lengths(CURVES[name]) - 1, 0)[:, None]
    passed, rows = count_below(knots, times), markets.xp.arange(markets.size)[:, None]
    left, right = np.clip(passed - 1, 0, last), np.minimum(passed, last)
    return left, right, knots[rows, left], knots[rows, right]


def _levels(markets: Markets, name: str) -> Array:
    return markets.listed(CURVES[name])[1] + markets[name][:, None]


def _accrued(markets: Markets, name: str, times: Array) -> Array:
    """Return the integral of a curve's rate (or squared volatility) from its start. It is linear between the knots."""
    levels, (left, right, start, stop) = (
        _levels(markets, name) ** (2 if name in VOLATILITIES else 1),
        _around(markets, name, times),
    )
    early, late = np.take_along_axis(levels, left, 1), np.take_along_axis(levels, right, 1)
    with np.errstate(invalid="ignore"):
        inside = early * start + (late * stop - early * start) * (times - start) / (stop - start)
    return np.where(left == right, late * times, inside)


def accrued_slopes(markets: Markets, name: str, times: Array) -> Array:
    """Return the derivatives of that integral by each point of the curve or by the constant, on a last axis.

    All is on the host.
    """
    found, levels = times[..., None], markets[name][:, None]
    if markets.uses(CURVES.get(name, "")):
        levels, (left, right, start, stop) = _levels(markets, name), _around(markets, name, times)
        is_inside, points = left < right, np.arange(levels.shape[1])
        share = np.where(is_inside, (times - start) / np.where(is_inside, stop - start, 1), 0)
        early, late = np.where(is_inside, start * (1 - share), 0), np.where(is_inside, stop * share, times)
        found = early[..., None] * (points == left[..., None]) + late[..., None] * (points == right[..., None])
    return found * 2 * levels[:, None] if name in VOLATILITIES else found


def accrued(markets: Markets, name: str, times: Array) -> Array:
    """Return the integral of the rate or the yield up to these times, which have a row for each market."""
    constant = markets[name][:, None] * times
    if not markets.uses(CURVES[name]):
        return constant
    with np.errstate(invalid="ignore"):
        return np.where(markets[CURVES[name]][:, None] > 0, _accrued(markets, name, times), constant)


def averages(markets: Markets, name: str, ends: Array) -> Array:
    """Return the mean rate, yield or squared volatility over each period from one of `ends` to the next, from now."""
    constant = markets.xp.empty(ends.shape)
    constant[...] = as_column(markets.raw(name) ** (2 if name in VOLATILITIES else 1))
    if not markets.uses(CURVES.get(name, "")):
        return constant
    times = np.concatenate([markets.xp.zeros((markets.size, 1)), ends], axis=1)
    lengths = np.diff(times)
    change = np.diff(_accrued(markets, name, times + markets.elapsed[:, None]))
    mean = change / np.where(lengths > 0, lengths, 1)
    mean = np.maximum(mean, 0) if name in VOLATILITIES else mean
    return np.where(markets[CURVES[name]][:, None] > 0, mean, constant)
