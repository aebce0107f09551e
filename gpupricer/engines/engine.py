"""What every engine states about itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpupricer.engines.job import DEFAULT_TOL, Job, Values
from gpupricer.methods import Method
from gpupricer.trades.batch import Kind, Trades


@dataclass(frozen=True)
class Engine:
    method: Method
    """The method that it serves, with its default settings."""
    supports: Callable[[Kind], bool]
    price: Callable[[Trades, Kind, Any, Job], Values]
    """Prices trades of one kind that are alive and have some variance left."""
    prefers_host: Callable[[Trades, Job], bool] = lambda *_: False
    """Whether it plans its work from a copy of a GPU's columns."""
    tries_float32: Callable[[Job], bool] = lambda _: False
    """Whether that can be accurate enough for a job. If so, its values say what their rounding is."""
    falls_back: bool = False
    """Whether the automatic choice should pass the trades that it leaves inexact to the next engine."""
    knows_exercise: bool = False
    """Whether its Greeks allow for exercise today, which it may judge more finely than its price does."""
    greek_share: float = 0
    """Where it gives no errors for its Greeks, the share of their size that they may be off by, beside what the price's
    error implies."""
    takes_several: bool = False
    """Whether `supports` allows for trades on several assets."""
    stands_in: bool = False
    """Whether it serves the automatic choice alone, for a few trades that an earlier engine leaves."""


def has_room_for_rounding(job: Job) -> bool:
    """For a grid or a tree, whose gamma would show float32's noise."""
    return not (job.greeks or job.risk) and (job.tol or DEFAULT_TOL) >= 1e-6
