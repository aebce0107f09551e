"""A table of float64 columns, on the host or on a device. Markets, terms and trades are such tables."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np

from gpupricer.base.arrays import Array, choose, distinct_rows, holds_anywhere, is_array, to_host
from gpupricer.base.fields import DEFAULTS, Field, reserve
from gpupricer.base.lists import Lists


class Column:
    """Declares a column as an attribute of a table. Reading it gives an array with a value for each row.

    A field's column has that field's default. Any other column states its own.
    """

    def __init__(self, default: float | None = None) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name
        if self._default is not None:
            reserve(name, self._default)

    def __get__(self, table: Columns, owner: type | None = None) -> Array:
        column = table.columns.get(self._name)
        if type(column) is np.ndarray and column.ndim:
            table.__dict__[self._name] = column
            return column
        return table[self._name]


class Columns:
    """A column that is the same in every row may be stored as one number, and one that is left out has its default.

    A list column holds the number of a list in `lists`, or 0 for none. No method changes a table in place.
    """

    def __init__(self, size: int, columns: Mapping[str, Any], lists: Mapping[str, Lists], xp: Any = np) -> None:
        self.size, self.columns, self.lists, self.xp = size, columns, lists, xp

    def _with(self, size: int, columns: Mapping[str, Any], lists: Mapping[str, Lists], xp: Any) -> Self:
        """Return a table like this one with other contents."""
        return type(self)(size, columns, lists, xp)

    def raw(self, name: str) -> Any:
        """Return a column as it is stored. That is cheap to test, since an unused column is one number."""
        column = self.columns.get(name)
        return DEFAULTS[name] if column is None else column

    def __getitem__(self, key: Field | str) -> Array:
        """Return a column as an array. The fields of models and payoffs are read this way."""
        name = key if isinstance(key, str) else key.name
        column = self.__dict__.get(name)
        if column is None:
            column = self.raw(name)
            if not is_array(column):
                value, column = column, self.xp.empty(self.size)
                column.fill(value)
            self.__dict__[name] = column
        return column

    def uses(self, name: str) -> bool:
        """Return whether any row has another value than the default in this column."""
        column = self.columns.get(name)
        return column is not None and (
            column != DEFAULTS[name] if type(column) is float else holds_anywhere(column != DEFAULTS[name])
        )

    def replace(self, **columns: Any) -> Self:
        return self._with(self.size, {**self.columns, **columns}, self.lists, self.xp)

    def replace_where(self, where: Any, **columns: Any) -> Self:
        return self.replace(**{name: choose(where, new, self[name]) for name, new in columns.items()})

    def with_lists(self, lists: Mapping[str, Lists], /, **columns: Any) -> Self:
        return self._with(self.size, {**self.columns, **columns}, {**self.lists, **lists}, self.xp)

    def take(self, rows: Array) -> Self:
        taken = {name: column[rows] if is_array(column) else column for name, column in self.columns.items()}
        return self._with(len(rows), taken, self.lists, self.xp)

    def moved_to(self, xp: Any) -> Self:
        """Return the same table in the memory of this array module."""
        if xp is self.xp:
            return self
        move = to_host if xp is np else xp.asarray
        moved = {name: move(column) if is_array(column) else column for name, column in self.columns.items()}
        return self._with(self.size, moved, {name: each.moved(move) for name, each in self.lists.items()}, xp)

    def varying(self, ignored: Collection[str] = ()) -> list[Array]:
        """Return the columns that are stored as arrays, which are the only ones that can tell rows apart."""
        return [column for name, column in self.columns.items() if is_array(column) and name not in ignored]

    def distinct_rows(self) -> tuple[Array, Array]:
        """Return one of each set of equal rows, and every row's place among those."""
        varying = self.varying() if self.size > 1 else []
        if not varying:
            return self.xp.zeros(min(self.size, 1), np.int64), self.xp.zeros(self.size, np.int64)
        return distinct_rows(varying)

    def distinct(self) -> tuple[Self, Array]:
        first, place = self.distinct_rows()
        return self.take(first), place

    def list_lengths(self, name: str) -> Array:
        numbers = self[name].astype(np.int64)
        return self.lists[name].counts[numbers] if self.uses(name) else numbers

    def listed(self, name: str) -> Array:
        """Return each row's list as `Lists.padded` gives it. The times count from when they were set."""
        return self.lists[name].padded(self[name].astype(np.int64))


def flat_columns(shape: tuple[int, ...], columns: Mapping[str, Any], xp: Any) -> dict[str, Any]:
    """Broadcast columns to `shape` and flatten them. One number stays one number."""

    def flat(column: Any) -> Any:
        if not is_array(column):
            return float(column)
        column = xp.asarray(column, dtype=np.float64)
        if column.shape != shape:
            column, narrow = xp.empty(shape), column
            column[...] = narrow
        return column.ravel()

    return {name: flat(column) for name, column in columns.items()}
