import sys

import pytest

from gpupricer import backends
from gpupricer.backends import cuda_build
from gpupricer.backends.cuda import CudaBackend
from gpupricer.backends.records import DeviceRecords
from tests.cuda.shim.module import Cupy


@pytest.fixture
def cupy(monkeypatch):
    """The stand-in, under the real `cuda` backend."""
    module = Cupy()
    monkeypatch.setitem(sys.modules, "cupy", module)
    monkeypatch.setattr(backends, "_started", {name: b for name, b in backends._started.items() if name != "cuda"})
    yield module
    for function in module.functions:
        function.close()


@pytest.fixture
def in_memory(monkeypatch):
    """Every grid counts as too wide for the registers."""
    monkeypatch.setattr(cuda_build, "layouts", lambda *_: [])


@pytest.fixture
def quick_cupy(cupy, monkeypatch):
    """The stand-in's arrays, with the CPU's builds of the kernels: for what the host does with a device's columns."""

    def unwrapped(value):
        if isinstance(value, DeviceRecords):
            return value.words.memory.view(value.dtype)[..., 0]
        return value.memory if isinstance(value, cupy.ndarray) else value

    def run(self, launch):
        cupy.launches.append(launch)
        launch.checked_arguments()
        backends.get("native").run(launch._replace(arguments={k: unwrapped(v) for k, v in launch.arguments.items()}))

    cupy.launches = []
    monkeypatch.setattr(CudaBackend, "run", run)
    monkeypatch.setattr(CudaBackend, "shared_bytes", 0)
    return cupy
