"""A basis for least squares that knows nothing of the payoff: polynomials in standardised features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.tracing import Regression
from gpupricer.tracing.vectors import ranked

MOST_STATES = 8
"""So many of a payoff's states are features, beside what exercise pays, the spot and the variance."""
MOST_RANKED = 5
REACH = 3
"""Features are squashed into this many deviations, so that a few far paths cannot bend the fit."""


def _standardised(raws: list[Any], learned: Sequence[Any]) -> list[Any]:
    """Return the least that waiting pays, and then the features."""
    least, squash, *moments = learned
    pairs = zip(raws, moments[::2], moments[1::2], strict=False)
    scores = ((np.where(np.isfinite(raw), raw, 0) - mean) * weight for raw, mean, weight in pairs)
    return [least, *(z / np.sqrt(1 + squash * z * z) for z in scores)]


def _basis(
    spot: Any, variance: Any, state: Mapping[str, Any], terms: Any, value: Any, learned: Sequence[Any]
) -> tuple[Any, Any, list[Any]]:
    """Return the regression's basis.

    Exercise cannot be best where it pays no more than waiting does on the worst path.
    """
    least, *features = _standardised([value, spot, variance, *state.values()], learned)
    x, s, v, *states = features
    products = [x * x, x * x * x, x * s, s * s, s * s * s, (s * s) * (s * s), v * v, v * s]
    return 1, value > least, [1, *features, *products, *(z * other for z in states for other in (z, s))]


def _several_basis(
    on: int, spots: Any, variance: Any, state: Mapping[str, Any], terms: Any, value: Any, learned: Sequence[Any]
) -> tuple[Any, Any, list[Any]]:
    """Return the regression's basis for several assets.

    The assets that lead a worst-of or a best-of matter most. Of a basket, it is the sum and the first few.
    """
    spots, states = list(spots), list(state.values())[:MOST_STATES]
    if on > 1:
        leading = ranked(spots, MOST_RANKED, on == 3)
    elif on == 1:
        leading = [sum(spots), *spots[:MOST_RANKED]][: min(len(spots), MOST_RANKED)]
    else:
        leading = (
            spots if len(spots) <= MOST_RANKED else [*ranked(spots, 2, True), *ranked(spots, 2, False), sum(spots)]
        )
    least, x, v, *rest = _standardised([value, variance, *leading, *states], learned)
    (a, *others), states = rest[: len(leading)], rest[len(leading) :]
    products = [x * x, x * x * x, (x * x) * (x * x), v * v, v * x, *(z * other for z in states for other in (z, x))]
    products += [z * other for k, z in enumerate(others) for other in (x, *others[: k + 1])]
    products += [z * other for z in others[:2] for other in (x * x, x * z, z * z)]
    products += [z * z * other for z in others[:1] for other in (x * x, x * z, z * z)] + [
        x * x * x * z for z in others[:1]
    ]
    return 1, value > least, [1, x, v, *rest, *products, *([a * a, a * x] if on == 0 else [])]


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


def several(assets: int, states: int, on: int) -> Regression:
    features = 2 + min(assets, MOST_RANKED) + min(states, MOST_STATES)
    return Regression(partial(_several_basis, on), 2 + 2 * features, partial(_learn, features=features))
