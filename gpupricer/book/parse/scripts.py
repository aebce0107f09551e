"""Rows whose payoff is one of the user's scripts: their terms, their state and their dates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array
from gpupricer.base.fields import YES_OR_NO
from gpupricer.base.lists import Lists
from gpupricer.book.parse import schedules
from gpupricer.book.parse.cells import Cells
from gpupricer.book.parse.market_terms import MARKET_TERMS, MarketCells
from gpupricer.book.schema.columns import MODEL_FIELDS, key
from gpupricer.contracts.script import NUMBER, Script
from gpupricer.trades.terms import Exercise

_SHARED = {
    "underlying",
    "id",
    "symbol",
    "quantity",
    "multiplier",
    "expiry",
    *MODEL_FIELDS,
    *(f.column for f in MARKET_TERMS),
}
"""A script may read these cells too, but they keep their own meaning."""


def numbers_of(cells: Cells) -> Any:
    """Return each row's place among the scripts, from 1, or 0."""
    names = list(cells.layout.reading.named_scripts)
    if not names or "payoff" not in cells.fields:
        return np.array(0.0)
    texts = cells.text("payoff").fill_null("")
    places = {key(name): number for number, name in enumerate(names, 1)}
    found = {text: places.get(key(text), 0) for text in texts.unique()}
    return texts.replace_strict(found, return_dtype=pl.Float64).to_numpy() if found else np.zeros(0)


def each_of(terms: MarketCells) -> Iterator[tuple[str, Script, Array]]:
    """Yield each script that some row has, with its name and those rows' mask."""
    for number, (name, script) in enumerate(terms.cells.layout.reading.named_scripts.items(), 1):
        if (here := terms.get("script_number") == number).any():
            yield name, script, here


def read_terms(terms: MarketCells) -> None:
    """Read terms and states from the columns of their names. A blank cell takes the script's own value."""
    cells, headers = terms.cells, terms.cells.layout.script_columns
    for name, script, here in each_of(terms):
        for column, default in script._columns().items():
            own = column.partition("'")[2][:-2]
            blank = pl.repeat(None, cells.size, dtype=pl.String, eager=True)
            cells.rewrite(column, cells.frame[headers[own]] if own in headers else blank, headers.get(own, own))
            cells.clear(column, ~here)
            usual = np.nan if np.ndim(default) else float(default)
            if np.asarray(default).dtype == bool:
                values = cells.word(column, YES_OR_NO, usual)
            else:
                values = cells.number(column, NUMBER, usual, np.inf)
            cells.reject(here & np.isnan(values), column, f"but the script {name} has no one value of its own for it")
            terms.columns[column] = np.where(here, values, terms.columns.get(column, 0.0))
            terms.stated[column] = terms.stated.get(column, np.False_) | cells.filled(column)
            for field in [field for field, header in cells.layout.fields.items() if header == headers.get(own)]:
                cells.clear(field, here & (field not in _SHARED))
    given = tuple(cells.layout.reading.named_scripts.values())
    terms.lists["script_number"] = Lists.of([np.zeros((1, 1))] * len(given), given)


def keep_dates(terms: MarketCells, numbers: Any, lists: Lists | None) -> None:
    """Give each script its dates as call dates: those that its row lists, which these `lists` hold, or else its own."""
    cells = terms.cells
    for name, script, here in each_of(terms):
        counts = lists.counts[numbers.astype(np.int64)] if lists else np.zeros(cells.size)
        if script.by_date:
            is_wrong = here & (counts > 0) & (counts != script.dates.size)
            cells.reject(is_wrong, "fixing_times", f"but the script {name} has values for {script.dates.size} dates")
        own = Lists.of([script.dates[:, None] + cells.layout.reading.timing.lead])
        for where, places, times in ((here & (counts > 0), numbers, lists), (here & (counts == 0), 1.0, own)):
            if times is not None and where.any():
                due = np.where(times.entries[:, 0] == 0, 1e-8, times.entries[:, 0])  # today's is still to come
                terms.put_lists("call_times", where, places, replace(times, entries=np.stack([due, 0 * due], axis=1)))
                if script.exercise:
                    ahead = schedules.without_days(replace(times, entries=due[:, None]), keeps_past=False)
                    terms.put_lists("exercise_times", where, places, ahead)
                    terms.columns["exercise"] = np.where(where, Exercise.BERMUDAN, terms.get("exercise"))
