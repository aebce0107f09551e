"""Trades as they would stand after a move in the market, or after time has passed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpupricer.engines.greeks import aged, shift_vol
from gpupricer.engines.timeline import passed
from gpupricer.trades import Dynamics, Payoff, Trades


class Scenario(NamedTuple):
    """The spot's shift is relative, and the others add."""

    spot_shift: float = 0.0
    vol_shift: float = 0.0
    rate_shift: float = 0.0
    days: float = 0.0


def _with_vol_shifted(trades: Trades, shift: float) -> Trades:
    """No volatility goes below 0."""
    lowest = np.where(trades.model == Dynamics.HESTON, np.sqrt(trades.v0), trades.vol + trades.vol_max)
    if trades.uses("vol_curve"):
        times, vols = trades.listed("vol_curve")
        lowest = np.where(trades.vol_curve > 0, np.where(times < np.inf, vols, np.inf).min(axis=1), lowest)
    trades = shift_vol(trades, np.maximum(shift, -lowest))
    return trades.replace(vol_min=np.maximum(trades.vol_min, 0))


def _later(trades: Trades, years: float) -> Trades:
    """The spot stays where it is: fixings on the way take it, and a trade that expires on the way pays on it."""
    trades = aged(trades, np.minimum(years, trades.expiry))
    if not trades.uses("fixings"):
        return trades
    gone = passed(trades, trades.fixings)
    share = gone / np.maximum(trades.past_fixings + gone, 1)
    geometric = trades.past_average ** (1 - share) * trades.spot**share
    average = np.where(
        trades.payoff == Payoff.ASIAN, trades.past_average * (1 - share) + trades.spot * share, geometric
    )
    return trades.replace(past_fixings=trades.past_fixings + gone, past_average=average)


def shifted(trades: Trades, scenario: Scenario, days_in_year: float) -> Trades:
    trades = trades.replace(spot=trades.spot * (1 + scenario.spot_shift), rate=trades.rate + scenario.rate_shift)
    if scenario.vol_shift:
        trades = _with_vol_shifted(trades, scenario.vol_shift)
    return _later(trades, scenario.days / days_in_year) if scenario.days else trades
