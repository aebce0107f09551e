"""The NumPy form of barriers.h."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.engines.montecarlo.bridge import Bridge
from gpupricer.engines.montecarlo.numpy_forms.motion import State
from gpupricer.engines.montecarlo.numpy_forms.payoff import Memory
from gpupricer.engines.montecarlo.numpy_forms.philox import Draws
from gpupricer.models.interface import Scheme


class Paths(State):
    def __init__(self, scheme: Scheme, draws: Draws, process: Any, sim: Any, memory: Memory, mirrors: int) -> None:
        full = partial(np.full, (mirrors, len(draws.low)), dtype=draws.real)
        super().__init__(scheme, draws, full(not scheme.logarithmic), full(process["variance"]))
        self.sim, self.memory, self.alive, self.untouched, self.paid = sim, memory, full(1), full(1), full(0)

    def observe(self, discount: float) -> None:
        sim = self.sim
        alive = self.alive * ((self.level > sim["out_lower"]) & (self.level < sim["out_upper"]))
        if sim["rebate_at_hit"]:
            self.paid += (self.alive - alive) * discount
        self.alive = alive
        if sim["knocks_in"]:
            self.untouched *= (self.level > sim["any_lower"]) & (self.level < sim["any_upper"])

    def watch(self, period: Any, bridge: Bridge, steps_left: Any, length: Any, draw: Array | None) -> None:
        """Apply the barriers to one step. With a `draw`, the payoff sees the bridge's extreme."""
        if period["dormant"]:
            return
        sim, whole, skew = self.sim, bridge, period["step_skew"] * length
        if period["step_skew"] and np.isfinite([sim["any_lower"], sim["any_upper"]]).any():
            bridge = bridge.skewed_towards(sim["any_lower"], sim["any_upper"], skew)
        below, above = bridge.touch(sim["any_lower"], -1), bridge.touch(sim["any_upper"], 1)
        if draw is not None:
            self.memory.on_date(extreme := whole.extreme(sim["side"], draw, skew))
            if sim["side"] > 0:
                above = (extreme >= sim["any_upper"]).astype(extreme.dtype)
            else:
                below = (extreme <= sim["any_lower"]).astype(extreme.dtype)
            survival = (1 - below) * (1 - above)
        else:
            has_both = np.isfinite(sim["any_upper"] - sim["any_lower"])
            survival = (
                bridge.survival(sim["any_lower"], sim["any_upper"], below + above) if has_both else 1 - below - above
            )
        lower_out, upper_out = np.isfinite(sim["out_lower"]), np.isfinite(sim["out_upper"])
        if sim["knocks_in"]:
            self.untouched *= survival
            survival = 1 - (below if lower_out else above if upper_out else 0 * below)
        if sim["rebate_at_hit"]:
            hit = self.alive * (1 - survival)
            where, share = np.nonzero(hit > 0), np.zeros_like(hit)
            at_lower = below[where] > above[where] if lower_out and upper_out else lower_out
            share[where] = bridge.at(where).touch_time(np.where(at_lower, sim["out_lower"], sim["out_upper"]))
            share *= (bridge.start > sim["out_lower"]) & (bridge.start < sim["out_upper"])
            early = (steps_left - share * length)[where]
            self.paid[where] += hit[where] * period["discount"] * np.exp(period["step_rate"] * early)
        self.alive *= survival
