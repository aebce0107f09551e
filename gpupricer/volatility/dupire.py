"""Dupire's local variance, as a table for each market.

A row holds for a cell of time. Its nodes are even in d / (width + |d|), where d is the logarithm of the spot over the
table's centre, so they crowd there and reach to 0 and to infinity.

A dividend moves the spot along the smile. So that the local variance does not spike on that date, the smile moves over
gradually beforehand. A trade that expires before the dividend must not see that. A table with dividends therefore has
two planes: a trade reads the first up to its last dividend, and the second from there on.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.runner import Runner
from gpupricer.base.arrays import SAME_DATE, Array, count_below, groups, namespace, to_host
from gpupricer.base.lists import Lists
from gpupricer.volatility.kernels import DUPIRE
from gpupricer.volatility.surface import Surface

NODES = SPANS = DUPIRE.constant("TABLE_NODES")
BLOCKS = NODES // DUPIRE.constant("BLOCK_NODES")
FIRST_CELLS, CELL_RATIO, LAST_EDGE = 8, 1.2, 128
"""So many cells lead up to the first expiry. Each later one ends at most that many times later than it starts."""
LEAD_IN = 0.6001
"""The share of the time to a dividend that passes before the smile starts to allow for it. A round share would often
fall on an edge, and a small bump could then tip it either way."""
FAR = DUPIRE.constant("FAR")


def cell_ends(surface: Surface) -> Array:
    ends = np.append(surface.expiries, max(LAST_EDGE, 2 * surface.expiries[-1]))
    counts = np.ceil(np.diff(np.log(ends)) / math.log(CELL_RATIO)).astype(np.int64)
    later = (np.geomspace(ends[k], ends[k + 1], count + 1)[1:] for k, count in enumerate(counts))
    return np.concatenate([ends[0] * (np.arange(1, FIRST_CELLS + 1) / FIRST_CELLS) ** 2, *later])


def after_dividend(x: Array, keeps: float, cash: float) -> tuple[Array, Array]:
    """Return where a dividend takes these log-spots, and the slope of that."""
    stretch = 1 / np.maximum(1 - cash / (keeps * np.exp(x)), 0.5)
    return x + np.log(keeps / stretch), stretch


def place_of(distance: Array, width: Any) -> Array:
    """Return the place among a row's nodes of a spot whose logarithm is this far from the centre."""
    return np.minimum((NODES - 1) / 2 * (1 + distance / (width + np.abs(distance))), NODES - 2)


def read(table: Array, row: Any, place: Array) -> Array:
    node = place.astype(np.int64)
    flat, start = table.reshape(-1), row * NODES + node
    return flat[start] + (place - node).astype(table.dtype) * (flat[start + 1] - flat[start])


@lru_cache(maxsize=16)
def surface_lists(surfaces: tuple[Surface, ...]) -> Lists:
    """Number these surfaces from 1, each with the ends of its cells."""
    return Lists.of([cell_ends(surface)[:, None] for surface in surfaces], surfaces)


def nodes_of(centre: float, width: float) -> Array:
    """Return the log-spot of each node."""
    evenly = np.linspace(-1, 1, NODES)
    return centre + np.clip(width * evenly / np.maximum(1 - np.abs(evenly), 1 / NODES), -50, 50)


class Cells(NamedTuple):
    """The cells of time of some tables, with a row for each table. A shorter row is padded with unused cells."""

    counts: Array
    edges: Array
    """The cells' edges from 0, on the clock of the surface."""
    ahead: Array
    """The time from now to each edge, or 0 for one that has passed."""
    is_paid: Array
    keeps: Array
    cash: Array
    """A dividend at a cell's end takes the spot to keeps × spot − cash."""

    @classmethod
    def of(cls, ends: Array, dividends: Array, horizon: float, age: Array) -> Cells:
        """Cut time at the surfaces' `ends` and at the dividends, up to the first end past the horizon."""
        last = np.where(ends >= horizon, ends, np.inf).min(axis=1, keepdims=True)
        dates, cash, fraction = dividends
        dates = np.where((dates > 0) & (dates <= last * (1 + SAME_DATE)) & (cash + fraction > 0), dates, np.inf)
        times = np.concatenate([np.where(ends <= last, ends, np.inf), dates], axis=1)
        order = np.argsort(times, axis=1, kind="stable")
        times = np.take_along_axis(times, order, axis=1)
        is_new = np.isfinite(times)
        is_new[:, 1:] &= times[:, 1:] > times[:, :-1] * (1 + SAME_DATE)
        counts, cell = is_new.sum(axis=1), np.cumsum(is_new, axis=1) - 1
        shape = len(ends), int(counts.max())
        slots = cell + shape[1] * np.arange(shape[0])[:, None]
        closing = times[is_new].max() + np.broadcast_to(np.arange(1.0, shape[1] + 1), shape).ravel()
        closing[slots[is_new]] = times[is_new]

        def by_cell(amounts: Array) -> Array:
            padded = np.concatenate([np.zeros(ends.shape), np.where(np.isfinite(dates), amounts, 0)], axis=1)
            return np.bincount(slots.ravel(), np.take_along_axis(padded, order, 1).ravel(), closing.size).reshape(shape)

        edges = np.concatenate([np.zeros((shape[0], 1)), closing.reshape(shape)], axis=1)
        ahead = np.maximum(edges - age[:, None], 0)
        ahead[:, 0] = 0
        is_paid = (by_cell(np.ones(dates.shape)) > 0) & (ahead[:, 1:] > 0)
        return cls(
            counts, edges, ahead, is_paid, np.maximum(1 - by_cell(fraction) * is_paid, 1e-9), by_cell(cash) * is_paid
        )

    @property
    def last_paid(self) -> Array:
        """For each edge, the latest one up to it on which a dividend is paid, or 0."""
        numbers = np.arange(1, self.is_paid.shape[1] + 1) * self.is_paid
        return np.maximum.accumulate(np.concatenate([0 * numbers[:, :1], numbers], axis=1), axis=1)

    def lead_ins(self) -> dict[str, Array]:
        """Return the kernel's fields that move the smile towards each dividend."""
        count, rows = self.is_paid.shape[1], np.arange(len(self.edges))[:, None]
        following = np.minimum.accumulate(np.where(self.is_paid, np.arange(count), count)[:, ::-1], axis=1)[:, ::-1]
        date = self.ahead[rows, np.minimum(following + 1, count)]
        first = np.maximum(count_below(self.ahead, LEAD_IN * date) - 1, self.last_paid[:, :-1])
        start, leads = self.ahead[rows, first], (following < count) & (np.arange(count) >= first)
        span = np.where(leads, date - start, np.inf)
        shares = {"lead_start": (self.ahead[:, :-1] - start) / span, "lead_end": (self.ahead[:, 1:] - start) / span}
        return {"dividend": np.where(leads, following, -1), **shares}


