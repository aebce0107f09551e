"""Dupire's local variance, as a table for each surface in each market. Its trades then only look it up.

A row holds for a cell of time. Its nodes are even in d / (width + |d|), where d is the logarithm of the spot over the
one that the surface was given with, so they crowd there and reach to 0 and to infinity.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.core.arrays import Array, distinct_rows, groups, is_array
from gpupricer.core.forwards import dividends_of, forwards
from gpupricer.core.trades import SAME_DATE, Lists, Trades
from gpupricer.surface import Surface, density_ratio

NODES = SPANS = 512
FIRST_CELLS, CELL_RATIO, LAST_EDGE = 8, 1.2, 128
"""So many cells lead up to the first expiry. Each later one ends at most that many times later than it starts."""
LEAST_DENSITY, LEAST_VARIANCE = 0.005, 1e-4
"""Where a surface has an arbitrage, these shares of the lognormal model's stand in."""
NOTICEABLE = 3e-4
"""A repair that moves an implied volatility by this much, within `RELEVANT` deviations of the forward, is told."""
RELEVANT = 3
MARKETS_AT_ONCE = 16
FAR = 5
"""The deviations at which the size of a tail is taken."""


def _edges(surface: Surface) -> Array:
    """The end of each cell."""
    ends = np.append(surface.expiries, max(LAST_EDGE, 2 * surface.expiries[-1]))
    counts = np.ceil(np.diff(np.log(ends)) / math.log(CELL_RATIO)).astype(np.int64)
    later = (np.geomspace(ends[k], ends[k + 1], count + 1)[1:] for k, count in enumerate(counts))
    return np.concatenate([ends[0] * (np.arange(1, FIRST_CELLS + 1) / FIRST_CELLS) ** 2, *later])


@lru_cache(maxsize=16)
def lists_of(surfaces: tuple[Surface, ...]) -> dict[str, Lists]:
    """A batch's surfaces, which are numbered from 1, with their cells' ends."""
    lists = Lists.of([_edges(surface)[:, None] for surface in surfaces], surfaces)
    return {"surface": lists, "step_times": lists}


def surface_of(trade: Trades) -> Surface:
    return trade.lists["surface"].owners[int(trade.surface[0]) - 1]


@lru_cache(maxsize=16)
def _nodes(surface: Surface, spot: float) -> tuple[float, Array, Array]:
    """The width, the nodes' logarithms, and the smiles there."""
    time = min(surface.expiries[-1], 1)
    width, evenly = surface.vol(spot, time) * math.sqrt(time), np.linspace(-1, 1, NODES)
    x = math.log(spot) + np.clip(width * evenly / np.maximum(1 - np.abs(evenly), 1 / NODES), -50, 50)
    return width, x, surface.smiles(x)


def _at_times(surface: Surface, smiles: Array, times: Array, shift: float) -> Array:
    """The total variance and its derivatives, with `shift` added to every volatility."""
    early, late, early_share, late_share = surface.weights(times)
    found = early_share[:, None] * smiles[:, early] + late_share[:, None] * smiles[:, late]
    if not shift:
        return found
    deviation = np.sqrt(np.maximum(found[0], 1e-300))
    slope, moved = found[1] / (2 * deviation), np.maximum(deviation + shift * np.sqrt(times)[:, None], deviation / 100)
    return np.stack([moved**2, 2 * moved * slope, 2 * slope**2 + (found[2] - 2 * slope**2) * moved / deviation])


def _before_dividend(surface: Surface, x: Array, time: float, keeps: float, cash: float, shift: float) -> Array:
    """Just before a dividend, a strike has the volatility of the one that the dividend takes it to."""
    stretch = 1 / np.maximum(1 - cash / (keeps * np.exp(x)), 0.5)
    smiles = surface.smiles(x + np.log(keeps / stretch))
    variance, slope, curvature = _at_times(surface, smiles, np.array([time]), shift)[:, 0]
    return np.stack([variance, slope * stretch, stretch * (curvature * stretch + slope * (1 - stretch))])


