"""Prices by a model's own formula, or by a payoff's own under Black-Scholes."""

from __future__ import annotations

import numpy as np

from gpupricer.contracts.kinds import Kind
from gpupricer.engines.analytic import black_scholes
from gpupricer.engines.analytic.toolkit import KernelToolkit
from gpupricer.engines.engine import Engine, with_no_plan
from gpupricer.engines.greeks import Bumps, equation_theta
from gpupricer.engines.job import Job, Values
from gpupricer.methods import Analytic
from gpupricer.models.interface import Formula
from gpupricer.trades.batch import Trades


def _of_model(kind: Kind) -> Formula | None:
    formula = kind.model.formula
    return formula if formula and formula.applies(kind) else None


def _of_payoff(kind: Kind) -> Formula | None:
    formula = kind.payoff.formula if kind.model.is_lognormal and kind.european and not kind.barriers else None
    return formula if formula and formula.applies(kind) else None


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    formula, tools = _of_payoff(kind) or _of_model(kind), KernelToolkit(job)
    assert formula is not None
    price, greeks = formula.value(trades, trades, tools), None
    if job.greeks:
        bumps = Bumps(trades, lambda moved: formula.value(moved, trades, tools), formula.bump, price)
        delta, gamma = bumps.delta_and_gamma()
        theta = bumps.theta(trades.expiry) if formula.ages else equation_theta(trades, price, delta, gamma)
        greeks = np.stack([delta, gamma, bumps.vega(), theta, bumps.rho()])
    error = black_scholes.rounding_error(trades, price, formula.rounding) + formula.truncation(trades)
    return Values(price, error, greeks)


OF_PAYOFFS = Engine(
    Analytic(),
    lambda kind: bool(_of_payoff(kind)),
    with_no_plan(_price),
    greek_share=1e-4,
)
OF_MODELS = Engine(
    Analytic(), lambda kind: bool(_of_model(kind)), with_no_plan(_price), falls_back=True, greek_share=1e-4
)
