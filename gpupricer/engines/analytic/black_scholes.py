"""Black-Scholes (Garman-Kohlhagen) Europeans, with continuous barriers and rebates."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array, holds_anywhere, is_array, to_host
from gpupricer.contracts.kinds import Kind
from gpupricer.contracts.mixed import notional_of
from gpupricer.engines.analytic.kernels import CLOSED_FORM
from gpupricer.engines.engine import Engine, with_no_plan
from gpupricer.engines.greeks import Bumps, equation_theta, errors_of, plain_rho
from gpupricer.engines.job import Greek, Job, Values
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.marketdata.moves import RiskFactor
from gpupricer.methods import Analytic
from gpupricer.trades.batch import Trades

ROUNDING = 4e-15
"""The formulas' error, as a share of the amounts that they add and subtract."""
BARRIER_ROUNDING = 1e-13
COSTS = (15, 40, 200)
SHARED = CLOSED_FORM.record_type("Shared")
COLUMNS = SHARED.names or ()


def knock_out(trades: Trades, barriers: int, digital: bool, job: Job, rebates: bool = False) -> tuple[Array, ...]:
    """Price an option that dies at a touch of any barrier.

    With `rebates`, return also the values of 1 at a touch and if none.
    """
    value = job.empty(trades.size)
    touch, no_touch = (job.empty(trades.size), job.empty(trades.size)) if rebates else (value, value)
    shared = list(map(trades.raw, COLUMNS))
    arrays: dict[str, Any] = dict.fromkeys(COLUMNS, value)  # `value` stands in where there is no array
    for place, column in enumerate(shared):
        if type(column) is not float and is_array(column):
            shared[place], arrays[COLUMNS[place]] = np.nan, column
    job.run(
        CLOSED_FORM.variant(BARRIERS=barriers),
        trades.size,
        cost=COSTS[barriers],
        shared=np.array([tuple(shared)], SHARED),
        digital=digital,
        rebates=rebates,
        value=value,
        touch=touch,
        no_touch=no_touch,
        **arrays,
    )
    outputs = (value, touch, no_touch) if rebates else (value,)
    option, *rest = map(to_host, outputs) if trades.xp is np else outputs
    return option * trades.raw("cash") if digital else option, *rest


def _value(trades: Trades, kind: Kind, job: Job) -> Array:
    xp, digital = trades.xp, kind.digital
    rebates = holds_anywhere(trades.raw("rebate") != 0)
    knock_outs = kind.barriers - kind.knock_ins
    # A knock-in is the option without it, less the option that dies there.
    kept = trades
    if kind.knock_ins and knock_outs:
        kept = trades.replace_where(trades.lower_in > 0, lower=0.0).replace_where(trades.upper_in > 0, upper=np.inf)
    value, *claims = knock_out(kept, knock_outs, digital, job, rebates and knock_outs > 0)
    if kind.knock_ins:
        untouched, *in_claims = knock_out(trades, kind.barriers, digital, job, rebates and not knock_outs)
        value = xp.where(xp.abs(untouched) < xp.abs(value), value - untouched, 0.0)
        claims = claims or in_claims
    if rebates:
        touch, no_touch = claims
        late = xp.exp(-trades.rate * trades.expiry) - no_touch
        value = value + trades.rebate * (xp.where(trades.rebate_at_hit > 0, touch, late) if knock_outs else no_touch)
    return value


def plain_greeks(trades: Trades, value: Array, digital: bool, job: Job) -> Array:
    """Return the closed-form Greeks of options with no barrier."""
    xp, spot, expiry = trades.xp, trades.spot, trades.expiry
    deviation = trades.vol * xp.sqrt(expiry)
    moneyness = xp.log(spot / xp.maximum(trades.strike, 1e-300 * spot))
    d1 = (moneyness + (trades.rate - trades.dividend_yield) * expiry) / deviation + deviation / 2
    if digital:
        density = xp.exp(-trades.rate * expiry - (d1 - deviation) ** 2 / 2) / (2 * np.pi) ** 0.5
        delta = trades.sign * trades.cash * density / (spot * deviation)
        gamma = -delta * d1 / (spot * deviation)
    else:
        (in_the_money,) = knock_out(trades.replace(cash=1.0), 0, True, job)
        delta = (value + trades.sign * trades.strike * in_the_money) / spot
        gamma = xp.exp(-trades.dividend_yield * expiry - d1 * d1 / 2) / ((2 * np.pi) ** 0.5 * spot * deviation)
    vega = gamma * spot * spot * trades.vol * expiry
    return xp.stack([delta, gamma, vega, equation_theta(trades, value, delta, gamma), plain_rho(trades, value, delta)])


def rounding_error(trades: Trades, value: Array, share: float) -> Any:
    """Return a share of the amounts that a formula adds and subtracts. It works in place, to spare a large batch."""
    notional, error = notional_of(trades), abs(value)
    error += notional
    error += trades.raw("strike") * (notional / trades.raw("spot"))
    error *= share
    return error


def _plain_gradient(trades: Trades, values: Values, digital: bool, factors: RiskFactors, job: Job) -> Array:
    greeks = plain_greeks(trades, values.price, digital, job)
    both, gradient = (
        np.stack([greeks, errors_of(trades, greeks, values.error, 1e-13)]),
        trades.xp.zeros((2, factors.size, trades.size)),
    )
    by_yield = both[:, Greek.DELTA] * (trades.expiry * trades.spot * (1 - trades.future))
    by_yield[0] *= -1
    by_name = {"spot": both[:, Greek.DELTA], "vol": both[:, Greek.VEGA], "rate": both[:, Greek.RHO]}
    for name, own in (*by_name.items(), ("dividend_yield", by_yield)):
        if (0, name) in factors.rows:
            gradient[:, factors.rows[RiskFactor(0, name)].start] = own
    return gradient


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    value, greeks = _value(trades, kind, job), None
    if job.greeks and kind.barriers:
        bumps = Bumps(trades, lambda moved: _value(moved, kind, job), 2e-4, value)
        delta, gamma = bumps.delta_and_gamma()
        greeks = trades.xp.stack([delta, gamma, bumps.vega(), equation_theta(trades, value, delta, gamma), bumps.rho()])
    elif job.greeks:
        greeks = plain_greeks(trades, value, kind.digital, job)
    values = Values(value, rounding_error(trades, value, BARRIER_ROUNDING if kind.barriers else ROUNDING), greeks)
    if job.risk and not kind.barriers:
        values.gradient = _plain_gradient(trades, values, kind.digital, job.risk, job)
    return values


def _supports(kind: Kind) -> bool:
    awkward = kind.discrete or kind.window or kind.dividends or kind.curves or kind.path_dependent_payoff
    return kind.model.is_lognormal and kind.european and not awkward


def _kernels(kind: Kind, *_: Any) -> list[Launch]:
    return [Launch(CLOSED_FORM.variant(BARRIERS=count)) for count in {kind.barriers, kind.barriers - kind.knock_ins}]


ENGINE = Engine(
    Analytic(), lambda kind: _supports(kind) and not kind.barriers, with_no_plan(_price), _kernels, greek_share=1e-13
)
BARRIERS = Engine(
    Analytic(), lambda kind: _supports(kind) and kind.barriers > 0, with_no_plan(_price), _kernels, greek_share=1e-5
)
