"""How the spot moves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from gpupricer.core import checks
from gpupricer.core.arrays import Numbers
from gpupricer.core.checks import Value
from gpupricer.market import Curve, check_vol_curve

BOUND_SIGNS = {"upper": 1.0, "lower": -1.0}


@dataclass(frozen=True, eq=False)
class BlackScholes(Value):
    """dS = (r − q) S dt + vol S dW. `vol` may be a `Curve` of implied volatilities."""

    vol: Numbers | Curve

    def __post_init__(self) -> None:
        if isinstance(self.vol, Curve):
            check_vol_curve(self.vol.times, self.vol.values)
        else:
            self._check("vol")


@dataclass(frozen=True, eq=False)
class CEV(Value):
    """dS = (r − q) S dt + vol S^beta dW, absorbed at 0."""

    vol: Numbers
    beta: Numbers

    def __post_init__(self) -> None:
        self._check("vol")
        self._check("beta")
        checks.broadcast_shape(vars(self))


@dataclass(frozen=True, eq=False)
class Heston(Value):
    """dv = kappa (theta − v) dt + xi √v dW, with correlation `rho` to the spot. Feller's condition may fail."""

    v0: Numbers
    kappa: Numbers
    theta: Numbers
    xi: Numbers
    rho: Numbers

    def __post_init__(self) -> None:
        for field in ("v0", "kappa", "theta", "xi", "rho"):
            self._check(field)
        checks.broadcast_shape(vars(self))


@dataclass(frozen=True, eq=False)
class UncertainVol(Value):
    """The volatility is anywhere in a band. `bound` is "upper", the seller's worst case, or "lower", the buyer's."""

    vol_min: Numbers
    vol_max: Numbers
    bound: str = "upper"

    def __post_init__(self) -> None:
        self._check("vol_min")
        self._check("vol_max")
        checks.one_of("bound", self.bound, tuple(BOUND_SIGNS))
        low, high = checks.together({"vol_min": self.vol_min, "vol_max": self.vol_max})
        checks.reject("vol_min", low > high, low, "at most vol_max, which is {!r}", high)


Model: TypeAlias = BlackScholes | CEV | Heston | UncertainVol
