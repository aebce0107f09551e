"""The Greeks of a trade that reads one volatility off a surface, when that surface moves with the spot."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpupricer.base.arrays import Array, holds_anywhere
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.engine import Engine
from gpupricer.engines.job import Greek, Job, Values
from gpupricer.errors import Unsupported, refuse
from gpupricer.marketdata import moves
from gpupricer.marketdata.markets import Sticky
from gpupricer.marketdata.moves import SPOT
from gpupricer.methods import Method
from gpupricer.trades.batch import Trades
from gpupricer.trades.bumps import bumped

NO_LOCAL_VOL = (
    "sticky is local_vol, but this trade takes one Black-Scholes volatility from its surface, and so has no local "
    "volatility to keep: price it under local_vol, or choose strike or moneyness"
)
VOL_BUMP, STRIKE_BUMP = 0.02, 1e-4
"""The bumps, as shares of the volatility and of the strike."""


def _vol_slopes(trades: Trades) -> tuple[Array, Array]:
    """Return the first two derivatives of each trade's volatility by its spot."""
    step = STRIKE_BUMP * trades.spot
    up, down = (bumped(trades, SPOT, way * step).vol - trades.vol for way in (1, -1))
    return (up - down) / (2 * step), (up + down) / step**2


def planned_and_run(engine: Engine, trades: Trades, kind: Kind, method: Method, job: Job) -> Values:
    """Return an engine's values. Where the smile moves with the spot, delta and gamma gain a part of vega.

    Local volatility is left to the engines, which read its tables.
    """
    for asset in trades.assets_in_turn() if trades.uses("sticky") else ():
        refuse(
            (asset.sticky == Sticky.LOCAL_VOL) & (asset.surface > 0) & (asset.table == 0),
            trades.origin,
            NO_LOCAL_VOL,
            Unsupported,
        )
    if not (trades.uses("sticky") and kind.model.is_lognormal and trades.uses("surface")) or kind.is_several:
        return engine.plan(trades, kind, method, job)(trades)
    fixed = trades.replace(sticky=0.0)
    slope, curve = _vol_slopes(trades) if holds_anywhere(trades.sticky == Sticky.MONEYNESS) else (0.0, 0.0)
    if not ((job.greeks or job.risk) and holds_anywhere(slope != 0)):
        return engine.plan(fixed, kind, method, job)(fixed)
    run = engine.plan(fixed, kind, method, replace(job, greeks=job.greeks or True))
    values, step = run(fixed), VOL_BUMP * fixed.vol
    assert values.greeks is not None
    vega, errors = values.greeks[Greek.VEGA], values.greek_errors
    vega_error = 0.0 if errors is None else errors[Greek.VEGA]
    if job.risk and values.gradient is not None and (spot := job.risk.rows.get(SPOT)):
        values.gradient[:, spot.start] += np.stack([slope * vega, np.abs(slope) * vega_error])
    if not job.greeks:
        return replace(values, greeks=None, greek_errors=None)
    up, down = (run(moves.moved(fixed, "vol", way * step)).greeks for way in (1, -1))
    by_vol = (up - down) / (2 * step)  # type: ignore[operator]
    gained = 2 * by_vol[Greek.DELTA] * slope + by_vol[Greek.VEGA] * slope**2 + vega * curve
    values.greeks[Greek.DELTA] += slope * vega
    values.greeks[Greek.GAMMA] += gained
    if errors is not None:
        errors[Greek.GAMMA] += 2 * np.abs(slope) * errors[Greek.DELTA] / fixed.vol + np.abs(curve) * vega_error
        errors[Greek.DELTA] += np.abs(slope) * vega_error
    return values
