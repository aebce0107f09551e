"""What the barriers and the payoff make of a path, as in paths.cu, in a form that is traced."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpupricer.engines.montecarlo.bridge import Bridge
from gpupricer.engines.montecarlo.traced_path.features import Features
from gpupricer.tracing import where_needed
from gpupricer.tracing.graph import Routine
from gpupricer.tracing.smoothing import Logic
from gpupricer.tracing.stages import State


class Contract:
    """Its part of the state goes by its `name`. Without `discounts`, the discount factor has no derivative."""

    def __init__(self, name: str, state: State, features: Features, logic: Logic, discounts: bool = True) -> None:
        self._name, self._state, self._features, self._logic = name, state, features, logic
        self._sizes, kinds = features.payoff.sizes, (features.lower, features.upper)
        self._discount, self._step_rate = (state.given(key, discounts) for key in ("discount", "step_rate"))
        self._barriers = [
            state.given(side) if kind else None for side, kind in zip(("lower", "upper"), kinds, strict=True)
        ]
        self._knocks_out, self._knocks_in = "out" in kinds, "in" in kinds
        self._pays_early = bool(features.at_hit or self._sizes.pays_on_dates or self._sizes.basis)
        kept = {"alive": self._knocks_out or self._sizes.basis, "untouched": self._knocks_in, "paid": self._pays_early}
        self._kept: list[Any] = [*filter(kept.get, kept), *range(self._sizes.states)]

    def __getitem__(self, key: Any) -> Any:
        return self._state[self._name, key] if key in self._kept else self._state.tracer.lifted(1)

    def __setitem__(self, key: Any, value: Any) -> None:
        if key in self._kept:
            self._state[self._name, key] = value

    def _run(self, routine: Routine | str, has_steps: bool = True, **known: Any) -> list[Any]:
        def read(kind: str, place: Any) -> Any:
            if kind in known:
                return known[kind] if place is None else known[kind][place]
            return self[place] if kind == "state" else self._state.given((kind, place))

        routine = self._features.payoff.routines[routine] if isinstance(routine, str) else routine
        return self._logic.run(routine, read, has_steps and self._features.payoff_steps)

    def start(self) -> None:
        self["alive"], self["untouched"], self["paid"] = 1, 1, 0
        for k in range(self._sizes.states):
            self[k] = self._state.given(("terms", k))

    def _survive(self, lower: Any, upper: Any, neither: Any) -> Any:
        """Apply the chances of passing each barrier and both. Return the weight that dies."""
        self["untouched"] *= neither
        before = self["alive"]
        if self._knocks_out:
            self["alive"] *= neither if not self._knocks_in else lower if self._features.lower == "out" else upper
        return before - self["alive"]

    def _watch(self, move: Bridge) -> None:
        features, state, (lower, upper) = self._features, self._state, self._barriers
        move = move.skewed_towards(lower, upper, state.given("step_skew")) if features.skews else move
        below, above = (
            state.tracer.lifted(0) if level is None else move.touch(level, side)
            for level, side in ((lower, -1), (upper, 1))
        )
        has_both = features.lower and features.upper
        neither = move.survival(lower, upper, below + above, features.images) if has_both else 1 - (below + above)
        hit = self._survive(1 - below, 1 - above, neither)

        def rebate() -> list[Any]:
            level = lower if features.lower == "out" else upper
            level = np.where(below > above, lower, upper) if features.lower == features.upper else level
            early = state.left - move.touch_time(level)
            return [hit * self._discount * np.exp(self._step_rate * early)]

        if features.at_hit:
            self["paid"] += where_needed(hit > 0, rebate, (), [0])[0]

    def watch(self, move: Bridge, assets: Sequence[Any]) -> None:
        features, state = self._features, self._state
        if features.bridging == "EXTREME":
            draw, skew = state.noise(features.noise("uniform")), state.given("step_skew")
            self.fix(move.extreme(state.given("side"), draw, skew), assets)
        elif features.window:
            before = {key: self[key] for key in ("alive", "untouched", "paid")}
            self._watch(move)
            for key, old in before.items():
                self[key] = np.where(state.given("dormant") == 0, self[key], old)
        else:
            self._watch(move)

    def observe(self, level: Any, _: Any) -> None:
        less = self._logic.less if self._features.barrier_steps else np.less
        lower, upper = self._barriers
        sides = 1 if lower is None else less(lower, level), 1 if upper is None else less(level, upper)
        over, under = map(self._state.tracer.number, sides)
        hit = self._survive(over, under, over * under)
        if self._features.at_hit:
            self["paid"] += hit * self._discount

    def fix(self, level: Any, assets: Sequence[Any]) -> None:
        *memory, payment = self._run("on_date", level=level, assets=assets)
        for k, value in enumerate(memory):
            self[k] = value
        if self._sizes.pays_on_dates:
            self["paid"] += self["alive"] * payment * self._discount

    def decide(self, level: Any, assets: Sequence[Any], variance: Any) -> Any:
        """Stop the path where the rule exercises.

        At the best rule, moving its boundary changes nothing to first order.
        """
        basis, given = self._sizes.basis, self._state.given
        learned = [given(("rules", basis + k)) for k in range(self._sizes.learned)]
        known = {"level": level, "assets": assets, "variance": variance, "learned": learned}
        _, _, candidate, *terms = self._run("decide", False, **known)
        gain = sum(given(("rules", k)) * term for k, term in enumerate(terms))
        return (candidate > 0) & (gain < 0)

    def exercise(self, leaves: Any, level: Any, assets: Sequence[Any]) -> None:
        (value,) = self._run(self._features.payoff.routines["decide"].first(), level=level, assets=assets)
        self["paid"] += np.where(leaves, self["alive"] * value * self._discount, 0)
        self["alive"] = np.where(leaves, 0, self["alive"])

    def value(self, level: Any, assets: Sequence[Any]) -> tuple[Any, Any]:
        """Return the path's value, and that of the control variate."""
        outcome, alive, given = self._run("summarise", level=level, assets=assets), self["alive"], self._state.given
        weight = alive - self["untouched"] if self._knocks_in else alive
        value = weight * self._discount * self._run("at_expiry", outcome=outcome)[0]
        if self._pays_early:
            value += given("rebate") * self["paid"]
        elif self._knocks_out or self._knocks_in:
            value += given("rebate") * self._discount * (1 - alive if self._knocks_out else self["untouched"])
        if not self._features.controlled:
            return value, 0
        return value, given("discount", moves=True) * self._run("control", False, outcome=outcome)[0]
