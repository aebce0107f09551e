"""The NumPy form of exercise_rule.h."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.numpy_kernels.steps import tiny
from gpupricer.core.arrays import Array


class Decision:
    def __init__(self, rule: Any, spot: Array, variance: Array) -> None:
        sign, strike = rule["sign"], rule["strike"]
        self.payoff = np.maximum(sign * (spot - strike), 0)
        self.unit = np.maximum(np.where(sign > 0, spot, strike), tiny(spot.dtype))
        self.candidate = (self.payoff > 0) & (sign * (spot * rule["spot_carry"] - strike * rule["strike_carry"]) > 0)
        depth, spread = self.payoff / self.unit, np.maximum(variance, 0)
        x, y = 2 * depth / (depth + rule["moneyness_scale"]) - 1, spread / (spread + rule["variance_scale"])
        square = x * x
        self.basis = [np.ones_like(x), x, square, square * x, square * square, y, y * y, x * y, square * y]

    def exercises(self, weights: Array) -> Array:
        return self.candidate & (sum(weight * term for weight, term in zip(weights, self.basis, strict=True)) < 0)
