"""Alpert's hybrid Gauss-trapezoidal rule (1999), which keeps the trapezoid's accuracy up to the end of a range."""

from __future__ import annotations

from fractions import Fraction
from functools import cache
from math import comb

import numpy as np

from gpupricer.base.arrays import Array


@cache
def end_rule(count: int, skipped: int) -> tuple[Array, Array]:
    """Return the places, in cells from the end, and the weights of `count` nodes that stand in for the first `skipped`
    even ones. They are Gauss's for the moments B(r + 1, skipped) / (r + 1) of Bernoulli's polynomials.
    """
    numbers = [Fraction(1)]
    for n in range(1, 2 * count + 1):
        numbers.append(-sum((comb(n + 1, k) * numbers[k] for k in range(n)), Fraction(0)) / (n + 1))
    row = [
        sum((comb(n, k) * numbers[k] * skipped ** (n - k) for k in range(n + 1)), Fraction(0)) / n
        for n in range(1, 2 * count + 1)
    ]
    # Chebyshev's algorithm for the three-term recurrence, in fractions, since it would lose every digit of a float.
    before, diagonal, squares = [Fraction(1)] + [Fraction(0)] * (2 * count + 1), [], []
    for _ in range(count):
        diagonal.append(row[1] / row[0] - before[1] / before[0])
        squares.append(row[0] / before[0])
        ahead = (row[n] - diagonal[-1] * row[n - 1] - squares[-1] * before[n] for n in range(2, len(row)))
        before, row = row, list(ahead)
    roots = np.sqrt(np.array(squares, float))
    places, vectors = np.linalg.eigh(np.diag(np.array(diagonal, float)) + np.diag(roots[1:], -1))
    return places, (roots[0] * vectors[0]) ** 2
