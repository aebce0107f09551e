"""Between the public value classes and `Trades`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import holds_anywhere, namespace, to_host
from gpupricer.base.fields import CURVES, FIELDS
from gpupricer.base.lists import Lists
from gpupricer.contracts import Autocallable, Forward, KnockIn, KnockOut, Option, Script
from gpupricer.contracts.autocallable import AUTOCALLABLE, with_knock_ins
from gpupricer.contracts.forward_start import starting_later
from gpupricer.contracts.kinds import kind_of
from gpupricer.errors import InvalidInput, Unsupported
from gpupricer.marketdata.markets import Sticky
from gpupricer.marketdata.moves import as_futures
from gpupricer.marketdata.values import CashDividend, Curve, Market, ProportionalDividend
from gpupricer.models import MODELS, BlackScholes, Correlated, Model
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise
from gpupricer.valuation.positions import held_once, trades_on
from gpupricer.volatility.dupire import surface_lists
from gpupricer.volatility.surface import Surface

Contract: TypeAlias = Option | Script | Autocallable | Forward


LEAST_MIXING = 1e-13
"""It keeps a leverage's variance random, so that there are derivatives by its parameters."""
_CURVES = (*CURVES.items(), ("own_rate", "own_rate_curve"))


def _option_columns(option: Option, lists: dict[str, Lists]) -> dict[str, Any]:
    columns = {"sign": vars(option)["_sign"], "strike": option.strike, "expiry": option.expiry}
    if option.settle_in != "domestic":
        columns["foreign"] = FIELDS["foreign"].words[option.settle_in]
    if option.monitoring is not None:
        columns["monitoring"] = option.monitoring
    for name, times in (
        ("monitoring_times", vars(option).get("_monitoring_times")),
        ("fixing_times", getattr(option.payoff, "times", None)),
    ):
        if times is not None:
            columns[name], lists[name] = 1.0, Lists.of([times.reshape(-1, 1)])
    if "monitoring_times" in columns:
        columns["monitoring"] = float(len(lists["monitoring_times"].entries))
        columns["monitors_expiry"] = float(bool(option.payoff and option.payoff._payoff().extreme))
    if option.window is not None:
        columns["barrier_from"], columns["barrier_to"] = option.window
    if option.pay_time is not None:
        paid, expiry = checks.together({"pay_time": option.pay_time, "expiry": option.expiry})
        columns["delay"] = paid - expiry
    if option.strike_time is not None:
        columns["strike_time"] = option.strike_time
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


def _autocallable_columns(note: Autocallable, lists: dict[str, Lists]) -> dict[str, Any]:
    *shape, dates, _ = (schedule := vars(note)["_schedule"]).shape
    different, numbers = np.unique(schedule.reshape(-1, 2 * dates), axis=0, return_inverse=True)
    lists["call_times"] = Lists.of(list(different.reshape(-1, dates, 2)))
    terms = "initial", "coupon", "coupon_barrier", "protection", "memory", "put_strike"
    columns = {name: getattr(note, name) for name in terms}
    if watch := note._watch():
        dated = {name: each for name, each in _option_columns(watch, lists).items() if name.startswith("monitoring")}
        columns |= dated | {"watches_protection": 1.0}
    columns |= {"expiry": schedule[..., -1, 0], "call_times": numbers.reshape(shape) + 1}
    return columns | {"sign": 1.0, "strike": 0.0, "payoff": AUTOCALLABLE.code}


def _contract_columns(contract: Contract, lists: dict[str, Lists]) -> dict[str, Any]:
    checks.instance("option", contract, Option, Script, Autocallable, Forward)
    if isinstance(contract, Forward):
        return contract._columns()
    if isinstance(contract, Option):
        return _option_columns(contract, lists)
    return _script_columns(contract, lists) if isinstance(contract, Script) else _autocallable_columns(contract, lists)


def _model_columns(model: Model) -> dict[str, Any]:
    for code, dynamics in enumerate(MODELS):
        if isinstance(model, dynamics.value_class):
            columns = {"model": float(code), **model._columns()}
            for field in dynamics.fields:
                if field.words:
                    columns[field.name] = field.words[columns[field.name]]
            return columns
    names = " or ".join(dynamics.value_class.__name__ for dynamics in MODELS)
    raise InvalidInput(f"model is {model!r}, but must be {names}")


