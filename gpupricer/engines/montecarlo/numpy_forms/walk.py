"""The NumPy form of walk.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.montecarlo.kernels import WALK
from gpupricer.engines.montecarlo.numpy_forms.jumps import Clock
from gpupricer.engines.montecarlo.numpy_forms.motion import State
from gpupricer.engines.montecarlo.numpy_forms.payoff import Memory
from gpupricer.engines.montecarlo.numpy_forms.philox import WORD, Draws
from gpupricer.models.interface import Scheme
from gpupricer.tracing import Program

SPAN, MEMORY = WALK.constant("TRAINING_SPAN"), WALK.constant("MEMORY")


def items_at_once(launch: Launch) -> float:
    """Return a quarter of one simulation's blocks, so that no slice spans two."""
    return launch.arguments["blocks"] // 4


def place_of(first: int, last: int, blocks: int) -> tuple[int, slice]:
    """Return the simulation and the paths of a slice."""
    simulation, block = divmod(first, blocks)
    return simulation, slice(block * SPAN, (block + last - first) * SPAN)


def run(first: int, last: int, *, scheme: Scheme, payoff: Program, start: int, after: Array, **given: Any) -> None:
    simulation, paths = place_of(first, last, given["blocks"])
    process, terms, step = (given[name][simulation] for name in ("processes", "all_terms", "steps_before"))
    values = given["before"][simulation, :, None, paths].repeat(
        1 + given["mirrored"], axis=1
    )  # the last mirror is kept
    kept = slice(MEMORY, MEMORY + payoff.sizes.states)
    if start == 0:
        values[0], values[1], values[kept] = (
            not scheme.logarithmic,
            process["variance"],
            terms[: payoff.sizes.states, None, None],
        )
    draws = Draws(np.arange(paths.start, paths.stop, dtype=np.uint32), WORD, given["seed"], after.dtype)
    state, memory = State(scheme, draws, *values[:MEMORY]), Memory(payoff, scheme.logarithmic, terms, values[kept])
    normals = draws.normals("TRAINING", int(step) * scheme.factors)
    clock = Clock(state, process) if given["jumps"] else None
    state.start_assets(given["coefficients"][simulation, start], given["table"])
    others = state.assets.rows() if state.assets else [(clock, "wait"), (clock, "count")] * bool(clock)
    for (holder, name), value in zip(others, values[len(values) - len(others) :], strict=True) if start else ():
        setattr(holder, name, value)
    for index in range(start, given["stop"]):
        period = given["periods"][simulation, index]
        for _ in range(period["steps"]):
            state.take_step(given["coefficients"][simulation, index], given["table"], step, normals)
            for _ in clock.take_jumps(period) if clock else ():
                pass
            step += 1
        state.reach_date(period, given["coefficients"][simulation, index], memory)
        payment = memory.on_date(state.level, given["dated"][simulation, index]) if period["fixing"] else 0
    rows = [state.level, state.variance, *memory.state, *[payment] * payoff.sizes.pays_on_dates]
    rows += [getattr(holder, name) for holder, name in others]
    for row, value in zip(after[simulation, :, None, paths], rows, strict=True):
        row[...] = np.atleast_2d(value)[-1]
