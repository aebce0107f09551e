"""`calibrate`: the parameters of a model that best fit quoted prices, in implied volatility."""

from __future__ import annotations

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, Numbers
from gpupricer.contracts import Option
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.values import Market
from gpupricer.methods import Analytic
from gpupricer.models import MODELS, Model
from gpupricer.models.interface import Dynamics, Search
from gpupricer.quotes import market_quotes
from gpupricer.quotes.inversion import invert_european
from gpupricer.quotes.market_quotes import Quotes
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.valuation.dispatch import price_trades

TOL = 1e-10
MOST_EVALUATIONS = 100
GRID_TOL, GRID_STEP, MOST_CORRECTIONS = 1e-5, 0.02, 8
"""For a model with no formula: its prices' tolerance, the step of their slopes, and how often they are found."""
GOOD_FIT = 1e-5
"""A root-mean-square miss in volatility that no other start could improve on."""
NOISE = 1e-8
"""A time value below this share of the spot says too little about the volatility to weigh in a fit."""
FIRST_QUOTES = 150
"""So many quotes, spread over the smiles, choose among the starts."""
FIRST_MISS = 0.003
"""The model's own error in volatility, until a fit has shown it."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """The arrays have the quotes' shape, with NaN for a quote that has no implied volatility."""

    model: Any
    errors: Array
    """The model's implied volatility less the market's, in volatility points: 1 is 1%."""
    converged: bool
    strike: Array
    expiry: Array
    market_vol: Array
    used: Any = True
    """Which quotes the model was fitted to."""
    at_bounds: tuple[str, ...] = ()
    """The parameters that the search's bounds held back."""
    is_poor: bool = False

    @property
    def rmse(self) -> float:
        """Over the quotes that were used."""
        return float(np.sqrt(np.mean(self.errors**2, where=self.used)))

    def _doubts(self) -> list[str]:
        found = {
            f"the calibration did not converge in {MOST_EVALUATIONS} steps: its model is the best found": (
                not self.converged
            ),
            f"the fit is poor, {self.rmse:.2g} volatility points off: check the spot, the rates and the quotes' date, "
            "or else the model cannot make this smile": self.is_poor,
        }
        held = (f"{name} sits on a bound of the search, at {getattr(self.model, name):.4g}" for name in self.at_bounds)
        return [*(warning for warning, holds in found.items() if holds), *held]


def searchable() -> dict[str, Dynamics]:
    """Return the models that can be calibrated, by name."""
    return {model.name: model for model in MODELS if model.search}


class _Correction(NamedTuple):
    """What a model's own volatilities add to its rough ones near some unknowns, with a column for each quote."""

    unknowns: Array
    level: Array
    slopes: Array


