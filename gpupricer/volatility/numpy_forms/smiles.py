"""The NumPy form of smiles.h. A smile has a first axis for the total variance and its two derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.tracing.tables import NODES
from gpupricer.volatility.dupire import after_dividend, nodes_of
from gpupricer.volatility.surface import density_ratio, wing

LEAST_DENSITY, LEAST_VARIANCE = 0.005, 1e-4


def displaced(strikes: Array, forward: Array, displacement: Array, midway: Array) -> tuple[Array, Array, Array]:
    """Return the moneyness that Black's formula needs with cash dividends; its slope in the strike's logarithm; and
    that slope's own, as a share of it. A dividend counts against the spot that the likeliest path has on its date.
    """
    share, weight = np.maximum(strikes / (strikes + displacement), 0.2), midway / (forward + displacement)
    moneyness = np.log((strikes + displacement) / (forward + displacement))
    root = np.exp(-moneyness / 2)
    stretch = 1 + 2 * weight * root * (root - 1)
    bend = 1 - share + share * weight * root * (1 - 2 * root) / stretch
    return moneyness - 2 * weight * (1 - root) ** 2, share * stretch, bend


def gained_and_density(
    variance: Any, slope: Any, curvature: Any, rise: Any, growth: Any, forward: Any, displacement: Any, midway: Any,
    x: Any, share: Any,
) -> tuple[Any, Any]:  # fmt: skip
    """Return Dupire's formula in the total variance (Gatheral, 2006), whose numerator and denominator these are.

    With cash dividends it is that of displaced Black prices, and still gives a flat surface back exactly.
    """
    moneyness, stretch, bend = displaced(np.exp(x), forward, displacement, midway)
    gained = variance * share + (rise + growth * slope - variance * share) / stretch**2
    slope, curvature = slope / stretch, (curvature - bend * slope) / stretch**2
    return gained, density_ratio(moneyness, variance, slope, curvature)


class Nodes:
    """All the nodes of one table, and the cells that have not passed."""

    def __init__(self, table: Any, cells: Array, knots: Array, cubics: Array, wings: Array) -> None:
        self._table, spans, expiries = table, table["spans"], table["expiries"]
        self._knots = knots[table["first_knot"] :][: spans + 1]
        self._cubics = cubics[table["first_cubic"] :][: 4 * spans * expiries].reshape(expiries, spans, 4)
        self._wings = wings[table["first_wing"] :][: 4 * expiries].reshape(expiries, 2, 2)
        self.x, self.live = nodes_of(table["centre"], table["width"]), np.flatnonzero(cells["ahead"] > 0)
        rest = np.maximum(1 - np.abs(np.linspace(-1, 1, NODES)), 1 / NODES)
        self.spacing = table["width"] * 2 / (NODES - 1) / rest**2
        self.cells = cells[self.live][:, None]
        self.end = self._mixed(self._read(self.x), self.cells[:, 0])
        self.start = np.concatenate([0 * self.end[:, :1], self.end[:, :-1]], axis=1)
        self.change = np.zeros(self.end.shape)
        for place in np.flatnonzero(self.cells["is_paid"]):
            cell = self.cells[place]
            landed, stretch = after_dividend(self.x, cell["keeps"], cell["cash"])
            level, slope, curve = self._mixed(self._read(landed), cell)[:, 0]
            before = np.stack([level, slope * stretch, stretch * (curve * stretch + slope * (1 - stretch))])
            self.change[:, self.cells["dividend"][:, 0] == self.live[place]] = (before - self.end[:, place])[:, None]

    def _read(self, log_strikes: Array) -> Array:
        x = log_strikes - self._table["log_scale"]
        inside = np.clip(x, self._knots[0], self._knots[-1])
        span = np.clip(np.searchsorted(self._knots, inside) - 1, 0, len(self._knots) - 2)
        (a, b, c, d), h = np.moveaxis(self._cubics[:, span], 2, 0), inside - self._knots[span]
        level, slope = np.exp(d + h * (c + h * (b + h * a))), c + h * (2 * b + 3 * h * a)
        own = np.moveaxis(self._wings[:, 1 * (x > inside)], 2, 0)
        beyond = np.cumsum(wing(own[0], own[1], np.abs(x - inside), np.where(x > inside, 1, -1)), axis=1)
        return np.where(x != inside, beyond, [level, level * slope, level * (2 * b + 6 * h * a + slope * slope)])

    def _mixed(self, smiles: Array, cells: Array) -> Array:
        """Return the smiles at the ends of these cells, with the table's shift."""
        found: Any = sum(cells[f"{side}_share"][:, None] * smiles[:, cells[side]] for side in ("early", "late"))
        if not self._table["shift"]:
            return found
        deviation = np.sqrt(np.maximum(found[0], 1e-300))
        rise = found[1] / (2 * deviation)
        moved = np.maximum(deviation + self._table["shift"] * cells["root"][:, None], deviation / 100)
        return np.stack([moved**2, 2 * moved * rise, 2 * rise**2 + (found[2] - 2 * rise**2) * moved / deviation])

    def formula_arguments(self, is_led: Any) -> tuple[Array, ...]:
        """Return those of `gained_and_density`. The smile moves towards dividends in the cells that are `is_led`."""
        cells = self.cells
        start, end = (
            smile + is_led * cells[name] * self.change
            for smile, name in ((self.start, "lead_start"), (self.end, "lead_end"))
        )
        forwards = (cells[name] for name in ("growth", "forward", "displacement", "midway"))
        return *(start + end) / 2, end[0] - start[0], *forwards, self.x, cells["ahead"] / cells["middle"]


def repaired(gains: Array, wanted: Any = 0.0, reached: Any = 0.0) -> tuple[Array, Array]:
    """Return the variance that is wanted by each cell's end, and what is reached with none given back."""
    wanted = wanted + np.cumsum(gains, axis=0)
    return wanted, np.maximum.accumulate(np.maximum(wanted, reached))
