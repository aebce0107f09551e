"""Uncertain volatility (Avellaneda, Levy and Parás, 1995; Lyons, 1995)."""

from __future__ import annotations

from dataclasses import dataclass

from gpupricer.base.arrays import Numbers
from gpupricer.base.checks import NON_NEGATIVE
from gpupricer.base.fields import Unit, declare
from gpupricer.models.interface import Band, Dynamics, Model

VOL_MIN = declare(
    "vol_min", NON_NEGATIVE, "the least volatility", Unit.VOL, required=True, vega=True, at_most="vol_max"
)
VOL_MAX = declare("vol_max", NON_NEGATIVE, "the greatest", Unit.VOL, required=True, vega=True)
BOUND = declare("bound", {"upper": 1, "lower": -1}, "which end of the prices", default=1.0)


@dataclass(frozen=True, eq=False)
class UncertainVol(Model):
    """The volatility is anywhere in a band, and may change at any moment.

    Parameters
    ----------
    vol_min, vol_max : array_like
        The ends of the band, for a year.
    bound : {"upper", "lower"}
        The seller's worst case, or the buyer's.

    Examples
    --------
    >>> call = gp.Option("call", 100, 1, upper=gp.KnockOut(130))
    >>> print(gp.price(call, gp.Market(100, 0.05), gp.UncertainVol(0.15, 0.25), tol=1e-4).price.round(1))
    6.2
    """

    vol_min: Numbers
    vol_max: Numbers
    bound: str = "upper"


UNCERTAIN_VOL = Dynamics(
    UncertainVol,
    "uncertain_vol uncertain_volatility uvm",
    "uncertain volatility",
    lambda trades: trades.raw("vol_max") ** 2 * trades.raw("expiry"),
    one_factor=True,
    band=lambda trades: Band(trades[VOL_MIN], trades[VOL_MAX], trades[BOUND]),
)
