"""Prices a large batch a piece for each thread, so that one piece's planning overlaps another's kernel."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gpupricer.backends.kernel import Backend, Launch
from gpupricer.backends.runner import Progress
from gpupricer.backends.threads import in_order
from gpupricer.base.arrays import Array
from gpupricer.engines.job import Job, Values
from gpupricer.trades.batch import Trades

LEAST, MOST = 2048, 8192
"""A piece has trades enough to repay the planning that it repeats, and few enough to share out evenly."""


class _InTurns:
    """A backend whose callers hold `turn`, except while a kernel runs. Two threads that plan at once spend longer
    passing the GIL than they would waiting."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self.turn = backend, threading.Lock()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)

    def run(self, launch: Launch) -> None:
        self.turn.release()
        try:
            self._backend.run(launch)
        finally:
            self.turn.acquire()


def in_pieces(price: Callable[[Trades, Job], Values], trades: Trades, job: Job) -> Values:
    if job.threads == 1 or job.backend.name != "native" or trades.size < LEAST * job.threads:
        return price(trades, job)
    abandoned, values, backend = (
        threading.Event(),
        Values.zeros(trades.size, job.greeks, rounds=True),
        _InTurns(job.backend),
    )

    def stop_if_abandoned(*_: float) -> None:
        if abandoned.is_set():
            raise CancelledError

    def run(rows: Array) -> Values:
        own = replace(job, backend=cast(Backend, backend), threads=1, progress=Progress(stop_if_abandoned, 0))
        with backend.turn, np.errstate(all="ignore"):  # a thread starts with NumPy's defaults
            return price(trades.take(rows), own)

    count = job.threads * math.ceil(trades.size / (MOST * job.threads))
    try:
        for rows, part in in_order(run, np.array_split(np.arange(trades.size), count), job.threads):
            values.put(rows, part)
            if job.progress:
                job.progress.advance(rows.size)
    finally:
        abandoned.set()
    return values
