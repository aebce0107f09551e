"""Europeans on two Black-Scholes assets. Given the first's final spot, the second's is lognormal, which leaves
Black's formula under an integral in one dimension."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, as_column, choose, chunks, groups, row_sums
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.contracts.mixed import is_never_negative, notional_of
from gpupricer.engines import greeks
from gpupricer.engines.analytic.black_scholes import knock_out
from gpupricer.engines.engine import Engine, with_no_plan
from gpupricer.engines.job import Job, Values
from gpupricer.methods import Analytic
from gpupricer.models.mixed import largest_deviation, log_deviation
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.terms import On

NODES, FIRST_PANELS, MOST_PANELS = 8, 4, 1024
REACH = 8.5
"""How far the integral reaches, in deviations."""


def _given_first(trades: Trades, first: Array, forward: Array, deviation: Array, job: Job) -> Array:
    """Return the mean payoff, where `first` is the first asset's weighted spot and `forward` the second's mean."""
    kind, sign, strike = kind_of(trades), as_column(trades.sign), as_column(trades.strike)

    def black(sign: Any, strike: Any) -> Array:
        """Apply Black's formula on the second asset, whatever the signs of its weight and of the strike."""
        way = np.where(forward < 0, -1.0, 1.0)
        columns = {"sign": sign * way, "strike": np.maximum(way * strike, 0), "spot": np.maximum(way * forward, 1e-300)}
        columns = {name: (column + 0 * first).ravel() for name, column in (columns | {"vol": deviation}).items()}
        value = knock_out(Trades(first.size, {**columns, "expiry": 1.0}, {}, trades.xp), 0, kind.digital, job)[0]
        return value.reshape(first.shape) + (not kind.digital) * (sign * way > 0) * np.maximum(-way * strike, 0)

    if kind.on == On.BASKET:
        return black(sign, strike - first)
    is_in, side = sign * (first - strike) > 0, 1.0 if kind.on == On.BEST else -1.0
    either = sign * side > 0  # it pays if either asset would, or else only if both would
    if kind.digital:
        return np.where(is_in == either, 1.0 * either, black(sign, strike))
    beyond = black(sign, np.where(is_in, first, strike))
    return np.where(either, beyond + np.maximum(sign * (first - strike), 0), black(sign, strike) - beyond)


def _integral(trades: Trades, panels: int, job: Job) -> Array:
    """Integrate by Gauss and Legendre's rule, on either side of where the first asset passes the strike."""
    xp, flats = trades.xp, [flattened(asset) for asset in trades.assets_in_turn()]
    forwards = [(a.weight * a.spot * np.exp((a.rate - a.dividend_yield) * a.expiry))[:, None] for a in flats]
    first, second = (np.maximum(log_deviation(asset), 1e-9)[:, None] for asset in flats)
    rho, rest = (assets.loadings_of(trades)[:, k, None] for k in (1, 2))
    low, high = -REACH + np.minimum(rho * second, 0), REACH + np.maximum(first, rho * second)
    kink = np.log(as_column(trades.strike) / forwards[0]) / first + first / 2
    kink = np.where((kink > low) & (kink < high), kink, 0)
    places, weights = np.polynomial.legendre.leggauss(NODES)
    shares = xp.asarray(((np.arange(panels)[:, None] + (places + 1) / 2) / panels).ravel())
    weights = xp.asarray(np.tile(weights, panels) / (2 * panels))
    z = np.concatenate([kink + (end - kink) * shares for end in (low, high)], axis=1)
    weights = np.concatenate([np.abs(end - kink) * weights for end in (low, high)], axis=1)
    spots = forwards[0] * np.exp(first * (z - first / 2)), forwards[1] * np.exp(rho * second * (z - rho * second / 2))
    values = _given_first(trades, spots[0], spots[1], np.maximum(np.abs(rest) * second, 1e-12), job)
    mean = row_sums(values * weights * np.exp(-z * z / 2)) / (2 * np.pi) ** 0.5
    return mean * np.exp(-flats[0].rate * trades.expiry) * (trades.cash if kind_of(trades).digital else 1)


def _value(trades: Trades, panels: Array, job: Job) -> Array:
    value = trades.xp.empty(trades.size)
    for alike in groups(panels):
        count = int(panels[alike[0]])
        for rows in chunks(alike, job.memory_budget / (400 * NODES * count)):
            value[rows] = _integral(trades.take(rows), count, job)
    return value


def _unseen(trades: Trades, panels: Array) -> Array:
    """Return the error that the quadrature cannot see.

    If the assets move as one, the integrand has kinks or steps, and one may hide before a panel's first node.
    """
    gap, deviation = 0.02 * REACH / panels, largest_deviation(trades)
    size = assets.greatest(trades, lambda asset: np.abs(asset.weight) * asset.spot)
    most = np.abs(trades.cash) if kind_of(trades).digital else size * deviation * gap
    return (np.abs(assets.loadings_of(trades)[:, 2]) < gap) * 0.4 * gap * most


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    xp = trades.xp
    panels, rows = xp.full(trades.size, FIRST_PANELS), xp.arange(trades.size)
    price, error = _value(trades, panels, job), xp.full(trades.size, np.inf)
    is_sharp = np.abs(assets.loadings_of(trades)[:, 2]) < 0.2  # two rules may then agree by chance
    earlier = np.where(is_sharp, np.inf, 0)
    while rows.size:
        panels[rows] *= 2
        finer = _value(trades.take(rows), panels[rows], job)
        change, price[rows] = np.abs(finer - price[rows]), finer
        error[rows], earlier[rows] = np.maximum(change, earlier[rows] / 4), change * is_sharp[rows]
        error[rows] += _unseen(trades.take(rows), panels[rows])
        rows = rows[(error[rows] > trades.tolerance[rows] / 10) & (panels[rows] < MOST_PANELS)]
    error += 1e-12 * (np.abs(price) + notional_of(trades))
    values = Values(choose(is_never_negative(trades), np.maximum(price, 0), price), error)
    if job.greeks:
        values.greeks = greeks.by_bumps(trades, partial(_value, panels=2 * panels, job=job), 1e-2, trades.expiry)
    return values


def _supports(kind: Kind) -> bool:
    is_plain = kind.european and kind.payoff.profile and not (kind.barriers or kind.dividends or kind.vol_curves)
    return bool(is_plain and len(kind.models) == 2 and all(model.is_lognormal for model in kind.models))


ENGINE = Engine(Analytic(), _supports, with_no_plan(_price), falls_back=True, greek_share=1e-4, takes_several=True)
