"""The output table of `risk`: a book's positions added up by group, with vega and rho in buckets of time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book.parse.reader import Book
from gpupricer.book.reports.prices import Summary, result_columns
from gpupricer.book.reports.totals import Totals
from gpupricer.book.schema import currencies
from gpupricer.engines.job import Job
from gpupricer.methods import Method
from gpupricer.result import Status
from gpupricer.valuation.exposures import BUCKETS, OTHER_RISKS, STRIKE_BUCKETS, SUMS, exposures, groups_of
from gpupricer.valuation.results import Pricer

ROWS_AT_ONCE = 2**16


def risks(
    book: Book,
    by: Sequence[str] | None,
    method: Method | None,
    job: Job,
    summary: Summary,
    pricer: Pricer,
    by_strike: bool = False,
) -> pl.DataFrame:
    """Return the table of a book's risks. Only the sums outlast a chunk, so a book of any length fits in memory."""
    chunks = book.rows(ROWS_AT_ONCE)
    totals = Totals(book, by, first := next(chunks), len(SUMS))  # a mistake in `by` shows before any work is done
    for rows in itertools.chain([first], chunks):
        watched = summary.watched(replace(job, greeks=True), book, len(rows.places))
        priced, parts = exposures(
            rows.trades_under(summary.sticky_of(rows, job)), rows.units, method, watched, pricer, by_strike
        )
        if book.layout.reading.currency and rows.own_currency is not None:
            own, target = rows.own_currency.replace(currencies.SUBUNITS), str(book.layout.reading.reporting_currency)
            is_foreign = (own != currencies.main_unit(target)).gather(rows.places).to_numpy()
            parts[0][SUMS.index("fx_delta")] = parts[0][0] * is_foreign
        is_priced: Any = np.isfinite([part[: SUMS.index("value_error")] for part in parts]).all(axis=(0, 1))
        priced.status[~is_priced & (priced.status < Status.INVALID)] = Status.UNSUPPORTED
        priced.values.greeks = priced.values.greek_errors = None
        totals.add(rows, [part.T for part in parts], is_priced, result_columns(rows, priced, summary)[-1])
    summary.values = {code: float(total.sums[0]) for code, total in totals.totals.items()}
    left_out = [*STRIKE_BUCKETS * (not by_strike), *["fx_delta"] * (not book.layout.reading.currency)]
    last = [name for name in SUMS[SUMS.index(OTHER_RISKS[0]) :] if name not in left_out]
    table = totals.table(dict.fromkeys(SUMS, pl.Float64), lambda sums, _: sums.tolist())
    return table.select(pl.exclude(*last, *left_out), *last)


def shown(table: pl.DataFrame) -> pl.DataFrame:
    """Return the table for a terminal: with one column of names, and without the errors or the empty buckets."""
    by, labels = groups_of(table)
    names = pl.Series(" ".join(by) or "book", labels)
    columns = [
        table[name] for name in table.columns[len(by) + 1 :] if name == "var_error" or not name.endswith("_error")
    ]
    return pl.DataFrame(
        [
            names,
            *(
                each
                for each in columns
                if each.name not in (*BUCKETS, *OTHER_RISKS, *STRIKE_BUCKETS, "unpriced") or each.abs().max()
            ),
        ]
    )
