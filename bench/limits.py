"""How near each kernel comes to what the core could do, and what each costs a GPU."""

from __future__ import annotations

import ctypes
import math
import struct
import subprocess
import time
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from bench import formulas, grids, simulations
from bench.contest import Run, race
from bench.report import duration
from gpupricer import backends, solve_tridiagonal
from gpupricer.backends import compiler, nvrtc
from gpupricer.backends.catalogue import PATHS
from gpupricer.backends.cuda_build import Build, all_builds
from gpupricer.backends.kernel import Launch

ARCHITECTURE, RESIDENT_THREADS, REGISTERS = "sm_89", 1536, 65536
SPUN = 12 * 10**6
FOUR_STEPS = """
KERNEL void probe(const Dynamics* model, const Leg* leg, uint64 seed, int turns, real* out) {
  Draws draws = {threadIdx.x, 0, seed, PRICING};
  State state = {0, model->v0};
  ROLLED for (int turn = 0; turn < turns; ++turn) {
    draws.drawn = 4 * FACTORS * turn;
    UNROLL for (int step = 0; step < 4; ++step) {
      reals z, other = 0;
      draws.next<FACTORS>(z, other);
      take_step(state, *model, *leg, z, other, [] { return reals(1); });
    }
  }
  out[threadIdx.x] = state.level;
}
"""


@cache
def spinner(folder: Path) -> Run:
    """Runs `SPUN` independent vector instructions."""
    library = folder / "peak.so"
    width = f"-DVECTOR_BYTES={backends.get('native').vector_bits // 8}"
    command = compiler.Compiler(compiler.find()).command
    subprocess.run([*command, width, Path(__file__).with_name("peak.cpp"), "-o", library], check=True)
    return partial(ctypes.CDLL(str(library)).spin, ctypes.c_long(SPUN // 12), ctypes.c_double(0.5))


def _kernel_seconds(runs: list[Run], *others: Run) -> list[float]:
    """Each run's best time inside its kernels, and then each other's. All take turns, to share the quiet moments."""
    native, spent, best = backends.get("native"), [0.0], [math.inf] * len(runs)
    launch = native.run

    def timed(work: Launch) -> None:
        start = time.perf_counter()
        launch(work)
        spent[0] += time.perf_counter() - start

    def measured(place: int) -> None:
        spent[0] = 0
        runs[place](backend="native", threads=1)
        best[place] = min(best[place], spent[0])

    with patch.object(native, "run", timed):
        results = race(*(partial(measured, place) for place in range(len(runs))), *others, rounds=20)
    return best + [seconds for seconds, _ in results[len(runs) :]]


def cpu_shares(folder: Path) -> Iterator[tuple[str, ...]]:
    """The counts are of the vector arithmetic that the AVX2 build runs on this work, traced by Callgrind."""
    bits, paths, (*system, _) = backends.get("native").vector_bits, 2**14, grids.systems(10_000)
    steps, simulated = paths * simulations.DATES, simulations.barrier_paths
    tree_nodes = sum(min(step + 3, 7 * math.sqrt(step) + 5) for step in range(1025))
    kernels = (
        ("Black-Scholes paths", "step", 51, 64, steps, simulated("Black-Scholes", "float64", paths)),
        ("the same in float32", "step", 64, 32, steps, simulated("Black-Scholes", "float32", paths)),
        ("Heston QE paths", "step", 143, 64, steps, simulated("Heston QE", "float64", paths)),
        ("the same in float32", "step", 168, 32, steps, simulated("Heston QE", "float32", paths)),
        ("Crank-Nicolson", "node", 5.7, 64, 1024 * 256 * 256, grids.american_puts(grids.CRANK_NICOLSON, 1024)),
        ("CRR tree", "node", 3.4, 64, 1024 * tree_nodes, grids.american_puts(grids.CRR, 1024)),
        ("ADI", "node", 68, 64, 16 * 201 * 51 * 100, grids.heston_barriers(grids.ADI, 16)),
        ("closed-form barrier", "trade", 490, 64, 10**5, formulas.barriers(10**5)),
        ("integral equation", "trade", 21_200, 64, 10**4, grids.american_puts(None, 10**4, tol=1e-6)),
        ("Fourier", "trade", 2950, 64, 10**4, formulas.heston_surface(10**4)),
        ("implied volatility", "quote", 370, 64, 10**5, formulas.implied(10**5)),
    )
    *seconds, solving, spinning, copying = _kernel_seconds(
        [*(kernel[-1] for kernel in kernels), partial(solve_tridiagonal, *system)],
        spinner(folder),
        lambda: (np.add(*system[:2]), system[2].sum(), system[3].sum()),
    )

    def cells(limit: float, reached: float) -> tuple[str, ...]:
        return duration(limit), duration(reached), f"{limit / reached:.0%}"

    yield "kernel", "unit", "instructions", "limit", "reached", "share"
    for (name, unit, instructions, width, units, _), spent in zip(kernels, seconds, strict=True):
        yield name, unit, f"{instructions:,}", *cells(instructions * spinning / SPUN * width / bits, spent / units)
    yield "tridiagonal", "row", "", *cells(copying / system[0].size, solving / system[0].size)


def _instructions(cubin: bytes, name: str) -> int:
    """The size of a function's section in the ELF file, in instructions of 16 bytes."""
    (table,), (size, count, names) = struct.unpack_from("<Q", cubin, 0x28), struct.unpack_from("<3H", cubin, 0x3A)
    sections = [struct.unpack_from("<I20xQQ", cubin, table + k * size) for k in range(count)]
    title = f".text.{name}\0".encode()
    return next(length // 16 for at, _, length in sections if cubin.startswith(title, sections[names][1] + at))


def gpu_costs() -> Iterator[tuple[str, ...]]:
    yield "build", "registers", "occupancy", "instructions a step"
    for build in all_builds():
        options = build.variant.options
        is_paths = (
            build.variant.kernel is PATHS and not options["EXOTIC"] and options["SCHEME"] in ("EXACT", "HESTON_QE")
        )
        if not (is_paths or len(build.variant.kernel.dtypes) > 1 and not options):  # noqa: RUF021
            continue
        registers, per_step = nvrtc.compile_build(build, ARCHITECTURE).registers, ""
        blocks = min(REGISTERS // (8 * math.ceil(registers / 8)), RESIDENT_THREADS) // build.block_threads
        if is_paths:
            probe = type("Probe", (Build,), {"code": build.code + FOUR_STEPS})(*build)
            per_step = f"{_instructions(nvrtc.compile_build(probe, ARCHITECTURE).cubin, 'probe') / 4:.0f}"
        name = str(build).replace(" EXOTIC=False", "").replace("SCHEME=", "")
        yield name, str(registers), f"{blocks * build.block_threads / RESIDENT_THREADS:.0%}", per_step
