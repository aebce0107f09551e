"""Cells that hold a list: times, correlations, dividends and curves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from gpupricer.base import checks
from gpupricer.base.arrays import Array, distinct_rows, groups
from gpupricer.base.fields import PERCENT_FROM, Unit
from gpupricer.base.lists import Lists
from gpupricer.book.parse.cells import Cells
from gpupricer.book.schema import numbers
from gpupricer.book.schema.notation import EITHER_MARK
from gpupricer.dates.calendar import Moment
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.values import Curve, check_vol_curve
from gpupricer.trades import assets


class Entries(NamedTuple):
    """One cell's entries."""

    times: Array
    is_dated: Array
    values: Array
    is_percent: Array


def _read(
    cells: Cells, field: str, rows: Array, form: str, build: Callable[[Entries], Array]
) -> tuple[Array, Lists | None]:
    """Return each row's list number, and the lists. Each different cell is read once."""
    texts, notation = numbers.tidy(cells.column(field).gather(rows)), cells.notation(field)
    starts = Moment(*(np.broadcast_to(part, cells.size)[rows] for part in cells.start))
    examples, kinds = distinct_rows([starts.clock, numbers.distinct(texts)[1]])
    split = [numbers.entries_of(text) for text in texts.gather(examples)]
    pairs = [
        entry.rpartition(":") if ":" in form and ":" in entry else (entry, "", "")
        for entries in split
        for entry in entries[: checks.MAX_DATES + 1]
    ]
    owners = np.repeat(examples, [min(len(entries), checks.MAX_DATES + 1) for entries in split])
    _, _, is_dated, reasons = found = notation.times(pl.Series([pair[0] for pair in pairs], dtype=pl.String))
    if field == "dividends":  # a share trades without its dividend for all of the ex-date
        found = found._replace(moments=found.moments._replace(time=np.nan_to_num(found.moments.time)))
    times = found.years_from(Moment(*(part[owners] for part in starts)), notation.calendar)
    amounts = notation.numbers(pl.Series([pair[2] or None for pair in pairs], dtype=pl.String))
    if field in cells.layout.percent:
        amounts = amounts._replace(values=amounts.as_percentages, is_percent=amounts.filled)
    is_wrong = ~np.isfinite(times) | (~np.isfinite(amounts.values) if ":" in form else amounts.filled)

    lists, numbering, faults, start = [], np.zeros(len(split)), {}, 0
    for kind, entries in enumerate(split):
        own = slice(start, start := start + min(len(entries), checks.MAX_DATES + 1))
        try:
            if len(entries) > checks.MAX_DATES:
                raise InvalidInput(f"it has {len(entries):,} dates, past the limit of {checks.MAX_DATES:,}")
            if is_wrong[own].any():
                place = own.start + int(is_wrong[own].argmax())
                reason = reasons.get(place) or (
                    EITHER_MARK if amounts.is_ambiguous[place] else f"but must be like {form}"
                )
                raise InvalidInput(f"an entry is {''.join(pairs[place])[:40]!r}, {reason}")
            lists.append(build(Entries(times[own], is_dated[own], amounts.values[own], amounts.is_percent[own])))
            numbering[kind] = len(lists)
        except InvalidInput as error:
            faults[kind] = f"where {error}"
    kind_of, result = np.full(cells.size, -1), np.zeros(cells.size)
    kind_of[rows], result[rows] = kinds, numbering[kinds]
    cells.reject((kind_of >= 0) & (result == 0), field, lambda row: faults[kind_of[row]])
    return result, Lists.of(lists) if lists else None


def exercise_times(cells: Cells) -> tuple[Array, Lists | None]:
    def build(entries: Entries) -> Array:
        checks.reject("time", (entries.times < 0) & ~entries.is_dated, entries.times, "0 or more")
        return np.unique(entries.times[entries.times >= 0])[:, None]

    return _read(cells, "exercise_times", np.flatnonzero(cells.filled("exercise_times")), "0.25", build)


def times(cells: Cells, field: str) -> tuple[Array, Lists | None]:
    """Read a column of lists of times. Those that are past are kept, at 0 or below."""

    def build(entries: Entries) -> Array:
        checks.reject("time", (entries.times < 0) & ~entries.is_dated, entries.times, "0 or more, or a date")
        ordered = np.sort(entries.times)
        checks.reject("time", np.diff(ordered, prepend=-np.inf) == 0, ordered, "listed only once")
        return ordered[:, None]

    return _read(cells, field, np.flatnonzero(cells.filled(field)), "0.25", build)


