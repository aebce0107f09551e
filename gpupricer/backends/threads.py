"""Runs a launch on the CPU in short slices, which share out well and leave room for Ctrl-C."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from gpupricer.backends.kernel import Launch
from gpupricer.base import checks

MAX_THREADS = 4096
SLICE_NANOSECONDS = 2e7
LONG_NANOSECONDS = 1e9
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
    return _usable_cores()


@cache
def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="gpupricer")


if hasattr(os, "register_at_fork"):  # a child has the pools but not their threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _detached(function: Callable[[Task], Value], task: Task) -> Future[Value]:
    """Run a task on a thread that the process does not wait for when it exits."""
    future: Future[Value] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function(task))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def in_order(
    function: Callable[[Task], Value], tasks: Iterable[Task], threads: int, are_long: bool = False
) -> Iterator[tuple[Task, Value]]:
    """Yield each task with its value.

    If the caller leaves, waiting tasks are dropped, and long ones are left behind.
    """
    pending: deque[tuple[Task, Future[Value]]] = deque()

    def oldest() -> tuple[Task, Value]:
        task, future = pending.popleft()
        while not future.done():  # once Polars is loaded, Ctrl-C does not end a wait that has no timeout
            wait([future], 0.2)
        return task, future.result()

    try:
        for task in tasks:
            pending.append((task, _detached(function, task) if are_long else _pool(threads).submit(function, task)))
            if len(pending) >= threads * (1 if are_long else SLICES_PER_THREAD):
                yield oldest()
        while pending:
            yield oldest()
    finally:
        for _, future in pending:
            future.cancel()


def run_slices(launch: Launch, work: Callable[[int, int], object], multiple: int, most: int | None = None) -> None:
    """Call `work(first, last)` on slices of a `multiple` of items, and of at `most` that many."""
    total, span = launch.items * launch.cost, SLICE_NANOSECONDS
    if total < WORTH_A_THREAD and 0 < launch.items <= (most or launch.items) and not launch.on_slice:
        work(0, launch.items)
        return
    if launch.threads > 1:
        span = min(span, max(total / (launch.threads * SLICES_PER_THREAD), WORTH_A_THREAD))
    size = max(min(int(span / launch.cost), most or launch.items + multiple) // multiple, 1) * multiple
    slices = ((first, min(first + size, launch.items)) for first in range(0, launch.items, size))
    are_long = size * launch.cost > LONG_NANOSECONDS  # one huge grid cannot be cut, and would hold up Ctrl-C
    done: Iterable[tuple[tuple[int, int], object]] = ((bounds, work(*bounds)) for bounds in slices)
    if are_long or (launch.threads > 1 and size < launch.items):
        done = in_order(lambda bounds: work(*bounds), slices, launch.threads, are_long)
    for (first, last), _ in done:
        if launch.on_slice:
            launch.on_slice((last - first) / launch.items)
