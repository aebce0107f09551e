"""The further assets of a book's rows: `spot_2`, `vol_2` and so on, or the names after the first in `underlying`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from gpupricer.base.arrays import is_array
from gpupricer.book.parse import schedules
from gpupricer.book.parse.cells import Cells
from gpupricer.book.parse.market_sources import MarketSources
from gpupricer.book.parse.market_terms import MarketCells
from gpupricer.book.parse.terms import ContractCells
from gpupricer.book.schema import numbers, words
from gpupricer.contracts.asian import GEOMETRIC, GEOMETRIC_STRIKE
from gpupricer.marketdata.moves import as_futures
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import On


def trades_of(terms: MarketCells, rows: Any, size: int) -> Trades:
    columns = {name: column[rows] if is_array(column) else column for name, column in terms.columns.items()}
    return as_futures(Trades.of((size,), columns, terms.lists))


class OtherAssets:
    """Reading marks the bad rows, so it comes before any trades are made."""

    def __init__(self, first: ContractCells, markets: MarketSources | None) -> None:
        self._first, cells = first, first.cells
        self.counts: Any = markets.counts(cells, first.may_be_several) if markets else 1
        for k, fields in enumerate(cells.layout.further, 2):
            view = cells.of_asset(k, np.True_)
            is_filled = sum(1 * view.filled(field) for field in fields) > 0
            for field in fields:
                view.reject(
                    view.filled(field) & ~first.may_be_several, field, "but the row has no `on`, and is no autocallable"
                )
            self.counts = np.where(is_filled, np.maximum(self.counts, k), self.counts)
        self.counts = np.where(first.may_be_several, self.counts, 1) + np.zeros(cells.size, np.int64)
        self._is_several = cells.filled("on") | (self.counts > 1)
        cells.reject(self.counts > assets.MOST_ASSETS, "underlying", f"past the limit of {assets.MOST_ASSETS} assets")
        self.counts[cells.is_bad] = 1
        self._check(first, cells)
        cells.reject(self._is_several & (first.get("foreign") > 0), "settle_in", "but several assets have no one spot")
        self.terms = [
            self._read(cells.of_asset(k, self.counts >= k), k, markets)
            for k in range(2, self.counts.max(initial=1) + 1)
        ]
        self._sign_spreads()
        if (cells.filled("on") & (self.counts == 1) & ~cells.is_bad).any() and not (cells.layout.further or markets):
            warnings.warn("`on` is filled, but the book has no second asset, such as spot_2 and vol_2", stacklevel=2)
        cells.reject((self.counts > 1) & ~cells.filled("correlation"), "correlation", "but several assets need it")
        cells.reject(~self._is_several & cells.filled("correlation"), "correlation", "but the row has one asset")
        self._numbers, self._factors = schedules.correlations(cells, self._is_several & ~cells.is_bad, self.counts)

    def _sign_spreads(self) -> None:
        """Give a spread its signs.

        A spread of two assets is the first less the second, unless a weight below 0 says otherwise.
        """
        cells, each = self._first.cells, [self._first, *self.terms]
        if "on" not in cells.fields:
            return
        is_spread = np.equal(words.meanings(numbers.tidy(cells.column("on")).fill_null(""), {"spread": 1}), 1)
        is_unsigned = is_spread & (sum(1 * (terms.get("weight") < 0) for terms in each) == 0)
        is_plain = is_unsigned & (self.counts == 2) & ~each[:2][-1].cells.filled("weight")
        cells.reject(is_unsigned & ~is_plain, "on", "but that needs two assets, or else a weight below 0")
        if is_plain.any():
            each[1].columns["weight"] = np.where(is_plain, -1.0, each[1].get("weight"))

    def _check(self, terms: MarketCells, cells: Cells) -> None:
        on = self._first.get("on")
        terms.read("weight")
        cells.reject(cells.filled("weight") & (on == On.EACH), "weight", "but the row has no `on`")
        cells.reject((on > On.BASKET) & (terms.get("weight") <= 0), "weight", "but only a basket's may be 0 or less")
        is_geometric = np.isin(self._first.get("payoff"), (GEOMETRIC.code, GEOMETRIC_STRIKE.code))
        cells.reject(is_geometric & (terms.get("weight") < 0), "weight", "but a geometric average needs 0 or more")

    def _read(self, cells: Cells, k: int, markets: MarketSources | None) -> MarketCells:
        terms, is_note = MarketCells(cells), self._first.is_autocallable
        joined = markets.joined(cells, self._first.may_be_several, k - 1) if markets else None
        terms.columns["expiry"] = self._first.get("expiry")
        terms.further_market(joined, self._first)
        terms.model(self._first.named_models())
        terms.surfaces(np.False_, self.counts >= k)
        terms.read("initial")
        cells.reject(is_note & ~cells.filled("initial"), "initial", "but an autocallable needs one for each asset")
        self._check(terms, cells)
        return terms

    def joined(self, first: Trades, rows: Any) -> Trades:
        if self._factors is None:
            return first
        parts = [first]
        for k, terms in enumerate(self.terms, 2):
            terms.columns["spot"] = np.where(self.counts >= k, terms.get("spot"), 1.0)
            parts.append(trades_of(terms, rows, first.size))
        counts = 1.0 * (self.counts * self._is_several)
        return assets.correlated(parts, counts[rows], self._numbers[rows], self._factors)
