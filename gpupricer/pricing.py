"""`price`: the value of every trade that the arguments broadcast to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from gpupricer.backends.runner import Progress
from gpupricer.base import checks
from gpupricer.engines.job import Job
from gpupricer.marketdata.markets import Sticky
from gpupricer.marketdata.values import Market
from gpupricer.methods import METHODS, Method
from gpupricer.models import Correlated, Model
from gpupricer.result import Result
from gpupricer.valuation.broadcast import Contract, broadcast
from gpupricer.valuation.dispatch import price_trades
from gpupricer.valuation.results import result_of


def price(
    option: Contract,
    market: Market | Sequence[Market],
    model: Model | Correlated | None = None,
    method: Method | None = None,
    *,
    tol: float | None = None,
    greeks: bool = False,
    sticky: str | None = None,
    dtype: Any = "auto",
    backend: str | None = None,
    threads: int | None = None,
    progress: Callable[[float, int], None] | None = None,
) -> Result:
    """Price every trade that the arguments broadcast to.

    Parameters
    ----------
    option : Option, Autocallable, Script or Forward
    market : Market
        Or under `Correlated`, a list with one for each asset.
    model : Model
        A `Forward` needs none.
    method : Analytic, MonteCarlo, PDE or Tree, optional
        None picks, for each trade, the fastest engine that meets `tol`.
    tol : float, optional
        The error allowed, as a share of the spot, or of a digital's cash; 1e-5 by default. Monte Carlo without it runs
        a fixed number of paths.
    greeks : bool
    sticky : {"strike", "moneyness", "local_vol"}, optional
        What the Greeks hold fixed on a surface: the implied volatility at each strike, or at each strike over the spot,
        or the local volatility. The default is the first under `BlackScholes`, and otherwise the last. Under
        `StochasticLocalVol`, the last holds the leverage fixed.
    dtype : {"auto", "float64", "float32"}
        The arithmetic of paths, grids and trees. Results are always float64. "auto" is float64, but on a workstation
        GPU float32 for each trade whose rounding is under a tenth of its `tol` or its error.
    backend : {"cuda", "native", "numpy"}, optional
        One that is named works or raises `BackendError`. By default it is the best that works.
    threads : int, optional
        Of the CPU; all usable cores by default.
    progress : callable, optional
        Called with the trades' worth of work done so far, and the number of trades.

    Returns
    -------
    Result

    Raises
    ------
    InvalidInput
        For a bad value.
    Unsupported
        For a trade that the method cannot price.

    Examples
    --------
    >>> options = gp.Option([["call"], ["put"]], strike=[95, 105], expiry=0.5)
    >>> gp.price(options, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(2)
    array([[9.87, 4.58],
           [2.53, 6.99]])
    """
    checks.instance("method", method, *METHODS, type(None))
    trades, shape, xp = broadcast(option, market, model, sticky=Sticky.code(sticky) * bool(greeks))
    job = Job.of(tol, greeks, dtype, backend, threads)
    if progress is not None:
        job = replace(job, progress=Progress(progress, trades.size))
    return result_of(price_trades(trades, method, job, xp), trades, shape)
