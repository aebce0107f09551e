"""Takes out the rows of a file that are no trades: empty ones, repeated headers, and headings such as an expiry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from gpupricer.book.schema import numbers, titles
from gpupricer.book.schema.columns import field_named, header_score, key
from gpupricer.book.schema.source import FAULT, HIDDEN, CellSource

HEADING = {field: f"{HIDDEN}heading {field}" for field in ("expiry", "right")}
"""The columns that carry each heading down to its rows."""
NOTE_WORDS = 6
"""A lone cell of so many words is a note, such as a broker's disclaimer."""


def _keys(cells: Sequence[Any]) -> list[str]:
    return "\n".join(key(cell or "") for cell in cells).rstrip("\n").split("\n")


class Sections:
    def __init__(self, source: CellSource, may_have_headings: bool) -> None:
        self.source, self._may_have_headings = source, may_have_headings and not source.is_frame
        self.headed: set[str] = set()
        """The fields that some heading has given."""
        self.has_notes = False
        named = {field_named(name): name for name in reversed(source.names)}
        self._probe = named.get("strike") or named.get("symbol") or source.names[0]

    def _meaning(self, cells: list[str], is_last: bool) -> dict[str, str | None] | None:
        """Return what a row changes for the rows below it, or None if it is to be read as a trade."""
        filled = [cell for cell in cells if cell]
        if _keys(cells) == _keys(self.source.header):
            return {FAULT: None}
        if header_score(cells, {}) > 1:
            listed = ", ".join(filled)[:60]
            return {FAULT: f"the row is under another header ({listed}): put its table in a file of its own"}
        if not self._may_have_headings or len(set(filled)) > 2:
            return None
        is_lone = len(set(filled)) == 1
        is_note = is_lone and len(filled[0].split()) >= NOTE_WORDS
        found = {"expiry": titles.expiry([cells], is_lone and not is_note), "right": titles.right([cells])}
        headings = {field: text for field, text in found.items() if text and not is_last}
        self.headed |= set(headings)
        self.has_notes |= is_note
        return {HEADING[field]: text for field, text in headings.items()} if headings or is_note else None

    def _cleaned(self, frame: pl.DataFrame, state: dict[str, str | None], is_last: bool) -> pl.DataFrame:
        cells, probe = [frame[name].alias("") for name in self.source.names], frame[self._probe]
        is_odd = ~probe.str.contains("[0-9]").fill_null(False) if probe.dtype == pl.String else probe.is_null()
        if self._may_have_headings:
            is_odd |= sum(column.is_not_null().cast(pl.Int32) for column in cells) <= 2
        places, kept = is_odd.arg_true().to_numpy(), np.ones(frame.height, bool)
        if not (places.size or any(state.values()) or len(state) > 1):
            return frame
        texts = pl.DataFrame({str(k): numbers.tidy(column.gather(places)) for k, column in enumerate(cells)})
        is_empty = texts.select(pl.all_horizontal(pl.all().is_null())).to_series().to_numpy()
        kept[places[is_empty]] = False
        starts, states = [0], [dict(state)]
        for place, row in zip(places[~is_empty].tolist(), texts.filter(~is_empty).iter_rows(), strict=True):
            change = self._meaning([cell or "" for cell in row], is_last and place == frame.height - 1)
            if change is not None:
                state |= change
                kept[place] = False
                starts.append(place)
                states.append(dict(state))
        section = np.searchsorted(starts, np.arange(frame.height), side="right") - 1
        for name in state:
            if name != FAULT or any(each[name] for each in states):
                column = pl.Series(name, [each[name] for each in states], pl.String).gather(section)
                frame = frame.with_columns(column.fill_null(frame[name]) if name in frame.columns else column)
        return frame if kept.all() else frame.filter(kept)

    def chunks(self) -> Iterator[tuple[pl.DataFrame, float]]:
        state: dict[str, str | None] = {FAULT: None}
        if self._may_have_headings:
            title = self.source.title
            state |= {HEADING["expiry"]: titles.expiry(title, True), HEADING["right"]: titles.right(title)}
        for frame, share in self.source.chunks():
            yield frame if self.source.is_frame else self._cleaned(frame, state, share >= 1), share
