"""The NumPy form of line.h. Arrays have the axes (trade, variance, spot); a one-factor trade has one variance."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.numpy_forms.differences import falls
from gpupricer.base.arrays import Array, count_below, tiny


def fields(records: Array) -> Any:
    """Return one record for each trade, as attributes that broadcast against its values."""
    return SimpleNamespace(**{name: records[name][:, None, None] for name in records.dtype.names or ()})


class Alike(NamedTuple):
    """Some tasks of one style that follow one another."""

    own: slice
    tasks: Array
    style: Any
    stages: Array
    periods: Array
    """The periods, with a row for each task."""

    @property
    def problems(self) -> Array:
        return self.tasks["problem"]

    def rows(self, values: Array, first: str, *shape: int) -> Array:
        """Return these tasks' part of an output, which starts at this field of the first."""
        start = self.tasks[first][0]
        return values[start : start + len(self.tasks) * math.prod(shape)].reshape(len(self.tasks), *shape)


def alike_tasks(first: int, last: int, given: Mapping[str, Any]) -> Iterator[Alike]:
    changes = first + 1 + np.flatnonzero(np.diff(given["tasks"]["style"][first:last]))
    for start, stop in itertools.pairwise([first, *changes.tolist(), last]):
        tasks = given["tasks"][start:stop]
        record = given["styles"][tasks["style"][0]]
        style = SimpleNamespace(**{name: int(record[name]) for name in record.dtype.names})
        periods = given["periods"][tasks["first_period"][:, None] + np.arange(style.periods)]
        yield Alike(slice(start, stop), tasks, style, given["all_stages"][style.first_stage :][: style.stages], periods)


def lay_nodes(contracts: Array, pieces: Array, size: int, scale: int) -> Array:
    number = np.arange(size, dtype=pieces["node"].dtype) / scale
    angle = logarithm = np.zeros(1, number.dtype)
    each = [fields(piece) for piece in pieces.T]
    for piece in each:
        n = number - piece.node
        angle = np.where(n >= 0, piece.angle + n * (piece.slope + n * (piece.bend + n * piece.twist)), angle)
    for piece in each:
        logarithm = np.where(angle >= piece.zone, piece.centre + piece.width * np.sinh(angle - piece.origin), logarithm)
    nodes = np.exp(logarithm) - fields(contracts).shift
    for piece in each:
        nodes = np.where(number == piece.node, piece.level, nodes)
    nodes[:, 0, -1] = contracts["top"]
    return nodes


class Step(NamedTuple):
    dt: Array
    shrink: Array
    growth: Array
    implicitness: float
    steps: int


