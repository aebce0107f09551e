"""A plan for valuing a book's positions in any scenarios. It is made once, on today's markets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo.ladders import pinned_sizes
from gpupricer.marketdata.markets import Markets
from gpupricer.methods import AutomaticPaths, Method, MonteCarlo
from gpupricer.trades.batch import Trades
from gpupricer.valuation.choice import may_be_simulated
from gpupricer.valuation.positions import Positions, trades_on
from gpupricer.valuation.results import Priced, Pricer
from gpupricer.valuation.scenarios import Scenario, shifted


@dataclass(frozen=True)
class Plan:
    """A simulated position keeps its steps and paths in every scenario, so all draw the same random numbers."""

    positions: Positions
    markets: Markets
    method: Method | None
    pricer: Pricer

    @classmethod
    def of(cls, positions: Positions, markets: Markets, method: Method | None, job: Job, pricer: Pricer) -> Plan:
        if isinstance(simulation := method or AutomaticPaths(), MonteCarlo):
            with np.errstate(all="ignore"):
                sizes = pinned_sizes(
                    trades_on(positions, markets), simulation, job, partial(may_be_simulated, method=method)
                )
            positions = replace(positions, terms=positions.terms.replace(**sizes))
            if method is None and job.tol is None and (rows := np.flatnonzero(sizes["pinned_steps"])).size:
                today = trades_on(positions, markets).take(rows).renumbered()
                samples, found = (
                    np.zeros(len(sizes["pinned_steps"])),
                    pricer(today, None, job.for_prices()).values.samples,
                )
                samples[rows] = 0 if found is None else found
                positions = replace(positions, terms=positions.terms.replace(pinned_samples=samples))
        return cls(positions, markets, method, pricer)

    def run(self, scenarios: Sequence[Scenario], days_in_year: float, job: Job) -> tuple[Trades, Priced]:
        """Price every position in every scenario, as one batch. Return those trades too."""
        with np.errstate(all="ignore"):
            trades = shifted(self.positions, self.markets, scenarios, days_in_year)
        return trades, self.pricer(trades, self.method, job)