def _dividend_lists(fields: dict[str, Any], market: Market, least: float) -> tuple[Any, Lists]:
    """Return a list for each place in the dividends' own broadcast shape, and those lists' numbers."""
    shape, xp = checks.broadcast_shape(fields), namespace(*fields.values())
    if not shape and xp is np:
        rows = [
            (
                each.time,
                *(max(vars(each).get(name, 0), least * (name in vars(each))) for name in ("amount", "fraction")),
            )
            for each in market.dividends
        ]
        return 1, Lists(np.zeros(2, np.int64), np.array([0, len(rows)]), np.array(rows, float))
    entries = xp.zeros((*shape, len(market.dividends), 3))
    for place, dividend in enumerate(market.dividends):
        entries[..., place, 0] = xp.asarray(dividend.time)
        if isinstance(dividend, CashDividend):
            entries[..., place, 1] = xp.maximum(xp.asarray(dividend.amount), least)
        else:
            entries[..., place, 2] = xp.maximum(xp.asarray(dividend.fraction), least)
    numbers = xp.arange(math.prod(shape) + 1)
    counts = len(market.dividends) * (numbers > 0)
    lists = Lists(xp.maximum(numbers - 1, 0) * counts, counts, entries.reshape(-1, 3))
    return (numbers[1:].reshape(shape), lists) if shape else (1, lists.moved(to_host))


class _Asset(NamedTuple):
    """A contract's columns with one market's and model's, before they are broadcast."""

    columns: dict[str, Any]
    lists: dict[str, Lists]
    fields: dict[str, Any]
    """Those that are arrays, by the names that the user knows."""
    surface: Surface | None

    @classmethod
    def of(
        cls,
        columns: dict[str, Any],
        lists: dict[str, Lists],
        market: Market,
        model: Model,
        keeps_all: bool,
        rate: Any = None,
    ) -> _Asset:
        """`rate` is that of the currency that the trade is paid in, if that is not the market's own or its quanto's."""
        checks.instance("market", market, Market)
        columns |= _model_columns(model)
        columns |= {"spot": market.spot, "rate": market.rate, "dividend_yield": market.dividend_yield}
        if market.future is not False:
            columns["future"] = market.future
        if market.quanto:
            rate = market.quanto.rate
            columns |= {"quanto_vol": market.quanto.vol, "quanto_correlation": market.quanto.correlation}
        if rate is not None:
            columns |= {"rate": rate, "own_rate": market.rate, "has_own_rate": 1.0}
        surface = columns.pop("vol") if isinstance(columns.get("vol"), Surface) else None
        if keeps_all and "mixing" in columns:
            columns |= {name: columns[name] + LEAST_MIXING for name in ("xi", "mixing")}
        if surface:
            columns["surface"], lists["surface"] = 1.0, surface_lists((surface,))
        for name, curve_name in _CURVES:
            if isinstance(curve := columns.get(name), Curve):
                if not keeps_all and (curve.values == curve.values[0]).all():
                    columns[name] = curve.values[0]
                else:
                    columns[name], columns[curve_name] = 0, 1
                    lists[curve_name] = Lists.of([np.stack([curve.times, curve.values], axis=1)])
        dividend_fields = {
            f"dividends[{place}].{name}": value
            for place, dividend in enumerate(market.dividends)
            for name, value in vars(dividend).items()
        }
        given = (columns | dividend_fields).items()
        fields = {"right" if name == "sign" else name: value for name, value in given if type(value) is not float}
        if market.dividends:
            columns["dividends"], lists["dividends"] = _dividend_lists(dividend_fields, market, 1e-15 * keeps_all)
        return cls(columns, lists, fields, surface)

    def trades(self, shape: tuple[int, ...], script: Any, xp: Any = None) -> Trades:
        trades = Trades.of(shape, self.columns, self.lists, script)
        trades = trades.moved_to(xp) if xp and shape else trades
        return as_futures(trades) if "future" in self.columns else trades


def _by_asset(name: str, values: Any, count: int) -> list[Any]:
    if np.ndim(values) and values.shape[-1] != count:
        raise InvalidInput(f"{name} has {values.shape[-1]} on its last axis, but there are {count} assets")
    return [
        values[..., k] if np.ndim(values) > 1 else float(values[k] if np.ndim(values) else values) for k in range(count)
    ]


