"""The periods of a batch's timelines, as the solvers read them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.records import concatenated
from gpupricer.base.arrays import Array, as_column
from gpupricer.contracts.kinds import Kind
from gpupricer.dates.timeline import plannable, timeline
from gpupricer.engines.pde.kernels import PDE
from gpupricer.trades.batch import Trades


class Periods(NamedTuple):
    """Every field but the first has a value for each trade."""

    records: Any
    """The periods of all the trades, end to end."""
    first: Array
    counts: Array
    longest: Array
    least_rate: Array
    least_yield: Array

    @classmethod
    def of(cls, trades: Trades, kind: Kind) -> Periods:
        parts = list(plannable(trades))
        if len(parts) == 1:
            return cls._of_alike(trades, kind)
        each = [cls._of_alike(trades.take(rows), kind) for rows in parts]
        starts, place = np.cumsum([0, *(len(own.records) for own in each)]).tolist(), np.argsort(np.concatenate(parts))
        each = [own._replace(first=own.first + start) for own, start in zip(each, starts, strict=False)]
        records, *columns = zip(*each, strict=True)
        return cls(concatenated(records), *(np.concatenate(column)[place] for column in columns))

    @classmethod
    def _of_alike(cls, trades: Trades, kind: Kind) -> Periods:
        dates = timeline(trades)
        fields = {
            name: getattr(dates, name) for name in ("rate", "keeps", "cash", "observed", "exercisable", "dormant")
        }
        variance = dates.variance + as_column(kind.model.band(trades).low) ** 2 if kind.model.band else dates.variance
        fields |= {"length": dates.lengths, "carry": dates.rate - dates.dividend_yield, "variance": variance}
        records, least = PDE.records("Period", dates.ends.shape, **fields), [trades.rate, trades.dividend_yield]
        if kind.curves:
            least = [np.where(dates.present, rates, np.inf).min(axis=1) for rates in (dates.rate, dates.dividend_yield)]
        first = dates.periods.cumsum() - dates.periods
        records = records[0] if trades.size == 1 else records[dates.present.nonzero()]
        return cls(records, first, dates.periods, dates.lengths.max(axis=1), *least)
