"""A chunk of a book, planned for scenarios; and its profits and losses, with quantities and exchange rates."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array, groups
from gpupricer.book.parse import exchange
from gpupricer.book.parse.market_sources import names_in
from gpupricer.book.parse.reader import Book
from gpupricer.book.parse.rows import Rows
from gpupricer.book.reports.prices import Summary
from gpupricer.book.schema import currencies, numbers, symbols
from gpupricer.dates.calendar import Moment
from gpupricer.engines.job import Job
from gpupricer.errors import listed
from gpupricer.marketdata.factors import EVERY, SPOT
from gpupricer.marketdata.shocks import Shocks
from gpupricer.methods import Method
from gpupricer.valuation.plans import Plan
from gpupricer.valuation.results import Pricer
from gpupricer.valuation.revaluation import ROUNDS, Changes, revalued
from gpupricer.valuation.shocked_markets import NO_ASSET, Names

CELLS_AT_ONCE = 2**21
"""The most rows times scenarios in one chunk."""


def _names(rows: Rows, lone: str | None) -> tuple[list[Names], Array]:
    """Return the different names of the trades' assets, and each asset's place among them. The first is for none."""
    blank = pl.repeat("", len(rows.ids), dtype=pl.String, eager=True)
    codes = (blank if rows.own_currency is None else rows.own_currency, *rows.asset_currencies)
    columns = [
        blank if rows.names is None else symbols.keys(rows.names),
        *(each.replace(currencies.SUBUNITS) for each in codes),
    ]
    columns, counts = [each.fill_null("").gather(rows.places) for each in columns], rows.positions.terms.assets
    found, named = {NO_ASSET: 0}, np.zeros((len(rows.positions.underlyings), len(rows.places)), np.int64)
    for alike in groups(counts, *(numbers.distinct(each)[1] for each in columns)):
        text, paid_in, *own = (each[int(alike[0])] or None for each in columns)
        count = max(int(counts[alike[0]]), 1)
        names = names_in(text) if text and count > 1 else [text or lone]
        for k, name in enumerate([*names, *[None] * count][:count]):
            base = (currencies.sides(name or "") or [None])[0]
            key = Names(name, own[k] if own else None, paid_in, count == 1, base)
            named[k, alike] = found.setdefault(key, len(found))
    return list(found), named


class Amounts(NamedTuple):
    """Each has a row for each trade, and but for the value a column for each scenario."""

    value: Array
    pnl: Array
    error: Array
    changes: Changes
    """The same for one unit, in its own currency."""


class PlannedRows:
    def __init__(
        self, book: Book, rows: Rows, method: Method | None, job: Job, summary: Summary, pricer: Pricer,
        by_name: bool = True, lone: str | None = None,
    ) -> None:  # fmt: skip
        """Unless shocks go `by_name`, all underlyings take them alike. `lone` is for rows that name no underlying."""
        self.book, self.rows, self._summary = book, rows, summary
        nameless = [Names()], np.zeros((len(rows.positions.underlyings), len(rows.places)), np.int64)
        self.names, named = _names(rows, lone) if by_name else nameless
        self._arguments = named, method, replace(job, wants_scatter=by_name), pricer

    @cached_property
    def plan(self) -> Plan:
        named, method, job, pricer = self._arguments
        markets, year = (
            self.rows.markets.with_sticky(self._summary.sticky_of(self.rows, job)),
            self.book.calendar.days_in_year,
        )
        return Plan(self.rows.positions, markets, self.names, named, method, job, pricer, year)

    def conversions(self) -> Iterator[tuple[Array, list[tuple[str, int]]]]:
        """Yield the trades that `--currency` converts alike, with the pairs on their way and the power of each."""
        rows, target = self.rows, self.book.layout.reading.reporting_currency
        if target and rows.own_currency is not None and self.book.markets:
            own = rows.own_currency.gather(rows.places)
            for alike in groups(numbers.distinct(own)[1]):
                known = self.book.markets.on(Moment(*(part[alike[0]] for part in rows.start)))
                legs = itertools.pairwise(exchange.route(known, own[int(alike[0])], target))
                yield alike, [(a + b, 1) if "spot" in known.get(a + b, ()) else (b + a, -1) for a, b in legs if a != b]

    def weighted(self, shocks: Shocks, changes: Changes) -> Amounts:
        units, base = self.rows.units[:, None], self.plan.base.value[:, None]
        pnl, error = changes.pnl * units + 0.0, changes.error * np.abs(units)
        for own, pairs in self.conversions():
            gain = math.prod((1 + shocks.of(SPOT, pair, EVERY).parallel()) ** power for pair, power in pairs)
            pnl[own], error[own] = pnl[own] * gain + (base * units)[own] * (gain - 1), error[own] * gain
        return Amounts((base * units)[:, 0], pnl, error, changes)

    def revalued(self, shocks: Shocks) -> Amounts:
        solves = self.plan.size * min(shocks.count, 2 * ROUNDS[0])  # or about that
        return self.weighted(
            shocks, revalued(self.plan, shocks, self._summary.watched(self.plan.job, self.book, solves))
        )


def note_repairs(shocks: Shocks) -> None:
    if shocks.repaired:
        names, count = sorted({name for name, _ in shocks.repaired}), len(shocks.repaired)
        warnings.warn(
            f"{count:,} shocked surfaces had an arbitrage, and were repaired: those of {listed(names)}", stacklevel=2
        )
