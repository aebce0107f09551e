"""Positions hold no market number: each points at its underlyings' rows in one table of markets.

`held_once` takes a batch whose rows each state their own market apart into those two, and `trades_on` joins them again.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, is_array
from gpupricer.base.columns import Columns
from gpupricer.base.lists import Lists
from gpupricer.marketdata.local_vol import local_vols_of, with_leverage
from gpupricer.marketdata.markets import MARKET_COLUMNS, Markets, Sticky
from gpupricer.models.interface import MODELS
from gpupricer.models.mixed import by_model
from gpupricer.models.quanto import with_drifts
from gpupricer.trades.batch import Trades
from gpupricer.trades.surface_vols import surface_vols
from gpupricer.trades.terms import TERMS_BY_ASSET, Terms


class Underlying(NamedTuple):
    """One asset of each position."""

    market: Array | None
    """Its row in the table of markets, or None if every position has a row of its own."""
    terms: Mapping[str, Any]
    """The contract's terms for this asset, such as its weight."""


@dataclass(frozen=True)
class Positions:
    terms: Terms
    underlyings: tuple[Underlying, ...]
    script: Any = None

    def take(self, rows: Array) -> Positions:
        def taken(own: Underlying) -> Underlying:
            terms = {name: column[rows] if is_array(column) else column for name, column in own.terms.items()}
            return Underlying(rows if own.market is None else own.market[rows], terms)

        return Positions(self.terms.take(rows), tuple(map(taken, self.underlyings)), self.script)


def _part(table: Columns, is_wanted: Callable[[str], bool]) -> tuple[dict[str, Any], dict[str, Lists]]:
    """Return the columns and the lists that have these names."""
    columns = {name: column for name, column in table.columns.items() if is_wanted(name)}
    return columns, {name: each for name, each in table.lists.items() if is_wanted(name)}


def _stacked(parts: Sequence[Markets]) -> Markets:
    """Return the rows of all these tables in one, in which lists that are the same have one number."""
    columns, lists = dict[str, Any](), dict[str, Lists]()
    for name in dict.fromkeys(name for part in parts for name in part.columns):
        each = [part[name] for part in parts]
        for k, part in enumerate(parts):
            if name in part.lists:
                each[k] = lists[name].numbers_after(each[k]) if name in lists else each[k]
                lists[name] = lists[name].followed_by(part.lists[name]) if name in lists else part.lists[name]
        column = np.concatenate(each)
        column = lists[name].first_alike()[column.astype(np.int64)] if name in lists else column
        columns[name] = column if (column != column[0]).any() else float(column[0])
    return Markets(sum(part.size for part in parts), columns, lists)


def held_once(rows: Trades) -> tuple[Positions, Markets]:
    """Return the positions of these rows, and the markets that they are on.

    Equal markets become one where that saves work, which is with a surface or several assets. A million rows with a
    spot each would only pay for the search.
    """
    each = rows.assets_in_turn()
    terms = Terms(
        rows.size, *_part(rows, lambda name: name not in MARKET_COLUMNS and name not in TERMS_BY_ASSET), rows.xp
    )
    own_terms = [_part(asset, TERMS_BY_ASSET.__contains__)[0] for asset in each]
    parts = [Markets(rows.size, *_part(asset, MARKET_COLUMNS.__contains__), rows.xp) for asset in each]
    if len(each) == 1 and not (rows.size and rows.uses("surface")):
        return Positions(terms, (Underlying(None, own_terms[0]),), rows.script), parts[0]
    different = [part.distinct() for part in parts]
    markets, place = _stacked([part.moved_to(np) for part, _ in different]).distinct()
    markets = markets.replace(surface_spot=markets.spot * (markets.surface > 0)) if markets.uses("surface") else markets
    starts, place = np.cumsum([0, *(part.size for part, _ in different)]).tolist(), rows.xp.asarray(place)
    numbers = (place[start + own] for start, (_, own) in zip(starts, different, strict=False))
    return Positions(terms, tuple(map(Underlying, numbers, own_terms)), rows.script), markets.moved_to(rows.xp)


def _on_surfaces(trades: Trades) -> Trades:
    """Read each trade's volatility off its surface. Under local volatility that only sets the scale of its grid."""
    if trades.uses("sticky"):  # a plain European has the same price either way, and so can follow the same rule
        is_plain = (trades.exercise + trades.payoff + trades.lower + trades.assets == 0) & (trades.upper == np.inf)
        converts = is_plain & (trades.sticky == Sticky.LOCAL_VOL) & (trades.surface > 0) & (trades.script is None)
        converts &= by_model(trades, lambda model: model.is_lognormal)
        trades = trades.replace_where(converts, model=next(model.code for model in MODELS if model.is_local))
    trades = trades.replace(table=trades.table * by_model(trades, lambda model: model.is_local))
    return trades.replace(
        vol=np.where(trades.surface > 0, np.maximum(surface_vols(trades) + trades.vol, 0), trades.vol)
    )


def trades_on(positions: Positions, markets: Markets) -> Trades:
    """Join each position to its markets."""
    xp, markets = markets.xp, with_drifts(markets)
    if has_surfaces := markets.size > 0 and markets.uses("surface"):
        markets = with_leverage(markets, by_model(markets, lambda model: model.has_leverage))
        local_vols, numbers = local_vols_of(markets)
        markets = markets.with_local_vols(local_vols, xp.asarray(numbers))
    terms, each = positions.terms, []
    for rows, own_terms in positions.underlyings:
        own = markets if rows is None else markets.take(rows)
        columns, lists = {**terms.columns, **own_terms, **own.columns}, {**terms.lists, **own.lists}
        asset = Trades(terms.size, columns, lists, xp, own.local_vols, positions.script)
        each.append(_on_surfaces(asset) if has_surfaces else asset)
    trades = each[0]
    for k, asset in enumerate(each[1:], 1):
        trades = trades.with_asset(k, asset)
    return trades
