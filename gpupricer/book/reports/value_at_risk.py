"""The output table of `var`: historical value at risk and expected shortfall, by group and in total."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base import checks
from gpupricer.base.arrays import Array
from gpupricer.book.parse.historical_shocks import HistoricalShocks
from gpupricer.book.parse.reader import Book
from gpupricer.book.parse.rows import Rows
from gpupricer.book.reports.prices import Summary, by_currency, message_column, spread
from gpupricer.book.reports.revalued_rows import CELLS_AT_ONCE, PlannedRows, note_repairs
from gpupricer.book.reports.scenarios import Table, as_prices, labelled
from gpupricer.book.reports.totals import Totals
from gpupricer.dates.calendar import Moment
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput, listed
from gpupricer.marketdata.factors import RATE, SPOT, VOL, YIELD
from gpupricer.marketdata.shocks import MOST_SCENARIOS
from gpupricer.methods import Method
from gpupricer.result import STATUS_NAMES, Status
from gpupricer.valuation.results import Pricer

DRIVERS = 3
"""So many of the trades that lose most are kept for each scenario."""
_COLUMNS = {
    **dict.fromkeys(("value", "var", "expected_shortfall", "var_error"), pl.Float64),
    **{"worst_date": pl.String, "contribution": pl.Float64},
}
_KINDS = {VOL: "the volatility of", RATE: "the rate of", YIELD: "the yield of"}


@dataclass(frozen=True)
class Settings:
    confidence: float = 0.99
    horizon: int = 1
    window: int = 500
    proxy: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.confidence, bool) or not isinstance(self.confidence, Real) or not 0.5 <= self.confidence < 1:
            raise InvalidInput(
                f"confidence is {self.confidence!r}, but must be from 0.5 to below 1, such as 0.99 or 99%"
            )
        for name in ("horizon", "window"):
            if not isinstance(count := getattr(self, name), Integral) or count < 1:
                raise InvalidInput(f"{name} is {count!r}, but must be a whole number of rows, 1 or more")
        checks.instance("proxy", self.proxy, Mapping, type(None))


class ValueAtRisk:
    """Only sums outlast a chunk, so a book of any length fits in memory."""

    def __init__(self, book: Book, settings: Settings, summary: Summary) -> None:
        if book.history is None:
            raise InvalidInput("value at risk needs a history: give --history FILE")
        self._book, self._settings, self._summary = book, settings, summary
        self.shocks: HistoricalShocks
        self.tail = 1
        """How many of the worst scenarios the measures are of."""
        self._drivers: dict[str | None, tuple[Array, Array]] = {}

    def _start(self, rows: Rows, by: Sequence[str] | None) -> None:
        book, settings = self._book, self._settings
        assert book.history is not None
        today = Moment(float(np.max(rows.start.day))) if rows.places.size else book.calendar.as_of
        self.shocks = HistoricalShocks(book.history, today, settings.horizon, settings.window, settings.proxy or {})
        self.tail = max(math.ceil(self.shocks.count * (1 - settings.confidence) - 1e-9), 1)
        self.totals = Totals(book, by, rows, 1 + 2 * self.shocks.count)

    def _keep_drivers(self, rows: Rows, labels: pl.DataFrame, pnl: Array, is_priced: Array) -> None:
        ids = labels["id"].fill_null("row " + labels["row"].cast(pl.String)).gather(rows.places).to_numpy()
        for code, own in by_currency(rows):
            losses = np.where(is_priced[own, None], pnl[own], np.inf)
            if len(losses):
                worst = np.argpartition(losses, min(DRIVERS, len(losses)) - 1, axis=0)[:DRIVERS]
                found = np.take_along_axis(losses, worst, 0), ids[own][worst]
                amounts, names = map(np.concatenate, zip(found, *filter(None, [self._drivers.get(code)]), strict=True))
                order = np.argsort(amounts, axis=0, kind="stable")[:DRIVERS]
                self._drivers[code] = np.take_along_axis(amounts, order, 0), np.take_along_axis(names, order, 0)

    def run(
        self,
        by: Sequence[str] | None,
        method: Method | None,
        job: Job,
        pricer: Pricer,
        by_trade: bool = False,
        names_drivers: bool = False,
    ) -> Iterator[pl.DataFrame]:
        """Revalue the book. `by_trade`, it yields the table of each trade's profit or loss in each scenario."""
        book, summary = self._book, self._summary
        chunks = book.rows(
            max(CELLS_AT_ONCE // (4 if by_trade else 1) // min(self._settings.window, MOST_SCENARIOS), 1)
        )
        self._start(first := next(chunks), by)
        shocks, spots = self.shocks, {factor.name for factor in self.shocks.factors if factor.kind == SPOT}
        table = Table(pl.DataFrame({"scenario": shocks.labels}), Summary())
        for rows, labels in labelled(itertools.chain([first], chunks)):
            planned = PlannedRows(
                book, rows, method, job, summary, pricer, lone=min(spots) if len(spots) == 1 else None
            )
            pairs = (pair for _, own in planned.conversions() for pair, _ in own)
            shocks.require([*(names.underlying for names in planned.names[1:]), *pairs])
            amounts = planned.revalued(shocks)
            is_priced, status = np.isfinite(amounts.pnl.sum(axis=1)), amounts.changes.status.max(axis=1, initial=0)
            status = np.where(status < Status.INEXACT, planned.plan.base.priced.status % Status.INEXACT, status)
            summary.count(spread(rows, status, Status.EXPIRED, Status.INVALID), STATUS_NAMES)
            summary.add_values(rows, amounts.value * np.where(is_priced, 1, np.nan))
            reasons = rows.messages | {int(rows.places[k]): text for k, text in amounts.changes.reasons.items()}
            sums = np.concatenate([amounts.value[:, None], amounts.pnl, amounts.error], axis=1)
            self.totals.add(rows, [sums], is_priced, message_column(reasons, len(rows.ids)))
            if names_drivers:
                self._keep_drivers(rows, labels, amounts.pnl, is_priced)
            if by_trade:
                yield table.of_trades(rows, labels, amounts, as_prices(planned.plan, amounts.changes))
        self._close()
        if by_trade:
            yield table.totals()

    def _close(self) -> None:
        shocks, settings, notes = self.shocks, self._settings, self._summary.notes
        note_repairs(shocks)
        if inexact := self._summary.counts["inexact"]:
            warnings.warn(
                f"{inexact:,} trades miss the tolerance in some scenario: var_error allows for that", stacklevel=2
            )
        notes.append(
            f"{shocks.count:,} changes over {settings.horizon} row{'s' * (settings.horizon > 1)}, "
            f"from {shocks.labels[0]} to "
            f"{shocks.labels[-1]}. At {100 * settings.confidence:g}%, the measures are of the {self.tail} worst."
        )
        fixed = [
            f"{words} {listed(sorted(shocks.held_fixed[kind])) or 'every underlying'}"
            for kind, words in _KINDS.items()
            if kind in shocks.held_fixed
        ]
        notes.append(f"Held fixed: {'; '.join([*fixed, 'cash dividends, correlations and time'])}.")

    def pnl(self, sums: Array) -> Array:
        return sums[1 : 1 + self.shocks.count]

    def _worst(self, sums: Array) -> Array:
        return np.argsort(self.pnl(sums), kind="stable")[: self.tail]

    def _measures(self, sums: Array, total: Array) -> list[Any]:
        losses, error, worst = 0.0 - self.pnl(sums), sums[1 + self.shocks.count :], self._worst(sums)
        var = losses[worst[-1]]
        low, high = (np.sort(losses + way * error)[-self.tail] for way in (-1, 1))
        amounts = [sums[0], var, losses[worst].mean(), max(high - var, var - low)]
        return [*map(float, amounts), self.shocks.labels[worst[0]], float(losses[self._worst(total)].mean())]

    def table(self) -> pl.DataFrame:
        return self.totals.table(_COLUMNS, self._measures)

    def worst_scenarios(self, most: int = 5) -> Iterator[tuple[str, str | None, float, str]]:
        """Yield each currency's worst dates, with the profit or loss and the trades that lose most."""
        for code, (amounts, names) in self._drivers.items():
            for k in np.argsort(pnl := self.pnl(self.totals.totals[code].sums), kind="stable")[:most]:
                losers = (
                    f"{name} {amount:+,.0f}"
                    for amount, name in zip(amounts[:, k], names[:, k], strict=True)
                    if amount < 0
                )
                yield self.shocks.labels[k], code, float(pnl[k]), ", ".join(losers)
