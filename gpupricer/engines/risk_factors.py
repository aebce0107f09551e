"""The numbers of a batch's markets and models, in one order; and the trades with one of them moved."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, distinct_rows, groups
from gpupricer.base.checks import Range
from gpupricer.base.fields import CURVES, FIELDS, Unit
from gpupricer.dates.timeline import is_watched
from gpupricer.errors import InvalidInput
from gpupricer.marketdata import curves, local_tables
from gpupricer.trades import assets
from gpupricer.trades.batch import Lists, Trades
from gpupricer.volatility.surface import Surface

Key = tuple[int, str]
"""An asset, and the name of an argument of its market or model. What all assets share is the first's."""
SHARED = ("rate", "correlation")
LEAST_DEVIATION = 1e-3


def _names(asset: Trades) -> Iterator[str]:
    yield from ("spot", "rate", "dividend_yield", *["dividends"] * asset.uses("dividends"))
    yield from (field.name for model, _ in asset.models() for field in model.fields if not field.words)


def counts(trades: Trades, key: Key) -> Array:
    """How many numbers each trade has under this key."""
    k, name = key
    asset = trades.asset(k)
    if name == "correlation":
        return (trades.assets * (trades.assets - 1) / 2).astype(np.int64)
    count: Any = asset.list_lengths(name) if name == "dividends" else 1
    if name in CURVES:
        count = np.maximum(asset.list_lengths(CURVES[name]), 1)
    if name == "vol" and asset.uses("surface"):
        sizes = trades.xp.asarray([0, *(surface.vols.size for surface in asset.lists["surface"].owners)])
        count = np.where(asset.surface > 0, sizes[asset.surface.astype(np.int64)], count)
    if name not in ("spot", "rate", "dividend_yield", "dividends"):
        count = count * asset.by_model(lambda model: FIELDS[name] in model.fields)
    return (count * (np.maximum(trades.assets, 1) > k)).astype(np.int64)


def _with_entries(asset: Trades, name: str, points: Array, steps: Array) -> Trades:
    """Trades that had one list and move alike still have one."""
    first, place = distinct_rows([getattr(asset, name), points, steps])
    representatives, old = asset.take(first), asset.lists[name]
    table, lengths = representatives.listed(name), representatives.list_lengths(name)
    change = (np.arange(table.shape[2]) == points[first, None]) * steps[first, None]
    is_fraction = table[-1] > 0 if name == "dividends" else False
    table[1] += np.where(is_fraction, 0, change)
    table[-1] += np.where(is_fraction, change, 0)
    entries = table.transpose(1, 2, 0)[np.arange(table.shape[2]) < lengths[:, None]]
    new = Lists(np.cumsum(np.append(0, lengths)) - np.append(0, lengths), np.append(0, lengths), entries)
    numbers = np.where((steps != 0) & (lengths[place] > 0), old.numbers_after(place + 1.0), getattr(asset, name))
    return asset.with_lists({name: old.followed_by(new)}, **{name: numbers})


def _with_surfaces(asset: Trades, points: Array, steps: Array) -> Trades:
    surfaces, numbers = list(asset.lists["surface"].owners), asset.surface.copy()
    for rows in groups(asset.surface, points, steps):
        if steps[rows[0]] and asset.surface[rows[0]]:
            old = local_tables.surface_of(asset.take(rows))
            vols = old.vols.copy()
            vols.flat[points[rows[0]]] += steps[rows[0]]
            surfaces.append(Surface._fitted(old.expiries, old.strikes, vols))
            numbers[rows] = len(surfaces)
    return asset.with_lists(local_tables.lists_of(tuple(surfaces)), surface=numbers)


