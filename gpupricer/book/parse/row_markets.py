"""The market data of each row of a chunk."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.base.lists import Lists
from gpupricer.book.parse.market_entry import Entry
from gpupricer.marketdata.values import Curve


@dataclass(frozen=True)
class RowMarkets:
    entries: list[Entry]
    place: Any
    """Each row's among them, or one for all."""

    def has(self, name: str) -> Array:
        return np.array([name in entry for entry in self.entries], bool)[self.place]

    def faults(self, name: str) -> RowMarkets:
        """Return the same rows, with the reason that this field has no value as `fault`, where there is one."""
        found = (entry.get("faults", {}).get(name) for entry in self.entries)
        return RowMarkets([{"fault": text} if text else {} for text in found], self.place)

    def text(self, name: str, row: int) -> str:
        return self.entries[self.place[row]][name]

    def numbers(self, name: str) -> Array:
        """Return each row's number for a field, which is 0 for a curve and NaN for nothing."""
        values = (entry.get(name, np.nan) for entry in self.entries)
        return np.array([0 if isinstance(value, Curve | np.ndarray) else value for value in values], float)[self.place]

    def numbered(self, name: str, kind: type) -> tuple[Array, list[Any]]:
        """Return the values of this kind, and each row's number among them, from 1."""
        is_this = np.array([isinstance(entry.get(name), kind) for entry in self.entries], bool)
        return (is_this * np.cumsum(is_this))[self.place], [self.entries[k][name] for k in np.flatnonzero(is_this)]

    def lists(self, name: str) -> tuple[Array, Lists | None]:
        """Return each row's number among a field's curves or dividends, and those lists."""
        if name == "dividends":
            numbers, tables = self.numbered(name, np.ndarray)
        else:
            numbers, curves = self.numbered(name, Curve)
            tables = [np.stack([curve.times, curve.values], axis=1) for curve in curves]
        lists = Lists.of(tables) if any(map(len, tables)) else None
        return numbers * (lists.counts[numbers] > 0 if lists else 0), lists


NOTHING = RowMarkets([{}], 0)
