"""Two threads against one."""

from __future__ import annotations

import ctypes
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bench import grids, simulations
from bench.contest import Contest, Run, on_one_thread
from gpupricer import backends
from gpupricer.backends import compiler
from gpupricer.backends.threads import in_order

SPUN = 12 * 10**6


def _spinner(folder: Path) -> Run:
    """Runs `SPUN` independent vector instructions."""
    library = folder / "peak.so"
    width = f"-DVECTOR_BYTES={backends.get('native').vector_bits // 8}"
    command = compiler.Compiler(compiler.find()).command
    subprocess.run([*command, width, Path(__file__).with_name("peak.cpp"), "-o", library], check=True)
    return partial(ctypes.CDLL(str(library)).spin, ctypes.c_long(SPUN // 12), ctypes.c_double(0.5))


def _doubled(work: str, target: float | None, unit: str, ours: Callable[[int], Run], size: int, true: Run) -> Contest:
    def alone(count: int) -> Run:
        return on_one_thread(ours(count))

    return Contest(f"{work} on two threads", "one thread", target, unit, ours, size, alone, size, true, threads=2)


def contests(folder: Path) -> Iterator[Contest]:
    spin, model, puts = _spinner(folder), "Black-Scholes", partial(grids.true_puts, 32)

    def spins(count: int) -> Run:
        return lambda threads, **_: (list(in_order(lambda _: spin(), range(count), threads)), np.nan)[1]

    paths = partial(simulations.barrier_paths, model, "float64")
    yield _doubled("paths", 1.8, "path", paths, 2**19, partial(simulations.reference, model))
    yield _doubled("Crank-Nicolson", 1.8, "trade", partial(grids.american_puts, grids.CRANK_NICOLSON), 16384, puts)
    yield _doubled("CRR", 1.8, "trade", partial(grids.american_puts, grids.CRR), 8192, puts)
    yield _doubled("for scale, bare arithmetic", None, "loop", spins, 128, lambda: np.nan)
