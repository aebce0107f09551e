"""The NumPy form of special.cu."""

from __future__ import annotations

from scipy.special import chndtr, log_ndtr

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.analytic.kernels import SPECIAL


def items_at_once(launch: Launch) -> float:
    return 2**14


def run(first: int, last: int, *, function: int, values: Array, **given: Array) -> None:
    x, k, centre = (given[name][first:last] for name in ("x", "k", "lambda"))
    values[first:last] = log_ndtr(x) if function == SPECIAL.constant("LOG_NORMAL_CDF") else chndtr(x, k, centre)
