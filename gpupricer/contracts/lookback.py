"""Calls and puts on the best spot seen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array
from gpupricer.base.fields import Unit, declare
from gpupricer.contracts.interface import Payoff, PayoffValue, Ratio
from gpupricer.dates.timeline import was_monitored
from gpupricer.models.interface import Formula, Toolkit, Traits
from gpupricer.tracing import Functions
from gpupricer.trades.batch import Trades

PAST_EXTREME = declare("past_extreme", checks.POSITIVE, "the best spot so far, if any", Unit.MONEY, headers=None)

LITTLE_CARRY = 3e-5
"""The formula divides by the carry. Below this many deviations of it, its limit takes over."""


@dataclass(frozen=True, eq=False)
class Lookback(PayoffValue):
    """Pays on the best spot seen, at the option's `monitoring` dates or continuously.

    Parameters
    ----------
    floating : bool
        With a fixed strike, a call pays the highest spot less the strike. With a floating one, it pays the final spot
        less the lowest, and the option's `strike` is the lowest so far, or 0 if none counts yet. Puts mirror calls.

    Examples
    --------
    >>> lookback = gp.Option("call", 0, 1, payoff=gp.Lookback(floating=True))
    >>> print(gp.price(lookback, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(4))
    17.2168
    """

    floating: bool = False

    def __post_init__(self) -> None:
        checks.one_of("floating", self.floating, (False, True))

    def _payoff(self) -> Payoff:
        return FLOATING_STRIKE if self.floating else FIXED_STRIKE


def _follow(spot: Any, state: Any, terms: Any) -> None:
    """Keep the best spot so far.

    `side` is 1 for the highest spot and −1 for the lowest. A path has the logarithm at hand.
    """
    state.best = np.maximum(state.best, terms.side * np.log(spot))


def _best(spot: Any, state: Any, terms: Any) -> Any:
    """Return the best spot, times `side`."""
    extreme = np.where(state.best > terms.side * np.log(spot), np.exp(terms.side * state.best), spot)
    return np.maximum(terms.side * extreme, terms.side * np.where(terms.so_far > 0, terms.so_far, -terms.side * np.inf))


def _reflected(trades: Trades, tools: Toolkit) -> Array:
    """Return what the paths that pass the strike and come back add, undiscounted and for a spot of 1."""
    ndtr, log_ndtr = tools.ndtr, tools.log_ndtr
    sign, deviation = trades.sign, trades.vol * np.sqrt(trades.expiry)
    carry, level = (trades.rate - trades.dividend_yield) * trades.expiry, np.log(trades.strike / trades.spot)
    z, shift = (level + carry) / deviation - deviation / 2, 2 * carry / deviation
    weight = shift * level / deviation
    full = sign * (np.exp(carry) * ndtr(sign * (shift - z)) - np.exp(weight + log_ndtr(-sign * z))) / shift
    middle = sign * (z - shift / 2)
    limit = np.exp(weight - z * z / 2) / (2 * np.pi) ** 0.5
    limit -= middle * np.exp(weight + (middle**2 - z**2) / 2 + log_ndtr(-middle))
    return np.where(trades.strike > 0, deviation * np.where(np.abs(shift) < LITTLE_CARRY, limit, full), 0)


def _value(trades: Trades, _: Trades, tools: Toolkit, floating: bool) -> Array:
    """Price a lookback by Goldman, Sosin and Gatto (1979), and Conze and Viswanathan (1991).

    A floating strike is a forward, and the opposite fixed-strike option at the extreme so far.
    """
    spot, discount = trades.spot, np.exp(-trades.rate * trades.expiry)
    side = -trades.sign if floating else trades.sign
    strike = np.where(trades.strike > 0, trades.strike, spot) if floating else trades.strike
    beyond = trades.replace(sign=side, strike=side * np.maximum(side * strike, side * spot))
    asset = spot * np.exp(-trades.dividend_yield * trades.expiry)
    certain = side * (discount * beyond.strike - (asset if floating else discount * strike))
    return np.maximum(certain + tools.lognormal(beyond, False) + discount * spot * _reflected(beyond, tools), 0)


def _has_formula(kind: Traits) -> bool:
    return not (kind.discrete or kind.dividends or kind.curves)


def _fixed_ratio(trades: Trades) -> Ratio:
    side, strike = trades.sign, trades.strike
    best = np.where(
        (trades[PAST_EXTREME] > 0) & (side * trades[PAST_EXTREME] > side * strike), trades[PAST_EXTREME], strike
    )
    return Ratio(best, side=side, cash=-side * strike)


def _floating_ratio(trades: Trades) -> Ratio:
    best = np.where((trades.strike > 0) | (trades.sign < 0), trades.strike, np.inf)
    return Ratio(best, side=-trades.sign, asset=trades.sign)


def _new_extreme(trades: Trades) -> dict[str, Any]:
    is_best = (trades[PAST_EXTREME] == 0) | (trades.sign * (trades.spot - trades[PAST_EXTREME]) > 0)
    return {"past_extreme": np.where(was_monitored(trades) & is_best, trades.spot, trades[PAST_EXTREME])}


def _new_strike(trades: Trades) -> dict[str, Any]:
    is_best = (trades.strike == 0) | (trades.sign * (trades.spot - trades.strike) < 0)
    return {"strike": np.where(was_monitored(trades) & is_best, trades.spot, trades.strike)}


FIXED_STRIKE = Payoff(
    "lookback",
    Functions(lambda spot, state, terms: np.fmax(_best(spot, state, terms) - terms.side * terms.strike, 0), _follow),
    {"side": "sign", "strike": "strike", "so_far": "past_extreme"},
    ladder=("strike",),
    state={"best": lambda _: -np.inf},
    fields=(PAST_EXTREME,),
    value_of=lambda _: Lookback(),
    extreme=lambda trades: trades.sign,
    formula=Formula(_has_formula, partial(_value, floating=False), rounding=1e-10, bump=2e-3, ages=True),
    ratio=_fixed_ratio,
    passing=_new_extreme,
)
FLOATING_STRIKE = Payoff(
    "floating_lookback",
    Functions(lambda spot, state, terms: _best(spot, state, terms) - terms.side * spot, _follow),
    {"side": lambda trades: -trades.sign, "so_far": "strike"},
    ladder=("so_far",),
    state=FIXED_STRIKE.state,
    value_of=lambda _: Lookback(floating=True),
    extreme=lambda trades: -trades.sign,
    grows=lambda _: True,
    formula=Formula(_has_formula, partial(_value, floating=True), rounding=1e-10, bump=2e-3, ages=True),
    ratio=_floating_ratio,
    passing=_new_strike,
)
