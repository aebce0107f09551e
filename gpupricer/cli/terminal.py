"""What the command shows: tables, progress and the closing summary. Users' text is never read as markup."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    import polars as pl

    from gpupricer.book.reader import Book
    from gpupricer.book.tables import Summary

MOST_SHOWN = 200
QUIET_SECONDS = 0.7
"""Work that ends sooner shows no progress bar."""
_FORMATS = {"price": ",.6f", "error": ".1e", "pnl": "+,.2f", "seconds": ".2g", "implied_vol": ".4%", "model_vol": ".4%"}
_FORMATS |= dict.fromkeys(("spot_shift", "vol_shift", "rate_shift"), "+.2%")


def printable(text: str) -> str:
    """With control characters spelt out, so that none reaches the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def complain(text: str) -> None:
    print(printable(text), file=sys.stderr)


def show_table(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cell(name: str, value: Any) -> Text:
        if isinstance(value, bool):
            return Text("yes" * value, style="bold red")
        if isinstance(value, int | float):
            return Text(format(value, _FORMATS.get(name, ".6g" if isinstance(value, float) else "d")), justify="right")
        return Text("" if value is None else printable(str(value)))

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0))
    for name in names:
        table.add_column(Text(printable(name)), overflow="fold")
    for row in rows:
        table.add_row(*map(cell, names, row))
    Console().print(table)


@contextlib.contextmanager
def progress_bar(summary: Summary) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    bar, started = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False), time.perf_counter()
    task = bar.add_task("pricing", total=1)

    def report(share: float) -> None:
        bar.update(task, completed=share)
        if time.perf_counter() - started > QUIET_SECONDS:
            bar.start()

    summary.on_progress = report
    try:
        yield
    finally:
        if bar.live.is_started:
            bar.stop()


def deliver(
    frames: Iterable[pl.DataFrame],
    path: Path | None,
    summary: Summary,
    abridged: Callable[[pl.DataFrame], pl.DataFrame],
) -> None:
    """To the file; or to a pipe as CSV; or to a terminal as the first rows of the `abridged` frames."""
    import polars as pl

    from gpupricer.book import output

    kept, count = [], 0
    with progress_bar(summary):
        if path is not None and str(path) != "-":
            output.write(frames, path)
        elif not sys.stdout.isatty():
            output.write_delimited(frames, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        else:
            for frame in map(abridged, frames):
                kept.append(frame.head(max(MOST_SHOWN - count, 0)))
                count += frame.height
    if kept:
        table = pl.concat(kept)
        names = [name for name in table.columns if table[name].null_count() < table.height]
        show_table(names, table.select(map(table.get_column, names)).iter_rows())
        if count > table.height:
            complain(f"{count - table.height:,} more rows are not shown: write them all with -o")


def results_of(book: Book, first: str) -> Callable[[pl.DataFrame], pl.DataFrame]:
    """Keeps the columns that name each trade, and those from `first` on."""
    fields = book.header.fields
    naming = [fields[name] for name in (("id",) if "id" in fields else ("right", "strike", "expiry"))]
    return lambda frame: frame[[*naming, *frame.columns[frame.columns.index(first) :]]]


def close(summary: Summary, book: Book, backend: str, started: float, with_value: bool = False) -> None:
    counts = ", ".join(f"{count:,} {status}" for status, count in summary.counts.most_common()) or "no rows"
    value = f"Book value {summary.value:,.2f}. " if with_value else ""
    complain(f"{counts}. {value}As of {book.calendar.as_of}, on {backend}, in {time.perf_counter() - started:.2f} s.")
    raise typer.Exit(0 if summary.is_sound else 1)
