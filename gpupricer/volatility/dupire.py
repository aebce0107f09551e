"""Dupire's local variance, as a table for one surface in one market.

A row holds for a cell of time. Its nodes are even in d / (width + |d|), where d is the logarithm of the spot over the
one that the surface was given with, so they crowd there and reach to 0 and to infinity.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.marketdata.forwards import dividends_of, forwards
from gpupricer.trades.batch import SAME_DATE, Trades
from gpupricer.volatility.surface import Surface, density_ratio

NODES = SPANS = 512
FIRST_CELLS, CELL_RATIO, LAST_EDGE = 8, 1.2, 128
"""So many cells lead up to the first expiry. Each later one ends at most that many times later than it starts."""
LEAST_DENSITY, LEAST_VARIANCE = 0.005, 1e-4
"""Where a surface has an arbitrage, these shares of the lognormal model's stand in."""
RELEVANT = 3
"""The deviations from the forward within which a repair counts."""
LEAD_IN = 0.6
"""The share of the time to a dividend that passes before the smile starts to allow for it."""
FAR = 5
"""The deviations at which the size of a tail is taken."""


def cell_ends(surface: Surface) -> Array:
    ends = np.append(surface.expiries, max(LAST_EDGE, 2 * surface.expiries[-1]))
    counts = np.ceil(np.diff(np.log(ends)) / math.log(CELL_RATIO)).astype(np.int64)
    later = (np.geomspace(ends[k], ends[k + 1], count + 1)[1:] for k, count in enumerate(counts))
    return np.concatenate([ends[0] * (np.arange(1, FIRST_CELLS + 1) / FIRST_CELLS) ** 2, *later])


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


def after_dividend(x: Array, keeps: float, cash: float) -> tuple[Array, Array]:
    """Where a dividend takes these logarithms, and its slope in them."""
    stretch = 1 / np.maximum(1 - cash / (keeps * np.exp(x)), 0.5)
    return x + np.log(keeps / stretch), stretch


def _before_dividend(surface: Surface, x: Array, time: float, keeps: float, cash: float, shift: float) -> Array:
    """Just before a dividend, a strike has the volatility of the one that the dividend takes it to."""
    landed, stretch = after_dividend(x, keeps, cash)
    smiles = surface.smiles(landed)
    variance, slope, curvature = _at_times(surface, smiles, np.array([time]), shift)[:, 0]
    return np.stack([variance, slope * stretch, stretch * (curvature * stretch + slope * (1 - stretch))])


def _displaced(strikes: Array, forward: Array, displacement: Array, midway: Array) -> tuple[Array, Array, Array]:
    """The moneyness that Black's formula needs with cash dividends; its slope in the strike's logarithm; and that
    slope's own, as a share of it. A dividend counts against the spot that the likeliest path has on its date."""
    share, weight = np.maximum(strikes / (strikes + displacement), 0.2), midway / (forward + displacement)
    moneyness = np.log((strikes + displacement) / (forward + displacement))
    root = np.exp(-moneyness / 2)
    stretch = 1 + 2 * weight * root * (root - 1)
    bend = 1 - share + share * weight * root * (1 - 2 * root) / stretch
    return moneyness - 2 * weight * (1 - root) ** 2, share * stretch, bend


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

    @property
    def span_ends(self) -> Array:
        """The places among each row's nodes where its `lines` meet."""
        low, high = self.reaches.T[:, :, None]
        return place_of(low + (high - low) * np.linspace(0, 1, SPANS + 1), self.width)

    @cached_property
    def lines(self) -> Array:
        """For paths: each row of `vols` on even spans, as an intercept and a slope by the span's number."""
        vols = read(self.vols, np.arange(len(self.vols))[:, None], self.span_ends)
        return np.stack([vols[:, :-1] - np.diff(vols) * np.arange(SPANS), np.diff(vols)], axis=2)


class Cells(NamedTuple):
    """What Dupire's formula takes at the middle of each cell."""

    width: float
    x: Array
    edges: Array
    numbers: tuple[Array, ...]
    fixed: tuple[Array, Array]
    """The arguments of `gained_and_density`: those that move with the market, and the rest."""
    has_cash: bool
    lead_ins: list[tuple[int, int, Array, float, float]]
    """For each dividend: the edges between which the smile moves over, its share at each, and the dividend."""
    drifts: Array

    @property
    def implied(self) -> Array:
        """The variance that each cell would gain with no change in the implied volatility."""
        return self.numbers[0] * self.fixed[1]


