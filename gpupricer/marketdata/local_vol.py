"""Builds the tables of local volatility of some markets."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, choose, holds_anywhere
from gpupricer.marketdata.forwards import dividends_of, forwards
from gpupricer.marketdata.markets import LEVERAGE_FIELDS, LocalVols, Markets
from gpupricer.volatility.dupire import Cells, Tables, kernel_arguments
from gpupricer.volatility.leverage import apply_leverage, with_finer_cells
from gpupricer.volatility.processes import SquareRoot
from gpupricer.volatility.surface import deviations_at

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
    if markets.uses("has_leverage"):
        columns |= {name: markets[name] * markets.has_leverage for name in ("has_leverage", *LEVERAGE_FIELDS)}
    different, place = Markets(markets.size, columns, markets.lists).take(rows).distinct()
    numbers[rows] = place + 1
    return LocalVols(different), numbers


def mixed_variance(markets: Markets) -> SquareRoot:
    """Return the process of the variance that a leverage multiplies.

    The leverage undoes a variance that is not random. That one is held still, which gives local volatility exactly.
    """
    heston = SquareRoot.of(markets.__getitem__)
    xi = heston.xi * markets["mixing"]
    return heston._replace(xi=xi, kappa=heston.kappa * (xi > 0))


def with_leverage(markets: Markets, rows: Any) -> Markets:
    """Mark the markets whose tables hold a leverage, and give those with a random variance finer cells."""
    if not holds_anywhere(rows):
        return markets
    lists, is_random = markets.lists["surface"], rows & (mixed_variance(markets).xi > 0)
    numbers = np.where(is_random, lists.numbers_after(markets.surface), markets.surface)
    return markets.with_lists(
        {"surface": lists.followed_by(with_finer_cells(lists))}, surface=numbers, has_leverage=1.0 * rows
    )


def built(local_vols: LocalVols, widths: Array | None = None) -> Tables:
    """Build the tables in one launch. By default each one's nodes spread as widely as its own surface does."""
    markets, runner = local_vols.markets, local_vols.runner
    assert runner is not None, "a batch must be given a runner before it reads local volatility"
    cells = Cells.of(markets.listed("surface")[0], dividends_of(markets), local_vols.horizon, markets.elapsed)
    edges = cells.ahead.shape[1]
    found = forwards(markets, np.concatenate([cells.ahead, (cells.ahead[:, :-1] + cells.ahead[:, 1:]) / 2], axis=1))
    fields = {name: column[:, edges:] for name, column in found._asdict().items()}
    fields["growth"] = np.diff(found.growth[:, :edges])
    surfaces, spots = [markets.surface_of(row) for row in range(markets.size)], markets.surface_spot
    widths = deviations_at(surfaces, spots) if widths is None else widths
    arguments = kernel_arguments(surfaces, spots, widths, markets.strike_scale, markets.vol, cells, fields)
    tables = Tables(arguments, cells, runner, reports=not local_vols.is_moved)
    if markets.uses("has_leverage"):
        own = markets.take(rows := np.flatnonzero(markets.has_leverage))
        lives = np.maximum([surfaces[row].expiries[-1] for row in rows], 1)
        apply_leverage(tables, rows, own.spot, mixed_variance(own), lives)
    return tables


def tables_of(local_vols: LocalVols) -> Tables:
    """Return the tables, which are built when they are first asked for."""
    if "tables" not in local_vols.kept:
        local_vols.kept["tables"] = built(local_vols)
    return local_vols.kept["tables"]
