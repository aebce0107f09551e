"""Reverse-mode differentiation (Griewank and Walther, 2008): the adjoint of some lines is more lines of their graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.tracing.graph import FLAGS, Routine, mills_ratio, shared_start
from gpupricer.tracing.tables import height_at
from gpupricer.tracing.values import Traced, Tracer

Pull = tuple[Any, Callable[[Traced], Traced]] | None
"""For an operand: the mask within which it counts, or None; and its adjoint from the result's."""


def _times(factor: Callable[[], Any], mask: Any = None) -> Pull:
    return mask, lambda adjoint: adjoint * factor()


def _whole(mask: Any = None) -> Pull:
    return mask, lambda adjoint: adjoint


def _chosen(mask: Traced) -> list[Pull]:
    return [_whole(mask), _whole(~mask)]


_NEGATED: Pull = None, lambda adjoint: -adjoint
_RULES: dict[str, Callable[..., list[Pull]]] = {
    "add": lambda y, a, b: [_whole(), _whole()],
    "subtract": lambda y, a, b: [_whole(), _NEGATED],
    "multiply": lambda y, a, b: [_times(lambda: b), _times(lambda: a)],
    "divide": lambda y, a, b: [(None, lambda adjoint: adjoint / b), (None, lambda adjoint: -(adjoint / b * y))],
    "negative": lambda y, a: [_NEGATED],
    "absolute": lambda y, a: [_times(lambda: np.where(a < 0, -1, 1))],
    "larger": lambda y, a, b: _chosen(a > b),
    "smaller": lambda y, a, b: _chosen(a < b),
    "positive_part": lambda y, a: [_whole(a > 0)],
    "sqrt": lambda y, a: [_times(lambda: 0.5 / y, y > 0)],
    "exp": lambda y, a: [_times(lambda: y)],
    "expm1": lambda y, a: [_times(lambda: y + 1)],
    "log": lambda y, a: [(None, lambda adjoint: adjoint / a)],
    "sin": lambda y, a: [_times(lambda: np.cos(a))],
    "cos": lambda y, a: [_times(lambda: -np.sin(a))],
    "arctan": lambda y, a: [_times(lambda: 1 / (1 + a * a))],
    "ndtr": lambda y, a: [_times(lambda: np.exp(-0.5 * a * a) * (2 * math.pi) ** -0.5)],
    "mills": lambda y, a: [_times(lambda: a * y - 1)],
    "height": lambda y, row, distance: [None, _times(lambda: y.tracer.apply("incline", row, distance))],
    "where": lambda y, mask, a, b: [None, *_chosen(mask)],
    "moving_with": lambda y, value, other: [None, _whole()],
}
_QUICKER = {"maximum": "larger", "minimum": "smaller"}