def _on_markets(rows: Trades, sticky: int, as_given: bool) -> Trades:
    """Join the trades to their markets, if those need more than their own columns say."""
    if not any("surface" in asset.columns or "has_own_rate" in asset.columns for asset in rows.assets_in_turn()):
        return rows
    if as_given:
        return assets.each(rows, lambda asset: asset.replace(surface_spot=asset.spot))
    positions, markets = held_once(rows)
    return trades_on(positions, markets.with_sticky(sticky))


def _is_same_rate(one: Any, other: Any) -> bool:
    if isinstance(one, Curve) or isinstance(other, Curve):
        are_curves = isinstance(one, Curve) and isinstance(other, Curve)
        return are_curves and np.array_equal([one.times, one.values], [other.times, other.values])
    return not holds_anywhere(np.not_equal(*checks.together({"a rate": one, "another": other})))


def _paying_rates(markets: Sequence[Market]) -> list[Any]:
    """Return, for each asset, the rate that the trade is discounted at, or None where that is the asset's own.

    It is the quantos' rate if there are any, and else the first asset's.
    """
    for market in markets:
        checks.instance("market", market, Market)
    paying, *others = [market.quanto.rate for market in markets if market.quanto] or [markets[0].rate]
    if not all(_is_same_rate(paying, other) for other in others):
        raise InvalidInput("the markets' quantos have different rates, but a trade is paid in one currency")
    return [None if _is_same_rate(paying, market.rate) else paying for market in markets]


def _several(
    contract: Contract, markets: Any, model: Correlated, keeps_all: bool, sticky: int, as_given: bool
) -> tuple[Trades, tuple[int, ...], Any]:
    count, lists = len(model.models), dict[str, Lists]()
    if not isinstance(markets, list | tuple) or len(markets) != count:
        raise InvalidInput(f"market must be a list of {count} markets, one for each of the models")
    columns, own = _contract_columns(contract, lists), {}
    if isinstance(contract, Option):
        if contract.on is None:
            raise InvalidInput("on is None, but an option on several assets needs a Basket, a WorstOf or a BestOf")
        columns["on"] = float(contract.on._on)
        own["weight"] = _by_asset("weights", 1 if contract.on.weights is None else contract.on.weights, count)
    elif isinstance(contract, Forward):
        raise InvalidInput("a Forward is on one asset, but the model has several")
    elif isinstance(contract, Autocallable):
        own["initial"] = _by_asset("initial", contract.initial, count)
    each = [
        _Asset.of(
            columns | {name: values[k] for name, values in own.items()}, dict(lists), market, member, keeps_all, rate
        )
        for k, (market, member, rate) in enumerate(zip(markets, model.models, _paying_rates(markets), strict=True))
    ]
    for k, member in enumerate(model.models):
        if each[k].surface and isinstance(member, BlackScholes):
            raise InvalidInput(f"models[{k}] has no strike of its own to read its surface at: use LocalVol(surface)")
    fields = {f"{name} of asset {k}": value for k, asset in enumerate(each) for name, value in asset.fields.items()}
    shape, xp = checks.broadcast_shape(fields), namespace(*fields.values())
    parts = [
        asset.trades(shape, contract._payoff(count) if isinstance(contract, Script) else None, xp) for asset in each
    ]
    factors = Lists.of([vars(model)["_loadings"][:, None]])
    trades = with_knock_ins(starting_later(assets.correlated(parts, float(count), 1.0, factors)))
    return _on_markets(trades, sticky, as_given), shape, xp


