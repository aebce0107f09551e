"""Time stepping: the schemes, and the stages that each period is cut into."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.pde.kernels import PDE
from gpupricer.errors import Unsupported, refuse
from gpupricer.methods import ADI_SCHEMES, LINE_SCHEMES
from gpupricer.methods import PDE as Method
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise

DAMPED_STEPS = 4
"""Rannacher's start: this many implicit steps stand in for the first."""


class TimeScheme(NamedTuple):
    implicitness: float
    order: int
    """The order in time."""
    correction: tuple[float, float, float] = (0, 0, 0)
    """The second pass of an ADI scheme, as alternation.h defines it."""
    damps_end: bool = True
    grading: float = 2
    """The power of the step's number that the time from a rough date grows by."""


SCHEMES = {
    "crank_nicolson": TimeScheme(1 / 2, 2),
    "implicit": TimeScheme(1, 1),
    "explicit": TimeScheme(0, 1),
    "hundsdorfer_verwer": TimeScheme(1 / 2 + math.sqrt(3) / 6, 2, (1 / 2, 1 / 2, 1)),
    "craig_sneyd": TimeScheme(1 / 3, 2, (1 / 2, 1 / 6, 0)),
    "douglas": TimeScheme(1 / 2, 1),
}


def has_corner(kind: Kind, method: Method) -> bool:
    """Return whether a barrier meets a variance of 0, where the value is singular, on a grid that is ours to choose."""
    return bool(kind.model.two_factor and kind.european and kind.barriers and not kind.discrete and not method.has_size)


def is_monitored(kind: Kind, method: Method) -> bool:
    """Return whether a European's barrier has dates, on a two-factor grid that is ours to choose."""
    return bool(kind.model.two_factor and kind.european and kind.barriers and kind.discrete and not method.has_size)


def chosen(trades: Trades, kind: Kind, method: Method) -> TimeScheme:
    """Choose the scheme.

    Only the implicit scheme is monotone at any step, so it is the default for a band of volatilities.
    """
    offered = ADI_SCHEMES if kind.model.two_factor else LINE_SCHEMES
    message = None
    if method.scheme is not None and method.scheme not in offered:
        message = f"scheme {method.scheme!r} does not apply to {kind}: use {' or '.join(map(repr, offered))}"
    elif kind.model.two_factor and method.exercise_solver != "direct":
        message = f"exercise_solver {method.exercise_solver!r} does not apply to {kind}: use 'direct'"
    elif not kind.model.two_factor and method.variance_steps is not None:
        message = f"variance_steps does not apply to {kind}: leave it out"
    refuse(message is not None, trades.origin, str(message), Unsupported)
    scheme = SCHEMES[method.scheme or ("implicit" if kind.model.band else offered[0])]
    if (has_corner(kind, method) or is_monitored(kind, method)) and not method.scheme:  # it errs several times less
        return SCHEMES["craig_sneyd"]._replace(damps_end=False, grading=1 if kind.discrete else 1.5)
    return scheme


def needs_small_steps(scheme: TimeScheme, kind: Kind) -> bool:
    """Return whether the explicit part must be monotone: for stability, or to reach the viscosity solution."""
    return scheme.implicitness == 0 or (bool(kind.model.band) and scheme.implicitness < 1)


@lru_cache(maxsize=1024)
def stages(scheme: TimeScheme, kind: Kind, steps: int, most_blocks: int, dtype: np.dtype[Any]) -> tuple[Array, int]:
    """Return a period's stages from its end, and the steps in all of them.

    A jump spreads and a free boundary moves like √t, so the steps grow to match.
    """
    is_rough = kind.exercise == Exercise.AMERICAN or kind.barriers or kind.digital
    is_graded = (is_rough or kind.model.band) and not needs_small_steps(scheme, kind)
    blocks = max(min(steps // 2, most_blocks), 1) if is_graded or kind.model.is_local else 1
    edges = np.round(np.linspace(0, steps, blocks + 1))
    counts = np.diff(edges)
    done = (edges / steps) ** (scheme.grading if is_graded else 1)
    if kind.model.is_local and not needs_small_steps(scheme, kind):  # a smile is sharpest at short expiries
        left = 1 - edges / steps
        done = 1 - left**2 * (3 - 2 * left if is_graded else 1)
    shares = np.diff(done) / counts
    runs = [(count, share, scheme.implicitness) for count, share in zip(counts, shares, strict=True)]
    if 0 < scheme.implicitness < 1:
        runs[:1] = [(DAMPED_STEPS, shares[0] / DAMPED_STEPS, 1), (counts[0] - 1, *runs[0][1:])]
        if is_graded and scheme.damps_end and steps > 1:  # long steps leave ripples in gamma
            runs[-1:] = [(runs[-1][0] - 1, *runs[-1][1:]), (DAMPED_STEPS, shares[-1] / DAMPED_STEPS, 1)]
    count, share, implicitness = np.array([run for run in runs if run[0]]).T
    return PDE.records("Stage", len(count), dtype, steps=count, share=share, implicitness=implicitness), int(
        count.sum()
    )
