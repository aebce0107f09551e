"""Prices a large batch a piece for each thread, so that one piece's planning overlaps another's kernel."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace

import numpy as np

from gpupricer.arrays import Array
from gpupricer.backends.threads import in_order
from gpupricer.engines.job import Job, Progress, Values
from gpupricer.trades import Trades

PIECE = 2048
"""Trades enough to repay the planning that a piece repeats."""


def in_pieces(price: Callable[[Trades, Job], Values], trades: Trades, job: Job) -> Values:
    if job.threads == 1 or job.backend.name != "native" or trades.size < PIECE * job.threads:
        return price(trades, job)
    abandoned, values = threading.Event(), Values.zeros(trades.size, job.greeks)

    def stop_if_abandoned(*_: float) -> None:
        if abandoned.is_set():
            raise CancelledError

    def run(rows: Array) -> Values:
        with np.errstate(all="ignore"):  # a thread starts with NumPy's defaults
            return price(trades.take(rows), replace(job, threads=1, progress=Progress(stop_if_abandoned, 0)))

    count = job.threads * math.floor(trades.size / (PIECE * job.threads))
    try:
        for rows, part in in_order(run, np.array_split(np.arange(trades.size), count), job.threads):
            values.put(rows, part)
            if job.progress:
                job.progress.advance(rows.size)
    finally:
        abandoned.set()
    return values
