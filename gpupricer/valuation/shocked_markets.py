"""Moves the markets of some positions, each by one scenario."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, groups
from gpupricer.base.fields import CURVES, Unit
from gpupricer.base.lists import Lists
from gpupricer.marketdata import moves
from gpupricer.marketdata.factors import EVERY, RATE, SPOT, VOL, YIELD
from gpupricer.marketdata.markets import Markets
from gpupricer.marketdata.moves import as_futures
from gpupricer.marketdata.shocks import Move, Shocks
from gpupricer.models.interface import Dynamics
from gpupricer.models.mixed import by_model, models_of, shift_vol
from gpupricer.volatility.surface import Surface, density_ratio

LEAST_VOL_SHARE = 0.1
"""A shock leaves each point of a surface at least this share of its volatility."""


class Names(NamedTuple):
    """What says which factors move one asset of a trade. Each is None where it is not known."""

    underlying: str | None = None
    currency: str | None = None
    paid_in: str | None = None
    is_alone: bool = True
    """Whether it is its trade's only asset."""
    base: str | None = None
    """The first currency of a pair."""


NO_ASSET = Names("", is_alone=False)
"""Stands in for the assets that a trade lacks, beside one that has more."""


class Moves(NamedTuple):
    spot: Move
    vol: Move
    rate: Move
    own_rate: Move
    dividend_yield: Move
    quanto_vol: Move

    @classmethod
    def of(cls, shocks: Shocks, names: Names) -> Moves:
        name, currency, paid_in = names[:3]
        if names == NO_ASSET:
            return cls(*[shocks.of(SPOT)] * len(cls._fields))
        own_rate, paid = shocks.of(RATE, name, currency, EVERY), shocks.of(YIELD, name, EVERY)
        pairs = (currency + paid_in, paid_in + currency) if currency and paid_in and currency != paid_in else ()
        return cls(
            shocks.of(SPOT, name, EVERY),
            shocks.of(VOL, name, EVERY),
            own_rate if names.is_alone and currency == paid_in else shocks.of(RATE, paid_in, EVERY),
            own_rate,
            paid + shocks.of(RATE, names.base, EVERY) if names.base else paid,
            shocks.of(VOL, *pairs, *[EVERY] * bool(pairs)),
        )


def _with_vol_shifted(markets: Markets, shift: Any) -> Markets:
    """Shift the volatilities, but none below 0. On a surface, that floor is applied where each trade reads it."""

    def highest(model: Dynamics) -> Array:
        return np.max([markets[f] ** (0.5 if f.unit is Unit.VARIANCE else 1) for f in model.vega_fields], axis=0)

    lowest = np.where(markets.surface > 0, np.inf, by_model(markets, highest))
    if markets.uses("vol_curve"):
        times, vols = markets.lists["vol_curve"].padded(np.arange(len(markets.lists["vol_curve"].counts)))
        least = np.where(times < np.inf, vols, np.inf).min(axis=1)
        lowest = np.where(markets.vol_curve > 0, least[markets.vol_curve.astype(np.int64)], lowest)
    moved = shift_vol(markets, np.maximum(shift, -lowest))
    names = {field.name for model, _ in models_of(markets) for field in model.vega_fields if not field.curve}
    return moved.replace(**{name: np.maximum(moved[name], 0) for name in names})


def _with_points(markets: Markets, name: str, change: Array) -> Markets:
    """Give each row that has a curve its own, with this added at each point."""
    table, lengths = markets.listed(name), markets.list_lengths(name)
    table[1] += change
    if name == CURVES[VOL]:  # the total variance may not fall
        times = np.where(table[0] < np.inf, table[0], 1)
        table[1] = np.sqrt(np.maximum.accumulate(np.maximum(table[1], 0) ** 2 * times, axis=1) / times)
    counts, entries = np.append(0, lengths), table.transpose(1, 2, 0)[table[0] < np.inf]
    numbers = np.arange(1.0, markets.size + 1) * (lengths > 0)
    return markets.with_lists({name: Lists(np.cumsum(counts) - counts, counts, entries)}, **{name: numbers})


