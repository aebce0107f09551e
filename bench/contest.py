"""One piece of work, done by the pricer and by a peer."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import to_host

Run = Callable[..., Any]
"""Does the work and gives its values. The pricer's takes `backend` and `threads`."""

ROUNDS = 5
CONTEST_SECONDS = 12
"""A contest takes turns for this long, so that both sides meet a quiet moment on a shared machine."""
TURN_SECONDS = 0.1
"""A quick run repeats for this long, which warms its caches."""


@dataclass(frozen=True)
class Contest:
    """`ours(size)` and `theirs(size)` set up the first `size` items, untimed, and give the run to time."""

    work: str
    peer: str
    target: float | None
    """The least ratio of the peer's time for an item to the pricer's."""
    unit: str
    ours: Callable[[int], Run]
    size: int
    theirs: Callable[[int], Run]
    peer_size: int
    reference: Callable[[], Any]
    """The true values of the first items, or none if the two sides price different things."""
    scale: float = 100.0
    """Errors are shares of this: the spot."""
    threads: int = 1
    scales: bool = True
    """Whether it also runs at ten times the size, and on NumPy."""


class Score(NamedTuple):
    contest: Contest
    seconds: float
    peer_seconds: float
    """Both for one item."""
    error: float
    peer_error: float

    @property
    def ratio(self) -> float:
        return self.peer_seconds / self.seconds


def on_one_thread(run: Run) -> Run:
    """The pricer as its own peer."""
    return partial(run, threads=1)


def race(*runs: Callable[[], Any], rounds: int = ROUNDS, seconds: float = 0) -> list[tuple[float, Any]]:
    """Each run's best time and its values. They take turns, so that a busy moment slows all alike."""
    best = [(np.inf, run()) for run in runs]
    finish = time.perf_counter() + seconds
    while (rounds := rounds - 1) >= 0 or time.perf_counter() < finish:
        for place, run in enumerate(runs):
            end = time.perf_counter() + TURN_SECONDS
            while (start := time.perf_counter()) < end:
                values = run()
                best[place] = (min(best[place][0], time.perf_counter() - start), values)
    return best


def score(contest: Contest, backend: str) -> Score:
    ours = partial(contest.ours(contest.size), backend=backend, threads=contest.threads)
    (seconds, values), (peer_seconds, peer_values) = race(
        ours, contest.theirs(contest.peer_size), seconds=CONTEST_SECONDS
    )
    true = np.ravel(contest.reference())
    misses = (np.abs(np.ravel(to_host(v))[: true.size] - true) for v in (values, peer_values))
    errors = (miss.max() / contest.scale if true.size else np.nan for miss in misses)
    return Score(contest, seconds / contest.size, peer_seconds / contest.peer_size, *errors)


def cost(contest: Contest, size: int, backend: str) -> tuple[float, int]:
    """The seconds of a run, and the most bytes that it holds beyond its inputs."""
    run = contest.ours(size)
    ((seconds, _),) = race(lambda: run(backend=backend, threads=1), rounds=1)
    return seconds, traced_peak(lambda: run(backend=backend, threads=1))


def traced_peak(run: Callable[[], Any]) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
