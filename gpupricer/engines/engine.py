"""What every engine states about itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpupricer.core.trades import Kind, Trades
from gpupricer.engines.job import Job, Values
from gpupricer.methods import Method


@dataclass(frozen=True)
class Engine:
    method: Method
    """The method that it serves, with its default settings."""
    supports: Callable[[Kind], bool]
    price: Callable[[Trades, Kind, Any, Job], Values]
    """Prices trades of one kind that are alive and have some variance left."""
    on_device: bool = False
    """Whether it takes CuPy columns as they are. Otherwise it plans its work from a copy on the host."""
    falls_back: bool = False
    """Whether the automatic choice should pass the trades that it leaves inexact to the next engine."""
