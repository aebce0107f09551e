"""What the formulas of models and payoffs are given to compute with, on the host or on a device."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, on_device
from gpupricer.engines.analytic import geometric
from gpupricer.engines.analytic.black_scholes import knock_out
from gpupricer.engines.analytic.kernels import SPECIAL
from gpupricer.engines.job import Job
from gpupricer.trades.batch import Trades


@dataclass(frozen=True)
class KernelToolkit:
    """On the host, the special functions are SciPy's."""

    job: Job

    def lognormal(self, trades: Trades, digital: bool) -> Array:
        return knock_out(trades, 0, digital, self.job)[0]

    def geometric(self, trades: Trades) -> Array:
        return geometric.values_of(trades, self.job)[0]

    def _special(self, function: str, cost: float, x: Array, k: Array, centre: Array) -> Array:
        values = self.job.empty(x.size)
        given: dict[str, Any] = {"x": x, "k": k, "lambda": centre, "values": values}
        self.job.run(SPECIAL.variant(), x.size, cost=cost, function=SPECIAL.constant(function), **given)
        return values

    def log_ndtr(self, x: Array) -> Array:
        from scipy.special import log_ndtr

        return self._special("LOG_NORMAL_CDF", 10, x, x, x) if on_device(x) else log_ndtr(x)

    def ndtr(self, x: Array) -> Array:
        from scipy.special import ndtr

        return np.exp(self.log_ndtr(x)) if on_device(x) else ndtr(x)

    def chndtr(self, x: Array, k: Array, centre: Array) -> Array:
        from scipy.special import chndtr

        return self._special("NONCENTRAL_CHI_SQUARE_CDF", 5000, x, k, centre) if on_device(x) else chndtr(x, k, centre)
