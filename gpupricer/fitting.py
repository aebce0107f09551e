"""`fit_surface`: a smooth surface with no arbitrage, through a chain's quotes."""

from __future__ import annotations

import dataclasses
import itertools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, Numbers
from gpupricer.contracts import Option
from gpupricer.engines.exercise import payoff_at
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.forwards import forwards_of
from gpupricer.marketdata.values import Market
from gpupricer.models import BlackScholes
from gpupricer.quotes import early_exercise, market_quotes
from gpupricer.quotes.bounds import present_values
from gpupricer.quotes.inversion import invert_european
from gpupricer.quotes.market_quotes import Quotes
from gpupricer.trades.batch import Trades
from gpupricer.valuation.broadcast import broadcast
from gpupricer.valuation.dispatch import price_trades
from gpupricer.volatility import andreasen_huge
from gpupricer.volatility.andreasen_huge import Smile, StrikeGrid
from gpupricer.volatility.surface import Surface

LEAST_UNCERTAINTY = 2e-5
"""The least uncertainty of a quote's volatility, however narrow its spread."""
LEAST_VALUE = 1e-9
"""A time value below this share of the forward is rounding."""
NEAR_DEVIATIONS, FEW_TICKS = 1.5, 2e-4
"""In the first two weeks and beyond so many deviations, a quote that is worth under this share of the forward is a
few ticks. It prices a jump, and a local volatility that fitted it would drive the risks of every longer trade."""
TIGHT = 0.0035
"""A quote whose half-spread in volatility is under this is more than a few ticks, however small."""
ROUNDS = 5
"""How often a fit of American quotes may be made again, with their early exercise taken out under its own model."""
LONGEST, MOST_STRETCH = 30, 32
"""The surface is carried on to so many years, or so many times the last expiry if that is sooner."""


@dataclass(frozen=True, eq=False, repr=False)
class SurfaceFit:
    """The arrays have the quotes' shape."""

    surface: Surface
    market: Market
    """The spot and the curves whose forwards the surface has no arbitrage on."""
    strike: Array
    expiry: Array
    market_vol: Array
    half_spread: Array
    """Half of each spread, in volatility."""
    model_vol: Array
    model_price: Array
    inside_spread: Array
    """False for a quote with no bid and ask."""
    used: Array
    """Which quotes the surface was fitted to."""
    is_outlier: Array
    """Which were left out because they contradict their neighbours."""
    _falls: tuple[tuple[float, float], ...] = ()
    """The pairs of expiries between which the quotes' total variance falls."""

    @property
    def rmse(self) -> float:
        """In volatility points, over the quotes that were used."""
        return 100 * float(np.sqrt(np.mean((self.model_vol - self.market_vol) ** 2, where=self.used)))

    @property
    def is_poor(self) -> bool:
        return market_quotes.is_poor(
            *(each[self.used] for each in (self.model_vol - self.market_vol, self.half_spread, self.market_vol))
        )

    def __repr__(self) -> str:
        return f"SurfaceFit({self.used.sum():,} of {self.used.size:,} quotes, {self.rmse:.2g} volatility points off)"

    def _doubts(self) -> list[str]:
        warning = (
            f"the fit is poor, {self.rmse:.2g} volatility points off: check the spot, the rates and the quotes' date"
        )
        falls = (
            f"the total variance falls from the expiry of {early:.4g} years to that of {late:.4g}, which is an "
            "arbitrage, so the surface cannot fit both: check their quotes and their dates"
            for early, late in self._falls
        )
        return [*falls, *[warning] * self.is_poor]


def _horizon(last: float) -> float:
    return min(MOST_STRETCH * last, max(LONGEST, last))


def last_quoted(surface: Surface) -> float:
    """Return the last expiry that rests on quotes. A fit goes on from there to its horizon in steps of one ratio."""
    times = surface.expiries
    is_carried = np.isclose(times[1:] / times[:-1], andreasen_huge.LATER_RATIO, rtol=1e-9, atol=0)
    last = float(times[len(is_carried) - np.cumprod(is_carried[::-1]).sum()])
    return last if times[-1] >= 0.99 * _horizon(last) else float(times[-1])


def _noise(vols: Array, strikes: Array) -> float:
    """Estimate the noise of quotes with no spread, as how far each usually lies from the cubic through its four
    neighbours.
    """
    strikes, first = np.unique(strikes, return_index=True)
    if len(strikes) < 9:
        return 0.0
    x, y = (np.lib.stride_tricks.sliding_window_view(column, 5) for column in (np.log(strikes), vols[first]))
    weights = 1 / (x[:, :, None] - x[:, None, :] + np.eye(5)).prod(axis=2)
    return 2 * float(np.median(np.abs((weights * y).sum(axis=1)) / np.linalg.norm(weights, axis=1)))


