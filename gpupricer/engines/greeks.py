"""Greeks by finite differences, and from the pricing equation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.base.fields import Unit
from gpupricer.dates.timeline import is_watched
from gpupricer.engines.gradients import EXTRAPOLATED
from gpupricer.engines.job import Values
from gpupricer.engines.risk_factors import rate_scale, vol_level
from gpupricer.marketdata import curves, local_tables
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades

ERROR_GROWTH = (2.0, 4.0, 3.0, 2.0, 4.0)
"""How much more an error in the price changes over one natural scale of each input than its own size."""


def shift_vol(trades: Trades, shift: Any) -> Trades:
    """Add to the fields that vega moves, or to the root of one that is a variance."""
    for model, here in trades.models():
        for field in (field for field in model.fields if field.vega):
            old = getattr(trades, field.name)
            new = (old**0.5 + shift) ** 2 if field.unit is Unit.VARIANCE else old + shift
            trades = trades.replace(**{field.name: new if here is True else np.where(here, new, old)})
    return trades


def shift_rate(trades: Trades, shift: Any) -> Trades:
    """A futures price keeps its lack of drift."""
    moved = {"dividend_yield": trades.dividend_yield + shift * trades.future} if trades.uses("future") else {}
    return trades.replace(rate=trades.rate + shift, **moved)


def plain_rho(trades: Trades, price: Array, delta: Array) -> Array:
    """Of a price that depends on the forward and the discount factor alone."""
    return trades.expiry * ((1 - trades.raw("future")) * trades.spot * delta - price)


def aged(trades: Trades, years: Any) -> Trades:
    """Time passes and nothing else moves: every date comes closer."""
    return trades.replace(expiry=trades.expiry - years, elapsed=trades.elapsed + years)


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
        return self.trades.xp.clip(assets.deviation(self.trades), 1e-4, 1)

    def _slope(self, moved: Callable[[Array], Trades], scale: Array) -> Array:
        if self.base is not None:
            step = scale * self.size / 100
            return (self.reprice(moved(step)) - self.base) / step
        step = scale * self.size
        return (self.reprice(moved(step)) - self.reprice(moved(-step))) / (2 * step)

    def _shared(self, scale: Array) -> Array:
        """Each different step needs a table of local volatility."""
        return (
            2 ** np.round(np.log2(scale))
            if any(each.uses("surface") for each in self.trades.assets_in_turn())
            else scale
        )

    def delta(self) -> Array:
        trades = self.trades
        return self._slope(lambda step: trades.replace(spot=trades.spot + step), self._scale * trades.spot)

    def delta_and_gamma(self) -> tuple[Array, Array]:
        trades, xp = self.trades, self.trades.xp
        spot, is_wall = trades.spot, (trades.monitoring == 0) & is_watched(trades)
        below = xp.where(is_wall, spot - trades.lower, spot)
        above = xp.where(is_wall, trades.upper - spot, np.inf)
        step = xp.minimum(self.size * self._scale * spot, (below + above) / 6)
        # Next to a barrier, both bumps go away from it.
        left = xp.where(below <= step, 2 * step, -step)
        right = xp.where(above <= step, -2 * step, step)
        base = self.reprice(trades) if self.base is None else self.base
        left_slope, right_slope = ((self.reprice(trades.replace(spot=spot + h)) - base) / h for h in (left, right))
        half_gamma = (right_slope - left_slope) / (right - left)
        return right_slope - half_gamma * right, 2 * half_gamma

    def vega(self) -> Array:
        trades = self.trades
        level = curves.deviation(trades) / trades.expiry**0.5 * trades.spot ** (1 - trades.elasticity())
        return self._slope(lambda step: shift_vol(trades, step), self._shared(np.maximum(level, 1e-9)))

    def rho(self) -> Array:
        trades = self.trades
        scale = self._scale / self.trades.xp.maximum(trades.expiry, 10 * self._scale)
        return self._slope(lambda step: assets.each(trades, partial(shift_rate, shift=step)), self._shared(scale))

    def theta(self, next_date: Array) -> Array:
        return self._slope(lambda step: aged(self.trades, step), next_date)


def by_bumps(trades: Trades, reprice: Callable[[Trades], Array], size: float, next_date: Array) -> Array:
    """All the rows of `Values.greeks`."""
    whole = Bumps(trades, reprice, size)
    if not trades.asset_count:
        return np.stack([*whole.delta_and_gamma(), whole.vega(), whole.theta(next_date), whole.rho()])

    def with_moved(k: int, asset: Trades) -> Array:
        return reprice(trades.with_asset(k, asset))

    rows, base = [], reprice(trades)
    for k, asset in enumerate(trades.assets_in_turn()):
        own = Bumps(asset.replace(lower=0.0, upper=np.inf), partial(with_moved, k), size)
        rows += [*replace(own, base=base).delta_and_gamma(), own.vega()]
    return np.stack([*rows[:3], whole.theta(next_date), whole.rho(), *rows[3:]])


def equation_theta(trades: Trades, price: Array, delta: Any, gamma: Any) -> Array:
    """Theta from the one-factor pricing equation, which holds wherever the option is held."""
    now, xp = curves.instantaneous(trades), trades.xp
    vol, ((model, _),) = now.vol, trades.models()
    if model.band:
        low, high, bound = model.band(now)
        vol = vol + xp.where(bound * gamma > 0, high, low)
    if model.is_local:
        vol = local_tables.local_vols(trades, trades.spot[:, None], xp.zeros((trades.size, 1)))[:, 0]
    spread = vol * (now.spot ** model.elasticity(now) if model.elasticity else now.spot)
    return now.rate * price - (now.rate - now.dividend_yield) * now.spot * delta - spread * spread * gamma / 2


def restore_curves(trades: Trades, flat: Trades, values: Values) -> None:
    """Turn the Greeks under the curves' means into those under the curves."""
    assert values.greeks is not None
    assert values.greek_errors is not None
    (delta, gamma, vega, theta, _), errors = values.greeks, values.greek_errors

    def change(*given: Any) -> Array:
        return equation_theta(trades, *given) - equation_theta(flat, *given)

    theta += change(values.price, delta, gamma)
    errors[3] += sum(np.abs(change(*each)) for each in ((values.error, 0, 0), (0, errors[0], 0), (0, 0, errors[1])))
    if trades.uses("vol_curve"):
        step = 1e-4 * np.where(flat.vol > 0, flat.vol, 1)
        up, down = (curves.flattened(shift_vol(trades, shift)).vol for shift in (step, -step))
        vega *= np.where(trades.vol_curve > 0, (up - down) / (2 * step), 1)
        errors[2] += 1e-7 * np.abs(vega)


def errors_of(trades: Trades, greeks: Array, error: Any, share: Any) -> Array:
    """What a price's `error` implies for its Greeks, and a `share` of their size.

    Each Greek times its input's natural scale is a sum of money, and those sums are of one size.
    """
    scales = []
    for asset in trades.assets_in_turn()[: (len(greeks) - 2) // 3]:
        move = asset.spot * np.clip(curves.deviation(asset), 1e-4, 1)
        scales += [move, move * move, vol_level(asset)]
    units = np.stack([*scales[:3], np.maximum(trades.expiry, 1e-9), rate_scale(trades), *scales[3:]])
    growth = trades.xp.asarray([*ERROR_GROWTH, *ERROR_GROWTH[:3] * (len(scales) // 3 - 1)])[:, None]
    return (growth * error + share * np.abs(greeks * units).max(axis=0)) / units


def from_grids(trades: Trades, values: Values, both: Array, bump: float) -> None:
    """Set the Greeks and their errors. `both` has a second axis, as in `Refined.both`."""
    values.greeks = both[:, 0].copy()
    values.greek_errors = EXTRAPOLATED * np.abs(both[:, 0] - both[:, 1])
    values.greek_errors += errors_of(trades, both[:, 0], values.error, bump**2 / 2)
