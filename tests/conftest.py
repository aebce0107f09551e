import csv
import gc
import io
import os
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

os.environ.setdefault("GPUPRICER_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache"))
for variable in ("OPENBLAS_NUM_THREADS", "GPUPRICER_THREADS"):  # the tests themselves run side by side
    os.environ.setdefault(variable, "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

from gpupricer import BackendError, backends, cli  # noqa: E402
from tests import quick_builds  # noqa: E402

quick_builds.install()

QUICK = (
    "book/",
    "released/test_promises",
    "test_inputs",
    "test_layers",
    "valuation/test_scenarios",
    "engines/test_degenerate",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(QUICK):
            item.add_marker("quick")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every module and every test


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


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))

    def numbers(self, name):
        return [float(row[name] or "nan") for row in self.rows]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command line, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["gpupricer", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings():
            cli.main()
        return Run(stop.value.code, *capsys.readouterr())

    return command


@pytest.fixture
def price(run):
    """Prices a book that is given as text or as bytes."""

    def command(content, *flags):
        Path("book.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return run("price", "book.csv", "--as-of", "2027-01-04", *flags)

    return command
