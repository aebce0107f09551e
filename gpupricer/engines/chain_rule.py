"""From a price's derivatives by what a kernel reads to those by the risk factors. All of it is on the host."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from gpupricer.base.arrays import SAME_DATE, Array, as_column, count_below, holds_anywhere
from gpupricer.base.fields import CURVES, FIELDS
from gpupricer.contracts.kinds import kind_of
from gpupricer.dates.timeline import Timeline
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.marketdata import curves
from gpupricer.marketdata.markets import LEVERAGE_FIELDS
from gpupricer.marketdata.moves import TIME, VOL_TENOR, RiskFactor
from gpupricer.models.mixed import elasticity_of
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.table_slopes import SURFACE


class Gradient:
    """Several estimates of it, which are the first axis of all that is added. The trades may be rescaled."""

    def __init__(self, factors: RiskFactors, trades: Trades, estimates: int) -> None:
        self.factors, self.trades = factors, trades
        self.values = np.zeros((estimates, factors.size, trades.size))

    def wants(self, k: int, name: str) -> bool:
        return (k, name) in self.factors.rows

    def total(self, k: int, name: str) -> Array:
        """Return the derivative by a parallel shift of one risk factor's points."""
        return self.values[:, self.factors.rows[RiskFactor(k, name)]].sum(axis=1)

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

    def table_kinds(self, k: int, with_greeks: bool) -> tuple[str, ...]:
        """Return the kinds of number by which derivatives are needed through an asset's table of local volatility."""
        asset, follows = self.trades.asset(k), holds_anywhere(self.trades.asset(k).follows_spot())
        wanted = {
            "rate": self.wants(0, "rate"),
            "dividend_yield": self.wants(k, "dividend_yield"),
            "dividends": self.wants(k, "dividends") and asset.uses("dividends"),
            VOL_TENOR if self.factors.by_tenor else SURFACE: self.wants(k, "vol"),
            "vol": with_greeks,
            "spot": follows,
            TIME: follows and with_greeks,
        }
        if asset.uses("has_leverage"):  # the surface's points have no adjoint through the forward equation
            wanted |= {SURFACE: False} | {name: self.wants(k, name) for name in LEVERAGE_FIELDS}
        return tuple(filter(wanted.get, wanted))

    def add_tables(self, k: int, slopes: Mapping[str, Array]) -> None:
        """Add derivatives through an asset's table. Each has the axes (estimate, trade, point)."""
        asset = self.trades.asset(k)
        if asset.uses("has_leverage") and self.wants(k, "vol") and not self.factors.by_tenor:
            self.values[:, self.factors.rows[RiskFactor(k, "vol")]] = np.nan
        shares = {"spot": asset.follows_spot() / asset.spot, "dividend_yield": 1 - asset.future}
        for kind, own in ((kind, own) for kind, own in slopes.items() if kind not in ("vol", TIME)):
            name = "vol" if kind in (SURFACE, VOL_TENOR) else kind
            self.add(0 if kind == "rate" else k, name, own * as_column(shares.get(kind, 1.0)))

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
