"""`python -m bench [SECTION ...]`: all sections, or those named."""

from __future__ import annotations

import math
import platform
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

from bench import (
    accuracy,
    baskets,
    dated,
    desk,
    formulas,
    grids,
    parallel,
    processes,
    registers,
    report,
    risks,
    scripts,
    simulations,
    stochastic_local_vol,
    surfaces,
    sweep,
    value_at_risk,
)
from bench.contest import Contest, cost, race, score
from bench.report import duration, megabytes, times
from gpupricer import backends
from gpupricer.backends.native import NativeBackend
from gpupricer.backends.threads import thread_count

BEST = backends.get().name


def _contests() -> Iterator[Contest]:
    for module in (simulations, scripts, grids, formulas, dated, surfaces, stochastic_local_vol, baskets):
        yield from module.contests()


def _with_avx2(contest: Contest, narrow: NativeBackend) -> float:
    with patch.dict(backends._started, {"native": narrow, None: narrow}):
        return score(contest, "native").ratio


def _ratios(folder: Path) -> Iterator[tuple[str, ...]]:
    contests, scores = [*_contests(), *parallel.contests(folder), *processes.contests(folder)], []
    if BEST == "cuda":
        from bench import gpu

        contests += gpu.contests()
    narrow = NativeBackend(("-march=haswell",)) if BEST == "native" and backends.get().vector_bits == 512 else None
    yield "work", "peer", "target", "ratio", *(["as AVX2"] if narrow else []), "time", "peer's", "error", "peer's"
    for contest in contests:
        scores.append(result := score(contest, BEST))
        is_one_call = contest.threads == 1 and contest.unit != "row"
        yield (
            contest.work,
            contest.peer,
            times(contest.target) if contest.target else "",
            f"**{times(result.ratio)}**" + (" (short)" if result.ratio < (contest.target or 0) else ""),
            *([times(_with_avx2(contest, narrow)) if is_one_call else ""] if narrow else []),
            f"{duration(result.seconds)} a {contest.unit}",
            duration(result.peer_seconds),
            *("" if math.isnan(error) else f"{error:.0e}" for error in (result.error, result.peer_error)),
        )
    report.chart(scores)


def _scaling() -> Iterator[tuple[str, ...]]:
    yield "work", "size", "time and memory", "at ten times the size", "NumPy backend"
    for contest in filter(lambda contest: contest.scales, _contests()):
        costs = [cost(contest, size, BEST) for size in (contest.size, 10 * contest.size)]
        few = contest.peer_size
        ((seconds, _),) = race(partial(contest.ours(few), backend="numpy", threads=1), rounds=1)
        cells = (f"{duration(spent)}, {megabytes(peak)}" for spent, peak in costs)
        yield contest.work, f"{contest.size:,}", *cells, f"{duration(seconds / few)} a {contest.unit}"


def _hardware() -> Iterator[str]:
    described = backends.get().describe().replace("/usr/bin/", "")
    peers = ", ".join(
        f"{name} {version(name)}" for name in ("NumPy", "SciPy", "Numba", "QuantLib", "dal-python", "Polars")
    )
    yield f"Measured on {described}, with {thread_count(None)} cores. Python {platform.python_version()}, {peers}."


def main(wanted: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sections = {
            "desk": partial(desk.jobs, folder, BEST),
            "var": partial(value_at_risk.ratios, folder, BEST),
            "growth": partial(value_at_risk.growth, folder, BEST),
            "ratios": partial(_ratios, folder),
            "scaling": _scaling,
            "assets": partial(baskets.costs, BEST),
            "books": partial(processes.book_costs, folder),
            "scenarios": partial(processes.scenario_costs, folder),
            "fixed": partial(processes.fixed_costs, folder),
            "greeks": accuracy.greeks_costs,
            "risk": partial(risks.costs, BEST),
            "adjoints": partial(risks.against_dal, BEST),
            "gpu": registers.gpu_costs,
            "float32": accuracy.float32_errors,
            "bias": accuracy.biases,
            "sweep": sweep.cells,
        }
        if unknown := set(wanted) - set(sections):
            sys.exit(f"there is no section {unknown.pop()!r}: choose among {', '.join(sections)}")
        report.publish("hardware", _hardware())
        for section in wanted or sections:
            report.publish(section, report.table(sections[section]()))


main(sys.argv[1:])
