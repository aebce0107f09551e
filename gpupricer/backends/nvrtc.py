"""Compiles the CUDA builds with no device, exactly as CuPy would, and reads the compiler's report."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from gpupricer.backends.cuda_build import Build
from gpupricer.errors import BackendError, InvalidInput

CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")
"""What CuPy adds to a module's options, besides the architecture and its include folders."""


@dataclass(frozen=True)
class Report:
    build: Build
    failure: str | None
    registers: int = 0
    spilled_bytes: int = 0
    stack_bytes: int = 0
    shared_bytes: int = 0
    ptx: str = field(default="", repr=False)
    cubin: bytes = field(default=b"", repr=False)


def _library() -> Any:
    try:
        from cuda.bindings import nvrtc

        nvrtc.nvrtcVersion()
    except (ImportError, RuntimeError) as error:
        raise BackendError(
            f"NVRTC is not installed ({error}). Install the extra `compile`, or beside `cuda12`, `compile12`"
        ) from error
    return nvrtc


def architectures() -> list[str]:
    return [f"sm_{number}" for number in _library().nvrtcGetSupportedArchs()[1]]


def check_architecture(name: str) -> None:
    if name not in (known := architectures()):
        raise InvalidInput(f"the architecture is {name!r}, but this NVRTC knows {', '.join(known)}")


def compile_build(build: Build, architecture: str) -> Report:
    nvrtc = _library()
    _, program = nvrtc.nvrtcCreateProgram(build.code.encode(), f"{build.variant.kernel.name}.cu".encode(), 0, [], [])

    def output(kind: str) -> bytes:
        buffer = bytes(getattr(nvrtc, f"nvrtcGet{kind}Size")(program)[1])
        getattr(nvrtc, f"nvrtcGet{kind}")(program, buffer)
        return buffer

    try:
        options = [*build.options, *CUPY_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v"]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [option.encode() for option in options])
        log = output("ProgramLog").decode(errors="replace").strip("\0\n")
        if int(status):
            return Report(build, log or str(status))
        patterns = (
            r"Used (\d+) registers",
            r"(\d+) bytes spill stores",
            r"(\d+) bytes stack frame",
            r"(\d+) bytes smem",
        )
        registers, spilled, stack, shared = (max(map(int, re.findall(pattern, log)), default=0) for pattern in patterns)
        failure = f"{spilled} bytes of registers spill" if spilled else None
        return Report(
            build, failure, registers, spilled, stack, shared, output("PTX").decode().rstrip("\0"), output("CUBIN")
        )
    finally:
        nvrtc.nvrtcDestroyProgram(program)
