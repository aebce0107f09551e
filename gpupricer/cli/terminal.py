"""What the command shows: tables, progress and the closing summary. Users' text is never read as markup."""

from __future__ import annotations

import contextlib
import re
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from gpupricer.result import GREEKS

if TYPE_CHECKING:
    import polars as pl

    from gpupricer.book.parse.reader import Book
    from gpupricer.book.reports.prices import Summary

MOST_SHOWN = 200
GAP, FOLD_AT = 2, 26
QUIET_SECONDS = 0.7
"""Work that ends sooner shows no progress bar."""
MONEY = "z,.2f"
_FORMATS = {"price": ",.6f", "error": ".1e", "pnl": "+,.2f", "seconds": ".2g", "implied_vol": ".4%", "model_vol": ".4%"}
_FORMATS["model_price"] = _FORMATS["price"]
_FORMATS |= dict.fromkeys(("value", "cash_delta", "cash_gamma", "var", "expected_shortfall", "contribution"), MONEY)
_FORMATS |= dict.fromkeys(("value_before", "var_error", "cash", "predicted", "unexplained"), MONEY)
_FORMATS |= {f"pnl_{cause}": "+,.2f" for cause in ("time", "spot", "vol", "rate", "dividends", "fx")}
_FORMATS |= dict.fromkeys(("spot_shift", "vol_shift", "rate_shift"), "+.2%")


def printable(text: str) -> str:
    """Return the text with control characters spelt out, so that none reaches the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def complain(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _panels(least: Sequence[int], width: int) -> list[list[int]]:
    """Return the columns in groups that each fit the terminal. The first column stands in all of them."""
    panels = [[0]]
    for place in range(1, len(least)):
        if len(panels[-1]) > 1 and sum(least[k] + GAP for k in (*panels[-1], place)) > width:
            panels.append([0])
        panels[-1].append(place)
    return panels


def show_table(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table. No number is folded or cut: a table that is too wide goes on below."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cell(name: str, value: Any) -> Text:
        if isinstance(value, bool):
            return Text("yes" * value, style="bold red" if name == "disagrees" else "")
        if isinstance(value, int | float):
            plain = MONEY if "cash_delta" in names and name != "gamma" else ".6g"  # a table of risks holds amounts
            return Text(format(value, _FORMATS.get(name, plain if isinstance(value, float) else "d")), justify="right")
        return Text("" if value is None else printable(str(value)))

    def narrowest(text: Text) -> int:
        """Return the least width of a text.

        Text wraps between its words, and a long word with no digit in it anywhere.
        """
        words = text.split(" ")
        return max(word.cell_len if re.search(r"\d", word.plain) else min(word.cell_len, FOLD_AT) for word in words)

    console = Console()
    columns = list(
        zip([Text(printable(name)) for name in names], *(map(cell, names, row) for row in rows), strict=True)
    )
    widest = [max(text.cell_len for text in column) for column in columns]
    least = [
        min(max(*map(narrowest, column), min(width, FOLD_AT)), console.width // 2 - GAP)
        for column, width in zip(columns, widest, strict=True)
    ]
    for panel in _panels(least, console.width):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
        spare = console.width - sum(least[k] + GAP for k in panel)
        for k in panel:
            more = max(min(widest[k] - least[k], spare), 0)
            spare -= more
            table.add_column(columns[k][0], width=least[k] + more + GAP - 1, overflow="fold")
        for row in zip(*(columns[k][1:] for k in panel), strict=True):
            table.add_row(*row)
        console.print()
        console.print(table)


@contextlib.contextmanager
def progress_bar(summary: Summary) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    bar, started = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False), time.perf_counter()
    task = bar.add_task("pricing", total=1)

    def report(share: float, work: str = "pricing") -> None:
        bar.update(task, completed=share, description=work)
        if time.perf_counter() - started > QUIET_SECONDS:
            bar.start()

    summary.on_progress = report
    summary.on_build = lambda done, total: report(done / total, "compiling kernels, for this machine's first run")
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
    sheet: str = "book",
    dates: Collection[str] = (),
) -> None:
    """Write the frames to the file, or to a pipe as CSV. A terminal shows the first rows of the `abridged` ones."""
    import polars as pl

    from gpupricer.book.formats import output

    kept, count = [], 0
    with progress_bar(summary):
        if path is not None and str(path) != "-":
            output.write(frames, path, sheet, dates)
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
    """Return a function that keeps a trade's names, and the columns from `first` on but the Greeks' errors."""
    fields = book.layout.fields

    def abridged(frame: pl.DataFrame) -> pl.DataFrame:
        naming = (
            ("id",) if "id" in fields else ("right", "strike", "expiry" if "expiry" in fields else "days_to_expiry")
        )
        names = (field if field in book.term_names else fields[field] for field in naming if field in fields)
        results = frame.columns[frame.columns.index(first) :]
        return frame[[*names, *(name for name in results if not (name.startswith(GREEKS) and name.endswith("_error")))]]

    return abridged


def _describe(book: Book) -> None:
    """Say what was read from where, unless all was under the book's own names."""
    layout = book.layout
    origins = [f"{field} {origin}" for field, origin in layout.origins.items()]
    origins += ["forwards and discount factors from put-call parity"] * layout.reading.imply_forwards
    origins += [f"market data from {market.source}" for market in layout.reading.markets]
    if origins and not layout.is_own and "exercise" not in layout.fields:
        origins.append("no exercise style, so european (else give --set exercise=american)")
    if layout.source.sheet and "other sheets" in layout.losses:
        origins.insert(0, f"the sheet {layout.source.sheet!r}")
    if origins:
        complain(f"Read {'; '.join(origins)}.")
    for note in book.markets.notes if book.markets else ():
        complain(note)


STICKY_RULES = {
    "strike": "the implied volatility at each strike",
    "moneyness": "the implied volatility at each strike over the spot",
    "local_vol": "the local volatility",
}


def close(summary: Summary, book: Book, backend: str, started: float, with_value: bool, has_tol: bool) -> None:
    from gpupricer.book.schema.currencies import in_order

    _describe(book)
    if summary.simulated and not has_tol:
        rows = f"{summary.simulated:,} {'row was' if summary.simulated == 1 else 'rows were'}"
        complain(f"{rows} simulated with no --tol, and the worst half-width is {summary.worst_half_width:.2g}.")
    if summary.sticky:
        complain(f"The smile is sticky {summary.sticky}: {STICKY_RULES[summary.sticky]} stays fixed as the spot moves.")
    for note in summary.notes:
        complain(note)
    counts = ", ".join(f"{count:,} {status}" for status, count in summary.counts.most_common()) or "no rows"
    amounts = (
        f"{summary.values.get(code, 0):,.2f}"
        + (f" {code}" if code else " in no named currency" * (len(summary.values) > 1))
        for code in in_order(set(summary.values))
    )
    value = f"Book value {' and '.join(amounts)}. " if with_value else ""
    complain(f"{counts}. {value}As of {book.valuation}, on {backend}, in {time.perf_counter() - started:.2f} s.")
    raise typer.Exit(0 if summary.is_sound else 1)
