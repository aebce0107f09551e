"""What every kind of input offers to the reader."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import polars as pl

from gpupricer.book.schema.columns import unique_names
from gpupricer.book.schema.read_options import MOST_TITLE_ROWS, ReadOptions
from gpupricer.errors import InvalidInput

CHUNK_ROWS = 2**16
HIDDEN = "\0"
"""Starts the name of a column that the reader adds for itself."""
FAULT = HIDDEN + "fault"
"""Says why a row cannot be read, such as for cells past the header's last."""
WIDTH = HIDDEN + "width"
"""Has the count of whole cells, for each row of text that has too few."""
Chunks = Callable[[], Iterator[tuple[pl.DataFrame, float]]]
"""Starts again from the top, and gives each chunk with the share of the whole that is read by its end."""


class NoHeader(InvalidInput):
    """No row of the file looks like the header that is wanted."""


class NoSuchSheet(InvalidInput):
    """The workbook lacks the sheet that the user named, which may be another workbook's."""


@dataclass
class CellSource:
    header: Sequence[str | None]
    chunks: Chunks
    title: Sequence[Sequence[str]] = ()
    """The rows above the header."""
    is_frame: bool = False
    """A frame's result lines up with it, row for row."""
    separator: str | None = None
    may_hold_commas: Callable[[], bool] = lambda: True
    """False if a quick look at the whole shows that no cell has a comma."""
    sheet: str | None = None
    file_name: str = ""
    others: list[str] = field(default_factory=list)
    """What else the file holds, which an output in its place would lose."""

    date_columns: frozenset[str] = frozenset()
    """The columns in which a workbook holds dates, which an output workbook keeps as dates."""

    @cached_property
    def names(self) -> list[str]:
        return unique_names(self.header)


def find_header(rows: Iterable[list[str]], reading: ReadOptions) -> tuple[int, float]:
    """Return the place of the row that names the most fields, and how many it names."""
    scores = [reading.score(row) for row in itertools.islice(rows, MOST_TITLE_ROWS)]
    return (scores.index(max(scores)), max(scores)) if scores else (0, 0)


def require_header(score: float, reading: ReadOptions) -> None:
    if score <= 1:
        raise NoHeader(reading.NO_HEADER)


def _surplus(cells: list[str]) -> str | None:
    if not "".join(cells).strip():
        return None
    fix = "put quotes around any cell that holds the separator"
    return f"the row has more cells than the header ({', '.join(map(repr, cells))}): {fix}"


def chunks_of_rows(rows: Iterator[list[str]], names: list[str], may_be_short: bool) -> Iterator[pl.DataFrame]:
    width = len(names)
    while batch := list(itertools.islice(rows, CHUNK_ROWS // 4)):
        columns = itertools.zip_longest([None] * width, *(row[:width] for row in batch))
        texts = (pl.Series(cells[1:], dtype=pl.String).replace("", None) for cells in columns)
        frame = pl.DataFrame(dict(zip(names, texts, strict=True)))
        if max(map(len, batch)) > width:
            frame = frame.with_columns(pl.Series(FAULT, [_surplus(row[width:]) for row in batch], pl.String))
        if may_be_short and min(map(len, batch)) < width:
            frame = frame.with_columns(pl.Series(WIDTH, [len(row) if len(row) < width else None for row in batch]))
        yield frame
