"""Turns a book of quotes into a `Chain`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base.fields import CURVES
from gpupricer.book.chain import Chain
from gpupricer.book.formats import frames
from gpupricer.book.parse.reader import Book, chains
from gpupricer.book.reports.prices import joined, message_column
from gpupricer.contracts import Option
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.values import Market
from gpupricer.quotes import market_quotes
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.terms import Exercise
from gpupricer.valuation.broadcast import values_of
from gpupricer.valuation.dispatch import price_trades


def _market(trades: Trades) -> Market:
    """Return the trades' one market.

    A `Market` has one curve of each kind and one list of dividends, where a book has them by the row.
    """
    first, flat = values_of(trades.take(np.arange(1)))[1], flattened(trades)
    if np.ptp(trades.dividends):
        raise InvalidInput("the quotes have different dividends, but a chain has one list: read each underlying apart")

    def rates(name: str) -> Any:
        curve = trades[CURVES[name]]
        return getattr(first if curve.min() == curve.max() > 0 else flat, name)

    if trades.future.all() and (flat.rate == flat.dividend_yield).all():
        return Market(trades.spot, rates("rate"), future=True)
    paid = flat.dividend_yield if first.future else rates("dividend_yield")
    return Market(trades.spot, rates("rate"), paid, first.dividends)


def chain_of(given: Any, book: Book, job: Job) -> Chain:
    rows = book.whole()
    trades, prices = rows.trades, rows.quotes.price.copy()
    if (by_vol := np.flatnonzero(np.isnan(prices) & (rows.quotes.vol > 0))).size:
        prices[by_vol] = price_trades(
            trades.replace(vol=rows.quotes.vol).take(by_vol).renumbered(), None, job
        ).values.price
    is_plain = market_quotes.is_vanilla(trades) & (trades.exercise != Exercise.BERMUDAN)
    reasons = dict.fromkeys(rows.places[~is_plain].tolist(), "a chain holds European and American calls and puts")
    reasons |= rows.gaps | rows.messages
    reasons |= dict.fromkeys([*np.flatnonzero(rows.is_past), *rows.places[trades.expiry == 0]], "it has no time to run")
    kept = np.flatnonzero(is_plain & (trades.expiry > 0) & np.isfinite(prices))
    if not kept.size:
        raise InvalidInput(
            "the book has no usable quote" + "".join(f": {reason}" for reason in list(reasons.values())[:1])
        )
    if len(names := [name for name, _ in chains(rows)]) > 1:
        warnings.warn(
            f"the book holds {len(names)} chains, such as {names[0]} and {names[1]}: fit each apart", stacklevel=3
        )

    trades, prices, (_, bid, ask, _) = trades.take(kept), prices[kept], rows.quotes.take(kept)
    is_foreign = trades.foreign.all()
    unit = np.where((trades.foreign > 0) & ~is_foreign, trades.spot, 1)
    styles = np.where(trades.exercise > 0, "american", "european")
    option = Option(
        np.where(trades.sign > 0, "call", "put"),
        trades.strike,
        trades.expiry,
        exercise=styles if np.ptp(trades.exercise) else str(styles[0]),
        settle_in="foreign" if is_foreign else "domestic",
    )
    is_kept = pl.Series(np.isin(np.arange(rows.frame.height), rows.places[kept]))
    table = joined(rows, []).filter(is_kept)
    left_out = joined(rows, [message_column({int(k): v for k, v in reasons.items()}, len(is_kept))]).filter(~is_kept)
    tables = (frames.like(given, frame) for frame in (table, left_out))
    return Chain(option, _market(trades), prices * unit, bid * unit, ask * unit, *tables)
