"""Straight-line arithmetic: its operations, and how it runs in NumPy and reads in C++."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import choose, tiny
from gpupricer.tracing.tables import height_at, incline_at


def _ndtr(x: Any) -> Any:
    from scipy.special import ndtr

    return ndtr(x)


def mills_ratio(z: Any) -> Any:
    from scipy.special import erfcx

    return (np.pi / 2) ** 0.5 * erfcx(z * 0.5**0.5)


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
    # Only an adjoint has the rest. What a `rarely` mask selects is skipped if no lane needs it.
    "rarely": (np.asarray, "{}"),
    "larger": (np.fmax, "max({}, {})"),
    "smaller": (np.fmin, "min({}, {})"),
    "mills": (mills_ratio, "mills_ratio({})"),
    "height": (height_at, "height(table, {}, {})"),
    "incline": (incline_at, "incline(table, {}, {})"),
}
_WHERE_LEVEL_IS_SPOT: dict[str, Any] = {
    "spot_of": np.positive,
    "log_of": lambda x: np.log(np.maximum(x, tiny(x))),
    "threshold": np.positive,
}
COMPARISONS = ("less", "less_equal", "equal", "not_equal")
FLAGS = (*COMPARISONS, "logical_and", "logical_or", "logical_not", "rarely")
"""The operations that give a mask."""
LOOK_UPS = ("height", "incline")
"""These read a row of the table of local volatility, and its slope, at a distance from the centre."""
CONTINUOUS = "continuous"
"""Marks the lines of a function that has no jump, whatever it compares on the way."""


class Line(NamedTuple):
    operation: Any
    """One of `OPERATIONS`, "read" or "number". On terms alone, it may be any ufunc."""
    operands: tuple[int, ...] = ()
    """Earlier lines."""
    value: Any = None
    """The number, the kind and the key of what is read, or `CONTINUOUS`."""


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
            function = choose if operation == "where" else function
            function = function if logarithmic else _WHERE_LEVEL_IS_SPOT.get(operation, function)
            table = [read("table", None)] if operation in LOOK_UPS else []
            values.append(function(*table, *(values[k] for k in operands)))
        return [values[k] for k in self.outputs]

    def first(self) -> Routine:
        """Return the routine with its first output alone."""
        graph = Graph()
        graph.lines = list(self.lines)
        return graph.routine(self.outputs[:1])

    def _expression(self, number: int) -> str:
        operation, operands, value = self.lines[number]
        if operation == "read":
            return value[0] if value[1] is None else f"{value[0]}[{value[1]:d}]"
        if operation == "number":
            return f"real({value!r})"
        return OPERATIONS[operation][1].format(*(self._name(k) for k in operands))

    def _name(self, number: int) -> str:
        """Return a line's name in C++. What is only ever read is read where it is used, which leaves the registers to
        the rest.
        """
        operation, _, value = self.lines[number]
        is_memory = operation == "read" and value[0] in ("numbers", "tape", "noise", "adjoint")
        is_memory = is_memory and not (value[0] == "adjoint" and number in self.outputs)
        return f"reals({self._expression(number)})" if is_memory else f"v{number}"

    def in_cpp(self, signature: str, targets: Iterable[str]) -> str:
        """Write a function that sets the targets: the tape and the sums at once, and the rest at its end.

        Only this package's own words and numbers are in it.
        """
        guards, stores = guards_of(self.lines, self.outputs), dict[int, list[str]]()
        for target, k in zip(targets, self.outputs, strict=True):
            when = k if target.startswith(("tape", "sums")) else len(self.lines)
            stores.setdefault(when, []).append(f"{target} {self._name(k)};")
        body: list[str] = []
        computed = (k for k, line in enumerate(self.lines) if line.operands)
        lines = [*(k for k, line in enumerate(self.lines) if not line.operands), *computed]
        for guard, own in groupby(lines, lambda k: guards[k][-1:] if self.lines[k].operands else ()):
            kinds = {k: "mask" if self.lines[k].operation in FLAGS else "reals" for k in own}
            if guard:
                body += [f"{kind} v{k} = 0;" for k, kind in kinds.items()]
                body += [f"if (some(v{guard[0]})) {{", *(f"  v{k} = {self._expression(k)};" for k in kinds), "}"]
            for k, kind in () if guard else kinds.items():
                body += [f"const {kind} v{k} = {self._expression(k)};"] * (self._name(k) == f"v{k}") + stores.get(k, [])
        body += stores.get(len(self.lines), [])
        return f"INLINE {signature} {{\n" + "".join(f"  {line}\n" for line in body) + "}\n"


def shared_start(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    length = min(len(first), len(second))
    return first[: next((k for k in range(length) if first[k] != second[k]), length)]


def guards_of(lines: Sequence[Line], outputs: Iterable[int]) -> dict[int, tuple[int, ...]]:
    """Return, for each line that the outputs need, the earlier `rarely` masks that select every use of it, outermost
    first.
    """
    guards: dict[int, tuple[int, ...]] = dict.fromkeys(outputs, ())
    for place in (place for place in reversed(range(len(lines))) if place in guards):
        operation, operands, _ = lines[place]
        guards[place] = tuple(mask for mask in guards[place] if mask < place)
        for position, operand in enumerate(operands):
            is_rare = operation == "where" and position == 1 and lines[operands[0]].operation == "rarely"
            use = guards[place] + operands[:1] * is_rare
            guards[operand] = shared_start(guards.get(operand, use), use)
    return guards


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
        """Return the lines that the outputs are made from, in order, back to those that `stops`."""
        found = set(outputs)
        for place in reversed(range(len(self.lines))):
            if place in found and not stops(place):
                found.update(self.lines[place].operands)
        return sorted(found)

    def routine(self, outputs: Sequence[int], stored: Callable[[int], Any] = lambda _: None) -> Routine:
        """Return the routine that gives these outputs.

        A line is read, and not computed, if `stored` gives its kind and key. Masks are stored as 0 or 1.
        """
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
