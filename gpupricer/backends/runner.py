"""Launches kernels on a backend, and reports their progress."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT64, Backend, Launch, Variant
from gpupricer.backends.threads import in_order
from gpupricer.base.arrays import Array, to_host


class Progress:
    """Tells `report(done, total)` how many trades are done, in fractions. It never goes back or past the end."""

    def __init__(
        self, report: Callable[[float, int], None], total: int, on_build: Callable[[int, int], None] | None = None
    ) -> None:
        """`on_build(done, total)` is told in the same way of kernels that are being compiled."""
        self._report, self._total, self._done, self._limit = report, total, 0.0, 0
        self.on_build = on_build

    def begin(self, trades: int) -> None:
        self._limit = min(self._limit + trades, self._total)

    def advance(self, trades: float) -> None:
        self._done = min(self._done + trades, self._limit)
        self._report(self._done, self._total)


@dataclass(slots=True)
class Runner:
    """A backend, with the settings of a call that its launches need."""

    backend: Backend
    threads: int
    dtype: np.dtype[Any] = FLOAT64
    progress: Progress | None = None
    memory_divisor: int = 1
    """It doubles after each out-of-memory error, which shrinks the chunks."""

    @property
    def memory_budget(self) -> int:
        """The bytes that the buffers of one launch may take."""
        return self.backend.memory_budget() // self.memory_divisor

    def prepare(self, launches: Iterable[Launch]) -> None:
        """Compile what these launches need, side by side, in this order."""
        if not (compilers := self.backend.compilers(launches)):
            return
        built = in_order(operator.call, compilers, self.threads) if self.threads > 1 else map(operator.call, compilers)
        for done, _ in enumerate(built, 1):
            if self.progress and self.progress.on_build:
                self.progress.on_build(done, len(compilers))

    def run(
        self, variant: Variant, items: int, /, *, cost: float, scratch: int = 0, spread: int = 0,
        trades_done: float = 0, layout: Mapping[str, Any] | None = None, **arguments: Any,
    ) -> None:  # fmt: skip
        """Launch a kernel on so many items. That adds `trades_done` to the progress, and `layout` is for a GPU."""
        progress = self.progress
        on_slice = (lambda share: progress.advance(trades_done * share)) if progress else None
        self.backend.run(
            Launch(variant, items, arguments, cost, scratch, self.threads, on_slice, spread, **layout or {})
        )

    def empty(self, shape: Any, dtype: np.dtype[Any] = FLOAT64) -> Array:
        return self.backend.empty(shape, dtype)

    def fetch(self, output: Array) -> Array:
        """Return a kernel's output on the host, in float64."""
        with self.backend.reporting_faults():
            return to_host(output).astype(np.float64, copy=False)
