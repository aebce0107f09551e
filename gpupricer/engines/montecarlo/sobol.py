"""The tables from which the kernel draws scrambled Sobol points."""

from __future__ import annotations

from collections import deque
from functools import lru_cache
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.engines.montecarlo.kernels import PATHS
from gpupricer.engines.montecarlo.numpy_forms.philox import philox, reverse_bits
from gpupricer.errors import Unsupported, refuse

SCRAMBLES = 16
STUDENT_QUANTILE = 2.131449545559776
"""97.5%, with SCRAMBLES − 1 degrees of freedom."""
MAX_DIMENSIONS = 21201


@lru_cache(maxsize=4)
def point_table(dimensions: int) -> Array:
    """Return, for each dimension, its first points and then its direction numbers (Joe and Kuo's, from SciPy)."""
    from scipy.stats.qmc import Sobol

    directions = reverse_bits(
        Sobol(dimensions, scramble=False, bits=PATHS.constant("SOBOL_BITS"))._sv.astype(np.uint32)
    )
    points = np.zeros((dimensions, 1), np.uint32)
    for bit in range(PATHS.constant("SOBOL_LOW_BITS")):
        points = np.concatenate([points, points ^ directions[:, bit, None]], axis=1)
    return np.concatenate([points, directions], axis=1)


@lru_cache(maxsize=4)
def _bisections(steps: int, dtype: np.dtype[Any]) -> Array:
    """Return the Brownian bridge over unit steps: the end first, then midpoints, breadth first."""
    order, gaps = [(steps, 0, 0, 0.0, 0.0, steps**0.5)], deque([(0, steps)])
    while gaps:
        left, right = gaps.popleft()
        if right - left > 1:
            point = (left + right) // 2
            share = (point - left) / (right - left)
            order.append((point, left, right, 1 - share, share, (share * (right - point)) ** 0.5))
            gaps += [(left, point), (point, right)]
    names = ("point", "left", "right", "left_weight", "right_weight", "deviation")
    return PATHS.records("Bisection", steps, dtype, **dict(zip(names, zip(*order, strict=True), strict=True)))


def tables(origin: Array, steps: int, factors: int, seed: int, dtype: np.dtype[Any]) -> dict[str, Any]:
    """Return the kernel's Sobol arguments. With `steps` at 0 they turn Sobol points off."""
    dimensions = steps * factors
    table = keys = np.zeros(1, np.uint32)
    if dimensions > MAX_DIMENSIONS:
        message = f"{steps} steps need {dimensions} Sobol dimensions, past the limit of {MAX_DIMENSIONS}"
        refuse(True, origin, f"{message}: use sampler 'pseudo'", Unsupported)
    if steps:
        table = point_table(dimensions)
        counter = (*np.indices((SCRAMBLES, dimensions)), 0, PATHS.constant("SCRAMBLING"))
        keys = np.stack(philox(counter, seed)[:2], axis=-1)
    bisections = _bisections(max(steps, 1), dtype)
    return {"sobol_steps": steps, "sobol_table": table, "sobol_keys": keys, "bisections": bisections}
