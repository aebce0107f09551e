"""How the error of each sort of grid falls as it is refined."""

from __future__ import annotations

from gpupricer.contracts.kinds import Kind
from gpupricer.engines.pde.stepping import has_corner
from gpupricer.engines.refinement import Convergence
from gpupricer.methods import PDE as Method
from gpupricer.trades.terms import Exercise

SMOOTH = Convergence(ratio=4, memory=0.2, fewest_levels=3)
TWO_FACTOR = SMOOTH._replace(caution=0.75)
"""Errors in the spot, the variance and time have unlike signs, so coarse two-factor grids often agree by chance."""
CORNERED = Convergence(ratio=4, memory=0.04, fewest_levels=3, caution=0.04, trust=0.4)
"""A two-factor grid that crowds at its corner is of clean second order, and what extrapolation leaves is of third."""
CORNERED_JUMPS = CORNERED._replace(memory=0.1, caution=0.1, trust=0.7)
"""Jumps land between nodes, which makes that order less clean."""
LOCAL = SMOOTH._replace(memory=0.3, caution=0.6)
"""A local volatility jumps at each expiry of its surface, anywhere within a stage."""
ERRATIC = Convergence(ratio=4, memory=0.4, fewest_levels=4)
"""This is for a band of volatilities that meets a jump in the value between two nodes."""
STEPPED = Convergence(ratio=2, memory=0.2, fewest_levels=4)
"""A band of volatilities moves a step in the value by a share of a cell, which is of first order."""


def convergence_of(kind: Kind, method: Method) -> Convergence:
    is_erratic = kind.barriers and (kind.dividends or kind.window) and kind.model.band
    if has_corner(kind, method) and not (kind.dividends or method.scheme):
        if kind.model.jumps:
            return CORNERED_JUMPS
        if not kind.digital:
            return CORNERED
    if kind.model.band and (kind.discrete or (kind.digital and kind.exercise != Exercise.AMERICAN)):
        return ERRATIC._replace(ratio=2) if is_erratic else STEPPED
    return LOCAL if kind.model.is_local else TWO_FACTOR if kind.model.two_factor else ERRATIC if is_erratic else SMOOTH
