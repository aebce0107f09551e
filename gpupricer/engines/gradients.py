"""Gradients by finite differences, for whatever has no adjoint; and errors that a price's own implies for them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpupricer.base.arrays import Array, chunks, to_host
from gpupricer.base.fields import FIELDS
from gpupricer.contracts.kinds import kind_of
from gpupricer.contracts.mixed import notional_of
from gpupricer.engines.chain_rule import in_money
from gpupricer.engines.job import Values
from gpupricer.engines.refinement import Refined
from gpupricer.engines.risk_factors import RiskFactors, distance_to_bounds, scale
from gpupricer.marketdata.moves import SPOT, RiskFactor
from gpupricer.trades.batch import Trades

PAIRS_AT_ONCE = 2**15
BETWEEN_NODES = 8e-4
"""What an exercise boundary between nodes may cost a transposed solve, as a share of a key's derivatives in all."""
BUCKET_SHARE = 1e-3
EXTRAPOLATED = 1.0
"""The share of an extrapolation's own step that a derivative may still be off by."""


def offsets(step: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """Return two bumps: ±step, or one and two steps inward when the input is near a bound."""
    step = np.minimum(step, (below + above) / 4)
    return np.where(below <= step, 2 * step, -step), np.where(above <= step, -2 * step, step)


def _parabola(sides: tuple[Array, Array], changes: list[Array]) -> tuple[Array, Array]:
    """Return the slope at 0, and how far the chords' are from it."""
    (left, right), (left_slope, right_slope) = (
        sides,
        (change / step for change, step in zip(changes, sides, strict=True)),
    )
    bend = (right_slope - left_slope) / (right - left) * right
    return right_slope - bend, np.abs(bend)


def scales(trades: Trades, factors: RiskFactors) -> Array:
    """Return the scale of every row of each trade's gradient.

    It is infinite where the price does not depend on the number.
    """
    is_relevant = factors.is_relevant(trades)
    found = np.full(is_relevant.shape, np.inf)
    for key, rows in ((key, rows) for key, rows in factors.rows.items() if is_relevant[rows].any()):
        points = range(rows.stop - rows.start if key[1] == "dividends" else 1)
        found[rows] = [scale(trades, key, np.full(trades.size, point)) for point in points]
    return np.where(is_relevant, found, np.inf)


def at_an_edge(trades: Trades, factors: RiskFactors) -> Array:
    """Return where a model's parameter is at an end of its range, and so has a derivative on one side alone."""
    found = np.zeros((factors.size, trades.size), bool)
    for (k, name), rows in factors.rows.items():
        if name in FIELDS and name not in ("spot", "rate", "dividend_yield") and k < max(trades.asset_count, 1):
            found[rows] = (
                np.minimum(*distance_to_bounds(trades, RiskFactor(k, name), np.zeros(trades.size, np.int64))) <= 0
            )
    return found


def of_buckets(trades: Trades, factors: RiskFactors, gradient: Array, share: float) -> Array:
    """Return the extra error of derivatives by a surface's points.

    One point of a surface bends the local volatility sharply, so its derivative converges slower than the price.
    """
    found = np.zeros(gradient.shape)
    for k, asset in enumerate(trades.assets_in_turn()):
        if asset.uses("table") and (rows := factors.rows.get(RiskFactor(k, "vol"))):
            found[rows] = share * np.abs(gradient[rows]).max(axis=0) * (gradient[rows] != 0)
    return found


def on_frozen(
    trades: Trades, factors: RiskFactors, wanted: Array, reprice: Callable[[Trades], Array], size: float
) -> tuple[Array, Array]:
    """Return the `wanted` rows of these trades, and what the bumps' size may cost each.

    `reprice` holds its grid or its random numbers fixed, and gives a row for each of several estimates.
    """
    host, base = trades.moved_to(np), to_host(reprice(trades))
    slopes, error = np.zeros((len(base), *wanted.shape)), np.zeros(wanted.shape)
    for row in np.flatnonzero(wanted.any(axis=1)):
        rows, own, steps = np.full(trades.size, row), np.flatnonzero(wanted[row]), np.zeros((2, trades.size))
        part = host.take(own)
        steps[:, own] = sides = offsets(
            size * factors.scales(part, rows[own]), *factors.distance_to_bounds(part, rows[own])
        )
        moved = (factors.moved(host, rows, step).moved_to(trades.xp) for step in steps)
        slopes[:, row, own], bend = _parabola(sides, [(to_host(reprice(each)) - base)[:, own] for each in moved])
        error[row, own] = 2 * size * bend.mean(axis=0) + size**2 / 2 * np.abs(slopes[:, row, own].mean(axis=0))
    return slopes, error


def complete(trades: Trades, factors: RiskFactors, values: Values, price: Callable[[Trades], Values]) -> None:
    """Fill in what an engine has left as NaN, by pricing moved copies of the trades as one batch.

    A formula's own error changes smoothly but for rare jumps, which the bend then shows.
    """
    xp, host = trades.xp, trades.moved_to(np)
    gradient = np.full((2, factors.size, trades.size), np.nan) if values.gradient is None else to_host(values.gradient)
    (base, error), is_relevant = map(to_host, (values.price, values.error)), factors.is_relevant(host)
    gradient[:, ~is_relevant] = 0
    rows, places = np.nonzero(~np.isfinite(gradient[0]) & np.isfinite(base))
    for pairs in chunks(np.arange(rows.size), PAIRS_AT_ONCE):
        row, own = rows[pairs], places[pairs]
        part = host.take(own)
        span, accuracy = factors.scales(part, row), np.fmin(error[own] / (notional_of(part) + np.abs(base[own])), 1e-4)
        sides = offsets(span * np.maximum(np.sqrt(accuracy) / 4, 1e-5), *factors.distance_to_bounds(part, row))
        copies = factors.moved(host.take(np.tile(own, 2)), np.tile(row, 2), np.concatenate(sides))
        moved = price(copies.moved_to(xp))
        slope, bend = _parabola(sides, list(to_host(moved.price).reshape(2, -1) - base[own]))
        errors, rounding = (
            to_host(moved.error).reshape(2, -1).max(axis=0),
            1e-14 * (notional_of(part) + np.abs(base[own])),
        )
        noise = np.where(errors > 10 * error[own], errors, 0) + rounding  # a copy may have needed a rougher method
        gradient[:, row, own] = (
            slope,
            bend + 10 * errors / span + np.sqrt(accuracy) / 4 * np.abs(slope) + noise / np.abs(sides[1]),
        )
    values.gradient = xp.asarray(gradient)


def of_grids(
    trades: Trades, problems: Trades, factors: RiskFactors, both: Array, refined: Refined,
    reprice: Callable[[Trades], Array], bump: float, unit: Array,
) -> Array:  # fmt: skip
    """Return a grid's or a tree's gradient and its errors, in money, from trades that are rescaled by `unit`.

    `both` has what is known of it, extrapolated and on the finest level. The spot's row is read off the grid, and the
    rest come from repricing the `problems`.
    """
    host, unit = trades.moved_to(np), to_host(unit)
    if (0, "spot") in factors.rows:
        _, delta, *_ = refined.both
        by_smile = np.nan_to_num(both[:, factors.rows[SPOT].start])
        both[:, factors.rows[SPOT].start] = to_host(delta) + by_smile
    span = scales(host, factors)
    both, error = np.where(np.isfinite(span), both, 0), 2 * to_host(refined.error) / span
    for rows in (rows for (_, name), rows in factors.rows.items() if name != "spot" and not kind_of(host).european):
        error[rows] += np.isfinite(span[rows]) * BETWEEN_NODES * np.nansum(np.abs(both[0, rows]), axis=0)
    if (missing := np.isnan(both[0])).any():
        slopes, cost = on_frozen(problems, factors, missing, reprice, bump)
        both, error = np.where(missing, slopes, both), error + cost
    error += of_buckets(host, factors, both[0], BUCKET_SHARE)
    both, error = (in_money(each, factors, host, unit) for each in (both, error))
    return trades.xp.asarray(np.stack([both[0], EXTRAPOLATED * np.abs(both[0] - both[1]) + np.abs(error)]))
