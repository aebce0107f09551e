"""Runs a launch on the CPU in short slices, which share out well and leave room for Ctrl-C."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from gpupricer import checks
from gpupricer.backends.kernel import Launch

MAX_THREADS = 4096
SLICE_NANOSECONDS = 2e7
WORTH_A_THREAD = 2e5
"""Nanoseconds of work that repay waking a thread."""
SLICES_PER_THREAD = 8
Task = TypeVar("Task")
Value = TypeVar("Value")


def thread_count(asked: int | None) -> int:
    if asked is not None:
        return checks.whole("threads", asked, 1, MAX_THREADS)
    if text := os.environ.get("GPUPRICER_THREADS"):
        return checks.whole("GPUPRICER_THREADS", int(text) if text.strip().isdigit() else text, 1, MAX_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="gpupricer")


if hasattr(os, "register_at_fork"):  # a child has the pools but not their threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_slices(launch: Launch, work: Callable[[int, int], None], multiple: int, most: int | None = None) -> None:
    """Call `work(first, last)` on slices of a `multiple` of items, and of at `most` that many."""
    total = launch.items * launch.cost
    if total < WORTH_A_THREAD and launch.items <= (most or launch.items) and not launch.on_slice:
        return work(0, launch.items) if launch.items else None
    span = SLICE_NANOSECONDS
    if launch.threads > 1:
        span = min(span, max(total / (launch.threads * SLICES_PER_THREAD), WORTH_A_THREAD))
    size = max(min(int(span / launch.cost), most or launch.items + multiple) // multiple, 1) * multiple
    slices = ((first, min(first + size, launch.items)) for first in range(0, launch.items, size))

    def report(first: int, last: int) -> None:
        if launch.on_slice:
            launch.on_slice((last - first) / launch.items)

    if launch.threads == 1 or size >= launch.items:
        for bounds in slices:
            work(*bounds)
            report(*bounds)
        return None

    for bounds, _ in in_order(lambda bounds: work(*bounds), slices, launch.threads):
        report(*bounds)
    return None


def in_order(function: Callable[[Task], Value], tasks: Iterable[Task], threads: int) -> Iterator[tuple[Task, Value]]:
    """Each task with its value, from the pool. Those not yet started are dropped if the caller leaves."""
    pending: deque[tuple[Task, Future[Value]]] = deque()

    def oldest() -> tuple[Task, Value]:
        task, future = pending.popleft()
        return task, future.result()

    try:
        for task in tasks:
            pending.append((task, _pool(threads).submit(function, task)))
            if len(pending) > threads * SLICES_PER_THREAD:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        for _, future in pending:
            future.cancel()
