"""Geometric Asians under Black-Scholes: the average is lognormal (Kemna and Vorst, 1990)."""

from __future__ import annotations

import numpy as np

from gpupricer.core.arrays import Array
from gpupricer.core.timeline import plannable, timeline
from gpupricer.core.trades import Dynamics, Kind, Payoff, Trades
from gpupricer.engines.analytic import black_scholes
from gpupricer.engines.engine import Engine
from gpupricer.engines.greeks import Bumps, equation_theta
from gpupricer.engines.job import Job, Values
from gpupricer.methods import Analytic


def row_sums(table: Array) -> Array:
    """Sums in an order that padding does not change."""
    return table.cumsum(axis=1)[:, -1]


def value(trades: Trades, job: Job) -> Array:
    """Cash dividends are not allowed for."""
    result = np.empty(trades.size)
    for rows in plannable(trades):
        part = trades.take(rows)
        # The law of the average is shared by a ladder of strikes.
        laws, place = part.replace(sign=1.0, strike=0.0, tolerance=0.0).distinct()
        dates = timeline(laws)
        count = laws.past_fixings + row_sums(dates.fixings)
        reach = (
            dates.fixings[:, ::-1].cumsum(axis=1)[:, ::-1] / count[:, None]
        )  # the share of fixings that a period moves
        growth = (dates.rate - dates.dividend_yield - dates.variance / 2) * dates.lengths
        growth += np.log(np.maximum(dates.keeps, 1e-300))
        variance = np.maximum(row_sums(reach**2 * dates.variance * dates.lengths), 1e-30)
        past = laws.past_fixings / count * np.log(laws.past_average / laws.spot)
        log_forward = past + row_sums(reach * growth) + variance / 2
        log_discount = -row_sums(dates.rate * dates.lengths)
        lognormal = part.replace(
            expiry=1.0,
            rate=-log_discount[place],
            dividend_yield=-(log_discount + log_forward)[place],
            vol=np.sqrt(variance)[place],
        )
        (result[rows],) = black_scholes.knock_out(lognormal, 0, False, job)
    return result


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    price, greeks = value(trades, job), None
    if job.greeks:
        bumps = Bumps(trades, lambda moved: value(moved, job), 2e-4, price)
        delta, gamma = bumps.delta_and_gamma()
        greeks = np.stack([delta, gamma, bumps.vega(), equation_theta(trades, price, delta, gamma), bumps.rho()])
    return Values(price, black_scholes.rounding_error(trades, price, black_scholes.BARRIER_ROUNDING), greeks)


def _supports(kind: Kind) -> bool:
    simple = kind.european and not (kind.barriers or kind.dividends)
    return kind.model == Dynamics.BLACK_SCHOLES and kind.payoff == Payoff.GEOMETRIC_ASIAN and simple


ENGINE = Engine(Analytic(), _supports, _price)
