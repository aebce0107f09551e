"""Runs a traced payoff again inside an adjoint: as it is, or with a ramp in place of each of its steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpupricer.tracing.graph import COMPARISONS, CONTINUOUS, Routine
from gpupricer.tracing.program import Program
from gpupricer.tracing.reverse import Differentiator
from gpupricer.tracing.values import Traced

_RISKY = ("divide", "log", "sqrt")
"""A `where` may be there to leave out what these make of the wrong numbers."""


def has_steps(program: Program) -> bool:
    """Return whether what it pays may jump as a path moves. A stored mask is read by comparing it with 0."""
    routines = [program.routines[name] for name in ("on_date", "summarise", "at_expiry")]
    return any(
        operation in (*COMPARISONS, "rint")
        and mark != CONTINUOUS
        and not (operation == "not_equal" and routine.lines[operands[0]].operation == "read")
        for routine in (*routines, program.routines["decide"].first())
        for operation, operands, mark in routine.lines
    )


class Logic:
    """The plain one. It lists each inequality's gap, and whether a gap of 0 satisfies it."""

    def __init__(self, tracer: Differentiator, logarithmic: bool) -> None:
        self.tracer, self._logarithmic = tracer, logarithmic
        self.gaps: list[tuple[Traced, bool]] = []

    def less(self, a: Any, b: Any, or_equal: bool = False) -> Any:
        self.gaps.append((b - a, or_equal))
        return a <= b if or_equal else a < b

    def _stepped(self, operation: str, operands: list[Any], is_risky: bool) -> Any:
        if operation in ("less", "less_equal"):
            return self.less(*operands, operation == "less_equal")  # type: ignore[call-arg]
        return self.tracer.apply(operation, *operands)

    def run(self, routine: Routine, read: Callable[[str, Any], Any], has_steps: bool) -> list[Any]:
        values, risky = list[Any](), list[bool]()
        for operation, places, mark in routine.lines:
            operands = [values[k] for k in places]
            risky.append(operation in _RISKY or any(risky[k] for k in places))
            if operation in ("read", "number"):
                value = self.tracer.lifted(read(*mark) if operation == "read" else mark)
            elif operation == "spot_of":
                value = np.exp(operands[0]) if self._logarithmic else operands[0]
            elif operation == "log_of":
                value = operands[0] if self._logarithmic else np.log(np.maximum(operands[0], 1e-30))
            elif has_steps and mark != CONTINUOUS and any(each.varies for each in operands):
                value = self._stepped(operation, operands, any(risky[k] for k in places[1:]))
            else:
                value = self.tracer.apply(operation, *operands)
            values.append(value)
        return [values[k] for k in routine.outputs]


class Ramps(Logic):
    """A mask becomes a chance, from 0 to 1. The result need only be continuous: the nearer it is to the payoff, the
    less is left for the likelihood ratio."""

    def __init__(self, tracer: Differentiator, logarithmic: bool, ramp: Callable[[int], tuple[Any, Any]]) -> None:
        """`ramp` gives each inequality's slope, and its chance at a gap of 0."""
        super().__init__(tracer, logarithmic)
        self._ramp = ramp

    def less(self, a: Any, b: Any, or_equal: bool = False) -> Any:
        slope, middle = self._ramp(len(self.gaps))
        self.gaps.append((b - a, or_equal))
        return np.minimum(np.maximum((b - a) * slope + middle, 0), 1)

    def _blend(self, chance: Any, first: Any, second: Any, is_risky: bool) -> Any:
        if second.constant == 0:
            blend = chance * first
        else:
            blend = (1 - chance) * second if first.constant == 0 else second + chance * (first - second)
        return np.where(chance > 0, np.where(chance < 1, blend, first), second) if is_risky else blend

    def _stepped(self, operation: str, operands: list[Any], is_risky: bool) -> Any:
        if operation in ("equal", "not_equal"):  # right for whole numbers, such as counts and stored masks
            apart = np.minimum(abs(operands[0] if operands[1].constant == 0 else operands[0] - operands[1]), 1)
            return apart if operation == "not_equal" else 1 - apart
        if operation == "rint":
            return operands[0]
        if operation == "where" and not operands[0].is_mask:
            return self._blend(*operands, is_risky)  # type: ignore[call-arg]
        if operation.startswith("logical") and not all(each.is_mask for each in operands):
            a, b = self.tracer.number(operands[0]), self.tracer.number(operands[-1])
            return 1 - a if operation == "logical_not" else a * b if operation == "logical_and" else a + b - a * b
        return super()._stepped(operation, operands, is_risky)
