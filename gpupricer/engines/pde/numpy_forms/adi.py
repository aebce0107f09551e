"""The NumPy form of adi.cu."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.backends.numpy_forms.differences import chords, differences, factored, falls
from gpupricer.base.arrays import Array
from gpupricer.engines.pde.numpy_forms.jump_integral import JumpIntegral
from gpupricer.engines.pde.numpy_forms.line import Line, Step, alike_tasks, elastic_share, fields
from gpupricer.engines.pde.numpy_forms.local_variance import LocalVariance


def items_at_once(launch: Launch) -> float:
    return 2**15 / (launch.width * launch.arguments["levels"])


def _turned(plane: Array) -> Array:
    return plane.swapaxes(1, 2)


class _Alternation:
    def __init__(
        self,
        line: Line,
        variances: Array,
        correction: Any,
        integral: JumpIntegral | None,
        squares: Callable[[Array], Any],
    ) -> None:
        """`squares(span)` gives the square of each node's leverage while the time moves by `span`."""
        self._squares = squares
        self.line, self.correction, self.integral = line, correction, integral
        self.level = {name: variances[name][:, :, None] for name in variances.dtype.names or ()}
        self.curve_down, self.curve_up, *_ = differences(line.nodes)
        self._period = None

    def _generate(self, x: Array) -> tuple[Array, Array]:
        """Return the mixed term, and the others."""
        level, (fall, rise), (below, above) = self.level, falls(x), map(_turned, falls(_turned(x)))
        mixed_fall, mixed_rise = falls(level["mixed_down"] * below + level["mixed_up"] * above)
        own = self._down * fall + self._up * rise + level["down"] * below + level["up"] * above
        return self._leverage * (self.slope_down * mixed_fall + self.slope_up * mixed_rise), own

    def _solver(self, fixed: Array, weight: Array) -> Callable[[Array], Array]:
        def along(down: Array, up: Array, turn: Callable[[Array], Array]) -> Callable[[Array], Array]:
            down, up = ~fixed * weight * down, ~fixed * weight * up
            return factored(turn(-down), turn(1 + down + up), turn(-up))

        spots, variances = along(self._down, self._up, np.asarray), along(self.level["down"], self.level["up"], _turned)
        return lambda x: _turned(variances(_turned(spots(x))))

    def stepper(self, period: Any, step: Step) -> Callable[[int, Array, Array], Array]:
        line, dt = self.line, step.dt
        if period is not self._period:
            self._period, self._multiplier = period, 0 * dt
            if self.integral:
                self.integral.earlier.clear()
        drift = period.carry - self.integral.jumps.compensator if self.integral else period.carry
        self.slope_down, self.slope_up = chords(line.nodes, drift, line.terms.lower_node, line.terms.upper_node)
        square = self._squares(-dt * step.steps)
        self._leverage, variance = square**0.5, self.level["variance"] * square
        self._down = variance * self.curve_down + drift * self.slope_down
        self._up = variance * self.curve_up + drift * self.slope_up
        solvers = [self._solver(fixed, step.implicitness * dt) for fixed in line.fixed[: 1 + line.style.knocks_in]]
        mixed_share, own_share, kept = self.correction

        def advance(layer: int, values: Array, live: Array) -> Array:
            fixed, exercises = line.fixed[layer], line.style.american and not layer
            mixed, own = self._generate(values)
            first = dt * (mixed + own + (self._multiplier if exercises else 0))
            first = first + self.integral.source(layer, values, step) if self.integral else first
            first = np.where(fixed, line.fixed_change(values, step, layer, live), first)
            change = solvers[layer](first)
            if step.implicitness < 1 and mixed_share > 0:
                mixed, own = self._generate(change)
                more = np.where(fixed, 0, dt * (mixed_share * mixed + own_share * own))
                change = kept * change + solvers[layer](first + more - kept * change)
            values = values + change
            if exercises:
                held = values - dt * self._multiplier
                values = np.maximum(held, line.payoff / (1 + step.shrink))
                self._multiplier = np.where(fixed, 0, (values - held) / dt)
            return values + step.shrink * values

        return advance


def _squares_of(line: Line, problems: Array, given: Any) -> Callable[[Array], Any]:
    if line.style.local:
        return LocalVariance(line.nodes, given["smiles"][problems], given["edges"], given["accrued"]).passed
    squares = elastic_share(line.nodes, fields(given["models"][problems]).beta) if given["levered"] else 1.0
    return lambda _: squares


def run(first: int, last: int, *, levels: int, correction: Array, **given: Any) -> None:
    for alike in alike_tasks(first, last, given):
        line, style = Line(alike, given), alike.style
        integral = None
        if given["jumps"]:
            integral = JumpIntegral(line, fields(given["jump_terms"][alike.problems]), given["fractions"], levels)
        scheme = _Alternation(
            line,
            given["variances"][alike.own],
            correction[0].item(),
            integral,
            _squares_of(line, alike.problems, given),
        )
        values = alike.rows(given["values"], "first_value", style.frames or 1, levels, style.size).swapaxes(0, 1)
        line.march(alike.periods, alike.stages, levels, scheme.stepper, values if style.frames else values[0])
        alike.rows(given["nodes"], "first_node", style.size)[:] = line.nodes[:, 0]
