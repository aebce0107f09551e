"""Trades on several assets: their correlations, and what is done to each asset in turn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, to_host
from gpupricer.base.lists import Lists
from gpupricer.errors import InvalidInput
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import On

MOST_ASSETS = 50
NEARLY_SINGULAR = 1e-9


def loadings(correlation: Any, count: int) -> Array:
    """Return the lower triangle of Cholesky's factor by rows, from one number or a matrix, which may be singular."""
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
    """Return the lower triangle of each trade's Cholesky factor, with a row for each trade."""
    return trades.listed("correlation")[0]


def factors(trades: Trades) -> Array:
    """Return Cholesky's factor as a matrix for each trade, on the host. Those with fewer assets end in the identity."""
    found = np.zeros((trades.size, trades.asset_count, trades.asset_count))
    found[:, *np.tril_indices(trades.asset_count)] = np.nan_to_num(loadings_of(trades), nan=np.nan, posinf=0)
    return found + np.eye(trades.asset_count) * (np.arange(trades.asset_count) >= trades.assets[:, None, None])


def correlations(trades: Trades) -> Array:
    found = factors(trades)
    return found @ found.swapaxes(1, 2)


def correlated(parts: Sequence[Trades], counts: Any, numbers: Any, factors: Lists) -> Trades:
    """Return the first part's trades on so many assets, with the markets of the other parts as their other assets."""
    trades = parts[0].with_lists(
        {"correlation": factors.moved(parts[0].xp.asarray)}, assets=counts, correlation=numbers
    )
    for k, part in enumerate(parts[1:], 1):
        trades = trades.with_asset(k, part)
    return trades


def each(trades: Trades, change: Callable[[Trades], Trades]) -> Trades:
    """Apply a change to every asset. What they share, such as the rate, changes once."""
    if not trades.asset_count:
        return change(trades)
    changed = trades
    for k, asset in enumerate(trades.assets_in_turn()):
        changed = changed.with_asset(k, change(asset))
    return changed


def greatest(trades: Trades, value: Callable[[Trades], Any]) -> Any:
    found = value(trades.asset(0))
    for k in range(1, trades.asset_count):
        found = np.maximum(found, value(trades.asset(k)))
    return found


def exposures(trades: Trades) -> Array:
    """Return the slope of the level in each asset's spot, with a row for each."""
    level, found, is_taken = trades.level(), [], trades.xp.zeros(trades.size, bool)
    for asset in trades.assets_in_turn():
        leads = (asset.weight * asset.spot == level) & ~is_taken
        found.append(asset.weight * ((trades.on <= On.BASKET) | leads))
        is_taken = is_taken | leads
    return np.stack(found)
