"""The real `__global__` functions, driven by the real backend."""

import pytest

from gpupricer.backends.catalogue import KERNELS
from tests.workloads import WORKLOADS, assert_matches_numpy

CHOOSE_CREWS = tuple(kernel.name for kernel in KERNELS if len(kernel.crews) > 1)


@pytest.mark.parametrize("name", WORKLOADS)
def test_small_batches_equal_numpy(name, cupy, monkeypatch):
    assert_matches_numpy(name, "cuda", monkeypatch)
    assert any(function.launches for function in cupy.functions)


@pytest.mark.parametrize("name", [name for name in WORKLOADS if name.startswith(CHOOSE_CREWS)])
def test_large_batches_equal_numpy(name, cupy, large_batches, monkeypatch):
    assert_matches_numpy(name, "cuda", monkeypatch)
    assert all("-DCREW=1" in function.options for function in cupy.functions)
