"""On a GPU: paths against CuPy array code, and tridiagonal solves against cuSPARSE."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import cupy
import numpy as np
from cupy_backends.cuda.libs import cusparse

from bench import grids
from bench import simulations as sim
from bench.contest import Contest, Run
from bench.trades import SPOT
from gpupricer import solve_tridiagonal

CHECKED = 32


def _array_paths(dtype: str, paths: int) -> Run:
    drift, deviation = (sim.RATE - sim.VOL**2 / 2) / sim.DATES, sim.VOL / math.sqrt(sim.DATES)

    def run() -> float:
        generator, x, lowest = cupy.random.default_rng(0), cupy.zeros(paths, dtype), cupy.zeros(paths, dtype)
        for _ in range(sim.DATES):
            x += drift + deviation * generator.standard_normal(paths, dtype)
            cupy.minimum(lowest, x, out=lowest)
        payoff = cupy.maximum(SPOT * cupy.exp(x) - sim.STRIKE, 0) * (lowest > math.log(sim.BARRIER / SPOT))
        return math.exp(-sim.RATE) * float(payoff.mean(dtype=np.float64))

    return run


def _ours(count: int) -> Run:
    system = [cupy.asarray(table) for table in grids.systems(count)[:4]]
    return lambda **where: solve_tridiagonal(*system, **where)[:CHECKED].get()


def _cusparse(interleaved: bool, count: int) -> Run:
    """Its inputs are in its own layout already. It overwrites them, so each run starts from a copy."""
    given = [cupy.asarray(np.ascontiguousarray(t.T) if interleaved else t) for t in grids.systems(count)[:4]]
    handle, size = cupy.cuda.device.get_cusparse_handle(), grids.SYSTEM_SIZE

    def run() -> np.ndarray:
        lower, diag, upper, x = *given[:2], given[2].copy() if interleaved else given[2], given[3].copy()
        addresses = [table.data.ptr for table in (lower, diag, upper, x)]
        name = "dgtsvInterleavedBatch" if interleaved else "dgtsv2StridedBatch"
        arguments = (handle, 0, size, *addresses, count) if interleaved else (handle, size, *addresses, count, size)
        workspace = cupy.empty(getattr(cusparse, f"{name}_bufferSizeExt")(*arguments), np.uint8)
        getattr(cusparse, name)(*arguments, workspace.data.ptr)
        return (x.T if interleaved else x)[:CHECKED].get()

    return run


def contests() -> Iterator[Contest]:
    """Every run ends with a copy to the host, which waits for the device."""
    for dtype in ("float64", "float32"):
        ours, true = partial(sim.barrier_paths, "Black-Scholes", dtype), partial(sim.reference, "Black-Scholes")
        theirs, work = partial(_array_paths, dtype), f"Black-Scholes barrier, {dtype}"
        yield Contest(work, "CuPy array code", None, "path", ours, 2**24, theirs, 2**22, true, scales=False)
    for count in (CHECKED, 100_000):
        for interleaved, name in enumerate(("gtsv2StridedBatch", "gtsvInterleavedBatch")):
            work = f"{count:,} tridiagonal systems of {grids.SYSTEM_SIZE}"
            theirs = partial(_cusparse, bool(interleaved))
            true = lambda: grids.systems(CHECKED)[4]  # noqa: E731
            yield Contest(
                work, f"cuSPARSE `{name}`", None, "system", _ours, count, theirs, count, true, 1, scales=False
            )
