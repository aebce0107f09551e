"""The output tables of `scenarios` and `compare`: several rows for each trade."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book import currencies
from gpupricer.book.reader import Book
from gpupricer.book.rows import Rows
from gpupricer.book.tables import Summary, by_currency, position_values, result_columns, spread
from gpupricer.core.arrays import Array
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo.ladders import pinned
from gpupricer.methods import Method, MonteCarlo
from gpupricer.pricing import Priced, Pricer, may_be_simulated, price_trades
from gpupricer.result import METHOD_NAMES, Status
from gpupricer.scenarios import Scenario, shifted

MOST_ROWS_AT_ONCE = 2**17
HALF_WIDTHS = 2
"""A simulation disagrees only beyond this many half-widths, which chance passes once in ten thousand."""
LEAST_SQUARES_BIAS = 0.01


def _labelled(batches: Iterator[Rows]) -> Iterator[tuple[Rows, pl.DataFrame]]:
    """Each chunk with its rows' numbers, from 1, and their ids."""
    done = 0
    for rows in batches:
        yield rows, pl.DataFrame({"row": np.arange(done + 1, done + len(rows.ids) + 1), "id": rows.ids.cast(pl.String)})
        done += len(rows.ids)


def _repeated(rows: Rows, times: int) -> Rows:
    """Each row so many times over, as `result_columns` needs it."""

    def copies(places: Any) -> Array:
        return (times * np.array(places, np.int64)[:, None] + np.arange(times)).ravel()

    texts = (text for text in rows.messages.values() for _ in range(times))
    messages = dict(zip(copies(list(rows.messages)).tolist(), texts, strict=True))
    return replace(rows, places=copies(rows.places), is_past=rows.is_past.repeat(times), messages=messages)


def scenarios(
    book: Book,
    cases: Sequence[Scenario],
    method: Method | None,
    job: Job,
    summary: Summary,
    pricer: Pricer = price_trades,
) -> Iterator[pl.DataFrame]:
    """A row for each trade and scenario, and last each currency's totals.

    A trade with no price in some scenario is in no total.
    A chunk's trades are priced under all scenarios in one batch, so a scenario costs no more for there being many.
    """
    totals, shifts, count = dict[str | None, Array](), np.array(cases, float).T, len(cases)
    unshifted = np.flatnonzero(~shifts.any(axis=0))
    for rows, labels in _labelled(book.rows(max(MOST_ROWS_AT_ONCE // count, 1))):
        trades, simulation = rows.trades, method or MonteCarlo()
        copies = np.arange(trades.size).repeat(count)
        with np.errstate(all="ignore"):
            if isinstance(simulation, MonteCarlo):
                trades = pinned(trades, simulation, job, partial(may_be_simulated, method=method))
            scenario = Scenario(*np.tile(shifts, trades.size))
            moved = shifted(trades.take(copies).renumbered(), scenario, book.calendar.days_in_year)
        result = pricer(moved, method, summary.watched(job, book, moved.size))
        values = position_values(rows.units[copies], moved, result.values.price).reshape(-1, count)
        if unshifted.size:
            base = values[:, unshifted[0]]
        else:
            base = position_values(rows.units, trades, pricer(trades, method, job).values.price)
        summary.add_values(rows, base)
        changes = values - base[:, None] + 0.0
        for code, own in by_currency(rows):
            totals[code] = totals.get(code, 0) + changes[own][np.isfinite(changes[own]).all(axis=1)].sum(axis=0)
        labels = labels if rows.currency is None else labels.hstack([rows.currency])

        each = _repeated(rows, count)
        columns = list(map(pl.Series, Scenario._fields, np.tile(shifts, labels.height)))
        columns.append(pl.Series("pnl", spread(each, changes.ravel(), 0, np.nan), nan_to_null=True))
        table = labels[np.arange(labels.height).repeat(count)].hstack(columns + result_columns(each, result, summary))
        table = table.select(pl.repeat("trade", table.height, eager=True).alias("scope"), pl.all())
        yield table
    sums = [table.clear()]
    for code in currencies.in_order(set(totals)):
        total = {"scope": ["total"] * count, **dict(zip(Scenario._fields, shifts, strict=True))}
        total |= {"currency": pl.Series([code] * count, dtype=pl.String)} if "currency" in table.columns else {}
        sums.append(pl.DataFrame(total | {"pnl": totals.get(code, np.zeros(count))}))
    yield pl.concat(sums, how="diagonal")


def _timed(rows: Rows, method: Method, job: Job) -> tuple[Priced, Array]:
    """Each kind of trade is timed apart, after a small run that builds its kernel."""
    trades = rows.trades
    priced, seconds = Priced.empty(trades.size, False), np.zeros(trades.size)
    for _, places in trades.by_kind():
        places = np.arange(trades.size) if places is None else places
        brief = replace(method, paths=512) if isinstance(method, MonteCarlo) else method
        price_trades(trades.take(places[:1]).renumbered(), brief, replace(job, tol=1e-2, progress=None))
        start = time.perf_counter()
        priced.put(places, price_trades(trades.take(places).renumbered(), method, job))
        seconds[places] = (time.perf_counter() - start) / places.size
    return priced, seconds


def _disagreements(rows: Rows, results: Sequence[Priced]) -> Array:
    """For each method and trade: whether its interval misses another method's."""
    price, error = (np.array([getattr(result.values, name) for result in results]) for name in ("price", "error"))
    is_simulated = np.array([result.method for result in results]) == METHOD_NAMES.index("mc")
    reach = error * np.where(is_simulated, HALF_WIDTHS, 1) + 1e-9 * rows.trades.spot
    low = price - reach
    high = price + reach + LEAST_SQUARES_BIAS * np.abs(price) * is_simulated * (rows.trades.exercise > 0)
    return ((low[:, None] > high[None]) | (high[:, None] < low[None])).any(axis=1)


def compare(book: Book, methods: Sequence[Method], job: Job, summary: Summary) -> Iterator[pl.DataFrame]:
    """A row for each trade and each method that applies. A trade that needs no method, or has none, gets one."""
    for rows, labels in _labelled(book.rows(MOST_ROWS_AT_ONCE // len(methods))):
        jobs = (summary.watched(job, book, rows.trades.size, k, len(methods)) for k in range(len(methods)))
        # A simulation runs its usual paths: `tol` would ask far more of it than a comparison needs.
        timed = [
            _timed(rows, m, replace(j, tol=None) if isinstance(m, MonteCarlo) else j)
            for m, j in zip(methods, jobs, strict=True)
        ]
        flags, tables = _disagreements(rows, [result for result, _ in timed]), []
        for method, (result, seconds), flagged in zip(methods, timed, flags, strict=True):
            price, error, used, *rest = result_columns(rows, result, Summary())
            seconds_column = pl.Series("seconds", spread(rows, seconds, 0, 0))
            disagrees = pl.Series("disagrees", spread(rows, flagged, False, False))
            applies = (used == method.name) & (rest[0] != Status.UNSUPPORTED.name.lower())
            columns = [used, price, error, seconds_column, disagrees, *rest]
            tables.append(labels.hstack([*columns, applies.fill_null(False).alias("applies")]))
        is_only = ~pl.col("applies").any().over("row") & pl.col("row").is_first_distinct()
        table = pl.concat(tables).filter(pl.col("applies") | is_only).drop("applies").sort("row", maintain_order=True)
        summary.counts.update(table["status"].to_list() + ["disagrees"] * int(table["disagrees"].sum()))
        yield table
