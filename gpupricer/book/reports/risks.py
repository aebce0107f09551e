"""The output table of `risk`: a book's positions added up by group, with vega and rho in buckets of time."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array
from gpupricer.book.parse.market_sources import listed_in
from gpupricer.book.parse.reader import Book
from gpupricer.book.parse.rows import Rows
from gpupricer.book.reports.prices import Summary, result_columns
from gpupricer.book.schema import currencies, numbers, symbols
from gpupricer.book.schema.added_columns import make_room
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.methods import Method
from gpupricer.result import Status
from gpupricer.valuation.exposures import BUCKETS, OTHER_RISKS, STRIKE_BUCKETS, SUMS, exposures, groups_of
from gpupricer.valuation.results import Pricer

ROWS_AT_ONCE = 2**16
MOST_NAMED, MOST_WARNED = 1000, 10
"""The most rows with no price that a cell of the table names, and the most that get a warning with their reason."""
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


def _header(book: Book, rows: Rows, name: str) -> str:
    """Return the column that a name in `by` means: its header or its field, in any case."""
    columns = [column.name for column in (*rows.frame, *rows.terms)]
    headers = {header.strip().casefold(): header for header in columns}
    own = book.layout.fields.get(name.casefold())
    header = name if name in columns else own if own in columns else headers.get(name.strip().casefold())
    if header is None and not (name.casefold() == "currency" and rows.currency is not None):
        raise InvalidInput(f"by has {name!r}, but the book's columns are {', '.join(map(repr, columns))}")
    return header or "currency"


class _Totals:
    """The sums of each group and of each currency. A label ends with its currency, so none are added across two."""

    def __init__(self, book: Book, by: Sequence[str], rows: Rows) -> None:
        self.by, self._headers = list(by), [_header(book, rows, name) for name in by]
        self._underlying, self._currency = (
            next(
                (k for k, header in enumerate(self._headers) if header in (field, book.layout.fields.get(field))), None
            )
            for field in ("underlying", "currency")
        )
        self._adds_currency = rows.currency is not None and self._currency is None
        self.groups: dict[Label, _Group] = {}
        self.totals: dict[str | None, _Group] = {}
        self.unpriced = self._done = 0
        self._spellings: dict[str, str] = {}

    def _spelt(self, names: pl.Series) -> pl.Series:
        """Return each underlying as the book first spells it, since names match in any case."""
        names = symbols.underlyings(names)
        different = names.drop_nulls().unique(maintain_order=True)
        first = [self._spellings.setdefault(*pair) for pair in zip(symbols.keys(different), different, strict=True)]
        return names.replace(different, first) if first else names

    def _labels(self, rows: Rows) -> tuple[list[Label], Array]:
        """Return the different labels, and each row's place among them."""
        given = {column.name: column for column in (*rows.frame, *rows.terms)}
        currency = (
            pl.repeat(None, len(rows.ids), dtype=pl.String, eager=True) if rows.currency is None else rows.currency
        )
        known = {self._currency: rows.own_currency, self._underlying: rows.names}
        columns = [
            numbers.tidy(given[header] if known.get(k) is None else known[k]).str.normalize("NFC")  # type: ignore[arg-type]
            for k, header in enumerate(self._headers)
        ]
        if self._underlying is not None:
            columns[self._underlying] = self._spelt(columns[self._underlying])
        table = pl.DataFrame([column.alias(str(k)) for k, column in enumerate((*columns, currency))])
        labels = table.unique(maintain_order=True).with_row_index("place")
        places = table.join(labels, table.columns, "left", nulls_equal=True, maintain_order="left")["place"]
        return labels.drop("place").rows(), places.to_numpy().astype(np.int64)

    def _of_asset(self, label: Label, k: int, count: int) -> Label:
        """Return the label of one asset's risks.

        An asset's own risks go to its own name, where the underlying's column lists them all.
        """
        place = self._underlying
        if place is None or count == 1 or len(names := listed_in(label[place] or "")) != count:
            return label
        return *label[:place], self._spelt(names)[k], *label[place + 1 :]

    def _groups_of(self, label: Label) -> tuple[_Group, _Group]:
        return self.groups.setdefault(label, _Group()), self.totals.setdefault(label[-1], _Group())

    def add(self, rows: Rows, parts: Sequence[Array], is_priced: Array, reasons: pl.Series) -> None:
        """Add a chunk to its groups.

        `parts` has the sums of each trade as a whole, and then those of each of its assets.
        """
        (labels, places), counts = self._labels(rows), np.maximum(rows.positions.terms.assets, 1).astype(np.int64)
        for label, count in zip(labels, np.bincount(places, minlength=len(labels)).tolist(), strict=True):
            for group in self._groups_of(label):
                group.trades += count
        kinds, kind = np.unique(places[rows.places] * len(parts) + counts, return_inverse=True)
        for k, part in enumerate(parts, -1):
            totals = np.stack([np.bincount(kind, np.where(is_priced, row, 0), len(kinds)) for row in part], axis=1)
            for (place, count), sums in zip((divmod(each, len(parts)) for each in kinds.tolist()), totals, strict=True):
                if k < count:
                    for group in self._groups_of(labels[place] if k < 0 else self._of_asset(labels[place], k, count)):
                        group.sums += sums

        lacks = ~rows.is_past
        lacks[rows.places[is_priced]] = False
        ids = numbers.tidy(rows.ids)
        for row in np.flatnonzero(lacks).tolist():
            name = ids[row] or f"row {self._done + row + 1}"
            if self.unpriced < MOST_WARNED:
                warnings.warn(f"{name} is in no sum: {reasons[row] or 'its Greeks are not finite'}", stacklevel=2)
            for group in self._groups_of(labels[places[row]]):
                group.lacks([name])
            self.unpriced += 1
        self._done += len(places)

    def table(self, left_out: Sequence[str]) -> pl.DataFrame:
        results = {
            "trades": pl.Int64,
            "unpriced": pl.Int64,
            **dict.fromkeys(SUMS, pl.Float64),
            "unpriced_rows": pl.String,
        }
        renamed, added = make_room(self.by, ["scope", *results])[1], ["currency"] * self._adds_currency
        names = dict.fromkeys(["scope", *(renamed.get(name, name) for name in self.by), *added], pl.String)
        order = sorted(self.groups if self.by else (), key=lambda label: [(text is None, text or "") for text in label])
        cells = [["group", *label[: len(names) - 1], *self.groups[label].cells()] for label in order]
        for code in currencies.in_order(set(self.totals)):
            label = [code if k in (self._currency, len(self.by)) else None for k in range(len(names) - 1)]
            cells.append(["total", *label, *self.totals.get(code, _Group()).cells()])
        columns = zip((names | results).items(), zip(*cells, strict=True), strict=True)
        table = pl.DataFrame([pl.Series(name, values, dtype) for (name, dtype), values in columns])
        later = [name for name in SUMS[SUMS.index(OTHER_RISKS[0]) :] if name not in left_out]
        return table.fill_nan(None).select(pl.exclude(*later, *left_out), *later)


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
    by = ["underlying"] * ("underlying" in book.layout.fields) if by is None else list(dict.fromkeys(by))
    chunks = book.rows(ROWS_AT_ONCE)
    totals = _Totals(book, by, first := next(chunks))  # a mistake in `by` shows before any work is done
    for rows in itertools.chain([first], chunks):
        watched = summary.watched(replace(job, greeks=True), book, len(rows.places))
        priced, parts = exposures(
            rows.trades_under(summary.sticky_of(rows, job)), rows.units, method, watched, pricer, by_strike
        )
        if book.layout.reading.currency and rows.own_currency is not None:
            own, target = rows.own_currency.replace(currencies.SUBUNITS), str(book.layout.reading.reporting_currency)
            is_foreign = (own != currencies.SUBUNITS.get(target, target)).gather(rows.places).to_numpy()
            parts[0][SUMS.index("fx_delta")] = parts[0][0] * is_foreign
        is_priced: Any = np.isfinite([part[: SUMS.index("value_error")] for part in parts]).all(axis=(0, 1))
        priced.status[~is_priced & (priced.status < Status.INVALID)] = Status.UNSUPPORTED
        priced.values.greeks = priced.values.greek_errors = None
        totals.add(rows, parts, is_priced, result_columns(rows, priced, summary)[-1])
    if (more := totals.unpriced - MOST_WARNED) > 0:
        warnings.warn(f"{more:,} more rows are in no sum: the column unpriced_rows names them", stacklevel=2)
    summary.values = {code: float(total.sums[0]) for code, total in totals.totals.items()}
    return totals.table([*STRIKE_BUCKETS * (not by_strike), *["fx_delta"] * (not book.layout.reading.currency)])


def shown(table: pl.DataFrame) -> pl.DataFrame:
    """Return the table for a terminal: with one column of names, and without the errors or the empty buckets."""
    by, labels = groups_of(table)
    names = pl.Series(" ".join(by) or "book", labels)
    columns = [table[name] for name in table.columns[len(by) + 1 :] if not name.endswith("_error")]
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
