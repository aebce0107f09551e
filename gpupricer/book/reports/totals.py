"""Adds up amounts by group and by currency, and counts and names the rows that are in no sum."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array, groups
from gpupricer.book.parse.market_sources import listed_in
from gpupricer.book.parse.reader import Book
from gpupricer.book.parse.rows import Rows
from gpupricer.book.schema import currencies, numbers, symbols
from gpupricer.book.schema.added_columns import make_room
from gpupricer.errors import InvalidInput
from gpupricer.trades.assets import MOST_ASSETS

MOST_NAMED, MOST_WARNED = 1000, 10
"""The most rows with no price that a cell of the table names, and the most that get a warning with their reason."""
Label = tuple[str | None, ...]


@dataclass
class Group:
    sums: Array
    trades: int = 0
    unpriced: int = 0
    names: list[str] = field(default_factory=list)

    def lacks(self, names: Sequence[str]) -> None:
        self.unpriced += len(names)
        self.names += names[: MOST_NAMED - len(self.names)]

    def cells(self, amounts: Iterable[Any]) -> list[Any]:
        more = f" and {self.unpriced - len(self.names):,} more" * (self.unpriced > len(self.names))
        return [self.trades, self.unpriced, *amounts, ", ".join(self.names) + more or None]


def _header(book: Book, rows: Rows, name: str) -> str:
    """Return the column that a name in `by` means: its header or its field, in any case."""
    columns = [column.name for column in (*rows.frame, *rows.terms)]
    headers = {header.strip().casefold(): header for header in columns}
    own = book.layout.fields.get(name.casefold())
    header = name if name in columns else own if own in columns else headers.get(name.strip().casefold())
    if header is None and not (name.casefold() == "currency" and rows.currency is not None):
        raise InvalidInput(f"by has {name!r}, but the book's columns are {', '.join(map(repr, columns))}")
    return header or "currency"


class Totals:
    """The sums of each group and of each currency. A label ends with its currency, so none are added across two."""

    def __init__(self, book: Book, by: Sequence[str] | None, rows: Rows, width: int) -> None:
        """Each trade has `width` amounts. `rows` are the book's first."""
        self.by = ["underlying"] * ("underlying" in book.layout.fields) if by is None else list(dict.fromkeys(by))
        self._headers, self._width = [_header(book, rows, name) for name in self.by], width
        self._underlying, self._currency = (
            next(
                (k for k, header in enumerate(self._headers) if header in (field, book.layout.fields.get(field))), None
            )
            for field in ("underlying", "currency")
        )
        self._adds_currency = rows.currency is not None and self._currency is None
        self.groups: dict[Label, Group] = {}
        self.totals: dict[str | None, Group] = {}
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

    def _groups_of(self, label: Label) -> tuple[Group, Group]:
        if label not in self.groups:
            self.groups[label] = Group(np.zeros(self._width))
            self.totals.setdefault(label[-1], Group(np.zeros(self._width)))
        return self.groups[label], self.totals[label[-1]]

    def add(self, rows: Rows, parts: Sequence[Array], is_priced: Array, reasons: pl.Series) -> None:
        """Add a chunk to its groups.

        `parts` has the amounts of each trade as a whole, and then any of each of its assets, with a row for each trade.
        """
        (labels, places), counts = self._labels(rows), np.maximum(rows.positions.terms.assets, 1).astype(np.int64)
        for label, count in zip(labels, np.bincount(places, minlength=len(labels)).tolist(), strict=True):
            for group in self._groups_of(label):
                group.trades += count
        keys = places[rows.places] * (MOST_ASSETS + 1) + counts
        for own in (np.flatnonzero(is_priced)[alike] for alike in groups(keys[is_priced])):
            place, count = divmod(int(keys[own[0]]), MOST_ASSETS + 1)
            for k, part in enumerate(parts[: count + 1], -1):
                sums = part[own].sum(axis=0)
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

    def table(self, columns: Mapping[str, Any], amounts: Callable[[Array, Array], Iterable[Any]]) -> pl.DataFrame:
        """Return a row for each group and total. `amounts` fills the `columns`, from its sums and its total's."""
        if (more := self.unpriced - MOST_WARNED) > 0:
            warnings.warn(f"{more:,} more rows are in no sum: the column unpriced_rows names them", stacklevel=2)
        results = {"trades": pl.Int64, "unpriced": pl.Int64, **columns, "unpriced_rows": pl.String}

        def cells_of(group: Group, code: str | None) -> list[Any]:
            return group.cells(amounts(group.sums + 0.0, self.totals.get(code, group).sums + 0.0))

        renamed, added = make_room(self.by, ["scope", *results])[1], ["currency"] * self._adds_currency
        names = dict.fromkeys(["scope", *(renamed.get(name, name) for name in self.by), *added], pl.String)
        order = sorted(self.groups if self.by else (), key=lambda label: [(text is None, text or "") for text in label])
        cells = [["group", *label[: len(names) - 1], *cells_of(self.groups[label], label[-1])] for label in order]
        for code in currencies.in_order(set(self.totals)):
            label = [code if k in (self._currency, len(self.by)) else None for k in range(len(names) - 1)]
            cells.append(["total", *label, *cells_of(self.totals.get(code, Group(np.zeros(self._width))), code)])
        typed = zip((names | results).items(), zip(*cells, strict=True), strict=True)
        return pl.DataFrame([pl.Series(name, values, dtype) for (name, dtype), values in typed]).fill_nan(None)
