"""The NumPy form of motion.h. Arrays have a row for each mirror and a column for each sample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, tiny
from gpupricer.engines.montecarlo.multi_asset import MultiAssetScheme
from gpupricer.engines.montecarlo.numpy_forms.assets import Assets
from gpupricer.engines.montecarlo.numpy_forms.payoff import Memory
from gpupricer.engines.montecarlo.numpy_forms.philox import Draws
from gpupricer.models.interface import Scheme


@dataclass
class State:
    scheme: Scheme
    draws: Draws
    level: Array
    variance: Array
    assets: Assets | None = None

    def start_assets(self, coefficients: Any, table: Array) -> None:
        if isinstance(self.scheme, MultiAssetScheme):
            self.assets = Assets(self.scheme, self.draws, coefficients, table, len(self.level))
            self.level, self.variance = self.assets.level(), 0 * self.variance

    def take_step(self, c: Any, table: Array, step: int, normals: Iterator[Array], is_watched: bool = False) -> Any:
        """Move the state, and return the variance of the level's move."""
        signs = np.array([[1], [-1]], self.level.dtype)[: len(self.level)]
        shocks, draw = [signs * next(normals) for _ in range(self.scheme.factors)], partial(self.draws.between, step)
        if self.assets:
            variance = self.assets.move(c, step, shocks, is_watched)
            self.level = self.assets.level() if is_watched else self.level
            return variance
        given = (c, shocks, draw, *[table] * self.scheme.reads_table)
        self.level, self.variance, variance = self.scheme.step(self.level, self.variance, *given)
        return variance

    def reach_date(self, period: Any, c: Any, memory: Memory) -> None:
        if self.assets:
            self.assets.pay_dividends(c)
            self.level, self.variance, memory.assets = self.assets.level(), self.assets.variance(), self.assets.levels
        elif period["has_dividend"]:
            spot = np.exp(self.level) if self.scheme.logarithmic else self.level
            spot = np.maximum(spot * period["dividend_keeps"] - period["dividend_cash"], 0)
            self.level = np.log(np.maximum(spot, tiny(spot))) if self.scheme.logarithmic else spot
