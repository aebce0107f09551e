"""The output table of `price`: the book's own rows, with results added."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from gpupricer.backends.runner import Progress
from gpupricer.base.arrays import Array
from gpupricer.book.parse.reader import Book
from gpupricer.book.parse.rows import Rows
from gpupricer.book.schema.added_columns import WRITTEN, make_room
from gpupricer.engines.job import Greek, Job
from gpupricer.marketdata.markets import Sticky
from gpupricer.methods import Method
from gpupricer.result import GREEKS, METHOD_NAMES, STATUS_NAMES, Status
from gpupricer.trades.batch import Trades
from gpupricer.valuation.dispatch import price_trades
from gpupricer.valuation.results import Priced, Pricer

_INEXACT = "the error is above the tolerance, and the method has reached its work limit"


@dataclass
class Summary:
    """What a run has seen so far."""

    counts: Counter[str] = field(default_factory=Counter)
    values: dict[str | None, float] = field(default_factory=dict)
    """The book's value in each currency, weighted by quantity, side and multiplier."""
    on_progress: Callable[[float], None] | None = None
    on_build: Callable[[int, int], None] | None = None
    simulated: int = 0
    worst_half_width: float = 0.0
    """The worst of the simulated rows, in their own currency."""
    unfitted: list[str] = field(default_factory=list)
    """The underlyings whose quotes gave no fit."""
    sticky: str | None = None
    """How the smile moved, if that mattered to any row."""
    notes: list[str] = field(default_factory=list)
    """Sentences for the closing summary."""
    sound: tuple[str, ...] = ("ok", "knocked_out", "knocked_in", "expired")

    @property
    def is_sound(self) -> bool:
        return all(status in self.sound for status in self.counts)

    def sticky_of(self, rows: Rows, job: Job) -> int:
        """Return the job's rule for how the smile moves, and note it if these rows have a surface."""
        self.sticky = Sticky.NAMES[job.sticky] if rows.markets.uses("surface") else self.sticky
        return job.sticky

    def add_values(self, rows: Rows, values: Array) -> None:
        """Add each trade's value to its currency's, unless it has none."""
        for currency, own in by_currency(rows):
            self.values[currency] = self.values.get(currency, 0.0) + float(np.nansum(values[own]))

    def count(self, codes: Array, names: Sequence[str]) -> None:
        self.counts += Counter(dict(zip(names, np.bincount(codes).tolist(), strict=False)))

    def watched(self, job: Job, book: Book, trades: int, part: int = 0, parts: int = 1) -> Job:
        """Return a job that reports its progress as one of the `parts` of the chunk in hand."""
        if (report := self.on_progress) is None:
            return job
        before, after = book.share_read

        def on_progress(done: float, total: int) -> None:
            report(before + (after - before) * (part + min(done / max(total, 1), 1)) / parts)

        return replace(job, progress=Progress(on_progress, trades, self.on_build))


def by_currency(rows: Rows) -> Iterator[tuple[str | None, Array | slice]]:
    """Yield each currency with its trades."""
    if rows.currency is None:
        yield None, slice(None)
        return
    own = rows.currency.gather(rows.places)
    yield from ((code, (own.is_null() if code is None else own == code).arg_true().to_numpy()) for code in own.unique())


def spread(rows: Rows, values: Array, past: float, invalid: float) -> Array:
    """Turn a value for each trade into one for each row."""
    if rows.places.size == rows.is_past.size:
        return values
    column = np.empty((rows.is_past.size, *values.shape[1:]), values.dtype)
    column.T[...] = np.where(rows.is_past, past, invalid)
    column[rows.places] = values
    return column


def named(name: str, codes: Array, names: Sequence[str | None]) -> pl.Series:
    return pl.Series(name, names, pl.String).gather(codes)


def message_column(messages: dict[int, str], height: int) -> pl.Series:
    column = pl.repeat(None, height, dtype=pl.String, eager=True).alias("message")
    places = sorted(messages)
    return column.scatter(places, [messages[place] for place in places]) if messages else column


def position_values(units: Array, trades: Trades, price: Array) -> Array:
    """Return each trade's price times its units, in domestic currency."""
    return price * units * (np.where(trades.foreign > 0, trades.spot, 1) if trades.uses("foreign") else 1)


def result_columns(rows: Rows, priced: Priced, summary: Summary, assets: int = 1) -> list[pl.Series]:
    status = spread(rows, priced.status, Status.EXPIRED, Status.INVALID)
    summary.count(status, STATUS_NAMES)
    messages = rows.messages | dict.fromkeys(np.flatnonzero(status == Status.INEXACT).tolist(), _INEXACT)
    for refusal in priced.refusals:
        messages |= dict(zip(rows.places[refusal.rows].tolist(), refusal.messages, strict=True))
    method = np.where(status >= Status.INVALID, len(METHOD_NAMES), spread(rows, priced.method, 0, 0))
    if (errors := priced.values.error[priced.method == METHOD_NAMES.index("mc")]).size:
        summary.simulated += errors.size
        summary.worst_half_width = max(summary.worst_half_width, float(np.fmax.reduce(errors)))

    def numbers(name: str, values: Array) -> pl.Series:
        return pl.Series(name, spread(rows, values, 0, np.nan), nan_to_null=True)

    columns = [numbers("price", priced.values.price), numbers("error", priced.values.error)]
    columns += [named("method", method, (*METHOD_NAMES, None)), named("status", status, STATUS_NAMES)]
    names = [*GREEKS, *(f"{GREEKS[greek]}_{k}" for k in range(2, assets + 1) for greek in Greek.BY_ASSET)]
    blanks = [np.full(len(rows.places), np.nan)] * len(names)
    columns.append(message_column(messages, len(status)))
    for suffix, found in (("", priced.values.greeks), ("_error", priced.values.greek_errors)):
        columns += () if found is None else map(numbers, (name + suffix for name in names), [*found, *blanks])
    return columns


def joined(rows: Rows, results: list[pl.Series]) -> pl.DataFrame:
    added = rows.terms + results
    stale, renamed = make_room(rows.frame.columns, [column.name for column in added])
    for old, new in renamed.items():
        if old in WRITTEN:
            warnings.warn(f"the book's own column {old!r} is kept as {new!r}", stacklevel=2)
    return rows.frame.drop(stale).rename(renamed).hstack(added)


def priced(
    book: Book, method: Method | None, job: Job, summary: Summary, pricer: Pricer = price_trades
) -> Iterator[pl.DataFrame]:
    for rows in book.rows():
        trades = rows.trades_under(summary.sticky_of(rows, job)) if job.greeks else rows.trades
        result = pricer(trades, method, summary.watched(job, book, trades.size))
        summary.add_values(rows, values := position_values(rows.units, trades, result.values.price))
        columns = result_columns(rows, result, summary, book.most_assets if job.greeks else 1)
        if book.layout.reading.currency:
            columns.append(pl.Series("value", spread(rows, values, 0, np.nan), nan_to_null=True))
        yield joined(rows, columns)
