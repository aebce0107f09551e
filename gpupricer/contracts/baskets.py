"""What an option on several assets is on, and the control variate of a basket."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers, is_array, row_sums
from gpupricer.base.fields import Value
from gpupricer.contracts.interface import Control, Variate
from gpupricer.errors import InvalidInput
from gpupricer.models.interface import Toolkit, Traits
from gpupricer.models.mixed import log_deviation, total_variance
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.terms import On


@dataclass(frozen=True, eq=False)
class Several(Value):
    weights: Numbers = None
    _on: ClassVar[int]

    def __post_init__(self) -> None:
        if self.weights is not None:
            self._check("weights", checks.FINITE if self._on == On.BASKET else checks.POSITIVE)
            if not is_array(self.weights):
                raise InvalidInput(f"weights is {self.weights!r}, but must have one number for each asset")


class Basket(Several):
    """The payoff and the barriers apply to the sum of weight × spot. With a weight below 0, it is a spread.

    Parameters
    ----------
    weights : array_like, optional
        With the assets on its last axis. They are 1 by default.

    Examples
    --------
    >>> spread = gp.Option("call", 0, 1, on=gp.Basket([1, -1]))
    >>> pair = gp.Correlated([gp.BlackScholes(0.2)] * 2, 0.5)
    >>> print(gp.price(spread, [gp.Market(100)] * 2, pair).price.round(3))
    7.966
    """

    _on = On.BASKET


class WorstOf(Several):
    """The payoff and the barriers apply to the least of weight × spot.

    Parameters
    ----------
    weights : array_like, optional
        Above 0, with the assets on its last axis. They are 1 by default.

    Examples
    --------
    >>> pair = gp.Correlated([gp.BlackScholes(0.2)] * 2, 0.5)
    >>> print(gp.price(gp.Option("call", 0, 1, on=gp.WorstOf()), [gp.Market(100)] * 2, pair).price.round(3))
    92.034
    """

    _on = On.WORST


class BestOf(Several):
    """The payoff and the barriers apply to the greatest of weight × spot.

    Parameters
    ----------
    weights : array_like, optional
        Above 0, with the assets on its last axis. They are 1 by default.

    Examples
    --------
    >>> pair = gp.Correlated([gp.BlackScholes(0.2)] * 2, 0.5)
    >>> print(gp.price(gp.Option("call", 0, 1, on=gp.BestOf()), [gp.Market(100)] * 2, pair).price.round(3))
    107.966
    """

    _on = On.BEST


def _forward(asset: Trades) -> Array:
    flat = flattened(asset)
    return np.abs(asset.weight) * asset.spot * np.exp((flat.rate - flat.dividend_yield) * asset.expiry)


def _shares(trades: Trades) -> Array:
    forwards = np.stack([_forward(asset) for asset in trades.assets_in_turn()], axis=1)
    return forwards / forwards.cumsum(axis=1)[:, -1:]


def _variance(trades: Trades) -> Array:
    """Return the variance of the geometric mean's logarithm. Each asset is weighted by its share of the forward."""
    loadings, shares, exposure = (
        assets.loadings_of(trades),
        _shares(trades),
        trades.xp.zeros((trades.size, trades.asset_count)),
    )
    for k, asset in enumerate(trades.assets_in_turn()):
        row = loadings[:, k * (k + 1) // 2 : (k + 1) * (k + 2) // 2]
        exposure[:, : k + 1] += (shares[:, k] * log_deviation(asset))[:, None] * row
    return row_sums(exposure**2)


def _log_scale(trades: Trades) -> Array:
    """Return what makes that mean's own forward the basket's."""
    shares, mean = _shares(trades), _variance(trades) / 2
    for k, asset in enumerate(trades.assets_in_turn()):
        mean = mean + shares[:, k] * (np.log(_forward(asset)) - total_variance(asset) / 2)
    return np.log(sum(map(_forward, trades.assets_in_turn()))) - mean


def _geometric(spot: Any, state: Any, terms: Any) -> Any:
    mean = sum(terms[f"share {k}"] * np.log(asset) for k, asset in enumerate(terms.assets))
    return np.fmax(terms.sign * np.exp(mean + terms.log_scale) - terms.sign * terms.strike, 0)


def _applies(trades: Trades, kind: Traits, is_exact: bool, _: Array) -> Array:
    is_plain = is_exact and not (kind.barriers or kind.dividends) and all(model.is_lognormal for model in kind.models)
    is_odd = assets.greatest(trades, lambda asset: (asset.weight <= 0) | (asset.vol_curve > 0))
    return ~is_odd & (trades.strike > 0) & is_plain


def _value(trades: Trades, tools: Toolkit) -> Array:
    rate, forward = flattened(trades).rate, sum(map(_forward, trades.assets_in_turn()))
    vol = np.sqrt(np.maximum(_variance(trades), 1e-30) / trades.expiry)
    return tools.lognormal(trades.replace(spot=forward, rate=rate, dividend_yield=rate, vol=vol), False)


def geometric_control(count: int) -> Variate:
    shares = {f"share {k}": lambda trades, k=k: _shares(trades)[:, k] for k in range(count)}
    return Variate(_geometric, {**shares, "log_scale": _log_scale}, Control(_applies, _value))
