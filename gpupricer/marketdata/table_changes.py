"""How the tables of local volatility change with each market number. All the trades on a market share this work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpupricer.backends.kernel import FLOAT32
from gpupricer.base.arrays import Array, chunks, namespace
from gpupricer.base.fields import CURVES
from gpupricer.marketdata.forwards import dividends_of
from gpupricer.marketdata.local_vol import built, tables_of
from gpupricer.marketdata.markets import LocalVols, Markets
from gpupricer.marketdata.moves import TIME, VOL_TENOR, moved_for_tables
from gpupricer.marketdata.tenors import bucket_of
from gpupricer.tracing.tables import NODES
from gpupricer.volatility.dupire import Tables, nodes_of

STEP = 1e-6


class Changes(NamedTuple):
    """What some small moves do to every table."""

    accrued: Array
    """The change in `Tables.accrued` for each move, in float32 and in the backend's memory."""
    steps: Array
    """The size of each move in each market. The spot's is a share of it."""
    places: dict[str, slice]
    """The moves of each kind of number: one for each point of a curve, dividend or tenor, or else just one."""


def _steps(markets: Markets, kind: str) -> Array:
    """Return the steps of one kind of number, with a row for each of its points."""
    if kind == "dividends":
        return STEP * np.where(dividends_of(markets)[2] > 0, 1, markets.spot[:, None]).T
    count = int(markets.list_lengths(CURVES[kind]).max()) if kind in ("rate", "dividend_yield") else 1
    if kind == VOL_TENOR:
        count = 1 + int(
            bucket_of(np.array([markets.surface_of(row).expiries[-1] for row in range(markets.size)])).max()
        )
    return np.full((max(count, 1), markets.size), STEP)


def _moved(markets: Markets, moves: Array, steps: Array, places: dict[str, slice]) -> Markets:
    """Return a copy of all the markets for each of these moves."""
    copies, own = markets.take(np.tile(np.arange(markets.size), len(moves))), moves.repeat(markets.size)
    for kind, place in places.items():
        if (here := (own >= place.start) & (own < place.stop)).any():
            points = None if kind in ("vol", "spot", TIME) else (own - place.start) * here
            copies = moved_for_tables(copies, kind, steps[moves].ravel() * here, points)
    return copies


def _node_drift(tables: Tables, shifts: Array) -> Array:
    """Return how much each table's entries change just because its nodes have moved so far along the log-spot."""
    xp, x = namespace(tables.accrued), np.array(list(map(nodes_of, tables.centres, tables.widths)))
    before, after = np.maximum(np.arange(NODES) - 1, 0), np.minimum(np.arange(NODES) + 1, NODES - 1)
    rises = tables.accrued[:, xp.asarray(after)] - tables.accrued[:, xp.asarray(before)]
    shares = shifts[:, None] / np.maximum(x[:, after] - x[:, before], 1e-9)
    return (rises.reshape(len(x), -1, NODES) * xp.asarray(shares[:, None])).reshape(rises.shape)


def changes_of(local_vols: LocalVols, kinds: tuple[str, ...]) -> Changes:
    """Return the changes by these kinds of number, which are kept for the next kind of trade."""
    if kinds not in local_vols.kept:
        markets, tables = local_vols.markets, tables_of(local_vols)
        each = [_steps(markets, kind) for kind in kinds]
        ends, steps = np.cumsum([0, *map(len, each)]).tolist(), np.concatenate(each)
        places = dict(zip(kinds, map(slice, ends, ends[1:]), strict=True))
        accrued = tables.runner.empty((len(steps), *tables.accrued.shape), FLOAT32)
        for moves in chunks(np.arange(len(steps)), tables.runner.memory_budget / tables.accrued.nbytes):
            moved = built(local_vols.like(_moved(markets, moves, steps, places)), np.tile(tables.widths, len(moves)))
            change = moved.accrued.reshape(len(moves), *tables.accrued.shape)
            change -= tables.accrued
            # Under sticky moneyness the nodes move with the spot, while a grid or a path stays where it is.
            for k, shifts in enumerate(moved.centres.reshape(len(moves), -1) - tables.centres):
                if shifts.any():
                    change[k] -= _node_drift(tables, shifts)
            accrued[int(moves[0]) : int(moves[-1]) + 1] = change
        local_vols.kept[kinds] = Changes(accrued, steps, places)
    return local_vols.kept[kinds]
