"""Chains with a call and a put side by side, which become a row for each."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from gpupricer.book.schema import numbers
from gpupricer.book.schema.columns import OWN_KEYS, field_named, key, side_of, unique_names
from gpupricer.book.schema.samples import Samples
from gpupricer.book.schema.source import HIDDEN, CellSource

RIGHT = HIDDEN + "side by side"
_QUOTES = ("bid", "ask", "market_price", "vol")
Pairs = dict[tuple[str, str], str]
"""The call's column and the put's, with the header that they share."""


@dataclass(frozen=True)
class Sides:
    columns: dict[str, tuple[str, str]]
    """Each new column's source for the calls, and for the puts."""

    def stacked(self, frame: pl.DataFrame) -> pl.DataFrame:
        hidden = [frame[name] for name in frame.columns if name.startswith(HIDDEN)]
        halves = (
            pl.DataFrame([*(frame[pair[k]].alias(name) for name, pair in self.columns.items()), *hidden]).with_columns(
                pl.repeat(right, frame.height, eager=True).alias(RIGHT)
            )
            for k, right in enumerate(("call", "put"))
        )
        return pl.concat(halves, how="vertical_relaxed")[np.arange(2 * frame.height).reshape(2, -1).T.ravel()]


def _labelled(source: CellSource, samples: Samples) -> Pairs:
    """Find pairs of columns such as C_BID and P_BID. Columns headed just Calls and Puts hold prices or symbols."""
    sides = {side: name for name in reversed(source.names) if (side := side_of(name))}
    puts = {key(rest): name for (right, rest), name in sides.items() if right == "put"}
    return {
        (name, puts[key(rest)]): rest or ("Price" if samples[name].numbers.size else "Symbol")
        for (right, rest), name in sides.items()
        if right == "call" and key(rest) in puts
    }


def _repeated(source: CellSource) -> Pairs:
    """Return headers that stand twice, the left one first. pandas and Polars have their own names for a second one."""
    places = defaultdict(list)
    for header, name in zip(source.header, source.names, strict=True):
        places[key(re.sub(r"(\.1|_duplicated_0)$", "", header or ""))].append(name)
    return {(names[0], names[1]): names[0] for word, names in places.items() if word and len(names) == 2}


def _puts_come_first(source: CellSource, repeated: Pairs, samples: Samples) -> bool:
    """Return whether the left side holds the puts.

    A call less its put falls as the strike rises. Where the quotes do not tell, the headers or the title may.
    """

    def values(name: str) -> np.ndarray:
        return numbers.parse(samples.head[name].head(2000), lambda: {"point"}, False).values

    strikes = [name for name in source.names if field_named(name) == "strike" and samples.head.height]
    for left, right in (pair for pair, name in repeated.items() if field_named(name) in _QUOTES[:3] and strikes):
        slopes = np.nan_to_num(np.sign(np.diff(values(left) - values(right)) * np.diff(values(strikes[0]))))
        if abs(slopes.sum()) > max(np.abs(slopes).sum() / 2, 1):
            return bool(slopes.sum() > 0)
    cells: Iterable[str] = (cell for row in (source.names, *reversed(source.title)) for cell in row)
    return next((side[0] for cell in cells if (side := side_of(cell.strip()))), "call") == "put"


def find(source: CellSource, samples: Samples) -> Sides | None:
    if any(OWN_KEYS.get(key(name)) == "right" for name in source.names):
        return None
    pairs, repeated = _labelled(source, samples), _repeated(source)
    if not any(field_named(name) in _QUOTES for name in (pairs | repeated).values()):
        return None
    is_turned = bool(repeated) and _puts_come_first(source, repeated, samples)
    pairs |= {(pair[1], pair[0]) if is_turned else pair: name for pair, name in repeated.items()}
    of_column = {name: pair for pair in pairs for name in pair}
    named = (n for n, header in zip(source.names, source.header, strict=True) if header or len(samples[n].texts))
    sources = list(dict.fromkeys(of_column.get(name, (name, name)) for name in named))
    paired = {key(name) for name in pairs.values()}  # a lone Bid beside Call Bid and Put Bid is the underlying's
    names = [pairs.get(pair) or "Underlying " * (key(pair[0]) in paired) + pair[0] for pair in sources]
    return Sides(dict(zip(unique_names(names), sources, strict=True)))
