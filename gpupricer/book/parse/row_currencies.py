"""The currency of each row's prices, and what that is worth in the one that the user asked for."""

from __future__ import annotations

import warnings
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book.parse import exchange
from gpupricer.book.parse.cells import Cells
from gpupricer.book.parse.market_sources import MarketSources
from gpupricer.book.parse.market_terms import MarketCells
from gpupricer.book.parse.terms import ContractCells
from gpupricer.book.schema import currencies


def in_market(terms: MarketCells) -> pl.Series:
    joined = terms.joined
    codes = pl.Series([entry.get("currency") for entry in joined.entries], dtype=pl.String)
    return codes.gather(np.broadcast_to(joined.place, terms.cells.size))


def of_underlyings(terms: ContractCells, markets: MarketSources | None) -> pl.Series | None:
    """Return the currency of each row's first underlying, or None if nothing names any.

    A pair is priced in its second currency. Otherwise the currency goes with the spot: the row's, or the market's.
    """
    cells = terms.cells
    found = [currencies.of_pairs(cells.frame[name]) for name in filter(None, [cells.layout.pair_column])]
    own = [currencies.codes(cells.column("currency"))] if "currency" in cells.fields else []
    listed = [in_market(terms)] if markets and markets.has_currencies else []
    if own and listed:
        if ((own[0] != listed[0]).fill_null(False).to_numpy() & ~terms.may_be_several).any():
            warnings.warn("some rows' currency is not the market's: for a quanto, give pay_currency", stacklevel=2)
        found.append(own[0].zip_with(pl.Series(cells.filled("spot") + np.zeros(cells.size, bool)), listed[0]))
    found += listed + own
    return reduce(pl.Series.fill_null, found).alias("currency") if found else None


def exchange_rates(cells: Cells, codes: pl.Series | None, markets: MarketSources | None) -> Any:
    """Return the price of each row's currency in that of `--currency`, and mark the rows that have none."""
    target, rates = cells.layout.reading.reporting_currency, np.full(cells.size, np.nan)
    if target is None:
        return 1.0
    codes = cells.text("currency") if codes is None else codes
    cells.reject(codes.is_null().to_numpy(), "currency", f"but --currency {target} needs it, in the book or the market")
    for rows, known in markets.of_rows(cells) if markets else [(np.arange(cells.size), {})]:
        own = codes.gather(rows).fill_null(target)
        spots = {code: exchange.spot_of(known, code, target) for code in own.unique()}
        rates[rows] = own.replace_strict(spots, return_dtype=pl.Float64).to_numpy() if spots else ()
    cells.mark(
        np.isnan(rates),
        lambda row: (
            f"its amounts are in {codes[row]}, but the market has no spot for {codes[row]}{target}, "
            "directly or through one other currency"
        ),
    )
    return rates
