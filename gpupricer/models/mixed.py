"""What each row's own model says, in a table that may mix models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gpupricer.base.arrays import Array, merged, present
from gpupricer.base.fields import Unit
from gpupricer.marketdata import moves
from gpupricer.marketdata.markets import Markets
from gpupricer.marketdata.moves import M
from gpupricer.models.interface import MODELS, Dynamics
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened


def models_of(markets: Markets) -> list[tuple[Dynamics, Any]]:
    """Return each model in the table with the mask of its rows, or with True if it is the only one."""
    return present(markets.raw("model"), MODELS)


def by_model(markets: Markets, value: Callable[[Dynamics], Any]) -> Any:
    """Return, for each row, what `value` gives for that row's model."""
    code = markets.raw("model")
    return value(MODELS[int(code)]) if type(code) is float else merged(models_of(markets), value)


def elasticity_of(markets: Markets) -> Any:
    """Return the power of the spot in its own diffusion."""
    return by_model(markets, lambda model: model.elasticity(markets) if model.elasticity else 1.0)


def total_variance(trades: Trades) -> Any:
    """Return the variance of the spot's logarithm at expiry, jumps included."""
    flat = flattened(trades)

    def variance(model: Dynamics) -> Any:
        diffused = model.variance(flat)
        return diffused + model.jumps(flat).log_variance * flat.expiry if model.jumps else diffused

    return by_model(flat, variance)


def log_deviation(trades: Trades) -> Array:
    """Return the square root of `total_variance`, which is the scale of grids and bumps."""
    return trades.xp.zeros(trades.size) + total_variance(trades) ** 0.5


def largest_deviation(trades: Trades) -> Array:
    """Return the `log_deviation` of the asset that moves most."""
    return assets.greatest(trades, log_deviation)


def shift_vol(markets: M, shift: Any) -> M:
    """Add to each field that vega moves, or to the root of one that is a variance."""
    amounts: dict[str, Any] = {}
    for model, here in models_of(markets):
        for own in model.vega_fields:
            amount = shift * (2 * markets[own] ** 0.5 + shift) if own.unit is Unit.VARIANCE else shift
            amounts[own.name] = amounts.get(own.name, 0.0) + amount * here
    for name, amount in amounts.items():
        markets = moves.moved(markets, name, amount)
    return markets
