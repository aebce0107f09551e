"""What the compiler says that each kernel costs a GPU."""

from __future__ import annotations

import itertools
import math
import struct
from collections.abc import Iterator

from gpupricer.backends import nvrtc
from gpupricer.backends.cuda_build import Build
from gpupricer.contracts.vanilla import VANILLA
from gpupricer.engines.catalogue import all_builds
from gpupricer.engines.montecarlo.kernels import PATHS
from gpupricer.models import BLACK_SCHOLES, HESTON

ARCHITECTURE, RESIDENT_THREADS, REGISTERS = "sm_89", 1536, 65536
FOUR_STEPS = """
KERNEL void probe(const Coefficients* c, uint64 seed, int turns, real* out) {
  Draws draws = {threadIdx.x, 0, seed, PRICING};
  State state = {0, real(0.04)};
  ROLLED for (int turn = 0; turn < turns; ++turn) {
    draws.drawn = 4 * FACTORS * turn;
    UNROLL for (int step = 0; step < 4; ++step) {
      reals z, other = 0;
      draws.next<FACTORS>(z, other);
      take_step(state, *c, z, other, [] { return reals(1); });
    }
  }
  out[threadIdx.x] = state.level;
}
"""


def _instructions(cubin: bytes, name: str) -> int:
    """The size of a function's section in the ELF file, in instructions of 16 bytes."""
    (table,), (size, count, names) = struct.unpack_from("<Q", cubin, 0x28), struct.unpack_from("<3H", cubin, 0x3A)
    sections = [struct.unpack_from("<I20xQQ", cubin, table + k * size) for k in range(count)]
    title = f".text.{name}\0".encode()
    return next(length // 16 for at, _, length in sections if cubin.startswith(title, sections[names][1] + at))


def _builds() -> Iterator[Build]:
    """Paths of a call with discrete barriers under the two usual schemes, and the solvers."""
    for model, dtype in itertools.product((BLACK_SCHOLES, HESTON), PATHS.dtypes):
        options = {"PAYOFF": VANILLA.traced().program, "BRIDGING": "NOTHING", "SOBOL": False, "JUMPS": False}
        yield Build(PATHS.variant(dtype, SCHEME=next(iter(model.schemes.values())), **options), 1)
    yield from (
        build for build in all_builds() if len(build.variant.kernel.dtypes) > 1 and build.variant.kernel is not PATHS
    )


def gpu_costs() -> Iterator[tuple[str, ...]]:
    yield "build", "registers", "occupancy", "instructions a step"
    for build in _builds():
        registers, per_step, name = nvrtc.compile_build(build, ARCHITECTURE).registers, "", str(build)
        blocks = min(REGISTERS // (8 * math.ceil(registers / 8)), RESIDENT_THREADS) // build.block_threads
        if build.variant.kernel is PATHS:
            probe = type("Probe", (Build,), {"code": build.code + FOUR_STEPS})(*build)
            per_step = f"{_instructions(nvrtc.compile_build(probe, ARCHITECTURE).cubin, 'probe') / 4:.0f}"
            name = f"paths {build.variant.dtype} {build.variant.options['SCHEME']}"
        yield name, str(registers), f"{blocks * build.block_threads / RESIDENT_THREADS:.0%}", per_step
