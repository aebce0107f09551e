"""The flags that several commands share, and what they make."""

from __future__ import annotations

import itertools
import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpupricer.errors import InvalidInput
from gpupricer.methods import PDE, Analytic, Method, MonteCarlo, Tree
from gpupricer.scenarios import Scenario

if TYPE_CHECKING:
    from gpupricer.book.reader import Book

MAX_SCENARIOS = 10_000
_READING, _RUNNING, _SHIFTS = "Reading the book", "Running", "Scenarios"


class MethodName(StrEnum):
    auto = "auto"
    analytic = "analytic"
    mc = "mc"
    pde = "pde"
    tree = "tree"


BookPath = Annotated[Path, typer.Argument(metavar="BOOK", help="CSV, TSV, Parquet or xlsx, or - for standard input.")]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        help="A .csv, .tsv, .parquet or .xlsx file. Without it, a terminal gets a table and a pipe CSV.",
    ),
]
ChosenMethod = Annotated[
    MethodName, typer.Option("--method", case_sensitive=False, help="auto takes the fastest that meets --tol.")
]
Tol = Annotated[float | None, typer.Option(help="The error allowed, as a fraction of the spot: 1e-5 by default.")]
Paths = Annotated[float | None, typer.Option(metavar="N", help="Monte Carlo paths.")]
Steps = Annotated[int | None, typer.Option(metavar="N", help="Time steps of mc or tree; space and time steps of pde.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Monte Carlo's seed: 0 by default.")]
Sampler = Annotated[str | None, typer.Option(metavar="pseudo|sobol", help="Monte Carlo's points: pseudo by default.")]
BackendName = Annotated[
    str | None,
    typer.Option(
        "--backend", metavar="cuda|native|numpy", help="The best that works, by default.", rich_help_panel=_RUNNING
    ),
]
Dtype = Annotated[
    str,
    typer.Option(metavar="float64|float32", help="The arithmetic of paths, grids and trees.", rich_help_panel=_RUNNING),
]
Threads = Annotated[
    int | None, typer.Option(metavar="N", help="All usable cores, by default.", rich_help_panel=_RUNNING)
]
ClusterAddress = Annotated[
    str | None,
    typer.Option(
        "--cluster", metavar="ADDRESS|local", help="Run on a dask.distributed scheduler.", rich_help_panel=_RUNNING
    ),
]
AsOf = Annotated[
    str | None,
    typer.Option(metavar="DATE", help="The date that dates count from: today by default.", rich_help_panel=_READING),
]
DayCount = Annotated[str, typer.Option(metavar="NAME", help="ACT/365F, ACT/360 or 30/360.", rich_help_panel=_READING)]
DateOrder = Annotated[
    str | None, typer.Option(metavar="dmy|mdy", help="Settles a date such as 03/04/2027.", rich_help_panel=_READING)
]
Decimal = Annotated[
    str | None, typer.Option(metavar="point|comma", help="Settles a number such as 1,234.", rich_help_panel=_READING)
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="A text book's encoding, such as cp1250.", rich_help_panel=_READING)
]
SpotShifts = Annotated[
    str | None, typer.Option(metavar="LIST", help="Relative, such as -10%,0,10%.", rich_help_panel=_SHIFTS)
]
VolShifts = Annotated[
    str | None, typer.Option(metavar="LIST", help="Added, such as -5%,0,5%.", rich_help_panel=_SHIFTS)
]
RateShifts = Annotated[
    str | None, typer.Option(metavar="LIST", help="Added, such as -1%,0,1%.", rich_help_panel=_SHIFTS)
]
Days = Annotated[
    str | None, typer.Option(metavar="LIST", help="Days that pass, such as 0,1,30.", rich_help_panel=_SHIFTS)
]


def open_book(
    path: Path,
    as_of: str | None,
    day_count: str,
    date_order: str | None,
    decimal: str | None,
    encoding: str | None,
    quoted: bool = False,
) -> Book:
    from gpupricer.book.dates import Calendar
    from gpupricer.book.frames import source_of
    from gpupricer.book.reader import Book

    calendar = Calendar.of(as_of, day_count)
    return Book(source_of(path, encoding), calendar, date_order, decimal, quoted)


def simulation(paths: float | None, steps: int | None, seed: int | None, sampler: str | None) -> MonteCarlo:
    return MonteCarlo(paths, steps, seed=seed or 0, sampler=sampler or "pseudo")  # type: ignore[arg-type]


def method_of(
    name: MethodName, paths: float | None, steps: int | None, seed: int | None, sampler: str | None
) -> Method | None:
    """No flag is ignored: one that the method has no use for is an error."""
    if name == MethodName.mc:
        return simulation(paths, steps, seed, sampler)
    for flag, value in (("--paths", paths), ("--seed", seed), ("--sampler", sampler)):
        if value is not None:
            raise InvalidInput(f"{flag} needs --method mc")
    if name == MethodName.pde:
        return PDE(steps, steps)
    if name == MethodName.tree:
        return Tree(steps=steps)
    if steps is not None:
        raise InvalidInput("--steps needs --method mc, pde or tree")
    return Analytic() if name == MethodName.analytic else None


def _shifts(flag: str, text: str | None) -> list[float]:
    values = []
    for word in (word.strip() for word in (text or "0").split(",")):
        is_percent = word.endswith("%") and flag != "--days"
        try:
            value = float(word[:-1] + "e-2" if is_percent else word)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InvalidInput(f"{flag} has {word!r}, but must be numbers with commas between them")
        if flag != "--days" and not is_percent and abs(value) >= 1:
            raise InvalidInput(f"{flag} has {word}, which would be {100 * value:g}%: write {word}% or {value / 100:g}")
        if (flag == "--days" and value < 0) or (flag == "--spot" and value <= -1):
            raise InvalidInput(f"{flag} has {word}, but must be {'0 or more' if flag == '--days' else 'above -100%'}")
        values.append(value + 0.0)
    return list(dict.fromkeys(values))


def scenarios_of(spot: str | None, vol: str | None, rate: str | None, days: str | None) -> list[Scenario]:
    """Every combination. With no shift given, it is a ladder of spots."""
    spot = spot if any((spot, vol, rate, days)) else "-20%,-10%,-5%,0,5%,10%,20%"
    axes = [_shifts(*pair) for pair in (("--spot", spot), ("--vol", vol), ("--rate", rate), ("--days", days))]
    if (count := math.prod(map(len, axes))) > MAX_SCENARIOS:
        raise InvalidInput(f"the shifts make {count:,} scenarios, past the limit of {MAX_SCENARIOS:,}")
    return [Scenario(*shifts) for shifts in itertools.product(*axes)]
