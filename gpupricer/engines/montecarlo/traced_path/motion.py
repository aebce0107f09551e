"""The assets of a path, in a form that is traced. Each takes the NumPy form of its own step.

For a payoff that jumps, each level is also `weighted`: the same number, whose derivative a change of measure takes
away by the next date that the payoff sees. `score` is the logarithm of that measure's likelihood ratio, which is
spread over the steps as in Bismut's formula (Fournié, Lasry, Lebuchoux, Lions and Touzi, 1999).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from gpupricer.engines.montecarlo.bridge import Bridge
from gpupricer.engines.montecarlo.traced_path.features import Features
from gpupricer.tracing.stages import State
from gpupricer.trades.terms import On

TINY = 1e-30
LAST_CHANCE = 0.02
"""A step with less than this share of the usual variance is too weak for a likelihood ratio."""


class _Coefficients:
    def __init__(self, state: State, asset: int, fixed: Sequence[str]) -> None:
        self._state, self._asset, self._fixed = state, asset, fixed

    def __getitem__(self, name: str) -> Any:
        return self._state.given((self._asset, name), name not in self._fixed)


class Motion:
    def __init__(self, state: State, features: Features) -> None:
        self.state, self.features, self.tracer = state, features, state.tracer
        self.assets = range(len(features.members))

    def _own(self, k: int, name: str) -> Any:
        return self.state.given((k, name), moves=True)

    def _loading(self, k: int, j: int) -> Any:
        """Return an entry of Cholesky's factor. The kernel itself applies that to the normals."""
        return self.state.given(("loading", k, j), moves=True)

    def _keeps_variance(self, k: int) -> bool:
        """Return whether an asset's variance is a part of the state.

        An exercise rule also sees a lone asset's local volatility.
        """
        member, is_seen = self.features.members[k], self.features.on is None and self.features.payoff.sizes.basis
        return member.factors == 2 or bool(member.reads_table and is_seen)

    def levels(self) -> list[Any]:
        """Return each asset's level, in its own step's terms."""
        return [self.state["level", k] for k in self.assets]

    def _weighted(self) -> list[Any]:
        return [self.tracer.moving_with(self.state["level", k], self.state["weighted", k]) for k in self.assets]

    def logarithms(self, levels: Sequence[Any]) -> list[Any]:
        pairs = zip(self.features.members, levels, strict=True)
        return [level if member.logarithmic else np.log(np.maximum(level, TINY)) for member, level in pairs]

    def _parts(self, levels: Sequence[Any]) -> list[Any]:
        weights, logarithms = [self.state.given((k, "weight")) for k in self.assets], self.logarithms(levels)
        pairs = zip(weights, logarithms, strict=True)
        return [weight * np.exp(x) if self.features.on == On.BASKET else weight + x for weight, x in pairs]

    def level(self, levels: Sequence[Any]) -> Any:
        """Return what the payoff is on."""
        if not (on := self.features.on):
            return levels[0] if on is None else self.tracer.lifted(0)
        return reduce({On.BASKET: np.add, On.WORST: np.minimum, On.BEST: np.maximum}[on], self._parts(levels))

    def _of_leader(self, levels: Sequence[Any], values: Sequence[Any]) -> Any:
        found: Any = 0
        for part, value in zip(self._parts(levels), values, strict=True):
            found = np.where(part == self.level(levels), value, found)
        return found

    def variance(self) -> Any:
        """Return what an exercise rule knows of the variances."""
        own = [self.state["variance", k] if self._keeps_variance(k) else 0 for k in self.assets]
        is_mean = self.features.on is None or self.features.on <= On.BASKET
        return sum(own) / len(own) if is_mean else self._of_leader(self.levels(), own)

    def _move(self, starts: Sequence[Any], ends: Sequence[Any], variances: Sequence[Any]) -> Bridge | None:
        if self.features.bridging == "NOTHING":
            return None
        variance = variances[0]
        if self.features.on is not None:
            each = zip(self.features.members, starts, variances, strict=True)
            variances = [v if member.logarithmic else v / np.maximum(x * x, TINY) for member, x, v in each]
            variance = self._of_leader(ends, variances)
        if self.features.on == On.BASKET:
            sizes = [part * np.sqrt(v) for part, v in zip(self._parts(ends), variances, strict=True)]
            variance = sum(sum(sizes[k] * self._loading(k, j) for k in self.assets[j:]) ** 2 for j in self.assets)
        return Bridge(self.level(starts), self.level(ends), np.maximum(variance, TINY))

    def start(self) -> None:
        for k in self.assets if self.features.on is not None else ():  # the kernel sets these before each step
            self.state["shock", k] = self._own(k, "shift")
        for k, member in enumerate(self.features.members):
            shift = self._own(k, "shift")
            self.state["level", k] = shift if member.logarithmic else np.exp(shift)
            if self.features.is_stepped:
                self.state["weighted", k] = self.state["level", k]
            if self._keeps_variance(k):
                self.state["variance", k] = self._own(k, "first_variance")
        self.state["score", "spot"] = self.state["score", "jumps"] = 0

    def _normals(self, k: int) -> tuple[list[Any], Any]:
        """Return the normals of an asset's step, and the one that is its variance's own."""
        members, noise = self.features.members, self.state.noise
        if self.features.on is None:
            return [noise(f) for f in range(members[0].factors)], None
        z = self.state["shock", k]
        if members[k].factors == 1:
            return [z], None
        other, rho, rest = noise(len(members) + sum(m.factors - 1 for m in members[:k])), *self._rotation(k)
        return [rho * z + rest * other, rest * z - rho * other], other

    def _rotation(self, k: int) -> tuple[Any, Any]:
        return self._own(k, "spot_rho"), self._own(k, "complement")

    def _step(self, k: int, level: Any) -> tuple[Any, Any, Any]:
        member, state = self.features.members[k], self.state
        variance = state["variance", k] if member.factors == 2 else 0
        given = (_Coefficients(state, k, member.fixed), self._normals(k)[0], None, *[None] * member.reads_table)
        end, variance, moved = member.step(level, variance, *given)
        if self.features.jumps[k]:
            count, sizes = (state.noise(self.features.noise(name, k)) for name in ("jumps", "sizes"))
            end = end + (count * self._own(k, "jump_mean") + sizes * self._own(k, "jump_vol"))
        return end, variance, moved

    def _weigh(self, k: int, end: Any) -> Any:
        """Move a share of this level's derivative into the likelihood ratio, through its last normal alone."""
        state, held, (normals, other) = self.state, self.tracer.held, self._normals(k)
        slopes = self.tracer.slopes(end, normals[-1:] if other is None else normals)
        precision = state.noise(self.features.noise("precision", k))
        if self.features.on is None:
            weight, pace = normals[-1], slopes[-1]
        elif other is None:
            weight, pace = precision, slopes[-1] * (self._loading(k, k) / held(self._loading(k, k)))
        else:
            rho, rest = self._rotation(k)
            along, across = held(rest) * self._loading(k, k) / held(self._loading(k, k)), -held(rho)
            weight = rest * precision - rho * other
            pace = held(slopes[0]) * (rho * along + rest * across) + slopes[1] * (rest * along - rho * across)
        if self.features.members[k].factors == 1:
            share, rate = state.share, state.share / slopes[-1]
        else:
            rate = slopes[-1] / (
                slopes[-1] ** 2 + (1 / state.share - (1 - LAST_CHANCE)) * state.given((k, "usual_variance"))
            )
            share = rate * slopes[-1]
        state["score", "spot"] += held(rate) * (held(weight) * end - pace)
        state["weighted", k] = held(1 - share) * end
        return self.tracer.moving_with(end, state["weighted", k])

    def step(self) -> tuple[Bridge | None, Bridge | None]:
        """Take one step. Return the move that a bridge sees, and the weighted one."""
        state, starts, weighted = self.state, self.levels(), None
        ends, variances, moved = zip(*(self._step(k, level) for k, level in enumerate(starts)), strict=True)
        if self.features.is_stepped:
            before = self._weighted()
            after, _, their = zip(*(self._step(k, level) for k, level in enumerate(before)), strict=True)
            weighted = self._move(before, [self._weigh(k, after[k]) for k in self.assets], their)
        for k in self.assets:
            state["level", k] = ends[k]
            if self.features.on is not None:
                state["shock", k] = 0
            if self._keeps_variance(k):
                state["variance", k] = variances[k]
            if self.features.jumps[k]:  # the logarithm of Poisson's chance of this count
                mean = self._own(k, "step_jumps")
                state["score", "jumps"] += state.noise(self.features.noise("jumps", k)) * np.log(mean) - mean
        return self._move(starts, ends, moved), weighted

    def _after_dividend(self, k: int, level: Any) -> Any:
        logarithmic = self.features.members[k].logarithmic
        spot = (np.exp(level) if logarithmic else level) * self._own(k, "keeps") - self._own(k, "cash")
        return np.log(np.maximum(spot, TINY)) if logarithmic else np.maximum(spot, 0)

    def pay_dividends(self) -> None:
        for k, weighted in enumerate(self._weighted()) if self.features.is_stepped else ():
            self.state["weighted", k] = self._after_dividend(k, weighted)
        for k, level in enumerate(self.levels()):
            self.state["level", k] = self._after_dividend(k, level)
