"""Kernels, their variants, and the one checked form in which work reaches a backend."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpupricer.arrays import Array, on_device
from gpupricer.backends import source

FLOAT64, FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)
WARP = 32


@dataclass(frozen=True, eq=False)
class Kernel:
    """The entry `name` in `kernels/<name>.cu`, whose twin is `twins/<name>.py`."""

    name: str
    options: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    """Each compile-time macro, with the values that it takes."""
    dtypes: tuple[np.dtype[Any], ...] = (FLOAT64,)
    team: bool = False
    """Whether all lanes share one item. Otherwise each lane, or each crew on a GPU, has its own."""
    crews: tuple[int, ...] = (1,)
    """How many GPU threads may share an item: the first for large batches, the last for small ones."""
    vectors: int = 2
    """How many SIMD registers a CPU works on at once."""

    def variants(self) -> Iterator[Variant]:
        for dtype, *values in itertools.product(self.dtypes, *self.options.values()):
            yield Variant(self, dtype, tuple(values))

    def variant(self, dtype: np.dtype[Any] = FLOAT64, **options: Any) -> Variant:
        values = tuple(options[name] for name in self.options)
        if dtype not in self.dtypes or any(v not in ok for v, ok in zip(values, self.options.values(), strict=True)):
            raise TypeError(f"{self.name} has no variant {dtype} {options}")
        return Variant(self, dtype, values)

    def constant(self, identifier: str) -> int:
        return source.constant(self.name, identifier)

    def records(self, type_name: str, shape: Any, dtype: np.dtype[Any] = FLOAT64, /, **fields: Any) -> Array:
        """An array of one of the source's RECORDs. Fields not given are 0."""
        table = np.zeros(shape, source.data_type(self.name, type_name, dtype))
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


@dataclass(frozen=True)
class Launch:
    """Run a variant on items 0 to `items`."""

    variant: Variant
    items: int
    arguments: Mapping[str, Any]
    cost: float
    """Roughly the nanoseconds that an item takes on one CPU core. It sets the size of a slice."""
    scratch: int = 0
    """The reals of working memory for each lane or crew."""
    threads: int = 1
    on_slice: Callable[[float], None] | None = None
    """Told the share of the items that each finished slice held."""

    def checked_arguments(self) -> list[Any]:
        """The arguments in the entry's order: typed scalars, and contiguous arrays of the declared type."""
        parameters = self.variant.parameters
        if len(parameters) != len(self.arguments):
            raise TypeError(f"{self.variant} takes {[p.name for p in parameters]}, not {list(self.arguments)}")
        return [self._checked(parameter, self.arguments[parameter.name]) for parameter in parameters]

    def _checked(self, parameter: source.Parameter, value: Any) -> Any:
        if not parameter.is_array:
            typed = parameter.dtype.type(value)
            if typed.ndim or (parameter.dtype.kind != "f" and typed != value):
                raise TypeError(f"{self.variant}: {parameter.name} is {value!r}, which is no {parameter.dtype}")
            return typed
        # CuPy has no record arrays, so those live on a device as bytes.
        as_bytes = parameter.dtype.names and on_device(value) and value.dtype == np.uint8
        if not (value.dtype == parameter.dtype or as_bytes) or not value.flags.c_contiguous:
            raise TypeError(f"{self.variant}: {parameter.name} must be a contiguous array of {parameter.dtype}")
        return value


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
