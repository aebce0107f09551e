"""The numbers of a batch's markets and models, in one order; and the trades with one of them moved."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.base.checks import Range
from gpupricer.base.fields import CURVES, FIELDS, Unit
from gpupricer.dates.timeline import is_watched
from gpupricer.marketdata.moves import VOL_TENOR, RiskFactor
from gpupricer.marketdata.tenors import TENORS
from gpupricer.models.mixed import by_model, elasticity_of, largest_deviation, log_deviation, models_of
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.bumps import bumped
from gpupricer.trades.flat_curves import flattened

SHARED = ("rate", "correlation")
LEAST_DEVIATION = 1e-3


def _names(asset: Trades) -> Iterator[str]:
    yield from ("spot", "rate", "dividend_yield", *["dividends"] * asset.uses("dividends"))
    yield from (field.name for model, _ in models_of(asset) for field in model.fields if not field.words)


def counts(trades: Trades, key: RiskFactor, by_tenor: bool = False) -> Array:
    """Return how many numbers each trade has under this key."""
    k, name = key
    asset = trades.asset(k)
    if name == "correlation":
        return (trades.assets * (trades.assets - 1) / 2).astype(np.int64)
    count: Any = asset.list_lengths(name) if name == "dividends" else 1
    if name in CURVES:
        count = np.maximum(asset.list_lengths(CURVES[name]), 1)
    if name == "vol" and asset.uses("table"):
        sizes = trades.xp.asarray([0, *(surface.vols.size for surface in asset.lists["surface"].owners)])
        count = np.where(asset.table > 0, len(TENORS) if by_tenor else sizes[asset.surface.astype(np.int64)], count)
    if name not in ("spot", "rate", "dividend_yield", "dividends"):
        count = count * by_model(asset, lambda model: FIELDS[name] in model.fields)
    return (count * (np.maximum(trades.assets, 1) > k)).astype(np.int64)


def _values(asset: Trades, name: str, points: Array) -> Array:
    """Return one number of each trade. With a surface, that is the volatility at the money."""
    listed = name if name == "dividends" else CURVES.get(name, "")
    if not asset.uses(listed):
        return asset[name]
    table = asset.listed(listed)[1:].sum(axis=0)
    own = table[np.arange(asset.size), np.minimum(points, table.shape[1] - 1)]
    return own if name == "dividends" else own + asset[name]


def vol_level(asset: Trades) -> Array:
    """Return the level of the volatility, in the model's own units."""
    level = np.maximum(log_deviation(asset) / np.maximum(asset.expiry, 1e-30) ** 0.5, 0.01)
    return level * asset.spot ** (1 - elasticity_of(asset))


def rate_scale(trades: Trades) -> Array:
    """Return a change in the rate over which a price bends.

    The premium for early exercise bends over the rate that exercise earns, however small that is.
    """
    deviation = np.clip(largest_deviation(trades), LEAST_DEVIATION, 1)
    wide = deviation / np.maximum(trades.expiry, deviation)
    if not trades.uses("exercise"):
        return wide
    flat = flattened(trades)
    earned = np.abs(np.where(trades.sign > 0, flat.dividend_yield, flat.rate))
    return np.where(trades.exercise > 0, np.minimum(wide, 0.01 + 2 * earned), wide)


def scale(trades: Trades, key: RiskFactor, points: Array) -> Array:
    """Return a change in this number over which a price bends."""
    (k, name), unit = key, FIELDS[key[1]].unit if key[1] in FIELDS else None
    if name == "correlation":
        return np.full(trades.size, 0.5)
    asset = trades.asset(k)
    if unit is Unit.RATE:
        return rate_scale(trades if name == "rate" else asset)
    deviation = np.clip(log_deviation(asset), LEAST_DEVIATION, 1)
    if name == "dividends":
        fractions = asset.listed(name)[2]
        is_fraction = fractions[np.arange(asset.size), np.minimum(points, fractions.shape[1] - 1)] > 0
        return deviation * np.where(is_fraction, 1, asset.spot / asset.dividend_scale)
    if unit is Unit.MONEY:
        return deviation * asset.spot
    if unit in (Unit.VOL, Unit.VARIANCE):
        return vol_level(asset) ** (1 if unit is Unit.VOL else 2)
    if unit is Unit.RATIO:
        return np.maximum(np.abs(asset[name]), 0.5)
    return 0.5 / np.maximum(np.abs(np.log(asset.spot)), 1)


