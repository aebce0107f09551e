"""The kernels compiled to SIMD code, called through ctypes."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends import compiler
from gpupricer.backends.kernel import HostMemory, Launch, Variant
from gpupricer.backends.kernels import PROBE
from gpupricer.backends.threads import run_slices
from gpupricer.base.arrays import Array
from gpupricer.errors import BackendError

ALIGNMENT = 64


class _Entry(NamedTuple):
    function: Any
    lanes: int


def _address(array: Array) -> int:
    """Return where an array's data starts, which is the first field of its object. `array.ctypes` is far slower."""
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


class NativeBackend(HostMemory):
    name = "native"

    def __init__(self, target: tuple[str, ...] | None = None) -> None:
        command = compiler.find()
        if command is None:
            raise BackendError("no C++ compiler is on the PATH. Install g++ or clang++, or name one in CXX")
        self._compiler = compiler.Compiler(command, target)
        self._entries: dict[Variant, _Entry] = {}
        self.vector_bits = 64 * self.entry(PROBE.variant()).lanes // PROBE.vectors

    def describe(self) -> str:
        cpu = compiler.cpu_facts().get("model name", "this CPU")
        return f"{cpu}, {self.vector_bits}-bit vectors, built by {self._compiler.command[0]}"

    def entry(self, variant: Variant) -> _Entry:
        if (entry := self._entries.get(variant)) is None:
            library = self._compiler.load(variant)
            function = getattr(library, variant.kernel.name)
            function.restype = None
            function.argtypes = [ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64] + [
                ctypes.c_void_p if p.is_array else np.ctypeslib.as_ctypes_type(p.dtype) for p in variant.parameters
            ]
            entry = self._entries[variant] = _Entry(function, library.lane_count())
        return entry

    def compilers(self, launches: Iterable[Launch]) -> list[Callable[[], object]]:
        lacking = dict.fromkeys(launch.variant for launch in launches if launch.variant not in self._entries)
        return [partial(self.entry, variant) for variant in lacking]

    def run(self, launch: Launch) -> None:
        function, lanes = self.entry(launch.variant)
        arrays = launch.checked_arguments()
        values = [_address(value) if isinstance(value, np.ndarray) else value for value in arrays]
        length = launch.scratch_length(lanes)
        scratch_bytes = length * lanes * launch.variant.dtype.itemsize

        def work(first: int, last: int) -> None:
            address = 0
            if scratch_bytes:
                scratch = np.empty(scratch_bytes + ALIGNMENT, np.uint8)
                address = -(-_address(scratch) // ALIGNMENT) * ALIGNMENT
            function(first, last, address, length, *values)

        # `values` holds bare addresses. A slice may outlive this call after Ctrl-C, so it must own the arrays.
        work.arrays = arrays  # type: ignore[attr-defined]

        kernel = launch.variant.kernel
        run_slices(launch, work, 1 if kernel.warp or kernel.tiles else lanes)
