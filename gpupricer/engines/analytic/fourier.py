"""Europeans by Fourier integration, as a correction to the Black-Scholes price."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array, beside, decayed_time, distinct_rows, is_array
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.analytic import black_scholes
from gpupricer.engines.analytic.kernels import FOURIER
from gpupricer.engines.engine import Engine, with_no_plan
from gpupricer.engines.greeks import plain_rho
from gpupricer.engines.job import DEFAULT_TOL, Job, Values
from gpupricer.methods import Analytic
from gpupricer.models.interface import Dynamics
from gpupricer.models.mixed import total_variance
from gpupricer.trades.batch import Trades
from gpupricer.volatility.processes import SquareRoot

MOST_HALVINGS = 6
LEAST_KAPPA = 1e-9


class Average(NamedTuple):
    """The periods between the fixings of some geometric averages, with a row for each."""

    lengths: Array
    shares: Array
    """The share of each period's log-return that the average takes."""
    place: Array
    """Each trade's row."""


def integrate(
    trades: Trades, model: Dynamics, control: Array, step: Array, moneyness: Array, digital: bool, job: Job,
    average: Average | None = None,
) -> tuple[Array, Any]:  # fmt: skip
    """Return a row for each of the kernel's channels and one for the error; and each trade's `log_means`."""
    assert model.transform is not None
    fields = {"time": trades.raw("expiry"), **model.transform(trades)._asdict()}
    if model.jumps:
        jumps = model.jumps(trades)
        fields |= {
            "jump_rate": jumps.rate,
            "jump_mean": jumps.mean,
            "jump_vol": jumps.vol,
            "compensator": jumps.compensator,
        }
    spans = FOURIER.records("Span", 0)
    if average:
        counts = (counted := average.lengths * average.shares > 0).sum(axis=1)
        spans = FOURIER.records(
            "Span", int(counts.sum()), length=average.lengths[counted], share=average.shares[counted]
        )
        fields |= {"first_span": (counts.cumsum() - counts)[average.place], "spans": counts[average.place]}
        fields["kappa"] = np.maximum(fields["kappa"], LEAST_KAPPA)
    first, place = distinct_rows([step, *filter(is_array, fields.values())])
    order, counts = np.argsort(place, kind="stable"), np.bincount(place)
    fields = {name: column[first] if is_array(column) else column for name, column in fields.items()}
    fields["xi"] = np.maximum(fields["xi"], 1e-14)
    expiries = FOURIER.records(
        "Expiry",
        len(first),
        first_strike=counts.cumsum() - counts,
        strikes=counts,
        control=control[first],
        step=step[first],
        **fields,
    )
    channels = 5 if job.greeks else 1
    sums, (remainders, log_means) = job.empty((trades.size, channels + 1)), job.empty((2, len(first)))
    job.run(
        FOURIER.variant(CHANNELS=channels, AVERAGED=bool(average)),
        len(first),
        cost=4000 * max(len(spans) / len(first), 1) + 100 * channels * trades.size / len(first),
        spread=2 * channels * FOURIER.constant("BLOCK_NODES"),
        expiries=expiries,
        log_moneyness=moneyness[order],
        digital=digital,
        negligible=(job.tol or DEFAULT_TOL) / 100,
        spans=spans,
        log_means=log_means,
        sums=sums,
        remainders=remainders,
    )
    result = trades.xp.empty((channels + 1, trades.size))
    result[:, order] = beside(sums, result).T
    result[-1] = np.abs(result[-1]) + beside(remainders, result)[place]
    return result, beside(log_means, result)[place] if average else 0.0


def first_step(trades: Trades, model: Dynamics, variance: SquareRoot, moneyness: Array, job: Job) -> Array:
    """Choose the integral's first step.

    A step h adds in the corrections of strikes 2π / h away in the logarithm, which must lie past the tails. It takes
    few values, so that an expiry's strikes share their nodes.
    """
    digits = -math.log(job.tol or DEFAULT_TOL)
    (_, kappa, _, xi, rho), deviation = variance, np.sqrt(model.variance(trades))
    tail = xi * (1 + abs(rho)) / 4 * decayed_time(kappa, trades.raw("expiry"))
    reach = math.sqrt(2 * digits) * deviation + deviation**2 / 2 + digits * np.minimum(tail, 1)
    if model.jumps:
        reach = reach + np.maximum(*model.jumps(trades).reach(trades.raw("expiry"), digits))
    halvings = np.frexp((np.abs(moneyness) / reach + 1) / 1.5)[1]
    return np.ldexp(np.pi / 1.5 / reach, -halvings)


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    digital, expiry, model = kind.digital, trades.expiry, kind.model
    assert model.transform is not None
    variance = model.transform(trades)
    spot, rate, carry = trades.raw("spot"), trades.raw("rate"), trades.raw("rate") - trades.raw("dividend_yield")
    control = total_variance(trades)
    lognormal = trades.replace(vol=np.sqrt(control / expiry))
    (base,) = black_scholes.knock_out(lognormal, 0, digital, job)

    discount, forward = np.exp(-rate * expiry), spot * np.exp(carry * expiry)
    strike = trades.strike if trades.strike.all() else np.where(trades.strike > 0, trades.strike, forward)
    scale = discount / np.pi * np.sqrt(forward * trades.strike)
    if digital:
        scale *= trades.sign * trades.cash / strike
    moneyness = np.log(forward / strike)
    step = first_step(trades, model, variance, moneyness, job)
    sums = integrate(trades, model, control, step, moneyness, digital, job)[0] * scale
    rows = np.flatnonzero(np.abs(sums[-1]) > trades.raw("tolerance"))
    for halvings in range(1, MOST_HALVINGS + 1):
        if not rows.size:
            break
        finer, _ = integrate(
            trades.take(rows), model, control[rows], step[rows] / 2**halvings, moneyness[rows], digital, job
        )
        finer *= scale[rows]
        improves = np.abs(finer[-1]) < np.abs(sums[-1, rows])
        sums[:, rows[improves]] = finer[:, improves]
        rows = rows[improves & (np.abs(finer[-1]) > trades.tolerance[rows])]

    price, greeks = base + sums[0], None
    if job.greeks:
        delta, gamma, *_ = black_scholes.plain_greeks(lognormal, base, digital, job)
        delta, gamma = delta + sums[1] / spot, gamma + sums[2] / spot**2
        theta = rate * price - carry * spot * delta - sums[4]
        greeks = np.stack([delta, gamma, 2 * np.sqrt(variance.v0) * sums[3], theta, plain_rho(trades, price, delta)])
    if digital:
        price = np.clip(price, np.minimum(trades.cash, 0) * discount, np.maximum(trades.cash, 0) * discount)
    else:
        price = np.maximum(price, discount * np.maximum(trades.raw("sign") * (forward - trades.strike), 0))
    error = np.abs(sums[-1]) + black_scholes.rounding_error(trades, price, black_scholes.BARRIER_ROUNDING)
    return Values(price, error, greeks)


ENGINE = Engine(
    Analytic(),
    lambda kind: bool(kind.model.transform) and kind.plain and not kind.curves,
    with_no_plan(_price),
    lambda _, __, job: [Launch(FOURIER.variant(CHANNELS=5 if job.greeks else 1, AVERAGED=False))],
    falls_back=True,
    greek_share=1e-7,
)
