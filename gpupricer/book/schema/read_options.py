"""What a user may say about how to read a book."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gpupricer.base import checks
from gpupricer.book.schema.columns import FIELDS, field_named, header_score, named_fields
from gpupricer.dates.calendar import Calendar
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.values import Curve

MOST_TITLE_ROWS = 100


def _by_field(name: str, given: Any) -> dict[str, Any]:
    checks.instance(name, given, Mapping, type(None))
    found = {}
    for word, value in (given or {}).items():
        if (field := field_named(str(word))) is None:
            hints = "".join(f": is {close} meant?" for close in difflib.get_close_matches(str(word), FIELDS, 1))
            raise InvalidInput(f"{name} has {word!r}, which is no field of a book{hints}")
        if field in found:
            raise InvalidInput(f"{name} gives {field} twice")
        found[field] = value
    return found


def _as_cell(value: Any) -> str:
    if isinstance(value, Curve):
        return " ".join(f"{time}:{100 * level:.15g}%" for time, level in zip(value.times, value.values, strict=True))
    return " ".join(map(str, value)) if np.ndim(value) else "" if value is None else str(value)


@dataclass(frozen=True)
class ReadOptions:
    """docs/books.md describes each of these."""

    as_of: Any = None
    day_count: str = "ACT/365F"
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    expiry_time: Any = "16:00"
    set: Mapping[str, Any] | None = None
    column: Mapping[str, str] | None = None
    sheet: str | None = None
    imply_forwards: bool = False
    market: Any = None

    NO_HEADER: ClassVar[str] = (
        f"no header is in the first {MOST_TITLE_ROWS} rows: a book needs the columns right, spot, strike and expiry, "
        "or --column FIELD=HEADER for its own names of them"
    )

    IS_A_MARKET: ClassVar[bool] = False
    """A market's table has a notation of its own, so the flags settle only what it leaves open."""

    def __post_init__(self) -> None:
        checks.one_of("date_order", self.date_order, ("dmy", "mdy", None))
        checks.one_of("decimal", self.decimal, ("point", "comma", None))
        checks.one_of("imply_forwards", self.imply_forwards, (False, True))
        for field in self.cells.keys() & self.headers.keys():
            raise InvalidInput(f"{field} is both set and given a column: choose one")

    def score(self, cells: Sequence[str | None]) -> float:
        """Return how much a row looks like the header, which needs more than 1.

        A row that lacks an option's own terms scores under 2. It is the header only where no row is better, and the
        user is then told which terms are missing.
        """
        named = named_fields(cells, self.headers)
        is_enough = len(named) > 2 or (named and (self.cells or named & set(self.headers)))
        return max(header_score(cells, self.headers), 1 + len(named) / len(FIELDS) if is_enough else 0)

    @property
    def markets(self) -> Sequence[Any]:
        return self.market if isinstance(self.market, list | tuple) else [self.market] * (self.market is not None)

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.as_of, self.day_count, self.expiry_time)

    @cached_property
    def cells(self) -> dict[str, str]:
        """The text of each field that is set."""
        return {field: _as_cell(value) for field, value in _by_field("set", self.set).items()}

    @cached_property
    def headers(self) -> dict[str, str]:
        """The header of each field that is given a column."""
        return {field: str(header) for field, header in _by_field("column", self.column).items()}
