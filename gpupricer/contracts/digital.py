"""Cash or nothing, and asset or nothing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Numbers
from gpupricer.base.checks import FINITE
from gpupricer.base.fields import Unit, declare
from gpupricer.contracts.interface import Payoff, PayoffValue, Profile, columns
from gpupricer.tracing import Functions
from gpupricer.trades.batch import Trades


@dataclass(frozen=True, eq=False)
class Digital(PayoffValue):
    """Pays a fixed amount if the option ends in the money.

    Parameters
    ----------
    cash : array_like
        The amount, in the strike's currency.
    asset : bool
        Whether it pays the asset, in place of cash.

    Examples
    --------
    >>> digital = gp.Option("call", 100, 1, payoff=gp.Digital(cash=10))
    >>> print(gp.price(digital, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(4))
    5.3232
    """

    cash: Numbers = 1.0
    asset: bool = False

    def __post_init__(self) -> None:
        self._check("cash")
        checks.one_of("asset", self.asset, (False, True))
        checks.reject("cash", self.asset & (self.cash != 1), self.cash, "left out, since it pays the asset")

    def _payoff(self) -> Payoff:
        return ASSET_DIGITAL if self.asset else DIGITAL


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
    value_of=lambda given: Digital(given["cash"]),
    profile=Profile.STEP,
    is_continuous=False,
    notional=_most_paid,
    is_positive=lambda trades: trades.cash >= 0,
    grows=lambda _: False,
)


def _parts(trades: Trades) -> list[tuple[Any, Trades]]:
    """Split an asset-or-nothing option into a call or a put, and the strike in cash."""
    return [
        (trades.sign, trades.replace(payoff=0.0, rebate=0.0)),
        (1, trades.replace(payoff=DIGITAL.code, cash=trades.strike)),
    ]


ASSET_DIGITAL = Payoff(
    "asset_digital",
    Functions(lambda spot, _, terms: np.where(terms.sign * spot > terms.sign * terms.strike, spot, 0)),
    columns("sign", "strike"),
    value_of=lambda _: Digital(asset=True),
    is_continuous=False,
    is_positive=lambda trades: trades.strike >= 0,
    parts=_parts,
)
