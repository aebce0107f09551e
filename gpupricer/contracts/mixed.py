"""What each trade's own payoff says, in a batch that may mix payoffs; and the batch in another unit of money."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from gpupricer.base.arrays import Array, choose, merged, present
from gpupricer.base.fields import COMMON, Unit
from gpupricer.contracts.interface import PAYOFFS, Payoff
from gpupricer.models.mixed import models_of
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades

_MONEY = (*(field.name for field in COMMON if field.unit is Unit.MONEY and field.name != "spot"), "tolerance")


def payoffs_of(trades: Trades) -> list[tuple[Payoff, Any]]:
    """Return each payoff in the batch with the mask of its trades, or with True if it is the only one."""
    return [(trades.script, True)] if trades.script else present(trades.raw("payoff"), PAYOFFS)


def by_payoff(trades: Trades, value: Callable[[Payoff], Any]) -> Any:
    """Return, for each trade, what `value` gives for that trade's payoff."""
    code = trades.raw("payoff")
    return value(trades.script or PAYOFFS[int(code)]) if type(code) is float else merged(payoffs_of(trades), value)


def notional_of(trades: Trades) -> Any:
    """Return the amount that `tol` is a share of."""
    return by_payoff(trades, lambda payoff: payoff.notional(trades))


def is_never_negative(trades: Trades) -> Any:
    """Return where no path pays less than nothing."""
    return (trades.raw("rebate") >= 0) & by_payoff(trades, lambda payoff: payoff.is_positive(trades))


def _rescaled_market(asset: Trades, unit: Array) -> Trades:
    columns = {"spot": asset.raw("spot") / unit}
    for model, here in models_of(asset):
        for name, power in model.money_powers(asset).items():
            columns[name] = choose(here, asset.raw(name) * unit**-power, columns.get(name, asset.raw(name)))
    return asset.replace(**columns)


def rescaled(trades: Trades, unit: Array) -> Trades:
    """Return the same trades with all money measured in `unit`, so that trades that are alike become equal."""
    columns, payoffs = {name: trades.raw(name) / unit for name in _MONEY if trades.uses(name)}, payoffs_of(trades)
    for payoff, here in payoffs:
        for name in (field.name for field in payoff.fields if field.unit is Unit.MONEY):
            columns[name] = choose(here, trades.raw(name) / unit, columns.get(name, trades.raw(name)))
    each = trades.assets_in_turn()
    if any(asset.uses("dividends") for asset in each):
        columns["dividend_scale"] = trades.raw("dividend_scale") / unit
    if any(payoff.in_money for payoff, _ in payoffs) or any(asset.uses("table") for asset in each):
        columns["unit"] = trades.raw("unit") * unit
    return assets.each(trades, partial(_rescaled_market, unit=unit)).replace(**columns)
