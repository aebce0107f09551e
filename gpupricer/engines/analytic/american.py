"""Black-Scholes Americans by the integral equation of Andersen, Lake and Offengelden (2016)."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, beside, chunks, groups, namespace
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.analytic import black_scholes
from gpupricer.engines.analytic.kernels import AMERICAN
from gpupricer.engines.engine import Engine, always, with_no_plan
from gpupricer.engines.exercise import exercise_rates
from gpupricer.engines.greeks import Bumps
from gpupricer.engines.job import Job, Values
from gpupricer.methods import Analytic
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise


class Level(NamedTuple):
    nodes: int
    inner: int
    """Quadrature points for each node."""
    outer: int
    """The points of the premium's integral."""
    precision: float
    """The Newton step, as a share of the boundary's depth, after which it stops."""
    share: float
    """The error, as a share of the premium, that agreement with the level before cannot rule out."""


LEVELS = (
    Level(4, 4, 12, 5e-2, 0),
    Level(6, 6, 16, 1e-2, 3e-5),
    Level(8, 8, 24, 3e-3, 5e-6),
    Level(12, 14, 40, 1e-3, 5e-7),
    Level(18, 24, 64, 1e-4, 5e-8),
    Level(32, 48, 128, 1e-5, 3e-9),
)
GREEK_OUTER = 48
CHUNK = 2**14


def _interpolation(count: int, roots: Array) -> Array:
    """Return the matrix from values at `count` Chebyshev nodes in (0, 1], with 0 at 0, to these points."""
    angles = np.arange(count + 1)
    at_nodes = np.cos(np.outer(np.pi * angles / count, angles))
    at_points = np.cos(np.outer(np.arccos(np.clip(1 - 2 * roots, -1, 1)), angles))
    return np.linalg.solve(at_nodes.T, at_points.T).T[:, 1:].copy()


@cache
def _tables(level: Level, known_nodes: int) -> dict[str, Any]:
    """Return the quadrature's tables. With time = horizon × sin², both ends' square roots become smooth."""
    nodes = (1 - np.cos(np.pi * np.arange(1, level.nodes + 1) / level.nodes)) / 2
    parts, remaining = [(nodes, 0 * nodes)], []
    for horizon, count in [*((node, level.inner) for node in nodes), (1, level.outer)]:
        x, weights = np.polynomial.legendre.leggauss(count)
        angle = (x + 1) * np.pi / 4
        parts.append((horizon * np.sin(angle), horizon**2 * weights * np.pi / 4 * np.sin(2 * angle)))
        remaining.append(horizon * np.cos(angle))
    root, weight = np.concatenate(parts, axis=1)
    return {
        "points": AMERICAN.records("Point", len(root), time=root**2, root=root, inverse_root=1 / root, weight=weight),
        "weights": _interpolation(level.nodes, np.concatenate(remaining)),
        "known_weights": _interpolation(known_nodes or 1, nodes),
        "known_nodes": known_nodes,
        **{name: getattr(level, name) for name in ("nodes", "inner", "outer", "precision")},
    }


def _as_puts(trades: Trades) -> tuple[Array, Array]:
    """Return the spot, rate, yield and volatility of puts with strike and expiry 1, and the unit of their prices.

    A call is the put with its spot and strike exchanged, and its two rates.
    """
    is_call, strike = trades.sign > 0, np.maximum(trades.strike, 1e-100 * trades.spot)
    unit = np.where(is_call, trades.spot, strike)
    rates = (rate * trades.expiry for rate in exercise_rates(trades))
    return np.stack([np.where(is_call, strike, trades.spot) / unit, *rates, trades.vol * np.sqrt(trades.expiry)]), unit


def _solve(puts: Array, level: Level, known: Array | None, job: Job) -> tuple[Array, Array, Array]:
    """Return the premium, today's boundary, and the boundary's depths."""
    count, nodes = puts.shape[1], level.nodes
    found = job.empty((2 + nodes, count))
    premium, boundary, solved = found[0], found[1], found[2:]
    job.run(
        AMERICAN.variant(),
        count,
        cost=8 * (nodes * level.inner + level.outer) + nodes**3 / 4,
        scratch=nodes * (nodes + 3) + 4 * level.inner,
        trades=count,
        known=solved if known is None else namespace(puts).ascontiguousarray(known),
        solved=solved,
        premium=premium,
        boundary=boundary,
        **dict(zip(("spot", "rate", "dividend_yield", "vol"), namespace(puts).ascontiguousarray(puts), strict=True)),
        **_tables(level, 0 if known is None else len(known)),
    )
    found = beside(found, puts)
    return found[0], found[1], found[2:]


