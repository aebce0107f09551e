"""`calibrate`: the Heston or CEV parameters that best fit quoted prices, in implied volatility."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, Numbers
from gpupricer.batch import MODEL_CODES
from gpupricer.checks import subscript
from gpupricer.contracts import Option
from gpupricer.engines import curves
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput, Unsupported
from gpupricer.implied import OUTCOME_NAMES, invert, invert_european, quoted_trades
from gpupricer.market import Market
from gpupricer.methods import Analytic
from gpupricer.models import CEV, Heston
from gpupricer.pricing import price_trades
from gpupricer.trades import Trades

ONLY_EUROPEANS = "calibration takes European calls and puts, with no barrier and no discrete dividend"
TOL = 1e-10
MOST_EVALUATIONS = 100
GOOD_FIT = 1e-5
"""A root-mean-square miss in volatility that no other start could improve on."""
NOISE = 1e-8
"""A time value below this share of the spot says too little about the volatility to weigh in a fit."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """The arrays have the quotes' shape."""

    model: Heston | CEV
    errors: Array
    """The model's implied volatility less the market's, in volatility points: 1 is 1%."""
    converged: bool
    strike: Array
    expiry: Array
    market_vol: Array

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))


class _Search(NamedTuple):
    columns: Callable[[Array], dict[str, Any]]
    """The model's fields, from the unknowns."""
    starts: Array
    bounds: tuple[list[float], list[float]]


def _search(model: type, trades: Trades, vols: Array) -> _Search:
    """Starts from the volatility nearest the money, at the shortest and the longest expiry."""
    distance = np.abs(np.log(trades.strike / trades.spot))
    short, long = (max(vols[np.lexsort((distance, way * trades.expiry))[0]], 0.01) for way in (1, -1))
    if model is CEV:  # the unknown is the volatility at the spot, which moves little with beta
        spot = float(np.median(trades.spot))
        starts = [[short, beta] for beta in (0.5, -1.0, 1.5)]
        return _Search(
            lambda x: {"vol": x[0] * spot ** (1 - x[1]), "beta": x[1]}, np.array(starts), ([1e-3, -10], [10, 5])
        )
    shapes = [(kappa, xi * long, rho) for kappa, xi in ((2, 2), (0.5, 1.5), (5, 5)) for rho in (-0.6, 0.0)]
    starts = [[short**2, kappa, long**2, xi, rho] for kappa, xi, rho in shapes]
    names, bounds = ("v0", "kappa", "theta", "xi", "rho"), ([1e-5, 0, 0, 0, -0.999], [25, 50, 25, 10, 0.999])
    return _Search(lambda x: dict(zip(names, x, strict=True)), np.array(starts), bounds)


def fit(model: type, trades: Trades, vols: Array, job: Job) -> Calibration:
    """The trades are plain Europeans, and `vols` their implied volatilities."""
    from scipy.optimize import least_squares

    trades = curves.flattened(trades).renumbered()
    forward = trades.spot * np.exp((trades.rate - trades.dividend_yield) * trades.expiry)
    trades = trades.replace(sign=np.where(trades.strike > forward, 1.0, -1.0), foreign=0.0, vol=0.0)
    if trades.size < (unknowns := len(dataclasses.fields(model))):
        raise InvalidInput(f"there are {trades.size} usable quotes, but {model.__name__} needs {unknowns} or more")
    search = _search(model, trades, vols)
    time_value = price_trades(trades.replace(vol=vols), None, job).values.price
    weights = np.minimum(time_value / (NOISE * trades.spot), 1)

    def misses(points: Array) -> Array:
        """A row for each point, all priced in one batch."""
        copies = trades.take(np.tile(np.arange(trades.size), len(points))).renumbered()
        fields = search.columns(np.repeat(points, trades.size, axis=0).T.copy())
        prices = price_trades(copies.replace(model=float(MODEL_CODES[model]), **fields), Analytic(), job).values.price
        with np.errstate(all="ignore"):
            return np.nan_to_num(invert_european(copies, prices, job)[0], nan=10).reshape(len(points), -1) - vols

    def jacobian(x: Array) -> Array:
        steps = 1e-6 * (np.abs(x) + 0.01)
        rows = misses(np.vstack([x, x + np.diag(steps)])) * weights
        return ((rows[1:] - rows[0]) / steps[:, None]).T

    starts, results = np.clip(search.starts, *search.bounds), []
    for start in starts[np.argsort(((misses(starts) * weights) ** 2).sum(axis=1))[:3]]:
        options = {"x_scale": "jac", "max_nfev": MOST_EVALUATIONS, "gtol": 1e-12}
        results.append(least_squares(lambda x: misses(x[None])[0] * weights, start, jacobian, search.bounds, **options))
        costs = sorted(result.cost for result in results)
        if 2 * costs[0] < trades.size * GOOD_FIT**2 or (len(costs) > 1 and costs[1] < costs[0] * (1 + 1e-4)):
            break
    best = min(results, key=lambda result: result.cost)
    if not best.success:
        warnings.warn(
            f"the calibration did not converge in {MOST_EVALUATIONS} steps: its model is the best found", stacklevel=3
        )
    fitted = model(**{name: float(value) for name, value in search.columns(best.x).items()})
    return Calibration(fitted, 100 * misses(best.x[None])[0], bool(best.success), trades.strike, trades.expiry, vols)


def calibrate(
    model: type[Heston] | type[CEV],
    option: Option,
    market: Market,
    prices: Numbers,
    *,
    backend: str | None = None,
    threads: int | None = None,
) -> Calibration:
    """Fit `gp.Heston` or `gp.CEV` to the prices of European calls and puts, by least squares. It needs no guess."""
    if model not in (Heston, CEV):
        raise InvalidInput(f"model is {model!r}, but must be the class Heston or CEV")
    trades, quotes, shape, _ = quoted_trades(prices, option, market)
    if any(not kind.plain or kind.payoff for kind, _ in trades.by_kind()):
        raise Unsupported(ONLY_EUROPEANS)
    job = Job.of(TOL, False, "float64", backend, threads)
    vols, outcomes = invert(trades, quotes, job)
    for place in np.flatnonzero(outcomes)[:1]:
        reason = OUTCOME_NAMES[outcomes[place]].replace("_", " ")
        raise InvalidInput(
            f"prices{subscript(place, shape)} is {float(quotes[place])!r}, which has no implied volatility: {reason}"
        )
    flat = fit(model, trades, vols, job)
    strike, expiry, market_vol = (column.reshape(shape) for column in (flat.strike, flat.expiry, flat.market_vol))
    return Calibration(flat.model, flat.errors.reshape(shape), flat.converged, strike, expiry, market_vol)
