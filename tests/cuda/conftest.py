import sys

import pytest

from gpupricer import backends
from gpupricer.backends import cuda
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
def large_batches(monkeypatch):
    """Every batch counts as large, so each item gets the smallest group."""
    monkeypatch.setattr(cuda, "SMALL_BATCH_PER_PROCESSOR", 0)
