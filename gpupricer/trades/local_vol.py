"""How trades read the tables of local volatility. There is one table for each market, whatever the expiries."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpupricer.backends.runner import Runner
from gpupricer.base.arrays import SAME_DATE, Array, distinct_rows, groups, namespace, to_host
from gpupricer.marketdata.local_vol import tables_of
from gpupricer.marketdata.markets import LocalVols
from gpupricer.tracing.tables import NODES, height_at
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.volatility.dupire import Tables

TABLE_COPIES = 4
"""Derivatives need copies of every table, so with them a batch holds so many times fewer."""
MOST_ROWS = 2**15
"""The most rows of the tables that are built at once. Float32 can count all their entries."""
NOTICEABLE = 3e-4
"""A repair that moves an implied volatility by this much gets a warning."""


def _ends(trades: Trades) -> Array:
    return trades.expiry + trades.raw("elapsed")


def uses_tables(trades: Trades) -> bool:
    return any(asset.uses("table") for asset in trades.assets_in_turn())


def table_batches(trades: Trades, memory_budget: float) -> Iterator[Array]:
    """Yield rows whose tables fit in so many bytes together."""
    markets = [asset.local_vols.markets for asset in trades.assets_in_turn() if asset.local_vols]
    cells = max(int((each.list_lengths("surface") / 2 + 2 * each.list_lengths("dividends")).max()) for each in markets)
    return groups(np.maximum(trades.table - 1, 0) // max(min(memory_budget // (8 * NODES), MOST_ROWS) // cells, 1))


def with_runner(trades: Trades, runner: Runner) -> Trades:
    """Return the trades with just the tables that they read, which this runner is to build as far as they reach."""
    if not uses_tables(trades):
        return trades
    horizon, each = 2.0 ** math.ceil(math.log2(max(float(_ends(trades).max()), 0.25))), trades.assets_in_turn()
    runner = Runner(runner.backend, runner.threads)
    for shared in {asset.local_vols for asset in each if asset.local_vols and asset.uses("table")}:
        numbers = {
            k: to_host(asset.table).astype(np.int64) for k, asset in enumerate(each) if asset.local_vols is shared
        }
        is_read = np.bincount(np.concatenate([*numbers.values(), [0]])) > 0
        own = LocalVols(shared.markets.take(np.flatnonzero(is_read[1:])), horizon, runner)
        for k, old in numbers.items():
            renumbered = trades.xp.asarray((np.cumsum(is_read) - 1.0)[old])
            trades = trades.with_asset(k, trades.asset(k).with_local_vols(own, renumbered))
    return trades


class Lookup(NamedTuple):
    """Says where each trade reads the tables. Its rows are those of the first plane."""

    tables: Tables
    number: Array
    """The number of its table, from 0."""
    first_row: Array
    last_row: Array
    switch_row: Array
    """The row that starts with its last dividend. From there on it reads the second plane."""
    centre: Array
    """The logarithm of the table's centre, in the trade's unit of money."""
    width: Array

    @classmethod
    def of(cls, trades: Trades) -> Lookup:
        assert trades.local_vols is not None
        tables, xp, number = tables_of(trades.local_vols), trades.xp, trades.table.astype(np.int64) - 1
        first = number * (tables.planes * tables.edge_count)
        counts, centres, widths = (
            xp.asarray(each)[number] for each in (tables.cells.counts, tables.centres, tables.widths)
        )
        switch = first
        if tables.planes > 1:
            edge = _edges_up_to(tables, number, _ends(trades)[:, None] * (1 + SAME_DATE))[:, 0]
            switch = first + xp.asarray(tables.cells.last_paid)[number, edge]
        return cls(tables, number, first, first + counts - 1, switch, centres - np.log(trades.unit), widths)

    @property
    def plane_rows(self) -> int:
        """What to add to a row of the first plane to reach the second, or 0 if there is none."""
        return (self.tables.planes - 1) * self.tables.edge_count

    def cells_up_to(self, times: Array) -> Array:
        """Return how many cells each trade reads up to a time on the table's clock."""
        last = _edges_up_to(self.tables, self.number, times[:, None] * (1 - SAME_DATE))[:, 0]
        return np.minimum(last, self.last_row - self.first_row) + 1

    def rows_at(self, times: Array) -> Array:
        """Return the row that holds at each time. `times` has a row for each trade, on the table's clock."""
        rows = np.minimum(
            self.first_row[:, None] + _edges_up_to(self.tables, self.number, times), self.last_row[:, None]
        )
        return rows + (rows >= self.switch_row[:, None]) * self.plane_rows


