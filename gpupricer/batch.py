"""Between the public value classes and `Trades`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpupricer.contracts import KnockIn, KnockOut, Option, Script
from gpupricer.core import checks, local_tables
from gpupricer.core.arrays import groups, holds_anywhere, namespace, to_host
from gpupricer.core.fields import CURVES, FIELDS
from gpupricer.core.trades import Exercise, Lists, Trades
from gpupricer.errors import InvalidInput
from gpupricer.market import CashDividend, Curve, Market, ProportionalDividend
from gpupricer.models import MODELS, LocalVol, Model
from gpupricer.surface import Surface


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
            for field in () if dynamics.is_local else dynamics.fields:
                if field.words:
                    columns[field.name] = field.words[columns[field.name]]
            return columns
    names = " or ".join(dynamics.value_class.__name__ for dynamics in MODELS)
    raise InvalidInput(f"model is {model!r}, but must be {names}")


def on_surfaces(trades: Trades, surfaces: tuple[Surface, ...], numbers: Any) -> Trades:
    """Each trade whose number is above 0 takes its volatility from that surface, counting from 1."""
    is_local, numbers = trades.by_model(lambda model: model.is_local), numbers + trades.xp.zeros(trades.size)
    strike = trades.xp.where((trades.strike == 0) | is_local, trades.spot, trades.strike)
    vol = trades.vol.copy()
    for rows in groups(numbers):
        if number := int(numbers[rows[0]]):
            vol[rows] = surfaces[number - 1].vol(strike[rows], trades.expiry[rows])
    if not holds_anywhere(is_local):
        return trades.replace(vol=vol)
    columns = {"vol": vol, "surface": numbers * is_local, "surface_spot": trades.raw("spot"), "surface_vol": vol}
    lists = {name: each.moved(trades.xp.asarray) for name, each in local_tables.lists_of(surfaces).items()}
    return Trades(trades.size, {**trades.columns, **columns}, {**trades.lists, **lists}, trades.xp, trades.script)


def as_futures(trades: Trades) -> Trades:
    """A futures price has no drift: its yield is the rate."""
    if not trades.uses("future"):
        return trades
    trades = trades.replace_where(trades.future > 0, dividend_yield=trades.rate)
    if not trades.uses("rate_curve"):
        return trades
    rates, lists = trades.lists["rate_curve"], dict(trades.lists)
    lists["yield_curve"] = rates.followed_by(lists["yield_curve"]) if "yield_curve" in lists else rates
    own = (trades.yield_curve + len(rates.counts) - 1) * (trades.yield_curve > 0)
    columns = {**trades.columns, "yield_curve": np.where(trades.future > 0, trades.rate_curve, own)}
    return Trades(trades.size, columns, lists, trades.xp, trades.script)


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
    if market.future is not False:
        columns["future"] = market.future
    surface = columns.pop("vol" if isinstance(columns.get("vol"), Surface) else "surface", None)
    if surface and isinstance(option, Script) and not isinstance(model, LocalVol):
        raise InvalidInput("a script has no strike to read a surface at: use LocalVol(surface)")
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
    trades = as_futures(trades) if "future" in columns else trades
    trades = on_surfaces(trades, (surface,), 1) if surface else trades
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
    given = (
        [local_tables.surface_of(trade)] if kind.model.is_local else [value(field.name) for field in kind.model.fields]
    )
    is_future = trade.uses("future")
    market = Market(value("spot"), value("rate"), 0.0 if is_future else value("dividend_yield"), dividends, is_future)
    return option, market, kind.model.value_class(*given)
