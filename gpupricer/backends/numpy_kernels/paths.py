"""The NumPy form of paths.cu."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gpupricer.backends.catalogue import PATHS
from gpupricer.backends.kernel import Launch
from gpupricer.backends.numpy_kernels.bridge import Bridge
from gpupricer.backends.numpy_kernels.exercise_rule import Decision
from gpupricer.backends.numpy_kernels.philox import WORD, Draws, sobol_normals
from gpupricer.backends.numpy_kernels.steps import State, tiny
from gpupricer.core.arrays import Array

BLOCK_SAMPLES = PATHS.constant("BLOCK_SAMPLES")
ARITHMETIC, GEOMETRIC, EXTREME, FLOATING, EXERCISED = map(
    PATHS.constant, ("ARITHMETIC", "GEOMETRIC", "EXTREME", "FLOATING", "EXERCISED")
)


def items_at_once(launch: Launch) -> float:
    return min(64 / launch.arguments["mirrors"], 4096 / (launch.arguments["sobol_steps"] + 1))


class _Paths(State):
    def __init__(self, scheme: str, model: Any, sim: Any, draws: Draws, mirrors: int) -> None:
        full = partial(np.full, (mirrors, len(draws.low)), dtype=draws.real)
        super().__init__(scheme, model, full(1 if scheme == "EULER" else 0), full(model["v0"]))
        self.sim, self.draws = sim, draws
        self.alive, self.untouched, self.paid, self.summary = full(1), full(1), full(0), full(sim["summary"])
        self.log_sum = full(0)
        self.follows_extreme = sim["underlying"] in (EXTREME, FLOATING)

    def _follow(self, level: Array) -> None:
        self.summary = (np.maximum if self.sim["side"] > 0 else np.minimum)(self.summary, level)

    def _observe(self, discount: float) -> None:
        sim = self.sim
        alive = self.alive * ((self.level > sim["out_lower"]) & (self.level < sim["out_upper"]))
        if sim["rebate_at_hit"]:
            self.paid += (self.alive - alive) * discount
        self.alive = alive
        if sim["knocks_in"]:
            self.untouched *= (self.level > sim["any_lower"]) & (self.level < sim["any_upper"])
        if self.follows_extreme:
            self._follow(self.level)

    def _watch(self, period: Any, step: int, steps_left: int, bridge: Bridge) -> None:
        sim = self.sim
        below, above = bridge.touch(sim["any_lower"], -1), bridge.touch(sim["any_upper"], 1)
        if self.follows_extreme:
            mirrors, samples = np.indices(self.level.shape)
            extreme = bridge.extreme(sim["side"], self.draws.between(step, 2 + mirrors, samples))
            self._follow(extreme)
            if sim["side"] > 0:
                above = (extreme >= sim["any_upper"]).astype(extreme.dtype)
            else:
                below = (extreme <= sim["any_lower"]).astype(extreme.dtype)
            survival = (1 - below) * (1 - above)
        else:
            survival = bridge.survival(sim["any_lower"], sim["any_upper"], below, above)
        lower_out, upper_out = np.isfinite(sim["out_lower"]), np.isfinite(sim["out_upper"])
        if sim["knocks_in"]:
            self.untouched *= survival
            survival = 1 - (below if lower_out else above if upper_out else 0 * below)
        if sim["rebate_at_hit"]:
            hit = self.alive * (1 - survival)
            where = np.nonzero(hit > 0)
            at_lower = below[where] > above[where] if lower_out and upper_out else lower_out
            share = bridge.at(where).touch_time(np.where(at_lower, sim["out_lower"], sim["out_upper"]))
            self.paid[where] += hit[where] * period["discount"] * np.exp(period["step_rate"] * (steps_left - share))
        self.alive *= survival

    def simulate(self, periods: Array, normals: Iterator[Array], rules: Array, weights: Array) -> None:
        step = 0
        for index, period in enumerate(periods):
            for steps_left in range(period["steps"], 0, -1):
                before = self.level
                variance = self.take_step(period, normals, partial(self.draws.between, step))
                if self.sim["continuous"]:
                    variance = np.broadcast_to(np.maximum(variance, tiny(before.dtype)), before.shape)
                    self._watch(period, step, steps_left, Bridge(before, self.level, variance))
                step += 1
            if period["jumps"]:
                spot = np.maximum(self.spot_of(self.level) * period["dividend_keeps"] - period["dividend_cash"], 0)
                self.level = spot if self.scheme == "EULER" else self.log_of(spot)
            if period["observed"] or (period["jumps"] and self.sim["continuous"]):
                self._observe(period["discount"])
            if period["fixing"]:
                if self.sim["underlying"] == ARITHMETIC:
                    self.summary += self.spot_of(self.level)
                self.log_sum += self.log_of(self.level) if self.scheme == "EULER" else self.level
            if period["exercisable"]:
                decision = Decision(rules[index], self.spot_of(self.level), self.variance)
                leaving = self.alive * decision.exercises(weights[index])
                self.paid += leaving * decision.payoff * period["discount"]
                self.alive -= leaving

    def samples(self, payoffs: Array, discount: float) -> Iterator[Array]:
        sim, kind = self.sim, self.sim["underlying"]
        underlying = control = self.spot_of(self.level)
        if kind == ARITHMETIC:
            underlying = self.summary * sim["fixing_weight"]
            control = np.exp(self.log_sum * sim["control_weight"]) * (sim["fixing_weight"] / sim["control_weight"])
        elif kind == GEOMETRIC:
            underlying = np.exp((self.summary + self.log_sum) * sim["fixing_weight"])
        elif self.follows_extreme:
            extreme = np.maximum(self.spot_of(self.summary), 0)
            underlying = extreme if kind == EXTREME else sim["side"] * (extreme - underlying)
        weight = discount * (np.maximum(self.alive - self.untouched, 0) if sim["knocks_in"] else self.alive)
        knocks_out = np.isfinite(sim["out_lower"]) or np.isfinite(sim["out_upper"])
        rebate_weight = discount * (1 - self.alive if knocks_out else self.untouched)
        if sim["rebate_at_hit"] or kind == EXERCISED:
            rebate_weight = self.paid
        for payoff in payoffs:
            amount = np.maximum(payoff["sign"] * (underlying - payoff["strike"]), 0)
            value = weight * ((amount > 0) * payoff["cash"] if sim["digital"] else amount)
            if payoff["rebate"]:
                value += payoff["rebate"] * rebate_weight
            if sim["controlled"]:
                value -= discount * np.maximum(payoff["sign"] * (control - payoff["control_strike"]), 0)
            yield value.mean(axis=0)


def run(first: int, last: int, *, scheme: str, blocks: int, seed: int, mirrors: int, **given: Any) -> None:
    for index in range(first // blocks, (last - 1) // blocks + 1):
        sim, model = given["simulations"][index], given["models"][index]
        begin, end = max(first - index * blocks, 0), min(last - index * blocks, blocks)
        starts = (given["first_block"] + np.arange(begin, end))[:, None] * BLOCK_SAMPLES
        numbers = starts + np.arange(BLOCK_SAMPLES)
        numbers = np.where(numbers < given["samples"], numbers, starts).ravel()
        low = (numbers & WORD).astype(np.uint32)
        draws = Draws(low, (numbers >> 32) + sim["scramble"], seed, model["v0"].dtype)
        normals = draws.normals("PRICING")
        if given["sobol_steps"]:
            keys, factors = given["sobol_keys"][sim["scramble"]], 2 if "HESTON" in scheme else 1
            normals = sobol_normals(given["bisections"], given["sobol_table"], keys, factors, low)

        periods = slice(model["first_period"], model["first_period"] + model["periods"])
        paths = _Paths(scheme, model, sim, draws, mirrors)
        paths.simulate(given["periods"][periods], normals, given["rules"][periods], given["rule_weights"][periods])
        ladder = slice(sim["first_payoff"], sim["first_payoff"] + sim["payoffs"])
        values = paths.samples(given["payoffs"][ladder], given["periods"][periods][-1]["discount"])
        for moments, value in zip(given["moments"][ladder, begin:end], values, strict=True):
            by_block = value.reshape(-1, BLOCK_SAMPLES).astype(np.float64)
            deviations = by_block - by_block[:, :1]
            moments["shift"], moments["sum"] = by_block[:, 0], deviations.sum(axis=1)
            moments["squares"] = (deviations * deviations).sum(axis=1)
