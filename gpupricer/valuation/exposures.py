"""What a position stands to gain or lose: its Greeks in money, with vega and rho spread over time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, chunks, groups
from gpupricer.base.fields import CURVES
from gpupricer.engines.job import Greek, Job, Values
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.marketdata.tenors import TENORS, bucket_of
from gpupricer.methods import Method
from gpupricer.trades.batch import Trades
from gpupricer.trades.surface_vols import surface_strikes
from gpupricer.valuation.results import Priced, Pricer
from gpupricer.volatility.surface_slopes import expiry_shares

BUCKETS = tuple(f"{greek}_{tenor}" for greek in ("vega", "rho") for tenor in TENORS)
_TOTALS = ("value", "cash_delta", "gamma", "cash_gamma", "vega", "rho", "theta")
SUMS = (*_TOTALS, *BUCKETS, *(f"{name}_error" for name in _TOTALS))
CELLS_AT_ONCE = 2**21
"""The most entries of the trades' gradients."""


def _times(asset: Trades, name: str, count: int) -> Array:
    """Return the times of each trade's points of a curve or a surface, with a row for each point.

    They are infinite past its last.
    """
    times = np.full((count, asset.size), np.inf)
    if asset.uses(CURVES[name]):
        own = asset.listed(CURVES[name])[0].T
        times[: len(own)] = own[:count]
    if name == "vol" and asset.uses("table"):
        times[: len(TENORS), asset.table > 0] = np.minimum(list(TENORS.values()), 1e3)[:, None]
    return times


def _bucketed(times: Array, amounts: Array) -> Array:
    places = bucket_of(times) * times.shape[1] + np.arange(times.shape[1])
    return np.bincount(places.ravel(), amounts.ravel(), len(TENORS) * times.shape[1]).reshape(len(TENORS), -1)


def _read_off_surfaces(asset: Trades, vega: Array) -> Array:
    """Bucket the vega of the trades that read one volatility off a surface, by the expiries that it comes from."""
    found, numbers = np.zeros((len(TENORS), asset.size)), asset.surface * (asset.table == 0)
    for rows in (rows for rows in groups(numbers) if numbers[rows[0]]):
        surface = asset.surface_of(rows[0])
        shares = expiry_shares(surface, surface_strikes(asset)[rows], asset.expiry[rows])
        found[:, rows] = _bucketed(surface.expiries[:, None] + 0 * shares, shares * np.nan_to_num(vega[rows]))
    return found


def _has_points(trades: Trades) -> Array:
    names = ("rate_curve", "vol_curve", "table")
    return np.any([asset[name] for asset in trades.assets_in_turn() for name in names], axis=0)


def _priced(
    trades: Trades, method: Method | None, job: Job, pricer: Pricer
) -> tuple[Priced, dict[tuple[int, str], Array]]:
    """Price the trades, and bucket the risks of the points of each curve and surface.

    Only trades that have one need a gradient.
    """
    priced, has_points = Priced.empty(trades.size, max(trades.asset_count, 1)), _has_points(trades)
    keys = [(0, "rate"), *((k, "vol") for k in range(max(trades.asset_count, 1)))]
    buckets = {key: np.zeros((len(TENORS), trades.size)) for key in keys}
    if (rows := np.flatnonzero(~has_points)).size:
        priced.put(rows, pricer(trades.take(rows).renumbered(), method, job))
    rows = np.flatnonzero(has_points)
    for own in (
        chunks(rows, CELLS_AT_ONCE / RiskFactors.of(trades.take(rows), ("rate", "vol"), True).size) if rows.size else ()
    ):
        part = trades.take(own).renumbered()
        factors = RiskFactors.of(part, ("rate", "vol"), by_tenor=True)
        found = pricer(part, method, replace(job, risk=factors))
        gradient, found.values.gradient = found.values.gradient, None
        priced.put(own, found)
        for (k, name), points in factors.rows.items():
            times = _times(part.asset(k), name, points.stop - points.start)
            buckets[k, name][:, own] = _bucketed(times, np.where(times < np.inf, gradient[0, points], 0))  # type: ignore[index]
    for k, asset in enumerate(trades.assets_in_turn()):
        buckets[k, "vol"] += _read_off_surfaces(asset, priced.values.greeks[Greek.row(Greek.VEGA, k)])  # type: ignore[index]
    return priced, buckets


def _part(trades: Trades, units: Array, values: Values, buckets: Array, k: int | None) -> Array:
    """Return a row for each of `SUMS`: of the trade as a whole, or of one of its assets."""
    both = np.stack([values.greeks, values.greek_errors], axis=1)  # type: ignore[list-item]
    if k is None:
        greek, totals = (
            "rho",
            {"value": np.stack([values.price, values.error]), "theta": both[Greek.THETA], "rho": both[Greek.RHO]},
        )
    else:
        (delta, gamma, vega), spot = (both[Greek.row(greek, k)] for greek in Greek.BY_ASSET), trades.asset(k).spot
        greek, totals = (
            "vega",
            {"cash_delta": delta * spot, "gamma": gamma, "cash_gamma": gamma * spot**2 / 100, "vega": vega},
        )
    found = np.zeros((len(SUMS), trades.size))
    for name, (amount, error) in totals.items():
        found[SUMS.index(name)], found[SUMS.index(f"{name}_error")] = amount * units, error * np.abs(units)
    # What no point of a curve or a surface accounts for belongs to the trade's own expiry.
    rest, first = totals[greek][0] - buckets.sum(axis=0), SUMS.index(f"{greek}_1m")
    found[first : first + len(TENORS)] = (buckets + _bucketed(trades.expiry[None], rest[None])) * units
    return np.where(np.maximum(trades.assets, 1) > (k or 0), found, 0)


def exposures(
    trades: Trades, units: Array, method: Method | None, job: Job, pricer: Pricer
) -> tuple[Priced, list[Array]]:
    """Price the trades.

    For so many units of each, return the sums of the whole and then of each asset, in domestic currency.
    """
    priced, buckets = _priced(trades.replace(foreign=0.0), method, job, pricer)
    return priced, [
        _part(trades, units, priced.values, own, k if name == "vol" else None) for (k, name), own in buckets.items()
    ]


def groups_of(table: Any) -> tuple[list[str], list[str]]:
    """Return the columns that make the groups of a table of risks, and a name for each of its rows."""
    by = list(table.columns)[1 : list(table.columns).index("trades")]
    rows = zip(table["scope"], *(table[name] for name in by), strict=True)
    labels = (["total"] * (scope == "total") + [cell for cell in row if isinstance(cell, str)] for scope, *row in rows)
    return by, [" ".join(label) or "(blank)" for label in labels]
