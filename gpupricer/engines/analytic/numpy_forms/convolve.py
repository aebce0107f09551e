"""The NumPy form of convolve.cu. Arrays have the axes (trade, node)."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.analytic.kernels import CONVOLVE

END_CELLS, REACH = CONVOLVE.constant("END_CELLS"), 8.25


def items_at_once(launch: Launch) -> float:
    return 2**13 / launch.arguments["size"]


def _columns(records: Array) -> Any:
    return SimpleNamespace(**{name: records[name][:, None] for name in records.dtype.names or ()})


def _nodes(period: Any, ends: Array) -> tuple[Array, Array]:
    """Return places in cells, and weights: those of each end, and then the even ones."""
    even = np.arange(period.cells.max() + 1) + 0 * period.cells
    is_used = (even >= period.cut_low * END_CELLS) & (even <= period.cells - period.cut_high * END_CELLS)
    places = [ends["place"] + 0 * period.cells, period.cells - ends["place"], np.minimum(even, period.cells)]
    weights = [ends["weight"] * period.cut_low, ends["weight"] * period.cut_high, is_used]
    return np.hstack(places), np.hstack(weights) * (period.cells > 0)


def _expect(period: Any, places: Array, masses: Array, outside: Array, logarithms: Array) -> Array:
    step, centre = period.spacing / period.deviation, (logarithms + period.mean - period.low) / period.spacing
    ends, total = 2 * CONVOLVE.constant("END_NODES"), np.zeros_like(centre)
    for k in np.flatnonzero(masses[:, :ends].any(axis=0)).tolist():
        total += masses[:, k, None] * np.exp(-(((places[:, k, None] - centre) * step) ** 2) / 2)
    count = masses.shape[1] - ends
    first, padded = (
        np.clip(centre - REACH / step, 0, count).astype(np.int64),
        np.pad(masses[:, ends:], ((0, 0), (0, 1))),
    )
    for k in range(int(np.minimum(2 * REACH / step + 2, period.cells + 1).max())):
        density = np.exp(-(((first + k - centre) * step) ** 2) / 2)
        total += np.take_along_axis(padded, np.minimum(first + k, count), axis=1) * density
    return period.discount * (outside + total * step / np.sqrt(2 * np.pi))


def run(first: int, last: int, *, claims: Array, all_periods: Array, ends: Array, values: Array, **_: Any) -> None:
    for count in np.unique(claims["periods"][first:last]):
        rows = first + np.flatnonzero(claims["periods"][first:last] == count)
        claim, later = _columns(claims[rows]), None
        for period in map(_columns, all_periods[rows, :count].T[::-1]):
            places, weights = _nodes(period, ends)
            logarithms = np.hstack([0 * period.low, period.low + places * period.spacing])
            level = np.maximum(period.keeps * np.exp(logarithms) - period.cash, 1e-300)
            found = _expect(*later, np.log(level)) if later else claim.asset * level + claim.cash
            outside = np.where(claim.reflects & (period.cut_low | period.cut_high), found[:, :1], period.outside)
            later = period, places, weights * (found[:, 1:] - outside), outside
        assert later
        values[rows] = _expect(*later, claim.start + claim.bump * np.arange(-1, 2))
