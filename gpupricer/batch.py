"""Between the public value classes and `Trades`."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from gpupricer.contracts import FOREIGN, REBATE_AT_HIT, Asian, Digital, KnockIn, KnockOut, Lookback, Option
from gpupricer.core import checks
from gpupricer.core.arrays import namespace, to_host
from gpupricer.core.trades import CURVES, Dynamics, Exercise, Lists, Payoff, Trades
from gpupricer.errors import InvalidInput
from gpupricer.market import CashDividend, Curve, Market, ProportionalDividend
from gpupricer.models import BOUND_SIGNS, CEV, BlackScholes, Heston, Model, UncertainVol

MODEL_CODES = {
    BlackScholes: Dynamics.BLACK_SCHOLES,
    CEV: Dynamics.CEV,
    Heston: Dynamics.HESTON,
    UncertainVol: Dynamics.UNCERTAIN_VOL,
}


def _option_columns(option: Option) -> dict[str, Any]:
    columns = {"sign": vars(option)["_sign"], "strike": option.strike, "expiry": option.expiry}
    if option.settle_in != "domestic":
        columns["foreign"] = FOREIGN[option.settle_in]
    if option.monitoring is not None:
        columns["monitoring"] = option.monitoring
    for side, barrier in (("lower", option.lower), ("upper", option.upper)):
        if barrier:
            columns |= {side: barrier.level, f"{side}_in": isinstance(barrier, KnockIn)}
            columns |= {f"{side}_touched": barrier.touched, "rebate_at_hit": REBATE_AT_HIT[option.rebate_at]}
    columns["rebate"] = option.rebate
    match option.payoff:
        case Digital(cash=cash):
            columns |= {"payoff": Payoff.DIGITAL, "cash": cash}
        case Asian() as asian:
            columns["payoff"] = Payoff.ASIAN if asian.average == "arithmetic" else Payoff.GEOMETRIC_ASIAN
            columns |= {"fixings": asian.fixings, "past_fixings": asian.past_fixings}
            if asian.past_average is not None:
                columns["past_average"] = asian.past_average
        case Lookback(floating=floating):
            columns["payoff"] = Payoff.FLOATING_LOOKBACK if floating else Payoff.LOOKBACK
    return columns


def _dividend_lists(fields: dict[str, Any], market: Market) -> tuple[Any, Lists]:
    """A list for each place in the dividends' own broadcast shape, and those lists' numbers."""
    shape = checks.broadcast_shape(fields)
    entries = np.zeros((*shape, len(market.dividends), 3))
    for place, dividend in enumerate(market.dividends):
        entries[..., place, 0] = to_host(dividend.time)
        if isinstance(dividend, CashDividend):
            entries[..., place, 1] = to_host(dividend.amount)
        else:
            entries[..., place, 2] = to_host(dividend.fraction)
    counts = np.append(0, np.full(math.prod(shape), len(market.dividends)))
    numbers = np.arange(1, len(counts)).reshape(shape)
    return numbers, Lists(np.cumsum(counts) - counts, counts, entries.reshape(-1, 3))


def broadcast(option: Option, market: Market, model: Model, **extra: Any) -> tuple[Trades, tuple[int, ...], Any]:
    """The trades, their shape, and the array module of the results. `extra` fields only widen the shape."""
    checks.instance("option", option, Option)
    checks.instance("market", market, Market)
    checks.instance("model", model, *MODEL_CODES)
    columns = _option_columns(option) | vars(model)
    columns |= {"spot": market.spot, "rate": market.rate, "dividend_yield": market.dividend_yield}
    columns["model"] = next(float(code) for cls, code in MODEL_CODES.items() if isinstance(model, cls))
    if isinstance(model, UncertainVol):
        columns["bound"] = BOUND_SIGNS[model.bound]

    lists: dict[str, Lists] = {}
    for name, curve_name in CURVES.items():
        if isinstance(curve := columns.get(name), Curve):
            if (curve.values == curve.values[0]).all():
                columns[name] = curve.values[0]
            else:
                columns[name], columns[curve_name] = 0, 1
                lists[curve_name] = Lists.of([np.stack([curve.times, curve.values], axis=1)])
    if "_style" in vars(option):
        columns["exercise"] = vars(option)["_style"]
    elif not isinstance(option.exercise, str):
        columns |= {"exercise": Exercise.BERMUDAN, "exercise_times": 1}
        lists["exercise_times"] = Lists.of([np.array(option.exercise).reshape(-1, 1)])
    elif option.exercise == "american":
        columns["exercise"] = Exercise.AMERICAN

    dividend_fields = {
        f"dividends[{place}].{name}": value
        for place, dividend in enumerate(market.dividends)
        for name, value in vars(dividend).items()
    }
    given = (columns | dividend_fields | extra).items()
    fields = {"right" if name == "sign" else name: value for name, value in given if type(value) is not float}
    shape = checks.broadcast_shape(fields) if fields else ()
    if market.dividends:
        columns["dividends"], lists["dividends"] = _dividend_lists(dividend_fields, market)
    return Trades.of(shape, columns, lists), shape, namespace(*fields.values()) if fields else np


def one_trade(option: Option, market: Market, model: Model) -> Trades:
    trades, shape, _ = broadcast(option, market, model)
    if trades.size != 1:
        raise InvalidInput(f"the inputs have shape {shape}, but must describe one trade")
    return trades.moved_to(np)


def values_of(trade: Trades) -> tuple[Option, Market, Model]:
    """One trade as the public value classes."""

    def number(name: str) -> Any:
        if name in CURVES and trade.uses(CURVES[name]):
            return Curve(*trade.listed(CURVES[name])[:, 0])
        return float(getattr(trade, name)[0])

    def word(codes: dict[str, float], name: str) -> str:
        return next(word for word, code in codes.items() if code == number(name))

    terms: dict[str, Any] = {"rebate": number("rebate"), "monitoring": number("monitoring") or None}
    for side in filter(trade.uses, ("lower", "upper")):
        terms[side] = (KnockIn if number(f"{side}_in") else KnockOut)(number(side), number(f"{side}_touched"))
    exercise, payoff = Exercise(int(number("exercise"))), Payoff(int(number("payoff")))
    terms["exercise"] = trade.listed("exercise_times")[0, 0] if exercise == Exercise.BERMUDAN else exercise.name.lower()
    if payoff == Payoff.DIGITAL:
        terms["payoff"] = Digital(number("cash"))
    elif payoff >= Payoff.LOOKBACK:
        terms["payoff"] = Lookback(payoff == Payoff.FLOATING_LOOKBACK)
    elif payoff >= Payoff.ASIAN:
        past = {name: number(name) for name in ("past_fixings", "past_average") if number("past_fixings")}
        terms["payoff"] = Asian(number("fixings"), "arithmetic" if payoff == Payoff.ASIAN else "geometric", **past)
    terms |= {"rebate_at": word(REBATE_AT_HIT, "rebate_at_hit"), "settle_in": word(FOREIGN, "foreign")}
    option = Option("call" if number("sign") > 0 else "put", number("strike"), number("expiry"), **terms)

    entries = trade.listed("dividends")[:, 0].T if trade.uses("dividends") else ()
    dividends = [ProportionalDividend(t, part) if part else CashDividend(t, cash) for t, cash, part in entries]
    cls = next(cls for cls, code in MODEL_CODES.items() if code == number("model"))
    fields: Any = (word(BOUND_SIGNS, f.name) if f.name == "bound" else number(f.name) for f in dataclasses.fields(cls))
    return option, Market(number("spot"), number("rate"), number("dividend_yield"), dividends), cls(*fields)
