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
from gpupricer.tracing.tables import NODES
from gpupricer.volatility.kernels import DUPIRE
from gpupricer.volatility.surface import Surface

BLOCKS = NODES // DUPIRE.constant("BLOCK_NODES")
FIRST_CELLS, CELL_RATIO, LAST_EDGE = 8, 1.2, 128
"""So many cells lead up to the first expiry. Each later one ends at most that many times later than it starts."""
LEAD_IN = 0.6001
"""The share of the time to a dividend that passes before the smile starts to allow for it. A round share would often
fall on an edge, and a small bump could then tip it either way."""
FAR, _FACTS = DUPIRE.constant("FAR"), DUPIRE.constant("FACTS")


def cell_ends(surface: Surface) -> Array:
    ends = np.append(surface.expiries, max(LAST_EDGE, 2 * surface.expiries[-1]))
    counts = np.ceil(np.diff(np.log(ends)) / math.log(CELL_RATIO)).astype(np.int64)
    later = (np.geomspace(ends[k], ends[k + 1], count + 1)[1:] for k, count in enumerate(counts))
    return np.concatenate([ends[0] * (np.arange(1, FIRST_CELLS + 1) / FIRST_CELLS) ** 2, *later])


def after_dividend(x: Array, keeps: float, cash: float) -> tuple[Array, Array]:
    """Return where a dividend takes these log-spots, and the slope of that."""
    stretch = 1 / np.maximum(1 - cash / (keeps * np.exp(x)), 0.5)
    return x + np.log(keeps / stretch), stretch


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
    surfaces: Sequence[Surface], spots: Array, widths: Array, scales: Array, shifts: Array, cells: Cells,
    forwards: Mapping[str, Array],
) -> dict[str, Array]:  # fmt: skip
    """Describe some tables to the kernel.

    Each surface was given with one of the `spots`. Since then its strikes have been multiplied by one of the `scales`,
    and one of the `shifts` has been added to its volatilities. `forwards` has the fields of a `Cell` for those.
    """
    arrays, fields = _spline_arguments(surfaces)
    ends, (start, stop) = cells.edges[:, 1:], (cells.ahead[:, :-1], cells.ahead[:, 1:])
    weights, grids = np.empty((4, *ends.shape)), np.array([id(surface.expiries) for surface in surfaces])
    for rows in groups(grids):
        weights[:, rows] = surfaces[rows[0]].weights(ends[rows])
    fields |= {"centre": np.log(spots * scales), "width": widths, "log_scale": np.log(scales), "shift": shifts}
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


class _Report(NamedTuple):
    """Each field has a row for each row of the tables."""

    repairs: Array
    """About the most that a repair has moved an implied volatility by, and at which strike."""
    shape: Array
    """The deviations far below and far above the forward, and how much the smile has bent and leant so far, which is
    what a time step misses."""


class Tables:
    """The tables of some markets, end to end. A row is numbered by its table, then its plane, and then its edge."""

    def __init__(self, arguments: Mapping[str, Any], cells: Cells, runner: Runner, reports: bool) -> None:
        """Build the tables. Unless it `reports` now, they are built again if their `report` is ever asked for."""
        self.arguments, self.cells, self.runner = arguments, cells, runner
        self.planes, (count, self.edge_count) = 1 + bool(cells.is_paid.any()), cells.edges.shape
        self.centres, self.widths = arguments["tables"]["centre"], arguments["tables"]["width"]
        self.accrued = runner.empty((count * self.planes * self.edge_count, NODES))
        """The local variance up to each row's edge, in the backend's memory."""
        self._facts = self._build(reports)
        self._converted: dict[Any, tuple[Array, Array]] = {}

    def _build(self, reports: bool) -> Array:
        expiries, shape = int(self.arguments["tables"]["expiries"].max()), (len(self.accrued), BLOCKS, _FACTS)
        facts = self.runner.backend.xp.zeros(shape) if reports else self.runner.empty((0,))
        self.runner.run(
            DUPIRE.variant(),
            len(self.centres) * BLOCKS,
            cost=8 * NODES / BLOCKS * (self.planes * self.edge_count + expiries),
            scratch=3 * expiries,
            cell_count=self.edge_count - 1,
            planes=self.planes,
            reports=reports,
            accrued=self.accrued,
            facts=facts,
            **self.arguments,
        )
        return facts

    @cached_property
    def report(self) -> _Report:
        """What the kernel's blocks of nodes have found, joined."""
        facts = self._facts if self._facts.size else self._build(True)
        sums, fault = DUPIRE.constant("BELOW"), DUPIRE.constant("FAULT")
        worst = np.take_along_axis(facts[..., -1], facts[..., fault].argmax(axis=1)[:, None], axis=1)
        joined = np.concatenate([facts[..., :sums].sum(axis=1), facts[..., sums:fault].max(axis=1), worst], axis=1)
        weight, lean, bend, lacking, span, below, above, repaid, strike = to_host(joined).T
        cells, weight = self.arguments["cells"], np.maximum(weight, 1e-300)
        shares = np.pad(cells["ahead"] / np.maximum(cells["middle"], 1e-300), ((0, 0), (0, 1)))
        curved = np.minimum(np.abs(bend) / weight + (lean / weight) ** 2 / 4, 2).reshape(len(cells), self.planes, -1)
        curved = np.cumsum(curved * shares[:, None], axis=2)
        lead = np.pad(curved[:, 0] - curved[:, -1], ((0, 0), (1, 0)))
        curved[:, -1] += np.take_along_axis(lead, self.cells.last_paid, axis=1)
        return _Report(
            np.stack([repaid + lacking * span / 4, strike], axis=1),
            np.stack([below / FAR, above / FAR, curved.ravel()], axis=1),
        )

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

    def _variances(self, rows: Array) -> Array:
        (planes, cells), xp = divmod(rows, self.edge_count), namespace(self.accrued)
        follows_dividend = self.cells.last_paid[planes // self.planes, cells] == cells
        starts = rows - follows_dividend * (planes % self.planes) * self.edge_count
        gained = self.accrued[xp.asarray(rows + 1)] - self.accrued[xp.asarray(starts)]
        return np.maximum(gained, 0) / xp.asarray((self.edges[rows + 1] - self.edges[rows])[..., None])

    def vols(self, rows: Array) -> Array:
        """Return the local volatility at the nodes of these rows' cells, in the backend's memory."""
        return np.sqrt(self._variances(rows))

    def _rows_of(self, numbers: Array) -> Array:
        """Return the rows that start the cells of these tables, with the axes (table, plane, cell)."""
        return np.arange(len(self.accrued)).reshape(-1, self.planes, self.edge_count)[numbers, :, :-1]

    def variances_of(self, numbers: Array) -> Array:
        """Return the local variances of these tables, with the axes (table, plane, cell, node)."""
        return self._variances(self._rows_of(numbers))

    def set_variances(self, numbers: Array, variances: Array) -> None:
        """Replace what `variances_of` gives."""
        rows, xp = self._rows_of(numbers), namespace(self.accrued)
        totals = np.cumsum(variances * xp.asarray((self.edges[rows + 1] - self.edges[rows])[..., None]), axis=2)
        if self.planes > 1:  # the second plane starts afresh from the first after each dividend
            paid, lead = self.cells.last_paid[numbers, :-1], totals[:, 0] - totals[:, 1]
            at_paid = lead[xp.asarray(np.arange(len(numbers))[:, None]), xp.asarray(np.maximum(paid - 1, 0))]
            totals[:, 1] += at_paid * xp.asarray(1.0 * (paid > 0)[..., None])
        self.accrued[xp.asarray(rows + 1)] = totals
