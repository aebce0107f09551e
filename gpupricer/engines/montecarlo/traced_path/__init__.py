"""Writes the stages of a path for kernels/paths/adjoint.cu, from a payoff's trace and the NumPy form of each step.

A payoff that jumps is cut in two. One part has ramps for its steps, and is differentiated along the path. The rest is
0 but near a step, and is weighted by a likelihood ratio. The sum has no bias, however wide the ramps are.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from gpupricer.engines.montecarlo.bridge import Bridge
from gpupricer.engines.montecarlo.multi_asset import FEW_ASSETS, bit_mask
from gpupricer.engines.montecarlo.traced_path.contract import Contract
from gpupricer.engines.montecarlo.traced_path.features import Features
from gpupricer.engines.montecarlo.traced_path.motion import Motion
from gpupricer.tracing.reverse import Differentiator
from gpupricer.tracing.smoothing import Logic, Ramps
from gpupricer.tracing.stages import RESULT, Stages, State, reversed_stages

__all__ = ["EVENTS", "Adjoint", "Features", "adjoint_of"]
EVENTS = {"dividend": "has_dividend", "monitoring": "observed", "fixing": "fixing", "exercise": "exercisable"}
"""The stages that a date may have, in order, each with its flag in a period."""
WIDEST_GAP = 1e15


class _Path:
    """With a payoff that jumps, the `plain` contract sees the weighted levels, and the `smooth` one what they lack."""

    def __init__(self, tracer: Differentiator, features: Features, first_ramp: int) -> None:
        self.state = state = State(tracer)
        self.features, self.motion, self.logic = features, Motion(state, features), Logic(tracer, features.logarithmic)
        self.plain, self.smooth = Contract("plain", state, features, self.logic), None
        if features.is_stepped:

            def ramp(k: int) -> tuple[Any, Any]:
                return state.given(("slope", first_ramp + k)), state.given(("middle", first_ramp + k))

            self.smooth = Contract("smooth", state, features, Ramps(tracer, features.logarithmic, ramp), False)

    def _views(self) -> list[tuple[Contract, tuple[Any, list[Any]]]]:
        """Return each contract, with the level and the assets that it sees on a date.

        By then the weighted levels stand still.
        """
        levels, held = self.motion.levels(), self.state.tracer.held
        level, assets = self.motion.level(levels), self.motion.logarithms(levels)
        if self.smooth is None:
            return [(self.plain, (level, assets))]
        return [(self.plain, (held(level), list(map(held, assets)))), (self.smooth, (level, assets))]

    def start(self) -> None:
        self.motion.start()
        for contract, _ in self._views():
            contract.start()

    def step(self) -> None:
        move, weighted = self.motion.step()
        assets = self.motion.logarithms(self.motion.levels())
        if move:
            self.plain.watch(weighted or move, assets)
        if move and weighted and self.smooth:
            pairs = zip(move, weighted, strict=True)
            self.smooth.watch(
                Bridge(*(self.state.tracer.moving_with(own, own - other) for own, other in pairs)), assets
            )

    def dividend(self) -> None:
        if self.features.dividends:
            self.motion.pay_dividends()

    def monitoring(self) -> None:
        features = self.features
        is_checked = features.barrier_steps or features.dividends or features.window
        for contract, view in self._views() if is_checked and (features.lower or features.upper) else ():
            contract.observe(*view)

    def fixing(self) -> None:
        for contract, view in self._views():
            contract.fix(*view)

    def exercise(self) -> None:
        if self.features.payoff.sizes.basis:
            leaves = self.plain.decide(*self._views()[0][1], self.motion.variance())
            for contract, view in self._views():
                contract.exercise(leaves, *view)

    def finish(self) -> None:
        state, held = self.state, self.state.tracer.held
        values = [contract.value(*view) for contract, view in self._views()]
        (plain, _), (smooth, control) = values[0], values[-1]
        result = plain - control + held(plain - control - state.given("mean")) * self._score("jumps")
        state[RESULT] = result + smooth + held(plain - smooth) * self._score("spot") if self.smooth else result

    def _score(self, name: str) -> Any:
        return self.state.tracer.moving_with(0, self.state["score", name])


@dataclass(frozen=True)
class Adjoint:
    source: str
    features: Features = field(compare=False)
    stages: Stages = field(compare=False)
    ramps: tuple[bool, ...] = field(compare=False)
    """For each inequality, whether a gap of 0 satisfies it. A trial adds up its gaps, their squares and their zeros."""

    @property
    def noises(self) -> int:
        return self.features.noise("precision", self.features.shocks * self.features.is_stepped)

    @property
    def lines(self) -> int:
        """Those of a payoff that needs about as many registers, and as long to compile."""
        longest = max(len(self.stages.stages[name].backward.lines) for name in ("step", *EVENTS))
        return longest // 2 + 80 * (self.features.shocks > 1) + self.features.shocks**2 // 4

    def __str__(self) -> str:
        members = self.features.members
        return f"{self.features.payoff} on {len(members)} ({', '.join(map(str, dict.fromkeys(members)))})"


def _is_number(name: Hashable) -> bool:
    return isinstance(name, tuple) and name[0] not in ("weighted", "score")


@cache
def adjoint_of(features: Features) -> Adjoint:
    tracer, states, ramps = Differentiator(), dict[str, State](), list[bool]()
    for name in ("start", "step", *EVENTS, "finish"):
        getattr(path := _Path(tracer, features, len(ramps)), name)()
        states[name] = path.state
        for gap, or_equal in path.logic.gaps:
            bounded = np.minimum(np.maximum(gap, -WIDEST_GAP), WIDEST_GAP)
            path.state.measured += [bounded, bounded * bounded, gap == 0]
            ramps.append(or_equal)
    jumping = [k for k, jumps in enumerate(features.jumps) if jumps]
    first_numbers = [states["step"].given((k, "step_jumps"), True) for k in jumping]
    stages = reversed_stages(states, _is_number, first_numbers, features.lean_tape)
    constants = (
        f"#define MANY_ASSETS {len(features.members) > FEW_ASSETS:d}\n"
        f"constexpr int FACTORS = {features.factors}, ASSETS = {len(features.members)}, CLOCKS = {len(jumping)};\n"
        f"constexpr uint64 JUMPING_ASSETS = {bit_mask(features.jumps)};\n"
        f"constexpr int SHOCKS = {features.shocks}, PRECISIONS = {features.shocks * features.is_stepped};\n"
        f"constexpr bool DRAWS_EXTREME = {features.bridging == 'EXTREME':d};\n"
    )
    return Adjoint(constants + stages.source, features, stages, tuple(ramps))
