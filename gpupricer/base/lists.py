"""Lists of dated entries, such as curves and dividends, which the rows of a table share by number."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, namespace


@dataclass(frozen=True)
class Lists:
    """Lists of dated entries, shared among trades. List 0 is empty.

    An entry is (time, cash, fraction) for dividends, (time, value) for curves and call dates, else (time,).
    """

    starts: Array
    counts: Array
    entries: Array
    owners: tuple[Any, ...] = ()
    """The value that each list from 1 on belongs to, if any."""

    @classmethod
    def of(cls, lists: Sequence[Array], owners: tuple[Any, ...] = ()) -> Lists:
        """Number these lists from 1."""
        counts = np.array([0, *map(len, lists)])
        return cls(np.cumsum(counts) - counts, counts, np.concatenate(lists), owners)

    def padded(self, numbers: Array) -> Array:
        """Return these lists with the axes (field, list, entry). Past a list's end, times are infinite and values 0."""
        if len(self.counts) == 2 and len(numbers) == 1 and numbers[0]:  # a lone trade has all the entries
            return self.entries.T[:, None].copy()
        counts, xp = self.counts[numbers], namespace(numbers)
        places = xp.arange(int(counts.max()) if counts.size else 0)
        present = places < counts[:, None]
        table = self.entries.T[:, (self.starts[numbers][:, None] + places) * present]
        table[0], table[1:] = xp.where(present, table[0], np.inf), xp.where(present, table[1:], 0)
        return table

    def followed_by(self, other: Lists) -> Lists:
        """Return these lists, and then the other's from 1 on."""
        starts, counts = other.starts[1:] + len(self.entries), other.counts[1:]
        pairs = zip((self.starts, self.counts, self.entries), (starts, counts, other.entries), strict=True)
        starts, counts, entries = map(np.concatenate, pairs)
        return Lists(starts, counts, entries, self.owners + other.owners)

    def numbers_after(self, numbers: Any) -> Any:
        """Return what other lists' numbers become once they follow these. 0 still means none."""
        return (numbers + len(self.counts) - 1) * (numbers > 0)

    def moved(self, move: Callable[[Array], Array]) -> Lists:
        return Lists(move(self.starts), move(self.counts), move(self.entries), self.owners)

    def first_alike(self) -> Array:
        """Return, for each list, the number of the first one that is the same. The lists must be on the host."""
        seen: dict[Any, int] = {}
        spans = zip(self.starts[1:].tolist(), self.counts[1:].tolist(), strict=True)
        keys: list[Any] = [*map(id, self.owners)] or [self.entries[at : at + count].tobytes() for at, count in spans]
        return np.array([0, *(seen.setdefault(key, number) for number, key in enumerate(keys, 1))], float)
