"""A plan for valuing a book's positions in any scenarios. It is made once, on today's markets."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, distinct_rows, groups
from gpupricer.contracts.mixed import notional_of
from gpupricer.engines.job import DEFAULT_TOL, Job, with_rows
from gpupricer.engines.montecarlo.ladders import pinned_sizes
from gpupricer.marketdata.markets import Markets
from gpupricer.marketdata.shocks import Shocks
from gpupricer.methods import AutomaticPaths, Method, MonteCarlo
from gpupricer.result import METHOD_NAMES
from gpupricer.trades.batch import Trades
from gpupricer.valuation.choice import may_be_simulated
from gpupricer.valuation.positions import Positions, trades_on
from gpupricer.valuation.results import Priced, Pricer
from gpupricer.valuation.scenarios import later
from gpupricer.valuation.shocked_markets import Moves, Names, shocked, shocked_vols

GRID_SHARE, FORMULA_SHARE = 0.7, 0.15
"""The share of a difference's tolerance that each of its two prices may use. Most of a grid's error cancels."""
LEFT_OF_GRIDS, LEFT_OF_PATHS = 0.25, 0.05
"""The least share of a price's error that a difference is taken to keep."""
_SIMULATED = METHOD_NAMES.index(MonteCarlo.name)


class Solved(NamedTuple):
    """Some positions, each in one scenario. Amounts are for one unit, in domestic currency."""

    priced: Priced
    value: Array
    error: Array

    @classmethod
    def of(cls, trades: Trades, priced: Priced) -> Solved:
        unit = np.where(trades.foreign > 0, trades.spot, 1) if trades.uses("foreign") else 1
        return cls(priced, priced.values.price * unit, priced.values.error * unit)

    def error_from(self, other: Solved, rows: Any) -> Array:
        """Return the error of each value less that in one of these rows of another."""
        error, own, theirs = other.error[rows], self.priced.values.scatter, other.priced.values.scatter
        if own is None or theirs is None:
            return (self.error + error) * (self.value != other.value[rows])
        count = max(len(own), len(theirs))
        own, theirs = with_rows(own, count, error), with_rows(theirs[:, rows], count, error)
        *sizes, apart = (np.sqrt(np.einsum("ij,ij->j", each, each)) for each in (own, theirs, own - theirs))
        least = np.where(self.priced.method == _SIMULATED, LEFT_OF_PATHS, LEFT_OF_GRIDS)
        is_alike = (np.minimum(*sizes) > 0) & (self.priced.method == other.priced.method[rows])
        share = np.where(is_alike, np.maximum(apart / np.maximum(np.maximum(*sizes), 1e-300), least), 2)
        return np.minimum(share * np.maximum(self.error, error), self.error + error) * (self.value != other.value[rows])


class Plan:
    """A simulated position keeps its steps and paths in every scenario, so all draw the same random numbers."""

    def __init__(
        self, positions: Positions, markets: Markets, names: Sequence[Names], named: Array, method: Method | None,
        job: Job, pricer: Pricer, days_in_year: float,
    ) -> None:  # fmt: skip
        """`named` has a row for each asset, with each position's place among the `names`.

        Where the job `wants_scatter`, its tolerance is that of differences.
        """
        self.positions, self.markets, self.names, self.named = positions, markets, names, named
        self.method, self.job, self.pricer, self.days_in_year = method, job, pricer, days_in_year
        self.size, simulation = positions.terms.size, method or AutomaticPaths()
        self.today = today = trades_on(positions, markets)
        self.tolerance = (job.tol or DEFAULT_TOL) * notional_of(today) + np.zeros(self.size)
        if isinstance(simulation, MonteCarlo):
            with np.errstate(all="ignore"):
                self._pin(**pinned_sizes(today, simulation, job, partial(may_be_simulated, method=method)))
        if job.wants_scatter:
            self._pin(tolerance=GRID_SHARE * self.tolerance)
        priced = pricer(self.today, method, job)
        if job.wants_scatter:
            has_scatter = np.False_ if priced.values.scatter is None else priced.values.scatter.any(axis=0)
            is_formula = ~has_scatter & (priced.method != _SIMULATED)
            self._pin(tolerance=np.where(is_formula, FORMULA_SHARE, GRID_SHARE) * self.tolerance)
            if (rows := np.flatnonzero(is_formula & (priced.values.error > self.today.tolerance))).size:
                priced.put(rows, pricer(self.today.take(rows).renumbered(), method, job))
        if job.tol is None and priced.values.samples is not None:
            self._pin(pinned_samples=priced.values.samples)
        self.base = Solved.of(today, priced)
        self.is_simulated = priced.method == _SIMULATED

    def _pin(self, **columns: Array) -> None:
        self.positions = replace(self.positions, terms=self.positions.terms.replace(**columns))
        self.today = self.today.replace(**columns)

    def solve(self, trades: Trades, job: Job) -> Solved:
        with warnings.catch_warnings():
            if self.job.wants_scatter:  # they are counted instead
                warnings.filterwarnings("ignore", "on this market's forwards the surface has an arbitrage")
            return Solved.of(trades, self.pricer(trades, self.method, job))


