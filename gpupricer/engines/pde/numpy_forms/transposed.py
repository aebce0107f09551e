"""The NumPy form of transposed.cu. Arrays have the axes of line.py."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.backends.numpy_forms.differences import differences, factored, falls
from gpupricer.base.arrays import Array
from gpupricer.engines.pde.kernels import TRANSPOSED
from gpupricer.engines.pde.numpy_forms.line import Alike, Line, Step, alike_tasks, fields
from gpupricer.engines.pde.numpy_forms.local_variance import LocalVariance
from gpupricer.engines.pde.numpy_forms.pde import generator
from gpupricer.tracing.tables import NODES, place_of

DIVIDEND_STEP = 1e-7
BY_RATE, BY_CARRY, BY_VARIANCE, BY_BETA, BY_KEEPS, BY_CASH, SLOPES = range(TRANSPOSED.constant("SLOPES") + 1)


def items_at_once(launch: Launch) -> float:
    return 2**14 / launch.width


def _total(values: Array) -> Array:
    return values.sum(axis=2, keepdims=True)


class _Transposed:
    def __init__(self, line: Line, values: Array, spots: Array) -> None:
        self.line, self.waiting, self._at_hit = line, 0 * spots, line.terms.rebate_at_hit > 0
        number, (first, final) = np.arange(line.style.size), line.ends[0]
        stops, is_below = self._is_exercised(values) & (line.payoff > 0), line.nodes <= spots
        first = np.minimum(
            np.maximum(first, ((stops & is_below) * (number + 1)).max(axis=2, keepdims=True)), number[-2]
        )
        final = np.minimum(final, np.where(stops & ~is_below, number - 1, final).min(axis=2, keepdims=True))
        self.mass = self._deposited(spots, first, np.maximum(final, first + 1), 1)

    def _is_exercised(self, values: Array) -> Array:
        return (values <= self.line.payoff + 8 * np.finfo(float).eps * (1 + np.abs(values))) & bool(
            self.line.style.american
        )

    def _deposited(self, points: Array, first: Array, final: Array, weights: Any) -> Array:
        start, nodes = self.line.cubic(points, first, final)[1], self.line.nodes
        x, found = [np.take_along_axis(nodes, start + k, axis=2) for k in range(4)], np.zeros(nodes.size)
        for k in range(4):
            shares = weights * np.prod([(points - x[j]) / (x[k] - x[j]) for j in range(4) if j != k], axis=0)
            places = start + k + nodes.shape[2] * np.arange(len(nodes))[:, None, None]
            found += np.bincount(places.ravel(), shares.ravel(), nodes.size)
        return found.reshape(nodes.shape)

    def _nearness(self, leaves: Array, excess: Array, side: int) -> Array:
        line = self.line
        borders = np.roll(leaves & ~line.out, side, axis=2) & np.roll(line.payoff > 0, -side, axis=2)
        near, far = np.maximum(excess, 0), np.roll(excess, -side, axis=2)
        return np.where(borders & (far > 2 * near), 2 - 4 * near / far, 1)

    def advance(self, step: Step, down: Array, up: Array, earlier: Array, later: Array) -> tuple[Array, ...]:
        """Return the derivatives by each node's two weights, by the discounted value and by the growing one."""
        line, discount, leaves = self.line, 1 + step.shrink, self._is_exercised(earlier)
        free, given, behind = ~line.fixed[0] & ~leaves, discount * self.mass, 1 - step.implicitness
        below, above = (free * step.implicitness * step.dt * side for side in (down, up))
        if line.style.american and not line.style.digital:
            excess = later + step.implicitness * (earlier - later) - line.payoff
            below, above = (
                np.where(free, own * self._nearness(leaves, excess, side), 0) for own, side in ((below, 1), (above, -1))
            )
        solved = factored(-np.roll(above, 1, axis=2), 1 + below + above, -np.roll(below, -1, axis=2))(given)
        held, ended = solved * free, solved * ~free
        value, is_far = ended * earlier / discount, ~(leaves | line.out)
        discounted = self.waiting + _total(self.mass * earlier - value * (leaves | (line.out & self._at_hit)))
        self.waiting = self.waiting + _total(value * (line.out & ~(leaves | self._at_hit)))
        self.mass = (held - behind * (given - ended)) / step.implicitness + is_far * ended * (1 + step.growth)
        fall, rise = falls(step.implicitness * earlier / discount + behind * later)
        return (
            held * fall,
            held * rise,
            discounted,
            (value * is_far)[..., -1:] * (line.terms.sign > 0) * (not line.style.digital),
        )

    def _held_share(self, values: Array) -> Array:
        line = self.line
        if line.style.digital:
            return (values > 0) * (1 - line.in_the_money) + (values > line.terms.cash) * line.in_the_money
        excess = values - line.payoff
        return np.clip(0.5 + excess / (np.minimum(*map(np.abs, falls(excess))) + 1e-300), 0, 1)

    def cross(self, period: Any, is_expiry: bool, earlier: Array, later: Array) -> list[Any]:
        """Pass a date, and return the derivatives by its dividend."""
        line, found = self.line, list[Any]([0, 0])
        drops, watched, after, before = line.events(period, is_expiry)
        for k, (name, step) in enumerate((("keeps", -DIVIDEND_STEP), ("cash", DIVIDEND_STEP)) if drops.any() else ()):
            setattr(moved := copy(period), name, getattr(period, name) + step * drops)
            found[k] = _total(self.mass * (line.undo_date(moved, is_expiry, [later])[0] - earlier)) / step
        below, above, inside, _, point = line.landing(period, watched)
        out, mass = np.where(line.out, 1, below + above), self.mass * ~self._is_exercised(earlier)
        self.waiting = self.waiting + _total(
            mass * out * line.owed * ~(self._at_hit | (before & (line.payoff > line.owed)))
        )
        mass, point = mass * (1 - out), np.where(out > 0, inside, point)
        if before.any():
            held = np.where(after, line.exercised(later), later)
            mass *= np.where(before, self._held_share(np.where(drops, line.interpolate(held, point, 0), held)), 1)
        if drops.any():
            first, final = line.ends[0]
            point = np.clip(point, *(np.take_along_axis(line.nodes, end, axis=2) for end in (first, final)))
            mass = np.where(drops, self._deposited(point, first, final, mass), mass)
        self.mass = mass * np.where(after, self._held_share(later), 1) if after.any() else mass
        return found


