"""The adjoint of Dupire's table: from derivatives by its local variances to those by the surface and the forwards.

Those derivatives have any leading axes, and then the table's own.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.marketdata import local_tables
from gpupricer.marketdata.forwards import by_growth
from gpupricer.marketdata.local_tables import Market
from gpupricer.tracing import slopes
from gpupricer.trades.batch import Lists
from gpupricer.volatility import dupire
from gpupricer.volatility.dupire import NODES, Table
from gpupricer.volatility.surface import Surface, wing

STEP = 1e-6
_FORMULAS: list[Any] = [partial(dupire.gained_and_density, has_cash=has_cash) for has_cash in (False, True)]


def at_nodes(slopes: Array, place: Array) -> Array:
    """The transpose of `dupire.read`: from places along each row to its nodes."""
    node, rows = place.astype(np.int64), np.arange(slopes[..., 0].size).reshape(*slopes.shape[:-1], 1)
    at, later = (NODES * rows + node).ravel(), (place - node) * slopes
    found = np.bincount(at, (slopes - later).ravel(), NODES * rows.size)
    found[1:] += np.bincount(at, later.ravel(), found.size)[:-1]
    return found.reshape(*slopes.shape[:-1], NODES)


def of_lines(table: Table, slopes: Array) -> Array:
    """From derivatives by the ends of the spans that paths read."""
    cells = len(table.variances)
    return at_nodes(slopes[..., :cells, :], table.span_ends[:cells]) / (2 * table.vols[:cells])


@lru_cache(maxsize=4)
def _spline(surface: Surface) -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline(np.log(surface.strikes), np.eye(surface.strikes.size))


def by_vols(surface: Surface, x: Array, seeds: Array) -> Array:
    """The transpose of `Surface.smiles`: from the axes (derivative, …, expiry, point) to (…, expiry, strike)."""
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
    """Of the implied volatility at each of these points, by each of the surface's own."""
    times, rows = np.maximum(expiries, surface.expiries[0]), np.arange(len(strikes))
    early, late, early_share, late_share = surface.weights(times)
    seeds = np.zeros((3, len(rows), len(surface.expiries), len(rows)))
    seeds[0, rows, early, rows] += early_share
    seeds[0, rows, late, rows] += late_share
    return by_vols(surface, np.log(strikes), seeds) / (2 * surface.vol(strikes, expiries) * times)[:, None, None]


class _Jacobian(NamedTuple):
    cells: dupire.Cells
    slopes: list[tuple[Array, Array]]
    """Of a local variance by each of `Cells.numbers`: through the variance gained, and through the density."""
    repaid: Array
    """The entry that feels each one's gain: itself, or where its repair ends. Past the last, none does."""


@lru_cache(maxsize=local_tables.MARKETS_AT_ONCE)
def _jacobian(market: Market) -> _Jacobian:
    cells = dupire.cells(market.surface, market.trade, market.shift, market.horizon)
    function, lengths = _FORMULAS[cells.has_cash], np.diff(cells.edges)[:, None]
    gained, density = function(*cells.numbers, *cells.fixed)
    wanted, reached = dupire.repaired(gained, cells.implied)
    rows = np.where(reached == wanted, np.arange(len(gained))[:, None], len(gained))
    local, kept = local_tables.table_of(market).variances, np.maximum(density, dupire.LEAST_DENSITY)
    by_density = -local / kept * (density == kept)
    repaid = NODES * np.minimum.accumulate(rows[::-1])[::-1] + np.arange(NODES)
    by_gained = np.append(1 / (lengths * kept), np.zeros(NODES))[repaid]
    pairs = zip(*slopes(function, cells.numbers, *cells.fixed), strict=True)
    return _Jacobian(cells, [(first * by_gained, second * by_density) for first, second in pairs], repaid)


