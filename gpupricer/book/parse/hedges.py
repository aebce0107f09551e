"""Tells a book's shares, forwards and futures from its options, as desks and brokers write them."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book.parse.cells import Cells
from gpupricer.book.schema import numbers, symbols, words
from gpupricer.contracts.forward import FUTURE, STOCK
from gpupricer.engines.hedges import forward_prices
from gpupricer.trades.batch import Trades
from gpupricer.valuation.positions import held_once, trades_on

_TICKER = r"^[A-Za-z][A-Za-z0-9]{0,5}([./ -][A-Za-z]{1,2})?$"
_OPTIONS_OWN = ("right", "on", "lower_barrier", "upper_barrier", "barrier", "knock_out", "knock_in", "exercise_times")


def _named(cells: Cells, field: str) -> Any:
    """Return the code of the hedge that each cell names, or 0."""
    if field not in cells.fields or cells.column(field).dtype != pl.String:
        return np.array(0.0)
    texts = cells.column(field).drop_nulls().unique().to_list()
    named = {text: code for text, code in zip(texts, words.meanings(texts, words.HEDGES), strict=True) if code < np.inf}
    if not named:
        return np.array(0.0)
    return cells.column(field).replace_strict(named, default=0.0, return_dtype=pl.Float64).fill_null(0).to_numpy()


def _is_blank(cells: Cells, field: str) -> Any:
    """Return where a cell is blank, or has what brokers write for one: a dash or a 0."""
    if field not in cells.fields:
        return np.True_
    text = cells.text(field)
    return (numbers.is_placeholder(text) | text.str.contains(r"^\$?0([.,]0*)?$")).fill_null(True).to_numpy()


def _are_tickers(cells: Cells, known: Collection[str]) -> Any:
    """Return where the symbol is just the name of an underlying, which the market or one of the options has too."""
    is_plain = cells.matches("symbol", _TICKER) & ~cells.filled("asset_class")
    if not is_plain.any():
        return is_plain
    names = [*known, *symbols.keys(symbols.parse(cells.text("symbol"))["underlying"].drop_nulls().unique())]
    return is_plain & symbols.keys(cells.text("symbol")).is_in(names).to_numpy() & _is_blank(cells, "expiry")


def found_in(cells: Cells, payoff: Any, known: Collection[str]) -> Any:
    """Return the payoffs, with those of the hedges that another column names. Clear what a hedge's cells need not say.

    `known` holds the names in the market data.
    """
    by_right, by_class = _named(cells, "right"), _named(cells, "asset_class")
    cells.clear("right", by_right > 0)
    if by_class.any() or "symbol" in cells.fields:
        is_bare = _is_blank(cells, "right")  # an option's class may be "equity" too
        by_class = np.where(_are_tickers(cells, known), STOCK.code, by_class)
        by_class = by_class * (is_bare & ((by_class != STOCK.code) | _is_blank(cells, "strike")))
    payoff = np.where(cells.filled("payoff"), payoff, np.where(by_right > 0, by_right, by_class))
    if not (is_hedge := np.isin(payoff, list(words.HEDGES.values()))).any():
        return payoff
    is_stock = payoff == STOCK.code
    for field in _OPTIONS_OWN:
        cells.reject(is_hedge & ~_is_blank(cells, field), field, "but a share, forward or future has none")
    for field in ("strike", "expiry"):
        cells.reject(is_stock & ~_is_blank(cells, field), field, "but a share has none: leave it blank")
    for field in ("strike", "expiry", "days_to_expiry", "pay_time"):
        cells.clear(field, is_stock)
    for field in (*_OPTIONS_OWN, "exercise"):
        cells.clear(field, is_hedge)
    cells.clear("strike", (payoff == FUTURE.code) & cells.layout.is_vendors("strike") & _is_blank(cells, "strike"))
    if "symbol" in cells.fields and "underlying" in cells.fields:
        own = cells.text("symbol").zip_with(pl.Series(is_hedge), cells.text("underlying"))
        cells.rewrite("underlying", cells.text("underlying").fill_null(own))
    return payoff


def at_todays_prices(trades: Trades) -> Trades:
    """Strike each future that has no strike at its price today. Its gains so far have been paid."""
    if not (trades.size and np.isnan(trades.raw("strike")).any()):
        return trades
    strikes, rows = trades.strike.copy(), np.flatnonzero(np.isnan(trades.strike))
    strikes[rows] = forward_prices(trades_on(*held_once(trades.take(rows).replace(strike=0.0))))
    return trades.replace(strike=strikes)