def _is_dearer(early: Smile, late: Smile) -> bool:
    """Return whether most of the quotes near the money are above the later expiry's, by more than the spreads."""
    apart = (
        early.log_value
        - early.uncertainty
        - np.interp(early.moneyness, late.moneyness, late.log_value + late.uncertainty, np.nan, np.nan)
    )
    near = apart[np.isfinite(apart) & (early.moneyness**2 < 2 * early.variance)]
    return near.size > 2 and bool(np.median(near) > 0.01)


def _stale(smiles: list[Smile]) -> int | None:
    """Return an expiry that contradicts the one before or after it, and is the further of the two from the rest."""
    logs = np.log([each.variance / each.expiry for each in smiles])
    for early in (k for k in range(len(smiles) - 1) if len(smiles) > 2 and _is_dearer(*smiles[k : k + 2])):
        others = np.append(logs[max(early - 2, 0) : early], logs[early + 2 : early + 4])
        return early + int(np.abs(logs[early : early + 2] - np.median(others)).argmax())
    return None


class _Problem:
    """The quotes as Black's out-of-the-money options on a forward of 1."""

    def __init__(self, trades: Trades, given: Quotes, vols: Array, job: Job) -> None:
        self.trades, self.vols, self.job, self.market = trades, vols, job, market_quotes.market_of(trades)
        self.horizon = _horizon(float(trades.expiry.max()))
        self._carrier = broadcast(Option("call", 1, 2 * self.horizon), self.market, BlackScholes(0.0))[0]
        growth, forward, displacement, _ = forwards_of(self._carrier, trades.expiry)
        asset, cash = present_values(trades.replace(strike=1.0))
        forward = forward * (asset / cash) / (self.market.spot * np.exp(growth))
        self.moneyness = np.log((trades.strike + displacement) / (forward + displacement))
        self.black = self._black(self.moneyness, trades.expiry)
        self.spreads = np.minimum(market_quotes.vol_spreads(trades, given, vols), 1)
        self._values = price_trades(self.black.replace(vol=vols), None, job).values.price
        deviation = vols * np.sqrt(trades.expiry)
        vega = np.exp(-((self.moneyness / deviation - deviation / 2) ** 2) / 2) * np.sqrt(trades.expiry / (2 * np.pi))
        self._leverage, self._has_spreads = vega / self._values, bool((given.ask > given.bid).any())
        unit = np.where(trades.foreign > 0, trades.spot, 1)
        over_exercise = given.price - payoff_at(trades, trades.spot) / unit * (trades.exercise > 0)
        self._is_clear = (self.spreads * self._leverage < 0.5) & ~(given.ask - given.bid > over_exercise / 2)
        self.falls: set[tuple[float, float]] = set()
        self.expiries = [rows[np.argsort(self.moneyness[rows], kind="stable")] for rows in market_quotes.smiles(trades)]

    @staticmethod
    def _black(moneyness: Array, expiry: Array) -> Trades:
        columns = {
            "spot": 1.0,
            "strike": np.exp(moneyness),
            "expiry": expiry,
            "sign": np.where(moneyness > 0, 1.0, -1.0),
        }
        return Trades(moneyness.size, columns, {})

    def chosen(self) -> Array:
        """Return the quotes out of the money.

        On a side with none, take those in the money whose spread leaves them a time value.
        """
        is_outside, kept = self.trades.sign == self.black.sign, self._values > LEAST_VALUE
        for rows in self.expiries:
            is_alone = ~np.isin(self.black.sign[rows], self.black.sign[rows[is_outside[rows]]])
            kept[rows] &= is_outside[rows] | (is_alone & self._is_clear[rows])
            if self._has_spreads and (expiry := self.trades.expiry[rows[0]]) < market_quotes.SHORTEST_EXPIRY:
                deviation = np.interp(0, self.moneyness[rows], self.vols[rows]) * expiry**0.5
                is_firm = np.abs(self.moneyness[rows]) < NEAR_DEVIATIONS * deviation
                is_firm |= (self._values[rows] > FEW_TICKS) | (self.spreads[rows] < TIGHT)
                kept[rows] &= is_firm | ((kept[rows] & is_firm).sum() < market_quotes.NEIGHBOURS)
        return kept

    def smile(self, rows: Array) -> Smile:
        moneyness, vols, expiry = self.moneyness[rows], self.vols[rows], float(np.median(self.trades.expiry[rows]))
        spreads = self.spreads[rows] if self._has_spreads else _noise(vols, self.trades.strike[rows])
        share = np.minimum(np.maximum(spreads, LEAST_UNCERTAINTY) * self._leverage[rows], 0.9)
        steady = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(vols, 1, mode="edge"), 3), axis=1)
        at_the_money = float(np.interp(0, moneyness, steady if rows.size > 8 else vols))
        late = (
            (expiry / self.trades.expiry[rows] - 1) * vols / 2 * self._leverage[rows]
        )  # a smile may span an hour or two
        logs = np.log(self._values[rows]) + np.log1p(-(share**2)) / 2 + late
        return Smile(expiry, at_the_money**2 * expiry, moneyness, logs, np.arctanh(share))

    def surface(self, smiles: list[Smile]) -> Surface:
        from scipy.interpolate import CubicSpline

        spot, (least, most) = self.market.spot, (math.sqrt(end(s.variance for s in smiles)) for end in (min, max))
        reach = np.array([max(6 * most, *(1.2 * (side * s.moneyness).max() for s in smiles)) for side in (-1, 1)])
        reach = np.minimum(reach, 12)
        forward = forwards_of(self._carrier, np.linspace(0, 1.4 * self.horizon, 32)).forward
        margin = np.abs(np.log(forward / spot)).max() + 6 * most * math.sqrt(self.horizon / smiles[-1].expiry)
        low, high = np.minimum(reach + margin, 100)
        grid = StrikeGrid(least, low, high, self.job)
        times, values = map(np.array, zip(*andreasen_huge.slices(grid, smiles, self.horizon), strict=True))

        nodes, values = grid.moneyness[1:-1], values[:, 1:-1]
        values = values + andreasen_huge.TAIL * (times / times[-1])[:, None] ** 8 * np.exp(
            np.minimum(2 * nodes, -nodes)
        )
        black = self._black(np.tile(nodes, len(times)), times.repeat(len(nodes)))
        vols = invert_european(black, values.ravel(), self.job).vol.reshape(values.shape)
        strikes = spot * np.exp(nodes[(nodes > -reach[0]) & (nodes < reach[1])])
        _, forward, displacement, _ = (column[:, None] for column in forwards_of(self._carrier, times))
        places = np.clip(np.log((strikes + displacement) / (forward + displacement)), nodes[0], nodes[-1])
        rows = [CubicSpline(nodes[row > 0], np.log(row[row > 0]))(own) for row, own in zip(vols, places, strict=True)]
        return Surface._fitted(times, strikes, np.exp(rows))

    def _outliers(self, surface: Surface, rows: Array) -> Array:
        """Find the outliers in volatility, and in half-spreads of the price, which tell more where a price is a few
        ticks.
        """
        fitted = self.trades.take(rows)
        vols = surface.vol(fitted.strike, fitted.expiry)
        misses, spreads = vols - self.vols[rows], self.spreads[rows]
        found = market_quotes.outliers(fitted, misses, spreads, float(np.median(np.abs(misses))))
        if self._has_spreads:
            prices = price_trades(self.black.take(rows).renumbered().replace(vol=vols), None, self.job).values.price
            misses = (prices / self._values[rows] - 1) / (np.maximum(spreads, 1e-3) * self._leverage[rows])
            found |= market_quotes.outliers(fitted, misses, np.full(rows.size, 1.5), float(np.median(np.abs(misses))))
        return found

    def solved(self) -> tuple[Surface, Array, Array]:
        """Return the surface, the quotes that were used, and the outliers.

        It is fitted again without any that the first fit shows.
        """
        used, is_outlier = self.chosen(), np.zeros(self.trades.size, bool)
        if not used.any():
            raise InvalidInput("no quote has a time value that its spread settles")
        for is_final in (False, True):
            expiries = [rows[used[rows]] for rows in self.expiries if used[rows].any()]
            smiles = list(map(self.smile, expiries))
            self.falls |= {(a.expiry, b.expiry) for a, b in itertools.pairwise(smiles) if _is_dearer(a, b)}
            while (stale := _stale(smiles)) is not None:
                del smiles[stale]
                is_outlier[expiries.pop(stale)] = True
            surface, rows = self.surface(smiles), np.concatenate(expiries)
            found = self._outliers(surface, rows)
            is_outlier[rows[found & (not is_final)]] = True
            used &= ~is_outlier
            if not found.any():
                break
        return surface, used, is_outlier


