"""Differences on uneven nodes, and the tridiagonal systems that they make. The nodes are on the last axis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from gpupricer.base.arrays import Array


def falls(values: Array) -> tuple[Array, Array]:
    """Return the change from each node to the one below and to the one above, and 0 past the ends."""
    padded = np.zeros((*values.shape[:-1], values.shape[-1] + 1), values.dtype)
    np.subtract(values[..., 1:], values[..., :-1], out=padded[..., 1:-1])
    return -padded[..., :-1], padded[..., 1:]


def differences(nodes: Array) -> tuple[Array, ...]:
    """Return the weights of half the curvature, down and up, and then those of the slope."""
    fall, up = falls(nodes)
    down = -fall
    with np.errstate(divide="ignore", invalid="ignore"):
        span = nodes / (down + up)
        weights = (span * (nodes / down), span * (nodes / up), -span * (up / down), span * (down / up))
    for weight in weights:
        weight[..., [0, -1]] = 0
    return weights


def factored(lower: Array, diag: Array, upper: Array) -> Callable[[Array], Array]:
    """Return a solver for the systems along the last axis, which LAPACK takes as one long system."""
    factor, substitute = get_lapack_funcs(("gttrf", "gttrs"), (diag,))

    def sound(values: Array, filler: float) -> Array:
        """Replace what is not finite. What is not finite must not spread to the next system."""
        flat = values.ravel()
        return flat if np.isfinite(flat.sum()) else np.where(np.isfinite(flat), flat, filler)

    # Swapping rows of unlike size would lose the small ones. The transpose's columns are dominant, so it swaps none.
    *factors, _ = factor(sound(upper, 0)[:-1], sound(diag, 1), sound(lower, 0)[1:])
    return lambda rhs: substitute(*factors, sound(rhs, 0), trans="T")[0].reshape(rhs.shape) + 0 * rhs


def chords(nodes: Array, carry: Any, lower_node: Any, upper_node: Any) -> tuple[Array, Array]:
    """Return the weights of a slope along a chord, which avoids an end that the spot drifts away from."""
    number, (fall, rise) = np.arange(nodes.shape[-1]), falls(nodes)
    down = ~((carry > 0) & ((number == 1) | (number == lower_node + 1)))
    up = ~((carry < 0) & ((number == number[-2]) | (number == upper_node - 1)))
    slope = np.zeros_like(nodes)
    np.divide(nodes, up * rise - down * fall, out=slope, where=(number > 0) & (number < number[-1]))
    return -slope * down, slope * up
