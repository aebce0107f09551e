"""`gpupricer doctor`: a report on the install, in plain text that can be pasted."""

import platform
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from gpupricer import __version__, backends
from gpupricer.backends import nvrtc
from gpupricer.backends.threads import thread_count
from gpupricer.book import price_book, risk_book
from gpupricer.cli import kernel_checks, sample_desk
from gpupricer.contracts import KnockOut, Option
from gpupricer.engines.catalogue import all_builds
from gpupricer.errors import BackendError
from gpupricer.marketdata.values import Market
from gpupricer.methods import PDE, Analytic, MonteCarlo, Tree
from gpupricer.models import BlackScholes, Heston
from gpupricer.pricing import price
from gpupricer.valuation.dispatch import FEW_TRADES

TIMED_SECONDS = 0.1
COMPARED, DESK_TRADES = FEW_TRADES + 1, 200
"""A GPU plans so many trades itself, which takes kernels of its own."""
AGREEMENT = {"float64": 1e-9, "float32": 1e-5}
_MARKET, _FLAT = Market(100, 0.05), BlackScholes(0.2)
_PUT = Option("put", 100, 1, exercise="american")
_HESTON = (Option("put", 90, 1), Market(100, 0.01, 0.02), Heston(0.04, 4, 0.25, 1, -0.5))
# Each value is QuantLib's, from its analytic or high-precision engine.
KNOWN_TRADES = (
    ("closed form", (Option("call", 100, 1), _MARKET, _FLAT, Analytic()), 10.45058357),
    ("Fourier", (*_HESTON, Analytic()), 12.01796671),
    ("Monte Carlo", (Option("call", 100, 1, lower=KnockOut(90)), _MARKET, _FLAT, MonteCarlo(2**16)), 8.66547166),
    ("PDE", (_PUT, _MARKET, _FLAT, PDE()), 6.09037061),
    ("tree", (_PUT, _MARKET, _FLAT, Tree()), 6.09037061),
)


def _rate(run: Callable[[int], object], size: int) -> float:
    """Return the items a second, at a size that takes long enough to time."""
    run(size)  # builds the kernels
    while True:
        start = time.perf_counter()
        run(size)
        if (seconds := time.perf_counter() - start) > TIMED_SECONDS:
            return size / seconds
        size *= 4


def _check(name: str) -> bool:
    """Return whether the backend, which has started, gives the known prices."""
    sound = True
    for label, arguments, expected in KNOWN_TRADES:
        result = price(*arguments, backend=name)
        is_right = bool(abs(result.price - expected) <= 2 * result.error + 1e-7)
        print(f"  {label:<12} {result.price:12.6f}  expected {expected:12.6f}  {'right' if is_right else 'WRONG'}")
        sound &= is_right
    barrier = Option("call", 100, 1, lower=KnockOut(90), monitoring=252)
    paths = _rate(lambda n: price(barrier, _MARKET, _FLAT, MonteCarlo(n), backend=name), 2**12)
    grids = _rate(
        lambda n: price(_PUT, _MARKET, BlackScholes(np.linspace(0.1, 0.5, n)), PDE(256, 256), backend=name), 16
    )
    print(f"  {252 * paths / 1e6:,.0f} million path-steps and {grids:,.0f} American grids of 256 x 256 a second")
    return sound


def _time_desk(name: str) -> None:
    """Time the whole job on a small desk, from its files to its tables. The first run of each compiles its kernels."""
    with tempfile.TemporaryDirectory() as folder:
        book, files = sample_desk.write(Path(folder), DESK_TRADES, 4, sample_desk.ON_GRIDS)
        seconds = [
            timeit.repeat(partial(job, **files, backend=name), number=1, repeat=2)[1] for job in (price_book, risk_book)
        ]  # type: ignore[arg-type]
    print(f"{name}: a desk of {book.height} trades takes {seconds[0]:.2f} s, and its risks {seconds[1]:.2f} s")


def _compare(gpu: str, cpu: str) -> bool:
    """Return whether every kernel gives the CPU's result. The times are of whole calls, with one thread on the CPU."""
    print(f"{'kernel':<19}{'work':<32}{'dtype':<9}{'distance':>9}{gpu:>12}{cpu:>12}{'ratio':>8}")
    sound = True
    for check, dtype in ((each, name) for each in kernel_checks.checks() for name in each.dtypes):
        print(f"{check.kernels:<19}{check.work:<32}{dtype:<9}", end="", flush=True)
        try:
            distance = np.abs(check.run(COMPARED, gpu, dtype) - check.run(COMPARED, cpu, "float64")).max()
            ours, theirs = (_rate(partial(_timed, check, name, dtype), COMPARED) for name in (gpu, cpu))
        except Exception as error:
            print(f"FAILED: {error!r}")
            sound = False
            continue
        sound &= (is_right := bool(distance <= AGREEMENT[dtype]))
        times = f"{1e6 / ours:9.3g} us{1e6 / theirs:9.3g} us{ours / theirs:7.3g}x"
        print(f"{distance:9.0e}{times}  {'right' if is_right else 'WRONG'}")
    return sound


def _timed(check: kernel_checks.Check, backend: str, dtype: str, count: int) -> object:
    return check.run(count, backend, dtype)


def _compile_all(architecture: str) -> bool:
    nvrtc.check_architecture(architecture)
    print(f"{'build for ' + architecture:<52} registers  spilled  shared")
    sound = True
    with ThreadPoolExecutor(thread_count(None)) as pool:
        for report in pool.map(lambda build: nvrtc.compile_build(build, architecture), all_builds()):
            print(f"{report.build!s:<52} {report.registers:9} {report.spilled_bytes:8} {report.shared_bytes:7}")
            if report.failure:
                print(f"  FAILED: {report.failure}")
                sound = False
    return sound


def doctor(
    architecture: Annotated[
        str | None,
        typer.Option(
            "--compile", metavar="sm_89", help="Compile every CUDA kernel for this architecture. It needs no device."
        ),
    ] = None,
) -> None:
    """Say which backends work and why the others do not, price known trades on each, and time a small desk.

    With a GPU, compare every kernel with the CPU and time both. Paste the whole report into a bug.
    """
    if architecture is not None:
        raise typer.Exit(0 if _compile_all(architecture) else 1)
    system = f"Python {platform.python_version()}, {platform.platform()}, {thread_count(None)} threads"
    print(f"gpupricer {__version__}, {system}")
    print(", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "Polars")))
    sound, working = True, []
    for name in backends.NAMES:
        try:
            print(f"{name}: {backends.get(name).describe()}")
        except BackendError as error:
            print(f"{name}: not available. {error}")
            continue
        working.append(name)
        try:
            sound &= _check(name)
        except Exception as error:
            print(f"  FAILED: {error!r}")
            sound = False
    for name in working[:-1] if sound else ():  # NumPy, which is the last, would take minutes
        _time_desk(name)
    if working[0] == "cuda":
        sound &= _compare(*working[:2])
    raise typer.Exit(0 if sound else 1)
