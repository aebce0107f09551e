"""Moves markets. Bumped Greeks, gradients and scenarios all go through `moved`."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpupricer.base.arrays import Array, distinct_rows, holds_anywhere, to_host
from gpupricer.base.fields import CURVES
from gpupricer.base.lists import Lists
from gpupricer.marketdata.markets import LEVERAGE_FIELDS, Markets, Sticky
from gpupricer.marketdata.tenors import bucket_of
from gpupricer.volatility.surface import Surface

M = TypeVar("M", bound=Markets)
TIME = "elapsed"
"""The kind of risk factor that stands for time passing."""
VOL_TENOR = "vol_tenor"
"""The kind that moves the surface of a local volatility by whole smiles. Point k is all those in tenor bucket k."""
_READ_BY_TABLES = ("spot", "rate", "dividend_yield", "dividends", "vol", VOL_TENOR, TIME, *LEVERAGE_FIELDS)


class RiskFactor(NamedTuple):
    """Names something in the market that may move. A curve, a surface or a list of dividends has several points."""

    asset: int
    """Which of a trade's assets, from 0. What they all share, such as the rate, is the first's."""
    kind: str
    """A column of `Markets`, a model's field, `TIME`, `VOL_TENOR` or "correlation"."""


SPOT, RATE = RiskFactor(0, "spot"), RiskFactor(0, "rate")


def _with_entries(markets: M, name: str, amounts: Array, points: Array) -> M:
    """Move one entry of each row's list. Rows that shared a list and move alike still share one."""
    first, place = distinct_rows([markets[name], points, amounts])
    moving, old = markets.take(first), markets.lists[name]
    table, lengths = moving.listed(name), moving.list_lengths(name)
    change = (np.arange(table.shape[2]) == points[first, None]) * amounts[first, None]
    is_fraction = table[-1] > 0 if name == "dividends" else False
    table[1] += np.where(is_fraction, 0, change)
    table[-1] += np.where(is_fraction, change, 0)
    entries = table.transpose(1, 2, 0)[np.arange(table.shape[2]) < lengths[:, None]]
    counts = np.append(0, lengths)
    numbers = np.where((amounts != 0) & (lengths[place] > 0), old.numbers_after(place + 1.0), markets[name])
    return markets.with_lists(
        {name: old.followed_by(Lists(np.cumsum(counts) - counts, counts, entries))}, **{name: numbers}
    )


def _with_surface_points(markets: Markets, kind: str, amounts: Array, points: Array) -> Markets:
    """Give each row its own surface, which has the same cells as before."""
    surfaces, lists = [markets.surface_of(row) for row in range(markets.size)], markets.lists["surface"]
    for row in np.flatnonzero(amounts):
        old = surfaces[row]
        places = (
            bucket_of(old.expiries)[:, None] if kind == VOL_TENOR else np.arange(old.vols.size).reshape(old.vols.shape)
        )
        if (is_moved := places == points[row]).any():
            surfaces[row] = Surface._fitted(old.expiries, old.strikes, old.vols + amounts[row] * is_moved)
    numbers = np.append(0, markets.surface).astype(np.int64)
    lists = Lists(lists.starts[numbers], lists.counts[numbers], lists.entries, tuple(surfaces))
    return markets.with_lists({"surface": lists}, surface=np.arange(1.0, markets.size + 1))


def _with_numbers(markets: M, kind: str, amounts: Any, points: Array | None) -> M:
    if kind == "rate" and markets.uses("future"):  # a futures price keeps its lack of drift
        markets = _with_numbers(markets, "dividend_yield", amounts * markets.future, points)
    if kind == "spot" and markets.uses("sticky"):
        ratio = amounts / markets.spot * (markets.sticky == Sticky.MONEYNESS)
        markets = markets.replace(strike_scale=markets.strike_scale * (1 + ratio))
    listed = kind if kind == "dividends" else CURVES.get(kind, "")
    if points is not None and markets.uses(listed):
        markets, amounts = _with_entries(markets, listed, amounts, points), amounts * (markets.raw(listed) == 0)
    return markets if kind == "dividends" else markets.replace(**{kind: markets.raw(kind) + amounts})


def moved_for_tables(markets: Markets, kind: str, amounts: Array, points: Array | None) -> Markets:
    """Move markets that tables are made from. The amounts of a spot are shares of it."""
    if kind in ("vol", VOL_TENOR) and points is not None:
        return _with_surface_points(markets, kind, amounts, points)
    return _with_numbers(markets, kind, amounts * (markets.spot if kind == "spot" else 1), points)


def with_tables_moved(markets: M, kind: str, amounts: Any, points: Array | None = None) -> M:
    """Move only the markets that the rows' local volatility is made from. Rows that move alike still share a table."""
    if kind in ("spot", TIME):
        amounts = amounts * markets.follows_spot()
    if not (markets.local_vols and markets.uses("table") and kind in _READ_BY_TABLES and holds_anywhere(amounts != 0)):
        return markets
    # A trade may be rescaled, so a move of its spot counts as a share. Rounding lets equal shares meet again.
    amounts = np.round(amounts / markets.spot, 12) if kind == "spot" else amounts + 0 * markets.table
    numbers, amounts = to_host(markets.table), to_host(amounts)
    rows = np.flatnonzero(numbers)
    first, place = distinct_rows([key[rows] for key in (amounts, points, numbers) if key is not None])
    first, renumbered = rows[first], np.zeros(markets.size)
    renumbered[rows] = place + 1
    own = markets.local_vols.markets.take(numbers[first].astype(np.int64) - 1)
    own = moved_for_tables(own, kind, amounts[first], None if points is None else points[first])
    return markets.with_local_vols(markets.local_vols.like(own), markets.xp.asarray(renumbered))


def moved(markets: M, kind: str, amounts: Any, points: Array | None = None) -> M:
    """Add an amount to one kind of number in each row.

    A curve or a surface moves as a whole, unless `points` picks one point of it for each row, or one dividend. A
    surface's points count along its rows. With `points`, the table must be on the host.
    """
    if kind == VOL_TENOR:
        return with_tables_moved(markets, kind, amounts, points)
    is_on_table = kind == "vol" and points is not None and markets.uses("table")
    changed = _with_numbers(markets, kind, amounts * (markets.table == 0) if is_on_table else amounts, points)
    if not markets.uses("table"):
        return changed
    tables = with_tables_moved(markets, kind, amounts, points)
    return changed.with_local_vols(tables.local_vols, tables.raw("table")) if tables.local_vols else changed


def as_futures(markets: M) -> M:
    """Give each futures price a yield that equals the rate, since it has no drift."""
    if not markets.uses("future"):
        return markets
    markets = markets.replace_where(markets.future > 0, dividend_yield=markets.rate)
    if not markets.uses("rate_curve"):
        return markets
    rates, yields = markets.lists["rate_curve"], markets.lists.get("yield_curve")
    numbers = np.where(markets.future > 0, markets.rate_curve, rates.numbers_after(markets.yield_curve))
    return markets.with_lists({"yield_curve": rates.followed_by(yields) if yields else rates}, yield_curve=numbers)
