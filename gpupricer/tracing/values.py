"""The stand-in for an array, which adds a line to a graph for each thing that NumPy is asked to do with it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from gpupricer.tracing.elementwise import FUNCTIONS, ON_MASKS, STEPPED, UFUNCS
from gpupricer.tracing.graph import CONTINUOUS, FLAGS, OPERATIONS, Graph, Line
from gpupricer.tracing.vectors import Vector, mapped


def size_term(k: int) -> str:
    return f"size of asset {k}"


class Tracer(Graph):
    takes_any_ufunc = True
    """Any ufunc is allowed on terms alone, whose arithmetic the host does."""

    def __init__(self, in_money: bool, assets: int = 0) -> None:
        super().__init__()
        self.varies: list[bool] = []
        """Whether each line differs from path to path."""
        self._is_continuous = False
        self.most_lines = math.inf
        """Tracing stops with an error on passing this many operations."""
        self.level = self.read("level", None, varies=True)
        self.unit = self.read("unit", None) if in_money else None
        """The money that a spot of 1 stands for."""
        spot = self.apply("spot_of", self.level)
        self.spot: Traced = spot if self.unit is None else self.apply("multiply", self.unit, spot)
        self._logarithms: dict[int, tuple[Traced, Traced]] = {}
        self.assets = Vector([self._asset(k) for k in range(assets)])
        self.spots: Any = self.assets if assets and in_money else self.spot
        """What the functions get."""

    def _asset(self, k: int) -> Traced:
        size, level = self.read("terms", size_term(k)), self.read("assets", k, varies=True)
        size = size if self.unit is None else self.apply("multiply", self.unit, size)
        spot = self.apply("multiply", size, self.apply("exp", level))
        self._logarithms[spot.place] = level, size
        return spot

    def in_spots(self, payment: Traced) -> Traced:
        return payment if self.unit is None or payment.constant == 0 else payment * (1 / self.unit)

    def _traced(self, line: Line, varies: bool) -> Traced:
        if (place := self.add(line)) == len(self.varies):
            self.varies.append(varies)
        if len(self.lines) > self.most_lines:
            raise TypeError(f"the script has gone past the limit of {self.most_lines:,} operations")
        return Traced(self, place)

    def read(self, kind: str, key: Any, varies: bool = False) -> Traced:
        return self._traced(Line("read", (), (kind, key)), varies)

    def apply(self, operation: Any, *operands: Traced) -> Traced:
        places = tuple(operand.place for operand in operands)
        mark = CONTINUOUS if self._is_continuous and operation in (*FLAGS, "rint") else None
        varies = operation == "rarely" or any(self.varies[place] for place in places)
        return self._traced(Line(operation, places, mark), varies)

    def lifted(self, value: Any) -> Traced:
        if isinstance(value, Traced):
            if value.tracer is not self:
                raise TypeError("this value was kept from another script")
            return value
        if isinstance(value, Vector):
            raise TypeError("this has a value for each asset, where one is needed: use spot[0] or np.min(spot, axis=0)")
        if isinstance(value, list | tuple) or np.ndim(value):
            raise TypeError("an array cannot be part of a script: give it in terms, or in by_date")
        if np.asarray(value).dtype.kind not in "biuf":
            raise TypeError(f"{value!r} is not a number")
        # Lines are equal only if their NaNs are one object.
        number = self._traced(Line("number", (), math.nan if math.isnan(value) else float(value)), False)
        return self.mask(number) if np.asarray(value).dtype.kind == "b" else number

    def number(self, value: Any) -> Traced:
        value = self.lifted(value)
        return self.apply("where", value, self.lifted(1), self.lifted(0)) if value.is_mask else value

    def mask(self, value: Any) -> Traced:
        value = self.lifted(value)
        return value if value.is_mask else self.apply("not_equal", value, self.lifted(0))

    def where(self, condition: Any, first: Any, second: Any) -> Traced:
        condition, first, second = self.mask(condition), self.lifted(first), self.lifted(second)
        if first.is_mask and second.is_mask:
            return (condition & first) | (~condition & second)
        return self.apply("where", condition, self.number(first), self.number(second))

    def _on_the_level(self, name: str, operands: list[Traced]) -> Traced | None:
        """Work on the level where that saves an exponential.

        The spot's logarithm, and its comparison with a term, need no exponential.
        """
        is_spot = [operand.place == self.spot.place for operand in operands]
        if name == "log" and operands[0].place in self._logarithms:
            level, size = self._logarithms[operands[0].place]
            return level + self.apply("log", size)
        if name == "log" and is_spot[0]:
            logarithm = self.apply("log_of", self.level)
            return logarithm if self.unit is None else logarithm + self.apply("log", self.unit)
        if name in ("less", "less_equal") and any(is_spot) and not all(each.varies for each in operands):
            term = operands[is_spot[0]]
            threshold = self.apply("threshold", term if self.unit is None else term / self.unit)
            return self.apply(name, *(self.level if each else threshold for each in is_spot))
        return None

    def ufunc(self, function: Any, given: tuple[Any, ...]) -> Any:
        name, operands = function.__name__, [self.lifted(value) for value in given]
        is_mixed = name.startswith("bitwise") and any(each.is_mask for each in operands)
        if name in ON_MASKS and (is_mixed or all(each.is_mask for each in operands)):
            return ON_MASKS[name](*operands)
        if name.startswith("bitwise") or name == "invert":
            raise TypeError("& | ~ and ^ need True or False: compare the number, or start its state as True or False")
        operands = list(map(self.mask if name.startswith("logical") else self.number, operands))
        if (quicker := self._on_the_level(name, operands)) is not None:
            return quicker
        if name in OPERATIONS:
            return self.apply(name, *operands)
        if name == "fmax" and operands[1].constant == 0:
            return self.apply("positive_part", operands[0])
        is_fixed = self.takes_any_ufunc and not any(each.varies for each in operands)
        if is_fixed and "d" * function.nin + "->d" in function.types:
            return self.apply(function, *operands)
        if name not in UFUNCS:
            raise TypeError(f"{name} is not among the functions that a script can use")
        was_continuous, self._is_continuous = self._is_continuous, self._is_continuous or name not in STEPPED
        try:
            return UFUNCS[name](*operands)
        finally:
            self._is_continuous = was_continuous


def _refusal(reason: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise TypeError(reason)

    return refuse


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """One number for each path. It never changes, so `a += b` makes a new one."""

    def __init__(self, tracer: Tracer, place: int) -> None:
        self.tracer, self.place, self.varies = tracer, place, tracer.varies[place]
        operation, _, value = tracer.lines[place]
        self.is_mask, self.constant = operation in FLAGS, value if operation == "number" else None

    def __array_ufunc__(self, function: Any, method: str, *given: Any, **options: Any) -> Any:
        if any(isinstance(each, Vector) for each in given):
            return NotImplemented
        if (
            method == "__call__"
            and len(self.tracer.assets)
            and any(isinstance(each, list | tuple | np.ndarray) and np.ndim(each) for each in given)
        ):
            return mapped(function, *given)
        if method != "__call__" or function.signature:
            raise TypeError(f"{function.__name__} would mix paths: a script sees one path at a time")
        if options:
            raise TypeError(f"{function.__name__} cannot take {', '.join(options)} in a script: use np.where")
        return self.tracer.ufunc(function, given)

    def __array_function__(self, function: Any, _: Any, given: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if any(isinstance(each, Vector) for each in given):
            return NotImplemented
        if function is np.ndim:
            return 0
        if function is np.stack:
            return Vector(given[0])
        if function is np.where and len(given) == 3:
            return self.tracer.where(*given)
        if function.__name__ not in FUNCTIONS:
            raise TypeError(f"np.{function.__name__} is not among the elementwise functions that a script can use")
        return FUNCTIONS[function.__name__](*given, **options)

    def astype(self, dtype: Any) -> Any:
        kind = np.dtype(dtype).kind
        number = self.tracer.number(self)
        return self.tracer.mask(self) if kind == "b" else number if kind == "f" or self.is_mask else np.trunc(number)

    clip, round, copy = FUNCTIONS["clip"], FUNCTIONS["round"], FUNCTIONS["copy"]
    __round__ = round
    __bool__ = _refusal(
        "a traced value has no one truth, so if, and, or, not, min and max cannot take it: "
        "use np.where, & | ~, np.minimum or np.maximum"
    )
    __float__ = __int__ = __index__ = _refusal("a traced value is no one number: use NumPy's functions, not math's")
    __array__ = _refusal("traced values cannot go into a list or an array: combine them as in np.maximum(a, b)")
    __getitem__ = __setitem__ = __len__ = _refusal("a traced value has no index: use np.where")


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Traced, f"__i{_name}__", getattr(Traced, f"__{_name}__"))
