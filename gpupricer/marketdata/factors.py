"""The names of what moves in a history or in a table of shocks."""

from __future__ import annotations

from typing import NamedTuple

SPOT, VOL, RATE, YIELD, DAYS = "spot", "vol", "rate", "dividend_yield", "days"

EVERY = "*"


class Factor(NamedTuple):
    name: str
    """An underlying, or for a rate a currency. "*" is each one that has no factor of this kind of its own."""
    kind: str
    tenor: float | None = None
    moneyness: float | None = None
    """A strike, as a share of today's spot."""

    def __str__(self) -> str:
        name = [] if self.name == "*" and self.kind in (RATE, DAYS) else [self.name]
        point = [f"{self.tenor:.4g}Y"] if self.tenor else []
        return ":".join(
            [*name, *[self.kind] * (self.kind != SPOT), *point, *([f"{self.moneyness:.0%}"] if self.moneyness else [])]
        )
