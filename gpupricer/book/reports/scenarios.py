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
from gpupricer.book.parse.shock_tables import shocks_of, warn_of_unused
from gpupricer.book.reports.prices import Summary, by_currency, result_columns, spread
from gpupricer.book.reports.revalued_rows import CELLS_AT_ONCE, Amounts, PlannedRows, note_repairs
from gpupricer.book.schema import currencies
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.engines.job import Job, Values
from gpupricer.errors import InvalidInput, Refusal
from gpupricer.marketdata.shocks import Shocks
from gpupricer.methods import Method
from gpupricer.result import Status
from gpupricer.valuation.plans import Plan, Scenarios
from gpupricer.valuation.results import Priced, Pricer
from gpupricer.valuation.revaluation import Changes
from gpupricer.valuation.scenarios import Scenario, as_shocks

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


class Table:
    """Makes a row for each trade and scenario, and last each currency's totals.

    A trade with no price in some scenario is in no total.
    """

    def __init__(self, scenarios: pl.DataFrame, summary: Summary) -> None:
        """`scenarios` has the columns that tell them apart."""
        self._scenarios, self._summary, self._totals = scenarios, summary, dict[str | None, Array]()
        self._empty = pl.DataFrame()

    def of_trades(self, rows: Rows, labels: pl.DataFrame, amounts: Amounts, priced: Priced) -> pl.DataFrame:
        count, is_whole = self._scenarios.height, np.isfinite(amounts.pnl.sum(axis=1))
        for code, own in by_currency(rows):
            sums = [each[own][is_whole[own]].sum(axis=0) for each in (amounts.pnl, amounts.error)]
            self._totals[code] = self._totals.get(code, 0) + np.stack(sums)
        labels, each = labels if rows.currency is None else labels.hstack([rows.currency]), _repeated(rows, count)
        pnl, error = (
            pl.Series(name, spread(each, table.ravel(), 0, np.nan), nan_to_null=True)
            for name, table in (("pnl", amounts.pnl), ("pnl_error", amounts.error))
        )
        table = labels[np.arange(labels.height).repeat(count)].hstack(
            self._scenarios[np.tile(np.arange(count), labels.height)]
        )
        table = table.hstack([pnl, *result_columns(each, priced, self._summary), error])
        table = table.select(pl.repeat("trade", table.height, eager=True).alias("scope"), pl.all())
        self._empty = table.clear()
        return table

    def totals(self) -> pl.DataFrame:
        sums, count = [self._empty], self._scenarios.height
        for code in currencies.in_order(set(self._totals)):
            pnl, error = self._totals.get(code, np.zeros((2, count)))
            named = (
                {"currency": pl.Series([code] * count, dtype=pl.String)} if "currency" in self._empty.columns else {}
            )
            own = pl.DataFrame({"scope": ["total"] * count, "pnl": pnl, "pnl_error": error} | named)
            sums.append(own.hstack(self._scenarios).fill_nan(None))
        return pl.concat(sums, how="diagonal")


def as_prices(plan: Plan, changes: Changes) -> Priced:
    """Return each trade's price in each scenario, with the error of its change. Both are in domestic currency."""
    count, status = changes.pnl.shape[1], changes.status.ravel()
    values = Values((plan.base.value[:, None] + changes.pnl).ravel(), changes.error.ravel())
    lacking = np.flatnonzero(status >= Status.INVALID)
    refusal = Refusal(InvalidInput, lacking, [changes.reasons[row] for row in (lacking // count).tolist()])
    return Priced(values, status, plan.base.priced.method.repeat(count), [refusal])


def _under_shocks(
    book: Book, shocks: Shocks, method: Method | None, job: Job, summary: Summary, pricer: Pricer
) -> Iterator[pl.DataFrame]:
    table = Table(pl.DataFrame({"scenario": shocks.labels}), summary)
    for rows, labels in labelled(book.rows(max(CELLS_AT_ONCE // 4 // shocks.count, 1))):
        amounts = (planned := PlannedRows(book, rows, method, job, summary, pricer)).revalued(shocks)
        summary.add_values(rows, amounts.value)
        yield table.of_trades(rows, labels, amounts, as_prices(planned.plan, amounts.changes))
    warn_of_unused(shocks)
    note_repairs(shocks)
    yield table.totals()


def _on_ladder(
    book: Book, shocks: Shocks, method: Method | None, job: Job, summary: Summary, pricer: Pricer
) -> Iterator[pl.DataFrame]:
    """Yield the table of a ladder. Every cell is solved, since its `error` and `tol` are those of its price."""
    count = shocks.count
    table = Table(pl.DataFrame(shocks.values, Scenario._fields, orient="row"), summary)
    for rows, labels in labelled(book.rows(max(MOST_ROWS_AT_ONCE // count, 1))):
        planned, cells = (
            PlannedRows(book, rows, method, job, summary, pricer, by_name=False),
            np.arange(len(rows.places) * count),
        )
        plan, places = planned.plan, cells // count
        trades = Scenarios(plan, shocks).trades(places, cells % count) if cells.size else plan.today
        solved = plan.solve(trades, summary.watched(job, book, cells.size))
        pnl, error = solved.value - plan.base.value[places], solved.error_from(plan.base, places)
        changes = Changes(pnl.reshape(-1, count), error.reshape(-1, count), solved.priced.status.reshape(-1, count), {})
        summary.add_values(rows, (amounts := planned.weighted(shocks, changes)).value)
        yield table.of_trades(rows, labels, amounts, solved.priced)
    yield table.totals()


def chosen(ladder: Sequence[Scenario], table: Any, has_shifts: bool, reading: ReadOptions) -> Shocks:
    """Return the scenarios of a table of shocks, or else of a ladder."""
    if table is not None and has_shifts:
        raise InvalidInput("shocks are given, and so are shifts of the spot, vol, rate or days: choose one")
    return as_shocks(ladder) if table is None else shocks_of(table, reading)


def scenarios(
    book: Book, shocks: Shocks, method: Method | None, job: Job, summary: Summary, pricer: Pricer
) -> Iterator[pl.DataFrame]:
    return (_on_ladder if shocks.is_ladder else _under_shocks)(book, shocks, method, job, summary, pricer)