class Differentiator(Tracer):
    """It need not keep a NaN as NumPy does, since the price shows one."""

    takes_any_ufunc = False

    def __init__(self) -> None:
        self._values: list[int] = []
        super().__init__(in_money=False)

    def apply(self, operation: Any, *operands: Traced) -> Traced:
        constants = [each.constant for each in operands]
        if operation == "multiply" and 1 in constants:
            return operands[constants[0] == 1]
        if operation == "add" and 0 in constants:
            return operands[constants[0] == 0]
        if operation == "divide" and operands[0].varies and not operands[1].varies:
            return operands[0] * (1 / operands[1])
        return super().apply(_QUICKER.get(operation, operation), *operands)

    def held(self, value: Any) -> Any:
        """Return the same number, with no derivative."""
        return self.apply("held", self.lifted(value))

    def moving_with(self, value: Any, other: Traced) -> Any:
        """Return the same number, with the other's derivative."""
        return self.apply("moving_with", self.lifted(value), other)

    def value_of(self, value: Traced) -> int:
        """Return the line that gives the same number, with nothing `held` or `moving_with` on the way."""
        for place in range(len(self._values), value.place + 1):
            operation, operands, _ = self.lines[place]
            own = tuple(self._values[k] for k in operands)
            if operation in ("held", "moving_with"):
                self._values.append(own[0])
            else:
                varies = self.varies[place] if not own or operation == "rarely" else any(self.varies[k] for k in own)
                self._values.append(self._traced(self.lines[place]._replace(operands=own), varies).place)
        return self._values[value.place]

    def moving(self, is_source: Callable[[int], bool]) -> list[bool]:
        """Return whether each line has a derivative by some source."""
        moves: list[bool] = []
        for place, (operation, operands, _) in enumerate(self.lines):
            counted = operands[operation in ("where", "height", "moving_with") :] if operation in _RULES else ()
            moves.append(operation not in FLAGS and (is_source(place) or any(moves[k] for k in counted)))
        return moves

    def masked(self, value: Traced, masks: Sequence[int]) -> Traced:
        for mask in reversed(masks):
            value = self.where(Traced(self, mask), value, 0)
        return value

    def pulled_back(
        self, seeds: Iterable[tuple[Traced, Any]], moves: Sequence[bool], is_leaf: Callable[[int], bool]
    ) -> dict[int, Traced]:
        """Return the adjoints of the leaves and of the table's heights, from those of some lines.

        An adjoint travels with the masks that it has passed, and is selected only when it must be. So the branch that a
        `where` leaves out adds nothing, even if it is not a number.
        """
        parts: dict[int, list[tuple[tuple[int, ...], Traced]]] = {}
        for line, seed in seeds:
            parts.setdefault(line.place, []).append(((), self.lifted(seed)))
        found = {}
        for place in (place for place in reversed(range(len(moves))) if place in parts and moves[place]):
            alike: dict[tuple[int, ...], Any] = {}
            masks = parts[place][0][0]
            for own, part in parts[place]:
                alike[own], masks = alike.get(own, 0) + part, shared_start(masks, own)
            adjoint: Any = sum(self.masked(part, own[len(masks) :]) for own, part in alike.items())
            operation, operands, _ = self.lines[place]
            if is_leaf(place) or operation == "height":
                found[place] = self.masked(adjoint, masks)
            if is_leaf(place):
                continue
            pulls = _RULES[operation](*(Traced(self, k) for k in (place, *operands)))
            for operand, pull in zip(operands, pulls, strict=True):
                if pull and moves[operand]:
                    own = masks if pull[0] is None else (*masks, pull[0].place)
                    parts.setdefault(operand, []).append((own, pull[1](adjoint)))
        return found

    def slopes(self, value: Traced, by: Sequence[Traced]) -> list[Any]:
        """Return the derivatives the derivatives of one line by some earlier ones."""
        is_source = {each.place for each in by}.__contains__
        found = self.pulled_back([(value, 1)], self.moving(is_source), is_source)
        return [found.get(each.place, self.lifted(0)) for each in by]


@cache
def _slopes(function: Callable[..., Sequence[Any]], moved: int, count: int) -> Routine:
    tracer = Differentiator()
    given = [tracer.read("argument", k, varies=True) for k in range(count)]
    return tracer.routine([each.place for value in function(*given) for each in tracer.slopes(value, given[:moved])])


def slopes(function: Callable[..., Sequence[Any]], moved: Sequence[Array], *fixed: Any) -> list[list[Array]]:
    """Return the derivative of each result of an elementwise function by each of its first arguments."""
    given = (*moved, *fixed)
    found = _slopes(function, len(moved), len(given)).run(lambda _, k: given[k], True)
    return [found[start : start + len(moved)] for start in range(0, len(found), len(moved))]


def where_needed(
    condition: Any, function: Callable[..., Sequence[Any]], given: Sequence[Any], others: Sequence[Any]
) -> Sequence[Any]:
    """Return the function's results where the condition holds, and else the others, whose arrays it may overwrite."""
    if isinstance(condition, Traced):
        mask = condition.tracer.apply("rarely", condition)
        return [np.where(mask, *pair) for pair in zip(function(*given), others, strict=True)]
    if (places := np.flatnonzero(condition)).size:
        for result, other in zip(function(*(each.take(places) for each in given)), others, strict=True):
            other.put(places, result)
    return others


def mills(z: Any) -> Any:
    """Return the normal distribution's tail over its density, for an array or a traced value."""
    return z.tracer.apply("mills", z) if isinstance(z, Traced) else mills_ratio(z)


def height(table: Array, row: Any, distance: Any) -> Any:
    """Return the height of a row of the table of local volatility, at so many of its widths from its centre."""
    if isinstance(distance, Traced):
        return distance.tracer.apply("height", row, distance)
    return height_at(table, row, distance)
