"""What pricing returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.methods import METHODS

GREEKS = ("delta", "gamma", "vega", "theta", "rho")
METHOD_NAMES = tuple(method.name for method in METHODS)


class Status(IntEnum):
    OK = 0
    KNOCKED_OUT = 1
    KNOCKED_IN = 2
    EXPIRED = 3
    INEXACT = 4
    INVALID = 5
    UNSUPPORTED = 6


STATUS_NAMES = tuple(status.name.lower() for status in Status)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Prices in the inputs' broadcast shape.

    Attributes
    ----------
    price : ndarray
        For one unit.
    error : ndarray
        In price units: an estimate of the numerical error, a 95% half-width for Monte Carlo, and NaN for a grid or
        tree of given size.
    status, method : ndarray of str
        NumPy's, also for CuPy inputs.
    delta, gamma, vega, theta, rho : ndarray or None
        Per 1.00 of the spot, the volatility and the rate, and per year. None unless they were asked for. Under
        `Correlated`, the first three have a last axis for the assets.
    delta_error, gamma_error, vega_error, theta_error, rho_error : ndarray or None
        The error of each, as `error` is the price's.

    Examples
    --------
    >>> trade = gp.Option("call", 100, 1), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> result = gp.price(*trade, greeks=True)
    >>> print(result.status, result.method, result.delta.round(4))
    ok analytic 0.6368
    """

    price: Any
    error: Any
    _status_codes: Array
    _method_codes: Array
    delta: Any = None
    gamma: Any = None
    vega: Any = None
    theta: Any = None
    rho: Any = None
    delta_error: Any = None
    gamma_error: Any = None
    vega_error: Any = None
    theta_error: Any = None
    rho_error: Any = None

    @cached_property
    def status(self) -> Any:
        """For each trade: ok, knocked_out, knocked_in, expired or inexact."""
        return np.array(STATUS_NAMES)[self._status_codes]

    @cached_property
    def method(self) -> Any:
        """For each trade: analytic, mc, pde or tree."""
        return np.array(METHOD_NAMES)[self._method_codes]

    def to_dict(self) -> dict[str, Any]:
        """Return the price, error, status, method and any Greeks, by name: `pandas.DataFrame` takes those of a flat
        batch.
        """
        names = ("price", "error", "status", "method", *(GREEKS if self.delta is not None else ()))
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return f"Result({', '.join(f'{name}={value}' for name, value in self.to_dict().items())})"
