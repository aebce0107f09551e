"""`risk`: a price's derivative by every number of its market and its model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpupricer.backends.runner import Progress
from gpupricer.base import checks
from gpupricer.base.arrays import Array, namespace, to_host
from gpupricer.base.fields import CURVES
from gpupricer.engines.job import Job
from gpupricer.engines.risk_factors import SHARED, RiskFactors
from gpupricer.marketdata.markets import Sticky
from gpupricer.marketdata.values import Curve, Market
from gpupricer.methods import METHODS, Method
from gpupricer.models import BlackScholes, Correlated, Model
from gpupricer.result import Result
from gpupricer.trades.batch import Trades
from gpupricer.trades.surface_vols import surface_strikes
from gpupricer.valuation.broadcast import Contract, broadcast
from gpupricer.valuation.dispatch import price_trades
from gpupricer.valuation.quanto_risk import through_drifts
from gpupricer.valuation.results import result_of
from gpupricer.volatility.surface import Surface
from gpupricer.volatility.surface_slopes import vol_slopes


@dataclass(frozen=True, eq=False, repr=False)
class Risk(Result):
    """A `Result` with the price's gradient.

    Attributes
    ----------
    price, error, status, method, delta, gamma, vega, theta, rho
    delta_error, gamma_error, vega_error, theta_error, rho_error
        As in `Result`.
    gradient : dict of ndarray
        The derivative by each number of the market and the model, under its argument's name, per 1.00 of it. A `Curve`
        and the `dividends` add a last axis, and a `Surface` (key ``vol``) two. With several assets the keys are
        ``spot[0]``, ``vol[1]`` and so on, with one ``rate``, and ``correlation`` is a matrix whose entry moves a
        pair's two entries together. A quanto adds ``quanto_rate``, ``quanto_vol`` and ``quanto_correlation``, and an
        asset with a rate of its own ``rate[1]`` and so on.
    gradient_error : dict of ndarray
        The error of each, as `error` is the price's.

    Examples
    --------
    >>> sorted(gp.risk(gp.Option("call", 100, 1), gp.Market(100, 0.05), gp.BlackScholes(0.2)).gradient)
    ['dividend_yield', 'rate', 'spot', 'vol']
    """

    gradient: dict[str, Any] = field(default_factory=dict)
    gradient_error: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Risk{super().__repr__().removeprefix('Result')[:-1]}, gradient={self.gradient})"


def _through_surface(trades: Trades, surface: Surface, by_vol: Array) -> Array:
    """Spread each trade's derivative by the one volatility that it has read over the surface's points."""
    host = trades.moved_to(np)
    weights = vol_slopes(surface, surface_strikes(host), host.expiry)
    return by_vol[..., None] * namespace(by_vol).asarray(np.stack([weights, np.abs(weights)]))


def _has_drift_curve(asset: Trades, name: str) -> bool:
    """Return whether a quanto has made a curve of this number, though the user gave none."""
    return asset.uses("has_own_rate") and asset.uses(CURVES.get(name, ""))


def _by_name(
    trades: Trades, factors: RiskFactors, gradient: Array, markets: Sequence[Market], models: Sequence[Model]
) -> Iterator[tuple[str, Array]]:
    """Yield each key's derivatives and their errors, with the axes (which of those, trade, …)."""
    for (k, name), rows in factors.rows.items():
        own, arguments = gradient[:, rows].swapaxes(1, 2), vars(markets[k]) | models[k]._columns()
        given = arguments.get(name)
        if name == "correlation":
            matrix = np.zeros((2, trades.size, len(models), len(models)))
            matrix[..., *np.tril_indices(len(models), -1)] = to_host(own)
            own = namespace(own).asarray(matrix + matrix.swapaxes(2, 3))
        elif isinstance(given, Surface):
            is_local = not isinstance(models[k], BlackScholes) or trades.uses("table")
            own = own.reshape(2, -1, *given.vols.shape) if is_local else _through_surface(trades, given, own)
        elif not (isinstance(given, Curve) or name == "dividends" or _has_drift_curve(trades.asset(k), name)):
            own = own[..., 0]
        yield f"{name}[{k}]" if trades.asset_count and name not in SHARED else name, own


def _argument(key: str, models: Sequence[Model]) -> str:
    """Return a key under the name that its model's argument has."""
    return next(
        (key.removeprefix(model._prefix) for model in models if model._prefix and key.startswith(model._prefix)), key
    )


def risk(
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
) -> Risk:
    """Price every trade, with its derivative by each spot, parameter, point of a curve or a surface, and correlation.

    Paths and one-factor grids take the adjoint, whose cost does not grow with the count of those. docs/risk.md has the
    methods.

    Parameters
    ----------
    option, market, model, method, tol, greeks, sticky, dtype, backend, threads, progress
        As for `price`.

    Returns
    -------
    Risk

    Examples
    --------
    >>> put = gp.Option("put", 100, 1, exercise="american")
    >>> market = gp.Market(100, gp.Curve([0.5, 1, 2], [0.04, 0.05, 0.05]))
    >>> found = gp.risk(put, market, gp.BlackScholes(0.2))
    >>> print(found.gradient["vol"].round(1), found.gradient["rate"].round(0))
    37.5 [-13. -18.   0.]
    """
    checks.instance("method", method, *METHODS, type(None))
    trades, shape, xp = broadcast(option, market, model, keeps_all=True, sticky=Sticky.code(sticky))
    factors = RiskFactors.of(trades)
    job = replace(Job.of(tol, greeks, dtype, backend, threads), risk=factors)
    if progress is not None:
        job = replace(job, progress=Progress(progress, trades.size))
    priced = price_trades(trades, method, job, xp)
    given: tuple[Any, Any] = (
        (market, model.models) if isinstance(model, Correlated) else ([market], [model or BlackScholes(0)])
    )
    result, found = result_of(priced, trades, shape), list[dict[str, Any]]([{}, {}])
    named = dict(_by_name(trades, factors, priced.values.gradient, *given))  # type: ignore[arg-type]
    if any(asset.uses("has_own_rate") for asset in trades.assets_in_turn()):
        raw = broadcast(option, market, model, keeps_all=True, as_given=True)[0].moved_to(np)
        named = through_drifts(raw, {name: to_host(both) for name, both in named.items()}, given[0])
        named = {name: xp.asarray(both) for name, both in named.items()}
    for name, both in named.items():
        name = _argument(name, given[1])
        for table, own in zip(found, both, strict=True):
            table[name] = own.reshape(shape + own.shape[1:]) if shape else own[0]
    return Risk(**vars(result), gradient=found[0], gradient_error=found[1])
