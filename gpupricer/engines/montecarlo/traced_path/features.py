"""What decides the arithmetic of an adjoint."""

from __future__ import annotations

from typing import NamedTuple

from gpupricer.models.interface import Scheme
from gpupricer.tracing import Program
from gpupricer.trades.terms import On


class Features(NamedTuple):
    members: tuple[Scheme, ...]
    """Each asset's step."""
    jumps: tuple[bool, ...]
    payoff: Program
    on: int | None = None
    """None for a lone asset."""
    payoff_steps: bool = False
    """Whether the payoff may jump."""
    lower: str = ""
    upper: str = ""
    """Each is "out", "in" or nothing."""
    bridging: str = "NOTHING"
    images: int = 0
    """The terms of the series for two barriers."""
    skews: bool = False
    window: bool = False
    at_hit: bool = False
    dividends: bool = False
    controlled: bool = False
    lean_tape: bool = False
    """Whether memory is dearer than arithmetic, as it is under local volatility on a GPU."""

    @property
    def logarithmic(self) -> bool:
        return self.members[0].logarithmic if self.on is None else self.on != On.BASKET

    @property
    def factors(self) -> int:
        return sum(member.factors for member in self.members)

    @property
    def barrier_steps(self) -> bool:
        """A bridge's weight is continuous, even where a dividend or a window has the barriers checked on a date."""
        return bool(self.lower or self.upper) and self.bridging == "NOTHING"

    @property
    def is_stepped(self) -> bool:
        return self.payoff_steps or self.barrier_steps

    @property
    def shocks(self) -> int:
        """The normals that are correlated."""
        return len(self.members) * (self.on is not None)

    def noise(self, name: str, asset: int = 0) -> int:
        """Return places in a step's noise, as adjoint.cu has them."""
        before = (self.bridging == "EXTREME") + 2 * sum(self.jumps if name == "precision" else self.jumps[:asset])
        return self.factors + {"uniform": 0, "jumps": before, "sizes": before + 1, "precision": before + asset}[name]
