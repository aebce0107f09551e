"""The output tables of `price`, `implied-vol` and `calibrate`: the book's own rows, with results added."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from gpupricer import calibration
from gpupricer.arrays import Array
from gpupricer.book.reader import Book
from gpupricer.book.rows import Rows
from gpupricer.engines.job import Job, Progress
from gpupricer.implied import NOT_MONOTONE, OUTCOME_NAMES, Outcome, invert
from gpupricer.methods import Method
from gpupricer.pricing import Priced, price_trades
from gpupricer.result import GREEKS, METHOD_NAMES, STATUS_NAMES, Status
from gpupricer.trades import Trades

Pricer = Callable[[Trades, Method | None, Job], Priced]
SOUND = ("ok", "knocked_out", "knocked_in", "expired")
_INEXACT = "the error is above the tolerance, and the method has reached its work limit"
_OUTCOME_MESSAGES = {
    Outcome.BELOW_LOWER_BOUND: "market_price is {!r}, below what the option is worth with no volatility",
    Outcome.ABOVE_UPPER_BOUND: "market_price is {!r}, above what the option is worth at any volatility",
    Outcome.NOT_UNIQUE: "market_price is {!r}, which many volatilities give",
    Outcome.UNSUPPORTED: NOT_MONOTONE,
}


@dataclass
class Summary:
    """What a run has seen so far."""

    counts: Counter[str] = field(default_factory=Counter)
    value: float = 0.0
    """In domestic currency, weighted by quantity."""
    on_progress: Callable[[float], None] | None = None

    @property
    def is_sound(self) -> bool:
        return all(status in SOUND for status in self.counts)

    def count(self, codes: Array, names: Sequence[str]) -> None:
        self.counts += Counter(dict(zip(names, np.bincount(codes).tolist(), strict=False)))

    def watched(self, job: Job, book: Book, trades: int, part: int = 0, parts: int = 1) -> Job:
        """A job that reports its progress as one of the `parts` of the chunk in hand."""
        if (report := self.on_progress) is None:
            return job
        before, after = book.share_read

        def on_progress(done: float, total: int) -> None:
            report(before + (after - before) * (part + done / max(total, 1)) / parts)

        return replace(job, progress=Progress(on_progress, trades))


def spread(rows: Rows, values: Array, past: float, invalid: float) -> Array:
    """From a value for each trade to one for each row."""
    if rows.trades.size == rows.frame.height:
        return values
    column = np.where(rows.is_past, past, invalid).astype(values.dtype)
    column[rows.places] = values
    return column


def named(name: str, codes: Array, names: Sequence[str | None]) -> pl.Series:
    return pl.Series(name, names, pl.String).gather(codes)


def message_column(messages: dict[int, str], height: int) -> pl.Series:
    column = pl.repeat(None, height, dtype=pl.String, eager=True).alias("message")
    places = sorted(messages)
    return column.scatter(places, [messages[place] for place in places]) if messages else column


def position_values(rows: Rows, trades: Trades, price: Array) -> Array:
    """Each trade's price times its quantity, in domestic currency."""
    return price * rows.quantity * (np.where(trades.foreign > 0, trades.spot, 1) if trades.uses("foreign") else 1)


def result_columns(rows: Rows, priced: Priced, summary: Summary) -> list[pl.Series]:
    status = spread(rows, priced.status, Status.EXPIRED, Status.INVALID)
    summary.count(status, STATUS_NAMES)
    messages = rows.messages | dict.fromkeys(np.flatnonzero(status == Status.INEXACT).tolist(), _INEXACT)
    for refusal in priced.refusals:
        messages |= dict(zip(rows.places[refusal.rows].tolist(), refusal.messages, strict=True))
    method = np.where(status >= Status.INVALID, len(METHOD_NAMES), spread(rows, priced.method, 0, 0))

    def numbers(name: str, values: Array) -> pl.Series:
        return pl.Series(name, spread(rows, values, 0, np.nan), nan_to_null=True)

    columns = [numbers("price", priced.values.price), numbers("error", priced.values.error)]
    columns += [named("method", method, (*METHOD_NAMES, None)), named("status", status, STATUS_NAMES)]
    greeks = () if priced.values.greeks is None else map(numbers, GREEKS, priced.values.greeks)
    return [*columns, message_column(messages, len(status)), *greeks]


def _joined(book: Book, rows: Rows, added: list[pl.Series]) -> pl.DataFrame:
    stale, renamed = book.header.make_room([column.name for column in added])
    for old, new in renamed.items():
        warnings.warn(f"the book's own column {old!r} is kept as {new!r}", stacklevel=2)
    return rows.frame.drop(stale).rename(renamed).hstack(added)


def priced(
    book: Book, method: Method | None, job: Job, summary: Summary, pricer: Pricer = price_trades
) -> Iterator[pl.DataFrame]:
    for rows in book.rows():
        result = pricer(rows.trades, method, summary.watched(job, book, rows.trades.size))
        summary.value += float(np.nansum(position_values(rows, rows.trades, result.values.price)))
        yield _joined(book, rows, result_columns(rows, result, summary))


def _quote_columns(rows: Rows, vol: Array, outcomes: Array, summary: Summary, unsupported: str) -> list[pl.Series]:
    names = (*OUTCOME_NAMES, "expired", "invalid")
    status = spread(rows, outcomes, names.index("expired"), names.index("invalid"))
    summary.count(status, names)
    texts: dict[Any, str] = _OUTCOME_MESSAGES | {Outcome.UNSUPPORTED: unsupported}
    faults = {
        int(rows.places[k]): texts[outcomes[k]].format(float(rows.market_price[k])) for k in np.flatnonzero(outcomes)
    }
    vols = pl.Series("implied_vol", spread(rows, vol, np.nan, np.nan), nan_to_null=True)
    return [vols, named("status", status, names), message_column(rows.messages | faults, len(status))]


def implied(book: Book, job: Job, summary: Summary) -> Iterator[pl.DataFrame]:
    for rows in book.rows():
        vol, outcomes = invert(rows.trades, rows.market_price, job)
        yield _joined(book, rows, _quote_columns(rows, vol, outcomes, summary, NOT_MONOTONE))
        if summary.on_progress:
            summary.on_progress(book.share_read[1])


def calibrated(book: Book, model: type, job: Job, summary: Summary) -> tuple[calibration.Calibration, pl.DataFrame]:
    """The fit to every usable quote. The others are marked and left out."""
    rows = book.whole()
    trades, usable = rows.trades, np.zeros(rows.trades.size, bool)
    for kind, places in trades.by_kind():
        usable[slice(None) if places is None else places] = kind.plain and not kind.payoff
    vol, outcomes = np.full(trades.size, np.nan), np.full(trades.size, Outcome.UNSUPPORTED, np.int8)
    vol[usable], outcomes[usable] = invert(trades.take(np.flatnonzero(usable)), rows.market_price[usable], job)
    used = np.flatnonzero(outcomes == Outcome.OK)
    fit = calibration.fit(model, trades.take(used), vol[used], job)
    errors = np.full(rows.frame.height, np.nan)
    errors[rows.places[used]] = fit.errors
    vols, *rest = _quote_columns(rows, vol, outcomes, summary, calibration.ONLY_EUROPEANS)
    misses = pl.Series("vol_error", errors, nan_to_null=True)
    return fit, _joined(book, rows, [vols, (vols + misses / 100).alias("model_vol"), misses, *rest])
