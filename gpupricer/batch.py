"""Between the public value classes and `Trades`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpupricer.contracts import KnockIn, KnockOut, Option, Script
from gpupricer.core import checks
from gpupricer.core.arrays import namespace, to_host
from gpupricer.core.fields import CURVES, FIELDS
from gpupricer.core.trades import Exercise, Lists, Trades
from gpupricer.errors import InvalidInput
from gpupricer.market import CashDividend, Curve, Market, ProportionalDividend
from gpupricer.models import MODELS, Model


def _option_columns(option: Option, lists: dict[str, Lists]) -> dict[str, Any]:
    columns = {"sign": vars(option)["_sign"], "strike": option.strike, "expiry": option.expiry}
    if option.settle_in != "domestic":
        columns["foreign"] = FIELDS["foreign"].words[option.settle_in]
    if option.monitoring is not None:
        columns["monitoring"] = option.monitoring
    for side, barrier in (("lower", option.lower), ("upper", option.upper)):
        if barrier:
            columns |= {side: barrier.level, f"{side}_in": isinstance(barrier, KnockIn)}
            columns |= {
                f"{side}_touched": barrier.touched,
                "rebate_at_hit": FIELDS["rebate_at_hit"].words[option.rebate_at],
            }
    columns["rebate"] = option.rebate
    if option.payoff:
        payoff, given = option.payoff._payoff(), vars(option.payoff)
        columns["payoff"] = payoff.code
        columns |= {field.name: given[field.name] for field in payoff.fields if given.get(field.name) is not None}
    if "_style" in vars(option):
        columns["exercise"] = vars(option)["_style"]
    elif not isinstance(option.exercise, str):
        columns |= {"exercise": Exercise.BERMUDAN, "exercise_times": 1}
        lists["exercise_times"] = Lists.of([np.array(option.exercise).reshape(-1, 1)])
    elif option.exercise == "american":
        columns["exercise"] = Exercise.AMERICAN
    return columns


def _script_columns(script: Script, lists: dict[str, Lists]) -> dict[str, Any]:
    columns = {"sign": 1.0, "strike": 0.0, "expiry": float(script.dates[-1]), "fixing_times": 1.0}
    lists["fixing_times"] = Lists.of([script.dates.reshape(-1, 1)])
    if script.exercise:
        columns |= {"exercise": Exercise.BERMUDAN, "exercise_times": 1}
        lists["exercise_times"] = lists["fixing_times"]
    return columns | script._columns()


def _model_columns(model: Model) -> dict[str, Any]:
    for code, dynamics in enumerate(MODELS):
        if isinstance(model, dynamics.value_class):
            columns = {"model": float(code), **vars(model)}
            for field in dynamics.fields:
                if field.words:
                    columns[field.name] = field.words[columns[field.name]]
            return columns
    names = " or ".join(dynamics.value_class.__name__ for dynamics in MODELS)
    raise InvalidInput(f"model is {model!r}, but must be {names}")


def _dividend_lists(fields: dict[str, Any], market: Market) -> tuple[Any, Lists]:
    """A list for each place in the dividends' own broadcast shape, and those lists' numbers."""
    shape, xp = checks.broadcast_shape(fields), namespace(*fields.values())
    entries = xp.zeros((*shape, len(market.dividends), 3))
    for place, dividend in enumerate(market.dividends):
        entries[..., place, 0] = xp.asarray(dividend.time)
        if isinstance(dividend, CashDividend):
            entries[..., place, 1] = xp.asarray(dividend.amount)
        else:
            entries[..., place, 2] = xp.asarray(dividend.fraction)
    numbers = xp.arange(math.prod(shape) + 1)
    counts = len(market.dividends) * (numbers > 0)
    lists = Lists(xp.maximum(numbers - 1, 0) * counts, counts, entries.reshape(-1, 3))
    return (numbers[1:].reshape(shape), lists) if shape else (1, lists.moved(to_host))


def broadcast(
    option: Option | Script, market: Market, model: Model, **extra: Any
) -> tuple[Trades, tuple[int, ...], Any]:
    """The trades, their shape, and the array module of the results. `extra` fields only widen the shape."""
    checks.instance("option", option, Option, Script)
    checks.instance("market", market, Market)
    lists: dict[str, Lists] = {}
    columns = _script_columns(option, lists) if isinstance(option, Script) else _option_columns(option, lists)
    columns |= _model_columns(model)
    columns |= {"spot": market.spot, "rate": market.rate, "dividend_yield": market.dividend_yield}
    for name, curve_name in CURVES.items():
        if isinstance(curve := columns.get(name), Curve):
            if (curve.values == curve.values[0]).all():
                columns[name] = curve.values[0]
            else:
                columns[name], columns[curve_name] = 0, 1
                lists[curve_name] = Lists.of([np.stack([curve.times, curve.values], axis=1)])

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
    trades = Trades.of(shape, columns, lists, vars(option).get("_payoff"))
    return trades, shape, namespace(*fields.values()) if fields else np


def one_trade(option: Option, market: Market, model: Model) -> Trades:
    checks.instance("option", option, Option)
    trades, shape, _ = broadcast(option, market, model)
    if trades.size != 1:
        raise InvalidInput(f"the inputs have shape {shape}, but must describe one trade")
    return trades.moved_to(np)


def values_of(trade: Trades) -> tuple[Option, Market, Model]:
    """One trade as the public value classes."""

    def value(name: str) -> Any:
        if name in CURVES and trade.uses(CURVES[name]):
            return Curve(*trade.listed(CURVES[name])[:, 0])
        number = float(getattr(trade, name)[0])
        return {code: word for word, code in FIELDS[name].words.items()}.get(number, number)

    kind = trade.kind
    terms: dict[str, Any] = {"rebate": value("rebate"), "monitoring": value("monitoring") or None}
    for side in filter(trade.uses, ("lower", "upper")):
        terms[side] = (KnockIn if trade.uses(f"{side}_in") else KnockOut)(value(side), trade.uses(f"{side}_touched"))
    terms["exercise"] = (
        trade.listed("exercise_times")[0, 0] if kind.exercise == Exercise.BERMUDAN else value("exercise")
    )
    terms["payoff"] = kind.payoff.value_of({field.name: value(field.name) for field in kind.payoff.fields})
    terms |= {"rebate_at": value("rebate_at_hit"), "settle_in": value("foreign")}
    option = Option(value("sign"), value("strike"), value("expiry"), **terms)

    entries = trade.listed("dividends")[:, 0].T if trade.uses("dividends") else ()
    dividends = [ProportionalDividend(t, part) if part else CashDividend(t, cash) for t, cash, part in entries]
    model = kind.model.value_class(*(value(field.name) for field in kind.model.fields))
    return option, Market(value("spot"), value("rate"), value("dividend_yield"), dividends), model