def _by_surface(surface: Surface, cells: dupire.Cells, by_mean: Array, by_rise: Array) -> Array:
    count, expiries = len(cells.edges) - 1, len(surface.expiries)
    early, late, early_share, late_share = surface.weights(cells.edges)
    weights = np.eye(expiries)[early] * early_share[:, None] + np.eye(expiries)[late] * late_share[:, None]

    def gathered(at_start: Array, at_end: Array) -> Array:
        """For each column of these weights on the cells' starts and ends."""
        found = (at_start + at_end).T / 2 @ by_mean
        found[0] += (at_end - at_start).T @ by_rise
        return found

    seeds, total = gathered(weights[:-1], weights[1:]), np.zeros(())
    for first, last, share, keeps, paid in cells.lead_ins:
        shares = np.zeros((2, count, 1))
        shares[:, first:last] = share[:-1], share[1:]
        change, (x, stretch) = gathered(*shares), dupire.after_dividend(cells.x, keeps, paid)
        seeds -= change * weights[last, :, None]
        moved = [change[0], stretch * (change[1] + change[2] * (1 - stretch)), change[2] * stretch**2]
        total = total + by_vols(surface, x, np.stack(moved) * weights[last, :, None])
    return total + by_vols(surface, cells.x, seeds)


def pulled_back(market: Market, seeds: Array, with_surface: bool) -> tuple[Array, Array, Array]:
    """The derivatives by the surface's volatilities, in a row; some times; and those by the growth up to each."""
    own = _jacobian(market)
    by_gained, by_density = seeds.reshape(*seeds.shape[:-2], -1).take(own.repaid, axis=-1, mode="clip"), seeds

    def pairs(number: int) -> list[tuple[Array, Array]]:
        return [pair for pair in zip((by_gained, by_density), own.slopes[number], strict=True) if np.any(pair[1])]

    def by(number: int) -> Array:
        return reduce(np.add, (seed * slope for seed, slope in pairs(number)))

    def by_row(number: int) -> Array:
        return sum((np.einsum("...n,...n", *pair) for pair in pairs(number)), np.zeros(seeds.shape[:-1]))

    edges = own.cells.edges
    times, by_times = by_growth(market.trade, (edges[:-1] + edges[1:]) / 2, [by_row(number) for number in (5, 6, 7)])
    by_times = np.concatenate([by_times, -np.diff(by_row(4), prepend=0, append=0)], axis=-1)
    found = np.zeros((*seeds.shape[:-2], 0))
    if with_surface:
        found = _by_surface(market.surface, own.cells, np.stack([by(0), by(1), by(2)]), by(3))
    return found.reshape(*seeds.shape[:-2], -1), np.append(times, edges), by_times


def _slope(market: Market, moved: Market, step: float) -> Array:
    return (
        dupire.table(moved.surface, moved.trade, moved.shift, moved.horizon).variances
        - local_tables.table_of(market).variances
    ) / step


@lru_cache(maxsize=local_tables.MARKETS_AT_ONCE)
def by_shift(market: Market) -> Array:
    """The table's slope as every implied volatility rises, which is what vega is."""
    return _slope(market, replace(market, shift=market.shift + STEP), STEP)


@lru_cache(maxsize=4 * local_tables.MARKETS_AT_ONCE)
def _by_dividend(market: Market, entry: tuple[float, ...], place: int) -> Array:
    entries = market.trade.listed("dividends")[:, 0].T.copy()
    step = STEP * (1 if entry[2] else float(market.trade.spot[0]))
    entries[place, 2 if entry[2] else 1] += step
    trade = market.trade.with_lists({"dividends": Lists.of([entries])}, dividends=1.0)
    return _slope(market, replace(market, trade=trade), step)


def by_dividends(market: Market) -> Array:
    """The table's slope in each dividend."""
    entries, is_due = market.trade.listed("dividends")[:, 0].T, np.isfinite(market.trade.dividend_table()[0][0])
    found = np.zeros((len(entries), *local_tables.table_of(market).variances.shape))
    for place in np.flatnonzero(is_due).tolist():
        found[place] = _by_dividend(market, tuple(entries[place]), place)
    return found
