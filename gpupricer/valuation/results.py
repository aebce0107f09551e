"""A batch's values with the status and the method of each trade, and the public `Result` that they become."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, to_host
from gpupricer.engines.job import Greek, Job, Values
from gpupricer.errors import Refusal
from gpupricer.methods import Method
from gpupricer.result import GREEKS, Result
from gpupricer.trades.batch import Trades


@dataclass
class Priced:
    """A batch's results, in each trade's own currency. A refused trade has NaN for its price."""

    values: Values
    status: Array
    method: Array
    """Places in `METHOD_NAMES`."""
    refusals: list[Refusal] = field(default_factory=list)

    @classmethod
    def empty(cls, size: int, greeks: int, xp: Any = np) -> Priced:
        return cls(Values.zeros(size, greeks, xp), np.zeros(size, np.int8), np.zeros(size, np.int8))

    def put(self, rows: Array, part: Priced) -> None:
        """Take in the results of these rows, priced as a batch of their own."""
        self.values.put(rows, part.values)
        rows = to_host(rows)
        self.status[rows], self.method[rows] = part.status, part.method
        self.refusals += [Refusal(each.error, rows[each.rows], each.messages) for each in part.refusals]

    def raise_first(self, shape: tuple[int, ...]) -> None:
        for refusal in self.refusals:
            place = f" (trade {checks.subscript(refusal.rows[0], shape)})" if shape else ""
            raise refusal.error(refusal.messages[0] + place)


Pricer = Callable[[Trades, Method | None, Job], Priced]
"""Prices a batch, in this process or on a cluster."""


def result_of(priced: Priced, trades: Trades, shape: tuple[int, ...]) -> Result:
    """Return the results in the shape of the arguments, or raise the first refusal."""
    priced.raise_first(shape)
    values = priced.values
    columns = [values.price, values.error, priced.status, priced.method]
    for rows in (rows for rows in (values.greeks, values.greek_errors) if rows is not None):
        for greek in range(len(GREEKS)):
            is_by_asset = trades.asset_count and greek in Greek.BY_ASSET
            columns.append(rows[Greek.rows(greek, trades.asset_count)].T if is_by_asset else rows[greek])
    return Result(*[column.reshape(shape + column.shape[1:]) if shape else column[0] for column in columns])