def _edges_up_to(tables: Tables, number: Array, times: Array) -> Array:
    """Return the last edge that is no later than each time, or the first."""
    edges, xp = tables.cells.edges, namespace(times)
    span = 2.0 ** math.ceil(math.log2(edges.max() + 1))  # the tables follow one another on one axis
    axis = xp.asarray((edges + span * np.arange(len(edges))[:, None]).ravel())
    found = np.searchsorted(axis, span * number[:, None] + np.clip(times, 0, edges.max()), side="right") - 1
    return found - tables.edge_count * number[:, None]


def warn_of_repairs(trades: Trades) -> None:
    """Warn of the worst arbitrage that has been repaired within any trade's life."""
    worst = (0.0, 0.0, 0.0)
    for asset in (asset for asset in trades.assets_in_turn() if asset.uses("table")):
        own = asset.take(np.flatnonzero(asset.table)).moved_to(np)
        if (lookup := Lookup.of(own)).tables.report.repairs[:, 0].max() > NOTICEABLE:
            first = distinct_rows([_ends(own), lookup.number])[0]
            lookup, tables = Lookup.of(own.take(first)), lookup.tables
            middles = (tables.cells.edges[:, 1:] + tables.cells.edges[:, :-1])[lookup.number] / 2
            rows = lookup.rows_at(np.minimum(middles, _ends(own)[first, None] * (1 - SAME_DATE))).ravel()
            row = rows[tables.report.repairs[rows, 0].argmax()]
            worst = max(worst, (tables.report.repairs[row, 0], tables.report.repairs[row, 1], tables.edges[row + 1]))
    if worst[0] > NOTICEABLE:
        size, strike, expiry = worst
        warnings.warn(
            f"on this market's forwards the surface has an arbitrage near strike {strike:.4g} and expiry {expiry:.3g}: "
            f"its local volatility is repaired, which moves the implied one there by about {100 * size:.2g} points",
            stacklevel=2,
        )


def repairs_of(trades: Trades) -> Array:
    """Return about the most that a repair has moved an implied volatility by, up to each trade's expiry."""
    lookup = Lookup.of(trades)
    worst = lookup.tables.report.repairs[:, 0].reshape(-1, lookup.tables.planes, lookup.tables.edge_count).max(axis=1)
    return trades.xp.asarray(np.maximum.accumulate(worst, axis=1))[lookup.number, cells_read(trades) - 1]


def cells_read(trades: Trades) -> Array:
    """Return how many cells of its table each trade lives through."""
    return Lookup.of(trades).cells_up_to(_ends(trades))


def small_age(trades: Trades) -> Array:
    """Return a time by which each trade's table can age well within its first cell."""
    lookup = Lookup.of(trades)
    return trades.xp.asarray(lookup.tables.cells.edges[:, 1] / 4)[lookup.number]


def shape_at_expiry(trades: Trades) -> Array:
    """Return the tables' `shape` at each trade's expiry, with the trades on the last axis."""
    lookup = Lookup.of(trades)
    times = _ends(trades)[:, None] * (1 - SAME_DATE)
    return trades.xp.asarray(lookup.tables.report.shape)[lookup.rows_at(times)[:, 0]].T


def local_vols_at(trades: Trades, spots: Array, times: Array) -> Array:
    """Return the local volatility at these spots and times from now. Both have a row for each trade."""
    lookup, xp = Lookup.of(trades), trades.xp
    distance = (np.log(spots) - lookup.centre[:, None]) / lookup.width[:, None]
    rows, own = np.unique(to_host(lookup.rows_at(times + trades.elapsed[:, None])), return_inverse=True)
    vols, own = lookup.tables.vols(rows), own.reshape(times.shape)
    found = height_at(vols, own, namespace(vols).asarray(distance))
    return to_host(found) if xp is np else found


def with_table_steps(trades: Trades) -> Trades:
    """End a step wherever a table of local volatility starts a new row."""
    if not uses_tables(trades):
        return trades

    def stepped(asset: Trades) -> Trades:
        lists = {"step_times": asset.lists["surface"]} if asset.uses("table") else {}
        return asset.with_lists(lists, step_times=asset.surface * (asset.table > 0) if lists else 0.0)

    return assets.each(trades, stepped)
