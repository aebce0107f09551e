"""Prices a large batch a piece for each thread, so that one piece's planning overlaps another's kernel."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from gpupricer.backends.kernel import Backend, Launch
from gpupricer.backends.runner import Progress
from gpupricer.backends.threads import in_order
from gpupricer.base.arrays import Array
from gpupricer.dates.timeline import most_dates
from gpupricer.engines.engine import Run
from gpupricer.engines.job import Job, Values
from gpupricer.trades.batch import Trades

MOST_DATES = 2**22
"""The most dates of all the trades in one plan."""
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


def in_parts(trades: Trades, parts: Iterable[tuple[Array, Callable[[Trades], Run]]], job: Job) -> Run:
    """Plan each of these sets of rows in its own way, and return a run of them all."""
    planned = [(rows, own := trades.take(rows), plan(own)) for rows, plan in parts]

    def run(moved: Trades) -> Values:
        values = Values.zeros(moved.size, job.greeks, moved.xp, rounds=True)
        for rows, own, run_part in planned:
            values.put(rows, run_part(own if moved is trades else moved.take(rows)))
        return values

    return run


def in_pieces(plan: Callable[[Trades, Job], Run], trades: Trades, job: Job) -> Run:
    """Plan a small batch whole. A large one is planned a piece at a time as it runs, which also bounds its memory."""
    if trades.size > 1 and float(most_dates(trades).sum()) > MOST_DATES:
        halves = trades.xp.arange(trades.size // 2), trades.xp.arange(trades.size // 2, trades.size)
        return in_parts(trades, [(rows, lambda _: lambda own: in_pieces(plan, own, job)(own)) for rows in halves], job)
    if job.threads == 1 or job.backend.name != "native" or trades.size < LEAST * job.threads:
        return plan(trades, job)
    return partial(_on_threads, lambda piece, own: plan(piece, own)(piece), job)


def _on_threads(price: Callable[[Trades, Job], Values], job: Job, trades: Trades) -> Values:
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
