"""The NumPy form of axis.cu. Each table's last axis is the trade."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.pde.kernels import AXIS

NODES_PER_ANGLE, FEWEST_STEPS, MOST_STEPS, WIDEST_LOG = map(
    AXIS.constant, ("NODES_PER_ANGLE", "FEWEST_STEPS", "MOST_STEPS", "WIDEST_LOG")
)


def items_at_once(launch: Launch) -> float:
    return 2**13


def _wandered(beta: Array, distance: Array) -> Array:
    is_log = np.abs(1 - beta) < 1e-6
    power = np.where(is_log, 1, 1 - beta)
    logarithm = np.where(is_log, distance, np.log(np.maximum(1 + power * distance, 0)) / power)
    return np.exp(np.minimum(logarithm, np.where(beta > 1, np.maximum(distance, 12), WIDEST_LOG)))


def _reach(e: Any, deviations: float) -> tuple[Array, Array, Array]:
    """Return the lowest and highest spots that matter, and the shift that keeps the lowest one's logarithm finite."""
    usual, upstream = (
        deviations * e.diffused + np.minimum(e.diffused**2 / 2, deviations * e.diffused),
        np.abs(e.drift) / 20,
    )
    down = np.maximum(np.maximum(usual + e.tail_down, e.least_down), upstream) + e.leap_down
    up = np.maximum(np.maximum(usual + e.tail_up, e.least_up), upstream) + e.leap_up
    low = (
        e.spot * _wandered(e.beta, -np.minimum(down, WIDEST_LOG)) * np.exp(np.minimum(e.drift, 0)) * (1 - e.lost)
        - e.cash
    )
    high = e.spot * _wandered(e.beta, up) * np.exp(np.maximum(e.drift, 0))
    shift = e.may_shift * e.spot * np.clip(_wandered(e.beta, -2 * e.diffused), 1e-3, 0.1)
    shift *= low < shift / 10
    return np.maximum(np.where(shift > 0, 0, low), e.floor), np.minimum(high, e.ceiling), shift


def _chosen(choice: Array, *tables: Array) -> list[Array]:
    """Return from each table the rows that each trade chooses."""
    places = choice * choice.shape[1] + np.arange(choice.shape[1])
    return [table.take(places) for table in tables]


def _smooth_pieces(cells: Array, rises: Array) -> dict[str, Array]:
    """Return the rising cubics whose slopes meet."""
    exists, cells = cells > 0, np.maximum(cells, 1)
    mean = np.where(exists, rises / cells, 0)
    before, after = np.zeros((2, *mean.shape))
    for k in range(1, len(mean)):
        before[k] = np.where(exists[k - 1], mean[k - 1], before[k - 1])
        after[-1 - k] = np.where(exists[-k], mean[-k], after[-k])
    start, end = (np.where(other > 0, 2 * mean * other / (mean + other), mean) for other in (before, after))
    return {"slope": start, "bend": (3 * mean - 2 * start - end) / cells, "twist": (start + end - 2 * mean) / cells**2}


def _zones(centres: Array, widths: Array) -> tuple[dict[str, Array], Any]:
    """Return the zones, and the angle as a function of the log-spot."""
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
    origins = np.concatenate([0 * gaps[:1], np.cumsum(leaving + entering, axis=0)])
    starts = np.concatenate([np.full_like(gaps[:1], -1e30), origins[:-1] + leaving])

    def angle_of(x: Array) -> Array:
        origin, centre, width = _chosen((x >= borders[:, None]).sum(axis=0), origins, centres, widths)
        return origin + np.arcsinh((x - centre) / width)

    return {"zone": starts, "origin": origins, "centre": centres, "width": widths}, angle_of


def _numbered(e: Any, anchors: Array, angles: Array, steps: Array) -> Array:
    """Return each anchor's node. A strike that would make a sliver of a cell is merged, in place."""
    span = angles[-1] - angles[0]
    for k, other in ((k, k + side) for k in (1, 2, 3) for side in (-1, 1)):
        merges = (
            (anchors[k] != e.lower) & (anchors[k] != e.upper) & (np.abs(angles[k] - angles[other]) < span / steps / 4)
        )
        for table in (anchors, angles):
            np.copyto(table[k], table[other], where=merges)
    has_cells = anchors[1:] > anchors[:-1]
    nodes = np.round((steps - has_cells.sum(axis=0)) * (angles - angles[0]) / span + 1e-7)
    nodes[1:] += np.cumsum(has_cells, axis=0)
    return nodes


def run(first: int, last: int, *, extents: Array, deviations: float, pieces: Array, ends: Array) -> None:
    e = SimpleNamespace(**{name: extents[name][first:last] for name in extents.dtype.names or ()})
    (low, high, shift), pull = _reach(e, deviations), np.abs(e.layer_drift) / e.layer
    broad, sharp = np.minimum(e.deviation + np.abs(e.drift) / 2, 1), np.minimum(e.layer / np.clip(pull, 1, 100), 1)
    at_barrier = sharp * np.minimum(2 / np.sqrt(np.maximum(e.monitoring, 1)), 1) * e.at_barrier
    points = np.stack([e.spot, e.strike, e.lower, e.upper])
    widths = np.stack([broad * e.near, np.where(e.is_sharp > 0, sharp, broad) * e.at_strike, at_barrier, at_barrier])
    matters = (points >= low) & (points <= high) & (points > 0)
    centres = np.clip(np.where(matters, points, e.spot), low, high)
    widths = np.where(matters, widths, broad) * centres / (centres + shift)
    zones, angle_of = _zones(np.log(centres + shift), widths)

    strike, lower, upper = np.clip(points[1:], low, high)
    anchors = np.stack([low, np.minimum(strike, lower), np.clip(strike, lower, upper), np.maximum(strike, upper), high])
    angles = angle_of(np.log(anchors + shift))
    wanted = (angles[-1] - angles[0]) * np.maximum(NODES_PER_ANGLE, broad * pull / e.layer)
    wanted = np.minimum(np.fmax(wanted, FEWEST_STEPS), MOST_STEPS)
    octave = 2 ** np.floor(np.log2(wanted) - 1)
    base = np.round(wanted / octave) * octave
    steps = np.where(e.steps > 0, e.steps, base * 2**e.doublings)
    nodes = _numbered(e, anchors, angles, steps)

    fields = {"node": nodes[:-1], "level": anchors[:-1], "angle": angles[:-1], **zones}
    for name, table in (fields | _smooth_pieces(np.diff(nodes, axis=0), np.diff(angles, axis=0))).items():
        pieces[name][first:last] = table.T
    at_lower, at_upper = ((e.monitoring == 0) & (anchors == level) & (level > 0) for level in (e.lower, e.upper))
    barriers = np.where(at_lower, nodes, -1).max(axis=0), np.where(at_upper, nodes, steps + 1).min(axis=0)
    for name, column in zip(
        ends.dtype.names or (), (shift, anchors[-1], *barriers, base, widths.min(axis=0)), strict=True
    ):
        ends[name][first:last] = column
