"""What an engine is given besides its trades, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer import backends
from gpupricer.backends.kernel import FLOAT32, FLOAT64, Backend, Launch, Variant
from gpupricer.backends.threads import thread_count
from gpupricer.core import checks
from gpupricer.core.arrays import Array, to_host
from gpupricer.result import GREEKS

DEFAULT_TOL = 1e-5
TOL_RANGE = checks.Range("between 1e-14 and 1", 1e-14, 1)


class Progress:
    """Tells `report(done, total)` how many trades' worth of work is done. It never goes back or past the end."""

    def __init__(self, report: Callable[[float, int], None], total: int) -> None:
        self._report, self._total, self._done, self._limit = report, total, 0.0, 0

    def begin(self, trades: int) -> None:
        self._limit = min(self._limit + trades, self._total)

    def advance(self, trades: float) -> None:
        self._done = min(self._done + trades, self._limit)
        self._report(self._done, self._total)


@dataclass(slots=True)
class Job:
    backend: Backend
    threads: int
    dtype: np.dtype[Any] = FLOAT64
    tol: float | None = None
    greeks: int = False
    """With Greeks, the most assets that they are wanted for."""
    progress: Progress | None = None
    is_auto: bool = False
    """Whether a trade is to take float32 where that is quicker and its rounding does not matter."""
    has_device_inputs: bool = False
    thrift: int = 1
    """Doubled after each out-of-memory error, to shrink the chunks."""
    cluster: Callable[[Callable[[Any, Job], Any], Iterable[Any]], Iterator[Any]] | None = None
    """Runs a function on tasks elsewhere, and yields the results in order."""

    @classmethod
    def of(cls, tol: Any, greeks: Any, dtype: Any, backend: str | None, threads: int | None) -> Job:
        """A job from the public arguments, checked."""
        if tol is not None:
            tol = checks.checked("tol", tol, TOL_RANGE)
            checks.instance("tol", tol, float)
        if type(dtype) is not str and dtype in (np.float32, np.float64):
            dtype = np.dtype(dtype).name
        checks.one_of("dtype", dtype, ("auto", "float64", "float32"))
        checks.one_of("greeks", greeks, (False, True))
        threads = thread_count(threads)
        real = FLOAT32 if dtype == "float32" else FLOAT64
        return cls(backends.get(backend), threads, real, tol, bool(greeks), is_auto=dtype == "auto")

    @property
    def room(self) -> int:
        return self.backend.room() // self.thrift

    def run(
        self, variant: Variant, items: int, /, *, cost: float, scratch: int = 0, spread: int = 0, worth: float = 0,
        layout: Mapping[str, Any] | None = None, **arguments: Any,
    ) -> None:  # fmt: skip
        """Launch a kernel. `worth` is the trades' worth of progress that it makes, and `layout` is for a GPU."""
        progress = self.progress
        on_slice = (lambda share: progress.advance(worth * share)) if progress else None
        self.backend.run(
            Launch(variant, items, arguments, cost, scratch, self.threads, on_slice, spread, **layout or {})
        )

    def empty(self, shape: Any, dtype: np.dtype[Any] = FLOAT64) -> Array:
        return self.backend.empty(shape, dtype)

    def fetch(self, output: Array) -> Array:
        """A kernel's output, on the host and in float64."""
        with self.backend.reporting_faults():
            return to_host(output).astype(np.float64, copy=False)


class Values(NamedTuple):
    """Domestic prices, their errors and, if asked for, a row for each of the Greeks.

    Each further asset adds rows for its delta, gamma and vega.
    """

    price: Array
    error: Array
    greeks: Array | None = None
    rounding: Array | None = None
    """The part of the error that is float32's."""

    @classmethod
    def zeros(cls, size: int, greeks: int, xp: Any = np, rounds: bool = False) -> Values:
        rounding = xp.zeros(size) if rounds else None
        return cls(
            xp.zeros(size),
            xp.zeros(size),
            xp.zeros((len(GREEKS) + 3 * (greeks - 1), size)) if greeks else None,
            rounding,
        )

    def put(self, rows: Any, values: Values) -> None:
        self.price[rows], self.error[rows] = values.price, values.error
        if self.greeks is not None and values.greeks is not None:
            self.greeks[: len(values.greeks), rows] = values.greeks
            self.greeks[len(values.greeks) :, rows] = np.nan
        if self.rounding is not None and values.rounding is not None:
            self.rounding[rows] = values.rounding

    def moved(self, move: Callable[[Array], Array]) -> Values:
        return Values._make(None if column is None else move(column) for column in self)