def shocked_vols(surface: Surface, spot: float, move: Move, scenarios: Array) -> tuple[Array, Array]:
    """Return a surface's volatilities in these scenarios, and where a shock has made an arbitrage.

    A total variance that falls in time is raised here. What else is left, Dupire's table repairs.
    """
    times, x = surface.expiries[:, None], np.log(surface.strikes / spot)
    change = move.parallel(scenarios)[:, None, None] + move.shaped(scenarios[:, None, None], times, np.exp(x))
    vols = np.maximum(wanted := surface.vols + change, LEAST_VOL_SHARE * surface.vols)
    falls = np.cumsum(np.minimum(np.diff(today := surface.vols**2 * times, axis=0, prepend=0), 0), axis=0)
    variances = np.maximum.accumulate(vols**2 * times - falls, axis=1) + falls
    is_raised = variances > vols**2 * times * (1 + 1e-12)
    has_arbitrage = (is_raised | (vols > wanted)).any(axis=(1, 2))
    if len(x) > 2:
        both = np.concatenate([today[None], variances])
        slope = np.gradient(both, x, axis=2)
        density = density_ratio(x, both, slope, np.gradient(slope, x, axis=2))
        has_arbitrage |= ((density[1:] < 0) & (density[0] >= 0)).any(axis=(1, 2))
    return np.where(is_raised, np.sqrt(np.maximum(variances, 0) / times), vols), has_arbitrage


def _with_surfaces(markets: Markets, each: Sequence[tuple[Array, Moves]], scenarios: Array) -> Markets:
    lists, surfaces = markets.lists["surface"], list(markets.lists["surface"].owners)
    numbers, sources = markets.surface.copy(), list(range(len(surfaces) + 1))
    for rows, own in each:
        rows = rows[(markets.surface[rows] > 0) & own.vol.values[scenarios[rows]].any(axis=1)]
        for alike in (rows[places] for places in groups(markets.surface[rows], markets.surface_spot[rows])):
            different, place = np.unique(scenarios[alike], return_inverse=True)
            surface, numbers[alike] = markets.surface_of(alike[0]), len(surfaces) + 1 + place
            surfaces += surface._with_vols(shocked_vols(surface, markets.surface_spot[alike[0]], own.vol, different)[0])
            sources += [int(markets.surface[alike[0]])] * len(different)
    lists = Lists(lists.starts[sources], lists.counts[sources], lists.entries, tuple(surfaces))
    return markets.with_lists({"surface": lists}, surface=numbers)


def shocked(
    markets: Markets,
    each: Sequence[tuple[Array, Moves]],
    scenarios: Array,
    expiries: Array,
    shares: Array,
    is_ladder: bool,
) -> Markets:
    """Return each row in its scenario. `each` has sets of rows with their moves.

    A curve or a surface takes a shock at each of its points. A flat number takes it at the row's expiry, and at its
    strike's share of the spot.
    """

    def amounts(markets: Markets, kind: str, curve: str = "") -> tuple[Markets, Any]:
        """Move the points of a curve, and return what is still to be added to the number or to all of the curve."""
        moving = [(rows, move) for rows, own in each if (move := getattr(own, kind)).factors]
        if not moving:
            return markets, 0.0
        flat, has_curve = np.zeros(markets.size), markets.uses(curve)
        change = np.zeros_like(times := markets.listed(curve)[0]) if has_curve else None
        for rows, move in moving:
            flat[rows] = move.parallel(scenarios[rows])
            if move.has_tenors:
                is_flat = markets[curve][rows] == 0 if has_curve else True
                flat[rows] += move.shaped(scenarios[rows], expiries[rows], shares[rows]) * is_flat
                if change is not None:
                    change[rows] = move.shaped(scenarios[rows, None], times[rows])
        return _with_points(markets, curve, change) if change is not None and change.any() else markets, flat

    if markets.uses("surface") and not is_ladder:
        markets = _with_surfaces(markets, each, scenarios)
    markets, shift = amounts(markets, "vol", CURVES[VOL])
    if np.any(shift := shift * (is_ladder or markets.raw("surface") == 0)):
        markets = _with_vol_shifted(markets, shift)
    markets = moves.moved(markets, "spot", markets.spot * amounts(markets, "spot")[1])
    rates = {"rate": "rate_curve", "dividend_yield": "yield_curve"}
    for kind, curve in (rates | ({"own_rate": "own_rate_curve"} if markets.uses("has_own_rate") else {})).items():
        markets, shift = amounts(markets, kind, curve)
        markets = markets.replace(**{kind: markets.raw(kind) + shift})
    if markets.uses("quanto_vol"):
        markets = markets.replace(quanto_vol=np.maximum(markets.quanto_vol + amounts(markets, "quanto_vol")[1], 0))
    return as_futures(markets)
