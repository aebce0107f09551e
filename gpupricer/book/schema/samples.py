"""A look at a column's values, to tell whether they suit a field."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array
from gpupricer.book.schema import numbers, symbols, words
from gpupricer.book.schema.source import Chunks
from gpupricer.dates import calendar

MOST_VALUES = 2000


class Sample:
    """Some of a column's filled cells, as text."""

    def __init__(self, texts: pl.Series) -> None:
        self.texts = texts

    @cached_property
    def parsed(self) -> numbers.Parsed:
        return numbers.parse(self.texts, lambda: {"point"}, False)

    @cached_property
    def numbers(self) -> Array:
        """None at all, unless most of the cells are numbers."""
        values = self.parsed.values[np.isfinite(self.parsed.values)]
        return values if 2 * len(values) > len(self.texts) else values[:0]

    @property
    def has_percents(self) -> bool:
        return bool(self.parsed.is_percent.any())

    @property
    def middle(self) -> float:
        """The median of the numbers above 0, or NaN."""
        return float(np.median(self.numbers[self.numbers > 0])) if (self.numbers > 0).any() else np.nan

    @cached_property
    def symbols(self) -> pl.DataFrame:
        could_be = self.texts.filter(
            (self.texts.str.len_bytes() >= symbols.SHORTEST) & self.texts.str.contains("[0-9]")
        )
        return symbols.parse(could_be).drop_nulls("right")

    @cached_property
    def days(self) -> set[float]:
        """The dates, or none at all unless most of the cells are dates."""
        found, texts = [], self.texts.unique(maintain_order=True).head(100)
        for text, number in zip(texts, Sample(texts).parsed.values, strict=True):
            with contextlib.suppress(ValueError):
                moment = (
                    calendar.moment_of_number(number) if number > 0 else calendar.parse_moment(text, lambda: {"dmy"})
                )
                found += [moment.day] if moment else []
        return set(found) if 2 * len(found) > len(texts) else set()

    def matches(self, pattern: str) -> bool:
        return 2 * self.texts.str.contains(pattern).sum() > len(self.texts)

    def has_any(self, codes: Mapping[str, float]) -> bool:
        return bool(np.isfinite(words.meanings(self.texts.unique(), codes)).any())

    def holds(self, codes: Mapping[str, float]) -> bool:
        """Return whether most of its words, or nearly all of its cells, are known."""
        counts = self.texts.alias("text").value_counts()
        is_known = np.isfinite(words.meanings(counts["text"], codes))
        return bool(2 * is_known.sum() > len(counts) or counts["count"].filter(is_known).sum() > 0.9 * len(self.texts))


class Samples:
    def __init__(self, chunks: Chunks) -> None:
        self._chunks = chunks
        self._found: dict[str, Sample] = {}

    @cached_property
    def head(self) -> pl.DataFrame:
        """The first chunk that has rows, or else a frame with no columns."""
        return next((frame for frame, _ in self._chunks() if frame.height), pl.DataFrame())

    def __getitem__(self, name: str) -> Sample:
        if name not in self._found:
            self._found[name] = self.beside(name, name)
        return self._found[name]

    def every_text(self, name: str) -> Iterator[Sample]:
        """Yield the different texts of a column, chunk by chunk through the whole book."""
        for frame in itertools.chain([self.head], (frame for frame, _ in self._chunks())) if self.head.height else ():
            yield Sample(numbers.tidy(frame[name].drop_nulls()).drop_nulls().unique())

    def beside(self, name: str, other: str) -> Sample:
        """Sample a column in the rows that have the other column filled, from the first chunk with any."""
        texts = pl.Series(dtype=pl.String)
        for frame in itertools.chain([self.head], (frame for frame, _ in self._chunks())) if self.head.height else ():
            cells = frame[name].alias("")
            cells = (cells if other == name else cells.filter(numbers.tidy(frame[other]).is_not_null())).drop_nulls()
            texts = numbers.tidy(cells.gather_every(2 * (len(cells) // MOST_VALUES // 2) + 1)).drop_nulls()
            if len(texts := texts.filter(~numbers.is_placeholder(texts))):
                break
        return Sample(texts)
