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
from gpupricer.book.schema import numbers, words
from gpupricer.book.schema.notation import EITHER_MARK
from gpupricer.dates.calendar import Moment
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.values import Curve, check_vol_curve
from gpupricer.trades import assets

_NO_CALL = ("inf", "infinity", "∞", "none", "nc", "-")


class Entries(NamedTuple):
    """One cell's entries."""

    times: Array
    days: Array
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
    days = np.broadcast_to(found.moments.day, times.shape)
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
            lists.append(
                build(Entries(times[own], days[own], is_dated[own], amounts.values[own], amounts.is_percent[own]))
            )
            numbering[kind] = len(lists)
        except InvalidInput as error:
            faults[kind] = f"where {error}"
    kind_of, result = np.full(cells.size, -1), np.zeros(cells.size)
    kind_of[rows], result[rows] = kinds, numbering[kinds]
    cells.reject((kind_of >= 0) & (result == 0), field, lambda row: faults[kind_of[row]])
    return result, Lists.of(lists) if lists else None


def _by_frequency(cells: Cells, field: str, where: Array, expiry: Array, since: Any) -> tuple[Array, Lists | None]:
    """Return the business days that cells such as `monthly from 2027-01-15` stand for, as `times` does.

    They are counted back from the expiry. With no date of their own they start on the day `since`, or else tomorrow.
    """
    calendar, result, lists = cells.layout.reading.timing, np.zeros(cells.size), list[Array]()
    if calendar.business is None:
        cells.reject(where, field, "which needs business days: give --calendar, such as --calendar XNYS")
        return result, None
    cells.reject(where & ~np.isfinite(expiry), "expiry", f"but {field} is counted back from it")
    parts = cells.text(field).str.extract_groups(words.FREQUENCY).struct.unnest()
    given, today = cells.notation(field).times(parts["3"]), np.broadcast_to(cells.start.day, cells.size)
    first = given.moments.day + (parts["2"].str.to_lowercase() == "after").fill_null(False).to_numpy()
    cells.reject(where & parts["3"].is_not_null().to_numpy() & np.isnan(first), field, "but must start on a date")
    first, names = np.where(np.isnan(first), np.where(np.isnan(since), today + 1, since), first), parts["1"]
    rows = np.flatnonzero(where & ~cells.is_bad)
    for alike in groups(numbers.distinct(names.gather(rows))[1], first[rows], expiry[rows], today[rows]):
        row = int(rows[alike[0]])
        start = Moment(*(np.broadcast_to(part, cells.size)[row] for part in cells.start))
        last = int(calendar.day_after(start, expiry[row]))
        days = calendar.business.schedule(names[row].lower(), int(first[row]), last)
        lists.append(np.stack([[*calendar.years(start, Moment(days)), expiry[row]], [*days, last]], axis=1))
        result[rows[alike]] = len(lists)
    is_long = np.isin(result, [k for k, each in enumerate(lists, 1) if len(each) > checks.MAX_DATES])
    cells.reject(is_long, field, f"which is past the limit of {checks.MAX_DATES:,} dates")
    return result, Lists.of(lists) if lists else None


def times(cells: Cells, field: str, expiry: Any, since: Any = np.nan) -> tuple[Array, Lists | None]:
    """Read a column of lists of times. An entry is a time, at 0 or below if it is past, and its day if it has one."""

    def build(entries: Entries) -> Array:
        checks.reject("time", (entries.times < 0) & ~entries.is_dated, entries.times, "0 or more, or a date")
        order = np.lexsort([entries.days, entries.times])
        table = np.stack([entries.times, entries.days], axis=1)[order]
        is_again = (np.diff(table[:, 0], prepend=-np.inf) == 0) & ~(np.diff(table[:, 1], prepend=0) > 0)
        checks.reject("time", is_again & (field != "exercise_times"), table[:, 0], "listed only once")
        return table[~is_again]

    is_regular = cells.matches(field, words.FREQUENCY)
    own, lists = _read(cells, field, np.flatnonzero(cells.filled(field) & ~is_regular), "0.25", build)
    if is_regular.any():
        others, more = _by_frequency(cells, field, is_regular, np.broadcast_to(expiry, cells.size), since)
        if more is not None:
            return (own + lists.numbers_after(others), lists.followed_by(more)) if lists else (others, more)
    return own, lists


def without_days(lists: Lists, keeps_past: bool = True) -> Lists:
    """Return just the times of what `times` has read."""
    is_kept = (lists.entries[:, 0] >= 0) | keeps_past
    before = np.append(0, np.cumsum(is_kept))
    starts = before[lists.starts]
    return Lists(starts, before[lists.starts + lists.counts] - starts, lists.entries[is_kept, :1])


def _numbers_in(cells: Cells, field: str, row: int) -> Array:
    text = numbers.tidy(cells.column(field).gather([row]))[0] if field in cells.fields else None
    entries = numbers.entries_of(text or "")
    parsed = cells.notation(field).numbers(pl.Series(entries, dtype=pl.String))
    is_none = np.array([field == "call_barrier" and entry.lower() in _NO_CALL for entry in entries], bool)
    for place in np.flatnonzero((~np.isfinite(parsed.values) | parsed.is_ambiguous) & ~is_none)[:1]:
        reason = EITHER_MARK if parsed.is_ambiguous[place] else "but must be a number"
        raise InvalidInput(f"an entry is {entries[place][:40]!r}, {reason}")
    return np.where(is_none, np.inf, parsed.as_percentages if field in cells.layout.percent else parsed.values)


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
        is_wrong = (levels < 0) | ((levels >= PERCENT_FROM[Unit.VOL]) & (levels < np.inf))
        checks.reject("a level", is_wrong, levels, "a share such as 1 or 100%, or inf on a date with no call")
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
    return cells.matches(field, ":")


def curves(cells: Cells, field: str, where: Array, percent_from: float) -> tuple[Array, Lists | None]:
    def build(entries: Entries) -> Array:
        is_large = (np.abs(entries.values) >= percent_from) & ~entries.is_percent
        checks.reject("value", is_large, entries.values, "written with a % sign, or as a fraction")
        curve = Curve(entries.times, entries.values)
        if field == "vol":
            check_vol_curve(curve.times, curve.values)
        return np.stack([curve.times, curve.values], axis=1)

    return _read(cells, field, np.flatnonzero(where), "0.25:3%", build)