def _shape(local: Array, moneyness: Array, variance: Array, shares: Array) -> Array:
    """`shares` has each cell's length over its time."""
    z = moneyness / np.sqrt(variance)
    below, above = ((side * moneyness * (z * z < FAR**2)).max(axis=1) / FAR for side in (-1, 1))
    weights = local * np.exp(-z * z / 2) * np.gradient(z, axis=1).clip(0) + 1e-300
    lean, bend = ((weights * power).sum(axis=1) / weights.sum(axis=1) for power in (z, z * z - 1))
    shape = np.stack([below, above, np.cumsum(np.minimum(np.abs(bend) + lean * lean / 4, 2) * shares)], axis=1)
    return np.vstack([shape, shape[-1]])


@dataclass(frozen=True)
class Table:
    width: float
    edges: Array
    """Of the cells, from 0."""
    variances: Array
    """With a row for each cell."""
    repairs: Array
    """For each cell, about the most that an implied volatility was moved by, and at which strike."""
    shape: Array
    """For each edge but the last, up to the next: the deviations far below and far above the forward, and how much the
    smile has bent and leant, which is what a time step misses."""
    drifts: Array
    """The logarithm of the forward over the spot, at each edge."""

    @cached_property
    def accrued(self) -> Array:
        """The variance up to each edge."""
        return np.cumsum(np.vstack([np.zeros(NODES), self.variances * np.diff(self.edges)[:, None]]), axis=0)

    @cached_property
    def vols(self) -> Array:
        """With the last row twice, so that they too have one for each edge."""
        return np.sqrt(np.vstack([self.variances, self.variances[-1]]))

    @cached_property
    def reaches(self) -> Array:
        """How far below and above the centre each row's `lines` go."""
        return np.maximum(FAR * self.shape[:, :2] + self.drifts[:, None] * [-1, 1], 2 * self.width) * [-1, 1]

    @cached_property
    def lines(self) -> Array:
        """For paths: each row of `vols` on even spans, as an intercept and a slope by the span's number."""
        low, high = self.reaches.T[:, :, None]
        ends = place_of(low + (high - low) * np.linspace(0, 1, SPANS + 1), self.width)
        vols = read(self.vols, np.arange(len(ends))[:, None], ends)
        return np.stack([vols[:, :-1] - np.diff(vols) * np.arange(SPANS), np.diff(vols)], axis=2)


@dataclass(frozen=True)
class _Market:
    """What a table depends on."""

    surface: Surface
    shift: float
    horizon: float
    numbers: tuple[Any, ...]
    trade: Trades = field(compare=False)
    """One that has those numbers."""


