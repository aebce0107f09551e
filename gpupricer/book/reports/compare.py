"""The output table of `compare`: each trade's price by every method that applies."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array
from gpupricer.book.parse.reader import Book
from gpupricer.book.parse.rows import Rows
from gpupricer.book.reports.prices import Summary, result_columns, spread
from gpupricer.book.reports.scenarios import MOST_ROWS_AT_ONCE, labelled
from gpupricer.contracts.kinds import by_kind
from gpupricer.engines.job import Job
from gpupricer.methods import Method, MonteCarlo
from gpupricer.result import METHOD_NAMES, Status
from gpupricer.valuation.dispatch import price_trades
from gpupricer.valuation.results import Priced

HALF_WIDTHS = 2
"""A simulation disagrees only beyond this many half-widths, which chance passes once in ten thousand."""
LEAST_SQUARES_BIAS = 0.01


def _timed(rows: Rows, method: Method, job: Job) -> tuple[Priced, Array]:
    """Price the rows by one method, and time them.

    Each kind of trade is timed apart, after a small run that builds its kernel.
    """
    trades = rows.trades
    priced, seconds = Priced.empty(trades.size, False), np.zeros(trades.size)
    for _, places in by_kind(trades):
        places = np.arange(trades.size) if places is None else places
        brief = replace(method, paths=512) if isinstance(method, MonteCarlo) else method
        price_trades(trades.take(places[:1]).renumbered(), brief, replace(job, tol=1e-2, progress=None))
        start = time.perf_counter()
        priced.put(places, price_trades(trades.take(places).renumbered(), method, job))
        seconds[places] = (time.perf_counter() - start) / places.size
    return priced, seconds


def _disagreements(rows: Rows, results: Sequence[Priced]) -> Array:
    """Return, for each method and trade, whether its interval misses another method's."""
    price, error = (np.array([getattr(result.values, name) for result in results]) for name in ("price", "error"))
    is_simulated = np.array([result.method for result in results]) == METHOD_NAMES.index("mc")
    reach = error * np.where(is_simulated, HALF_WIDTHS, 1) + 1e-9 * rows.trades.spot
    low = price - reach
    high = price + reach + LEAST_SQUARES_BIAS * np.abs(price) * is_simulated * (rows.trades.exercise > 0)
    return ((low[:, None] > high[None]) | (high[:, None] < low[None])).any(axis=1)


def compare(book: Book, methods: Sequence[Method], job: Job, summary: Summary) -> Iterator[pl.DataFrame]:
    """Yield a row for each trade and each method that applies. A trade that needs no method, or has none, gets one."""
    for rows, labels in labelled(book.rows(MOST_ROWS_AT_ONCE // len(methods))):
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
