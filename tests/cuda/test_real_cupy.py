"""CuPy itself, which `make test` installs off the path."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from gpupricer.backends import nvrtc
from tests.cuda.shim import arrays

FOLDER = Path(sys.prefix, "cupy")
pytestmark = pytest.mark.skipif(not FOLDER.exists(), reason="run `make test`, which installs CuPy")


def with_cupy(program, **variables):
    environment = os.environ | {"PYTHONPATH": str(FOLDER), "CUDA_VISIBLE_DEVICES": "-1", **variables}
    return subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)


def test_without_a_device_it_steps_down_with_one_warning():
    done = with_cupy(
        "import sys, gpupricer as gp\n"
        "assert 'cupy' not in sys.modules\n"
        "trade = gp.Option('call', 100, 1), gp.Market(100, 0.05), gp.BlackScholes(0.2)\n"
        "print(gp.price(*trade).price, gp.price(*trade).price)\n"
        "gp.price(*trade, backend='cuda')",
        GPUPRICER_BACKEND="",
    )
    assert [float(line) for line in done.stdout.split()] == pytest.approx([10.450583572] * 2)
    assert done.stderr.count("Warning") == 1
    assert "using the native backend. The cuda backend cannot run: CuPy finds no CUDA device" in done.stderr
    assert "BackendError: The cuda backend cannot run" in done.stderr


def test_cupy_has_every_name_that_the_stand_in_offers():
    attributes = ("MultiProcessorCount", "MaxThreadsPerMultiProcessor", "MaxRegistersPerMultiprocessor")
    attributes += ("MaxBlocksPerMultiprocessor", "MaxSharedMemoryPerBlockOptin", "SingleToDoublePrecisionPerfRatio")
    names = [
        *arrays.FUNCTIONS,
        *(f"ndarray.{name}" for name in (*arrays.METHODS, "get", "device", "flags")),
        *(f"cuda.Device.{name}" for name in ("id", "attributes", "mem_info", "compute_capability")),
        *(f"cuda.runtime.cudaDevAttr{name}" for name in attributes),
        *("cuda.runtime.getDeviceCount", "cuda.runtime.getDeviceProperties", "cuda.get_current_stream"),
        *("cuda.runtime.driverGetVersion", "cuda.runtime.runtimeGetVersion", "RawKernel.max_dynamic_shared_size_bytes"),
        *("RawModule.get_function", "RawKernel.num_regs", "get_default_memory_pool().free_bytes", "empty", "asarray"),
    ]
    done = with_cupy("import cupy\n" + "\n".join(f"cupy.{name}" for name in names))
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("option", nvrtc.CUPY_OPTIONS)
def test_cupy_adds_the_options_that_the_compile_check_adds(option):
    assert f"options += ('{option}',)" in (FOLDER / "cupy/cuda/compiler.py").read_text()