def cells(surface: Surface, trade: Trades, shift: float, horizon: float) -> Cells:
    width, x, smiles = _nodes(surface, float(trade.spot[0]))
    ends, (dates, cash, fraction) = trade.listed("surface")[0, 0], dividends_of(trade)
    ends = ends[: np.searchsorted(ends, horizon) + 1]
    is_apart = (np.abs(ends[:, None] - dates) > SAME_DATE * dates).all(axis=1)
    edges = np.append(0, np.union1d(ends[is_apart], dates))
    at_edges, lead_ins = _at_times(surface, smiles, edges, shift), []
    start, end, before = at_edges[:, :-1].copy(), at_edges[:, 1:].copy(), 0.0
    for date in np.unique(dates).tolist():  # the smile moves over to that gradually, or the variance would spike
        keeps, paid = max(1 - fraction[dates == date].sum(), 1e-9), cash[dates == date].sum()
        last, first = np.searchsorted(edges, [date, max(before, LEAD_IN * date)], side="right") - 1
        change = (_before_dividend(surface, x, date, keeps, paid, shift) - at_edges[:, last])[:, None]
        share, before = (edges[first : last + 1, None] - edges[first]) / (date - edges[first]), date
        start[:, first:last] += share[:-1] * change
        end[:, first:last] += share[1:] * change
        lead_ins.append((first, last, share, keeps, paid))
    middles, ahead = (edges[:-1] + edges[1:]) / 2, forwards(trade, edges)
    by_row = (column[:, None] for column in (np.diff(ahead.growth), *forwards(trade, middles)[1:]))
    numbers, fixed = (*(start + end) / 2, end[0] - start[0], *by_row), (x, (np.diff(edges) / middles)[:, None])
    return Cells(width, x, edges, numbers, fixed, bool(cash.any()), lead_ins, np.log(ahead.forward / trade.spot))


def gained_and_density(
    variance: Any, slope: Any, curvature: Any, rise: Any, growth: Any, forward: Any, displacement: Any, midway: Any,
    x: Any, share: Any, *, has_cash: bool,
) -> tuple[Any, Any]:  # fmt: skip
    """Dupire's formula in the total variance (Gatheral, 2006), whose numerator and denominator these are. With cash
    dividends it is that of displaced Black prices, and still gives a flat surface back exactly."""
    gained, moneyness = rise + growth * slope, x - np.log(forward)
    if has_cash:
        moneyness, stretch, bend = _displaced(np.exp(x), forward, displacement, midway)
        gained = variance * share + (gained - variance * share) / stretch**2
        slope, curvature = slope / stretch, (curvature - bend * slope) / stretch**2
    return gained, density_ratio(moneyness, variance, slope, curvature)


def repaired(gained: Array, implied: Array) -> tuple[Array, Array]:
    """The variance that is wanted by each cell's end, and what is reached: any that a cell would have to give back is
    taken out of the cells after it."""
    wanted = np.cumsum(gained - LEAST_VARIANCE * implied, axis=0)
    return wanted, np.maximum.accumulate(np.maximum(wanted, 0))


def table(surface: Surface, trade: Trades, shift: float, horizon: float) -> Table:
    own = cells(surface, trade, shift, horizon)
    (x, shares), edges, variance = own.fixed, own.edges, own.numbers[0]
    lengths, middles, strikes = np.diff(edges)[:, None], (edges[:-1] + edges[1:]) / 2, np.exp(x)
    gained, density = gained_and_density(*(*own.numbers, x, shares), has_cash=own.has_cash)
    (wanted, reached), moneyness = repaired(gained, own.implied), x - np.log(own.numbers[5])
    gained = np.diff(reached, axis=0, prepend=0) + LEAST_VARIANCE * own.implied
    is_relevant = (moneyness**2 < RELEVANT**2 * variance) & (strikes > 2 * dividends_of(trade)[1].sum())
    lacking = np.maximum(-density, 0) * is_relevant * np.gradient(x)
    spans = ((lacking > 0) * np.gradient(x)).sum(axis=1, keepdims=True)
    moved = (reached - wanted) * is_relevant + (lacking > 0) * lacking.sum(axis=1, keepdims=True) * spans / 4
    moved /= 2 * np.sqrt(variance * middles[:, None])
    repairs = np.stack([moved.max(axis=1), strikes[moved.argmax(axis=1)]], axis=1)
    local = gained / (lengths * np.maximum(density, LEAST_DENSITY))
    shape = _shape(local[:, ::4], moneyness[:, ::4], variance[:, ::4], shares[:, 0])
    return Table(own.width, edges, local, repairs, shape, own.drifts)


def place_of(distance: Array, width: Any) -> Array:
    """Among a row's nodes, of a spot whose logarithm is this far from the centre."""
    return np.minimum((NODES - 1) / 2 * (1 + distance / (width + np.abs(distance))), NODES - 2)


def read(table: Array, row: Any, place: Array) -> Array:
    node = place.astype(np.int64)
    flat, start = table.reshape(-1), row * NODES + node
    return flat[start] + (place - node).astype(table.dtype) * (flat[start + 1] - flat[start])
