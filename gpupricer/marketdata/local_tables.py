"""Which table of local volatility each trade reads. One is built for each market, and kept for the next call."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, distinct_rows, groups, is_array
from gpupricer.marketdata.forwards import dividends_of
from gpupricer.trades.batch import SAME_DATE, Lists, Trades
from gpupricer.volatility import dupire
from gpupricer.volatility.dupire import Table, place_of, read
from gpupricer.volatility.surface import Surface

MARKETS_AT_ONCE = 16
NOTICEABLE = 3e-4
"""A repair that moves an implied volatility by this much is told."""


@lru_cache(maxsize=16)
def lists_of(surfaces: tuple[Surface, ...]) -> dict[str, Lists]:
    """A batch's surfaces, which are numbered from 1, with their cells' ends."""
    lists = Lists.of([dupire.cell_ends(surface)[:, None] for surface in surfaces], surfaces)
    return {"surface": lists, "step_times": lists}


def surface_of(trade: Trades) -> Surface:
    return trade.lists["surface"].owners[int(trade.surface[0]) - 1]


@dataclass(frozen=True)
class Market:
    """What a table depends on."""

    surface: Surface
    shift: float
    horizon: float
    numbers: tuple[Any, ...]
    trade: Trades = field(compare=False)
    """One that has those numbers."""


@lru_cache(maxsize=6 * MARKETS_AT_ONCE)
def table_of(market: Market) -> Table:
    return dupire.table(market.surface, market.trade, market.shift, market.horizon)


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


def markets_of(trades: Trades) -> tuple[list[Market], Array]:
    """And each trade's place among them. A table's rows do not depend on how far it reaches."""
    first, place = _markets(trades)
    horizon, markets = 2.0 ** math.ceil(math.log2(max(float(_ends(trades).max()), 0.25))), []
    representatives = trades.take(first).moved_to(np)
    representatives = representatives.replace(
        spot=representatives.surface_spot, expiry=_ends(representatives), elapsed=0.0, dividend_scale=1.0
    )
    for trade in (representatives.take(np.array([row])) for row in range(representatives.size)):
        numbers = [float(getattr(trade, name)[0]) for name in ("spot", "rate", "dividend_yield")]
        listed = (trade.listed(name).tobytes() if trade.uses(name) else None for name in ("rate_curve", "yield_curve"))
        surface = surface_of(trade)
        shift, key = round(float((trade.vol - trade.surface_vol)[0]), 12), (*numbers, *listed)
        markets.append(Market(surface, shift, horizon, (*key, dividends_of(trade).tobytes()), trade))
    return markets, place


def _tables(trades: Trades) -> tuple[list[Table], Array]:
    markets, place = markets_of(trades)
    return list(map(table_of, markets)), place


def market_numbers(trades: Trades) -> Array:
    """Trades with one number share a table."""
    return _markets(trades)[1]


def batches(trades: Trades) -> Iterator[Array]:
    """Rows whose tables fit in memory together."""
    return groups(market_numbers(trades) // MARKETS_AT_ONCE)


def warn_of_repairs(trades: Trades) -> None:
    if not trades.size:
        return
    (tables, place), repairs = _tables(trades), []
    for table, rows in zip(tables, groups(place), strict=True):
        cell = table.repairs[table.edges[:-1] <= float(_ends(trades)[rows].max()) * (1 - SAME_DATE), 0].argmax()
        repairs.append((*table.repairs[cell], table.edges[cell + 1]))
    size, strike, expiry = max(repairs)
    if size > NOTICEABLE:
        warnings.warn(
            f"on this market's forwards the surface has an arbitrage near strike {strike:.4g} and expiry {expiry:.3g}: "
            f"its local volatility is repaired, which moves the implied one there by about {100 * size:.2g} points",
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


def shape_at_expiry(trades: Trades) -> Array:
    """Rows as in `Table.shape`."""
    lookup, xp = Lookup.of(trades), trades.xp
    return xp.asarray(lookup.joined("shape"))[lookup.rows_at(_ends(trades)[:, None] * (1 - SAME_DATE), xp)[:, 0]].T


def local_vols(trades: Trades, spots: Array, times: Array) -> Array:
    """Both have a row for each trade, and the times count from now."""
    lookup, xp = Lookup.of(trades), trades.xp
    place = place_of(np.log(spots) - lookup.centre[:, None], lookup.width[:, None])
    return read(xp.asarray(lookup.joined("vols")), lookup.rows_at(times + trades.elapsed[:, None], xp), place)
