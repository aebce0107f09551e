"""What an engine is given besides its trades, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpupricer import backends
from gpupricer.backends.kernel import FLOAT32, FLOAT64
from gpupricer.backends.runner import Runner
from gpupricer.backends.threads import thread_count
from gpupricer.base import checks
from gpupricer.base.arrays import Array, namespace
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.marketdata.markets import Sticky
from gpupricer.result import GREEKS


class Greek:
    """The rows of `Values.greeks`. Each asset after the first adds rows for its delta, gamma and vega."""

    DELTA, GAMMA, VEGA, THETA, RHO = range(5)
    BY_ASSET = (DELTA, GAMMA, VEGA)

    @classmethod
    def row(cls, greek: int, asset: int) -> int:
        """Return the row of an asset's delta, gamma or vega."""
        return greek + (len(GREEKS) + len(cls.BY_ASSET) * (asset - 1) if asset else 0)

    @classmethod
    def rows(cls, greek: int, assets: int) -> list[int]:
        """Return that row for each of so many assets."""
        return [cls.row(greek, asset) for asset in range(max(assets, 1))]

    @classmethod
    def count(cls, assets: int) -> int:
        return len(GREEKS) + len(cls.BY_ASSET) * (max(assets, 1) - 1)

    @classmethod
    def in_order(cls, by_asset: Sequence[Sequence[Any]], theta: Any, rho: Any) -> list[Any]:
        """Arrange each asset's delta, gamma and vega, and the two Greeks that the assets share, as rows."""
        return [*by_asset[0], theta, rho, *(each for own in by_asset[1:] for each in own)]


DEFAULT_TOL = 1e-5
TOL_RANGE = checks.Range("between 1e-14 and 1", 1e-14, 1)


@dataclass(slots=True)
class Job(Runner):
    """What a call asks for: where to run, how accurately, and which derivatives."""

    tol: float | None = None
    greeks: int = False
    """With Greeks, the most assets that they are wanted for."""
    is_auto: bool = False
    """Whether a trade is to take float32 where that is quicker and its rounding does not matter."""
    cluster: Callable[[Callable[[Any, Job], Any], Iterable[Any]], Iterator[Any]] | None = None
    """Runs a function on tasks elsewhere, and yields the results in order."""
    risk: RiskFactors | None = None
    """What a gradient is wanted by."""
    sticky: int = Sticky.AS_MODELLED
    """How the smile moves in a book's Greeks and scenarios."""
    wants_scatter: bool = False
    """Whether the prices are for differences, and so need `Values.scatter`."""

    @classmethod
    def of(
        cls, tol: Any, greeks: Any, dtype: Any, backend: str | None, threads: int | None, sticky: str | None = None
    ) -> Job:
        """Make a job from the public arguments, checked."""
        if tol is not None:
            tol = checks.checked("tol", tol, TOL_RANGE)
            checks.instance("tol", tol, float)
        if type(dtype) is not str and dtype in (np.float32, np.float64):
            dtype = np.dtype(dtype).name
        checks.one_of("dtype", dtype, ("auto", "float64", "float32"))
        checks.one_of("greeks", greeks, (False, True))
        threads = thread_count(threads)
        real = FLOAT32 if dtype == "float32" else FLOAT64
        return cls(
            backends.get(backend),
            threads,
            real,
            tol=tol,
            greeks=bool(greeks),
            is_auto=dtype == "auto",
            sticky=Sticky.code(sticky),
        )

    def for_prices(self) -> Job:
        """Return the same job with no derivatives and no progress, for the extra prices that an engine needs."""
        return replace(self, greeks=False, risk=None, progress=None)


def with_rows(table: Array | None, count: int, row: Array) -> Array:
    """Return a table, or nothing, with rows of zeros added up to this count."""
    if table is not None and len(table) == count:
        return table
    zeros = namespace(row).zeros((count - (0 if table is None else len(table)), len(row)))
    return zeros if table is None else np.concatenate([table, zeros])


@dataclass(slots=True)
class Values:
    """Domestic prices, their errors and, if asked for, a row for each of the Greeks.

    Each further asset adds rows for its delta, gamma and vega.
    """

    price: Array
    error: Array
    greeks: Array | None = None
    rounding: Array | None = None
    """The part of the error that is float32's."""
    greek_errors: Array | None = None
    gradient: Array | None = None
    """It and its errors, each with a row for each risk factor. What is NaN or absent is left to bumps."""
    samples: Array | None = None
    """How many the automatic choice took for each trade that it simulated."""
    scatter: Array | None = None
    """Rows of signed numbers that the error is judged from: changes between a grid's levels, or between batches of
    paths. How much of them two prices share shows how much of the error cancels in their difference."""

    @classmethod
    def zeros(cls, size: int, greeks: int, xp: Any = np, rounds: bool = False) -> Values:
        values = cls(xp.zeros(size), xp.zeros(size), rounding=xp.zeros(size) if rounds else None)
        if greeks:
            values.greeks, values.greek_errors = xp.zeros((2, Greek.count(greeks), size))
        return values

    def put(self, rows: Any, values: Values) -> None:
        self.price[rows], self.error[rows] = values.price, values.error
        for own, given in ((self.greeks, values.greeks), (self.greek_errors, values.greek_errors)):
            if own is not None and given is not None:
                own[: len(given), rows], own[len(given) :, rows] = given, np.nan
        if self.rounding is not None and values.rounding is not None:
            self.rounding[rows] = values.rounding
        if values.samples is not None:
            self.samples = np.zeros_like(self.price) if self.samples is None else self.samples
            self.samples[rows] = values.samples
        if values.scatter is not None or self.scatter is not None:
            count = max(len(each) for each in (self.scatter, values.scatter) if each is not None)
            self.scatter = with_rows(self.scatter, count, self.price)
            self.scatter[:, rows] = with_rows(values.scatter, count, values.price)
        if self.gradient is None and values.gradient is not None:
            self.gradient = namespace(self.price).full((*values.gradient.shape[:2], len(self.price)), np.nan)
        if self.gradient is not None:
            self.gradient[:, :, rows] = np.nan if values.gradient is None else values.gradient

    def add(self, weight: Any, values: Values) -> None:
        """Add so much of other values, with their errors."""
        self.price += weight * values.price
        self.error += abs(weight) * values.error
        if self.greeks is not None and self.greek_errors is not None:
            self.greeks += weight * values.greeks
            self.greek_errors += abs(weight) * values.greek_errors
        if values.gradient is not None:
            own = np.stack([weight * values.gradient[0], abs(weight) * values.gradient[1]])
            self.gradient = own if self.gradient is None else self.gradient + own

    def moved(self, move: Callable[[Array], Array]) -> Values:
        columns: Any = (getattr(self, name) for name in self.__slots__)
        return Values(*(column if column is None else move(column) for column in columns))  # type: ignore[arg-type]
