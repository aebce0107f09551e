"""The output table of `explain`: the change in a book's value between two markets, taken apart by its causes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import fields, replace
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base.arrays import SAME_DATE, Array
from gpupricer.book.parse.market_entry import Entry
from gpupricer.book.parse.mixed_markets import with_earlier
from gpupricer.book.parse.reader import Book
from gpupricer.book.parse.rows import Rows
from gpupricer.book.reports.prices import Summary, message_column, spread
from gpupricer.book.reports.totals import Totals
from gpupricer.book.schema.read_options import EarlierReadOptions
from gpupricer.contracts.forward import FUTURE, STOCK
from gpupricer.engines.hedges import forward_prices
from gpupricer.engines.job import Greek, Job, Values
from gpupricer.engines.risk_factors import vol_level
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.moves import RiskFactor
from gpupricer.methods import Method
from gpupricer.result import STATUS_NAMES, Status
from gpupricer.trades.batch import Trades
from gpupricer.trades.bumps import bumped
from gpupricer.trades.flat_curves import flattened
from gpupricer.valuation.results import Priced, Pricer
from gpupricer.valuation.scenarios import later

STEPS = ("pnl_time", "pnl_spot", "pnl_vol", "pnl_rate", "pnl_dividends", "pnl_fx")
COLUMNS = ("value_before", "value", "cash", "pnl", *STEPS, "predicted", "unexplained", "pnl_error")
ROWS_AT_ONCE = 2**15


def earlier_book(book: Book, before: Any, before_as_of: Any, job: Job) -> Book:
    """Return the same book on the earlier market."""
    reading = book.layout.reading
    if not reading.markets or before is None or before_as_of is None:
        raise InvalidInput("explain needs two markets and their dates: give --market, --before and --before-as-of")
    given = {field.name: getattr(reading, field.name) for field in fields(reading)}
    earlier = EarlierReadOptions(**given | {"market": before, "as_of": before_as_of}, today=reading.timing.as_of)
    if earlier.timing.lead < 0:
        raise InvalidInput(f"before_as_of is {earlier.timing.as_of}, but must be no later than {reading.timing.as_of}")
    return Book(book, earlier, job, grouped=True)


class _Chunk:
    """Some rows, as they are read on each market along the way. Each amount is for one of the earlier day's trades."""

    def __init__(
        self, before: Rows, later_rows: Sequence[Rows], method: Method | None, job: Job, pricer: Pricer
    ) -> None:
        self.before, self._rows, self._method, self._job, self._pricer = before, later_rows, method, job, pricer
        self.reasons = {row: f"on the earlier market, {text}" for row, text in before.messages.items()}
        self.status = np.zeros(len(before.ids), np.int8)
        for rows in later_rows:
            self.reasons |= rows.messages

    def _aligned(self, rows: Rows, values: Any, past: float = 0) -> Array:
        return spread(rows, values + np.zeros(len(rows.places)), past, np.nan)[self.before.places]

    def _as_struck(self, rows: Rows, trades: Trades) -> Trades:
        """Give futures their earlier strikes, since one that has none is struck afresh on each market."""
        strikes = spread(self.before, self.before.trades.strike, np.nan, np.nan)[rows.places]
        return trades.replace_where((trades.payoff == FUTURE.code) & np.isfinite(strikes), strike=strikes)

    def _solved(self, rows: Rows, trades: Trades, greeks: bool = False, own: Any = slice(None)) -> Values:
        """Price these of a reading's trades in domestic currency. The others get NaN."""
        own, priced = np.arange(trades.size)[own], Priced.empty(trades.size, greeks * max(trades.asset_count, 1))
        priced.values.price[:] = np.nan
        if own.size:
            part = self._as_struck(rows, trades).take(own).renumbered().replace(foreign=0.0)
            priced.put(own, self._pricer(part, self._method, replace(self._job, greeks=greeks)))
        for refusal in priced.refusals:
            self.reasons |= dict(zip(rows.places[refusal.rows].tolist(), refusal.messages, strict=True))
        self.status[rows.places] = np.maximum(
            self.status[rows.places], priced.status * (priced.status >= Status.INEXACT)
        )
        return priced.values

    def _of_asset(self, rows: Rows, k: int, number: Callable[[Trades], Any]) -> Array:
        """Return a number of each trade's asset on a later market, or NaN if the trade has ended."""
        has_it = rows.places.size and k < max(rows.trades.asset_count, 1)
        return self._aligned(rows, number(rows.trades.asset(k)) if has_it else np.nan, np.nan)

    def _predicted(self, trades: Trades, aged: Trades, greeks: Array, years: float) -> Array:
        """Return what the earlier day's Greeks make of the moves. `aged` has felt those of time and the spot."""
        _, with_vol, _, today = self._rows

        def change(k: int, number: Callable[[Trades], Any]) -> Array:
            return np.nan_to_num(self._of_asset(today, k, number) - self._of_asset(with_vol, k, number))

        by_rate = change(0, lambda asset: flattened(asset).rate)
        total = greeks[Greek.THETA] * np.minimum(years, trades.expiry) + greeks[Greek.RHO] * by_rate
        for k, (old, new) in enumerate(zip(trades.assets_in_turn(), aged.assets_in_turn(), strict=True)):
            delta, gamma, vega = (np.nan_to_num(greeks[Greek.row(greek, k)]) for greek in Greek.BY_ASSET)
            move, by_vol = new.spot - old.spot, np.nan_to_num(self._of_asset(with_vol, k, vol_level) - vol_level(new))
            carry = change(k, lambda asset: np.log(forward_prices(asset))) - by_rate * new.expiry * (1 - new.future)
            total += delta * (move + old.spot * carry) + gamma * move**2 / 2 + vega * by_vol
        return total

    def amounts(self, sticky: int, years: float, spotted: Rows, has_history: bool) -> Array:
        """Return each trade's `COLUMNS`. `spotted` is read on the earlier day, but at today's spots."""
        before, (with_spot, *others) = self.before, self._rows
        first = self._solved(before, trades := before.trades_under(sticky), greeks=True)
        moved = trades
        for k, asset in enumerate(trades.assets_in_turn()):
            move = np.nan_to_num(self._of_asset(spotted, k, lambda own: own.spot) - asset.spot)
            moved = bumped(moved, RiskFactor(k, "spot"), move)
        aged = later(moved, years + 0 * trades.expiry)
        values = [
            first.price,
            *(self._solved(before, each).price for each in (later(trades, years + 0 * trades.expiry), aged)),
        ]

        calls = trades.listed("call_times")[0] if trades.uses("call_times") else np.zeros((trades.size, 0))
        pays = ((calls > 0) & (calls < years * (1 - SAME_DATE))).any(axis=1) | (trades.payoff == STOCK.code)
        pays |= with_spot.is_past[before.places]
        has_past = has_history & ((trades.payoff > 0) | (trades.lower > 0) | (trades.upper < np.inf))
        again = np.isin(with_spot.places, before.places[pays | has_past])
        left = self._aligned(with_spot, self._solved(with_spot, with_spot.trades, own=again).price)
        cash, values[2] = np.where(pays, values[2] - left, 0), np.where(has_past & ~pays, left, values[2])

        for rows in others:
            values.append(self._aligned(rows, (last := self._solved(rows, rows.trades)).price) + cash)
        units = np.where(rows.is_past[before.places], before.units, self._aligned(rows, rows.units))
        steps = [*np.diff(values, axis=0) * before.units, (values[-1] - cash) * (units - before.units)]
        assert first.greeks is not None
        predicted = self._predicted(trades, aged, first.greeks, years) * before.units + first.price * (
            units - before.units
        )
        error, pnl = (
            first.error * np.abs(before.units) + self._aligned(rows, last.error) * np.abs(units),
            np.sum(steps, axis=0),
        )
        amounts = first.price * before.units, (values[-1] - cash) * units, cash * before.units
        return np.stack([*amounts, pnl, *steps, predicted, pnl - predicted, error], axis=1)


