"""How fine each sort of grid starts, and how its error falls as it is refined."""

from __future__ import annotations

from typing import NamedTuple

from gpupricer.contracts.kinds import Kind
from gpupricer.engines.pde.stepping import has_corner, is_monitored
from gpupricer.engines.refinement import Convergence
from gpupricer.methods import PDE as Method
from gpupricer.trades.terms import Exercise

SMOOTH = Convergence(ratio=4, memory=0.2, fewest_levels=3)
TWO_FACTOR = SMOOTH._replace(caution=0.75)
"""Errors in the spot, the variance and time have unlike signs, so coarse two-factor grids often agree by chance."""
CORNERED = Convergence(ratio=4, memory=0.04, fewest_levels=3, caution=0.04, trust=0.4)
"""A two-factor grid that crowds at its corner is of clean second order, and what extrapolation leaves is of third."""
CORNERED_ROUGH = CORNERED._replace(memory=0.1, caution=0.1, trust=0.7)
"""Jumps land between nodes, and a digital has a step. Either makes that order less clean."""
MONITORED = SMOOTH._replace(memory=0.1, caution=0.15)
"""Under two factors, a barrier with dates errs mostly by its cells in the spot, which are of clean second order."""
LOCAL = SMOOTH._replace(memory=0.3, caution=0.6)
"""A local volatility jumps at each expiry of its surface, anywhere within a stage."""
ERRATIC = Convergence(ratio=4, memory=0.4, fewest_levels=4)
"""This is for a band of volatilities that meets a jump in the value between two nodes."""
STEPPED = Convergence(ratio=2, memory=0.2, fewest_levels=4)
"""A band of volatilities moves a step in the value by a share of a cell, which is of first order."""


def convergence_of(kind: Kind, method: Method) -> Convergence:
    is_erratic = kind.barriers and (kind.dividends or kind.window) and kind.model.band
    if has_corner(kind, method) and not (kind.dividends or method.scheme):
        return CORNERED_ROUGH if kind.model.jumps or kind.digital else CORNERED
    if is_monitored(kind, method) and not (kind.dividends or method.scheme):
        return MONITORED
    if kind.model.band and (kind.discrete or (kind.digital and kind.exercise != Exercise.AMERICAN)):
        return ERRATIC._replace(ratio=2) if is_erratic else STEPPED
    return LOCAL if kind.model.is_local else TWO_FACTOR if kind.model.two_factor else ERRATIC if is_erratic else SMOOTH


class Start(NamedTuple):
    """The coarsest grid of a sort of trade."""

    quarters: int = 4
    """Its space steps, in quarters of the fewest that resolve the trade."""
    least_steps: int = 2
    """Its time steps in a period are a multiple of this."""
    variance_steps: int = 16


def start_of(kind: Kind, method: Method, tol: float) -> Start:
    """Return a start from which three levels are usually enough. The variances nearly fill a CPU's tiles."""
    if has_corner(kind, method) and tol < (5e-6 if kind.model.jumps and not kind.dividends else 5e-5):
        return Start(5, 2, 22)
    return Start(6, 1, 18) if is_monitored(kind, method) else Start()