def distance_to_bounds(trades: Trades, key: RiskFactor, points: Array) -> tuple[Any, Any]:
    """Return how far this number can fall and rise before it leaves its range, or the price has a kink."""
    (k, name), asset = key, trades.asset(key[0])
    if name == "correlation":
        matrix = assets.correlations(trades)
        rows, columns = np.tril_indices(matrix.shape[1], -1)
        pairs = np.minimum(points, len(rows) - 1)
        value, least = matrix[np.arange(trades.size), rows[pairs], columns[pairs]], np.linalg.eigvalsh(matrix)[:, 0]
        inward = np.maximum(least, 1e-2)
        return np.where(value > 0, inward, least.clip(0)), np.where(value > 0, least.clip(0), inward)
    value = _values(asset, name, points)
    if name == "vol" and asset.uses("table"):  # one point soon bends a smile into an arbitrage
        return np.where(asset.table > 0, 1e-3 * value, value), np.where(asset.table > 0, 1e-3 * value, np.inf)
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
    rows: dict[RiskFactor, slice]
    """The rows of a gradient for each risk factor.

    A trade's own numbers come first in them: a curve's or the dividends in order, a surface by rows, and correlations
    as the lower triangle by rows.
    """
    by_tenor: bool = False
    """Whether the surface of a local volatility has a row for each of the `TENORS`, in place of one for each point."""

    @classmethod
    def of(cls, trades: Trades, names: Collection[str] | None = None, by_tenor: bool = False) -> RiskFactors:
        keys = [
            RiskFactor(0 if name in SHARED else k, name)
            for k, own in enumerate(trades.assets_in_turn())
            for name in _names(own)
        ]
        keys += [RiskFactor(0, "correlation")] * bool(trades.asset_count)
        keys = [key for key in dict.fromkeys(keys) if names is None or key[1] in names]
        ends = np.cumsum(
            [0, *(int(counts(trades, key, by_tenor).max()) if trades.size else 1 for key in keys)]
        ).tolist()
        return cls({key: slice(start, stop) for key, start, stop in zip(keys, ends, ends[1:], strict=False)}, by_tenor)

    @property
    def size(self) -> int:
        return max((rows.stop for rows in self.rows.values()), default=0)

    def followed_by(self, other: RiskFactors) -> RiskFactors:
        rows = dict(self.rows)
        for key in (key for key in other.rows if key not in rows):
            start = RiskFactors(rows).size
            rows[key] = slice(start, start + other.rows[key].stop - other.rows[key].start)
        return RiskFactors(rows, self.by_tenor)

    def is_relevant(self, trades: Trades) -> Array:
        """Return, for each row and trade, whether the price may depend on that number."""
        found = np.zeros((self.size, trades.size), bool)
        for (k, name), rows in self.rows.items():
            if k >= max(trades.asset_count, 1):
                continue
            asset, own = trades.asset(k), found[rows]
            own[:] = np.arange(len(own))[:, None] < counts(trades, RiskFactor(k, name), self.by_tenor)
            if asset.uses(listed := name if name == "dividends" else CURVES.get(name, "")):
                times = asset.listed(listed)[0].T[: len(own)]
                if name != "dividends":  # a point reaches back to the one before it
                    times = np.vstack([np.zeros(trades.size), times[:-1]])
                is_idle = times > (asset.expiry + asset.elapsed) * (1 + 1e-9)
                is_idle |= (times <= asset.elapsed) & (name == "dividends")
                own[: len(times)] &= ~is_idle | (asset.raw(listed) == 0)
            own &= (name != "dividend_yield") | (asset.future == 0)
        return found

    def _by_key(self, rows: Array) -> Iterator[tuple[RiskFactor, Array, Array]]:
        """Yield each key that some trade's row is in, with those trades' mask and their places within it."""
        for key, own in self.rows.items():
            if (here := (rows >= own.start) & (rows < own.stop)).any():
                yield key, here, (rows - own.start) * here

    def scales(self, trades: Trades, rows: Array) -> Array:
        """Return the `scale` of one number of each trade."""
        found = np.empty(trades.size)
        for key, here, points in self._by_key(rows):
            found[here] = scale(trades.take(np.flatnonzero(here)), key, points[here])
        return found

    def distance_to_bounds(self, trades: Trades, rows: Array) -> Array:
        """Return the `distance_to_bounds` of one number of each trade."""
        found = np.empty((2, trades.size))
        for key, here, points in self._by_key(rows):
            found[0, here], found[1, here] = distance_to_bounds(trades.take(np.flatnonzero(here)), key, points[here])
        return found

    def moved(self, trades: Trades, rows: Array, steps: Array) -> Trades:
        """Return the trades with one number of each moved, which is the one in that trade's row of a gradient."""
        for factor, here, points in self._by_key(np.where(steps != 0, rows, -1)):
            if self.by_tenor and factor.kind == "vol":
                is_local = trades.asset(factor.asset).table > 0
                trades, here = bumped(trades, factor._replace(kind=VOL_TENOR), steps * here, points), here & ~is_local
            trades = bumped(trades, factor, steps * here, points)
        return trades
