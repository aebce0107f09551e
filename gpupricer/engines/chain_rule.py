"""From a price's derivatives by what a kernel reads to those by the risk factors. All of it is on the host."""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import SAME_DATE, Array, count_below
from gpupricer.base.fields import CURVES, FIELDS
from gpupricer.contracts.kinds import kind_of
from gpupricer.dates.timeline import Timeline
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.marketdata import curves
from gpupricer.marketdata.forwards import by_growth
from gpupricer.marketdata.moves import RiskFactor
from gpupricer.models.mixed import elasticity_of
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import Lookup, along_tables
from gpupricer.volatility import dupire_adjoint


class Gradient:
    """Several estimates of it, which are the first axis of all that is added. The trades may be rescaled."""

    def __init__(self, factors: RiskFactors, trades: Trades, estimates: int) -> None:
        self.factors, self.trades = factors, trades
        self.values = np.zeros((estimates, factors.size, trades.size))

    def wants(self, k: int, name: str) -> bool:
        return (k, name) in self.factors.rows

    def add(self, k: int, name: str, slopes: Array) -> None:
        """Add derivatives by one risk factor.

        `slopes` has the axes (estimate, trade), and then one for the numbers of this key if it has several.
        """
        slopes = slopes if slopes.ndim == 3 else slopes[..., None]
        if name == "dividend_yield" and (asset := self.trades.asset(k)).uses("future"):
            self.add(0, "rate", slopes * asset.future[:, None])
            slopes = slopes * (1 - asset.future[:, None])
        if self.wants(k, name):
            own = self.values[:, self.factors.rows[RiskFactor(k, name)]]
            own[:, : slopes.shape[2]] += slopes.swapaxes(1, 2)[:, : own.shape[1]]

    def add_means(self, k: int, name: str, ends: Array, slopes: Array) -> None:
        """Add derivatives by the mean rate, yield or squared volatility of each period."""
        times = np.concatenate([0 * ends[:, :1], ends], axis=1)
        by_integral = slopes / np.where(np.diff(times) > 0, np.diff(times), np.inf)
        asset, seeds = self.trades.asset(k), -np.diff(by_integral, prepend=0, append=0)
        self.add_integrals(k, name, times + asset.elapsed[:, None], seeds)

    def add_integrals(self, k: int, name: str, times: Array, slopes: Array) -> None:
        """Add derivatives by the integral of a rate, a yield or a squared volatility up to each of some times."""
        if self.wants(k, name) or name == "dividend_yield":
            weights = curves.accrued_slopes(self.trades.asset(k), name, times)
            self.add(k, name, (slopes.swapaxes(0, 1) @ weights).swapaxes(0, 1))

    def add_dividends(self, k: int, dates: Timeline, by_keeps: Array, by_cash: Array) -> None:
        """Add derivatives by the dividend of the date that ends each period."""
        if not (self.wants(k, "dividends") and (asset := self.trades.asset(k)).uses("dividends")):
            return
        times, _, fractions = asset.dividends_ahead
        period = np.minimum(
            count_below(dates.ends, times - SAME_DATE * asset.expiry[:, None]), dates.periods[:, None] - 1
        )
        by_keeps, by_cash = (np.take_along_axis(each, period[None], axis=2) for each in (by_keeps, by_cash))
        slopes = np.where(fractions > 0, -by_keeps, by_cash * asset.dividend_scale[:, None])
        self.add(k, "dividends", np.where(np.isfinite(times), slopes, 0))

    def add_local(self, k: int, slopes: Array) -> None:
        """Add derivatives by the local variances of a table that the trades share, on two last axes (cell, node)."""
        asset = self.trades.asset(k)
        lookup, local_vols = Lookup.of(asset), asset.local_vols
        assert local_vols is not None
        assert local_vols.runner is not None
        number, leading, cells = int(lookup.number[0]), slopes.shape[:2], slopes.shape[2]
        market, edges = local_vols.markets.take(lookup.number[:1]), lookup.tables.cells.edges[number, : cells + 1]
        by_vols, by_cells = dupire_adjoint.pulled_back(
            lookup.tables,
            number,
            np.ascontiguousarray(slopes).reshape(-1, *slopes.shape[2:]),
            np.tile(lookup.switch_row - lookup.first_row, leading[0]),
            market.surface_of(0) if self.wants(k, "vol") else None,
            local_vols.runner,
        )
        self.add(k, "vol", by_vols.reshape(*leading, -1))
        times, by_times = by_growth(market, (edges[:-1] + edges[1:]) / 2, by_cells[1:])
        by_times = np.concatenate([by_times, -np.diff(by_cells[0], prepend=0, append=0)], axis=1).reshape(*leading, -1)
        times = np.tile(np.append(times, edges), (asset.size, 1))
        self.add_integrals(0, "rate", times, by_times)
        self.add_integrals(k, "dividend_yield", times, -by_times)
        if self.wants(k, "dividends") and asset.uses("dividends"):
            self.add(k, "dividends", along_tables(asset, slopes, "dividends"))

    def add_loadings(self, slopes: Array) -> None:
        """Add derivatives by each entry of Cholesky's factor, which is the last two axes."""
        if self.wants(0, "correlation"):
            found = by_covariance(assets.factors(self.trades), slopes)
            self.add(0, "correlation", 2 * found[..., *np.tril_indices(self.trades.asset_count, -1)])


