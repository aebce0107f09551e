"""What Dupire's table costs a price. It holds the local volatility fixed within each cell, and repairs any arbitrage.

A European's true price is the surface's own, so there the cost can be measured.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.job import Values
from gpupricer.marketdata.markets import Sticky
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import repairs_of
from gpupricer.trades.surface_vols import surface_vols
from gpupricer.trades.terms import NO_BARRIERS

STRIKE_STEP = 1e-4
"""A digital is a spread of this width, as a share of the strike."""
DIFFERENCE_ERROR = 1e-6
"""What finite differences may cost a digital far from the money, as a share of its cash."""
ROUGH = 1e-6
"""A table whose repairs move an implied volatility by this much is checked for every trade on it."""
Price = Callable[[Trades], Values]


def _on_surface(trades: Trades, kind: Kind, price: Price) -> Values:
    """Return the Black-Scholes price at each strike's own volatility. A digital also feels the smile's slope."""
    flat = trades.replace(model=0.0, table=0.0, sticky=0.0, tolerance=trades.tolerance / 2)

    def at(share: float) -> Trades:
        moved = flat.replace(strike=flat.strike * share)
        return flat.replace(vol=np.maximum(trades.vol - surface_vols(trades) + surface_vols(moved), 0))

    found = price(at(1))
    if kind.digital:
        plain = {"payoff": 0.0, "tolerance": 1e-6 * trades.spot}
        low, high = (at(1 + way * STRIKE_STEP).vol for way in (-1, 1))
        bump, middle = 0.002 * (low + high), at(1).replace(**plain)
        below, above = (price(middle.replace(vol=middle.vol + way * bump)) for way in (-1, 1))
        lean = -trades.sign * trades.cash * (high - low) / (2 * STRIKE_STEP * trades.strike) / (2 * bump)
        found.price[:] += lean * (above.price - below.price)
        found.error[:] += np.abs(lean) * (2e-5 * np.abs(above.price - below.price) + (above.error + below.error) / 10)
        found.error[:] += DIFFERENCE_ERROR * np.abs(trades.cash)
    return found


def _is_the_surfaces_market(trades: Trades) -> Array:
    """Return where the table was made for the spot and the time that each trade has now."""
    has_not_moved = (trades.spot == trades.surface_spot) & (trades.elapsed == 0)
    return (has_not_moved | trades.follows_spot()) & (trades.strike > 0)


def allow_for(trades: Trades, kind: Kind, values: Values, may_mend: bool, price: Price) -> None:
    """Add the table's error to these trades under local volatility, or if it `may_mend` take it out of Europeans.

    Any other trade on a rough table takes the error of the European with its strike and expiry.
    """
    is_plain, where = kind.european and not kind.barriers, _is_the_surfaces_market(trades)
    rows = np.flatnonzero(where if is_plain else where & (repairs_of(trades) > ROUGH))
    if not rows.size:
        return
    twins = trades.take(rows).replace(**NO_BARRIERS, exercise=0.0, exercise_times=0.0, monitoring=0.0)
    true = _on_surface(twins, kind, price)
    on_table = values.price[rows] if is_plain else price(twins).price
    gap = np.abs(true.price - on_table)
    if not is_plain:
        values.error[rows] += np.minimum(gap, np.abs(values.price[rows]))
        return
    mends = may_mend & (twins.sticky != Sticky.LOCAL_VOL)  # once such a market moves, only the table is left
    values.price[rows] = np.where(mends, true.price, on_table)
    values.error[rows] = np.where(mends, true.error, np.maximum(values.error[rows], gap + true.error))