def _on(book: Book, entries: dict[str, Entry]) -> Book:
    changed = copy(book)
    changed.markets = book.markets and book.markets.holding(entries)
    return changed


def explained(
    book: Book,
    earlier: Book,
    by: Sequence[str] | None,
    method: Method | None,
    job: Job,
    summary: Summary,
    pricer: Pricer,
) -> pl.DataFrame:
    """Return the table. Time and the spot move as in a scenario, and the book is read again for each later step."""
    assert book.markets is not None
    assert earlier.markets is not None
    years, then, kinds = earlier.calendar.lead, earlier.markets.on(earlier.calendar.as_of), ("vol", "rate", "dividends")
    now = book.markets.on(book.calendar.as_of)
    steps = [_on(book, with_earlier(now, then, years, kinds[k:])) for k in range(len(kinds) + 1)]
    moved = {
        name: entry | {"spot": now[name]["spot"]} if "spot" in now.get(name, ()) else entry
        for name, entry in then.items()
    }
    at_todays_spots, totals = _on(earlier, moved), None
    for frame in book.frames(ROWS_AT_ONCE):
        before, spotted = earlier.checked(frame), at_todays_spots.checked(frame)
        totals = totals or Totals(book, by, before, len(COLUMNS))
        chunk = _Chunk(
            before,
            [each.checked(frame) for each in steps],
            method,
            summary.watched(job, book, 6 * frame.height),
            pricer,
        )
        amounts = np.zeros((0, len(COLUMNS)))
        if before.places.size:
            with np.errstate(all="ignore"):
                amounts = chunk.amounts(summary.sticky_of(before, job), years, spotted, book.history is not None)
        is_priced = np.isfinite(amounts[:, :-1].sum(axis=1))
        status = np.where(
            is_priced, chunk.status[before.places], np.maximum(chunk.status[before.places], Status.INVALID)
        )
        summary.count(spread(before, status, Status.EXPIRED, Status.INVALID), STATUS_NAMES)
        summary.add_values(before, np.where(is_priced, amounts[:, 1], np.nan))
        totals.add(before, [amounts], is_priced, message_column(chunk.reasons, frame.height))
    assert totals is not None
    return totals.table(dict.fromkeys(COLUMNS, pl.Float64), lambda sums, _: sums.tolist())
