"""The NumPy form of pde.cu. It reaches the sweep's solution by policy iteration, as a group on a GPU does."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.backends.numpy_forms.differences import differences, factored, falls
from gpupricer.base.arrays import Array
from gpupricer.engines.pde.kernels import PDE
from gpupricer.engines.pde.numpy_forms.jump_integral import JumpIntegral
from gpupricer.engines.pde.numpy_forms.line import Line, Step, alike_tasks, elastic_share, fields
from gpupricer.engines.pde.numpy_forms.local_variance import LocalVariance


def items_at_once(launch: Launch) -> float:
    return 2**14 / launch.width


def generator(nodes: Array, variance: Array, carry: Array, beta: Array) -> tuple[Array, Array]:
    curve_down, curve_up, slope_down, slope_up = differences(nodes)
    single = nodes.dtype == np.float32
    tiny = 1e-30 if single else 1e-300
    local = variance * elastic_share(nodes, beta)
    least = np.maximum(-carry * slope_down / (curve_down + tiny), -carry * slope_up / (curve_up + tiny))
    local = np.maximum(local, least)
    return np.maximum(local * curve_down + carry * slope_down, 0), np.maximum(local * curve_up + carry * slope_up, 0)


def _relax(lower: Array, diag: Array, upper: Array, rhs: Array, x: Array, floor: Array, active: Array) -> Array:
    omega = active * (2 / (1 + np.sqrt(1 - (4 * lower * upper / diag**2).max(axis=2, keepdims=True))))
    x = x.copy()
    for colour in (1, 2) * PDE.constant("PSOR_SWEEPS"):
        own = np.s_[..., colour:-1:2]
        pull = lower[own] * x[..., colour - 1 : -2 : 2] + upper[own] * x[..., colour + 1 :: 2]
        x[own] = np.maximum(x[own] + omega * ((rhs[own] - pull) / diag[own] - x[own]), floor[own])
    return x


class _Iteration:
    def __init__(self, line: Line, model: Any, banded: bool, relaxes: bool, integral: JumpIntegral | None) -> None:
        self.integral = integral
        self.line, self.model, self.banded, self.relaxes = line, model, banded, relaxes
        self.unconverged = np.zeros(model.beta.shape, bool)
        self._period = None
        self.local: LocalVariance | None = None

    def _choose(self, fall: Array, rise: Array) -> tuple[Array, Array]:
        if not self.banded:
            return self._narrow
        (down, up), (wide_down, wide_up) = self._narrow, self._wide
        widens = self.model.bound * ((wide_down - down) * fall + (wide_up - up) * rise) > 0
        return np.where(widens, wide_down, down), np.where(widens, wide_up, up)

    def stepper(self, period: Any, step: Step) -> Callable[[int, Array, Array], Array]:
        line, model = self.line, self.model
        if self.local:
            self._narrow = generator(line.nodes, self.local.passed(-step.dt * step.steps), period.carry, model.beta)
        elif period is not self._period:
            drift = period.carry - self.integral.jumps.compensator if self.integral else period.carry
            self._period, self._narrow = period, generator(line.nodes, period.variance, drift, model.beta)
            if self.integral:
                self.integral.earlier.clear()
            if self.banded:
                self._wide = generator(line.nodes, period.variance + model.spread, drift, model.beta)
        solvers: dict[int, Callable[[Array], Array]] = {}

        def advance(layer: int, values: Array, live: Array) -> Array:
            fixed, exercises = line.fixed[layer], line.style.american and not layer
            fall, rise = falls(values)
            down, up = self._choose(fall, rise)
            explicit = step.dt * (down * fall + up * rise)
            source = self.integral.source(layer, values, step) if self.integral else 0
            change = np.where(fixed, line.fixed_change(values, step, layer, live), 0)
            if exercises or self.banded or self.relaxes:
                floor = line.payoff / (1 + step.shrink) - values if exercises else np.full_like(values, -np.inf)
                change = self._iterate(values, change, (1 - step.implicitness) * explicit + source, floor, fixed, step)
            else:
                if layer not in solvers:
                    weight = ~fixed * (-step.implicitness * step.dt)
                    solvers[layer] = factored(weight * down, 1 - weight * (down + up), weight * up)
                change = solvers[layer](np.where(fixed, change, explicit + source))
            values = values + change
            values += step.shrink * values
            return np.maximum(values, line.payoff) if exercises else values

        return advance

    def _iterate(self, values: Array, x: Array, known: Array, floor: Array, fixed: Array, step: Step) -> Array:
        fall, rise = falls(values)
        weight, active = step.implicitness * step.dt, np.ones_like(self.unconverged)
        precision = np.finfo(x.dtype).eps * (64 if self.relaxes and x.dtype == np.float64 else 4)
        most = PDE.constant("PSOR_ROUNDS") if self.relaxes else self.line.style.size + 50
        for number in range(most + 1):
            new_fall, new_rise = (old + more for old, more in zip((fall, rise), falls(x), strict=True))
            down, up = (weight * side for side in self._choose(new_fall, new_rise))
            diag, residual = 1 + down + up, x - known - down * new_fall - up * new_rise
            stops = x - floor < residual
            if number:
                miss = np.abs(np.where(stops, (x - floor) * diag, residual))
                allowed = precision * diag * (0.01 + np.abs(values) + np.abs(x))
                active &= (~fixed & (miss > allowed)).any(axis=2, keepdims=True)
            if number == most or not active.any():
                break
            given = fixed if self.relaxes else fixed | stops
            matrix = np.where(given, 0, -down), np.where(given, 1, diag), np.where(given, 0, -up)
            rhs = np.where(given, np.where(fixed, x, floor), known + down * fall + up * rise)
            x = _relax(*matrix, rhs, x, floor, active) if self.relaxes else np.where(active, factored(*matrix)(rhs), x)
        self.unconverged |= active
        return x


def run(first: int, last: int, **given: Any) -> None:
    for alike in alike_tasks(first, last, given):
        line, own, style = Line(alike, given), alike.problems, alike.style
        integral = JumpIntegral(line, fields(given["jump_terms"][own]), given["fractions"]) if given["jumps"] else None
        relaxes = style.solver == PDE.constant("PSOR")
        iteration = _Iteration(line, fields(given["models"][own]), bool(given["banded"]), relaxes, integral)
        if style.local:
            iteration.local = LocalVariance(line.nodes, given["smiles"][own], given["edges"], given["accrued"])
        values = alike.rows(given["values"], "first_value", style.frames or 1, 1, style.size).swapaxes(0, 1)
        line.march(alike.periods, alike.stages, 1, iteration.stepper, values if style.frames else values[0])
        alike.rows(given["nodes"], "first_node", style.size)[:] = line.nodes[:, 0]
        given["failed"][alike.own] = iteration.unconverged.ravel()
