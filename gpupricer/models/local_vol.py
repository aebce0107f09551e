"""Dupire's local volatility, and Euler's step on its table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, to_host
from gpupricer.dates.timeline import Timeline
from gpupricer.models.interface import Dynamics, Model, Scheme
from gpupricer.tracing import height
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import Lookup, shape_at_expiry
from gpupricer.volatility.surface import Surface


@dataclass(frozen=True, eq=False)
class LocalVol(Model):
    """dS = (r − q) S dt + vol(S, t) S dW, where Dupire's vol(S, t) gives the surface's Europeans back.

    Delta and gamma hold the local volatility fixed, unless `sticky` says otherwise. Vega shifts the implied surface.

    Parameters
    ----------
    surface : Surface

    Examples
    --------
    >>> surface = gp.Surface([0.5, 1], [80, 100, 120], [[0.26, 0.2, 0.18], [0.25, 0.21, 0.19]])
    >>> call = gp.Option("call", 100, 1, upper=gp.KnockOut(130))
    >>> print(gp.price(call, gp.Market(100, 0.05), gp.LocalVol(surface)).price.round(2))
    4.24
    """

    surface: Surface

    def __post_init__(self) -> None:
        checks.instance("surface", self.surface, Surface)


def table_coefficients(trades: Trades, dates: Timeline) -> dict[str, Any]:
    """Return the rows of the table that the steps read, and where each period reads them."""
    lookup = Lookup.of(trades)
    rows = lookup.rows_at(dates.ends - dates.lengths / 2 + trades.elapsed[:, None])
    is_read = np.bincount(rows.ravel()) > 0
    table_rows = np.flatnonzero(to_host(is_read))
    return {
        "table": lookup.tables.vols(table_rows),
        "table_rows": table_rows,
        "row": (np.cumsum(is_read) - 1)[rows],
        "scale": 1 / lookup.width[:, None],
        "offset": -(lookup.centre / lookup.width)[:, None],
    }


def _coefficients(trades: Trades, dates: Timeline, dt: Array, carry: Array) -> dict[str, Any]:
    return table_coefficients(trades, dates) | {"carry": carry, "root": dt**0.5, "half": dt / 2}


def _step(level: Array, variance: Array, c: Any, normals: list[Array], draw: Any, table: Array) -> tuple[Array, ...]:
    vol = height(table, c["row"], level * c["scale"] + c["offset"])
    return (level + c["carry"]) + vol * (c["root"] * normals[0] - c["half"] * vol), vol, 2 * c["half"] * vol * vol


def _steps(trades: Trades, precision: Any, is_watched: bool, is_bridged: bool) -> Array:
    return precision * (8 + 110 * shape_at_expiry(trades)[2]) * (1 + is_watched / 2)


LOCAL_EULER = Scheme(
    "local_euler.h", _step, _coefficients, cost=4, steps=_steps, reads_table=True, fixed=("row", "scale", "offset")
)
LOCAL_VOL = Dynamics(
    LocalVol,
    "local_vol lv dupire local_volatility",
    "local volatility",
    lambda trades: trades.raw("vol") * trades.raw("vol") * trades.raw("expiry"),
    is_local=True,
    one_factor=True,
    schemes={"euler": LOCAL_EULER},
)
