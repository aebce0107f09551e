"""The spot axis: how far it reaches, where its nodes crowd, and which levels lie on nodes."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, is_array, namespace
from gpupricer.engines.pde.kernels import PDE
from gpupricer.marketdata import curves, local_tables
from gpupricer.trades.batch import Exercise, Kind, Trades

NODES_PER_ANGLE = 6
MOST_BASE_STEPS = 512
WIDEST_LOG = 60
CORNER = 18
"""Nodes crowd this many times closer at a barrier that meets a variance of 0, which keeps the order second."""


def _wandered(beta: Array, distance: Array) -> Array:
    """The multiple of the spot that lies this many of today's log-deviations away, with this elasticity."""
    if not is_array(beta):  # it is 1
        return np.exp(np.minimum(distance, WIDEST_LOG))
    power = 1 - beta
    is_log = np.abs(power) < 1e-6
    power = np.where(is_log, 1, power)
    logarithm = np.where(is_log, distance, np.log(np.maximum(1 + power * distance, 0)) / power)
    return np.exp(np.minimum(logarithm, np.where(beta > 1, np.maximum(distance, 12), WIDEST_LOG)))


def _reach(trades: Trades, kind: Kind, deviation: Array, deviations: float, drift: Array) -> tuple[Array, Array, Array]:
    """The lowest and highest spots that matter, and the shift that keeps the lowest one's logarithm finite."""
    spot, beta = trades.spot, trades.elasticity()
    down = up = deviations * deviation + np.minimum(deviation**2 / 2, deviations * deviation)
    if kind.model.plane:  # the tails are exponential
        _, kappa, _, xi, rho = kind.model.plane(trades)
        tail = deviations**2 / 6 * xi * curves.decayed_time(kappa, trades.expiry)
        down, up = (np.minimum(down + tail * (1.2 - side * rho), down + 12) for side in (1, -1))
    if kind.model.is_local:
        down, up = (np.maximum(deviations * tail, down) for tail in local_tables.shape_at_expiry(trades)[:2])
    down, up = (np.maximum(reach, np.abs(drift) / 20) for reach in (down, up))  # the spot needs cells upstream of it
    leaps = kind.model.jumps(trades).reach(trades.expiry, deviations**2 / 2) if kind.model.jumps else (0, 0)
    if kind.curves:  # the forward may wander further than it ends
        for share in np.arange(1, 8) / 8:
            flat = curves.flattened(trades, trades.expiry * share)
            early = (flat.rate - flat.dividend_yield) * trades.expiry * share
            down = np.maximum(down, deviations * deviation - early)
            up = np.maximum(up, deviations * deviation + early)
    low = spot * _wandered(beta, -np.minimum(down + leaps[0], WIDEST_LOG)) * np.exp(np.minimum(drift, 0))
    high = spot * _wandered(beta, up + leaps[1]) * np.exp(np.maximum(drift, 0))
    shift = trades.xp.zeros(trades.size)
    if kind.dividends or kind.model.elasticity:
        shift = spot * np.clip(_wandered(beta, -2 * deviation), 1e-3, 0.1)
        if kind.dividends:
            _, cash, fraction = trades.dividend_table()
            low = low * np.cumprod(1 - fraction, axis=1)[:, -1] - cash.cumsum(axis=1)[:, -1]
        shift *= low < shift / 10
        low = np.where(shift > 0, 0, low)
    return low, high, shift


