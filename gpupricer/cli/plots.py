"""`gpupricer plot`."""

import contextlib
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.cli import options as o
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.result import GREEKS
from gpupricer.trades.batch import Trades
from gpupricer.valuation.broadcast import values_of
from gpupricer.valuation.dispatch import price_trades
from gpupricer.valuation.scenarios import as_shocks

if TYPE_CHECKING:
    from gpupricer.book.parse.reader import Book

FORMATS = (".png", ".svg", ".pdf")


class Picture(StrEnum):
    heatmap = "heatmap"
    slices = "slices"
    surface = "surface"
    profile = "profile"
    convergence = "convergence"
    paths = "paths"
    ladder = "ladder"


def check_name(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InvalidInput(f"the picture is {str(path)!r}, but its name must end in {' or '.join(FORMATS)}")


@contextlib.contextmanager
def saving(figure: Any, path: Path) -> Iterator[None]:
    """Draw a picture now, and put it in its place once the body has run without an error."""
    from gpupricer.book.formats.output import replacing

    check_name(path)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:])
        yield


def save(figure: Any, path: Path) -> None:
    with saving(figure, path):
        pass


def _find(book: "Book", wanted_id: str | None, wanted_row: int | None) -> tuple[Trades, str | None]:
    """Return the trade and its id."""
    from gpupricer.book.schema.numbers import tidy

    if wanted_id is not None and wanted_row is not None:
        raise InvalidInput("give --id or --row, not both")
    row = (wanted_row or 1) - 1
    for rows in book.rows():
        ids = tidy(rows.ids).to_list()
        if wanted_id is not None:
            row = ids.index(wanted_id) if wanted_id in ids else len(ids)
        if row < len(ids):
            if row not in rows.places:
                raise InvalidInput(f"that trade cannot be drawn: {rows.messages.get(row, 'it has expired')}")
            return rows.trades.take(np.flatnonzero(rows.places == row)), ids[row]
        row -= len(ids)
    raise InvalidInput(
        f"the book has no row {wanted_row or 1}" if wanted_id is None else f"no trade has the id {wanted_id!r}"
    )


@o.reads_a_book
def plot(
    kind: Annotated[Picture, typer.Argument(case_sensitive=False, help="All but the ladder show one trade.")],
    book: o.BookPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .png, .svg or .pdf file.")],
    trade_id: Annotated[str | None, typer.Option("--id", help="The trade to draw: the first, by default.")] = None,
    row: Annotated[int | None, typer.Option(min=1, help="Or its row, from 1.")] = None,
    against: Annotated[str | None, typer.Option(metavar="INPUT", help="What a profile varies: spot, vol...")] = None,
    show: Annotated[str | None, typer.Option(metavar="LIST", help="What it shows: price,delta or all.")] = None,
    spot: o.SpotShifts = None, vol: o.VolShifts = None, rate: o.RateShifts = None, days: o.Days = None,
    sticky: o.StickyRule = "strike",
    *, reading: ReadOptions,
) -> None:  # fmt: skip
    """Draw a trade's value, Greeks, convergence or paths, or the book's scenario ladder."""
    from gpupricer import plot as pictures
    from gpupricer.book.parse.reader import Book
    from gpupricer.book.reports import prices, scenarios
    from gpupricer.plot.canvas import describe

    if (against or show) and kind != Picture.profile:
        raise InvalidInput("--against and --show belong to the profile")
    if any((trade_id, row) if kind == Picture.ladder else (spot, vol, rate, days)):
        raise InvalidInput("the ladder takes the whole book and the shifts, and the other pictures one trade")
    job = Job.of(None, False, "float64", None, None, sticky)
    opened = Book(book, reading, job)
    if kind == Picture.ladder:
        summary = prices.Summary()
        shocks = as_shocks(o.scenarios_of(spot, vol, rate, days))
        for table in scenarios.scenarios(opened, shocks, None, job, summary, price_trades):
            totals = table
        save(pictures.ladder(totals), output)
        if not summary.is_sound:
            typer.echo("warning: some trades have no price, or an inexact one: see `gpupricer scenarios`", err=True)
        raise typer.Exit(0 if summary.is_sound else 1)
    trade, name = _find(opened, trade_id, row)
    extras: dict[str, Any] = {"title": f"{name[:40]}: {describe(trade)}" if name else None}
    if kind == Picture.profile:
        field = (against or "spot").removeprefix("heston_").removeprefix("cev_").removesuffix("_barrier")
        extras |= {"against": field, "show": ("price", *GREEKS) if show == "all" else (show or "price").split(",")}
    save(getattr(pictures, kind)(*values_of(trade), **extras), output)
