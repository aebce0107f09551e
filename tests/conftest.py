import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("GPUPRICER_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache"))
for variable in ("OPENBLAS_NUM_THREADS", "GPUPRICER_THREADS"):  # the tests themselves run side by side
    os.environ.setdefault(variable, "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

from gpupricer import BackendError, backends  # noqa: E402


def _works(name):
    try:
        return bool(backends.get(name))
    except BackendError:
        return False


PRESENT = [name for name in backends.NAMES if _works(name)]


@pytest.fixture(params=PRESENT)
def backend(request, monkeypatch):
    """Runs the test on each backend that this machine has."""
    monkeypatch.setenv("GPUPRICER_BACKEND", request.param)
    return request.param


@pytest.fixture(params=[name for name in PRESENT if name != "numpy"])
def compiled_backend(request):
    return request.param
