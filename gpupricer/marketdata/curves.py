"""Rates and variances over time, from constants or curves."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, count_below
from gpupricer.base.fields import CURVES
from gpupricer.models.interface import Dynamics
from gpupricer.trades.batch import Trades


def _around(trades: Trades, name: str, times: Array) -> tuple[Array, Array, Array, Array]:
    """The points of a curve on either side of each time, which are one beyond its ends; and their own times."""
    knots, last = trades.listed(CURVES[name])[0], np.maximum(trades.list_lengths(CURVES[name]) - 1, 0)[:, None]
    passed = count_below(knots, times)
    left, right = np.clip(passed - 1, 0, last), np.minimum(passed, last)
    return left, right, np.take_along_axis(knots, left, 1), np.take_along_axis(knots, right, 1)


def _levels(trades: Trades, name: str) -> Array:
    return trades.listed(CURVES[name])[1] + getattr(trades, name)[:, None]


def _accrued(trades: Trades, name: str, times: Array) -> Array:
    """The integral of a curve's rate (or squared volatility) from its start. It is linear between the knots."""
    levels, (left, right, start, stop) = (
        _levels(trades, name) ** (2 if name == "vol" else 1),
        _around(trades, name, times),
    )
    early, late = np.take_along_axis(levels, left, 1), np.take_along_axis(levels, right, 1)
    with np.errstate(invalid="ignore"):
        inside = early * start + (late * stop - early * start) * (times - start) / (stop - start)
    return np.where(left == right, late * times, inside)


def accrued_slopes(trades: Trades, name: str, times: Array) -> Array:
    """Of that integral, by each point of the curve or by the constant, on a last axis. On the host."""
    found, levels = times[..., None], getattr(trades, name)[:, None]
    if trades.uses(CURVES[name]):
        levels, (left, right, start, stop) = _levels(trades, name), _around(trades, name, times)
        is_inside, points = left < right, np.arange(levels.shape[1])
        share = np.where(is_inside, (times - start) / np.where(is_inside, stop - start, 1), 0)
        early, late = np.where(is_inside, start * (1 - share), 0), np.where(is_inside, stop * share, times)
        found = early[..., None] * (points == left[..., None]) + late[..., None] * (points == right[..., None])
    return found * 2 * levels[:, None] if name == "vol" else found


def accrued(trades: Trades, name: str, times: Array) -> Array:
    """The integral of the rate or the yield up to these times, of trades that all have a curve or all have none."""
    return _accrued(trades, name, times) if trades.uses(CURVES[name]) else getattr(trades, name)[:, None] * times


def averages(trades: Trades, name: str, ends: Array) -> Array:
    """The mean rate, yield or squared volatility over each period from one of `ends` to the next, from now."""
    constant = np.broadcast_to(getattr(trades, name)[:, None] ** (2 if name == "vol" else 1), ends.shape)
    if not trades.uses(CURVES[name]):
        return constant
    times = np.concatenate([trades.xp.zeros((trades.size, 1)), ends], axis=1)
    lengths = np.diff(times)
    change = np.diff(_accrued(trades, name, times + trades.elapsed[:, None]))
    mean = change / np.where(lengths > 0, lengths, 1)
    mean = np.maximum(mean, 0) if name == "vol" else mean
    return np.where(getattr(trades, CURVES[name])[:, None] > 0, mean, constant)


def flattened(trades: Trades, horizon: Array | None = None) -> Trades:
    """Each curve replaced by its mean up to `horizon`, the expiry by default."""
    if not trades.lists:
        return trades
    ends = (trades.expiry if horizon is None else horizon)[:, None]
    columns: dict[str, Any] = {}
    for name, curve_name in CURVES.items():
        if trades.uses(curve_name):
            mean = averages(trades, name, ends)[:, 0]
            flat = np.sqrt(mean) if name == "vol" else mean
            columns |= {name: np.where(getattr(trades, curve_name) > 0, flat, getattr(trades, name)), curve_name: 0.0}
    return trades.replace(**columns) if columns else trades


def instantaneous(trades: Trades) -> Trades:
    """Each curve replaced by its value today."""
    return flattened(trades, trades.expiry * 1e-6)


def decayed_time(speed: Any, time: Any) -> Array:
    """(1 − exp(−speed × time)) / speed, which is `time` at speed 0."""
    falling = (abs(speed) < 1e-100) * -2e-100 - speed
    return np.expm1(falling * time) / falling


def total_variance(trades: Trades) -> Any:
    """The log-spot's variance at expiry."""
    flat = flattened(trades)

    def variance(model: Dynamics) -> Any:
        return (
            model.variance(flat) + model.jumps(flat).log_variance * flat.expiry if model.jumps else model.variance(flat)
        )

    return flat.by_model(variance)


def deviation(trades: Trades) -> Array:
    """The square root of `total_variance`, for each trade."""
    return trades.xp.zeros(trades.size) + total_variance(trades) ** 0.5