@lru_cache(maxsize=6 * MARKETS_AT_ONCE)
def _table(market: _Market) -> Table:
    """Dupire's formula in the total variance (Gatheral, 2006), at the middle of each cell. With cash dividends it is
    that of displaced Black prices, and still gives a flat surface back exactly."""
    surface, trade, shift = market.surface, market.trade, market.shift
    width, x, smiles = _nodes(surface, float(trade.spot[0]))
    ends, (dates, cash, fraction) = trade.listed("surface")[0, 0], dividends_of(trade)
    ends = ends[: np.searchsorted(ends, market.horizon) + 1]
    is_apart = (np.abs(ends[:, None] - dates) > SAME_DATE * dates).all(axis=1)
    edges = np.append(0, np.union1d(ends[is_apart], dates))
    at_edges, lengths = _at_times(surface, smiles, edges, shift), np.diff(edges)[:, None]
    start, end = at_edges[:, :-1], at_edges[:, 1:].copy()
    for date in np.unique(dates).tolist():
        keeps, paid = max(1 - fraction[dates == date].sum(), 1e-9), cash[dates == date].sum()
        end[:, np.searchsorted(edges, date) - 1] = _before_dividend(surface, x, date, keeps, paid, shift)

    middles = (edges[:-1] + edges[1:]) / 2
    (variance, slope, curvature), strikes = (start + end) / 2, np.exp(x)
    _, forward, displacement = (column[:, None] for column in forwards(trade, middles))
    implied = variance * (lengths / middles[:, None])
    growth, later_forward, _ = forwards(trade, edges)
    gained = end[0] - start[0] + np.diff(growth)[:, None] * slope
    moneyness = x - np.log(forward)
    if cash.any():
        share = np.maximum(strikes / (strikes + displacement), 0.2)
        moneyness = np.log((strikes + displacement) / (forward + displacement))
        gained = implied + (gained - implied) / share**2
        slope, curvature = slope / share, (curvature - (1 - share) * slope) / share**2
    density = density_ratio(moneyness, variance, slope, curvature)

    # Variance that a cell would have to give back is taken out of the cells after it.
    wanted = np.cumsum(gained - LEAST_VARIANCE * implied, axis=0)
    reached = np.maximum.accumulate(np.maximum(wanted, 0))
    gained = np.diff(reached, axis=0, prepend=0) + LEAST_VARIANCE * implied
    is_relevant = moneyness**2 < RELEVANT**2 * variance
    lacking = np.maximum(-density, 0) * is_relevant * np.gradient(x)
    spans = ((lacking > 0) * np.gradient(x)).sum(axis=1, keepdims=True)
    moved = (reached - wanted) * is_relevant + (lacking > 0) * lacking.sum(axis=1, keepdims=True) * spans / 4
    moved /= 2 * np.sqrt(variance * middles[:, None])
    repairs = np.stack([moved.max(axis=1), strikes[moved.argmax(axis=1)]], axis=1)
    local = gained / (lengths * np.maximum(density, LEAST_DENSITY))
    shape = _shape(local[:, ::4], x[::4] - np.log(forward), variance[:, ::4], lengths[:, 0] / middles)
    return Table(width, edges, local, repairs, shape, np.log(later_forward / trade.spot))


def _markets(trades: Trades) -> tuple[Array, Array]:
    """One trade of each market, and each trade's place among those. Dividends count only up to its expiry."""
    names = ("surface", "surface_spot", "rate", "rate_curve", "dividend_yield", "yield_curve", "dividends")
    keys = [trades.raw(name) for name in names]
    keys.append(np.round(trades.raw("vol") - trades.raw("surface_vol"), 12))
    if trades.uses("dividends"):
        keys.append(np.isfinite(trades.replace(expiry=_ends(trades), elapsed=0.0).dividend_table()[0]).sum(axis=1))
    varying = [key for key in keys if is_array(key) and (key != key[0]).any()]
    if not varying:
        return trades.xp.zeros(1, np.int64), trades.xp.zeros(trades.size, np.int64)
    return distinct_rows(varying)


def _ends(trades: Trades) -> Array:
    return trades.expiry + trades.raw("elapsed")


def _tables(trades: Trades) -> tuple[list[Table], Array]:
    """And each trade's place among them. A table's rows do not depend on how far it reaches."""
    first, place = _markets(trades)
    horizon, tables = 2.0 ** math.ceil(math.log2(max(float(_ends(trades).max()), 0.25))), []
    leaders = trades.take(first).moved_to(np)
    leaders = leaders.replace(spot=leaders.surface_spot, expiry=_ends(leaders), elapsed=0.0, dividend_scale=1.0)
    for trade in (leaders.take(np.array([row])) for row in range(leaders.size)):
        numbers = [float(getattr(trade, name)[0]) for name in ("spot", "rate", "dividend_yield")]
        listed = (trade.listed(name).tobytes() if trade.uses(name) else None for name in ("rate_curve", "yield_curve"))
        surface = surface_of(trade)
        shift, key = round(float((trade.vol - trade.surface_vol)[0]), 12), (*numbers, *listed)
        tables.append(_table(_Market(surface, shift, horizon, (*key, dividends_of(trade).tobytes()), trade)))
    return tables, place