@dataclass(frozen=True)
class _Problem:
    """Out-of-the-money Europeans, with the market's volatilities and their half-spreads."""

    model: Dynamics
    search: Search
    spot: float
    trades: Trades
    vols: Array
    spreads: Array
    job: Job
    correction: _Correction | None = None

    @property
    def bounds(self) -> tuple[list[float], list[float]]:
        return self.search.lowest, self.search.highest

    def columns(self, unknowns: Array) -> dict[str, Any]:
        return dict(
            zip((field.name for field in self.model.fields), self.search.fields(unknowns, self.spot), strict=True)
        )

    def starts(self) -> Array:
        """Return first guesses from the volatility nearest the money, at the shortest and the longest expiry."""
        distance, smiles = np.abs(np.log(self.trades.strike / self.trades.spot)), market_quotes.smiles(self.trades)
        ends = (self.vols[rows[np.argsort(distance[rows])[:3]]] for rows in (smiles[0], smiles[-1]))
        return np.clip(self.search.starts(*(max(float(np.median(vols)), 0.01) for vols in ends)), *self.bounds)

    def take(self, rows: Array) -> _Problem:
        trades = self.trades.take(rows).renumbered()
        own = self.correction
        own = own and own._replace(level=own.level[rows], slopes=own.slopes[:, rows])
        return dataclasses.replace(
            self, trades=trades, vols=self.vols[rows], spreads=self.spreads[rows], correction=own
        )

    def _copies(self, points: Array) -> Trades:
        size = self.trades.size
        copies = self.trades.take(np.tile(np.arange(size), len(points))).renumbered()
        return copies.replace(model=self.model.code, **self.columns(np.repeat(points, size, axis=0).T.copy()))

    def true_misses(self, points: Array, least_price: float = NOISE / 10) -> Array:
        """Return the misses with a row for each point, all priced in one batch.

        Prices are held above their own noise, which would otherwise mislead the search.
        """
        flat = (self.search.flattened or flattened)(copies := self._copies(points))
        if self.search.rough_vols:
            priced = price_trades(copies, None, dataclasses.replace(self.job, tol=GRID_TOL))
        else:
            priced = price_trades(flat, Analytic(), self.job)
        prices = np.maximum(priced.values.price, least_price * flat.spot)
        return invert_european(flat, prices, self.job).vol.reshape(len(points), -1) - self.vols

    def misses(self, points: Array) -> Array:
        """Return the misses that the search follows: the true ones, or rough ones with their correction."""
        if not self.search.rough_vols:
            return self.true_misses(points)
        rough, own = self.search.rough_vols(flattened(self._copies(points))).reshape(len(points), -1), self.correction
        return rough - self.vols + (own.level + (points - own.unknowns) @ own.slopes if own else 0)

    def corrected(self, x: Array) -> _Problem:
        """Return the problem whose misses and their slopes are the true ones at these unknowns."""
        steps = GRID_STEP * (np.abs(x) + 0.2) * np.where(x < np.mean(self.bounds, axis=0), 1, -1)
        points, rough = np.vstack([x, x + np.diag(steps)]), dataclasses.replace(self, correction=None)
        gaps = np.nan_to_num(self.true_misses(points) - rough.misses(points))
        return dataclasses.replace(self, correction=_Correction(x, gaps[0], (gaps[1:] - gaps[0]) / steps[:, None]))

    def weights(self, model_error: float) -> Array:
        """Return one over each quote's uncertainty, which its spread and the model's own error make up."""
        time_value = price_trades(self.trades.replace(vol=self.vols), None, self.job).values.price
        noise = 10 * GRID_TOL if self.search.rough_vols else NOISE
        return np.minimum(time_value / (noise * self.trades.spot), 1) / np.hypot(self.spreads, model_error)

    def solve(self, start: Array, model_error: float, loss: str, reach: float) -> Any:
        """Fit from this start. Past `reach` times its uncertainty, a miss counts by its size and not its square."""
        from scipy.optimize import least_squares

        weights = self.weights(model_error)

        def residuals(points: Array) -> Array:
            return np.nan_to_num(self.misses(points), nan=10) * weights

        def jacobian(x: Array) -> Array:
            steps = 1e-5 * (np.abs(x) + 0.01)
            rows = residuals(np.vstack([x, x + np.diag(steps)]))
            return ((rows[1:] - rows[0]) / steps[:, None]).T

        options = {"x_scale": "jac", "max_nfev": MOST_EVALUATIONS, "ftol": 1e-5, "gtol": 1e-12, "f_scale": reach}
        return least_squares(lambda x: residuals(x[None])[0], start, jacobian, self.bounds, loss=loss, **options)


def _first_fit(problem: _Problem) -> Array:
    """Return the best of the likeliest starts, on a few quotes, by a loss that no stale one can pull far."""
    order = np.concatenate(market_quotes.smiles(problem.trades))
    few = problem.take(order[np.linspace(0, order.size - 1, min(order.size, FIRST_QUOTES)).astype(np.int64)])
    starts, results = problem.starts(), []
    for start in starts[np.argsort(np.abs(few.misses(starts) * few.weights(FIRST_MISS)).sum(axis=1))[:3]]:
        results.append(few.solve(start, FIRST_MISS, "soft_l1", 1))
        costs = sorted(result.cost for result in results)
        is_exact = 2 * costs[0] < few.trades.size * (GOOD_FIT / FIRST_MISS) ** 2
        if is_exact or (len(costs) > 1 and costs[1] < costs[0] * 1.01):
            break
    return min(results, key=lambda result: result.cost).x


def _refined(problem: _Problem, x: Array) -> tuple[Any, Array]:
    """Fit again with the weights and outliers that the misses show, until they settle. Return the rows kept too."""
    before = np.inf
    for _ in range(4):
        misses = np.nan_to_num(problem.misses(x[None])[0], nan=10)
        is_tight = problem.spreads <= np.median(problem.spreads)
        usual_miss = float(np.median(np.abs(misses[is_tight])))
        rows = np.flatnonzero(~market_quotes.outliers(problem.trades, misses, problem.spreads, usual_miss))
        # A model's misses do not average out as the spreads' noise does, so they count several times over.
        unexplained = np.maximum(np.abs(misses) - problem.spreads, 0)[rows]
        model_error = max(3 * usual_miss, 2 * float(np.quantile(unexplained, 0.85)), GOOD_FIT)
        if 0.75 < model_error / before < 1.33:
            break
        kept, before = rows, model_error
        result = problem.take(kept).solve(x, model_error, "huber", 2)
        x = result.x
    return result, kept


