"""Reads CSV and TSV in chunks, with every cell as text."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from gpupricer.book.formats import encodings
from gpupricer.book.schema.columns import unique_names
from gpupricer.book.schema.read_options import MOST_TITLE_ROWS, ReadOptions
from gpupricer.book.schema.source import WIDTH, CellSource, chunks_of_rows, find_header, require_header
from gpupricer.errors import InvalidInput

BLOCK_BYTES = 1 << 22
MAX_LINE_BYTES = 1 << 23
DELIMITERS = ",;\t|"
_END = "\uffff"


class _Text:
    """A file as blocks of whole lines in UTF-8."""

    def __init__(self, path: Path, encoding: str) -> None:
        self.path, self.encoding, self.share = path, encoding, 0.0
        self.ends_in_a_line = False
        """Set on reaching a last line that has no end."""

    def _raw_blocks(self) -> Iterator[bytes]:
        decoder, size = codecs.getincrementaldecoder(self.encoding)(), self.path.stat().st_size
        with self.path.open("rb") as file:
            for block in iter(partial(file.read, BLOCK_BYTES), b""):
                self.share = file.tell() / size
                try:
                    is_ready = self.encoding == "utf-8" and block.isascii() and not decoder.getstate()[0]
                    yield block if is_ready else decoder.decode(block, self.share >= 1).encode()
                except UnicodeError as error:
                    raise InvalidInput(f"the book is not valid {self.encoding} ({error}): give --encoding") from None

    def blocks(self) -> Iterator[bytes]:
        rest = b""
        for number, raw in enumerate(self._raw_blocks()):
            block = rest + raw if number else raw.removeprefix(codecs.BOM_UTF8)
            first_end = re.search(rb"[\r\n]", block)
            if (first_end.start() if first_end else len(block)) > MAX_LINE_BYTES:
                raise InvalidInput(f"the book has a line longer than the limit of {MAX_LINE_BYTES:,} bytes")
            cut = (block.rfind(b"\n") + 1) or (block.rfind(b"\r", 0, -1) + 1)
            rest = block[cut:]
            if cut:
                yield block[:cut]
        if rest := rest.rstrip(b"\x1a"):
            self.ends_in_a_line = not rest.endswith(b"\r")
            yield rest + b"\n"


def _lines(blocks: Iterable[bytes]) -> Iterator[str]:
    for block in blocks:
        yield from io.TextIOWrapper(io.BytesIO(block), "utf-8", newline="")


def _careful_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Read rows with Python's reader, which takes ragged rows and stray quotes.

    An extra last line shows a quote left open.
    """
    csv.field_size_limit(MAX_LINE_BYTES)
    row: list[str] = []
    try:
        for row in csv.reader(itertools.chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True):
            if row and row[-1].endswith(_END):
                break
            yield row
    except csv.Error as error:
        raise InvalidInput(
            f"the row after {row[:3]} has a quote that is never closed, or too long a cell ({error})"
        ) from None
    if row != [_END]:
        raise InvalidInput(f"a quote is never closed: the cell starts {row[-1][:40]!r}")


def _widths(block: bytes, delimiter: str) -> pl.Series:
    """Return the cells in each row of regular CSV."""
    text = np.frombuffer(block, np.uint8)
    is_bare = ~np.logical_xor.accumulate(text == ord('"')) if b'"' in block else True
    marks, ends = (np.flatnonzero((text == ord(character)) & is_bare) for character in (delimiter, "\n"))
    return pl.Series(WIDTH, np.diff(np.searchsorted(marks, ends), prepend=0) + 1)


def _has_quoted_commas(block: bytes) -> bool:
    """Return whether a block may have commas within quotes. After a stray quote, nobody can tell by counting."""
    if b'"' not in block:
        return False
    text = np.frombuffer(block, np.uint8)
    is_quoted = np.logical_xor.accumulate(text == ord('"'))
    return bool((is_quoted & ((text == ord(",")) | (text == ord("\n")))).any())


def _quick_chunk(block: bytes, names: list[str], delimiter: str) -> pl.DataFrame | None:
    """Return the block's rows if it is regular CSV, which Polars reads exactly as Python does."""
    if b"\r" in block and block.count(b"\r") != block.count(b"\r\n"):
        return None
    regular = rb'(?:[^"]++|(?<![^%s\n])"(?:[^"]++|"")*+"(?=[%s\r\n]))*+' % (delimiter.encode(), delimiter.encode())
    if b'"' in block and not re.fullmatch(regular, block):
        return None
    try:
        # A first line of the full width keeps Polars from taking a short row's for the book's.
        full = delimiter.join(map(str, range(len(names)))).encode() + b"\n"
        frame = pl.read_csv(full + block, separator=delimiter, infer_schema=False, raise_if_empty=False)
    except pl.exceptions.PolarsError:
        return None
    frame.columns = names
    if not frame[names[-1]].has_nulls():
        return frame
    widths = _widths(block, delimiter)
    if len(widths) != frame.height:
        return None
    is_whole = widths >= len(names)
    return frame if is_whole.all() else frame.with_columns(widths.set(is_whole, None))


def _with_last_cell_in_doubt(frame: pl.DataFrame) -> pl.DataFrame:
    """Mark the last row as one cell shorter. A file that stops in a short row may stop in the middle of a cell."""
    if WIDTH not in frame.columns:
        return frame
    return frame.with_columns(pl.col(WIDTH) - (pl.int_range(pl.len()) == pl.len() - 1))


def source(path: Path, reading: ReadOptions) -> CellSource:
    text = _Text(path, encodings.detect(path, reading.encoding, reading.IS_A_MARKET))
    top = list(itertools.islice(_lines(text.blocks()), MOST_TITLE_ROWS))
    if not "".join(top).strip():
        raise InvalidInput("the book is empty")
    csv.field_size_limit(MAX_LINE_BYTES)

    def rows(delimiter: str) -> Iterator[list[str]]:
        return (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in top)

    marks = [mark for mark in DELIMITERS if mark == DELIMITERS[0] or any(mark in line for line in top)]
    headers = {mark: find_header(rows(mark), reading) for mark in marks}
    delimiter = max(marks, key=lambda mark: headers[mark][1])
    place, score = headers[delimiter]
    require_header(score, reading)
    reader = csv.reader(top[place:], delimiter=delimiter, skipinitialspace=True)
    header = next(reader)
    names, skipped = unique_names(header), len("".join(top[: place + reader.line_num]).encode())

    def chunks() -> Iterator[tuple[pl.DataFrame, float]]:
        again, to_skip = _Text(path, text.encoding), skipped
        blocks = again.blocks()
        for whole in blocks:
            block, to_skip = whole[to_skip:], max(to_skip - len(whole), 0)
            quick = _quick_chunk(block, names, delimiter)
            rest = _careful_rows(_lines(itertools.chain([block], blocks)), delimiter)
            for frame in chunks_of_rows(rest, names, may_be_short=True) if quick is None else [quick]:
                yield _with_last_cell_in_doubt(frame) if again.ends_in_a_line else frame, again.share

    def may_hold_commas() -> bool:
        blocks = _Text(path, text.encoding).blocks()
        return any(_has_quoted_commas(block) if delimiter == "," else b"," in block for block in blocks)

    title = list(itertools.islice(rows(delimiter), place))
    return CellSource(header, chunks, title, separator=delimiter, may_hold_commas=may_hold_commas)
