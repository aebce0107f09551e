"""Black-Scholes American digitals, as the one-touch options that they are unless waiting earns interest."""

from __future__ import annotations

import numpy as np

from gpupricer.contracts.kinds import Kind
from gpupricer.engines.analytic import black_scholes
from gpupricer.engines.engine import Engine, with_no_plan
from gpupricer.engines.exercise import is_due, one_touches
from gpupricer.engines.job import Job, Values
from gpupricer.methods import Analytic
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    values = Values.zeros(trades.size, job.greeks, trades.xp)
    due = is_due(trades)
    values.price[:], values.error[:] = trades.cash * due, np.where(due, 0, np.inf)
    rows, touches = one_touches(trades)
    if rows.size:
        barrier = kind._replace(exercise=Exercise.EUROPEAN, barriers=1)
        values.put(rows, black_scholes.BARRIERS.plan(touches, barrier, method, job)(touches))
    return values


def _supports(kind: Kind) -> bool:
    simple = kind.digital and not (kind.barriers or kind.dividends or kind.curves)
    return kind.model.is_lognormal and kind.exercise == Exercise.AMERICAN and simple


ENGINE = Engine(
    Analytic(), _supports, with_no_plan(_price), falls_back=True, greek_share=black_scholes.BARRIERS.greek_share
)