def _at_nodes(slopes: Array, place: Array) -> Array:
    """Apply the transpose of `height_at`, which takes derivatives from places along each row to its nodes."""
    node, rows = place.astype(np.int64), np.arange(slopes[..., 0].size).reshape(*slopes.shape[:-1], 1)
    at, later = (NODES * rows + node).ravel(), (place - node) * slopes
    found = np.bincount(at, (slopes - later).ravel(), NODES * rows.size)
    found[1:] += np.bincount(at, later.ravel(), found.size)[:-1]
    return found.reshape(*slopes.shape[:-1], NODES)


def _spread_over_table(local: LocalVariance, span: Array, by_variance: Array, by_table: Array) -> None:
    cells = by_table.shape[1]
    rows = np.minimum(local.smile.first_row.astype(np.int64) + np.c_[:cells], len(local.edges) - 2)
    starts = np.where(rows > local.smile.first_row, np.maximum(local.edges[rows], local.time - span), local.time - span)
    ends = np.where(rows < local.smile.last_row, np.minimum(local.edges[rows + 1], local.time), local.time)
    by_table += (
        (rows <= local.smile.last_row)
        * np.maximum(ends - starts, 0)
        / span
        * _at_nodes(by_variance, place_of(local.distance))
    )


def run(first: int, last: int, **given: Any) -> None:
    for alike in alike_tasks(first, last, given):
        _run_alike(alike, given)


def _run_alike(alike: Alike, given: Mapping[str, Any]) -> None:
    line, periods, stages, own, slopes = Line(alike, given), alike.periods, alike.stages, alike.own, given["slopes"]
    beta, local = fields(given["models"][alike.problems]).beta, None
    if line.style.local:
        local = LocalVariance(line.nodes, given["smiles"][alike.problems], given["edges"], given["accrued"])
    places = alike.tasks["first_value"][:, None, None] + np.arange(line.style.size)
    values = (given["frames"][places + frame * line.style.size] for frame in reversed(range(line.style.frames)))
    curve_down, curve_up, slope_down, slope_up = differences(line.nodes)
    later, twice = next(values), 2 * np.log(np.maximum(line.nodes, 1e-300))
    line.set_barriers(fields(periods[:, 0]).dormant > 0)
    solver, interest = _Transposed(line, later, given["spots"][own, None, None]), periods["rate"] * periods["length"]
    for p in range(line.style.periods):
        period, found = fields(periods[:, p]), np.zeros((SLOPES, *beta.shape))
        line.set_barriers(period.dormant > 0)
        for s in reversed(range(len(stages))):
            step, sums = line.step(period, stages[s]), list[Any]([0] * 4)
            down, up = generator(
                line.nodes, local.passed(step.dt * step.steps) if local else period.variance, period.carry, beta
            )
            for _ in range(step.steps):
                earlier, later = later, next(values)
                sums = [
                    total + step.dt * part
                    for total, part in zip(sums, solver.advance(step, down, up, earlier, later), strict=True)
                ]
            by_down, by_up, discounted, growing = sums
            by_local, drifts = (
                by_down * curve_down + by_up * curve_up,
                np.minimum(down, up) < 1e-9 * np.maximum(down, up),
            )
            ratio = np.where(period.carry > 0, slope_down, slope_up) / (
                np.where(period.carry > 0, curve_down, curve_up) + 1e-300
            )
            found[BY_RATE] -= discounted
            found[BY_CARRY] += growing + _total(
                by_down * slope_down + by_up * slope_up - np.where(drifts, by_local * ratio, 0)
            )
            by_variance = by_local * ~drifts * np.exp(np.minimum((beta - 1) * twice, 200))
            if local:
                _spread_over_table(local, step.dt * step.steps, by_variance, given["by_table"][own])
            else:
                found[BY_VARIANCE] += _total(by_variance)
                found[BY_BETA] += _total(by_variance * period.variance * twice)
        line.owed = line.terms.rebate * np.where(
            solver._at_hit, 1, np.exp(-interest[:, p + 1 :].sum(axis=1))[:, None, None]
        )
        is_expiry = p == line.style.periods - 1
        earlier, later = later, line.expire(1)[0] if is_expiry else next(values)
        found[BY_KEEPS], found[BY_CASH] = solver.cross(period, is_expiry, earlier, later)
        found[[BY_KEEPS, BY_CASH]] *= given["by_dividends"]
        slopes[p, :, own] = found[:, :, 0, 0]
