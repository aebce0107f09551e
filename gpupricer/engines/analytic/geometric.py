"""Geometric Asians under a square-root variance and jumps, by Fourier integration.

The logarithm of the average is a weighted sum of the log-returns between fixings, so its characteristic function
follows from the spot's, a period at a time.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpupricer.base.arrays import Array, row_sums
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.dates.timeline import first_dates, fixings_to_come, plannable
from gpupricer.engines.analytic import black_scholes, fourier
from gpupricer.engines.analytic.kernels import FOURIER
from gpupricer.engines.engine import Engine, always, with_no_plan
from gpupricer.engines.greeks import by_bumps
from gpupricer.engines.job import Job, Values
from gpupricer.methods import Analytic
from gpupricer.models.mixed import total_variance
from gpupricer.trades.batch import Trades

FINE = 1e-9
"""The integral's tolerance. It is fixed, so that bumps and control variates can rely on it."""
BUMP = 2e-3


def _of_alike(trades: Trades, kind: Kind, job: Job) -> tuple[Array, Array]:
    model, law_of = kind.model, kind.payoff.geometric
    assert model.transform is not None
    assert law_of is not None
    law = law_of(trades)
    dates, place = law.dates, law.place
    variance = total_variance(trades) / trades.expiry * row_sums(law.shares**2 * dates.lengths)[place]
    level, interest = trades.spot * np.exp(law.log_level)[place], row_sums(dates.rate * dates.lengths)[place]
    moneyness = np.log(level / np.where(trades.strike > 0, trades.strike, level))
    step = fourier.first_step(trades, model, model.transform(trades), moneyness, job)
    average = fourier.Average(dates.lengths, law.shares, place)
    (added, error), log_mean = fourier.integrate(trades, model, variance, step, moneyness, False, job, average)
    forward = level * np.exp(log_mean)
    plain = trades.replace(spot=forward, expiry=1.0, rate=interest, dividend_yield=interest, vol=np.sqrt(variance))
    scale = np.exp(-interest) / np.pi * np.sqrt(forward * trades.strike)
    return np.maximum(black_scholes.knock_out(plain, 0, False, job)[0] + scale * added, 0), scale * error


def values_of(trades: Trades, job: Job) -> tuple[Array, Array]:
    """Return the prices and their errors. The trades are under one model, and have fixings to come."""
    found, job = trades.xp.empty((2, trades.size)), replace(job.for_prices(), tol=FINE)
    for rows in plannable(trades):
        found[:, rows] = np.stack(_of_alike(trades.take(rows), kind_of(trades), job))
    return found[0], found[1]


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    values = Values.zeros(trades.size, job.greeks, trades.xp)
    values.error[:] = np.inf
    if (rows := np.flatnonzero(kind.model.integrates_averages(trades) & (fixings_to_come(trades) > 0))).size:
        part = trades.take(rows)
        found = Values(*values_of(part, job))
        found.error += black_scholes.rounding_error(part, found.price, black_scholes.BARRIER_ROUNDING)
        if job.greeks:
            found.greeks = by_bumps(part, lambda moved: values_of(moved, job)[0], BUMP, first_dates(part))
        values.put(rows, found)
    return values


def _supports(kind: Kind) -> bool:
    return bool(
        kind.model.transform and kind.payoff.geometric and kind.european and not (kind.barriers or kind.dividends)
    )


ENGINE = Engine(
    Analytic(),
    _supports,
    with_no_plan(_price),
    always(FOURIER.variant(CHANNELS=1, AVERAGED=True)),
    falls_back=True,
    greek_share=1e-4,
)
