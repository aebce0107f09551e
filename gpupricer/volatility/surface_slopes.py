"""Derivatives by the volatilities on a surface's grid."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, chunks
from gpupricer.tracing import slopes
from gpupricer.volatility.surface import Surface, wing

POINTS_AT_ONCE = 32


@lru_cache(maxsize=64)
def _spline(surface: Surface) -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline(np.log(surface.strikes), np.eye(surface.strikes.size))


def by_vols(surface: Surface, x: Array, seeds: Array) -> Array:
    """Apply the transpose of `Surface.smiles`, from the axes (derivative, …, expiry, point) to (…, expiry, strike)."""
    low, high = np.log(surface.strikes[[0, -1]])
    at_ends = np.zeros((*seeds.shape[:-1], 2))
    for k, (side, end) in enumerate(((-1, low), (1, high))):
        if (beyond := np.flatnonzero(side * (x - end) > 0)).size:
            level, slope = surface._wings[k][:, :, None]
            found = slopes(wing, (level, slope), side * (x[beyond] - end), side)
            later = seeds[..., ::-1, beyond].cumsum(axis=-2)[..., ::-1, :]
            for order, sign in enumerate((1, side)):
                own = sum((later[n] * found[n][order]).sum(axis=-1) for n in range(3))
                at_ends[order, ..., k] = -sign * np.diff(own, append=0)
    inside = np.flatnonzero((x >= low) & (x <= high))
    x, seeds = np.append(x[inside], [low, high]), np.concatenate([seeds[..., inside], at_ends], axis=-1)
    smiles = surface.smiles(x)
    by_logs = seeds[0] * smiles[0] + seeds[1] * smiles[1] + seeds[2] * smiles[2]
    if surface.strikes.size == 1:
        return 2 * by_logs.sum(axis=-1, keepdims=True) / surface.vols
    each = by_logs, seeds[1] * smiles[0] + 2 * seeds[2] * smiles[1], seeds[2] * smiles[0]
    return 2 * sum(own @ _spline(surface)(x, n) for n, own in enumerate(each)) / surface.vols


def vol_slopes(surface: Surface, strikes: Array, expiries: Array) -> Array:
    """Return the derivative of the implied volatility at each of these points by each of the surface's own."""
    found, times = np.empty((len(strikes), *surface.vols.shape)), np.maximum(expiries, surface.expiries[0])
    for rows in chunks(np.arange(len(strikes)), POINTS_AT_ONCE):
        (early, late, early_share, late_share), each = surface.weights(times[rows]), np.arange(len(rows))
        seeds = np.zeros((3, len(rows), len(surface.expiries), len(rows)))
        seeds[0, each, early, each] += early_share
        seeds[0, each, late, each] += late_share
        found[rows] = by_vols(surface, np.log(strikes[rows]), seeds)
    return found / (2 * surface.vol(strikes, expiries) * times)[:, None, None]


def expiry_shares(surface: Surface, strikes: Array, expiries: Array) -> Array:
    """Return how much the implied volatility at each of these points moves with each expiry's smile as a whole."""
    (early, late, early_share, late_share), rows = (
        surface.weights(np.maximum(expiries, surface.expiries[0])),
        np.arange(len(strikes)),
    )
    found = np.zeros((len(surface.expiries), len(strikes)))
    for own, share in ((early, early_share), (late, late_share)):
        found[own, rows] += share * surface.expiries[own] * surface.vol(strikes, surface.expiries[own])
    return found / found.sum(axis=0)
