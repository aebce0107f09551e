"""Straight-line arithmetic: its operations, and how it runs in NumPy and reads in C++."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.core.arrays import tiny


def _ndtr(x: Any) -> Any:
    from scipy.special import ndtr

    return ndtr(x)


OPERATIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "add": (np.add, "{} + {}"),
    "subtract": (np.subtract, "{} - {}"),
    "multiply": (np.multiply, "{} * {}"),
    "divide": (np.divide, "{} / {}"),
    "negative": (np.negative, "-{}"),
    "absolute": (np.absolute, "abs({})"),
    "maximum": (np.maximum, "maximum({}, {})"),
    "minimum": (np.minimum, "minimum({}, {})"),
    "positive_part": (lambda x: np.fmax(x, 0), "max({}, 0)"),
    "sqrt": (np.sqrt, "sqrt({})"),
    "exp": (np.exp, "exp({})"),
    "expm1": (np.expm1, "expm1({})"),
    "log": (np.log, "logarithm({})"),
    "rint": (np.rint, "rounded({})"),
    "sin": (np.sin, "sine_of({})"),
    "cos": (np.cos, "cosine_of({})"),
    "arctan": (np.arctan, "atan2({}, reals(1))"),
    "ndtr": (_ndtr, "normal_cdf(minimum(maximum({}, -40), 40))"),
    "less": (np.less, "{} < {}"),
    "less_equal": (np.less_equal, "{} <= {}"),
    "equal": (np.equal, "{} == {}"),
    "not_equal": (np.not_equal, "{} != {}"),
    "logical_and": (np.logical_and, "{} & {}"),
    "logical_or": (np.logical_or, "{} | {}"),
    "logical_not": (np.logical_not, "!{}"),
    "where": (np.where, "select({}, {}, {})"),
    # Of a path's level, where that is the spot's logarithm. `threshold` is the level of any number.
    "spot_of": (np.exp, "spot_of({})"),
    "log_of": (np.positive, "log_of({})"),
    "threshold": (lambda spot: np.log(np.maximum(spot, 0)), ""),
}
_WHERE_LEVEL_IS_SPOT: dict[str, Any] = {
    "spot_of": np.positive,
    "log_of": lambda x: np.log(np.maximum(x, tiny(x))),
    "threshold": np.positive,
}
COMPARISONS = ("less", "less_equal", "equal", "not_equal")
FLAGS = (*COMPARISONS, "logical_and", "logical_or", "logical_not")
"""The operations that give a mask."""


class Line(NamedTuple):
    operation: Any
    """One of `OPERATIONS`, "read" or "number". On terms alone, it may be any ufunc."""
    operands: tuple[int, ...] = ()
    """Earlier lines."""
    value: Any = None
    """The number, or the kind and the key of what is read."""


class Routine(NamedTuple):
    lines: tuple[Line, ...] = ()
    outputs: tuple[int, ...] = ()

    def run(self, read: Callable[[str, Any], Any], logarithmic: bool, real: Any = np.float64) -> list[Any]:
        values: list[Any] = []
        for operation, operands, value in self.lines:
            if operation in ("read", "number"):
                values.append(read(*value) if operation == "read" else real(value))
                continue
            function = OPERATIONS[operation][0] if operation in OPERATIONS else operation
            function = function if logarithmic else _WHERE_LEVEL_IS_SPOT.get(operation, function)
            values.append(function(*(values[k] for k in operands)))
        return [values[k] for k in self.outputs]

    def in_cpp(self, signature: str, targets: Iterable[str]) -> str:
        """A function that ends by setting the targets. Only this package's own words and numbers are in it."""
        body = []
        for number, (operation, operands, value) in enumerate(self.lines):
            if operation == "read":
                expression = value[0] if value[1] is None else f"{value[0]}[{value[1]:d}]"
            elif operation == "number":
                expression = f"real({value:f})"
            else:
                expression = OPERATIONS[operation][1].format(*(f"v{k}" for k in operands))
            body.append(f"const {'mask' if operation in FLAGS else 'reals'} v{number} = {expression};")
        body += [f"{target} v{k};" for target, k in zip(targets, self.outputs, strict=True)]
        return f"INLINE {signature} {{\n" + "".join(f"  {line}\n" for line in body) + "}\n"


class Graph:
    """Lines, each kept once however often it is asked for."""

    def __init__(self) -> None:
        self.lines: list[Line] = []
        self._places: dict[Line, int] = {}

    def add(self, line: Line) -> int:
        if line not in self._places:
            self._places[line] = len(self.lines)
            self.lines.append(line)
        return self._places[line]

    def needed(self, outputs: Iterable[int], stops: Callable[[int], bool] = lambda _: False) -> list[int]:
        """The lines that the outputs are made from, in order, back to those that `stops`."""
        found = set(outputs)
        for place in reversed(range(len(self.lines))):
            if place in found and not stops(place):
                found.update(self.lines[place].operands)
        return sorted(found)

    def routine(self, outputs: Sequence[int], stored: Callable[[int], Any] = lambda _: None) -> Routine:
        """A line is read, and not computed, if `stored` gives its kind and key. Masks are stored as 0 or 1."""
        own, places = Graph(), dict[int, int]()
        for place in self.needed(outputs, lambda place: stored(place) is not None):
            line = self.lines[place]
            if (source := stored(place)) is None:
                line = line._replace(operands=tuple(places[k] for k in line.operands))
            elif line.operation in FLAGS:
                line = Line("not_equal", (own.add(Line("read", (), source)), own.add(Line("number", (), 0.0))))
            else:
                line = Line("read", (), source)
            places[place] = own.add(line)
        return Routine(tuple(own.lines), tuple(places[k] for k in outputs))