def _spline_arguments(surfaces: Sequence[Surface]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the kernel's arrays that hold the surfaces, and the fields that say where each table's own are."""
    different = {surface: number for number, surface in enumerate(dict.fromkeys(surfaces))}
    own, arrays, fields = [different[surface] for surface in surfaces], {}, {}
    for name, parts in zip(
        ("knot", "cubic", "wing"), zip(*(each.spline for each in different), strict=True), strict=True
    ):
        arrays[f"{name}s"] = np.concatenate([part.ravel() for part in parts])
        fields[f"first_{name}"] = np.cumsum([0, *(part.size for part in parts)])[own]
    fields["expiries"], fields["spans"] = np.array([surface.spline[1].shape[:2] for surface in surfaces]).T
    return arrays, fields


def kernel_arguments(
    surfaces: Sequence[Surface], spots: Array, scales: Array, shifts: Array, cells: Cells, forwards: Mapping[str, Array]
) -> dict[str, Array]:
    """Describe some tables to the kernel.

    Each surface was given with one of the `spots`. Since then its strikes have been multiplied by one of the `scales`,
    and one of the `shifts` has been added to its volatilities. `forwards` has the fields of a `Cell` for those.
    """
    arrays, fields = _spline_arguments(surfaces)
    ends, (start, stop) = cells.edges[:, 1:], (cells.ahead[:, :-1], cells.ahead[:, 1:])
    weights = np.array([surface.weights(own) for surface, own in zip(surfaces, ends, strict=True)]).swapaxes(0, 1)
    widths = [surface.deviation_at(spot) for surface, spot in zip(surfaces, spots.tolist(), strict=True)]
    fields |= {
        "centre": np.log(spots * scales),
        "width": np.array(widths),
        "log_scale": np.log(scales),
        "shift": shifts,
    }
    records = DUPIRE.records(
        "Cell",
        ends.shape,
        early=weights[0],
        late=weights[1],
        early_share=weights[2] * (stop / ends),  # as time passes, each date keeps its implied volatility
        late_share=weights[3] * (stop / ends),
        root=np.sqrt(stop),
        length=np.diff(cells.edges),
        ahead=(stop - start) * (np.arange(ends.shape[1]) < cells.counts[:, None]),
        middle=(start + stop) / 2,
        is_paid=cells.is_paid,
        keeps=cells.keeps,
        cash=cells.cash,
        paid=np.cumsum(cells.cash, axis=1) - cells.cash,
        **cells.lead_ins(),
        **forwards,
    )
    return {"tables": DUPIRE.records("Table", len(surfaces), **fields), "cells": records, **arrays}


class Tables:
    """The tables of some markets, end to end. A row is numbered by its table, then its plane, and then its edge."""

    def __init__(self, arguments: Mapping[str, Any], cells: Cells, log_forwards: Array, runner: Runner) -> None:
        """Build the tables. `log_forwards` has the logarithm of the forward at each edge."""
        self.arguments, self.cells, self.planes = arguments, cells, 1 + bool(cells.is_paid.any())
        self.centres, self.widths = arguments["tables"]["centre"], arguments["tables"]["width"]
        self._drifts, (count, self.edge_count) = log_forwards - self.centres[:, None], cells.edges.shape
        rows, expiries = count * self.planes * self.edge_count, int(arguments["tables"]["expiries"].max())
        self.accrued = runner.empty((rows, NODES))
        """The local variance up to each row's edge, in the backend's memory."""
        facts = runner.backend.xp.zeros((rows, BLOCKS, DUPIRE.constant("FACTS")))
        runner.run(
            DUPIRE.variant(),
            count * BLOCKS,
            cost=8 * NODES / BLOCKS * (self.planes * self.edge_count + expiries),
            scratch=3 * expiries,
            cell_count=self.edge_count - 1,
            planes=self.planes,
            accrued=self.accrued,
            facts=facts,
            **arguments,
        )
        self._summarise(facts)
        self._converted: dict[Any, tuple[Array, Array]] = {}
        self._lines: dict[int, Array] = {}

    def _summarise(self, facts: Array) -> None:
        """Join what the blocks of nodes report."""
        sums, fault = DUPIRE.constant("BELOW"), DUPIRE.constant("FAULT")
        worst = np.take_along_axis(facts[..., -1], facts[..., fault].argmax(axis=1)[:, None], axis=1)
        joined = np.concatenate([facts[..., :sums].sum(axis=1), facts[..., sums:fault].max(axis=1), worst], axis=1)
        weight, lean, bend, lacking, span, below, above, repaid, strike = to_host(joined).T
        self.repairs = np.stack([repaid + lacking * span / 4, strike], axis=1)
        """For each row, about the most that a repair has moved an implied volatility by, and at which strike."""
        cells, weight = self.arguments["cells"], np.maximum(weight, 1e-300)
        shares = np.pad(cells["ahead"] / np.maximum(cells["middle"], 1e-300), ((0, 0), (0, 1)))
        curved = np.minimum(np.abs(bend) / weight + (lean / weight) ** 2 / 4, 2).reshape(len(cells), self.planes, -1)
        curved = np.cumsum(curved * shares[:, None], axis=2)
        lead = np.pad(curved[:, 0] - curved[:, -1], ((0, 0), (1, 0)))
        curved[:, -1] += np.take_along_axis(lead, self.cells.last_paid, axis=1)
        self.shape = np.stack([below / FAR, above / FAR, curved.ravel()], axis=1)
        """For each row: the deviations far below and far above the forward, and how much the smile has bent and leant
        so far, which is what a time step misses."""

    @cached_property
    def edges(self) -> Array:
        """The time of each row."""
        return self.cells.edges.repeat(self.planes, axis=0).ravel()

    def for_grids(self, dtype: np.dtype[Any]) -> tuple[Array, Array]:
        """Return `edges` and `accrued` in this precision, in the backend's memory."""
        if dtype not in self._converted:
            edges = namespace(self.accrued).asarray(self.edges.astype(dtype))
            self._converted[dtype] = edges, self.accrued.astype(dtype, copy=False)
        return self._converted[dtype]

    def variances(self, number: int) -> Array:
        """Return one table's local variances on the host, with the axes (plane, cell, node)."""
        rows, count = self.planes * self.edge_count, self.cells.counts[number]
        accrued = to_host(self.accrued[number * rows : (number + 1) * rows]).reshape(self.planes, -1, NODES)
        follows_dividend = np.append(False, self.cells.is_paid[number, : count - 1])[:, None]
        gained = accrued[:, 1 : count + 1] - np.where(follows_dividend, accrued[0, :count], accrued[:, :count])
        return np.maximum(gained, 0) / np.diff(self.cells.edges[number, : count + 1])[:, None]

    @cached_property
    def reaches(self) -> Array:
        """How far below and above the centre each row's `lines` go."""
        drifts = self._drifts.repeat(self.planes, axis=0).reshape(-1, 1)
        least = 2 * self.widths.repeat(self.planes * self.edge_count)[:, None]
        return np.maximum(FAR * self.shape[:, :2] + drifts * [-1, 1], least) * [-1, 1]

    def span_ends(self, rows: Array) -> Array:
        """Return the places among the nodes at which the `lines` of these rows meet."""
        (low, high), widths = self.reaches[rows].T[:, :, None], self.widths[rows // (self.planes * self.edge_count)]
        return place_of(low + (high - low) * np.linspace(0, 1, SPANS + 1), widths[:, None])

    def vols(self, rows: Array) -> Array:
        """Return the local volatility at the nodes of these rows, on the host."""
        number, (plane, cell) = rows // (self.planes * self.edge_count), divmod(rows, self.edge_count)
        found = np.empty((len(rows), NODES))
        for own in groups(number):
            found[own] = self.variances(int(number[own[0]]))[plane[own] % self.planes, cell[own]]
        return np.sqrt(found)

    def lines(self, rows: Array) -> Array:
        """Return these rows as paths read them: the volatility on even spans, as an intercept and a slope for each."""
        if (new := np.array([row for row in rows.tolist() if row not in self._lines], np.int64)).size:
            vols = read(self.vols(new), np.arange(new.size)[:, None], self.span_ends(new))
            lines = np.stack([vols[:, :-1] - np.diff(vols) * np.arange(SPANS), np.diff(vols)], axis=2)
            self._lines.update(zip(new.tolist(), lines, strict=True))
        return np.stack([self._lines[row] for row in rows.tolist()])
