"""The kernels on a GPU, through CuPy, on the current device and stream."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpupricer.backends.catalogue import CLOSED_FORM
from gpupricer.backends.cuda_build import Build
from gpupricer.backends.kernel import WARP, Launch
from gpupricer.core.arrays import Array, on_device
from gpupricer.errors import BackendError

INSTALL = "Install the extra that matches the driver, `cuda12` or `cuda13`"
MEMORY_SHARE = 0.5
"""Scratch takes at most this share of the free memory."""
MOST_SCRATCH = 1 << 32
"""Kernels index their scratch in 32 bits."""
MOST_ROOM = 1 << 30
SLICE_NANOSECONDS_PER_PROCESSOR = 1e8
"""CPU time that a multiprocessor gets through well within a display driver's watchdog."""
SMALL_BATCH_PER_PROCESSOR = 64
"""With fewer items than this for each multiprocessor, lone threads would leave most of it idle."""


class CudaBackend:
    name = "cuda"

    def __init__(self) -> None:
        try:
            import cupy
        except (ImportError, OSError) as error:
            raise BackendError(f"CuPy does not import ({_first_line(error)}). {INSTALL}") from error
        self.xp = cupy
        self._functions: dict[tuple[int, Build], Any] = {}
        try:
            if not cupy.cuda.runtime.getDeviceCount():
                raise RuntimeError("it counts none")
        except Exception as error:
            raise BackendError(
                f"CuPy finds no CUDA device ({_first_line(error)}). Install or update NVIDIA's driver, "
                "and check nvidia-smi and CUDA_VISIBLE_DEVICES"
            ) from error
        self._function(Build(CLOSED_FORM.variant(BARRIERS=0), 1))

    def describe(self) -> str:
        device = self.xp.cuda.Device()
        name = self.xp.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
        return f"{name} (sm_{device.compute_capability}), CuPy {self.xp.__version__}"

    def _free_bytes(self) -> int:
        return self.xp.cuda.Device().mem_info[0] + self.xp.get_default_memory_pool().free_bytes()

    def room(self) -> int:
        return min(self._free_bytes() // 4, MOST_ROOM)

    def empty(self, shape: Any, dtype: np.dtype[Any]) -> Array:
        if dtype.names:
            return self.xp.empty(int(np.prod(shape)) * dtype.itemsize, np.uint8)
        return self.xp.empty(shape, dtype)

    def _function(self, build: Build) -> Any:
        key = (self.xp.cuda.Device().id, build)
        if key not in self._functions:
            try:
                module = self.xp.RawModule(code=build.code, options=build.options)
                self._functions[key] = module.get_function(build.variant.kernel.name)
            except MemoryError:
                raise
            except Exception as error:
                raise BackendError(f"CuPy could not compile {build} ({_first_line(error)}). {INSTALL}") from error
        return self._functions[key]

    def _device_arguments(self, launch: Launch) -> list[Any]:
        arguments = []
        for parameter, value in zip(launch.variant.parameters, launch.checked_arguments(), strict=True):
            if not parameter.is_array:
                value = parameter.dtype.type(value)  # CuPy would widen a Python number
            elif parameter.is_output:
                if not on_device(value):
                    raise TypeError(f"{launch.variant}: the output {parameter.name} must be a device array")
            else:  # a copy, unless it is on the current device already
                value = self.xp.asarray(value.reshape(-1).view(np.uint8) if value.dtype.names else value)
            arguments.append(value)
        return arguments

    def _scratch(self, launch: Launch, workers_per_block: int, blocks: int) -> tuple[Any, int]:
        """Scratch for as many of these blocks as fit. A smaller grid strides over the same items."""
        block_length = launch.scratch_length(WARP) * workers_per_block
        if block_length:
            if block_length > MOST_SCRATCH:
                raise BackendError(f"{launch.variant} needs {block_length:,} values of scratch: take a CPU backend")
            room = min(int(self._free_bytes() * MEMORY_SHARE) // launch.variant.dtype.itemsize, MOST_SCRATCH)
            blocks = max(min(blocks, room // block_length), 1)
        while True:
            try:
                return self.xp.empty(max(blocks * block_length, 1), launch.variant.dtype), blocks
            except MemoryError:
                if blocks == 1:
                    raise
                blocks //= 2

    def run(self, launch: Launch) -> None:
        if not launch.items:  # CuPy would launch a grid of 0 blocks as 1
            return
        kernel, facts = launch.variant.kernel, self.xp.cuda.Device().attributes
        processors = facts["MultiProcessorCount"]
        build = Build(launch.variant, kernel.groups[-1 if launch.items < SMALL_BATCH_PER_PROCESSOR * processors else 0])
        function, arguments = self._function(build), self._device_arguments(launch)

        items_per_block = build.block_threads // (WARP if kernel.warp else build.group)
        # As many blocks as run at once: any more would wait, and then run on a half-empty device.
        by_registers = facts["MaxRegistersPerMultiprocessor"] // (8 * math.ceil(function.num_regs / 8))
        resident = processors * max(min(facts["MaxThreadsPerMultiProcessor"], by_registers) // build.block_threads, 1)
        blocks = min(math.ceil(launch.items / items_per_block), resident)
        scratch, blocks = self._scratch(launch, build.block_threads // build.group, blocks)

        wave = blocks * items_per_block
        size = wave * max(int(SLICE_NANOSECONDS_PER_PROCESSOR * processors / (wave * launch.cost)), 1)
        for first in range(0, launch.items, size):
            last = min(first + size, launch.items)
            work = (np.int64(first), np.int64(last), scratch, np.int64(launch.scratch_length(WARP)))
            function((blocks,), (build.block_threads,), (*work, *arguments))
            if launch.on_slice or size < launch.items:
                self.xp.cuda.get_current_stream().synchronize()
            if launch.on_slice:
                launch.on_slice((last - first) / launch.items)


def _first_line(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip("=- ")]
    return next((line for line in lines if "error" in line.lower()), lines[0] if lines else type(error).__name__)
