"""What a user may say about how to read a book."""

from __future__ import annotations

import difflib
import os
import runpy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from gpupricer.base import checks
from gpupricer.book.schema.columns import FIELDS, field_named, header_score, key, named_fields
from gpupricer.contracts import PAYOFFS, Script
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


class Named(NamedTuple):
    """A source of market data, and whose it is if the user has said."""

    name: str | None
    source: Any


def _named(given: Any) -> list[Named]:
    """List the sources in `market` or `history`. A path may be written NAME=FILE."""
    if isinstance(given, list | tuple):
        return [named for each in given for named in _named(each)]
    if isinstance(given, Mapping):
        return [Named(str(name), source) for name, source in given.items()]
    if isinstance(given, str | os.PathLike) and "=" in (text := str(given)) and not os.path.exists(text):
        places = [place for place, mark in enumerate(text) if mark == "="]
        place = next((place for place in places if os.path.exists(text[place + 1 :])), places[0])
        return [Named(text[:place], Path(text[place + 1 :]))]
    return [] if given is None else [Named(None, given)]


Options = TypeVar("Options", bound="ReadOptions")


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
    calendar: str | None = None
    currency: str | None = None
    history: Any = None
    scripts: Any = None
    delta: str = "spot"
    premium_adjusted: bool = False
    atm_strike: str = "delta_neutral"
    strangle: str = "market"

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
        checks.instance("currency", self.currency, str, type(None))
        checks.one_of("atm_strike", self.atm_strike, ("delta_neutral", "forward"))
        checks.one_of("strangle", self.strangle, ("market", "smile"))
        for convention in str(self.delta).split(",") if isinstance(self.delta, str) else self.delta:
            checks.one_of("delta", convention, ("spot", "forward"))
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

    @cached_property
    def markets(self) -> list[Named]:
        return _named(self.market)

    @cached_property
    def histories(self) -> list[Named]:
        return _named(self.history)

    @cached_property
    def reporting_currency(self) -> str | None:
        from gpupricer.book.schema import currencies  # which loads Polars

        return self.currency and currencies.code(self.currency)

    @cached_property
    def timing(self) -> Calendar:
        return Calendar.of(self.as_of, self.day_count, self.expiry_time, self.calendar)

    @cached_property
    def named_scripts(self) -> dict[str, Script]:
        """The scripts that a book's `payoff` may name. A file of them is run once, as Python."""
        found = self.scripts or {}
        if isinstance(found, str | os.PathLike):
            try:
                found = {name: each for name, each in runpy.run_path(str(found)).items() if isinstance(each, Script)}
            except Exception as error:
                raise InvalidInput(f"the scripts {found} cannot be run: {type(error).__name__}: {error}") from error
            if not found:
                raise InvalidInput(f"the scripts {self.scripts} define none: write NAME = gp.Script(...) there")
        checks.instance("scripts", found, Mapping)
        for name, script in found.items():
            checks.instance(f"scripts[{name!r}]", script, Script)
            if key(name) in (key(payoff.name) for payoff in PAYOFFS[:-1]):
                raise InvalidInput(f"a script is named {name!r}, as a payoff of the book format is: rename it")
        return dict(found)

    def for_other_files(self, kind: type[Options]) -> Options:
        """Return just the settings that apply to a market's files too."""
        flags = ("as_of", "day_count", "date_order", "decimal", "encoding", "expiry_time", "sheet", "calendar")
        return kind(**{flag: getattr(self, flag) for flag in flags})

    @cached_property
    def cells(self) -> dict[str, str]:
        """The text of each field that is set."""
        return {field: _as_cell(value) for field, value in _by_field("set", self.set).items()}

    @cached_property
    def headers(self) -> dict[str, str]:
        """The header of each field that is given a column."""
        return {field: str(header) for field, header in _by_field("column", self.column).items()}


@dataclass(frozen=True)
class EarlierReadOptions(ReadOptions):
    """Reads a book as it stood on an earlier date. Its plain years and its tenors still count from `today`."""

    today: Any = None

    @cached_property
    def timing(self) -> Calendar:
        own = super().timing
        return replace(own, lead=float(own.years(own.as_of, self.today)))