@dataclass(frozen=True)
class Axis:
    """Each table's last axis is the trade. It stays fixed when the trades are bumped."""

    shift: Array
    anchors: Array
    """The two ends, with the barriers and the strike between them in order."""
    angles: Array
    """Of the anchors."""
    zones: dict[str, Array]
    base_steps: Array
    """The space steps of the coarsest grid that resolves the trade."""
    finest: Array
    """The narrowest zone's width, in the logarithm."""

    @classmethod
    def of(cls, trades: Trades, kind: Kind, deviations: float, near: Array, has_corner: bool) -> Axis:
        """It reaches so many `deviations`, and crowds within `near` of them of the spot."""
        flat, deviation = curves.flattened(trades), curves.deviation(trades)
        drift = (flat.rate - flat.dividend_yield) * trades.expiry
        diffused = kind.model.variance(flat) ** 0.5 + 0 * drift
        low, high, shift = _reach(trades, kind, diffused, deviations, drift)
        if not (kind.discrete or kind.window or kind.model.jumps):  # which all reach past a barrier
            low = np.where(trades.lower_in > 0, low, np.maximum(low, trades.lower))
            high = np.where(trades.upper_in > 0, high, np.minimum(high, trades.upper))

        if kind.model.band:
            band = kind.model.band(trades)
            deviation = deviation * np.maximum(np.sqrt(band.low / band.high), 0.3)
        broad = np.minimum(deviation + np.abs(drift) / 2, 1)
        if kind.model.jumps:  # between jumps, kinks spread by the diffusion alone
            deviation = np.maximum(diffused, deviation / 20)
            drift = drift - kind.model.jumps(trades).compensator * trades.expiry
        # Against a strong drift, a barrier or an exercise boundary has a thin layer.
        sharp = np.minimum(deviation / np.clip(np.abs(drift) / deviation, 1, 100), 1)
        at_barrier = sharp * np.minimum(2 / np.sqrt(np.maximum(trades.monitoring, 1)), 1)
        at_strike = sharp if kind.exercise == Exercise.AMERICAN or kind.model.jumps else broad
        if kind.model.plane:  # at low variance, kinks stay sharp
            _, kappa, _, xi, _ = kind.model.plane(trades)
            calm = 1 / np.clip(xi * curves.decayed_time(kappa, trades.expiry) / deviation, 1, 4)
            at_barrier, at_strike = at_barrier * calm / (CORNER if has_corner else 2), at_strike * calm
            near = near * (0.3 if has_corner else 1)  # and paths linger at the spot
        points = np.stack([trades.spot, trades.strike, trades.lower, trades.upper])
        widths = np.stack([broad * near, at_strike, at_barrier, at_barrier])
        matters = (points >= low) & (points <= high) & (points > 0)
        centres = np.clip(np.where(matters, points, trades.spot), low, high)
        widths = np.where(matters, widths, broad) * centres / (centres + shift)
        zones, angle_of = _zones(np.log(centres + shift), widths)

        strike, lower, upper = np.clip(points[1:], low, high)
        anchors = np.stack(
            [low, np.minimum(strike, lower), np.clip(strike, lower, upper), np.maximum(strike, upper), high]
        )
        angles = angle_of(np.log(anchors + shift))
        wanted = (angles[-1] - angles[0]) * NODES_PER_ANGLE
        wanted *= np.maximum(1, broad * np.abs(drift) / deviation**2 / NODES_PER_ANGLE)  # no cell's drift dominates
        octave = 2 ** np.floor(np.log2(np.clip(wanted, 32, MOST_BASE_STEPS)) - 1)
        base_steps = np.clip(np.round(wanted / octave) * octave, 32, MOST_BASE_STEPS)
        return cls(shift, anchors, angles, zones, np.fmax(base_steps, 32).astype(np.int64), widths.min(axis=0))

    def records(
        self, rows: Array, trades: Trades, steps: int, doublings: int, dtype: np.dtype[Any]
    ) -> dict[str, Array]:
        """The kernel's tables for these rows, whose trades are `trades`. Doubling keeps every node."""
        anchors, angles = self.anchors.take(rows, axis=1), self.angles.take(rows, axis=1)
        sliver = (angles[-1] - angles[0]) / steps / 4
        if ((angles[1:] - angles[:-1] < sliver) & (anchors[1:] != anchors[:-1])).any():
            _merge_slivers(anchors, angles, (anchors == trades.lower) | (anchors == trades.upper), sliver)
        has_cells = anchors[1:] > anchors[:-1]
        nodes = np.round((steps - has_cells.sum(axis=0)) * (angles - angles[0]) / (angles[-1] - angles[0]))
        nodes[1:] += _running_sum(has_cells)
        nodes *= 2**doublings
        fields = {"node": nodes[:-1], "level": anchors[:-1], "angle": angles[:-1]}
        fields |= _smooth_pieces(np.diff(nodes, axis=0), np.diff(angles, axis=0))
        fields |= {name: table.take(rows, axis=1) for name, table in self.zones.items()}
        pieces = PDE.records("Piece", has_cells.T.shape, dtype, **{name: table.T for name, table in fields.items()})
        watched = trades.monitoring == 0
        at_lower, at_upper = watched & (anchors == trades.lower) & (anchors > 0), watched & (anchors == trades.upper)
        names = ("sign", "strike", "cash", "rebate", "rebate_at_hit", "lower", "upper", "lower_in", "upper_in")
        contracts = PDE.records(
            "Contract",
            trades.size,
            dtype,
            shift=self.shift[rows],
            top=anchors[-1],
            lower_node=np.where(at_lower, nodes, -1).max(axis=0),
            upper_node=np.where(at_upper, nodes, nodes[-1] + 1).min(axis=0),
            **{name: trades.raw(name) for name in names},
        )
        return {"contracts": contracts, "pieces": pieces}