def batches(trades: Trades) -> Iterator[Array]:
    """Rows whose tables fit in memory together."""
    return groups(_markets(trades)[1] // MARKETS_AT_ONCE)


def warn_of_repairs(trades: Trades) -> None:
    if not trades.size:
        return
    tables, place = _tables(trades)
    for table, rows in zip(tables, groups(place), strict=True):
        repairs = table.repairs[table.edges[:-1] < float(_ends(trades)[rows].max())]
        if repairs.size and repairs[cell := repairs[:, 0].argmax(), 0] > NOTICEABLE:
            size, strike = repairs[cell]
            warnings.warn(
                f"on this market's forwards the surface has an arbitrage near strike {strike:.4g} and expiry "
                f"{table.edges[cell + 1]:.3g}: its local volatility is repaired, which moves the implied volatility "
                f"there by about {100 * size:.2g} points",
                stacklevel=2,
            )


class Lookup(NamedTuple):
    """Some trades' tables, end to end and on the host, and how each trade reads its own."""

    tables: Sequence[Table]
    first_row: Array
    last_row: Array
    """Of its cells."""
    centre: Array
    """The logarithm of the surface's spot, in the trade's unit of money."""
    width: Array

    @classmethod
    def of(cls, trades: Trades) -> Lookup:
        (tables, place), xp = _tables(trades), trades.xp
        counts, widths = (xp.asarray([len(each.edges) for each in tables]), xp.asarray([each.width for each in tables]))
        ends = np.cumsum(counts)[place]
        return cls(tables, ends - counts[place], ends - 2, np.log(trades.surface_spot / trades.unit), widths[place])

    def joined(self, name: str, dtype: Any = np.float64) -> Array:
        parts = [getattr(table, name) for table in self.tables]
        return parts[0].astype(dtype, copy=False) if len(parts) == 1 else np.concatenate(parts, dtype=dtype)

    def rows_at(self, times: Array, xp: Any) -> Array:
        """`times` has a row for each trade, and counts from when the surface was given."""
        lengths = [len(table.edges) for table in self.tables]
        span = 2 * max(table.edges[-1] for table in self.tables)
        starts = np.repeat(np.arange(len(lengths)), lengths) * span
        own = xp.asarray(starts)[self.first_row][:, None]
        rows = np.searchsorted(xp.asarray(starts + self.joined("edges")), own + times, side="right") - 1
        return np.clip(rows, self.first_row[:, None], self.last_row[:, None])


def place_of(distance: Array, width: Any) -> Array:
    """Among a row's nodes, of a spot whose logarithm is this far from the centre."""
    return np.minimum((NODES - 1) / 2 * (1 + distance / (width + np.abs(distance))), NODES - 2)


def read(table: Array, row: Any, place: Array) -> Array:
    node = place.astype(np.int64)
    flat, start = table.reshape(-1), row * NODES + node
    return flat[start] + (place - node).astype(table.dtype) * (flat[start + 1] - flat[start])


def shape_at_expiry(trades: Trades) -> Array:
    """Rows as in `Table.shape`."""
    lookup, xp = Lookup.of(trades), trades.xp
    return xp.asarray(lookup.joined("shape"))[lookup.rows_at(_ends(trades)[:, None] * (1 - SAME_DATE), xp)[:, 0]].T


def local_vols(trades: Trades, spots: Array, times: Array) -> Array:
    """Both have a row for each trade, and the times count from now."""
    lookup, xp = Lookup.of(trades), trades.xp
    place = place_of(np.log(spots) - lookup.centre[:, None], lookup.width[:, None])
    return read(xp.asarray(lookup.joined("vols")), lookup.rows_at(times + trades.elapsed[:, None], xp), place)
