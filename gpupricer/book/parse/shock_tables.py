"""Reads scenarios that the user has written: a file, a frame, or a mapping from each factor to its shocks."""

from __future__ import annotations

import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, to_host
from gpupricer.book.parse.market_files.grid import Grid
from gpupricer.book.schema.factor_headers import factor_of
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.dates.calendar import Calendar
from gpupricer.errors import InvalidInput, listed
from gpupricer.marketdata.factors import DAYS, EVERY, SPOT
from gpupricer.marketdata.shocks import Shocks

_LABEL = r"^(scenario|scenarios|scenario (name|id)|name|id|label|date)$"
_NOTES = r"^(description|comment|comments|note|notes)$"


def _checked(headers: Sequence[str], values: Array, labels: Sequence[str] | None, calendar: Calendar) -> Shocks:
    factors = [factor_of(re.sub(r"\s*\(%\)$", "", header), calendar) for header in headers]
    if not values.size:
        raise InvalidInput("it has no scenario, or no factor")
    shocks = Shocks(factors, values, labels)
    for name, counts in (("column", Counter(map(str, factors))), ("scenario", Counter(shocks.labels))):
        if (most := counts.most_common(1)[0])[1] > 1:
            raise InvalidInput(f"it has the {name} {most[0]!r} twice")
    for header, factor, column in zip(headers, factors, values.T, strict=True):
        least, demand = {SPOT: (-1 + 1e-12, "above -100%"), DAYS: (0, "0 or more")}.get(factor.kind, (-1e300, "finite"))
        if factor.kind == DAYS and factor.name != EVERY:
            raise InvalidInput(f"it has the column {header!r}, but time passes for all underlyings: name it days")
        for row in np.flatnonzero((column < least) | np.isinf(column))[:1]:
            raise InvalidInput(
                f"{header} is {column[row]:g} in the scenario {shocks.labels[row]!r}, but must be {demand}"
            )
    return shocks


def _of_table(given: Any, reading: ReadOptions) -> Shocks:
    grid = Grid(given, reading, least_cells=1)
    label = grid.find(_LABEL)
    places = [k for k, cell in enumerate(grid.header) if cell and k != label and not re.search(_NOTES, grid.words[k])]
    columns = []
    for k in places:
        own, is_days = grid.parsed(k), grid.words[k] == DAYS
        columns.append(own.as_percentages if grid.header[k].endswith("(%)") else own.values)
        is_large = (np.abs(own.values) >= 1) & ~own.is_percent & (not is_days and not grid.header[k].endswith("(%)"))
        for row in np.flatnonzero(is_large)[:1].tolist():
            size = own.values[row]
            grid.fail(k, row, f"which would be {100 * size:g}%: write {size:g}% or {size / 100:g}")
    labels = None if label is None else [text or str(row) for row, text in enumerate(grid.columns[label], 1)]
    return _checked([grid.header[k] for k in places], np.array(columns).T, labels, reading.timing)


def _of_mapping(given: Mapping[str, Any], calendar: Calendar) -> Shocks:
    labels, columns = (
        given.get("scenario"),
        {str(name): to_host(each) for name, each in given.items() if name != "scenario"},
    )
    try:
        values = np.array(np.broadcast_arrays(*(np.atleast_1d(np.asarray(each, float)) for each in columns.values()))).T
    except (TypeError, ValueError):
        raise InvalidInput("each factor needs a number, or as many numbers as the others have") from None
    if values.ndim > 2 or (labels is not None and len(labels) != len(values)):
        raise InvalidInput("each factor needs one number for each scenario")
    return _checked(list(columns), values, None if labels is None else list(map(str, labels)), calendar)


def shocks_of(given: Any, reading: ReadOptions) -> Shocks:
    is_path = isinstance(given, str | os.PathLike)
    try:
        if not (is_path or isinstance(given, Mapping)) and len(getattr(given, "columns", ())) == 1:
            given = {name: given[name].to_numpy() for name in given.columns}
        return _of_mapping(given, reading.timing) if isinstance(given, Mapping) else _of_table(given, reading)
    except InvalidInput as error:
        raise InvalidInput(f"the table of shocks{f' {given}' if is_path else ''}: {error}") from None


def warn_of_unused(shocks: Shocks) -> None:
    if unused := [str(factor) for factor in shocks.factors if factor[:2] not in shocks.used and factor.name != EVERY]:
        warnings.warn(f"no trade feels the shocks to {listed(unused)}: check the names", stacklevel=2)