def broadcast(
    contract: Contract,
    market: Any,
    model: Any,
    keeps_all: bool = False,
    sticky: int = Sticky.AS_MODELLED,
    as_given: bool = False,
    **extra: Any,
) -> tuple[Trades, tuple[int, ...], Any]:
    """Return the trades, their shape, and the array module of the results. `extra` fields only widen the shape.

    A flat curve becomes a constant, and a dividend of 0 no date, unless it `keeps_all` for their derivatives.
    Trades `as_given` cannot be priced: they have not read their surfaces, and a quanto lacks its drift.
    """
    if model is None and isinstance(contract, Forward):
        if getattr(market, "quanto", None):
            raise InvalidInput("model is None, but a quanto's drift needs the asset's volatility")
        model = BlackScholes(0)
    if extra and (getattr(market, "quanto", None) or getattr(contract, "pay_time", None) is not None):
        raise Unsupported("the quotes of a quanto, or of an option that is paid after its expiry, are not inverted")
    if isinstance(model, Correlated):
        return _several(contract, market, model, keeps_all, sticky, as_given)
    lists: dict[str, Lists] = {}
    asset, script = _Asset.of(_contract_columns(contract, lists), lists, market, model, keeps_all), None
    if isinstance(contract, Option) and contract.on:
        raise InvalidInput("on is given, but the model has one asset: use Correlated, with a list of markets")
    if not isinstance(contract, Option | Forward) and asset.surface and isinstance(model, BlackScholes):
        raise InvalidInput("this contract has no strike to read a surface at: use LocalVol(surface)")
    if isinstance(contract, Script):
        script = contract._payoff(0)
    fields = asset.fields | extra
    shape = checks.broadcast_shape(fields) if fields else ()
    trades = asset.trades(shape, script)
    trades = starting_later(trades) if "strike_time" in asset.columns else trades
    if asset.surface or market.quanto or isinstance(contract, Autocallable):
        trades = _on_markets(with_knock_ins(trades), sticky, as_given)
    return trades, shape, namespace(*fields.values()) if fields else np


def one_trade(option: Option, market: Market, model: Model) -> Trades:
    checks.instance("option", option, Option)
    if option.pay_time is not None:
        raise Unsupported("pay_time is given, but the values on a grid are those of a payment at expiry")
    trades, shape, _ = broadcast(option, market, model)
    if trades.size != 1:
        raise InvalidInput(f"the inputs have shape {shape}, but must describe one trade")
    return trades.moved_to(np)


def values_of(trade: Trades) -> tuple[Option, Market, Model]:
    """Return one trade as the public value classes."""

    def value(name: str) -> Any:
        if name in CURVES and trade.uses(CURVES[name]):
            return Curve(*trade.listed(CURVES[name])[:, 0])
        number = float(trade[name][0])
        return {code: word for word, code in FIELDS[name].words.items()}.get(number, number)

    def ahead(name: str) -> Any:
        return (times := trade.listed(name)[0, 0])[times > 0]

    kind = kind_of(trade)
    if kind.is_several or kind.payoff.in_money or kind.payoff.is_linear:
        raise Unsupported(f"only an option on one asset can be drawn, and not {kind}")
    terms: dict[str, Any] = {"rebate": value("rebate"), "monitoring": value("monitoring") or None}
    for side in filter(trade.uses, ("lower", "upper")):
        terms[side] = (KnockIn if trade.uses(f"{side}_in") else KnockOut)(value(side), trade.uses(f"{side}_touched"))
    terms["exercise"] = (
        trade.listed("exercise_times")[0, 0] if kind.exercise == Exercise.BERMUDAN else value("exercise")
    )
    own = {field.name: value(field.name) for field in kind.payoff.fields}
    terms["payoff"] = kind.payoff.value_of(
        own | ({"times": ahead("fixing_times")} if trade.uses("fixing_times") else {})
    )
    if trade.uses("monitoring_times"):
        terms["monitoring"] = (ahead("monitoring_times") * 365 * 86_400e6).astype("timedelta64[us]")
    if trade.uses("barrier_from") or trade.uses("barrier_to"):
        terms["window"] = max(value("barrier_from"), 0), min(value("barrier_to"), value("expiry"))
    if trade.uses("delay"):
        terms["pay_time"] = value("expiry") + float(trade.delay[0])
    if trade.uses("strike_time"):
        terms["strike_time"] = value("strike_time")
    terms |= {"rebate_at": value("rebate_at_hit"), "settle_in": value("foreign")}
    option = Option(value("sign"), own.get("strike_share", value("strike")), value("expiry"), **terms)

    entries = trade.listed("dividends")[:, 0].T if trade.uses("dividends") else ()
    dividends = [ProportionalDividend(t, part) if part else CashDividend(t, cash) for t, cash, part in entries]
    given = {field.name: value(field.name) for field in kind.model.fields}
    given |= {"vol": trade.surface_of(0)} if kind.model.is_local else {}
    is_future = trade.uses("future")
    market = Market(value("spot"), value("rate"), 0.0 if is_future else value("dividend_yield"), dividends, is_future)
    return option, market, kind.model.value_class._of_columns(given)
