"""Whole commands: a large book against Polars alone, start-up, and the first compile."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import gpupricer as gp
from bench.contest import Contest, Run, race
from bench.report import duration, megabytes
from bench.trades import SPOT, drawn

ROWS = 10**6
ONE_THREAD = {"POLARS_MAX_THREADS": "1", "GPUPRICER_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
REWRITE = "import sys, polars as pl; pl.read_csv(sys.argv[1]).write_csv(sys.argv[2])"
COPY = """
import sys, fastexcel, xlsxwriter
frame = fastexcel.read_excel(sys.argv[1]).load_sheet(0).to_polars()
with xlsxwriter.Workbook(sys.argv[2], {"constant_memory": True}) as book:
    sheet = book.add_worksheet()
    for number, row in enumerate([frame.columns, *frame.iter_rows()]):
        sheet.write_row(number, 0, row)
"""
# A child's peak memory counts from its parent's, so a small process starts the one that is measured.
MEASURE = (
    "import resource as r, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
)


def _python(*arguments: object, **variables: str) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=os.environ | ONE_THREAD | variables, check=True, capture_output=True
    ).stdout.decode()


def _book(folder: Path, rows: int, suffix: str = ".csv") -> Path:
    path = folder / f"{rows}{suffix}"
    if not path.exists():
        t = drawn(rows)
        numbers = {name: getattr(t, name).round(4) for name in ("strike", "expiry", "rate", "dividend_yield", "vol")}
        right = pl.Series(["call", "put"]).gather(np.arange(rows) % 2)
        frame = pl.DataFrame({"id": np.arange(rows), "right": right, "spot": SPOT, **numbers})
        {".csv": frame.write_csv, ".parquet": frame.write_parquet, ".xlsx": frame.write_excel}[suffix](path)
    return path


def contests(folder: Path) -> Iterator[Contest]:
    def command(*arguments: object) -> Run:
        return lambda **_: (_python(*arguments), np.nan)[1]

    def ours(suffix: str, rows: int) -> Run:
        return command("-m", "gpupricer", "price", _book(folder, rows, suffix), "-o", folder / f"priced{suffix}")

    def theirs(program: str, suffix: str, rows: int) -> Run:
        return command("-c", program, _book(folder, rows, suffix), folder / f"rewritten{suffix}")

    for what, suffix, rows, peer, program, target in (
        ("a million rows of CSV", ".csv", ROWS, "Polars reading and rewriting it", REWRITE, 1 / 3),
        ("100,000 rows of xlsx", ".xlsx", ROWS // 10, "a copy by fastexcel and XlsxWriter", COPY, 1 / 1.3),
    ):
        sides = partial(ours, suffix), rows, partial(theirs, program, suffix), rows
        yield Contest(f"`gpupricer price` on {what}", peer, target, "row", *sides, lambda: np.nan, scales=False)


def _cost(*arguments: object) -> str:
    """A command's time and peak memory."""
    start = time.perf_counter()
    peak = _python("-c", MEASURE, sys.executable, "-m", "gpupricer", *arguments)
    return f"{duration(time.perf_counter() - start)}, {megabytes(1024 * int(peak))}"


def book_costs(folder: Path) -> Iterator[tuple[str, ...]]:
    yield "book", "a million rows", "ten million"
    for suffix in (".csv", ".parquet"):
        books = (_book(folder, rows, suffix) for rows in (ROWS, 10 * ROWS))
        yield f"{suffix[1:]} in and out", *(_cost("price", book, "-o", folder / f"out{suffix}") for book in books)


def scenario_costs(folder: Path) -> Iterator[tuple[str, ...]]:
    ladders = (",".join(map(str, np.linspace(-0.2, 0.2, count))) for count in (100, 1000))
    command = "scenarios", _book(folder, 10_000), "-o", folder / "out.parquet"
    yield "book", "100 scenarios", "1,000"
    yield "10,000 rows", *(_cost(*command, f"--spot={ladder}") for ladder in ladders)


def fixed_costs(folder: Path) -> Iterator[tuple[str, ...]]:
    trade = gp.Option("call", 100, 1), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    ((scalar, _),) = race(lambda: gp.price(*trade, backend="native"), rounds=20)
    yield "cost", "time"
    yield "one scalar `price()` call (the target is 200 µs)", duration(scalar)
    demo = ("-m", "gpupricer", "price", "examples/book.csv", "--as-of", "2027-01-04")
    first = "import gpupricer as gp; gp.price(gp.Option('call', 100, 1), gp.Market(100), gp.BlackScholes(0.2))"
    for name, arguments in (
        ("`import gpupricer` and one price, in a new process", ("-c", first)),
        ("the example book", demo),
    ):
        cache, start = str(folder / name), time.perf_counter()
        _python(*arguments, GPUPRICER_CACHE_DIR=cache)
        yield f"{name}, compiling its kernels", duration(time.perf_counter() - start)
        ((warm, _),) = race(lambda: _python(*arguments, GPUPRICER_CACHE_DIR=cache), rounds=3)  # noqa: B023
        yield "the same from the cache", duration(warm)
