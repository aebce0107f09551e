"""Trades on several assets. The first asset's columns have their plain names, and asset k's are `k:name`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, count_below, to_host
from gpupricer.base.fields import Unit, declare
from gpupricer.dates.timeline import Timeline
from gpupricer.errors import InvalidInput
from gpupricer.marketdata import curves
from gpupricer.trades.batch import SAME_DATE, Lists, On, Trades, own_columns

MOST_ASSETS = 50
NEARLY_SINGULAR = 1e-9
_ON = {
    "basket spread sum": On.BASKET,
    "worst_of worst min wo wof w/o minimum worst_performer": On.WORST,
    "best_of best max bo bof b/o maximum best_performer": On.BEST,
}
declare("on", _ON, "of several assets, what the payoff and the barriers apply to", is_new=True)
declare("weight", checks.FINITE, "the asset's weight in that", Unit.NUMBER, 1.0, is_new=True)


def loadings(correlation: Any, count: int) -> Array:
    """The lower triangle of Cholesky's factor by rows, from one number or a matrix, which may be singular."""
    given = to_host(checks.checked("correlation", correlation, checks.Range("between -1 and 1", -1 - 1e-12, 1 + 1e-12)))
    matrix = np.where(np.eye(count, dtype=bool), 1.0, given) if np.ndim(given) == 0 else given
    if matrix.shape != (count, count):
        raise InvalidInput(f"correlation has shape {matrix.shape}, but must be one number or {count} by {count}")
    checks.reject("correlation", np.abs(matrix - matrix.T) > 1e-12, matrix, "its mirror image, {!r}", matrix.T)
    checks.reject("correlation", np.eye(count) * np.abs(matrix - 1) > 1e-12, matrix, "1 on the diagonal")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -NEARLY_SINGULAR:
        raise InvalidInput(f"correlation has the eigenvalue {values[0]:.4g}, but a correlation matrix has none below 0")
    if values[0] > NEARLY_SINGULAR:
        return np.linalg.cholesky(matrix)[np.tril_indices(count)]
    factor = np.linalg.qr((vectors * np.sqrt(values * (values > NEARLY_SINGULAR))).T).R.T
    factor *= np.where(np.diag(factor) < 0, -1, 1) / np.linalg.norm(factor, axis=1, keepdims=True)
    return factor[np.tril_indices(count)]


def loadings_of(trades: Trades) -> Array:
    """With a row for each trade."""
    return trades.listed("correlation")[0]


def factors(trades: Trades) -> Array:
    """Cholesky's, as a matrix for each trade, on the host. Those with fewer assets end in the identity."""
    found = np.zeros((trades.size, trades.asset_count, trades.asset_count))
    found[:, *np.tril_indices(trades.asset_count)] = np.nan_to_num(loadings_of(trades), nan=np.nan, posinf=0)
    return found + np.eye(trades.asset_count) * (np.arange(trades.asset_count) >= trades.assets[:, None, None])


def correlations(trades: Trades) -> Array:
    found = factors(trades)
    return found @ found.swapaxes(1, 2)


def joined(parts: Sequence[Trades]) -> Trades:
    """The first's trades, with the others' markets and models as their further assets."""
    columns, lists = dict[str, Any](), dict(parts[0].lists)
    for k, part in enumerate(parts[1:], 1):
        own = {name: part.columns[name] for name in own_columns() if name in part.columns}
        for name in (name for name in part.lists if name in own_columns()):
            if name in lists and name in own:
                own[name] = lists[name].numbers_after(own[name])
            lists[name] = lists[name].followed_by(part.lists[name]) if name in lists else part.lists[name]
        columns |= {f"{k}:{name}": column for name, column in own.items()}
    return parts[0].with_lists(lists, **columns)


def correlated(trades: Trades, counts: Any, numbers: Any, factors: Lists) -> Trades:
    return trades.with_lists({"correlation": factors.moved(trades.xp.asarray)}, assets=counts, correlation=numbers)


def each(trades: Trades, change: Callable[[Trades], Trades]) -> Trades:
    """With this done to every asset. What they share, such as the rate, changes once."""
    changed = change(trades)
    for k in range(1, trades.asset_count):
        changed = changed.with_asset(k, change(trades.asset(k)))
    return changed


def greatest(trades: Trades, value: Callable[[Trades], Any]) -> Any:
    found = value(trades.asset(0))
    for k in range(1, trades.asset_count):
        found = np.maximum(found, value(trades.asset(k)))
    return found


def deviation(trades: Trades) -> Array:
    """Of the asset that moves most."""
    return greatest(trades, curves.deviation)


def exposures(trades: Trades) -> Array:
    """The slope of the level in each asset's spot, with a row for each."""
    level, found, is_taken = trades.level(), [], trades.xp.zeros(trades.size, bool)
    for asset in trades.assets_in_turn():
        leads = (asset.weight * asset.spot == level) & ~is_taken
        found.append(asset.weight * ((trades.on <= On.BASKET) | leads))
        is_taken = is_taken | leads
    return np.stack(found)


def on_dates(asset: Trades, dates: Timeline) -> Timeline:
    """The timeline of all the assets, with this one's curves and dividends."""
    keeps, cash = asset.xp.ones(dates.ends.shape), asset.xp.zeros(dates.ends.shape)
    if asset.uses("dividends"):
        times, amounts, fractions = asset.dividend_table()
        period = np.minimum(count_below(dates.ends, times - SAME_DATE * asset.expiry[:, None]), cash.shape[1] - 1)
        slots = (period + cash.shape[1] * asset.xp.arange(asset.size)[:, None]).ravel()
        cash, taken = (
            np.bincount(slots, table.ravel(), cash.size).reshape(cash.shape) for table in (amounts, fractions)
        )
        keeps = np.maximum(1 - taken, 0)
    paid, variance = (curves.averages(asset, name, dates.ends) for name in ("dividend_yield", "vol"))
    return replace(dates, dividend_yield=paid, variance=variance, keeps=keeps, cash=cash)
