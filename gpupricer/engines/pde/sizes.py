"""The size of each problem's coarsest grid, and how far it may be refined."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gpupricer.base.arrays import Array, holds_anywhere
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.job import DEFAULT_TOL, Job
from gpupricer.engines.pde.convergence import start_of
from gpupricer.engines.pde.periods import Periods
from gpupricer.engines.pde.stepping import TimeScheme
from gpupricer.errors import InvalidInput, Unsupported
from gpupricer.methods import MAX_PLANE_NODES, MAX_STEPS
from gpupricer.methods import PDE as Method
from gpupricer.models.mixed import total_variance
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise

WORK_LIMIT = 1.5e8
"""The most node-steps that one grid spends to meet `tol`."""
DEFAULT_DOUBLINGS = 3
"""A size that is left out, beside one that is given, is the coarsest grid's after this many doublings."""
MOST_JUMP_STEPS = 4000

Refuse: TypeAlias = Callable[[Array, Callable[[int], str], type[ValueError]], None]
"""Refuses the trades of the problems in a mask, with a message for each problem."""


@dataclass
class Sizes:
    """The steps on level 0. Each level doubles those in the spot and the variance."""

    space: Array
    time: Array
    """The time steps in each period."""
    periods: Array
    variance: int = 0
    time_growth: int = 2
    work_limit: float = WORK_LIMIT

    def work(self, level: int) -> Array:
        """Return each problem's nodes times its time steps."""
        across = ((self.variance << level) + 1.0) * self.time_growth**level
        return (self.space * (2**level * across) + across) * (self.time * self.periods)

    def last_level(self) -> Array:
        per_level = 2 * self.time_growth * (2 if self.variance else 1)
        return np.floor(np.log(self.work_limit / self.work(0)) / math.log(per_level))


def space_doublings(problems: Trades, kind: Kind, method: Method, periods: Periods) -> Any:
    """Return how often the space steps that resolve each problem are doubled for level 0."""
    more = DEFAULT_DOUBLINGS - bool(kind.model.two_factor) if method.has_size else 0
    if kind.exercise != Exercise.AMERICAN or kind.model.two_factor:
        return more
    if method.has_size:
        return more + 2
    # No extrapolation mends a boundary that falls between nodes. That costs most where it has time to come to rest.
    rate = np.maximum(abs(periods.least_rate), abs(periods.least_yield))
    rest = rate * problems.expiry + total_variance(problems) / 4
    return 1 + (1 * (rest > 0.25) + (rest > 0.7))


def chosen_sizes(
    problems: Trades, kind: Kind, method: Method, job: Job, base: Array, doublings: Any, periods: Periods, levels: int
) -> Sizes:
    """Choose from `base`, the space steps that resolve each problem. So many `levels` are always solved."""
    more = DEFAULT_DOUBLINGS - bool(kind.model.two_factor) if method.has_size else 0
    start, time = (
        start_of(kind, method, job.tol or DEFAULT_TOL),
        base * (1.0 if kind.exercise == Exercise.AMERICAN else 0.5),
    )
    space, variance = (base << doublings) * start.quarters // 4, start.variance_steps
    if two_factor := kind.model.two_factor:  # splitting costs most where the variance moves fast
        roughness = two_factor(problems).roughness(problems.expiry)
        time = base / 2 * np.clip(np.round(roughness * (0.5 + np.abs(two_factor(problems).rho)) / 2) / 2, 2 / 3, 4)
    time = start.least_steps * np.ceil(time / (2 * np.sqrt(periods.counts))).astype(np.int64) << more
    sizes = Sizes(
        0 * base + method.space_steps if method.space_steps else space,
        -(-method.time_steps // periods.counts) if method.time_steps else time,
        periods.counts,
        (method.variance_steps or variance << more) if two_factor else 0,
        work_limit=WORK_LIMIT / (1.5 if kind.model.jumps else 1),
    )
    while not method.has_size and holds_anywhere(is_heavy := sizes.work(levels - 1) > sizes.work_limit):
        if not holds_anywhere(halves := is_heavy & (sizes.space >= 64)):
            break
        sizes.space, sizes.time = sizes.space >> halves, np.where(halves, 2 * -(-sizes.time // 4), sizes.time)
    return sizes


def check_nodes(sizes: Sizes, refuse: Refuse) -> None:
    nodes, limit = (sizes.space + 1) * (sizes.variance + 1), f"past the limit of {MAX_PLANE_NODES:,}"
    message = f"the grid has {{:,}} nodes (space_steps × variance_steps), {limit}"
    refuse(nodes > MAX_PLANE_NODES, lambda k: message.format(int(nodes[k])), InvalidInput)


def outpace_jumps(sizes: Sizes, jumps: Array, method: Method, refuse: Refuse) -> None:
    """Take steps enough for the explicit jump integral, given the mean count of jumps in the longest period."""
    needed = np.ceil(4 * jumps)
    refuse(needed > MOST_JUMP_STEPS, lambda _: "the jumps are too frequent for a grid: use 'mc'", Unsupported)
    if method.time_steps:
        fewest, message = needed * sizes.periods, f"time_steps is {method.time_steps}, but these jumps need"
        refuse(sizes.time < needed, lambda k: f"{message} {fewest[k]:.0f} or more", InvalidInput)
    else:
        rounded = 2 * np.ceil(2 ** (np.ceil(2 * np.log2(needed + 1)) / 2 - 1))  # few different counts fill the lanes
        sizes.time = np.maximum(sizes.time, rounded.astype(np.int64))


def keep_monotone(
    sizes: Sizes, needed: Array, doublings: int, scheme: TimeScheme, method: Method, refuse: Refuse
) -> None:
    """Take steps enough for the explicit part of a scheme, given what an explicit one needs after some doublings."""
    sizes.time_growth, needed = 4, needed * (1 - scheme.implicitness) / 4**doublings
    if method.time_steps:
        fewest, fault = np.ceil(needed) * sizes.periods, "monotone" if scheme.implicitness else "stable"
        message = f"time_steps is {method.time_steps}, but on this grid the scheme is not {fault} with fewer than"
        refuse(sizes.time < needed, lambda k: f"{message} {fewest[k]:.0f}", InvalidInput)
        return
    # The margin covers finer levels and bumps. Few different counts fill the lanes.
    safe = np.ceil(2 ** (np.ceil(4 * np.log2(1.15 * needed + 4)) / 4))
    total, limit = safe * sizes.periods * 4**doublings, f"past the limit of {MAX_STEPS:,}: use 'implicit'"
    refuse(~(total <= MAX_STEPS), lambda k: f"the scheme needs {total[k]:,.0f} time steps, {limit}", InvalidInput)
    sizes.time = safe.astype(np.int64)
