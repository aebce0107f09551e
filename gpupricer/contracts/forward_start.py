"""Calls and puts whose strike is a share of the spot on a later date."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import SAME_DATE, Array
from gpupricer.base.checks import NON_NEGATIVE
from gpupricer.base.fields import CURVES, declare
from gpupricer.contracts.interface import Payoff, columns
from gpupricer.marketdata import curves
from gpupricer.models.interface import Formula, Toolkit
from gpupricer.tracing import Functions
from gpupricer.trades.batch import Trades

STRIKE_SHARE = declare("strike_share", NON_NEGATIVE, "the strike over the spot that sets it", headers=None)


def _fix(spot: Any, state: Any, terms: Any) -> None:
    state.fixed = spot


def _pays(spot: Any, state: Any, terms: Any) -> Any:
    return np.fmax(terms.sign * (spot - terms.strike_share * state.fixed), 0)


def _value(trades: Trades, _: Trades, tools: Toolkit) -> Array:
    """Price a forward start as so many shares of an option that starts then (Rubinstein, 1991)."""
    wait = trades.strike_time - trades.elapsed
    rate, paid, variance = (curves.averages(trades, name, np.stack([wait, trades.expiry], 1)) for name in CURVES)
    later = {
        "rate": rate[:, 1].copy(),
        "dividend_yield": paid[:, 1].copy(),
        "vol": np.sqrt(np.maximum(variance[:, 1], 1e-30)),
    }
    terms = {"strike": trades[STRIKE_SHARE] * trades.spot, "expiry": np.maximum(trades.expiry - wait, 1e-30)}
    return np.exp(-paid[:, 0] * wait) * tools.lognormal(trades.replace(**later, **terms), False)


def _once_fixed(trades: Trades) -> dict[str, Any]:
    is_fixed = trades.strike_time <= trades.elapsed + SAME_DATE * trades.expiry
    return {
        "payoff": np.where(is_fixed, 0, trades.payoff),
        "strike": is_fixed * trades[STRIKE_SHARE] * trades.level(),
        "strike_time": np.where(is_fixed, -1, trades.strike_time),
    }


def starting_later(trades: Trades) -> Trades:
    """Give this payoff to the calls and puts that have a `strike_time`."""
    if not trades.uses("strike_time"):
        return trades
    waits = trades.strike_time >= 0
    trades = trades.replace_where(waits, payoff=FORWARD_START.code, strike_share=trades.strike)
    return trades.replace_where(waits, **_once_fixed(trades))


FORWARD_START = Payoff(
    "forward_start",
    Functions(_pays, _fix),
    columns("sign", "strike_share"),
    ladder=("sign", "strike_share"),
    state={"fixed": lambda _: 0.0},
    fields=(STRIKE_SHARE,),
    grows=lambda _: True,
    formula=Formula(lambda kind: not kind.dividends, _value, rounding=1e-13, bump=2e-4, ages=True),
    passing=_once_fixed,
)
