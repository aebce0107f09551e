"""The NumPy form of payoff.h: runs a traced payoff's routines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.tracing import Program


@dataclass
class Memory:
    """What a payoff remembers of some paths of one simulation."""

    program: Program
    logarithmic: bool
    terms: Array
    state: Any
    assets: Any = ()

    def run(self, routine: str, **given: Any) -> list[Any]:
        given |= {"terms": self.terms, "state": self.state, "assets": self.assets}

        def read(kind: str, place: int | None) -> Any:
            return given[kind] if place is None else given[kind][place]

        return self.program.routines[routine].run(read, self.logarithmic, self.terms.dtype.type)

    def on_date(self, level: Array, dated: Array | None = None, where: Any = None) -> Any:
        """Run the payoff's function for a date, and return the payment."""
        *state, payment = self.run("on_date", level=level, dated=dated)
        self.state = (
            state if where is None else [np.where(where, *pair) for pair in zip(state, self.state, strict=True)]
        )
        return payment

    def at_expiry(self, level: Array, ladder: Any = ()) -> Any:
        return self.run("at_expiry", outcome=self.run("summarise", level=level), ladder=ladder)[0]


class Decision:
    def __init__(self, memory: Memory, level: Array, variance: Any, dated: Array, rule: Array) -> None:
        self._weights, learned = np.split(rule, [memory.program.sizes.basis])
        parts = memory.run("decide", level=level, variance=variance, dated=dated, learned=learned)
        self.value, self.unit, candidate, *self.basis = np.broadcast_arrays(*parts, level)[:-1]
        self.candidate = candidate > 0

    def exercises(self) -> Array:
        return self.candidate & (sum(weight * term for weight, term in zip(self._weights, self.basis, strict=True)) < 0)