class Scenarios:
    """A plan's positions in some scenarios. Each market moves once for all the positions that feel a shock alike."""

    def __init__(self, plan: Plan, shocks: Shocks) -> None:
        self.plan, self.shocks, self._years = plan, shocks, shocks.days / plan.days_in_year
        self.moves = [Moves.of(shocks, names) for names in plan.names]
        underlyings, today = plan.positions.underlyings, plan.today
        markets = np.concatenate([np.arange(plan.size) if own.market is None else own.market for own in underlyings])
        named, is_flat = plan.named.ravel(), np.zeros(len(markets), bool)
        curves = {"vol": ("vol_curve", "surface"), "rate": ("rate_curve",), "dividend_yield": ("yield_curve",)}
        for kind, lists in (curves | {"own_rate": ("own_rate_curve",), "quanto_vol": ()}).items():
            is_felt = np.array([getattr(own, kind).has_tenors for own in self.moves], bool)[named]
            is_felt &= (plan.markets.has_own_rate > 0)[markets] if kind not in curves else True
            is_flat |= (
                is_felt & ~np.any([plan.markets[name] for name in lists] or [0 * plan.markets.spot], axis=0)[markets]
            )
        shares = np.where((today.strike > 0) & (today.level() > 0), today.strike / np.maximum(today.level(), 1e-300), 1)
        keys = [markets, named, *(np.tile(each, len(underlyings)) * is_flat for each in (today.expiry, shares))]
        self._is_own = underlyings[0].market is None
        first, place = (np.arange(plan.size),) * 2 if self._is_own or not plan.size else distinct_rows(keys)
        self._exposure, self._keys = place.reshape(len(underlyings), -1), [key[first] for key in keys]
        self._count_repairs()

    def _count_repairs(self) -> None:
        markets, (rows, named) = self.plan.markets, self._keys[:2]
        if markets.uses("surface") and not self.shocks.is_ladder:
            for row, k in {
                pair for pair in zip(rows.tolist(), named.tolist(), strict=True) if markets.surface[pair[0]]
            }:
                every = np.arange(self.shocks.count)
                has_arbitrage = shocked_vols(
                    markets.surface_of(row), markets.surface_spot[row], self.moves[k].vol, every
                )[1]
                self.shocks.repaired |= {
                    (self.plan.names[k].underlying or "", each) for each in every[has_arbitrage].tolist()
                }

    def trades(self, rows: Array, scenarios: Array) -> Trades:
        """Return each of these positions in its scenario."""
        positions, count = self.plan.positions.take(rows), self.shocks.count
        exposures, own, places = rows, scenarios, [None]
        if not self._is_own:
            cells, place = np.unique(self._exposure[:, rows] * count + scenarios, return_inverse=True)
            (exposures, own), places = divmod(cells, count), list(place.reshape(len(self._exposure), -1))
        markets, named, expiries, shares = (key[exposures] for key in self._keys)
        each = [(alike, self.moves[named[alike[0]]]) for alike in groups(named)]
        with np.errstate(all="ignore"):
            moved = shocked(self.plan.markets.take(markets), each, own, expiries, shares, self.shocks.is_ladder)
            underlyings = (old._replace(market=place) for old, place in zip(positions.underlyings, places, strict=True))
            trades = trades_on(replace(positions, underlyings=tuple(underlyings)), moved)
            return later(trades, self._years[scenarios]) if self._years.any() else trades
