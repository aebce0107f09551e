"""Bates's (1996) model: Heston's variance, with Merton's jumps."""

from __future__ import annotations

from dataclasses import dataclass, replace

from gpupricer.base.arrays import Numbers
from gpupricer.models import heston, merton
from gpupricer.models.interface import Model, Search


@dataclass(frozen=True, eq=False)
class Bates(Model):
    """Heston's model with jumps in the spot, whose drift is compensated.

    Parameters
    ----------
    v0, kappa, theta, xi, rho : array_like
        The variance, as for `Heston`.
    jump_rate, jump_mean, jump_vol : array_like
        The mean count of jumps in a year, and the mean and deviation of a jump's logarithm, as for `Merton`.

    Examples
    --------
    >>> model = gp.Bates(0.04, 1.5, 0.04, 0.5, -0.7, jump_rate=0.3, jump_mean=-0.15, jump_vol=0.1)
    >>> print(gp.price(gp.Option("put", 90, 1), gp.Market(100, 0.05), model).price.round(1))
    3.3
    """

    v0: Numbers
    kappa: Numbers
    theta: Numbers
    xi: Numbers
    rho: Numbers
    jump_rate: Numbers
    jump_mean: Numbers
    jump_vol: Numbers


def _starts(short: float, long: float) -> list[list[float]]:
    """Return first guesses in which the jumps take a share of the variance."""
    jumps = [start[1:] for start in merton.SEARCH.starts(0.7 * short, long)]
    return [[*variance, *jump] for variance in heston.SEARCH.starts(0.9 * short, 0.9 * long)[:4] for jump in jumps[:4]]


BATES = replace(
    heston.HESTON,
    value_class=Bates,
    words="bates",
    title="Bates",
    jumps=merton.jumps_of,
    search=Search(
        _starts, heston.SEARCH.lowest + merton.SEARCH.lowest[1:], heston.SEARCH.highest + merton.SEARCH.highest[1:]
    ),
)