class Line:
    def __init__(self, alike: Alike, given: Mapping[str, Any]) -> None:
        self.style, contracts = alike.style, given["contracts"][alike.problems]
        self.terms = terms = fields(contracts)
        self.nodes = lay_nodes(contracts, given["pieces"][alike.problems], self.style.size, self.style.scale)
        self.owed = self._owed_before = terms.rebate
        self.lower_in, self.upper_in = terms.lower_in > 0, terms.upper_in > 0
        amount = terms.sign * (self.nodes - terms.strike)
        self.payoff = (amount >= 0) * terms.cash if self.style.digital else np.maximum(amount, 0)
        self.low, self.high = (self.nodes + fall / 2 for fall in falls(self.nodes))
        money = np.where(terms.sign > 0, self.high - terms.strike, terms.strike - self.low)
        self.in_the_money = np.clip(money / (self.high - self.low), 0, 1)

        self._barrier_nodes = [
            np.clip(self.style.scale * node, -1, self.style.size) for node in (terms.lower_node, terms.upper_node)
        ]
        self.set_barriers(np.False_)

    def set_barriers(self, dormant: Any) -> None:
        number, last, terms = np.arange(self.style.size), self.style.size - 1, self.terms
        terms.lower_node, terms.upper_node = (
            np.where(dormant, *pair) for pair in zip((-1, last + 1), self._barrier_nodes, strict=True)
        )
        below, above = number <= terms.lower_node, number >= terms.upper_node
        self.out = (below & ~self.lower_in) | (above & ~self.upper_in)
        self._in = (below & self.lower_in) | (above & self.upper_in)
        inner = (np.maximum(terms.lower_node, 0).astype(int), np.minimum(terms.upper_node, last).astype(int))
        self.ends = [(np.where(self.lower_in, 0, inner[0]), np.where(self.upper_in, last, inner[1])), inner]
        self.fixed = [(number <= first) | (number >= final) for first, final in self.ends]
        self._is_top = number == last

    def _smoothed(self) -> Array:
        gap, (fall, rise) = self.nodes - self.terms.strike, falls(self.nodes)
        width = np.where(gap > 0, -fall, rise)
        rest = np.maximum(1 - np.abs(gap) / (width + tiny(width)), 0)
        tail = rest * rest * width / (rise - fall)
        if self.style.digital:
            return self.terms.cash * np.where((gap > 0) == (self.terms.sign > 0), 1 - tail, tail)
        return self.payoff + width * tail * rest / 3

    def expire(self, levels: int) -> list[Array]:
        """Return the live layer, and the pending one of a knock-in."""
        terms, share = self.terms, self.in_the_money
        averaged = np.where(share < 1, share * share * (self.high - self.low) / 2, self.payoff)
        layers = [self._smoothed() if self.style.any_strike else share * terms.cash if self.style.digital else averaged]
        if self.style.knocks_in:
            knocks_out = ((terms.lower > 0) & ~self.lower_in) | ((terms.upper < np.inf) & ~self.upper_in)
            layers.append(np.where(knocks_out, 0, self.owed) + 0 * averaged)
        return [np.repeat(layer, levels, axis=1) for layer in layers]

    def step(self, period: Any, stage: Any) -> Step:
        dt = period.length * stage["share"]
        growth = np.expm1(period.carry * dt) * ((self.terms.sign > 0) & (not self.style.digital))
        return Step(
            dt, np.expm1(-period.rate * dt), growth * self._is_top, float(stage["implicitness"]), int(stage["steps"])
        )

    def discount_rebate(self, step: Step) -> None:
        self._owed_before = self.owed
        self.owed = self.owed + np.where(self.terms.rebate_at_hit > 0, 0, step.shrink * self.owed)

    def constrained(self, values: Array, layer: int, live: Array) -> Array:
        values = np.where(self.out, self.owed, values)
        if layer:
            return np.where(self._in, live, values)
        return np.maximum(values, self.payoff) if self.style.american else values

    def landed(self, values: Array) -> Array:
        number, terms = np.arange(self.style.size), self.terms
        sides = (
            np.where(self.lower_in, -1, terms.lower_node - number),
            np.where(self.upper_in, -1, number - terms.upper_node),
        )
        return values + np.clip(np.maximum(*sides) + 0.5, 0, 1) * (self._owed_before - values)

    def fixed_change(self, values: Array, step: Step, layer: int, live: Array) -> Array:
        grown = values + step.growth * values
        return self.constrained(grown + step.shrink * grown, layer, live) / (1 + step.shrink) - values

    def cubic(self, spot: Array, first: Array, final: Array) -> tuple[Array, Array]:
        """Return the node that starts each spot's cell, and the first of the four through which it is read."""
        left = np.clip(count_below(self.nodes[:, 0], spot[:, 0])[:, None] - 1, first, final - 1)
        return left, np.clip(np.minimum(np.maximum(left - 1, first), final - 3), 0, self.style.size - 4)

    def interpolate(self, values: Array, point: Array, layer: int) -> Array:
        def at(table: Array, place: Array) -> Array:
            return np.take_along_axis(table, place, axis=2)

        first, final = self.ends[layer]
        spot = np.clip(point, at(self.nodes, first), at(self.nodes, final))
        left, start = self.cubic(spot, first, final)
        x, y = [at(self.nodes, start + k) for k in range(4)], [at(values, start + k) for k in range(4)]
        for order in range(1, 4):
            y = [y[k] + (y[k + 1] - y[k]) * ((spot - x[k]) / (x[k + order] - x[k])) for k in range(4 - order)]
        near, far = at(values, left), at(values, left + 1)
        return np.clip(y[0], np.minimum(near, far), np.maximum(near, far))

    def exercised(self, values: Array) -> Array:
        if self.style.digital:
            held = np.maximum(values, 0)
            return held + self.in_the_money * (np.maximum(values, self.terms.cash) - held)
        excess = values - self.payoff
        reach = np.minimum(*map(np.abs, falls(excess))) / 2
        overlap = np.maximum(reach - np.abs(excess), 0)
        return np.maximum(values, self.payoff) + overlap * overlap / (4 * reach + np.finfo(values.dtype).tiny)

    def events(self, period: Any, is_expiry: bool) -> tuple[Array, Array, Array, Array]:
        """Return where a date has a dividend, monitoring, and exercise after and before those, as `Date` does."""
        drops, exercisable = (period.keeps != 1) | (period.cash != 0), period.exercisable > 0
        watched = drops & (period.dormant == 0) if self.style.continuous else period.observed > 0
        before = drops | watched if self.style.american else exercisable & drops
        return drops, watched, exercisable & (not is_expiry), before

    def undo_date(self, period: Any, is_expiry: bool, layers: list[Array]) -> list[Array]:
        drops, watched, after, before = self.events(period, is_expiry)
        if after.any():
            layers = [np.where(after, self.exercised(layers[0]), layers[0]), *layers[1:]]
        if (drops | watched).any():
            layers = self._cross(period, drops, watched, before, layers)
        live = self.constrained(layers[0], 0, layers[0])
        return [live, *(self.constrained(pending, 1, live) for pending in layers[1:])]

    def landing(self, period: Any, watched: Array) -> tuple[Array, ...]:
        """Return the shares of each cell that land below and above the barriers, and a point between, past and of it
        all.
        """
        lower, upper = self.terms.lower, self.terms.upper
        low, point, high = (np.maximum(period.keeps * s - period.cash, 0) for s in (self.low, self.nodes, self.high))
        start, stop, width = np.clip(lower, low, high), np.clip(upper, low, high), high - low + np.finfo(low.dtype).tiny
        below = (watched & (lower > 0)) * np.where(high <= lower, 1, (start - low) / width)
        above = watched * np.where(low >= upper, 1, (high - stop) / width)
        is_cut = (below + above > 0) & (below + above < 1)
        inside = np.where(is_cut, (start + stop) / 2, point)
        outside = np.where(is_cut, np.where(below > 0, low + start, stop + high) / 2, point)
        return below, above, inside, outside, point

    def _cross(self, period: Any, drops: Array, watched: Array, exercise: Array, layers: list[Array]) -> list[Array]:
        below, above, inside, outside, point = self.landing(period, watched)
        came_in, out = below * self.lower_in + above * self.upper_in, below * ~self.lower_in + above * ~self.upper_in

        def after_drop(layer: int, point: Array) -> Array:
            values = layers[layer]
            return np.where(drops, self.interpolate(values, point, layer), values) if drops.any() else values

        held, lost = after_drop(0, np.where(out > 0, inside, point)), self.owed
        if exercise.any():
            held = np.where(exercise, self.exercised(held), held)
            lost = np.where(exercise, np.maximum(lost, self.payoff), lost)
        crossed = [held + out * (lost - held)]
        if self.style.knocks_in:
            stays = (1 - came_in - out) * after_drop(1, inside)
            crossed.append(stays + out * self.owed + came_in * after_drop(0, outside))
        return crossed

    def march(
        self, periods: Array, stages: Array, levels: int, stepper: Callable[[Any, Step], Any], values: Array
    ) -> None:
        """Run the time loop. `stepper(period, step)` gives `advance(layer, values, live)`."""
        layers, frames = self.expire(levels), iter(values)

        def record() -> None:
            if self.style.frames:
                next(frames)[...] = layers[-1]

        for index in reversed(range(self.style.periods)):
            period = fields(periods[:, index])
            if periods["dormant"].any():
                self.set_barriers(period.dormant > 0)
            layers = self.undo_date(period, index == self.style.periods - 1, layers)
            record()
            for stage in stages:
                step = self.step(period, stage)
                advance = stepper(period, step)
                for _ in range(stage["steps"]):
                    self.discount_rebate(step)
                    for layer in range(len(layers)):
                        layers[layer] = advance(layer, layers[layer], layers[0])
                    record()
        if not self.style.frames:
            values[...] = layers[-1]


def elastic_share(nodes: Array, beta: Any) -> Array:
    """Return what an elasticity of `beta` multiplies the log-spot's variance by."""
    most = 30 if nodes.dtype == np.float32 else 200
    return np.exp(np.minimum(2 * (beta - 1) * np.log(np.maximum(nodes, tiny(nodes))), most))
