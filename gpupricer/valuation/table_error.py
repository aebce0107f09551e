"""What a table of local volatility or of leverage costs a price.

It is constant within each cell of time, it repairs any arbitrage, and a leverage comes from a grid of its own.

A European's true price is the surface's own, so there the cost can be measured.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.contracts.mixed import notional_of
from gpupricer.engines.job import Values
from gpupricer.marketdata.markets import Sticky
from gpupricer.models.mixed import log_deviation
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
LEVERAGE_ERROR = 2.5e-6
"""What a leverage costs on a smooth smile, as a share of the notional. Europeans cannot show so little."""
WIDEST_CHECK = 2
"""The leverage is checked within so many deviations of the spot."""
CHECK_TOL = 3e-5
"""The tolerance of the Europeans that check it. Their true errors are several times less."""
Price = Callable[[Trades], Values]


def _on_surface(trades: Trades, kind: Kind, price: Price) -> Values:
    """Return the Black-Scholes price at each strike's own volatility. A digital also feels the smile's slope."""
    flat = trades.replace(model=0.0, table=0.0, has_leverage=0.0, sticky=0.0, tolerance=trades.tolerance / 2)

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
    return has_not_moved | trades.follows_spot()


def _europeans(trades: Trades) -> Trades:
    return trades.replace(**NO_BARRIERS, exercise=0.0, exercise_times=0.0, monitoring=0.0)


def for_grid(trades: Trades, kind: Kind) -> Trades:
    """Return the trades with the share of their tolerance that a leverage leaves."""
    if not (kind.model.has_leverage and kind.payoff.profile) or (kind.european and not kind.barriers):
        return trades
    return trades.replace(
        tolerance=np.maximum(trades.tolerance - 1.3 * LEVERAGE_ERROR * notional_of(trades), trades.tolerance / 2)
    )


def _of_leverage(trades: Trades, kind: Kind, price: Price) -> Array:
    """Return how far the leverage is from the surface at the strike and at a level on each side: a barrier, if any.

    A jump in the payoff feels that as much as an option at the money does, for each unit of their values.
    """
    deviation = np.minimum(log_deviation(trades), 1)
    levels = np.stack([trades.lower, trades.strike, trades.upper], axis=1) / trades.spot[:, None]
    distances = np.where(
        (levels > 0) & (levels < np.inf), np.log(levels) / deviation[:, None], trades.xp.arange(-1.0, 2)
    )
    strikes = trades.spot[:, None] * np.exp(deviation[:, None] * np.clip(distances, -WIDEST_CHECK, WIDEST_CHECK))
    puts = _europeans(trades).replace(payoff=0.0, sign=-1.0, cash=0.0, tolerance=CHECK_TOL * trades.spot)
    puts = puts.repeated(3).replace(strike=strikes.ravel())
    true, found = _on_surface(puts, kind_of(puts), price), price(puts)
    gap = np.maximum(np.abs(true.price - found.price) - true.error - found.error / 2, 0).reshape(-1, 3).max(axis=1)
    return (
        gap * (np.abs(trades.cash) * kind.digital + np.abs(trades.rebate)) / (0.4 * deviation * trades.spot)
        + gap * kind.vanilla
    )


def allow_for(trades: Trades, kind: Kind, values: Values, may_mend: bool, price: Price) -> None:
    """Add the table's error to these trades, or if it `may_mend` take it out of Europeans.

    Under local volatility, any other trade on a rough table takes the error of the European with its strike and expiry.
    """
    is_plain, where = kind.european and not kind.barriers, _is_the_surfaces_market(trades)
    if kind.model.has_leverage and not is_plain:
        values.error[:] += LEVERAGE_ERROR * notional_of(trades)
        if (rows := np.flatnonzero(where)).size:
            values.error[rows] += np.minimum(_of_leverage(trades.take(rows), kind, price), np.abs(values.price[rows]))
        return
    rows = np.flatnonzero(where & (trades.strike > 0) & (is_plain or repairs_of(trades) > ROUGH))
    if not rows.size:
        return
    twins = _europeans(trades.take(rows))
    true = _on_surface(twins, kind, price)
    on_table = values.price[rows] if is_plain else price(twins).price
    gap = np.abs(true.price - on_table)
    if not is_plain:
        values.error[rows] += np.minimum(gap, np.abs(values.price[rows]))
        return
    mends = may_mend & (twins.sticky != Sticky.LOCAL_VOL)  # once such a market moves, only the table is left
    values.price[rows] = np.where(mends, true.price, on_table)
    values.error[rows] = np.where(mends, true.error, np.maximum(values.error[rows], gap + true.error))
