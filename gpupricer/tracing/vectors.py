"""The stand-in for an array whose first axis is the assets."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np


def _entries(value: Any, count: int) -> Sequence[Any]:
    """Return a value's entry for each asset.

    A number stands for one for each asset. A column of them is as good as a row.
    """
    if not isinstance(value, Vector | list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        return [value] * count
    entries = value[:, 0] if isinstance(value, np.ndarray) and value.shape[1:] == (1,) else value
    if len(entries) != count:
        raise TypeError(f"an array of {len(entries)} meets {count} assets")
    return list(entries)


def mapped(function: Callable[..., Any], *given: Any, **options: Any) -> Vector:
    count = next(
        len(each) for each in (*given, *options.values()) if isinstance(each, Vector | list | tuple | np.ndarray)
    )
    named = {name: _entries(value, count) for name, value in options.items()}
    rows = zip(*(_entries(each, count) for each in given), strict=True)
    return Vector([function(*row, **{name: named[name][k] for name in named}) for k, row in enumerate(rows)])


def ranked(values: Sequence[Any], count: int, largest: bool) -> list[Any]:
    """Return the first `count` in order, by passing each value down a line of comparisons."""
    orders: list[Any] = [np.minimum, np.maximum]
    keep, hand_on, found = orders[largest], orders[not largest], list[Any]()
    for value in values:
        for place, held in enumerate(found):
            found[place], value = keep(held, value), hand_on(held, value)
        found += [value] * (len(found) < count)
    return found


def _sum(values: Sequence[Any]) -> Any:
    return reduce(np.add, (value.astype(float) for value in values))


def _median(values: Sequence[Any]) -> Any:
    half = ranked(values, len(values) // 2 + 1, False)
    return half[-1] if len(values) % 2 else (half[-2] + half[-1]) / 2


def _average(values: Sequence[Any], weights: Any = None) -> Any:
    weights = _entries(1 if weights is None else weights, len(values))
    return _sum([weight * value for weight, value in zip(weights, values, strict=True)]) / sum(weights)


_REDUCTIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("min", "amin", "minimum"), lambda values: reduce(np.minimum, values)),
    **dict.fromkeys(("max", "amax", "maximum"), lambda values: reduce(np.maximum, values)),
    **dict.fromkeys(("sum", "add", "count_nonzero"), _sum),
    **dict.fromkeys(("prod", "multiply"), lambda values: reduce(np.multiply, values)),
    **dict.fromkeys(("any", "logical_or"), lambda values: reduce(np.logical_or, values, False)),
    **dict.fromkeys(("all", "logical_and"), lambda values: reduce(np.logical_and, values, True)),
    "mean": lambda values: _sum(values) / len(values),
    "average": _average,
    "median": _median,
    "sort": lambda values: Vector(ranked(values, len(values), False)),
}


def _reduced(name: str, values: Vector, axis: Any = None, **options: Any) -> Any:
    if axis != 0:
        raise TypeError(f"np.{name} would mix paths: give axis=0, which is the assets")
    return _REDUCTIONS[name]([value != 0 for value in values] if name == "count_nonzero" else list(values), **options)


class Vector(np.lib.mixins.NDArrayOperatorsMixin):
    """A traced value for each asset. Like them, it never changes."""

    ndim = 1

    def __init__(self, entries: Sequence[Any]) -> None:
        self._entries = tuple(entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list | np.ndarray):
            return Vector([self._entries[k] for k in key])
        return Vector(self._entries[key]) if isinstance(key, slice) else self._entries[key]

    def __bool__(self) -> bool:
        return bool(self._entries[0])

    def __array_ufunc__(self, function: Any, method: str, *given: Any, **options: Any) -> Any:
        if method == "reduce" and function.__name__ in _REDUCTIONS:
            return _reduced(function.__name__, self, **{"axis": 0, **options})
        if function is np.matmul:
            return _sum(list(mapped(np.multiply, *given)))
        if method != "__call__" or options:
            raise TypeError(f"{function.__name__} cannot be used that way in a script")
        return mapped(function, *given)

    def __array_function__(self, function: Any, _: Any, given: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if function.__name__ in _REDUCTIONS:
            return _reduced(function.__name__, *given, **options)
        if function in (np.ndim, np.dot):
            return 1 if function is np.ndim else np.matmul(*given)
        return mapped(function, *given, **options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name in ("min", "max", "sum", "prod", "mean", "any", "all"):
            return lambda *given, **options: _reduced(name, self, *given, **options)
        if name in ("astype", "clip", "copy", "round"):
            return lambda *given: Vector([getattr(entry, name)(*given) for entry in self])
        raise AttributeError(f"the assets' array has no {name!r} in a script")


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Vector, f"__i{_name}__", getattr(Vector, f"__{_name}__"))
