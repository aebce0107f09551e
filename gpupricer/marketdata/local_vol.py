"""Builds the tables of local volatility of some markets, and takes derivatives through them."""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import Array, choose
from gpupricer.marketdata import moves
from gpupricer.marketdata.forwards import dividends_of, forwards
from gpupricer.marketdata.markets import LocalVols, Markets
from gpupricer.volatility.dupire import Cells, Tables, kernel_arguments, nodes_of

STEP = 1e-6
_TABLE_COLUMNS = (
    *("spot", "rate", "rate_curve", "dividend_yield", "yield_curve", "dividends", "future"),
    *("surface", "surface_spot", "strike_scale", "vol", "sticky"),
)


def local_vols_of(markets: Markets) -> tuple[LocalVols, Array]:
    """Return the different tables that these markets have, and each market's number among them, or 0 with no surface.

    This is the one place that finds which markets share a table.
    """
    markets = markets.moved_to(np)
    rows, numbers = np.flatnonzero(markets.surface), np.zeros(markets.size)
    columns = {name: markets.columns[name] for name in _TABLE_COLUMNS if name in markets.columns}
    columns["spot"] = choose(markets.follows_spot(), markets.raw("spot"), markets.raw("surface_spot"))
    different, place = Markets(markets.size, columns, markets.lists).take(rows).distinct()
    numbers[rows] = place + 1
    return LocalVols(different), numbers


def tables_of(local_vols: LocalVols) -> Tables:
    """Return the tables, which one launch builds when they are first asked for."""
    if "tables" not in local_vols.kept:
        markets, runner = local_vols.markets, local_vols.runner
        assert runner is not None, "a batch must be given a runner before it reads local volatility"
        cells = Cells.of(markets.listed("surface")[0], dividends_of(markets), local_vols.horizon, markets.elapsed)
        edges = cells.ahead.shape[1]
        found = forwards(markets, np.concatenate([cells.ahead, (cells.ahead[:, :-1] + cells.ahead[:, 1:]) / 2], axis=1))
        fields = {name: column[:, edges:] for name, column in found._asdict().items()}
        fields["growth"] = np.diff(found.growth[:, :edges])
        surfaces = [markets.surface_of(row) for row in range(markets.size)]
        arguments = kernel_arguments(surfaces, markets.surface_spot, markets.strike_scale, markets.vol, cells, fields)
        local_vols.kept["tables"] = Tables(arguments, cells, np.log(found.forward[:, :edges]), runner)
    return local_vols.kept["tables"]


def table_slopes(local_vols: LocalVols, number: int, kind: str) -> Array:
    """Return the derivatives of one table's local variances, with the axes (point, plane, cell, node).

    They are by each dividend, or else by the one number of this kind. The spot counts by its logarithm.
    """
    if (number, kind) not in local_vols.kept:
        market = local_vols.markets.take(np.array([number]))
        steps, points = STEP * (market.spot if kind == "spot" else np.ones(1)), None
        if kind == "dividends":
            steps = STEP * np.where(dividends_of(market)[2, 0] > 0, 1, market.spot)
            points = np.arange(len(steps))
        copies = local_vols.like(moves.moved(market.take(np.zeros(len(steps), np.int64)), kind, steps, points))
        before, after = tables_of(local_vols).variances(number), tables_of(copies)
        divisors = [STEP] if kind == "spot" else steps
        slopes = np.stack([(after.variances(k) - before) / step for k, step in enumerate(divisors)])
        if kind == "spot":  # under sticky moneyness the nodes move too, and a grid or a path stays where it is
            moved = (after.centres[0] - tables_of(local_vols).centres[number]) / STEP
            x = nodes_of(after.centres[0], after.widths[0])
            slopes -= moved * np.gradient(before, axis=2) / np.maximum(np.gradient(x), 1e-9)
        local_vols.kept[number, kind] = slopes
    return local_vols.kept[number, kind]
