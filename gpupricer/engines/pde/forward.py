"""Many strikes on one barrier: one transposed solve gives the weight of each node at expiry."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT64
from gpupricer.base.arrays import Array, beside, distinct_rows, is_array
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.engines.job import Job
from gpupricer.engines.pde import one_factor, two_factor
from gpupricer.engines.pde.kernels import FORWARD
from gpupricer.engines.pde.stepping import TimeScheme
from gpupricer.engines.pde.tasks import Tasks
from gpupricer.models.mixed import elasticity_of
from gpupricer.trades.batch import Trades


def orders(kind: Kind, with_greeks: int) -> list[tuple[int, int]]:
    """Return the orders of the derivatives that are read, by the variance and by the spot."""
    return [(m, n) for m in range(3 if kind.model.two_factor else 1) for n in range(3 - m) if with_greeks or not m + n]


def in_ladders(trades: Trades, kind: Kind, job: Job) -> Array:
    """Return where enough trades differ in their strike alone. Lanes and warps solve a few grids at the cost of one."""
    fewest = (3 if kind.model.two_factor else 24) * len(orders(kind, job.greeks)) * (1 if job.backend.xp is np else 64)
    if trades.size < fewest or not is_array(trades.raw("strike")):
        return trades.xp.zeros(trades.size, bool)
    place = trades.replace(strike=0.0, tolerance=0.0).distinct_rows()[1]
    return np.bincount(place[distinct_rows([place, trades.strike])[0]])[place] >= fewest


def weights(
    trades: Trades,
    kind: Kind,
    batch: Tasks,
    local: Mapping[str, Any],
    variances: Array,
    order: tuple[int, int],
    scheme: TimeScheme,
    job: Job,
) -> tuple[Array, Array]:
    """Return the nodes; and the weight of each, and then of the rebate, in this derivative at each trade's spot."""
    size, levels = batch.widest, variances.shape[1]
    nodes, found = job.empty((trades.size, size)), job.empty((trades.size, size + 1))
    reading = {"spot": trades.spot, "v0": kind.model.factor_today(trades), "beta": elasticity_of(trades)}
    plane = kind.model.two_factor
    scratch = two_factor.scratch(FORWARD, size, levels) + FORWARD.constant("FORWARD_COLUMNS") * levels
    job.run(
        FORWARD.variant(),
        trades.size,
        cost=6 * max(levels, 8) * batch.node_steps,
        scratch=scratch + one_factor.local_scratch(kind, size),
        variances=two_factor.level_weights(plane(trades), variances, FLOAT64)
        if plane
        else FORWARD.records("Level", variances.shape, variance=variances),
        variance_nodes=variances,
        levels=levels,
        correction=two_factor.correction(scheme, FLOAT64),
        readings=FORWARD.records("Reading", trades.size, by_variance=order[0], by_spot=order[1], **reading),
        nodes=nodes,
        weights=found,
        **batch.tables,
        **local,
    )
    return beside(nodes, variances), beside(found, variances)


def paid(trades: Trades, rows: Array, nodes: Array, weights: Array) -> Array:
    """Return each trade's payoff, as `Line::smoothed` has it, summed against the weights of its row."""
    xp, size, strike = trades.xp, nodes.shape[1], trades.strike
    start, right = rows * size, xp.zeros(trades.size, np.int64)  # `right` counts the nodes up to the strike
    for bit in reversed(range(size.bit_length())):
        trial = np.minimum(right + (1 << bit), size)
        right = np.where(nodes.take(start + trial - 1) <= strike, trial, right)

    def in_the_money(amounts: Array) -> Array:
        """Sum the amounts in the money from the far end, so that a small price keeps its digits."""
        padded = np.concatenate([0 * amounts[:, :1], amounts, 0 * amounts[:, :1]], axis=1)
        below, above = padded.cumsum(axis=1), padded[:, ::-1].cumsum(axis=1)[:, ::-1]
        return np.where(trades.sign > 0, above[rows, right + 1], below[rows, right])

    low, high = (np.clip(right, 1, size - 1) + side for side in (-1, 0))
    width, is_inside = nodes[rows, high] - nodes[rows, low], (right > 0) & (right < size)
    share, own = np.clip((strike - nodes[rows, low]) / width, 0, 1), weights[:, :-1]
    left_tail = (
        weights[rows, low] * (1 - share) ** 2 * width / (nodes[rows, high] - nodes[rows, np.maximum(low - 1, 0)])
    )
    right_tail = (
        weights[rows, high] * share**2 * width / (nodes[rows, np.minimum(high + 1, size - 1)] - nodes[rows, low])
    )
    if kind_of(trades).digital:
        value = trades.cash * (in_the_money(own) + is_inside * trades.sign * (left_tail - right_tail))
    else:
        value = trades.sign * (in_the_money(own * nodes) - strike * in_the_money(own))
        value += is_inside * width * (left_tail * (1 - share) + right_tail * share) / 3
    return value + trades.rebate * weights[rows, -1]
