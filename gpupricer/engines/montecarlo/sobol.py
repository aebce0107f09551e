"""The tables from which the kernel draws scrambled Sobol points."""

from __future__ import annotations

from functools import lru_cache
from importlib.resources import files
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.engines.montecarlo.kernels import PATHS
from gpupricer.engines.montecarlo.numpy_forms.philox import philox, reverse_bits
from gpupricer.errors import Unsupported, refuse

SCRAMBLES, BITS = PATHS.constant("SCRAMBLES"), PATHS.constant("SOBOL_BITS")
JUMPS = PATHS.constant("SOBOL_JUMPS")
STUDENT_QUANTILE = 2.131449545559776
"""97.5%, with SCRAMBLES − 1 degrees of freedom."""
MAX_DIMENSIONS = 21201


def direction_numbers(dimensions: int) -> Array:
    """Return Joe and Kuo's, with a row for each dimension.

    Their polynomials come from SciPy's data file, since importing `scipy.stats` would take a second.
    """
    with np.load(str(files("scipy") / "stats" / "_sobol_direction_numbers.npz")) as data:
        polynomials, first = data["poly"][:dimensions], data["vinit"][:dimensions]
    degrees, rows = np.log2(polynomials).astype(np.int64), np.arange(dimensions)
    numbers = np.pad(first, ((0, 0), (0, BITS - first.shape[1]))).astype(np.int64)
    for bit in range(1, BITS):
        found = numbers[rows, bit - degrees]
        for back in range(1, min(bit, degrees.max()) + 1):
            is_term = (back <= degrees) * (polynomials >> np.maximum(degrees - back, 0) & 1)
            found ^= is_term * numbers[:, bit - back] << back
        numbers[:, bit] = np.where(bit < degrees, numbers[:, bit], found)
    numbers[0] = 1
    return (numbers << BITS - 1 - np.arange(BITS)).astype(np.uint32)


@lru_cache(maxsize=4)
def point_table(dimensions: int) -> Array:
    """Return, for each dimension, its first points and then its direction numbers, all with reversed bits."""
    directions = reverse_bits(direction_numbers(dimensions))
    points = np.zeros((dimensions, 1), np.uint32)
    for bit in range(PATHS.constant("SOBOL_LOW_BITS")):
        points = np.concatenate([points, points ^ directions[:, bit, None]], axis=1)
    return np.concatenate([points, directions], axis=1)


@lru_cache(maxsize=4)
def _keys(dimensions: int, seed: int) -> Array:
    dimension, scramble = np.indices((dimensions, SCRAMBLES))
    return np.stack(philox((scramble, dimension, 0, PATHS.constant("SCRAMBLING")), seed)[:2], axis=-1)


def tables(origin: Array, points: int, factors: int, seed: int, has_jumps: bool = False) -> dict[str, Any]:
    """Return the kernel's Sobol arguments, for paths with at most so many points."""
    if (dimensions := points * factors + 2 * JUMPS * has_jumps) > MAX_DIMENSIONS:
        message = f"{points} steps need {dimensions} Sobol dimensions, past the limit of {MAX_DIMENSIONS}"
        refuse(True, origin, f"{message}: use sampler 'pseudo'", Unsupported)
    if not points:
        return dict.fromkeys(("sobol_table", "sobol_keys"), np.zeros(1, np.uint32))
    dimensions = min(1 << max(dimensions - 1, 127).bit_length(), MAX_DIMENSIONS)  # so that few tables are built
    return {"sobol_table": point_table(dimensions), "sobol_keys": _keys(dimensions, seed)}