def fit(trades: Trades, given: Quotes, vols: Array, job: Job) -> SurfaceFit:
    """Fit a surface to quotes. `vols` are the trades' implied volatilities, or NaN."""
    rows = np.flatnonzero(vols > 0)
    if not rows.size:
        raise InvalidInput("there are no usable quotes")
    used, is_outlier = np.zeros((2, trades.size), bool)
    spreads, model_vol, model_price = np.full((3, trades.size), np.nan)
    quoted, quotes, excess = trades, given, np.zeros(trades.size)
    for number in range(ROUNDS):
        with np.errstate(all="ignore"):
            problem = _Problem(trades.take(rows).renumbered(), quotes.take(rows), vols[rows], job)
            (surface, used[rows], is_outlier[rows]), spreads[rows] = problem.solved(), problem.spreads
        before, excess = excess, early_exercise.excess(trades, used, problem.market, surface, job)
        if number == ROUNDS - 1 or early_exercise.is_settled(excess - before, given, trades, used):
            break
        trades, quotes = early_exercise.taken_out(quoted, given, excess, job)
        vols = np.where(vols > 0, market_quotes.inverted(trades, quotes, job).vol, vols)
        rows, used[:], is_outlier[:] = np.flatnonzero(vols > 0), False, False
    rows = np.flatnonzero(market_quotes.is_vanilla(trades) & (trades.strike > 0))
    model_vol[rows] = surface.vol(trades.strike[rows], trades.expiry[rows])
    if (ratio := problem.market.spot / market_quotes.quoted_spot(problem.trades)) != 1:  # the forwards stay
        more = np.log(ratio) / np.where(trades.expiry > 0, trades.expiry, np.inf)
        trades = trades.replace_where(
            trades.foreign == 0, spot=trades.spot * ratio, dividend_yield=trades.dividend_yield + more
        )
    priced = price_trades(
        trades.replace(vol=model_vol).take(rows).renumbered(), None, dataclasses.replace(job, tol=1e-6)
    )
    model_price[rows] = priced.values.price - excess[rows]
    is_inside = (given.bid <= model_price + 1e-12 * trades.spot) & (model_price <= given.ask)
    columns = trades.strike, trades.expiry, vols, spreads, model_vol, model_price, is_inside, used, is_outlier
    return SurfaceFit(surface, problem.market, *columns, tuple(sorted(problem.falls)))


