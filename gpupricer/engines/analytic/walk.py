"""A lognormal level that is cut, shifted or reflected on dates: where its nodes lie, and the kernel that values it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, as_column, beside, choose, groups, is_array, namespace, row_sums
from gpupricer.engines.analytic.end_rule import end_rule
from gpupricer.engines.analytic.kernels import CONVOLVE
from gpupricer.engines.job import Job

END_NODES, END_CELLS = CONVOLVE.constant("END_NODES"), CONVOLVE.constant("END_CELLS")
END_ERROR, END_ORDER, WIDEST_CELL = 4e-7, 16, 1.15
"""The end rule's error on a value whose deviation is one cell, and the power of the cell that it falls by."""
FARTHEST = 60
"""A logarithm that stands for a level of 0, or for no bound."""


def later(table: Array, last: float) -> Array:
    """Return, for each period, the next period's entry."""
    return np.concatenate([table[:, 1:], np.full_like(table[:, :1], last)], axis=1)


def sums_after(table: Array) -> Array:
    return later(table[:, ::-1].cumsum(axis=1)[:, ::-1], 0)


@dataclass(frozen=True)
class Walk:
    """Tables have a column for each period. Past a trade's own, nothing moves."""

    start: Array
    """The level's logarithm."""
    periods: Array
    mean: Array
    variance: Array
    discount: Array
    accuracy: Array
    """The error to aim for, as a share of the amounts paid."""
    keeps: Any = 1.0
    cash: Any = 0.0
    """On the date that ends a period, the level goes to keeps × level − cash."""
    side: Any = None
    """1 if a level below 1 is then put back there, and −1 if one above is."""
    least: Any = -np.inf
    """The logarithm before a date below which nothing will be paid."""
    most_work: float = 3e7
    """Products of a node and a density, beyond what its count of dates calls for, at which another method is better."""

    @property
    def deviations(self) -> Array:
        return np.sqrt(-2 * np.log(self.accuracy))[:, None]

    def _cone(self) -> tuple[Array, Array]:
        """Return the logarithms between which all but `accuracy` of the paths lie, just before each date."""
        variance, mean, start = self.variance.cumsum(axis=1), self.mean.cumsum(axis=1), self.start[:, None]
        spread = self.deviations * np.sqrt(variance)
        spread[:, 0] = 9 * np.sqrt(variance[:, 0])  # gamma is read off these nodes
        low, high = start + mean - spread, start + mean + spread + variance  # a payoff may grow with the level
        if self.side is not None:
            side = self.side[:, None]
            drifted = np.maximum(side * self.mean, 0).cumsum(axis=1) - side * mean + np.maximum(-side * start, 0)
            return low - drifted * (side < 0), high + drifted * (side > 0)
        if is_array(self.cash):
            kept = np.log(np.maximum(self.keeps, 1e-300)) + 0 * mean
            bounds = []
            for path in (low, high):
                path = path + (kept.cumsum(axis=1) - kept)
                paid = self.cash * np.exp(-path - kept)
                bounds.append(path + np.log(np.maximum(1 - (paid.cumsum(axis=1) - paid), 0)))
            low, high = bounds
        return np.maximum(low, self.least), high

    def _bridged(self, low: Array, high: Array, cut_low: Array, cut_high: Array) -> tuple[Array, ...]:
        """Narrow the range of the nodes. Where only expiry pays, just the paths that end between its bounds matter."""
        variance, mean = self.variance.cumsum(axis=1), self.start[:, None] + self.mean.cumsum(axis=1)
        share, expiry = variance / variance[:, -1:], self.periods[:, None] - 1
        spread = self.deviations * np.sqrt(variance * (1 - share))
        spread[:, 0] = np.inf
        bottom, top = (mean + share * np.take_along_axis(bound - mean, expiry, axis=1) for bound in (low, high))
        raised, lowered = (bottom - spread > low) & (share < 1), (top + spread < high) & (share < 1)
        low, high = np.where(raised, bottom - spread, low), np.where(lowered, top + spread, high)
        return low, high, cut_low & ~raised, cut_high & ~lowered

    def values(self, lower: Array, upper: Array, asset: Any, cash: Any, outside: Any, job: Job) -> Array:
        """Return the value of asset × level + cash at expiry, if the level's logarithm is between `lower` and `upper`
        just before each date, and else of `outside` then. The rows are the value and its two derivatives by `start`, or
        NaN where the nodes would be too many.
        """
        xp, (low, high) = namespace(self.mean), self._cone()
        present = xp.arange(low.shape[1]) < self.periods[:, None]
        cut_low, cut_high = lower > low, upper < high
        low, high = np.maximum(low, lower), np.minimum(high, upper)
        if self.side is None and not is_array(self.cash) and not is_array(outside):
            low, high, cut_low, cut_high = self._bridged(low, high, cut_low, cut_high)
        is_open = present & (high > low)

        # A cell resolves the product of the density that leads to a date, and the value that the next one smooths.
        sharpness = np.where(present, 1 / self.variance, 0)
        stretch = 1 / (1 - self.cash / self.keeps * np.exp(-low)) if is_array(self.cash) else 1
        share = np.minimum((self.accuracy / END_ERROR) ** (1 / END_ORDER), WIDEST_CELL)[:, None]
        ahead = later(sharpness, 0)
        widest = share / np.sqrt(sharpness + np.where(ahead > 0, choose(stretch > 0, stretch**2, np.inf) * ahead, 0))
        widest[:, 0] *= 0.7
        cells = np.where(is_open, np.maximum(np.ceil((high - low) / widest), 2 * END_CELLS), 0)
        spacing = np.where(is_open, (high - low) / cells, 1)
        taps = np.minimum(17 * np.sqrt(self.variance) / spacing, cells) + 30
        work = row_sums(cells * later(taps, 1))
        sizes = np.ceil(np.log2(cells.max(axis=1) + 4 + CONVOLVE.constant("MOST_LANES")))
        is_affordable = work < self.most_work + 3e3 * self.periods**1.5

        bump = 3e-3 * np.sqrt(self.variance[:, 0])
        terms = {"periods": self.periods, "start": self.start, "bump": bump, "asset": asset, "cash": cash}
        claims = CONVOLVE.records("Claim", len(bump), reflects=self.side is not None, **terms)
        periods = CONVOLVE.records(
            "Period",
            low.shape,
            cells=np.where(as_column(is_affordable), cells, 0),
            cut_low=cut_low,
            cut_high=cut_high,
            mean=self.mean,
            deviation=np.sqrt(self.variance),
            discount=self.discount,
            keeps=self.keeps,
            cash=self.cash,
            outside=outside,
            low=np.where(is_open, low, 0),
            spacing=spacing,
        )
        found, wanted = xp.full((len(bump), 3), np.nan), np.flatnonzero(is_affordable)
        for rows in (wanted[alike] for alike in groups(np.maximum(sizes, 9)[wanted])):
            own = _run(claims[rows], periods[rows], 1 << int(sizes[rows].max()), float(work[rows].mean()), job)
        found[rows] = beside(own, found)
        below, value, above = found.T
        return np.stack([value, (above - below) / (2 * bump), (above - 2 * value + below) / bump**2])


def _run(claims: Array, periods: Array, size: int, work: float, job: Job) -> Array:
    values, (places, weights) = job.empty((len(claims), 3)), end_rule(END_NODES, END_CELLS)
    on_chip = 4 * 3 * size * 8 <= job.backend.shared_bytes
    job.run(
        CONVOLVE.variant(),
        len(claims),
        cost=0.25 * work + 300,
        scratch=3 * size * (not on_chip),
        layout={"shared": 3 * size * on_chip},
        claims=claims,
        all_periods=periods,
        most_periods=periods.shape[1],
        ends=CONVOLVE.records("EndNode", END_NODES, place=places, weight=weights),
        size=size,
        on_chip=on_chip,
        values=values,
    )
    return values