def _merge_slivers(anchors: Array, angles: Array, is_barrier: Array, sliver: Array) -> None:
    """A strike that would make a sliver of a cell gives up its node."""
    for k, other in ((k, k + side) for k in (1, 2, 3) for side in (-1, 1)):
        merges = ~is_barrier[k] & (np.abs(angles[k] - angles[other]) < sliver)
        for table in (anchors, angles, is_barrier):
            np.copyto(table[k], table[other], where=merges)


def _running_sum(table: Array) -> Array:
    """Down a few long rows, where `cumsum` is slow."""
    return np.stack(list(itertools.accumulate(table.astype(float))))


def _chosen(choice: Array, *tables: Array) -> list[Array]:
    """From each table, the rows that each trade chooses."""
    places = choice * choice.shape[1] + namespace(choice).arange(choice.shape[1])
    return [table.take(places) for table in tables]


def _smooth_pieces(cells: Array, rises: Array) -> dict[str, Array]:
    """Rising cubics whose slopes meet (Fritsch and Butland, 1984): a jump in the spacing would spoil gamma."""
    exists, cells = cells > 0, np.maximum(cells, 1)
    mean = np.where(exists, rises / cells, 0)
    before, after = namespace(mean).zeros((2, *mean.shape))
    for k in range(1, len(mean)):
        before[k] = np.where(exists[k - 1], mean[k - 1], before[k - 1])
        after[-1 - k] = np.where(exists[-k], mean[-k], after[-k])
    start, end = (np.where(other > 0, 2 * mean * other / (mean + other), mean) for other in (before, after))
    return {"slope": start, "bend": (3 * mean - 2 * start - end) / cells, "twist": (start + end - 2 * mean) / cells**2}


def _zones(centres: Array, widths: Array) -> tuple[dict[str, Array], Any]:
    """The spacing at x is the least of hypot(width, x − centre). Gives the zones, and the angle as a function of x."""
    best, least = np.zeros_like(centres, np.int64), np.full_like(centres, np.inf)
    for k, (centre, width) in enumerate(zip(centres, widths, strict=True)):  # a centre that another covers gives way
        spacing = width**2 + (centres - centre) ** 2
        best, least = np.where(spacing < least, k, best), np.minimum(spacing, least)
    centres, widths = _chosen(best, centres, widths)
    centres, widths = _chosen(np.argsort(centres, axis=0), centres, widths)
    gaps = np.diff(centres, axis=0)
    borders = centres[:-1] + np.clip(gaps / 2 + np.diff(widths**2, axis=0) / (2 * gaps + 1e-300), 0, gaps)
    leaving = np.arcsinh((borders - centres[:-1]) / widths[:-1])
    entering = np.arcsinh((centres[1:] - borders) / widths[1:])
    origins = np.concatenate([0 * gaps[:1], _running_sum(leaving + entering)])
    starts = np.concatenate([np.full_like(gaps[:1], -np.inf), origins[:-1] + leaving])

    def angle_of(x: Array) -> Array:
        origin, centre, width = _chosen((x >= borders[:, None]).sum(axis=0), origins, centres, widths)
        return origin + np.arcsinh((x - centre) / width)

    return {"zone": starts, "origin": origins, "centre": centres, "width": widths}, angle_of
