"""Compiling is much of a first run's time, so only the commonest builds are as wide and as optimised as a user's."""

import fcntl
import hashlib
import subprocess
from functools import cache
from pathlib import Path

from gpupricer.backends.compiler import Compiler, cache_directory
from gpupricer.backends.kernel import Variant
from tests.cuda.shim.kernels import QUICK_FLAGS

QUICK_BUILD = ("-O1", "-Dalways_inline=unused", *QUICK_FLAGS)
LANES = Path(__file__).parents[1] / "kernels/dialects/host/lanes.h"


def _is_rare(variant):
    name, options = variant.kernel.name, variant.options
    if name == "adjoint":
        return str(variant) not in map(str, variant.kernel.variants())
    is_common = str(options.get("PAYOFF")) in ("vanilla", "autocallable") and options.get("BRIDGING") != "EXTREME"
    is_common &= str(options.get("SCHEME")) in ("exact", "heston_qe", "each of 3 (exact)")
    return name in ("paths", "walk") and not (is_common and not options.get("SOBOL") and not options.get("JUMPS"))


@cache
def _intrinsics(command):
    """Precompile the system's headers, which every kernel starts with. A compiler that cannot use that reads them."""
    text = LANES.read_text().partition("#pragma once")[2].partition("#ifndef VECTOR_BYTES")[0]
    header = cache_directory() / f"intrinsics-{hashlib.sha256(f'{command}{text}'.encode()).hexdigest()[:16]}.h"
    with open(f"{header}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not header.exists():
            header.write_text(text)
            subprocess.run([*command, "-x", "c++-header", header, "-o", f"{header}.gch"], capture_output=True)
    return "-include", str(header)


def install():
    vectors, flags = Variant.vectors.fget, Compiler.flags

    def quick_flags(compiler, variant):
        quick = (*QUICK_BUILD, *_intrinsics((*compiler.command, *QUICK_BUILD))) if _is_rare(variant) else ()
        return *flags(compiler, variant), *quick

    Variant.vectors = property(lambda variant: 1 if _is_rare(variant) else vectors(variant))
    Compiler.flags = quick_flags
