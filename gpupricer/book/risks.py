"""The output table of `risk`: a book's positions added up by group, with vega and rho in buckets of time."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book import numbers, symbols
from gpupricer.book.markets import listed_in
from gpupricer.book.reader import Book
from gpupricer.book.results import make_room
from gpupricer.book.rows import Rows
from gpupricer.book.tables import Summary, result_columns
from gpupricer.core.arrays import Array
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.exposures import BUCKETS, SUMS, exposures, groups_of
from gpupricer.methods import Method
from gpupricer.pricing import Pricer
from gpupricer.result import Status

ROWS_AT_ONCE = 2**16
MOST_NAMED, MOST_WARNED = 1000, 10
"""Of the rows with no price: in a cell of the table, and each with its reason."""
Label = tuple[str | None, ...]


@dataclass
class _Group:
    sums: Array = field(default_factory=lambda: np.zeros(len(SUMS)))
    trades: int = 0
    unpriced: int = 0
    names: list[str] = field(default_factory=list)

    def lacks(self, names: Sequence[str]) -> None:
        self.unpriced += len(names)
        self.names += names[: MOST_NAMED - len(self.names)]

    def cells(self) -> list[Any]:
        more = f" and {self.unpriced - len(self.names):,} more" * (self.unpriced > len(self.names))
        return [self.trades, self.unpriced, *(self.sums + 0.0).tolist(), ", ".join(self.names) + more or None]


def _column(book: Book, rows: Rows, name: str) -> pl.Series:
    """By its header or its field, in any case, as text."""
    columns = {column.name: column for column in (*rows.frame, *rows.terms)}
    headers = {header.strip().casefold(): header for header in columns}
    own = book.layout.fields.get(name.casefold())
    header = name if name in columns else own if own in columns else headers.get(name.strip().casefold())
    if header is None:
        raise InvalidInput(f"by has {name!r}, but the book's columns are {', '.join(map(repr, columns))}")
    cells = numbers.tidy(columns[header]).str.normalize("NFC")
    return symbols.underlyings(cells) if name.casefold() == "underlying" else cells


class _Totals:
    def __init__(self, book: Book, by: Sequence[str]) -> None:
        self.book, self.by, self.whole = book, by, _Group()
        self.groups: dict[Label, _Group] = {}
        self._done = 0

    def _labels(self, rows: Rows) -> tuple[list[Label], Array]:
        """The different ones, and each row's place among them."""
        if not self.by:
            return [()], np.zeros(len(rows.ids), np.int64)
        table = pl.DataFrame([_column(self.book, rows, name).alias(str(k)) for k, name in enumerate(self.by)])
        labels = table.unique(maintain_order=True).with_row_index("place")
        places = table.join(labels, table.columns, "left", nulls_equal=True, maintain_order="left")["place"]
        return labels.drop("place").rows(), places.to_numpy().astype(np.int64)

    def _of_asset(self, label: Label, k: int, count: int) -> Label:
        """An asset's own risks go to its own name, where `underlying` lists them all."""
        own = list(label)
        for place, (name, text) in enumerate(zip(self.by, label, strict=True)):
            if text and count > 1 and name.casefold() == "underlying" and len(names := listed_in(text)) == count:
                own[place] = symbols.underlyings(names)[k]
        return tuple(own)

    def _add(self, label: Label, sums: Array) -> _Group:
        group = self.groups.setdefault(label, _Group())
        group.sums += sums
        self.whole.sums += sums
        return group

    def add(self, rows: Rows, parts: Sequence[Array], is_priced: Array, reasons: pl.Series) -> None:
        """`parts` has the sums of each trade as a whole, and then those of each of its assets."""
        (labels, places), counts = self._labels(rows), np.maximum(rows.trades.assets, 1).astype(np.int64)
        for label, count in zip(labels, np.bincount(places, minlength=len(labels)).tolist(), strict=True):
            self.groups.setdefault(label, _Group()).trades += count
        self.whole.trades += len(places)
        kinds, kind = np.unique(places[rows.places] * len(parts) + counts, return_inverse=True)
        for k, part in enumerate(parts, -1):
            totals = np.stack([np.bincount(kind, np.where(is_priced, row, 0), len(kinds)) for row in part], axis=1)
            for (place, count), sums in zip((divmod(each, len(parts)) for each in kinds.tolist()), totals, strict=True):
                if k < count:
                    self._add(labels[place] if k < 0 else self._of_asset(labels[place], k, count), sums)

        lacks = ~rows.is_past
        lacks[rows.places[is_priced]] = False
        ids = numbers.tidy(rows.ids)
        for row in np.flatnonzero(lacks).tolist():
            name = ids[row] or f"row {self._done + row + 1}"
            if self.whole.unpriced < MOST_WARNED:
                warnings.warn(f"{name} is in no sum: {reasons[row] or 'its Greeks are not finite'}", stacklevel=2)
            self.groups[labels[places[row]]].lacks([name])
            self.whole.lacks([name])
        self._done += len(places)

    def table(self) -> pl.DataFrame:
        results = {
            "trades": pl.Int64,
            "unpriced": pl.Int64,
            **dict.fromkeys(SUMS, pl.Float64),
            "unpriced_rows": pl.String,
        }
        renamed = make_room(self.by, ["scope", *results])[1]
        names = dict.fromkeys(["scope", *(renamed.get(name, name) for name in self.by)], pl.String)
        order = sorted(self.groups if self.by else (), key=lambda label: [(text is None, text or "") for text in label])
        cells = [["group", *label, *self.groups[label].cells()] for label in order]
        cells.append(["total", *[None] * len(self.by), *self.whole.cells()])
        columns = zip((names | results).items(), zip(*cells, strict=True), strict=True)
        table = pl.DataFrame([pl.Series(name, values, dtype) for (name, dtype), values in columns])
        return table.fill_nan(None)


def risks(
    book: Book, by: Sequence[str] | None, method: Method | None, job: Job, summary: Summary, pricer: Pricer
) -> pl.DataFrame:
    """Only the sums outlast a chunk, so a book of any length fits in memory."""
    by = ["underlying"] * ("underlying" in book.layout.fields) if by is None else list(dict.fromkeys(by))
    totals = _Totals(book, by)
    for rows in book.rows(ROWS_AT_ONCE):
        for name in by:  # a mistake shows before any work is done
            _column(book, rows, name)
        watched = summary.watched(replace(job, greeks=True), book, rows.trades.size)
        priced, parts = exposures(rows.trades, rows.units, method, watched, pricer)
        is_priced: Any = np.isfinite([part[: SUMS.index("value_error")] for part in parts]).all(axis=(0, 1))
        priced.status[~is_priced & (priced.status < Status.INVALID)] = Status.UNSUPPORTED
        priced.values.greeks = priced.values.greek_errors = None
        totals.add(rows, parts, is_priced, result_columns(rows, priced, summary)[-1])
    if (more := totals.whole.unpriced - MOST_WARNED) > 0:
        warnings.warn(f"{more:,} more rows are in no sum: the column unpriced_rows names them", stacklevel=2)
    summary.value = float(totals.whole.sums[0])
    return totals.table()


def shown(table: pl.DataFrame) -> pl.DataFrame:
    """For a terminal: with one column of names, and without the errors or the empty buckets."""
    by, labels = groups_of(table)
    names = pl.Series(" ".join(by) or "book", [*labels, "total"])
    columns = [table[name] for name in table.columns[len(by) + 1 :] if not name.endswith("_error")]
    return pl.DataFrame(
        [names, *(each for each in columns if each.name not in (*BUCKETS, "unpriced") or each.abs().max())]
    )