def _numbers_in(cells: Cells, field: str, row: int) -> Array:
    text = numbers.tidy(cells.column(field).gather([row]))[0] if field in cells.fields else None
    entries = numbers.entries_of(text or "")
    parsed = cells.notation(field).numbers(pl.Series(entries, dtype=pl.String))
    for place in np.flatnonzero(~np.isfinite(parsed.values) | parsed.is_ambiguous)[:1]:
        reason = EITHER_MARK if parsed.is_ambiguous[place] else "but must be a number"
        raise InvalidInput(f"an entry is {entries[place][:40]!r}, {reason}")
    return parsed.as_percentages if field in cells.layout.percent else parsed.values


def _by_kind(
    cells: Cells, field: str, where: Array, key: Array, build: Callable[[int, Array], Array]
) -> tuple[Array, Lists | None]:
    """Read lists as `_read` does, from cells of plain numbers whose meaning also depends on a `key`."""
    rows, result, lists = np.flatnonzero(where), np.zeros(cells.size), list[Array]()
    texts = (
        numbers.distinct(numbers.tidy(cells.column(field).gather(rows)).fill_null(""))[1]
        if field in cells.fields
        else 0 * rows
    )
    for alike in (rows[places] for places in groups(key[rows], texts)):
        try:
            lists.append(build(int(key[alike[0]]), _numbers_in(cells, field, int(alike[0]))))
            result[alike] = len(lists)
        except InvalidInput as error:
            cells.reject(np.isin(np.arange(cells.size), alike), field, f"where {error}")
    return result, Lists.of(lists) if lists else None


def correlations(cells: Cells, where: Array, counts: Array) -> tuple[Array, Lists | None]:
    """Read each row's correlations, and return their Cholesky factors."""

    def build(count: int, given: Array) -> Array:
        matrix, upper = np.eye(count), np.triu_indices(count, 1)
        if len(given) not in (1, len(upper[0])):
            raise InvalidInput(f"{count} assets need one number, or the {len(upper[0])} of the upper triangle by rows")
        matrix[upper] = matrix[upper[::-1]] = given
        return assets.loadings(matrix, count)[:, None]

    return _by_kind(cells, "correlation", where, counts, build)


def with_call_barriers(cells: Cells, dates: Array, lists: Lists) -> tuple[Array, Lists | None]:
    """Return each row's call dates with their barriers. A date that is today is still to come."""

    def build(number: int, levels: Array) -> Array:
        times = lists.padded(np.array([number]))[0, 0]
        if len(levels) not in (1, len(times)):
            raise InvalidInput(f"there must be one number, or one for each of the {len(times)} call_times")
        checks.reject("a level", (levels < 0) | (levels >= PERCENT_FROM[Unit.VOL]), levels, "a share such as 1 or 100%")
        return np.stack([np.where(times == 0, 1e-8, times), levels + 0 * times], axis=1)

    return _by_kind(cells, "call_barrier", dates > 0, dates, build)


def dividends(cells: Cells) -> tuple[Array, Lists | None]:
    def build(entries: Entries) -> Array:
        cash, fraction = entries.values * ~entries.is_percent, entries.values * entries.is_percent
        checks.reject("amount", cash < 0, cash, "0 or more")
        checks.reject("fraction", checks.FRACTION.rejects(fraction), fraction, "between 0% and 100%")
        return np.stack([entries.times, cash, fraction], axis=1)

    rows = np.flatnonzero(
        cells.filled("dividends") & (numbers.tidy(cells.column("dividends")) != "0").fill_null(False).to_numpy()
    )
    return _read(cells, "dividends", rows, "0.25:2 or 0.75:3%", build)


def curve_rows(cells: Cells, field: str) -> Any:
    if field not in cells.fields or cells.parsed(field).dtype.is_numeric():
        return np.False_
    return numbers.tidy(cells.column(field)).str.contains(":", literal=True).fill_null(False).to_numpy()


def curves(cells: Cells, field: str, where: Array, percent_from: float) -> tuple[Array, Lists | None]:
    def build(entries: Entries) -> Array:
        is_large = (np.abs(entries.values) >= percent_from) & ~entries.is_percent
        checks.reject("value", is_large, entries.values, "written with a % sign, or as a fraction")
        curve = Curve(entries.times, entries.values)
        if field == "vol":
            check_vol_curve(curve.times, curve.values)
        return np.stack([curve.times, curve.values], axis=1)

    return _read(cells, field, np.flatnonzero(where), "0.25:3%", build)