def _add_greeks(trades: Trades, depths: Array, level: Level, greeks: Array, job: Job) -> None:
    """Add the premium's Greeks, by bumps from the solved boundary.

    Gamma's integrand is nearly singular next to the boundary, so it comes from the pricing equation.
    """
    level = level._replace(outer=max(level.outer, GREEK_OUTER), precision=np.inf)

    def reprice(moved: Trades) -> Array:
        puts, unit = _as_puts(moved)
        return unit * _solve(puts, level, depths, job)[0]

    bumps = Bumps(trades, reprice, 1e-4, reprice(trades))
    delta, theta = bumps.delta(), bumps.theta(trades.expiry)
    drift = (trades.rate - trades.dividend_yield) * trades.spot * delta
    gamma = 2 * (trades.rate * bumps.base - drift - theta) / (trades.vol * trades.spot) ** 2
    greeks += np.stack([delta, gamma, bumps.vega(), theta, bumps.rho()])


def _hidden_share(puts: Array, level: Level) -> Array:
    """Return the share of the premium that a level may miss.

    A boundary that comes to rest early has a corner in time, and a strong drift gives the premium's flow one.
    """
    _, rate, dividend_yield, deviation = puts
    rest = np.maximum(rate, dividend_yield) + deviation * deviation / 4
    is_unresolved = np.abs(rate - dividend_yield) * np.clip(6 * rest, 4, 6) > level.outer * deviation
    return level.share * np.clip(30 * rest - 8, 1, 12) + is_unresolved * 2 * (16 / level.outer) ** 4


def _add_premiums(trades: Trades, rows: Array, values: Values, job: Job) -> None:
    part = trades.take(rows)
    puts, unit = _as_puts(part)
    european, tolerance, places = values.price[rows] / unit, part.tolerance / unit, trades.xp.arange(rows.size)
    depths: Any = None
    previous = None
    for level in LEVELS:
        premium, boundary, depths = _solve(puts, level, depths, job)
        price = np.where(puts[0] <= boundary, 1 - puts[0], european + premium)
        if previous is not None:
            # Well inside the boundary, the payoff is exact.
            hidden_error = _hidden_share(puts, level) * np.abs(premium) * (puts[0] > boundary * (1 - 0.01 * depths[-1]))
            error = np.where(boundary > 0, np.maximum(np.abs(price - previous) / 2, hidden_error), np.inf)
            is_done = ~(error > tolerance) | (level is LEVELS[-1])
            stops, goes_on = np.flatnonzero(is_done), np.flatnonzero(~is_done)
            done, scale = rows[places[stops]], unit[places[stops]]
            values.price[done] = price[stops] * scale
            values.error[done] += np.fmin(error[stops], np.inf) * scale
            if values.greeks is not None and done.size:
                greeks = values.greeks[:, done]
                _add_greeks(trades.take(done), depths[:, stops], level, greeks, job)
                values.greeks[:, done] = greeks
            if not goes_on.size:
                return
            puts, depths, places, price = puts[:, goes_on], depths[:, goes_on], places[goes_on], price[goes_on]
            european, tolerance = european[goes_on], tolerance[goes_on]
        previous = price


def _price(trades: Trades, kind: Kind, method: Analytic, job: Job) -> Values:
    (value,) = black_scholes.knock_out(trades, 0, False, job)
    greeks = black_scholes.plain_greeks(trades, value, False, job) if job.greeks else None
    values = Values(value, black_scholes.rounding_error(trades, value, black_scholes.BARRIER_ROUNDING), greeks)
    earned, lost = exercise_rates(trades)
    exercised = (earned > 0) | (lost < earned)
    values.error[:] = np.where(exercised & (earned < 0), np.inf, values.error)  # there are two boundaries
    applies = np.flatnonzero(exercised & (earned >= 0))
    for alike in groups(lost[applies] == 0):  # with nothing lost, the kernel skips a term
        for rows in chunks(applies[alike], CHUNK * (job.threads if trades.xp is np else 128) / job.memory_divisor):
            _add_premiums(trades, rows, values, job)
    return values


def _supports(kind: Kind) -> bool:
    simple = kind.vanilla and not (kind.barriers or kind.dividends or kind.curves)
    return kind.model.is_lognormal and kind.exercise == Exercise.AMERICAN and simple


ENGINE = Engine(
    Analytic(), _supports, with_no_plan(_price), always(AMERICAN.variant()), falls_back=True, greek_share=1e-4
)
