"""What a position stands to gain or lose: its Greeks in money, with vega and rho spread over time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, chunks, groups
from gpupricer.base.fields import CURVES
from gpupricer.contracts.mixed import by_payoff
from gpupricer.engines.job import Greek, Job, Values
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.marketdata.tenors import TENORS, bucket_of
from gpupricer.methods import Method
from gpupricer.models.mixed import elasticity_of
from gpupricer.trades.batch import Trades
from gpupricer.trades.surface_vols import surface_strikes
from gpupricer.valuation.results import Priced, Pricer
from gpupricer.volatility.surface_slopes import expiry_shares

BUCKETS = tuple(f"{greek}_{tenor}" for greek in ("vega", "rho") for tenor in TENORS)
_TOTALS = ("value", "cash_delta", "gamma", "cash_gamma", "vega", "rho", "theta")
OTHER_RISKS = ("rho_yield", "dividend_risk", "correlation_risk")
STRIKES = (70, 80, 90, 95, 100, 105, 110, 120, 130)
"""In percent of the spot. A vega goes to the nearest."""
STRIKE_BUCKETS = tuple(f"vega_at_{strike}" for strike in STRIKES)
SUMS = (
    *(*_TOTALS, *BUCKETS, *(f"{name}_error" for name in _TOTALS)),
    *(*OTHER_RISKS, *(f"{name}_error" for name in OTHER_RISKS), "fx_delta", *STRIKE_BUCKETS),
)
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


def _summed(buckets: Array, amounts: Array, count: int) -> Array:
    """Add up each trade's amounts by bucket. All three have a column for each trade."""
    places = buckets * buckets.shape[1] + np.arange(buckets.shape[1])
    return np.bincount(places.ravel(), amounts.ravel(), count * buckets.shape[1]).reshape(count, -1)


def _bucketed(times: Array, amounts: Array) -> Array:
    return _summed(bucket_of(times), amounts, len(TENORS))


def _by_strike(shares: Array, amounts: Array) -> Array:
    return _summed(np.searchsorted(np.convolve(STRIKES, [0.005, 0.005], "valid"), shares), amounts, len(STRIKES))


def _points(asset: Trades, count: int) -> Array:
    """Return the expiries of the points of each trade's surface, and their strikes over its spot."""
    found = np.stack([_times(asset.replace(table=0.0), "vol", count), np.full((count, asset.size), np.nan)])
    for rows in (rows for rows in groups(asset.surface * (asset.table > 0)) if asset.table[rows[0]]):
        surface = asset.surface_of(rows[0])
        expiries, strikes = (
            each.reshape(-1, 1) for each in np.meshgrid(surface.expiries, surface.strikes, indexing="ij")
        )
        found[0][: len(expiries), rows], found[1][: len(strikes), rows] = expiries, strikes / asset.spot[rows]
    return found


def _read_off_surfaces(asset: Trades, vega: Array) -> Array:
    """Bucket the vega of the trades that read one volatility off a surface, by the expiries that it comes from."""
    found, numbers = np.zeros((len(TENORS), asset.size)), asset.surface * (asset.table == 0)
    for rows in (rows for rows in groups(numbers) if numbers[rows[0]]):
        surface = asset.surface_of(rows[0])
        shares = expiry_shares(surface, surface_strikes(asset)[rows], asset.expiry[rows])
        found[:, rows] = _bucketed(surface.expiries[:, None] + 0 * shares, shares * np.nan_to_num(vega[rows]))
    return found


def _needs_gradient(trades: Trades) -> Array:
    """Return where the Greeks alone do not give a trade's risks, as they do for a European in a flat market."""
    names = ("rate_curve", "vol_curve", "surface", "dividends", "assets", "exercise", "lower")
    is_plain = by_payoff(trades, lambda payoff: bool(payoff.profile or payoff.is_linear)) & (trades.upper == np.inf)
    return np.any([trades[name] for name in names], axis=0) | ~is_plain | (elasticity_of(trades) != 1)


