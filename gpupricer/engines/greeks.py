"""Greeks by finite differences, and from the pricing equation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, holds_anywhere
from gpupricer.dates.timeline import is_watched
from gpupricer.engines.gradients import EXTRAPOLATED
from gpupricer.engines.job import Greek, Values
from gpupricer.engines.risk_factors import rate_scale, vol_level
from gpupricer.marketdata.moves import RATE, SPOT
from gpupricer.models.mixed import elasticity_of, largest_deviation, log_deviation, models_of, shift_vol
from gpupricer.result import GREEKS
from gpupricer.trades.batch import Trades
from gpupricer.trades.bumps import aged, bumped
from gpupricer.trades.flat_curves import flattened, instantaneous
from gpupricer.trades.local_vol import local_vols_at, uses_tables

ERROR_GROWTH = (2.0, 4.0, 3.0, 2.0, 4.0)
"""How much more an error in the price changes over one natural scale of each input than its own size."""


def plain_rho(trades: Trades, price: Array, delta: Array) -> Array:
    """Return the rho of a price that depends on the forward and the discount factor alone."""
    return trades.expiry * ((1 - trades.raw("future")) * trades.spot * delta - price)


@dataclass(frozen=True)
class Bumps:
    """Differences of `reprice`, which must hold its grid or its random numbers fixed.

    A step is `size` times the input's natural scale. With a `base` price, differences in the volatility,
    the rate and time are one-sided, and their steps far smaller.
    """

    trades: Trades
    reprice: Callable[[Trades], Array]
    size: float
    base: Array | None = None

    @property
    def _scale(self) -> Array:
        return self.trades.xp.clip(largest_deviation(self.trades), 1e-4, 1)

    def _slope(self, moved: Callable[[Array], Trades], scale: Array) -> Array:
        if self.base is not None:
            step = scale * self.size / 100
            return (self.reprice(moved(step)) - self.base) / step
        step = scale * self.size
        return (self.reprice(moved(step)) - self.reprice(moved(-step))) / (2 * step)

    def _shared(self, scale: Array) -> Array:
        """Round steps to powers of two under local volatility, where each different one needs a table of its own."""
        return 2 ** np.round(np.log2(scale)) if uses_tables(self.trades) else scale

    def delta(self) -> Array:
        return self._slope(partial(bumped, self.trades, SPOT), self._shared(self._scale) * self.trades.spot)

    def delta_and_gamma(self) -> tuple[Array, Array]:
        trades, xp = self.trades, self.trades.xp
        spot, is_wall = trades.spot, (trades.monitoring == 0) & is_watched(trades)
        below = xp.where(is_wall, spot - trades.lower, spot)
        above = xp.where(is_wall, trades.upper - spot, np.inf)
        scale = self._shared(self._scale) if holds_anywhere(trades.follows_spot()) else self._scale
        step = xp.minimum(self.size * scale * spot, (below + above) / 6)
        # Next to a barrier, both bumps go away from it.
        left = xp.where(below <= step, 2 * step, -step)
        right = xp.where(above <= step, -2 * step, step)
        base = self.reprice(trades) if self.base is None else self.base
        left_slope, right_slope = ((self.reprice(bumped(trades, SPOT, h)) - base) / h for h in (left, right))
        half_gamma = (right_slope - left_slope) / (right - left)
        return right_slope - half_gamma * right, 2 * half_gamma

    def vega(self) -> Array:
        trades = self.trades
        level = log_deviation(trades) / trades.expiry**0.5 * trades.spot ** (1 - elasticity_of(trades))
        return self._slope(lambda step: shift_vol(trades, step), self._shared(np.maximum(level, 1e-9)))

    def rho(self) -> Array:
        trades = self.trades
        scale = self._scale / self.trades.xp.maximum(trades.expiry, 10 * self._scale)
        return self._slope(partial(bumped, trades, RATE), self._shared(scale))

    def theta(self, next_date: Array) -> Array:
        follows = any(holds_anywhere(asset.follows_spot()) for asset in self.trades.assets_in_turn())
        return self._slope(partial(aged, self.trades), self._shared(next_date) if follows else next_date)


def by_bumps(trades: Trades, reprice: Callable[[Trades], Array], size: float, next_date: Array) -> Array:
    """Return all the rows of `Values.greeks`."""
    whole = Bumps(trades, reprice, size)
    if not trades.asset_count:
        return np.stack([*whole.delta_and_gamma(), whole.vega(), whole.theta(next_date), whole.rho()])

    def with_moved(k: int, asset: Trades) -> Array:
        return reprice(trades.with_asset(k, asset).replace(lower=trades.raw("lower"), upper=trades.raw("upper")))

    rows, base = [], reprice(trades)
    for k, asset in enumerate(trades.assets_in_turn()):
        lower, upper = trades.lower / asset.weight, trades.upper / asset.weight  # where this asset would reach them
        walls = {
            "lower": np.where((lower > 0) & (lower < asset.spot), lower, 0),
            "upper": np.where(upper > asset.spot, upper, np.inf),
        }
        own = Bumps(asset.replace(**walls), partial(with_moved, k), size)
        rows.append([*replace(own, base=base).delta_and_gamma(), own.vega()])
    return np.stack(Greek.in_order(rows, whole.theta(next_date), whole.rho()))


def equation_theta(trades: Trades, price: Array, delta: Any, gamma: Any) -> Array:
    """Return theta from the one-factor pricing equation, which holds wherever the option is held."""
    now, xp = instantaneous(trades), trades.xp
    vol, ((model, _),) = now[now.volatility], models_of(trades)
    if model.band:
        low, high, bound = model.band(now)
        vol = vol + xp.where(bound * gamma > 0, high, low)
    if model.is_local:
        vol = local_vols_at(trades, trades.spot[:, None], xp.zeros((trades.size, 1)))[:, 0]
    spread = vol * (now.spot ** model.elasticity(now) if model.elasticity else now.spot)
    return now.rate * price - (now.rate - now.dividend_yield) * now.spot * delta - spread * spread * gamma / 2


def restore_curves(trades: Trades, flat: Trades, values: Values, fixed: Values) -> None:
    """Turn the Greeks under the curves' means into those under the curves.

    `fixed` has the Greeks that hold the volatility fixed as the spot moves, which are those of the pricing equation.
    """
    assert values.greeks is not None
    assert values.greek_errors is not None
    assert fixed.greeks is not None
    (delta, gamma, *_), (_, _, vega, theta, _), errors = fixed.greeks, values.greeks, values.greek_errors

    def change(*given: Any) -> Array:
        return equation_theta(trades, *given) - equation_theta(flat, *given)

    theta += change(values.price, delta, gamma)
    errors[Greek.THETA] += sum(
        np.abs(change(*each))
        for each in ((values.error, 0, 0), (0, errors[Greek.DELTA], 0), (0, 0, errors[Greek.GAMMA]))
    )
    if trades.uses("vol_curve"):
        step = 1e-4 * np.where(flat.vol > 0, flat.vol, 1)
        up, down = (flattened(shift_vol(trades, shift)).vol for shift in (step, -step))
        vega *= np.where(trades.vol_curve > 0, (up - down) / (2 * step), 1)
        errors[Greek.VEGA] += 1e-7 * np.abs(vega)


def errors_of(trades: Trades, greeks: Array, error: Any, share: Any) -> Array:
    """Return what a price's `error` implies for its Greeks, and a `share` of their size.

    Each Greek times its input's natural scale is a sum of money, and those sums are of one size.
    """
    each = trades.assets_in_turn() if len(greeks) > len(GREEKS) else [trades.asset(0)]
    moves = [asset.spot * np.clip(log_deviation(asset), 1e-4, 1) for asset in each]
    scales = [(move, move * move, vol_level(asset)) for move, asset in zip(moves, each, strict=True)]
    units = np.stack(Greek.in_order(scales, np.maximum(trades.expiry, 1e-9), rate_scale(trades)))
    by_asset = [[ERROR_GROWTH[greek] for greek in Greek.BY_ASSET]] * len(scales)
    growth = trades.xp.asarray(Greek.in_order(by_asset, ERROR_GROWTH[Greek.THETA], ERROR_GROWTH[Greek.RHO]))[:, None]
    return (growth * error + share * np.abs(greeks * units).max(axis=0)) / units


def from_grids(trades: Trades, values: Values, both: Array, bump: float) -> None:
    """Set the Greeks and their errors. `both` has a second axis, as in `Refined.both`."""
    values.greeks = both[:, 0].copy()
    values.greek_errors = EXTRAPOLATED * np.abs(both[:, 0] - both[:, 1])
    values.greek_errors += errors_of(trades, both[:, 0], values.error, bump**2 / 2)
