"""What every engine states about itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from gpupricer.backends.kernel import Launch, Variant
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.job import DEFAULT_TOL, Job, Values
from gpupricer.methods import Method
from gpupricer.trades.batch import Trades

Run: TypeAlias = Callable[[Trades], Values]
"""Prices the trades that were planned, on their own markets or on ones that have moved a little.

The plan outlives the call. Each run keeps its grids, steps and random numbers, so differences between runs are smooth.
"""


def with_no_plan(price: Callable[[Trades, Kind, Any, Job], Values]) -> Callable[[Trades, Kind, Any, Job], Run]:
    """Make the `plan` of an engine that has nothing to choose beforehand, such as a formula."""
    return lambda _, kind, method, job: lambda trades: price(trades, kind, method, job)


def always(*variants: Variant) -> Callable[[Kind, Any, Job], Iterable[Launch]]:
    """Make the `kernels` of an engine that needs the same builds for every kind of trade."""
    return lambda *_: map(Launch, variants)


@dataclass(frozen=True)
class Engine:
    method: Method
    """The method that it serves, with its default settings."""
    supports: Callable[[Kind], bool]
    plan: Callable[[Trades, Kind, Any, Job], Run]
    """Chooses the grids, steps or paths for trades of one kind that are alive and have some variance left."""
    kernels: Callable[[Kind, Any, Job], Iterable[Launch]] = lambda *_: ()
    """Empty launches of the builds that a kind of trade is sure to need, so that they can be compiled side by side."""
    needs_host: Callable[[Trades], bool] = lambda _: False
    """Whether it must plan its work from a copy of a GPU's columns."""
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


def allows_rounding(job: Job) -> bool:
    """Return whether a grid or a tree may try float32. Its gamma would show that precision's noise."""
    return not (job.greeks or job.risk) and (job.tol or DEFAULT_TOL) >= 1e-6
