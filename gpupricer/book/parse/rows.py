"""A chunk of a book, with its sound rows as trades."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base import checks
from gpupricer.base.arrays import Array
from gpupricer.base.fields import PERCENT_FROM, Unit
from gpupricer.book.parse import hedges, quantos, row_currencies
from gpupricer.book.parse.cells import Cells
from gpupricer.book.parse.given_forwards import GivenForwards
from gpupricer.book.parse.market_files.history import History
from gpupricer.book.parse.market_sources import MarketSources
from gpupricer.book.parse.market_terms import NO_VOL, warn_of_blanks
from gpupricer.book.parse.other_assets import OtherAssets, trades_of
from gpupricer.book.parse.seasoning import Seasoning
from gpupricer.book.parse.terms import ContractCells
from gpupricer.book.schema import symbols, words
from gpupricer.book.schema.source import HIDDEN
from gpupricer.contracts.asian import with_fixings
from gpupricer.contracts.autocallable import with_knock_ins
from gpupricer.contracts.forward import STOCK
from gpupricer.contracts.forward_start import starting_later
from gpupricer.contracts.mixed import payoffs_of
from gpupricer.dates.calendar import Moment
from gpupricer.marketdata.markets import Markets
from gpupricer.quotes import parity
from gpupricer.quotes.market_quotes import Quotes
from gpupricer.trades.batch import Trades
from gpupricer.valuation.positions import Positions, held_once, trades_on

IMPLIED = tuple(HIDDEN + name for name in ("implied spot", "forward", "discount"))
"""The columns that put-call parity has filled, once the whole book is read."""


@dataclass(frozen=True)
class Rows:
    frame: pl.DataFrame
    """The book's own columns."""
    terms: list[pl.Series]
    """Columns for the fields that it holds in some other way."""
    ids: pl.Series
    """Each row's id or else its symbol, or null."""
    positions: Positions
    markets: Markets
    places: Array
    """Each trade's row in the frame."""
    is_past: Array
    """Rows that are sound, but whose expiry date has gone."""
    messages: dict[int, str]
    """The reason for each invalid row, and for each note that has been called."""
    currency: pl.Series | None
    """The currency of each row's amounts, or None if the book and its market name no currency."""
    own_currency: pl.Series | None
    """The same, before `--currency` converts them."""
    asset_currencies: list[pl.Series]
    gaps: dict[int, str]
    """The reason for each sound row that has no quote."""
    units: Array
    """Each trade's quantity times its multiplier and its exchange rate, and below 0 for a sale."""
    quotes: Quotes
    start: Moment
    names: pl.Series | None
    """Each row's underlying."""

    @cached_property
    def underlying(self) -> pl.Series | None:
        """Each trade's underlying."""
        return None if self.names is None else symbols.underlyings(self.names.gather(self.places))

    @cached_property
    def trades(self) -> Trades:
        """The positions on today's markets."""
        return trades_on(self.positions, self.markets)

    def trades_under(self, sticky: int) -> Trades:
        """Return the same, for Greeks that follow this rule for how the smile moves."""
        return (
            trades_on(self.positions, self.markets.with_sticky(sticky)) if self.markets.uses("surface") else self.trades
        )


def _quantities(cells: Cells) -> Any:
    """Return each row's quantity. Where that is blank, it is the long quantity less the short."""
    quantity, has_own = cells.number("quantity", checks.FINITE, 1.0), cells.filled("quantity")
    long, short = (cells.number(f"{way}_quantity", checks.FINITE, 0.0) for way in ("long", "short"))
    if not (has_sides := cells.filled("long_quantity") | cells.filled("short_quantity")).any():
        warn_of_blanks(cells, "quantity", "1")
        return quantity
    net = long - np.abs(short)  # a short position may show its sign too
    cells.reject(~has_own & ~has_sides, "quantity", "and so are the long and the short quantity")
    if (has_own & (net != 0) & (net != quantity) & ~cells.is_bad).any():
        warnings.warn(f"{cells.fields['quantity']!r} is used where it is not long less short", stacklevel=2)
    return np.where(has_own, quantity, net)


def _units(cells: Cells, is_stock: Any) -> Any:
    quantity, side = _quantities(cells), cells.word("side", words.SIDES, 1.0)
    cells.clear("multiplier", is_stock & ("multiplier" in cells.layout.reading.cells))  # that is the options'
    multiplier = cells.number("multiplier", checks.POSITIVE, 1.0)
    warn_of_blanks(cells, "side", "a purchase")
    warn_of_blanks(cells, "multiplier", "1", is_stock)
    if (cells.filled("side") & (side > 0) & (quantity < 0)).any():
        warnings.warn("a purchase of a negative quantity is taken as a sale", stacklevel=2)
    return np.where(side < 0, -np.abs(quantity), quantity) * multiplier  # a sale may show its sign twice


