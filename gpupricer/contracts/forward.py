"""Shares, forwards and futures. Their values need no model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gpupricer.base import checks
from gpupricer.base.arrays import Numbers, holds_anywhere
from gpupricer.base.fields import Value
from gpupricer.contracts.interface import Payoff, columns
from gpupricer.errors import InvalidInput
from gpupricer.tracing import Functions


@dataclass(frozen=True, eq=False)
class Forward(Value):
    """A forward, a future or, with no arguments, a share.

    Parameters
    ----------
    strike, expiry : array_like, optional
        A forward is worth the forward price less the strike, discounted. With neither, it is worth the spot.
    margined : array_like of bool
        Whether it is a future, whose gains are paid as they come, and so are not discounted.

    Examples
    --------
    >>> market = gp.Market(100, 0.05)
    >>> gp.price(gp.Forward(100, 1, margined=[False, True]), market).price.round(4)
    array([4.8771, 5.1271])
    >>> print(gp.price(gp.Forward(), market, greeks=True).delta)
    1.0
    """

    strike: Numbers = None
    expiry: Numbers = None
    margined: Numbers = False

    def __post_init__(self) -> None:
        self._check("margined", checks.FLAG)
        if (self.strike is None) != (self.expiry is None) or (
            self.expiry is None and holds_anywhere(self.margined > 0)
        ):
            raise InvalidInput("a forward or a future needs both a strike and an expiry, and a share takes neither")
        for name in ("strike", "expiry") if self.expiry is not None else ():
            self._check(name)

    def _columns(self) -> dict[str, Any]:
        if self.expiry is None:
            return {"sign": 1.0, "strike": 0.0, "expiry": 0.0, "payoff": STOCK.code}
        payoff = FORWARD.code + self.margined * (FUTURE.code - FORWARD.code)
        return {"sign": 1.0, "strike": self.strike, "expiry": self.expiry, "payoff": payoff}


def _hedge(name: str, **traits: Any) -> Payoff:
    pays = Functions(lambda spot, _, terms: spot - terms.strike)
    return Payoff(name, pays, columns("strike"), is_positive=lambda _: False, is_linear=True, **traits)


STOCK, FORWARD, FUTURE = _hedge("stock", expires=False), _hedge("forward"), _hedge("future", is_discounted=False)
