"""Merton's (1976) jump diffusion."""

from __future__ import annotations

from dataclasses import dataclass

from gpupricer.base.arrays import Numbers
from gpupricer.base.checks import FINITE, NON_NEGATIVE
from gpupricer.base.fields import Unit, declare
from gpupricer.models.black_scholes import BLACK_SCHOLES, EXACT
from gpupricer.models.interface import Dynamics, Model, Search
from gpupricer.models.jumps import Jumps
from gpupricer.trades.batch import Trades
from gpupricer.volatility.processes import SquareRoot

declare("jump_rate", NON_NEGATIVE, "the mean count of jumps in a year", Unit.RATIO, required=True, is_new=True)
declare("jump_mean", FINITE, "the mean of a jump's logarithm", Unit.RATIO, required=True, is_new=True)
declare("jump_vol", NON_NEGATIVE, "its deviation", Unit.VOL, required=True, is_new=True)


@dataclass(frozen=True, eq=False)
class Merton(Model):
    """Black-Scholes with jumps. Each multiplies the spot by a lognormal factor, and the drift is compensated.

    Parameters
    ----------
    vol : array_like
        The volatility between jumps, for a year.
    jump_rate : array_like
        The mean count of jumps in a year.
    jump_mean, jump_vol : array_like
        The mean and the standard deviation of a factor's logarithm.

    Examples
    --------
    >>> model = gp.Merton(vol=0.15, jump_rate=0.1, jump_mean=-0.9, jump_vol=0.45)
    >>> print(gp.price(gp.Option("call", 100, 0.25), gp.Market(100, 0.05), model).price.round(3))
    4.391
    """

    vol: Numbers
    jump_rate: Numbers
    jump_mean: Numbers
    jump_vol: Numbers


def jumps_of(trades: Trades) -> Jumps:
    return Jumps(*map(trades.raw, ("jump_rate", "jump_mean", "jump_vol")))


def _starts(short: float, _: float) -> list[list[float]]:
    return [
        [0.8 * short, rate, way * short / rate**0.5, 0.4 * short / rate**0.5]
        for rate in (0.2, 1, 5)
        for way in (-0.5, 0.2)
    ]


SEARCH = Search(_starts, [1e-2, 0, -3, 0], [5, 100, 2, 2])
MERTON = Dynamics(
    Merton,
    "merton",
    "Merton",
    BLACK_SCHOLES.variance,
    flattens=True,
    jumps=jumps_of,
    transform=lambda trades: SquareRoot(trades.raw("vol") ** 2, 0.0, 0.0, 0.0, 0.0),
    one_factor=True,
    schemes={"exact": EXACT},
    search=SEARCH,
)