def _best(problem: _Problem) -> tuple[Any, Array]:
    """Return the fit and the rows that it kept. Rough volatilities are corrected until the fit stands still."""
    x = _first_fit(problem)
    if not problem.search.rough_vols:
        return _refined(problem, x)
    for _ in range(MOST_CORRECTIONS):
        corrected = problem.corrected(x)
        best, kept = _refined(corrected, x)
        change, x = np.diff(corrected.take(kept).misses(np.stack([x, best.x])), axis=0), best.x
        if np.median(np.abs(change)) < max(3 * GOOD_FIT, np.median(np.abs(corrected.misses(x[None]))) / 20):
            return best, kept
    best.success = False
    return best, kept


def fit(model: Dynamics, trades: Trades, given: Quotes, vols: Array, job: Job) -> Calibration:
    """Fit a model to quotes. The trades are calls and puts, and `vols` their implied volatilities or NaN."""
    search, unknowns, rows = model.search, len(model.fields), np.flatnonzero(vols > 0)
    assert search is not None
    if rows.size < unknowns:
        raise InvalidInput(f"there are {rows.size} usable quotes, but {model.title} needs {unknowns} or more")
    usable, errors, used = trades.take(rows), np.full(trades.size, np.nan), np.zeros(trades.size, bool)
    with np.errstate(all="ignore"):
        europeans, european_vols = market_quotes.as_europeans(usable, vols[rows], job)
        spreads = market_quotes.vol_spreads(usable, given.take(rows), vols[rows])
        chosen = np.flatnonzero(market_quotes.chosen(usable, vols[rows], 2 * unknowns) & (european_vols > 0))
        spot = float(np.median(europeans.spot[chosen]))
        whole = _Problem(model, search, spot, europeans, european_vols, spreads, job)
        best, kept = _best(whole.take(chosen))
        errors[rows] = 100 * whole.true_misses(best.x[None], least_price=1e-300)[0]
    used[rows[chosen[kept]]] = True
    used &= np.isfinite(errors)
    fields = {name: float(value) for name, value in whole.columns(best.x).items()}
    is_held = np.isclose(best.x, np.array(whole.bounds), rtol=1e-3, atol=1e-4).any(axis=0)
    is_poor = market_quotes.is_poor(errors[used] / 100, spreads[used[rows]], vols[used])
    held = tuple(model.argument(name) for name, holds in zip(fields, is_held, strict=True) if holds)
    return Calibration(
        model.value_class._of_columns(fields),
        errors,
        bool(best.success),
        trades.strike,
        trades.expiry,
        vols,
        used,
        held,
        is_poor,
    )


def calibrate(
    model: type[Model],
    option: Option,
    market: Market,
    prices: Numbers,
    *,
    bid: Numbers = None,
    ask: Numbers = None,
    backend: str | None = None,
    threads: int | None = None,
) -> Calibration:
    """Fit a model to the prices of one underlying's calls and puts. It needs no guess.

    It warns of quotes that have no implied volatility, which it leaves out, and of a fit that is poor, sits on a
    bound or has not converged.

    Parameters
    ----------
    model : type
        A model's class, such as `Heston` or `Merton`.
    option : Option
    market : Market
    prices : array_like
        In each option's own currency.
    bid, ask : array_like, optional
        A quote weighs less the wider its spread.
    backend : {"cuda", "native", "numpy"}, optional
        One that is named works or raises `BackendError`. By default it is the best that works.
    threads : int, optional
        Of the CPU; all usable cores by default.

    Returns
    -------
    Calibration
        With the `model`, and its `errors` and `rmse` in volatility points, where 1 is 1%.

    Examples
    --------
    >>> calls, market = gp.Option("call", [90, 100, 110], [[0.5], [1]]), gp.Market(100, 0.05)
    >>> quotes = gp.price(calls, market, gp.CEV(2, 0.5)).price
    >>> round(gp.calibrate(gp.CEV, calls, market, quotes).model.beta, 3)
    0.5
    """
    dynamics = next((each for each in searchable().values() if each.value_class is model), None)
    if dynamics is None:
        names = " or ".join(each.value_class.__name__ for each in searchable().values())
        raise InvalidInput(f"model is {model!r}, but must be the class {names}")
    job = Job.of(TOL, False, "float64", backend, threads)
    trades, given, vols, shape = market_quotes.checked(option, market, prices, bid, ask, len(dynamics.fields), job)
    flat = fit(dynamics, trades, given, vols, job)
    for warning in flat._doubts():
        warnings.warn(warning, stacklevel=2)
    arrays = ("errors", "strike", "expiry", "market_vol", "used")
    return dataclasses.replace(flat, **{name: getattr(flat, name).reshape(shape) for name in arrays})