def _quotes(cells: Cells) -> tuple[Quotes, dict[int, str]]:
    """Return the rows' quotes, and why each row that has no quote has none."""

    def column(field: str, **options: Any) -> Array:
        return np.full(cells.size, cells.number(field, checks.FINITE, **options))

    price, bid, ask, layout = column("market_price"), column("bid"), column("ask"), cells.layout
    vol = column("vol", percent_from=PERCENT_FROM[Unit.VOL]) if layout.quoted else price * np.nan
    if layout.is_vendors("market_price"):
        price[price == 0] = np.nan  # no trade
    elif "market_price" in cells.fields and "bid" not in cells.fields and layout.quoted:
        cells.reject(~cells.filled("market_price"), "market_price", "but is required")
    price = np.where(np.isnan(price) & (bid > 0) & (bid <= ask), np.round((bid + ask) / 2, 12), price)
    vol[vol < NO_VOL] = np.nan

    def reason(row: int) -> str:
        if bid[row] > ask[row] > 0:
            return f"the bid, {bid[row]:.10g}, is above the ask, {ask[row]:.10g}"
        if bid[row] > 0 or ask[row] > 0:
            return f"there is no {'ask' if bid[row] > 0 else 'bid'}, and one side alone has no mid"
        return "there is no quote"

    gaps = np.flatnonzero(np.isnan(price) & np.isnan(vol) & ~cells.is_bad).tolist()
    return Quotes(price, bid, ask, vol), {row: reason(row) for row in gaps}


def _shown_terms(cells: Cells, terms: ContractCells, quotes: Quotes) -> list[pl.Series]:
    """Return the columns that say what was priced: what is set or found elsewhere, and a vendor's quote in the book's
    words.
    """
    layout, frame = cells.layout, cells.frame
    shown = {field: cells.column(field) for field, name in layout.fields.items() if name.startswith(HIDDEN)}
    is_chain = layout.quoted and not layout.is_own
    if is_chain and not layout.is_plain("right"):
        sign = pl.Series(np.broadcast_to(terms.get("sign"), cells.size))
        shown["right"] = sign.replace_strict([1.0, -1.0], ["call", "put"], default=None, return_dtype=pl.String)
    if layout.strike_unit != 1 or (is_chain and not layout.is_plain("strike")):
        shown["strike"] = pl.Series(np.broadcast_to(terms.get("strike"), cells.size), nan_to_null=True)
    if is_chain and "vol" not in layout.fields and layout.fields.get("market_price") != "market_price":
        shown["market_price"] = pl.Series(quotes.price, nan_to_null=True)
    for name, column in zip(("spot", "forward", "discount"), IMPLIED, strict=True):
        if column in frame.columns and name not in layout.fields:
            shown[name] = frame[column]
    first = ("underlying", "right", "strike", "expiry")
    return [shown[name].alias(name) for name in dict.fromkeys((*first, *shown)) if name in shown]


def rows_of(cells: Cells, markets: MarketSources | None, history: History | None) -> Rows:
    terms, layout, frame = ContractCells(cells), cells.layout, cells.frame
    is_past = terms.basics(markets)
    implied = [frame[name].to_numpy() for name in IMPLIED if name in frame.columns]
    if implied:
        terms.columns["spot"] = implied[0]
    if not layout.quoted:
        terms.model()
    terms.exercise()
    terms.payoff()
    terms.barriers()
    terms.surfaces(terms.is_plain(), np.bool_(bool(implied) or not layout.reading.imply_forwards))
    further = OtherAssets(terms, markets) if layout.may_have_several_assets and not layout.quoted else None
    forwards = GivenForwards(cells) if {"forward", "discount"} & set(cells.fields) else None
    others, counts = (further.terms, further.counts) if further else ([], 1)
    currency, of_assets = (None, []) if layout.quoted else quantos.read(terms, others, counts, markets)
    rates = row_currencies.exchange_rates(cells, currency, markets) if not layout.quoted else 1.0
    called = Seasoning(history, terms, others, counts).called if history is not None else {}
    is_past = is_past | np.isin(np.arange(cells.size), list(called)) if called else is_past
    units, gaps = _units(cells, terms.get("payoff") == STOCK.code) * rates, dict[int, str]()
    quotes = Quotes(*np.broadcast_to(np.nan, (4, cells.size)))
    if layout.reads_quotes:
        quotes, gaps = _quotes(cells)
    if implied:
        cells.mark(np.isnan(implied[1]) & ~is_past, lambda _: parity.NO_PAIRS)

    places = np.flatnonzero(~(cells.is_bad | is_past))
    own = slice(None) if places.size == cells.size else places
    trades = trades_of(terms, own, places.size)
    if implied:
        trades = parity.on_forwards(trades, implied[1][own], implied[2][own])
    trades = forwards.applied(trades, own) if forwards else trades
    trades = further.joined(trades, own) if further else trades
    if terms.fixes_today.any():
        trades = trades.replace(**with_fixings(trades, 1.0 * terms.fixes_today[own]))
    for payoff, here in payoffs_of(trades) if terms.looks_back_today.any() and trades.size else ():
        if payoff.extreme and payoff.passing:
            trades = trades.replace_where(here, **payoff.passing(trades))
    trades = hedges.at_todays_prices(with_knock_ins(starting_later(trades)))
    units, *start = (np.broadcast_to(column, cells.size)[own] for column in (units, *cells.start))
    name = cells.fields.get("id") or cells.fields.get("symbol")
    return Rows(
        pl.DataFrame([frame[name] for name in layout.names]),
        _shown_terms(cells, terms, quotes),
        frame[name] if name else pl.repeat(None, cells.size, dtype=pl.String, eager=True),
        *held_once(trades),
        places,
        is_past & ~cells.is_bad,
        called | cells.messages,
        currency
        if layout.reading.currency is None
        else pl.Series("currency", [layout.reading.reporting_currency] * cells.size, pl.String),
        currency,
        of_assets,
        gaps,
        units,
        quotes.take(own),
        Moment(*start),
        cells.text("underlying") if "underlying" in cells.fields else None,
    )