class _Risks:
    """The sums of each of a batch's trades for one unit: those of the whole, and those of each asset."""

    def __init__(self, trades: Trades, by_strike: bool) -> None:
        self.parts = [np.zeros((len(SUMS), trades.size)) for _ in range(1 + max(trades.asset_count, 1))]
        self._by_strike = by_strike

    def _at(self, k: int | None, name: str, count: int = 1) -> Array:
        return self.parts[0 if k is None else k + 1][SUMS.index(name) : SUMS.index(name) + count]

    def _put(self, k: int | None, name: str, rows: Any, both: Any) -> None:
        self._at(k, name)[0, rows], self._at(k, f"{name}_error")[0, rows] = both

    def add_gradient(self, rows: Array, trades: Trades, factors: RiskFactors, gradient: Array) -> None:
        for (k, name), points in factors.rows.items():
            asset, own = trades.asset(k), gradient[:, points]
            if name == "vol" and self._by_strike:
                times, shares = _points(asset, own.shape[1])
                self._at(k, STRIKE_BUCKETS[0], len(STRIKES))[:, rows] = _by_strike(
                    shares, np.where(shares > 0, own[0], 0)
                )
            elif name in ("rate", "vol"):
                times = _times(asset, name, own.shape[1])
            if name in ("rate", "vol"):
                buckets = (
                    self._at(k, "vega_1m", len(TENORS)) if name == "vol" else self._at(None, "rho_1m", len(TENORS))
                )
                buckets[:, rows] = _bucketed(times, np.where(times < np.inf, own[0], 0))
            elif name == "dividends":
                amounts = asset.listed(name)[1:].sum(axis=0).T
                self._put(k, "dividend_risk", rows, (own[:, : len(amounts)] * amounts[: own.shape[1]]).sum(axis=1))
            elif name == "correlation":
                self._put(None, "correlation_risk", rows, own.sum(axis=1))
            else:
                self._put(k, "rho_yield", rows, own.sum(axis=1))

    def add_greeks(self, trades: Trades, values: Values, has_gradient: Array) -> None:
        """What no point of a curve or a surface accounts for belongs to the trade's own expiry and strike."""
        both, every = np.stack([values.greeks, values.greek_errors], axis=1), slice(None)  # type: ignore[list-item]
        self._put(None, "value", every, (values.price, values.error))
        self._put(None, "theta", every, both[Greek.THETA])
        self._put(None, "rho", every, both[Greek.RHO])
        rho = self._at(None, "rho_1m", len(TENORS))
        rho += _bucketed(trades.expiry[None], both[Greek.RHO, :1] - rho.sum(axis=0))
        for k, asset in enumerate(trades.assets_in_turn()):
            (delta, gamma, vega), spot = (both[Greek.row(greek, k)] for greek in Greek.BY_ASSET), asset.spot
            totals = {"cash_delta": delta * spot, "gamma": gamma, "cash_gamma": gamma * spot**2 / 100, "vega": vega}
            for name, amounts in totals.items():
                self._put(k, name, every, amounts)
            by_yield = delta * spot * trades.expiry * (1 - asset.future) * [[-1], [1]]
            self._put(k, "rho_yield", ~has_gradient, by_yield[:, ~has_gradient])
            by_expiry = self._at(k, "vega_1m", len(TENORS))
            by_expiry += _read_off_surfaces(asset, vega[0])
            by_expiry += _bucketed(trades.expiry[None], vega[:1] - by_expiry.sum(axis=0))
            if self._by_strike:
                by_strike, share = self._at(k, STRIKE_BUCKETS[0], len(STRIKES)), trades.strike / trades.level()
                by_strike += _by_strike(np.where(share > 0, share, 1)[None], vega[:1] - by_strike.sum(axis=0))
            self.parts[k + 1][:, np.maximum(trades.assets, 1) <= k] = 0


def exposures(
    trades: Trades, units: Array, method: Method | None, job: Job, pricer: Pricer, by_strike: bool = False
) -> tuple[Priced, list[Array]]:
    """Price the trades.

    For so many units of each, return the `SUMS` of the whole and then of each asset, in domestic currency.
    """
    trades, names = trades.replace(foreign=0.0), ["rate", "vol", "dividend_yield", "dividends", "correlation"]
    priced, risks = Priced.empty(trades.size, max(trades.asset_count, 1)), _Risks(trades, by_strike)
    has_gradient = _needs_gradient(trades)
    if (rows := np.flatnonzero(~has_gradient)).size:
        priced.put(rows, pricer(trades.take(rows).renumbered(), method, job))
    if (rows := np.flatnonzero(has_gradient)).size:
        own_curves = any(
            asset.uses(name) for asset in trades.assets_in_turn() for name in ("rate_curve", "vol_curve", "table")
        )
        names = names if own_curves else names[2:]
        for own in chunks(rows, CELLS_AT_ONCE / RiskFactors.of(trades.take(rows), names, not by_strike).size):
            factors = RiskFactors.of(part := trades.take(own).renumbered(), names, not by_strike)
            found = pricer(part, method, replace(job, risk=factors))
            gradient, found.values.gradient = found.values.gradient, None
            priced.put(own, found)
            risks.add_gradient(own, part, factors, gradient)  # type: ignore[arg-type]
    risks.add_greeks(trades, priced.values, has_gradient)
    is_error = np.array([name.endswith("_error") for name in SUMS])[:, None]
    return priced, [part * np.where(is_error, np.abs(units), units) for part in risks.parts]


def groups_of(table: Any) -> tuple[list[str], list[str]]:
    """Return the columns that make the groups of a table of risks, and a name for each of its rows."""
    by = list(table.columns)[1 : list(table.columns).index("trades")]
    rows = zip(table["scope"], *(table[name] for name in by), strict=True)
    labels = (["total"] * (scope == "total") + [cell for cell in row if isinstance(cell, str)] for scope, *row in rows)
    return by, [" ".join(label) or "(blank)" for label in labels]
