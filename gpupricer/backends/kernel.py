"""Kernels, their variants, and the one checked form in which work reaches a backend."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpupricer.backends import source
from gpupricer.core.arrays import Array, on_device

FLOAT64, FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)
WARP = 32


@dataclass(frozen=True, eq=False)
class Kernel:
    """The entry `name` in `<name>.cu`, whose NumPy form is `numpy_kernels/<name>.py`."""

    name: str
    options: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    """Each compile-time macro, with the values that it takes."""
    dtypes: tuple[np.dtype[Any], ...] = (FLOAT64,)
    warp: bool = False
    """Whether all lanes share one item. Otherwise each lane, or each group on a GPU, has its own."""
    tiles: bool = False
    """Whether a CPU's lanes share one item's grid, which a GPU gives to a group."""
    groups: tuple[int, ...] = (1,)
    """How many GPU threads may share an item: the first for large batches, the last for small ones."""
    vectors: int = 2
    """How many SIMD registers a CPU works on at once."""
    most_bytes: int = 256
    """And the most bytes in all of them, for a kernel whose working memory must fit a cache."""

    def variants(self) -> Iterator[Variant]:
        for dtype, *values in itertools.product(self.dtypes, *self.options.values()):
            yield Variant(self, dtype, tuple(values))

    @cache  # noqa: B019 (kernels live as long as the process)
    def variant(self, dtype: np.dtype[Any] = FLOAT64, **options: Any) -> Variant:
        values = tuple(options[name] for name in self.options)
        if dtype not in self.dtypes or any(v not in ok for v, ok in zip(values, self.options.values(), strict=True)):
            raise TypeError(f"{self.name} has no variant {dtype} {options}")
        return Variant(self, dtype, values)

    def constant(self, identifier: str) -> int:
        return source.constant(self.name, identifier)

    def record_type(self, type_name: str, dtype: np.dtype[Any] = FLOAT64) -> np.dtype[Any]:
        return source.data_type(self.name, type_name, dtype)

    def records(self, type_name: str, shape: Any, dtype: np.dtype[Any] = FLOAT64, /, **fields: Any) -> Array:
        """An array of one of the source's RECORDs. Fields not given are 0."""
        table = np.zeros(shape, self.record_type(type_name, dtype))
        for name, values in fields.items():
            table[name] = values
        return table


class Variant(NamedTuple):
    """One compilation of a kernel."""

    kernel: Kernel
    dtype: np.dtype[Any]
    values: tuple[Any, ...]

    @property
    def options(self) -> dict[str, Any]:
        return dict(zip(self.kernel.options, self.values, strict=True))

    @property
    def parameters(self) -> tuple[source.Parameter, ...]:
        return source.parameters(self.kernel.name, self.dtype)

    def defines(self, **more: int) -> list[str]:
        macros = {"SINGLE": int(self.dtype == FLOAT32), **self.options, **more}
        return [f"-D{name}={int(value) if isinstance(value, bool) else value}" for name, value in macros.items()]

    def __str__(self) -> str:
        return " ".join([self.kernel.name, self.dtype.name, *(f"{k}={v}" for k, v in self.options.items())])


class Launch(NamedTuple):
    """Run a variant on items 0 to `items`."""

    variant: Variant
    items: int
    arguments: Mapping[str, Any]
    cost: float
    """Roughly the nanoseconds that an item takes on one CPU core. It sets the size of a slice."""
    scratch: int = 0
    """The reals of working memory for each lane or group."""
    threads: int = 1
    on_slice: Callable[[float], None] | None = None
    """Told the share of the items that each finished slice held."""

    def checked_arguments(self) -> list[Any]:
        """The arguments in the entry's order: Python numbers that fit their type, and contiguous arrays of theirs."""
        parameters, checked = self.variant.parameters, []
        if len(parameters) != len(self.arguments):
            raise TypeError(f"{self.variant} takes {[p.name for p in parameters]}, not {list(self.arguments)}")
        for name, dtype, is_array, _ in parameters:
            value = self.arguments[name]
            if is_array:
                # CuPy has no record arrays, so those live on a device as bytes.
                is_typed = value.dtype == dtype or (dtype.names and on_device(value) and value.dtype == np.uint8)
                if not (is_typed and value.flags.c_contiguous):
                    raise TypeError(f"{self.variant}: {name} must be a contiguous array of {dtype}")
            elif dtype.kind == "f":
                value = float(value)
            else:
                whole, signed, bits = int(value), dtype.kind == "i", 8 * dtype.itemsize
                if whole != value or not -(signed << bits - 1) <= whole < 1 << bits - signed:
                    raise TypeError(f"{self.variant}: {name} is {value!r}, which is no {dtype}")
                value = whole
            checked.append(value)
        return checked


class Backend(Protocol):
    """Runs kernels. Inputs may be NumPy arrays; outputs come from `empty`."""

    name: str
    xp: Any

    def describe(self) -> str: ...

    def room(self) -> int:
        """The bytes that an engine may spend on the buffers of one launch."""

    def empty(self, shape: Any, dtype: np.dtype[Any]) -> Array: ...

    def run(self, launch: Launch) -> None: ...


class HostMemory:
    """What the two CPU backends share."""

    xp: Any = np

    def room(self) -> int:
        return 32 << 20

    def empty(self, shape: Any, dtype: np.dtype[Any]) -> Array:
        return np.empty(shape, dtype)
