"""Two threads against one."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from pathlib import Path

import numpy as np

from bench import grids, limits, simulations
from bench.contest import Contest, Run, on_one_thread
from gpupricer.backends.threads import in_order


def contests(folder: Path) -> Iterator[Contest]:
    spin = limits.spinner(folder)

    def spins(count: int) -> Run:
        return lambda threads, **_: (list(in_order(lambda _: spin(), range(count), threads)), np.nan)[1]

    alone = partial(spins(64), threads=1)
    work = "for scale, bare arithmetic on two threads"
    yield Contest(work, "one thread", None, "loop", spins, 64, lambda _, run=alone: run, 64, lambda: np.nan, threads=2, scales=False)
    model = "Black-Scholes"
    for work, unit, ours, size, true in (
        ("paths", "path", partial(simulations.barrier_paths, model, "float64"), 2**19, partial(simulations.reference, model)),
        ("Crank-Nicolson", "trade", partial(grids.american_puts, grids.CRANK_NICOLSON), 16384, partial(grids.true_puts, 32)),
        ("CRR", "trade", partial(grids.american_puts, grids.CRR), 8192, partial(grids.true_puts, 32)),
    ):  # fmt: skip
        alone = on_one_thread(ours(size))
        yield Contest(f"{work} on two threads", "one thread", 1.8, unit, ours, size, lambda _, run=alone: run, size, true, threads=2, scales=False)
