"""How a book writes its numbers and dates. One book has one notation, which any of its cells may settle."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array
from gpupricer.book.schema import numbers
from gpupricer.book.schema.columns import OTHER_LISTS, SCHEDULES, TERMS
from gpupricer.book.schema.layout import Layout
from gpupricer.dates import calendar
from gpupricer.dates.calendar import LONGEST_YEARS, Calendar, Moment

TIME_FIELDS = ("barrier_from", "barrier_to", "strike_time", "pay_time")
NUMBER_FIELDS = (
    *(column for column, field in TERMS.items() if not field.words),
    *("quantity", "market_price", "bid", "ask", "multiplier", "barrier", "knock_out", "knock_in", "days_to_expiry"),
    *("long_quantity", "short_quantity", "forward", "discount"),
)
EITHER_MARK = "where the mark could be a decimal or a thousands separator: give --decimal point or --decimal comma"
_TIMES = ("exercise_times", "knock_in_monitoring", *SCHEDULES, *OTHER_LISTS)
_LISTED = (*_TIMES, "dividends", "rate", "dividend_yield", "vol")


class Times(NamedTuple):
    """Cells that hold years, tenors or dates."""

    years: Array
    """The years of the cells that are no dates."""
    moments: Moment
    is_dated: Array
    """Where they came from a date or a tenor."""
    reasons: dict[int, str]
    """The reason for each cell that is none of these."""

    def years_from(self, start: Moment, calendar: Calendar) -> Array:
        if np.isnan(self.moments.day).all():
            return self.years + calendar.lead if calendar.lead else self.years
        return np.where(np.isnan(self.moments.day), self.years + calendar.lead, calendar.years(start, self.moments))


@dataclass(frozen=True)
class Notation:
    """Each function may read all of the book, once."""

    calendar: Calendar
    marks: Callable[[], set[str]]
    orders: Callable[[], set[str]]
    distrusts_points: bool

    def numbers(self, cells: pl.Series) -> numbers.Parsed:
        return numbers.parse(cells, self.marks, self.distrusts_points)

    def _time(self, text: str, number: float) -> tuple[float, ...]:
        """Return years, and then the parts of a moment."""
        moment = calendar.moment_of_number(number) if LONGEST_YEARS < number < np.inf else None
        moment = moment or calendar.parse_moment(text, self.orders)
        return (np.nan, *moment) if moment else (self.calendar.years_of_tenor(text), *Moment(np.nan))

    def times(self, cells: pl.Series) -> Times:
        values, filled, is_percent, is_ambiguous = self.numbers(cells)
        is_dated = filled & (~(values <= LONGEST_YEARS) | is_percent)
        if not (places := np.flatnonzero(is_dated)).size:
            return Times(values, Moment(np.nan), is_dated, {})
        texts = numbers.tidy(cells.gather(places))
        examples, kinds = numbers.distinct(texts)
        found, faults = np.full((len(examples), 4), np.nan), {}
        for kind, (text, place) in enumerate(zip(texts.gather(examples), places[examples], strict=True)):
            try:
                if is_ambiguous[place]:
                    raise ValueError(EITHER_MARK)
                found[kind] = self._time(text, values[place])
            except ValueError as error:
                faults[kind] = str(error)
        table = np.full((4, len(cells)), np.nan)
        table[0] = values
        table[:, places] = found[kinds].T
        reasons = {int(places[k]): faults[kinds[k]] for k in np.flatnonzero(np.isin(kinds, list(faults)))}
        return Times(table[0], Moment(*table[1:]), is_dated, reasons)


class _Evidence:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def _columns(self, frame: pl.DataFrame, fields: tuple[str, ...]) -> Iterator[pl.Series]:
        """Return these fields' columns, without those that are set, which are not written the book's way."""
        names = (
            name
            for columns in (self.layout.fields, *self.layout.further)
            for field, name in columns.items()
            if field in fields and field not in self.layout.reading.cells
        )
        return (frame[name] for name in names if frame[name].dtype == pl.String)

    def _cells(self, fields: tuple[str, ...]) -> Iterator[pl.Series]:
        for frame, _ in self.layout.chunks():
            yield from self._columns(frame, fields)

    def _words(self, fields: tuple[str, ...]) -> Iterator[pl.Series]:
        """Return these fields' cells and the parts of every list."""
        for frame, _ in self.layout.chunks():
            yield from self._columns(frame, fields)
            for column in self._columns(frame, _LISTED):
                are_lists = column.name in map(self.layout.fields.get, _TIMES)
                texts = column.filter(column.str.contains(r":|\S\s+\S") | are_lists)
                entries = (entry for text in texts.drop_nulls().unique() for entry in numbers.entries_of(text))
                yield pl.Series([part for entry in entries for part in entry.split(":")], dtype=pl.String)

    def _mark_by_moneyness(self) -> set[str]:
        """Tell the decimal mark from the strikes and the spots.

        A strike of 1.000 beside a spot of 985 is a thousand, and beside one of 1 it is one.
        """
        fields, shown = self.layout.fields, set()
        for frame, _ in self.layout.chunks() if {"spot", "strike"} <= set(fields) else ():
            texts = (numbers.tidy(frame[fields[field]]) for field in ("spot", "strike"))
            pair = [cells.set(cells.str.contains(",", literal=True).fill_null(False), None) for cells in texts]
            with np.errstate(all="ignore"):
                point, comma = (
                    np.abs(np.log(np.divide(*(numbers.parse(cells, {mark}.copy, True).values for cells in pair))))
                    for mark in ("point", "comma")
                )
            shown |= {"point"} if ((point < 2) & (comma > 4)).any() else set()
            shown |= {"comma"} if ((comma < 2) & (point > 4)).any() else set()
        return shown

    def marks(self) -> set[str]:
        reading = self.layout.reading
        if reading.decimal and not reading.IS_A_MARKET:
            return {reading.decimal}
        shown = set().union(*map(numbers.marks_shown, self._words(NUMBER_FIELDS))) or self._mark_by_moneyness()
        return {reading.decimal} if reading.decimal and len(shown) != 1 else shown

    def orders(self) -> set[str]:
        if order := self.layout.reading.date_order:
            return {order}
        texts = (
            numbers.tidy(column.unique()).drop_nulls() for column in self._words(("expiry", "quote_date", *TIME_FIELDS))
        )
        return set().union(*map(calendar.orders_shown, texts))

    def distrusts_points(self, marks: Callable[[], set[str]]) -> bool:
        """Return whether 1.250 may be over a thousand, as it is in a book that seems to have decimal commas."""
        source = self.layout.source
        if (decimal := self.layout.reading.decimal) and not self.layout.reading.IS_A_MARKET:
            return decimal == "comma"
        if source.may_hold_commas() and any(
            c.str.contains(",", literal=True).any() for c in self._cells(NUMBER_FIELDS)
        ):
            return True
        if source.separator in (",", None) or any(
            "point" in numbers.marks_shown(cells.head(1000)) for cells in self._cells(NUMBER_FIELDS)
        ):
            return False
        has_dotted_dates = (cells.str.contains(r"^\d+\.\d+\.\d+").any() for cells in self._cells(("expiry",)))
        return source.separator == ";" or "comma" in marks() or any(has_dotted_dates)


def notation_of(layout: Layout) -> Notation:
    evidence = _Evidence(layout)
    marks = cache(evidence.marks)
    return Notation(layout.reading.timing, marks, cache(evidence.orders), evidence.distrusts_points(marks))
