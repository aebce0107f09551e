"""The one volatility that a trade reads off its implied surface."""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.trades.batch import Trades
from gpupricer.volatility.surface import vols_on


def surface_strikes(trades: Trades) -> Array:
    """Return the strike at which each trade reads its surface. A trade with none of its own reads it at the money."""
    has_none = (trades.strike <= 0) | (trades.table > 0) | (trades.on > 0)
    return np.where(has_none, trades.surface_spot, trades.strike / trades.strike_scale)


def surface_vols(trades: Trades) -> Array:
    """Return the volatility that each trade reads off its surface, or 0 if it has none."""
    if not trades.uses("surface"):
        return trades.xp.zeros(trades.size)
    return vols_on(
        trades.lists["surface"].owners, trades.surface, surface_strikes(trades), trades.expiry + trades.elapsed
    )
