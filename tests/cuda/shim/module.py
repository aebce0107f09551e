"""The stand-in for the `cupy` module: only the names that the product may use."""

import weakref
from types import SimpleNamespace

import numpy as np

from tests.cuda.shim import arrays
from tests.cuda.shim.kernels import Function


class OutOfMemoryError(MemoryError):
    pass


class Cupy:
    """A small device. Its memory runs out at `capacity`, whatever it reports as free, as on a shared GPU."""

    __version__ = "stand-in"
    ndarray = arrays.ndarray

    def __init__(self):
        self.functions, self.edit = [], lambda code: code
        self.processors, self.free, self.capacity = 2, 1 << 30, 1 << 30
        self.used = self.refusals = 0
        self.shared_bytes, self.slowness = 64 << 10, 2
        vars(self).update({name: arrays.lifted(getattr(np, name)) for name in arrays.FUNCTIONS})
        runtime = SimpleNamespace(getDeviceCount=lambda: 1, getDeviceProperties=lambda _: {"name": b"Shim"})
        runtime.driverGetVersion = runtime.runtimeGetVersion = lambda: 13000
        stream = SimpleNamespace(synchronize=lambda: None)
        self.cuda = SimpleNamespace(runtime=runtime, Device=self._device, get_current_stream=lambda: stream)

    def _device(self):
        facts = {"MultiProcessorCount": self.processors, "MaxThreadsPerMultiProcessor": 128}
        facts |= {"MaxRegistersPerMultiprocessor": 65536, "MaxBlocksPerMultiprocessor": 16}
        facts |= {"MaxSharedMemoryPerBlockOptin": self.shared_bytes, "SingleToDoublePrecisionPerfRatio": self.slowness}
        facts |= {"L2CacheSize": 1 << 20}
        memory = (max(self.free - self.used, 0), self.free)
        return SimpleNamespace(id=arrays.current_device.id, compute_capability="75", attributes=facts, mem_info=memory)

    def _release(self, size):
        self.used -= size

    def _allocated(self, memory):
        if self.used + memory.nbytes > self.capacity:
            self.refusals += 1
            raise OutOfMemoryError(f"Out of memory allocating {memory.nbytes:,} bytes")
        self.used += memory.nbytes
        weakref.finalize(memory, self._release, memory.nbytes)
        return arrays.ndarray(memory)

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def empty(self, shape, dtype=np.float64):
        """Every bit is set, so that a real which was never written is NaN."""
        memory = np.empty(shape, dtype)
        memory.reshape(-1).view(np.uint8).fill(255)
        return self._allocated(memory)

    def asarray(self, values, dtype=None):
        if isinstance(values, arrays.ndarray):
            if values.device.id != arrays.current_device.id:
                return self.asarray(values.get(), dtype)
            return values if dtype is None else values.astype(dtype, copy=False)
        return self._allocated(np.array(values, dtype))

    def RawModule(self, *, code, options):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")

        def get_function(name):
            self.functions.append(Function(self.edit(code), options, name))
            return self.functions[-1]

        return SimpleNamespace(get_function=get_function)
