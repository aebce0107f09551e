"""What every kind of input offers to the reader."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import polars as pl

from gpupricer.book.columns import looks_like_header
from gpupricer.errors import InvalidInput

CHUNK_ROWS = 2**16
MOST_TITLE_ROWS = 100
SURPLUS = "\0surplus"
"""A column for the cells of a row that lie past the header's last."""
NO_HEADER = f"no header is in the first {MOST_TITLE_ROWS} rows: a book needs the columns right, spot, strike and expiry"


@dataclass(frozen=True)
class Source:
    names: list[str]
    chunks: Callable[[], Iterator[tuple[pl.DataFrame, float]]]
    """Starts again from the top, and gives each chunk with the share of the whole that is read by its end."""
    keeps_empty_rows: bool = False
    """A frame's result lines up with it, row for row."""


def find_header(rows: Iterable[list[str]]) -> tuple[int, int]:
    """The place of the row that names the most required fields, and how many it names."""
    scores = [looks_like_header(row) for row in itertools.islice(rows, MOST_TITLE_ROWS)]
    return (scores.index(max(scores)), max(scores)) if scores else (0, 0)


def require_header(score: int) -> None:
    if score < 2:
        raise InvalidInput(NO_HEADER)


def chunks_of_rows(rows: Iterator[list[str]], names: list[str]) -> Iterator[pl.DataFrame]:
    width = len(names)
    while batch := list(itertools.islice(rows, CHUNK_ROWS // 4)):
        columns = {name: [(row[k] or None) if k < len(row) else None for row in batch] for k, name in enumerate(names)}
        columns[SURPLUS] = [
            ", ".join(map(repr, row[width:])) if "".join(row[width:]).strip() else None for row in batch
        ]
        yield pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
