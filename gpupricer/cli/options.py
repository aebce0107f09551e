"""The flags that several commands share, and what they make."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.errors import InvalidInput
from gpupricer.methods import PDE, Analytic, Method, MonteCarlo, Tree
from gpupricer.valuation.scenarios import Scenario, combinations

_READING, _RUNNING, _SHIFTS = "Reading the book", "Running", "Scenarios"


class MethodName(StrEnum):
    auto = "auto"
    analytic = "analytic"
    mc = "mc"
    pde = "pde"
    tree = "tree"


BookPath = Annotated[Path, typer.Argument(metavar="BOOK", help="Text, Parquet or a workbook; - for standard input.")]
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
Tol = Annotated[
    float | None, typer.Option(help="The error allowed, as a share of the spot or a digital's cash: 1e-5 by default.")
]
StickyRule = Annotated[
    str,
    typer.Option(
        "--sticky", metavar="strike|moneyness|local_vol", help="What stays fixed on a surface when the spot moves."
    ),
]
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
    typer.Option(
        metavar="auto|float64|float32", help="The arithmetic of paths, grids and trees.", rich_help_panel=_RUNNING
    ),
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
GroupBy = Annotated[
    list[str] | None,
    typer.Option("--by", metavar="COLUMN", help="Group by this, in place of underlying. May be repeated."),
]
PicturePath = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the smiles to a .png, .svg or .pdf.")]
SavePath = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the fits to a .json file, for --market.")]
SpotShifts = Annotated[
    str | None, typer.Option(metavar="LIST", help="Relative, such as -10%,0,10%.", rich_help_panel=_SHIFTS)
]
VolShifts = Annotated[
    str | None, typer.Option(metavar="LIST", help="Added, such as -5%,0,5%.", rich_help_panel=_SHIFTS)
]
RateShifts = Annotated[
    str | None, typer.Option(metavar="LIST", help="Added, such as -1%,0,1%.", rich_help_panel=_SHIFTS)
]
ShockTable = Annotated[
    Path | None,
    typer.Option(
        "--shocks", metavar="FILE", help="In place of shifts: a row for each scenario.", rich_help_panel=_SHIFTS
    ),
]
Days = Annotated[
    str | None, typer.Option(metavar="LIST", help="Days that pass, such as 0,1,30.", rich_help_panel=_SHIFTS)
]


def _flag(kind: Any, text: str, *names: str, metavar: str | None = None) -> Any:
    return Annotated[kind, typer.Option(*names, metavar=metavar, help=text, rich_help_panel=_READING)]


_READING_FLAGS = {
    "as_of": _flag(
        str | None, "What dates count from: else the book's quote date, else today.", metavar="DATE[THH:MM]"
    ),
    "set": _flag(list[str] | None, "Gives a field to every row. May be repeated.", "--set", metavar="FIELD=VALUE"),
    "column": _flag(list[str] | None, "Reads a field from this column. May be repeated.", metavar="FIELD=HEADER"),
    "sheet": _flag(str | None, "A workbook's sheet: the one that is a book, by default.", metavar="NAME"),
    "imply_forwards": _flag(bool, "Take forwards and discount factors from put-call parity.", "--imply-forwards"),
    "market": _flag(
        list[Path] | None,
        "A table, saved fits, a curve, dividends, volatilities or prices. May be repeated.",
        metavar="[NAME=]FILE",
    ),
    "history": _flag(list[Path] | None, "Past closes, by date. May be repeated.", metavar="[NAME=]FILE"),
    "currency": _flag(str | None, "Converts all amounts to this one, at the pairs' spots.", metavar="CODE"),
    "scripts": _flag(Path | None, "Python whose Scripts the payoff column may name. It is run.", metavar="FILE.py"),
    "calendar": _flag(str | None, "Business days, of an exchange or a currency.", metavar="XNYS|EUR|..."),
    "delta": _flag(str, "Of FX quotes: one for all tenors, or a list.", metavar="spot|forward"),
    "premium_adjusted": _flag(bool, "FX deltas are net of the premium.", "--premium-adjusted"),
    "atm_strike": _flag(str, "Of FX quotes.", metavar="delta_neutral|forward"),
    "strangle": _flag(str, "What the butterflies of FX quotes mean.", metavar="market|smile"),
    "expiry_time": _flag(str, "Of an expiry with no time of day, when --as-of has one.", metavar="HH:MM"),
    "day_count": _flag(str, "ACT/365F, ACT/360, 30/360, ACT/ACT or BUS/252.", metavar="NAME"),
    "date_order": _flag(str | None, "Settles a date such as 03/04/2027.", metavar="dmy|mdy"),
    "decimal": _flag(str | None, "Settles a number such as 1,234.", metavar="point|comma"),
    "encoding": _flag(str | None, "A text book's encoding, such as cp1250.", metavar="NAME"),
}


def pairs_of(flag: str, texts: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for field, mark, value in (text.partition("=") for text in texts or ()):
        if not mark or field in pairs:
            raise InvalidInput(f"--{flag} has {field + mark + value!r}, but must be FIELD=..., once for each field")
        pairs[field] = value
    return pairs


def reads_a_book(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for reading, which reach it as its argument `reading`."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        flags = {name: given.pop(name) for name in _READING_FLAGS}
        flags |= {name: pairs_of(name, flags[name]) for name in ("set", "column")}
        command(**given, reading=ReadOptions(**flags))

    own = [each for each in inspect.signature(command).parameters.values() if each.name != "reading"]
    shared = (
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(ReadOptions, name), annotation=flag)
        for name, flag in _READING_FLAGS.items()
    )
    run.__signature__ = signature = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    run.__annotations__ = {name: each.annotation for name, each in signature.parameters.items()}
    return run


def simulation(paths: float | None, steps: int | None, seed: int | None, sampler: str | None) -> MonteCarlo:
    return MonteCarlo(paths, steps, seed=seed or 0, sampler=sampler or "pseudo")  # type: ignore[arg-type]


def method_of(
    name: MethodName, paths: float | None, steps: int | None, seed: int | None, sampler: str | None
) -> Method | None:
    """Return the method that the flags describe. No flag is ignored: one that the method has no use for is an error."""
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


def scenarios_of(spot: str | None, vol: str | None, rate: str | None, days: str | None) -> list[Scenario]:
    return combinations(spot or None, vol or None, rate or None, days or None, prefix="--")
