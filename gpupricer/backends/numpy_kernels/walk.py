"""The NumPy form of walk.cu."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from gpupricer.backends.catalogue import WALK
from gpupricer.backends.kernel import Launch
from gpupricer.backends.numpy_kernels.philox import WORD, Draws
from gpupricer.backends.numpy_kernels.steps import State
from gpupricer.core.arrays import Array

SPAN = WALK.constant("TRAINING_SPAN")


def items_at_once(launch: Launch) -> float:
    """A quarter of one simulation's blocks, so that no slice spans two."""
    return launch.arguments["blocks"] // 4


def place_of(first: int, last: int, blocks: int) -> tuple[int, slice]:
    """The simulation and the paths of a slice."""
    simulation, block = divmod(first, blocks)
    return simulation, slice(block * SPAN, (block + last - first) * SPAN)


def run(first: int, last: int, *, scheme: str, start: int, stop: int, seed: int, after: Array, **given: Any) -> None:
    simulation, paths = place_of(first, last, given["blocks"])
    model, step = given["models"][simulation], int(given["steps_before"][simulation])
    values = given["before"][simulation, :, None, paths].copy()
    if start == 0:
        values[0], values[1] = scheme == "EULER", model["v0"]
    state = State(scheme, model, *values)
    draws = Draws(np.arange(paths.start, paths.stop, dtype=np.uint32), WORD, seed, after.dtype)
    normals = draws.normals("TRAINING", step * (2 if "HESTON" in scheme else 1))
    for period in given["periods"][simulation, start:stop]:
        for _ in range(period["steps"]):
            state.take_step(period, normals, partial(draws.between, step))
            step += 1
    after[simulation, :, paths] = state.level[0], state.variance[0]