def by_covariance(factor: Array, slopes: Array) -> Array:
    """Turn derivatives by Cholesky's factor into those by each entry of its matrix (Murray, 2016).

    A singular matrix has none.
    """
    count, is_singular = factor.shape[-1], np.diagonal(factor, axis1=1, axis2=2).min(axis=1)[:, None, None] < 1e-6
    inverse = np.linalg.inv(np.where(is_singular, np.eye(count), factor))
    found = inverse.swapaxes(1, 2) @ ((factor.swapaxes(1, 2) @ slopes) * (np.tri(count) - np.eye(count) / 2)) @ inverse
    return np.where(is_singular, np.nan, (found + found.swapaxes(-1, -2)) / 2)


def elasticity_slope(asset: Trades, name: str) -> Array:
    """Return the elasticity's derivative by a field of the model, in which the elasticity is linear."""
    return elasticity_of(asset.replace(**{name: asset.raw(name) + 1})) - elasticity_of(asset)


def in_money(gradient: Array, factors: RiskFactors, scaled: Trades, unit: Array) -> Array:
    """Convert a gradient from trades whose money is measured in `unit` to real money.

    Its last axes are (row, trade).
    """
    gradient = gradient * unit
    for (k, name), rows in factors.rows.items():
        if name == "spot":
            gradient[..., rows, :] /= unit
        elif k < max(scaled.asset_count, 1):
            asset = scaled.asset(k)
            model = kind_of(asset).model
            if name not in (powers := model.money_powers(asset)):
                continue
            by_rescaled = gradient[..., rows.start, :] * asset[name]
            gradient[..., rows, :] *= unit ** -powers[name]
            for field in model.fields if FIELDS[name] is model.volatility else ():
                # The volatility's unit changes with the elasticity, and so its rescaled value does too.
                if (k, field.name) in factors.rows and (slope := elasticity_slope(asset, field.name)).any():
                    gradient[..., factors.rows[RiskFactor(k, field.name)].start, :] += (
                        slope * by_rescaled * np.log(unit)
                    )
    return gradient


def on_curves(gradient: Array, factors: RiskFactors, trades: Trades, flat: Trades) -> Array:
    """Spread a gradient under the curves' means, and its errors, over the curves' points."""
    for name in (name for name in CURVES if (0, name) in factors.rows and trades.uses(CURVES[name])):
        times = np.stack([trades.elapsed, trades.elapsed + trades.expiry], axis=1)
        weights = np.diff(curves.accrued_slopes(trades, name, times), axis=1)[:, 0].T / trades.expiry
        if name == "vol":
            weights /= 2 * np.maximum(flat.vol, 1e-300)
        own = gradient[:, factors.rows[RiskFactor(0, name)]]
        own[:, : len(weights)] = own[:, :1] * np.stack([weights, np.abs(weights)])
    return gradient