def fit_surface(
    option: Any,
    market: Market | None = None,
    prices: Numbers = None,
    *,
    bid: Numbers = None,
    ask: Numbers = None,
    backend: str | None = None,
    threads: int | None = None,
) -> SurfaceFit:
    """Fit a smooth surface with no arbitrage to one underlying's calls and puts.

    Early exercise is taken out, and quotes that contradict their neighbours are left out. It warns of a poor fit.

    Parameters
    ----------
    option : Chain or Option
        A chain from `read_chain` brings all the rest.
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
    SurfaceFit
        With the `surface`, the `market` to price on it with, and each quote's `model_vol`, `model_price` and
        `inside_spread`.

    Examples
    --------
    >>> calls, market = gp.Option("call", [80, 90, 100, 110, 120], [[0.5], [1]]), gp.Market(100, 0.05)
    >>> quotes = gp.price(calls, market, gp.CEV(2, 0.5)).price
    >>> round(gp.fit_surface(calls, market, quotes).surface.vol(95, 0.75), 3)
    0.202
    """
    if hasattr(option, "left_out"):
        if not all(each is None for each in (market, prices, bid, ask)):
            raise InvalidInput("a chain has its own market and quotes: give it alone, or give its option")
        option, market, prices, bid, ask = option.option, option.market, option.price, option.bid, option.ask
    elif market is None or prices is None:
        raise InvalidInput("give a chain from read_chain, or else an option, a market and prices")
    job = Job.of(None, False, "float64", backend, threads)
    trades, given, vols, shape = market_quotes.checked(option, market, prices, bid, ask, 1, job)
    flat = fit(trades, given, vols, job)
    for warning in flat._doubts():
        warnings.warn(warning, stacklevel=2)
    arrays: dict[str, Any] = {
        name: value.reshape(shape) for name, value in vars(flat).items() if isinstance(value, np.ndarray)
    }
    return dataclasses.replace(flat, **arrays)
