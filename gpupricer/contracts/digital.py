"""Cash or nothing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.core.arrays import Numbers
from gpupricer.core.checks import FINITE
from gpupricer.core.fields import Unit, declare
from gpupricer.core.payoffs import Payoff, PayoffValue, Profile, columns
from gpupricer.core.trades import Trades
from gpupricer.tracing import Functions


@dataclass(frozen=True, eq=False)
class Digital(PayoffValue):
    """Pays a fixed amount if the option ends in the money.

    Parameters
    ----------
    cash : array_like
        The amount, in the strike's currency.

    Examples
    --------
    >>> digital = gp.Option("call", 100, 1, payoff=gp.Digital(cash=10))
    >>> print(gp.price(digital, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(4))
    5.3232
    """

    cash: Numbers = 1.0

    def __post_init__(self) -> None:
        self._check("cash")

    def _payoff(self) -> Payoff:
        return DIGITAL


def _pays(spot: Any, state: Any, terms: Any) -> Any:
    return np.where(terms.sign * spot > terms.sign * terms.strike, terms.cash, 0)


def _most_paid(trades: Trades) -> Any:
    paid = trades.xp.maximum(abs(trades.cash), abs(trades.rebate))
    return trades.xp.where(paid > 0, paid, trades.spot)


DIGITAL = Payoff(
    "digital",
    Functions(_pays, exercise=_pays),
    columns("sign", "strike", "cash"),
    fields=(declare("cash", FINITE, "what it pays", Unit.MONEY, 1.0),),
    value_of=lambda given: Digital(**given),
    profile=Profile.STEP,
    is_continuous=False,
    notional=_most_paid,
    is_positive=lambda trades: trades.cash >= 0,
    grows=lambda _: False,
)
