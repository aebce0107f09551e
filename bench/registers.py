"""What the compiler says that each kernel costs a GPU."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator

from gpupricer.backends import nvrtc
from gpupricer.backends.catalogue import PATHS
from gpupricer.backends.cuda_build import Build, all_builds

ARCHITECTURE, RESIDENT_THREADS, REGISTERS = "sm_89", 1536, 65536
FOUR_STEPS = """
KERNEL void probe(const Dynamics* model, const Period* period, uint64 seed, int turns, real* out) {
  Draws draws = {threadIdx.x, 0, seed, PRICING};
  State state = {0, model->v0};
  ROLLED for (int turn = 0; turn < turns; ++turn) {
    draws.drawn = 4 * FACTORS * turn;
    UNROLL for (int step = 0; step < 4; ++step) {
      reals z, other = 0;
      draws.next<FACTORS>(z, other);
      take_step(state, *model, *period, z, other, [] { return reals(1); });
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
