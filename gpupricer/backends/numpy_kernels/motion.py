"""The NumPy form of motion.h. Arrays have a row for each mirror and a column for each sample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpupricer.backends.numpy_kernels.philox import Draws
from gpupricer.core.arrays import Array, tiny
from gpupricer.core.dynamics import Scheme


@dataclass
class State:
    scheme: Scheme
    draws: Draws
    level: Array
    variance: Array

    def take_step(self, coefficients: Any, table: Array, step: int, normals: Iterator[Array]) -> Any:
        """Move the state, and return the variance of the level's move."""
        signs = np.array([[1], [-1]], self.level.dtype)[: len(self.level)]
        shocks, draw = [signs * next(normals) for _ in range(self.scheme.factors)], partial(self.draws.between, step)
        given = (coefficients, shocks, draw, table) if self.scheme.table else (coefficients, shocks, draw)
        self.level, self.variance, variance = self.scheme.step(self.level, self.variance, *given)
        return variance

    def pay_dividend(self, period: Any) -> None:
        spot = np.exp(self.level) if self.scheme.logarithmic else self.level
        spot = np.maximum(spot * period["dividend_keeps"] - period["dividend_cash"], 0)
        self.level = np.log(np.maximum(spot, tiny(spot))) if self.scheme.logarithmic else spot
