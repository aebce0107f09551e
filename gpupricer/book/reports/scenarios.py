"""The output table of `scenarios`: a row for each trade and scenario, and then the totals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array
from gpupricer.book.parse.reader import Book
from gpupricer.book.parse.rows import Rows
from gpupricer.book.reports.prices import Summary, by_currency, position_values, result_columns, spread
from gpupricer.book.schema import currencies
from gpupricer.engines.job import Job
from gpupricer.methods import Method
from gpupricer.valuation.dispatch import price_trades
from gpupricer.valuation.plans import Plan
from gpupricer.valuation.results import Pricer
from gpupricer.valuation.scenarios import Scenario

MOST_ROWS_AT_ONCE = 2**17


def labelled(batches: Iterator[Rows]) -> Iterator[tuple[Rows, pl.DataFrame]]:
    """Yield each chunk with its rows' numbers, from 1, and their ids."""
    done = 0
    for rows in batches:
        yield rows, pl.DataFrame({"row": np.arange(done + 1, done + len(rows.ids) + 1), "id": rows.ids.cast(pl.String)})
        done += len(rows.ids)


def _repeated(rows: Rows, times: int) -> Rows:
    """Return each row so many times over, as `result_columns` needs it."""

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
    """Yield a row for each trade and scenario, and last each currency's totals.

    A trade with no price in some scenario is in no total. A chunk's trades are priced under all scenarios in one batch,
    so a scenario costs no more for there being many.
    """
    totals, shifts, count = dict[str | None, Array](), np.array(cases, float).T, len(cases)
    unshifted = np.flatnonzero(~shifts.any(axis=0))
    for rows, labels in labelled(book.rows(max(MOST_ROWS_AT_ONCE // count, 1))):
        markets = rows.markets.with_sticky(summary.sticky_of(rows, job))
        plan, size = Plan.of(rows.positions, markets, method, job, pricer), len(rows.places)
        moved, result = plan.run(cases, book.calendar.days_in_year, summary.watched(job, book, size * count))
        values = position_values(rows.units.repeat(count), moved, result.values.price).reshape(-1, count)
        if unshifted.size:
            base = values[:, unshifted[0]]
        else:
            today, priced = plan.run([Scenario()], book.calendar.days_in_year, job)
            base = position_values(rows.units, today, priced.values.price)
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
