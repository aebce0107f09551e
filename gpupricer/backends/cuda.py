"""The kernels on a GPU, through CuPy, on the current device and stream."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from gpupricer.backends.cuda_build import Build, layouts
from gpupricer.backends.kernel import FLOAT64, WARP, Launch
from gpupricer.backends.kernels import PROBE
from gpupricer.backends.records import DeviceRecords
from gpupricer.base.arrays import Array, on_device
from gpupricer.errors import BackendError

INSTALL = "Install the extra that matches the driver and the card, `cuda12` or `cuda13`"
SCRATCH_BUDGETS = 2
"""Scratch takes at most so many times the memory budget, which is a quarter of the free memory."""
CACHE_SHARE, FEWEST_BLOCKS = 0.8, 3
"""Busy scratch takes at most this share of the L2 cache, so long as each multiprocessor still has so many blocks."""
FREE_MEMORY_SECONDS = 1.0
"""The driver is asked for the free memory at most this often. A chunk that no longer fits is halved."""
MOST_SCRATCH = 1 << 32
"""Kernels index their scratch in 32 bits."""
MOST_MEMORY_BUDGET = 1 << 31
SLICE_NANOSECONDS_PER_PROCESSOR = 1e8
"""CPU time that a multiprocessor gets through in well under half a second. A display driver allows a launch two."""
SLOW_FLOAT64 = 8
"""A card whose float64 is this many times slower than its float32 takes slices this many times smaller in it."""
USUAL_SHARED_BYTES = 48 << 10
"""A block must ask for more."""


class CudaBackend:
    name = "cuda"

    def __init__(self) -> None:
        try:
            import cupy
        except (ImportError, OSError) as error:
            raise BackendError(f"CuPy does not import ({_first_line(error)}). {INSTALL}") from error
        self.xp = cupy
        self._functions: dict[tuple[int, Build], Any] = {}
        self._free: dict[int, tuple[float, int]] = {}
        self._attributes: dict[int, dict[str, int]] = {}
        try:
            if not cupy.cuda.runtime.getDeviceCount():
                raise RuntimeError("it counts none")
        except Exception as error:
            raise BackendError(
                f"CuPy finds no CUDA device ({_first_line(error)}). Install or update NVIDIA's driver, "
                "and check nvidia-smi and CUDA_VISIBLE_DEVICES"
            ) from error
        self._function(Build(PROBE.variant(), 1))

    def describe(self) -> str:
        device, runtime = self.xp.cuda.Device(), self.xp.cuda.runtime
        name = runtime.getDeviceProperties(device.id)["name"].decode()
        versions = f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
        return f"{name} (sm_{device.compute_capability}), CuPy {self.xp.__version__}, {versions}"

    def _fact(self, name: str) -> int:
        """Return one attribute of the current device. CuPy asks the driver for all of them each time."""
        device = self.xp.cuda.Device()
        if device.id not in self._attributes:
            self._attributes[device.id] = device.attributes
        return self._attributes[device.id][name]

    @property
    def has_slow_float64(self) -> bool:
        return self._fact("SingleToDoublePrecisionPerfRatio") >= SLOW_FLOAT64

    @property
    def shared_bytes(self) -> int:
        return self._fact("MaxSharedMemoryPerBlockOptin")

    def in_registers(self, dtype: np.dtype[Any]) -> int:
        return math.prod(layouts(dtype)[-1])

    def held_in_registers(self, width: int, dtype: np.dtype[Any], is_close: bool) -> int:
        return next((nodes for nodes in map(math.prod, layouts(dtype, is_close)) if nodes >= width), 0)

    @contextlib.contextmanager
    def reporting_faults(self) -> Iterator[None]:
        """Turn the device's errors into `BackendError`.

        A kernel's fault is raised by whichever call to CuPy comes next.
        """
        try:
            yield
        except RuntimeError as error:
            if not type(error).__module__.startswith("cupy"):
                raise
            raise BackendError(
                f"the GPU failed in mid-run ({_first_line(error)}), and this process may not be able to use it again. "
                "Run `gpupricer doctor`, or take the native backend"
            ) from error

    def memory_budget(self) -> int:
        device, now = self.xp.cuda.Device(), time.monotonic()
        if device.id not in self._free or now > self._free[device.id][0] + FREE_MEMORY_SECONDS:
            self._free[device.id] = now, device.mem_info[0] + self.xp.get_default_memory_pool().free_bytes()
        return min(self._free[device.id][1] // 4, MOST_MEMORY_BUDGET)

    def empty(self, shape: Any, dtype: np.dtype[Any]) -> Any:
        if dtype.names:
            return DeviceRecords(self.xp.empty((*shape, dtype.itemsize // 4), np.uint32), dtype)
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

    def compilers(self, launches: Iterable[Launch]) -> list[Callable[[], object]]:
        device = self.xp.cuda.Device()

        def compile_for_device(build: Build) -> None:
            if self.xp.cuda.Device().id != device.id:  # a new thread starts on the first
                device.use()
            self._function(build)

        builds = dict.fromkeys(map(Build.of, launches))
        return [partial(compile_for_device, build) for build in builds if (device.id, build) not in self._functions]

    def _device_arguments(self, launch: Launch) -> list[Any]:
        arguments = []
        for parameter, value in zip(launch.variant.parameters, launch.checked_arguments(), strict=True):
            value = value.words if isinstance(value, DeviceRecords) else value
            if not parameter.is_array:
                value = parameter.dtype.type(value)  # CuPy would widen a Python number
            elif parameter.is_output:
                if not on_device(value):
                    raise TypeError(f"{launch.variant}: the output {parameter.name} must be a device array")
            else:  # a copy, unless it is on the current device already
                value = self.xp.asarray(value.reshape(-1).view(np.uint32) if value.dtype.names else value)
            arguments.append(value)
        return arguments

    def _scratch(self, launch: Launch, workers_per_block: int, blocks: int) -> tuple[Array, int]:
        """Return scratch for as many of these blocks as fit. A smaller grid strides over the same items."""
        block_length = launch.scratch_length(WARP) * workers_per_block
        if block_length:
            if block_length > MOST_SCRATCH:
                raise BackendError(f"{launch.variant} needs {block_length:,} values of scratch: take a CPU backend")
            itemsize = launch.variant.dtype.itemsize
            if launch.rereads_scratch:
                cached = int(CACHE_SHARE * self._fact("L2CacheSize")) // (block_length * itemsize)
                processors = self._fact("MultiProcessorCount")
                blocks = min(blocks, max(cached // processors, FEWEST_BLOCKS) * processors)
            budget = min(self.memory_budget() * SCRATCH_BUDGETS // itemsize, MOST_SCRATCH)
            blocks = max(min(blocks, budget // block_length), 1)
        while True:
            try:
                return self.xp.empty(max(blocks * block_length, 1), launch.variant.dtype), blocks
            except MemoryError:
                if blocks == 1:
                    raise
                blocks //= 2

    def _resident_blocks(self, function: Any, threads: int, shared_bytes: int) -> int:
        """Return how many blocks run at once. Any more would wait, and then run on a half-empty device."""
        # Each quarter of a multiprocessor has its own registers, and gives them to whole warps, eight a thread at once.
        warps = self._fact("MaxRegistersPerMultiprocessor") // 4 // (WARP * 8 * math.ceil(function.num_regs / 8))
        by_registers = 4 * warps * WARP
        blocks = min(self._fact("MaxThreadsPerMultiProcessor"), by_registers) // threads
        blocks = min(blocks, self.shared_bytes // (shared_bytes + 1024), self._fact("MaxBlocksPerMultiprocessor"))
        return self._fact("MultiProcessorCount") * max(blocks, 1)

    def run(self, launch: Launch) -> None:
        if launch.items:  # CuPy would launch a grid of 0 blocks as 1
            with self.reporting_faults():
                self._launch(launch)

    def _launch(self, launch: Launch) -> None:
        build = Build.of(launch)
        shared_bytes = build.block_threads // build.group * launch.shared * launch.variant.dtype.itemsize
        function, arguments = self._function(build), self._device_arguments(launch)
        if shared_bytes > USUAL_SHARED_BYTES:
            function.max_dynamic_shared_size_bytes = self.shared_bytes

        items_per_block = build.block_threads // (WARP if launch.variant.kernel.warp else build.group)
        resident = self._resident_blocks(function, build.block_threads, shared_bytes)
        blocks = min(math.ceil(launch.items / items_per_block), resident)
        scratch, blocks = self._scratch(launch, build.block_threads // build.group, blocks)

        budget = SLICE_NANOSECONDS_PER_PROCESSOR * self._fact("MultiProcessorCount")
        budget /= SLOW_FLOAT64 if launch.variant.dtype == FLOAT64 and self.has_slow_float64 else 1
        # A slice is whole waves. If even one is too long, each multiprocessor takes fewer blocks at once.
        affordable = int(budget / (items_per_block * launch.cost))
        blocks = min(blocks, max(affordable, self._fact("MultiProcessorCount")))
        size = blocks * items_per_block * max(affordable // blocks, 1)
        for first in range(0, launch.items, size):
            last = min(first + size, launch.items)
            work = (np.int64(first), np.int64(last), scratch, np.int64(launch.scratch_length(WARP)))
            function((blocks,), (build.block_threads,), (*work, *arguments), shared_mem=shared_bytes)
            if launch.on_slice or size < launch.items:
                self.xp.cuda.get_current_stream().synchronize()
            if launch.on_slice:
                launch.on_slice((last - first) / launch.items)


def _first_line(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip("=- ")]
    return next((line for line in lines if "error" in line.lower()), lines[0] if lines else type(error).__name__)
