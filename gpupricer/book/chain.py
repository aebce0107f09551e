"""An option chain as the values that `calibrate`, `implied_vol` and `price` take."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gpupricer.base.arrays import Array
from gpupricer.contracts import Option
from gpupricer.marketdata.values import Market


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """The quotes that have a price and time to run. Each array has an entry, and `table` a row, for each."""

    option: Option
    market: Market
    price: Array
    bid: Array
    ask: Array
    """NaN where the file has none."""
    table: Any
    left_out: Any
    """The file's other rows, each with a `message` that says why."""

    def __repr__(self) -> str:
        return f"Chain({len(self.price):,} quotes, {len(self.left_out):,} left out)"
