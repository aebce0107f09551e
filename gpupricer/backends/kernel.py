"""Kernels, their variants, and the one checked form in which work reaches a backend."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpupricer.backends.records import filled
from gpupricer.backends.source import KernelSource, Parameter
from gpupricer.base.arrays import Array

FLOAT64, FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)
BOTH_PRECISIONS, OFF_OR_ON = (FLOAT64, FLOAT32), (False, True)
WARP = 32


@dataclass(frozen=True, eq=False)
class Kernel:
    """The entry `name` in `<name>.cu`, whose NumPy form is `numpy_forms/<name>.py` in `package`."""

    name: str
    package: str | None
    options: Mapping[str, tuple[Any, ...] | None] = field(default_factory=dict)
    """Each compile-time macro, with its values. None takes anything whose `source` is to be included there."""
    dtypes: tuple[np.dtype[Any], ...] = (FLOAT64,)
    warp: bool = False
    """Whether all lanes share one item. Otherwise each lane, or each group on a GPU, has its own."""
    tiles: bool = False
    """Whether a CPU's lanes share one item's grid, which a GPU gives to a group."""
    groups: tuple[int, ...] = (1,)
    """How many GPU threads may share an item: the first for narrow grids, and the last for the rest."""
    has_register_form: bool = False
    """Whether a group can hold an item's grid in registers."""
    vectors: int = 2
    """How many SIMD registers a CPU works on at once."""
    most_bytes: int = 256
    """The most bytes in all of those registers, for a kernel whose working memory must fit a cache."""
    sample: Callable[[], Iterable[tuple[Any, ...]]] | None = None
    """The dtype and options of the builds that stand for all, where there are too many to list."""

    def variants(self) -> Iterator[Variant]:
        every = self.sample() if self.sample else itertools.product(self.dtypes, *self.options.values())  # type: ignore[arg-type]
        return (self.variant(dtype, **dict(zip(self.options, values, strict=True))) for dtype, *values in every)

    @cache  # noqa: B019 (kernels live as long as the process, and so do their builds)
    def variant(self, dtype: np.dtype[Any] = FLOAT64, **options: Any) -> Variant:
        values = tuple(options[name] for name in self.options)
        if dtype not in self.dtypes or any(ok and options[name] not in ok for name, ok in self.options.items()):
            raise TypeError(f"{self.name} has no variant {dtype} {options}")
        parts = tuple((name, options[name].source) for name, ok in self.options.items() if ok is None)
        return Variant(self, dtype, values, KernelSource(self.name, parts))

    @cache  # noqa: B019
    def constant(self, identifier: str) -> int:
        return KernelSource(self.name).constant(identifier)

    @cache  # noqa: B019
    def record_type(self, type_name: str, dtype: np.dtype[Any] = FLOAT64) -> np.dtype[Any]:
        return KernelSource(self.name).data_type(type_name, dtype)

    def records(self, type_name: str, shape: Any, dtype: np.dtype[Any] = FLOAT64, /, **fields: Any) -> Array:
        return filled(self.record_type(type_name, dtype), shape, fields)


class Variant(NamedTuple):
    """One compilation of a kernel."""

    kernel: Kernel
    dtype: np.dtype[Any]
    values: tuple[Any, ...]
    source: KernelSource

    @property
    def options(self) -> dict[str, Any]:
        return dict(zip(self.kernel.options, self.values, strict=True))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.source.parameters(self.dtype)

    @property
    def vectors(self) -> int:
        """Long traced code hides its own latency, and would take as many times longer to compile."""
        lines = sum(getattr(value, "lines", 0) for value in self.values)
        return min(self.kernel.vectors, 4 if lines < 100 else 2 if lines < 300 else 1)

    def records(self, type_name: str, shape: Any, /, **fields: Any) -> Array:
        return filled(self.source.data_type(type_name, self.dtype), shape, fields)

    def defines(self, **more: int) -> list[str]:
        chosen = {name: value for name, value in self.options.items() if self.kernel.options[name]}
        macros = {"SINGLE": int(self.dtype == FLOAT32), **chosen, **more}
        return [f"-D{name}={int(value) if isinstance(value, bool) else value}" for name, value in macros.items()]

    def __str__(self) -> str:
        shown = (
            name if value is True else f"{name}={value}" for name, value in self.options.items() if value is not False
        )
        return " ".join([self.kernel.name, self.dtype.name, *shown])


class Launch(NamedTuple):
    """Run a variant on items 0 to `items`."""

    variant: Variant
    items: int = 0
    arguments: Mapping[str, Any] = {}
    cost: float = 0
    """Roughly the nanoseconds that an item takes on one CPU core. It sets the size of a slice."""
    scratch: int = 0
    """The reals of working memory for each lane or group."""
    threads: int = 1
    on_slice: Callable[[float], None] | None = None
    """Told the share of the items that each finished slice held."""
    spread: int = 0
    """More reals of working memory, which the lanes of a warp divide among them."""
    width: int = 0
    """The nodes of an item's grid, from which a GPU chooses the threads that share it."""
    suits_registers: bool = False
    shared: int = 0
    """The reals of on-chip memory for each group of a GPU."""
    rereads_scratch: bool = False
    """Whether the scratch is so busy that a GPU should run no more threads at once than its cache has room for."""

    def scratch_length(self, lanes: int) -> int:
        return self.scratch + self.spread // lanes

    def checked_arguments(self) -> list[Any]:
        """Return the arguments in the entry's order: Python numbers that fit their type, and contiguous arrays of
        theirs.
        """
        parameters, checked = self.variant.parameters, []
        if len(parameters) != len(self.arguments):
            raise TypeError(f"{self.variant} takes {[p.name for p in parameters]}, not {list(self.arguments)}")
        for name, dtype, is_array, _ in parameters:
            value = self.arguments[name]
            if is_array:
                if not ((value.dtype is dtype or value.dtype == dtype) and value.flags.c_contiguous):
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

    @property
    def has_slow_float64(self) -> bool: ...

    @property
    def shared_bytes(self) -> int:
        """The most on-chip memory that one item may have."""

    def in_registers(self, dtype: np.dtype[Any]) -> int:
        """Return the most nodes of a grid that it holds there."""

    def held_in_registers(self, width: int, dtype: np.dtype[Any], is_close: bool) -> int:
        """Return the nodes of a build that holds this many in registers, or 0. If not `is_close`, few builds serve."""

    def describe(self) -> str: ...

    def reporting_faults(self) -> AbstractContextManager[None]:
        """Turn the hardware's errors into `BackendError`."""

    def memory_budget(self) -> int:
        """Return the bytes that an engine may spend on the buffers of one launch."""

    def empty(self, shape: Any, dtype: np.dtype[Any]) -> Array: ...

    def compilers(self, launches: Iterable[Launch]) -> list[Callable[[], object]]:
        """Return a function for each build that these launches lack, which makes it. They may run side by side."""

    def run(self, launch: Launch) -> None: ...


class HostMemory:
    """What the two CPU backends share."""

    xp: Any = np
    has_slow_float64, shared_bytes = False, 0

    def in_registers(self, dtype: np.dtype[Any]) -> int:
        return 0

    def held_in_registers(self, width: int, dtype: np.dtype[Any], is_close: bool) -> int:
        return 0

    def reporting_faults(self) -> AbstractContextManager[None]:
        return nullcontext()

    def memory_budget(self) -> int:
        return 32 << 20

    def compilers(self, launches: Iterable[Launch]) -> list[Callable[[], object]]:
        return []

    def empty(self, shape: Any, dtype: np.dtype[Any]) -> Array:
        return np.empty(shape, dtype)
