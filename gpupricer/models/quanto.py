"""The drift of an asset whose trade is paid in another currency.

Engines know one rate, which discounts. So the asset's yield takes up the difference from its own rate, and for a quanto
also correlation × the exchange rate's volatility × the asset's. That last is the model's at the money, over time, so
the covariance is the same on every path. It is exact under Black-Scholes.
"""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import SAME_DATE, Array
from gpupricer.base.fields import CURVES
from gpupricer.base.lists import Lists
from gpupricer.marketdata import curves
from gpupricer.marketdata.markets import Markets
from gpupricer.marketdata.moves import M
from gpupricer.models.mixed import by_model
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.surface_vols import surface_vols

TIMES = np.array([0.25, 0.5, 1, 2, 3, 5, 10])
"""Where the volatility is taken, under a model that changes it smoothly."""
LAST_KNOT = 100.0


def at_own_rate(markets: Markets) -> Markets:
    """Return the same markets with the asset's own rate in the place of the trade's."""
    lists = {"rate_curve": markets.lists["own_rate_curve"]} if markets.uses("own_rate_curve") else {}
    return markets.with_lists(lists, rate=markets.raw("own_rate"), rate_curve=markets.raw("own_rate_curve"))


def _variances(markets: Markets, times: Array) -> Array:
    """Return the variance at the money up to these times, which have a row for each market."""
    copies = markets.repeated(times.shape[1])
    trades = Trades(copies.size, {**copies.columns, "expiry": times.ravel(), "strike": 0.0}, copies.lists)
    flat = flattened(trades.replace(vol=trades.vol + surface_vols(trades)) if trades.uses("surface") else trades)
    return (np.zeros(flat.size) + by_model(flat, lambda model: model.variance(flat))).reshape(times.shape)


def mean_vols(markets: Markets, knots: Array) -> Array:
    """Return the mean volatility up to each knot. Each row of those rises, and may repeat its last."""
    variances, lengths = np.diff(_variances(markets, knots), prepend=0), np.diff(knots, prepend=0)
    return np.cumsum(np.sqrt(np.maximum(variances * lengths, 0)), axis=1) / knots


def knots_of(markets: Markets) -> Array:
    """Return the times at which each market's drift may change. A row ends in `LAST_KNOT`, as often as it needs."""
    names = (name for name in (*CURVES.values(), "own_rate_curve") if markets.uses(name))
    knots = [np.full((markets.size, 1), LAST_KNOT), *(markets.listed(name)[0] for name in names)]
    if (is_quanto := markets.quanto_vol * markets.quanto_correlation != 0).any():
        early, late = (_variances(markets, np.tile(TIMES[[0, -1]], (markets.size, 1))) / TIMES[[0, -1]]).T
        changes = is_quanto & (np.abs(early - late) > 1e-12 * late) & (markets.vol_curve + markets.surface == 0)
        knots.append(np.where(changes[:, None], TIMES, np.inf))
        if markets.uses("surface"):
            expiries = Lists.of([surface.expiries[:, None] for surface in markets.lists["surface"].owners])
            knots.append(expiries.padded((markets.surface * is_quanto).astype(np.int64))[0])
    ordered = np.sort(np.minimum(np.concatenate(knots, axis=1), LAST_KNOT), axis=1)
    ordered = np.sort(np.where(np.diff(ordered, prepend=0) > SAME_DATE, ordered, LAST_KNOT), axis=1)
    return ordered[:, : 1 + (ordered < LAST_KNOT).sum(axis=1).max()]


def with_drifts(markets: M) -> M:
    """Return the markets with the yields that give each asset its drift, in the currency that its trade is paid in."""
    if not (markets.size and markets.uses("has_own_rate")):
        return markets
    host = markets.moved_to(np)
    own, place = Markets(host.size, host.columns, host.lists).take(rows := np.flatnonzero(host.has_own_rate)).distinct()
    knots = knots_of(own)
    spread = curves.accrued(own, "rate", knots) - curves.accrued(at_own_rate(own), "rate", knots)
    yields = (curves.accrued(own, "dividend_yield", knots) + spread * (1 - own.future[:, None])) / knots
    yields += (own.quanto_vol * own.quanto_correlation)[:, None] * mean_vols(own, knots)
    counts = 1 + (knots < LAST_KNOT).sum(axis=1)
    entries = np.stack([knots, yields], axis=2)[np.arange(knots.shape[1]) < counts[:, None]]
    added, old = (
        Lists(np.append(0, np.cumsum(counts) - counts), np.append(0, counts), entries),
        host.lists.get("yield_curve"),
    )
    flat, numbers, is_curved = host.dividend_yield.copy(), host.yield_curve.copy(), counts[place] > 1
    flat[rows] = np.where(is_curved, 0, yields[place, 0])
    numbers[rows] = is_curved * (old.numbers_after(place + 1.0) if old else place + 1.0)
    lists = {"yield_curve": old.followed_by(added) if old else added}
    return host.with_lists(lists, dividend_yield=flat, yield_curve=numbers).moved_to(markets.xp)
