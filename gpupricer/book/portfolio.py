"""A book that is read and planned once, and then revalued in any scenarios."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, namespace
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.engines.job import Job
from gpupricer.errors import listed
from gpupricer.methods import METHODS, Method
from gpupricer.result import STATUS_NAMES, Status
from gpupricer.valuation.cluster import own_backend, pricer_on


@dataclass(frozen=True, eq=False)
class Revaluation:
    value: Any
    """Today's, for each row of the book."""
    pnl: Any
    error: Any
    _status_codes: Array
    """These three have a row for each row of the book, and a column for each scenario."""

    @cached_property
    def status(self) -> Any:
        return np.array(STATUS_NAMES)[self._status_codes]


class Portfolio:
    """A book that is read and planned once, for a desk that revalues it again and again.

    Parameters
    ----------
    book, method, tol, sticky, dtype, backend, threads, **reading
        As for `price_book`, but `tol` is that of a profit or loss.
    cluster : dask.distributed.Client or str, optional
        An address is connected to for each call, so a `Client` is quicker.

    Examples
    --------
    >>> import polars as pl
    >>> book = pl.DataFrame({"underlying": ["AAA"], "right": "call", "spot": 100, "strike": 100, "expiry": 1})
    >>> desk = gp.Portfolio(book, set={"vol": 0.2, "rate": 0.05})
    >>> desk.revalue({"AAA": [-0.1, 0.1], "AAA:vol": [0.05, 0]}).pnl.round(2)
    array([[-3.58,  7.21]])
    """

    def __init__(
        self, book: Any, method: Method | None = None, *, tol: float | None = None, sticky: str = "strike",
        dtype: Any = "auto", backend: str | None = None, threads: int | None = None, cluster: Any = None,
        **reading: Any,
    ) -> None:  # fmt: skip
        from gpupricer.book.parse.reader import Book
        from gpupricer.book.reports.prices import Summary
        from gpupricer.book.reports.revalued_rows import PlannedRows

        checks.instance("method", method, *METHODS, type(None))
        job = Job.of(tol, False, dtype, own_backend(cluster, backend), threads, sticky or "strike")
        opened, self._where = Book(book, ReadOptions(**reading), job, grouped=True), (cluster, backend, threads)
        with pricer_on(*self._where) as pricer:
            self._planned = PlannedRows(opened, rows := opened.whole(), method, job, Summary(), pricer)
            refusals = self._planned.plan.base.priced.refusals
        reasons = {row: text for row, text in rows.messages.items() if not rows.is_past[row]}
        reasons |= {
            int(rows.places[k]): text for each in refusals for k, text in zip(each.rows, each.messages, strict=True)
        }
        if reasons:
            named = [f"{rows.ids[row] or f'row {row + 1}'} ({reasons[row]})" for row in sorted(reasons)]
            warnings.warn(f"{len(reasons):,} rows have no price: {listed(named, 3)}", stacklevel=2)

    def revalue(self, shocks: Any) -> Revaluation:
        """Return each row's profit or loss in these scenarios, with its quantity, side and multiplier.

        Parameters
        ----------
        shocks : mapping, frame or path
            From each factor, such as "AAA" or "AAA:vol:3M", to its shock in each scenario.

        Returns
        -------
        Revaluation
            `value` has an entry for each row of the book. `pnl`, `error` and `status` add an axis for the scenarios.
            A row with no price holds NaN. The numbers are CuPy's if any shocks were.
        """
        from gpupricer.book.parse.shock_tables import shocks_of, warn_of_unused
        from gpupricer.book.reports.prices import spread
        from gpupricer.book.reports.revalued_rows import note_repairs

        planned, xp = self._planned, namespace(*shocks.values()) if isinstance(shocks, Mapping) else np
        scenarios = shocks_of(shocks, planned.book.layout.reading)
        with pricer_on(*self._where) as planned.plan.pricer:
            amounts = planned.revalued(scenarios)
        warn_of_unused(scenarios)
        note_repairs(scenarios)
        value, pnl, error = (xp.asarray(spread(planned.rows, each, 0, np.nan)) for each in amounts[:3])
        return Revaluation(
            value, pnl, error, spread(planned.rows, amounts.changes.status, Status.EXPIRED, Status.INVALID)
        )
