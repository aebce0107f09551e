"""`implied_vol`: the Black-Scholes volatility at which each option is worth its price."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, Numbers
from gpupricer.contracts import Option
from gpupricer.engines.job import Job
from gpupricer.errors import Unsupported
from gpupricer.marketdata.values import Market
from gpupricer.quotes.inversion import NOT_MONOTONE, OUTCOME_NAMES, Outcome, invert, quoted_trades


@dataclass(frozen=True, eq=False, repr=False)
class ImpliedVol:
    """`vol` is NaN wherever `status` is not ok."""

    vol: Any
    _outcomes: Array
    _faults: Callable[[], dict[int, str]] = dict

    @cached_property
    def status(self) -> Any:
        """For each quote: ok, below_lower_bound, above_upper_bound, or not_unique where many volatilities fit."""
        return np.array(OUTCOME_NAMES)[self._outcomes]

    @cached_property
    def message(self) -> Any:
        """For each quote that is not ok: the bound that it breaks, and the likely cause."""
        messages = np.full(np.shape(self._outcomes), "", object)
        for place, fault in self._faults().items():
            messages.flat[place] = f"the price {fault}"
        return messages[()]

    def __getstate__(self) -> dict[str, Any]:
        """Keep the messages in place of the trades that they are worked out from."""
        return vars(self) | {"_faults": partial(dict, self._faults())}

    def __repr__(self) -> str:
        return f"ImpliedVol(vol={self.vol}, status={self.status})"


def implied_vol(
    price: Numbers, option: Option, market: Market, *, backend: str | None = None, threads: int | None = None
) -> ImpliedVol:
    """Invert calls and puts of any exercise, with curves and dividends. All arguments broadcast.

    Parameters
    ----------
    price : array_like
        In each option's own currency.
    option : Option
    market : Market
    backend : {"cuda", "native", "numpy"}, optional
        One that is named works or raises `BackendError`. By default it is the best that works.
    threads : int, optional
        Of the CPU; all usable cores by default.

    Returns
    -------
    ImpliedVol
        `vol` is for a year. A price outside its no-arbitrage bounds gives NaN and a `status` that names the bound, for
        that quote alone.

    Examples
    --------
    >>> found = gp.implied_vol([10.4506, 1], gp.Option("call", 100, 1), gp.Market(100, 0.05))
    >>> print(found.vol.round(4), found.status)
    [0.2 nan] ['ok' 'below_lower_bound']
    """
    trades, quotes, shape, xp = quoted_trades(price, option, market)
    inverse = invert(trades, quotes, Job.of(None, False, "float64", backend, threads))
    if (inverse.outcomes == Outcome.UNSUPPORTED).any():
        raise Unsupported(NOT_MONOTONE)
    vol, outcomes = (column.reshape(shape)[()] for column in (xp.asarray(inverse.vol), inverse.outcomes))
    return ImpliedVol(vol, outcomes, partial(inverse.faults, trades, quotes))