def _with_correlations(trades: Trades, pairs: Array, steps: Array) -> Trades:
    """A matrix that can be no correlation gives NaN."""
    factors, numbers = [], trades.correlation.copy()
    for rows in groups(trades.correlation, pairs, steps):
        if steps[rows[0]]:
            matrix = assets.correlations(trades.take(rows[:1]))[0]
            k, j = (index[pairs[rows[0]]] for index in np.tril_indices(len(matrix), -1))
            matrix[k, j] = matrix[j, k] = matrix[k, j] + steps[rows[0]]
            try:
                factors.append(assets.loadings(matrix, len(matrix))[:, None])
            except InvalidInput:
                factors.append(np.full((len(matrix) * (len(matrix) + 1) // 2, 1), np.nan))
            numbers[rows] = trades.lists["correlation"].numbers_after(len(factors))
    lists = trades.lists["correlation"].followed_by(Lists.of(factors))
    return trades.with_lists({"correlation": lists}, correlation=numbers)


def _with_number(trades: Trades, k: int, name: str, points: Array, steps: Array) -> Trades:
    asset = trades.asset(k)
    if name == "dividends":
        asset = _with_entries(asset, name, points, steps)
    elif name == "vol" and asset.uses("surface"):
        asset, steps = _with_surfaces(asset, points, steps), steps * (asset.surface == 0)
    if name in CURVES and asset.uses(CURVES[name]):
        asset, steps = _with_entries(asset, CURVES[name], points, steps), steps * (asset.raw(CURVES[name]) == 0)
    if name != "dividends":
        asset = asset.replace(**{name: asset.raw(name) + steps})
    return trades.with_lists(asset.lists).with_asset(k, asset) if k else trades.with_lists(asset.lists, **{
        name: column for name, column in asset.columns.items() if name != "assets"
    })  # fmt: skip


def _values(asset: Trades, name: str, points: Array) -> Array:
    """With a surface, it is the volatility at the money."""
    listed = name if name == "dividends" else CURVES.get(name, "")
    if not asset.uses(listed):
        return getattr(asset, name)
    table = asset.listed(listed)[1:].sum(axis=0)
    own = table[np.arange(asset.size), np.minimum(points, table.shape[1] - 1)]
    return own if name == "dividends" else own + getattr(asset, name)


def vol_level(asset: Trades) -> Array:
    """In the model's own units."""
    level = np.maximum(curves.deviation(asset) / np.maximum(asset.expiry, 1e-30) ** 0.5, 0.01)
    return level * asset.spot ** (1 - asset.elasticity())


def rate_scale(trades: Trades) -> Array:
    """The premium for early exercise bends over the rate that exercise earns, however small that is."""
    deviation = np.clip(assets.deviation(trades), LEAST_DEVIATION, 1)
    wide = deviation / np.maximum(trades.expiry, deviation)
    if not trades.uses("exercise"):
        return wide
    flat = curves.flattened(trades)
    earned = np.abs(np.where(trades.sign > 0, flat.dividend_yield, flat.rate))
    return np.where(trades.exercise > 0, np.minimum(wide, 0.01 + 2 * earned), wide)


def scale(trades: Trades, key: Key, points: Array) -> Array:
    """A change in this number over which a price bends."""
    (k, name), unit = key, FIELDS[key[1]].unit if key[1] in FIELDS else None
    if name == "correlation":
        return np.full(trades.size, 0.5)
    asset = trades.asset(k)
    if unit is Unit.RATE:
        return rate_scale(trades if name == "rate" else asset)
    deviation = np.clip(curves.deviation(asset), LEAST_DEVIATION, 1)
    if name == "dividends":
        fractions = asset.listed(name)[2]
        is_fraction = fractions[np.arange(asset.size), np.minimum(points, fractions.shape[1] - 1)] > 0
        return deviation * np.where(is_fraction, 1, asset.spot / asset.dividend_scale)
    if unit is Unit.MONEY:
        return deviation * asset.spot
    if unit in (Unit.VOL, Unit.VARIANCE):
        return vol_level(asset) ** (1 if unit is Unit.VOL else 2)
    if unit is Unit.RATIO:
        return np.maximum(np.abs(getattr(asset, name)), 0.5)
    return 0.5 / np.maximum(np.abs(np.log(asset.spot)), 1)


def room(trades: Trades, key: Key, points: Array) -> tuple[Any, Any]:
    """How far this number can fall and rise before it leaves its range, or the price has a kink."""
    (k, name), asset = key, trades.asset(key[0])
    if name == "correlation":
        matrix = assets.correlations(trades)
        rows, columns = np.tril_indices(matrix.shape[1], -1)
        pairs = np.minimum(points, len(rows) - 1)
        value, least = matrix[np.arange(trades.size), rows[pairs], columns[pairs]], np.linalg.eigvalsh(matrix)[:, 0]
        inward = np.maximum(least, 1e-2)
        return np.where(value > 0, inward, least.clip(0)), np.where(value > 0, least.clip(0), inward)
    value = _values(asset, name, points)
    if name == "vol" and asset.uses("surface"):  # one point soon bends a smile into an arbitrage
        return np.where(asset.surface > 0, 1e-3 * value, value), np.where(asset.surface > 0, 1e-3 * value, np.inf)
    if name == "spot":
        exposure = assets.exposures(trades)[k] if trades.asset_count else 1.0
        gaps = np.stack([np.where(trades.lower > 0, trades.lower, -np.inf), trades.upper]) - trades.level()
        gaps = np.where(gaps == 0, [[1e-300], [-1e-300]], gaps) / exposure
        walls = np.where(is_watched(trades) & (trades.expiry > 0) & np.isfinite(gaps), gaps, np.inf)
        return np.where(walls < 0, -walls, value).min(axis=0), np.where(walls > 0, walls, np.inf).min(axis=0)
    allowed = FIELDS[name].allowed if name in FIELDS else Range("", 0)
    assert isinstance(allowed, Range)
    low = next((asset.raw(field.name) for field in FIELDS.values() if field.at_most == name), allowed.low)
    return value - low, (
        asset.raw(FIELDS[name].at_most) if name in FIELDS and FIELDS[name].at_most else allowed.high
    ) - value


@dataclass(frozen=True)
class RiskFactors:
    rows: dict[Key, slice]
    """Of a gradient, for each key. A trade's own numbers come first in them: a curve's or the dividends in order, a
    surface by rows, and correlations as the lower triangle by rows."""

    @classmethod
    def of(cls, trades: Trades, names: Collection[str] | None = None) -> RiskFactors:
        keys = [
            (0 if name in SHARED else k, name) for k, own in enumerate(trades.assets_in_turn()) for name in _names(own)
        ]
        keys += [(0, "correlation")] * bool(trades.asset_count)
        keys = [key for key in dict.fromkeys(keys) if names is None or key[1] in names]
        ends = np.cumsum([0, *(int(counts(trades, key).max()) if trades.size else 1 for key in keys)]).tolist()
        return cls({key: slice(start, stop) for key, start, stop in zip(keys, ends, ends[1:], strict=False)})

    @property
    def size(self) -> int:
        return max((rows.stop for rows in self.rows.values()), default=0)

    def followed_by(self, other: RiskFactors) -> RiskFactors:
        rows = dict(self.rows)
        for key in (key for key in other.rows if key not in rows):
            start = RiskFactors(rows).size
            rows[key] = slice(start, start + other.rows[key].stop - other.rows[key].start)
        return RiskFactors(rows)

    def is_relevant(self, trades: Trades) -> Array:
        """For each row and trade, whether the price may depend on that number."""
        found = np.zeros((self.size, trades.size), bool)
        for (k, name), rows in self.rows.items():
            if k >= max(trades.asset_count, 1):
                continue
            asset, own = trades.asset(k), found[rows]
            own[:] = np.arange(len(own))[:, None] < counts(trades, (k, name))
            if asset.uses(listed := name if name == "dividends" else CURVES.get(name, "")):
                times = asset.listed(listed)[0].T[: len(own)]
                if name != "dividends":  # a point reaches back to the one before it
                    times = np.vstack([np.zeros(trades.size), times[:-1]])
                is_idle = times > (asset.expiry + asset.elapsed) * (1 + 1e-9)
                is_idle |= (times <= asset.elapsed) & (name == "dividends")
                own[: len(times)] &= ~is_idle | (asset.raw(listed) == 0)
            own &= (name != "dividend_yield") | (asset.future == 0)
        return found

    def _by_key(self, rows: Array) -> Iterator[tuple[Key, Array, Array]]:
        """Each key that some trade's row is in, with those trades' mask and their places within it."""
        for key, own in self.rows.items():
            if (here := (rows >= own.start) & (rows < own.stop)).any():
                yield key, here, (rows - own.start) * here

    def scales(self, trades: Trades, rows: Array) -> Array:
        """The `scale` of one number of each trade."""
        found = np.empty(trades.size)
        for key, here, points in self._by_key(rows):
            found[here] = scale(trades.take(np.flatnonzero(here)), key, points[here])
        return found

    def room(self, trades: Trades, rows: Array) -> Array:
        """And its `room`."""
        found = np.empty((2, trades.size))
        for key, here, points in self._by_key(rows):
            found[0, here], found[1, here] = room(trades.take(np.flatnonzero(here)), key, points[here])
        return found

    def moved(self, trades: Trades, rows: Array, steps: Array) -> Trades:
        """With one number of each trade moved. A futures price keeps its lack of drift."""
        for (k, name), here, points in self._by_key(np.where(steps != 0, rows, -1)):
            if name == "correlation":
                trades = _with_correlations(trades, points, steps * here)
                continue
            trades = _with_number(trades, k, name, points, steps * here)
            for j, asset in enumerate(trades.assets_in_turn()) if name == "rate" else ():
                if asset.uses("future"):
                    trades = _with_number(trades, j, "dividend_yield", points, steps * here * asset.future)
        return trades
