"""Arrays of a kernel's RECORDs, on the host or on a device."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, namespace, to_host


@dataclass(frozen=True)
class DeviceRecords:
    """CuPy has no record arrays, so these are words with one more axis. Indexing works as it does in NumPy."""

    words: Array
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.words.shape[:-1]

    @property
    def flags(self) -> Any:
        return self.words.flags

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return DeviceRecords(self.words[key], self.dtype)
        kind, offset, *_ = self.dtype.fields[key]  # type: ignore[index]
        return self.words.view(kind)[..., offset // kind.itemsize]

    def copy(self) -> DeviceRecords:
        return DeviceRecords(self.words.copy(), self.dtype)

    def __setitem__(self, name: str, values: Any) -> None:
        self[name][...] = values


def filled(dtype: np.dtype[Any], shape: Any, fields: Mapping[str, Any]) -> Any:
    """Return records with these fields, and 0 in the others. They are on a device if any field is."""
    xp = namespace(*fields.values())
    words = (*np.atleast_1d(shape).tolist(), dtype.itemsize // 4) if xp is not np else ()
    table = np.zeros(shape, dtype) if xp is np else DeviceRecords(xp.zeros(words, np.uint32), dtype)
    for name, values in fields.items():
        table[name] = values
    return table


def on_host(table: Any) -> Array:
    return to_host(table.words).view(table.dtype)[..., 0] if isinstance(table, DeviceRecords) else to_host(table)


def in_precision(table: Any, dtype: np.dtype[Any]) -> Any:
    """Convert records whose fields are all float64 to the same record in float32, if that is `dtype`."""
    if dtype is table.dtype:
        return table
    if isinstance(table, DeviceRecords):
        return DeviceRecords(table.words.view(np.float64).astype(np.float32).view(np.uint32), dtype)
    return table.astype(dtype)


def uploaded(table: Any, xp: Any) -> Any:
    """Return records in the memory of this array module, for launches that share them."""
    if xp is np or isinstance(table, DeviceRecords):
        return table
    return DeviceRecords(
        xp.asarray(table.view(np.uint32).reshape(*table.shape, table.dtype.itemsize // 4)), table.dtype
    )


def concatenated(tables: Sequence[Any]) -> Any:
    if isinstance(tables[0], DeviceRecords):
        return DeviceRecords(np.concatenate([table.words for table in tables]), tables[0].dtype)
    return np.concatenate(tables)
