"""A basis for least squares that knows nothing of the payoff: polynomials in standardised features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpupricer.core.arrays import Array
from gpupricer.tracing import Regression

MOST_STATES = 8
"""So many of a payoff's states are features, beside what exercise pays, the spot and the variance."""
REACH = 3
"""Features are squashed into this many deviations, so that a few far paths cannot bend the fit."""


def _basis(
    spot: Any, variance: Any, state: Mapping[str, Any], terms: Any, value: Any, learned: Sequence[Any]
) -> tuple[Any, Any, list[Any]]:
    """Exercise cannot be best where it pays no more than waiting does on the worst path."""
    least, squash, *moments = learned
    features = []
    for raw, mean, weight in zip([value, spot, variance, *state.values()], moments[::2], moments[1::2], strict=False):
        z = (np.where(np.isfinite(raw), raw, 0) - mean) * weight
        features.append(z / np.sqrt(1 + squash * z * z))
    x, s, v, *states = features
    products = [x * x, x * x * x, x * s, s * s, s * s * s, (s * s) * (s * s), v * v, v * s]
    return 1, value > least, [1, *features, *products, *(z * other for z in states for other in (z, s))]


def _learn(least: Array, products: Array | None, features: int) -> Array:
    learned = np.zeros((len(least), 2 + 2 * features))
    learned[:, 0], learned[:, 3::2] = least, 1
    if products is not None:
        own, count = slice(1, 1 + features), np.maximum(products[:, :1, 0], 1)
        mean, square = products[:, own, 0] / count, np.diagonal(products, axis1=1, axis2=2)[:, own] / count
        variance = square - mean * mean
        learned[:, 1], learned[:, 2::2] = REACH**-2, mean
        learned[:, 3::2] = np.where(variance > 1e-12 * square, variance, np.inf) ** -0.5
    return learned


def standardised(states: int) -> Regression:
    features = 3 + min(states, MOST_STATES)
    return Regression(_basis, 2 + 2 * features, partial(_learn, features=features))
