"""Trees: the textbook lattice for a given number of steps, or a smoothed and extrapolated one to meet `tol`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT32
from gpupricer.base.arrays import Array, beside, chunks, groups
from gpupricer.contracts.kinds import Kind
from gpupricer.contracts.mixed import rescaled
from gpupricer.engines import gradients
from gpupricer.engines.engine import Engine, allows_rounding, with_no_plan
from gpupricer.engines.exercise import payoff_at
from gpupricer.engines.greeks import Bumps, equation_theta, from_grids
from gpupricer.engines.job import Job, Values
from gpupricer.engines.lattice.kernels import TREE
from gpupricer.engines.lattice.moves import fewest_steps, moves
from gpupricer.engines.refinement import Convergence, Refined, refine, repriced
from gpupricer.errors import refuse
from gpupricer.methods import MAX_TREE_STEPS, TRINOMIAL_KINDS, Tree
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise

FIRST_STEPS = 128
WORK_LIMIT = 2**17
"""The most steps that a tree takes to meet `tol`."""
DEVIATIONS = 6.8
"""The deviations that the visited nodes reach. Those beyond add under 1e-12 of the spot."""
SINGLE_SPOT = 2e-7
"""What float32's rounding of the nodes' spots may move a price by."""
STRONG_DRIFT = 8
"""A drift of this many deviations is too strong for a fixed grid."""
BUMP = 0.02
CONVERGENCE = Convergence(ratio=2, memory=1, fewest_levels=4)


def _lateness(trades: Trades, steps: int, smooth: bool, dtype: np.dtype[Any]) -> Array:
    """Return how far each date is from its step. The textbook lattice moves each Bermudan date to its nearest step."""
    position = (trades.listed("exercise_times")[0] - trades.elapsed[:, None]) / trades.expiry[:, None] * steps
    row, column = np.nonzero((position >= 0) & (position < steps * (1 - 1e-9)))
    position = position[row, column]
    step = np.floor(position + (1e-9 if smooth else 0.5))
    late = trades.xp.full((trades.size, steps + 1), -1, dtype)
    is_first = (np.diff(row, prepend=-1) != 0) | (np.diff(step, prepend=-1) != 0)  # the dates are in order
    late[row[is_first], step.astype(np.int64)[is_first]] = (np.maximum(position - step, 0) * smooth)[is_first]
    return late


def _solve(trades: Trades, kind: Kind, method: Tree, steps: int, trades_done: float, job: Job) -> Array:
    """Return the price, delta and gamma, for a spot of 1."""
    smooth, branches, dt = method.steps is None, 3 if method.kind in TRINOMIAL_KINDS else 2, trades.expiry / steps
    lattice = moves(trades, method, steps)
    mean = lattice.middle + (branches - 1) * lattice.up
    variance = lattice.middle + (branches - 1) ** 2 * lattice.up - mean**2
    offset = np.abs(mean - (branches - 1) / 2) + variance * lattice.spacing  # a call weights the paths by their spot
    reach = np.ceil(4 * np.minimum(DEVIATIONS * np.sqrt(np.abs(variance)) + offset * steps**0.5, steps**0.5 + 1)) / 4
    # Float32 cannot hold a chance exactly, so the lattice drifts by what its rounding takes from the mean move.
    discount = np.exp(-trades.rate * dt)
    middle, up = ((discount * chance).astype(job.dtype) for chance in (lattice.middle, lattice.up))
    lost = (mean - middle / discount - (branches - 1) * (up / discount)) * (job.dtype == FLOAT32)
    lattices = TREE.records(
        "Lattice",
        trades.size,
        job.dtype,
        sign=trades.sign,
        strike=trades.strike,
        spot=trades.spot,
        rate=trades.rate * dt,
        dividend_yield=trades.dividend_yield * dt,
        vol=trades.vol * np.sqrt(dt),
        drift=lattice.drift + lost * lattice.spacing,
        spacing=lattice.spacing,
        middle=middle,
        up=up,
    )
    nodes, is_bermudan = trades.xp.empty((trades.size, 3)), kind.exercise == Exercise.BERMUDAN
    for alike in groups(reach):
        # A CPU skips exercise where it pays in no lane, so strikes go in order.
        if kind.exercise == Exercise.AMERICAN and trades.xp is np:
            strike_node = np.log(trades.strike[alike]) / lattice.spacing[alike]
            alike = alike[np.argsort(trades.sign[alike] * (2 + np.arctan(strike_node)))]  # puts, and then calls
        own_reach = float(reach[alike[0]])
        width = 2 * int(own_reach * steps**0.5) + 8
        for rows in chunks(alike, job.memory_budget / (16 * steps) if is_bermudan else alike.size):
            values = job.empty((rows.size, 3), job.dtype)
            job.run(
                TREE.variant(job.dtype),
                rows.size,
                cost=0.1 * steps * width + 200,
                scratch=width + 2 * branches * (steps + 8),
                trades_done=trades_done * rows.size,
                layout={"width": width, "suits_registers": True},
                lattices=lattices[rows],
                steps=steps,
                branches=branches,
                reach=own_reach,
                exercise=TREE.constant(Exercise.NAMES[kind.exercise].upper()),
                smooth=smooth,
                lateness=_lateness(trades.take(rows), steps, smooth, job.dtype) if is_bermudan else values,
                values=values,
            )
            nodes[rows] = beside(values, nodes)
    down, up = -np.expm1(-lattice.spacing), np.expm1(lattice.spacing)
    left, right = (nodes[:, 1] - nodes[:, 0]) / down, (nodes[:, 2] - nodes[:, 1]) / up
    return np.stack([nodes[:, 1], (left * up + right * down) / (down + up), 2 * (right - left) / (down + up)])


def _first_steps(trades: Trades, method: Tree) -> Array:
    steps = trades.xp.full(trades.size, method.steps or FIRST_STEPS)
    invalid = np.flatnonzero(~moves(trades, method, steps // (1 if method.steps else 4)).are_valid)
    if invalid.size:
        fewest = steps * 0
        fewest[invalid] = fewest_steps(trades.take(invalid), method).astype(np.int64)
        if method.steps is None:
            steps[invalid] = (2 ** np.ceil(np.log2(4 * fewest[invalid]))).astype(np.int64)

        def message(i: int) -> str:
            fix = f"it needs {fewest[i]} steps or more" if fewest[i] <= MAX_TREE_STEPS else "use 'jarrow_rudd'"
            given = f"steps is {method.steps}" if method.steps else f"at the limit of {WORK_LIMIT:,} steps"
            return f"{given}, where the {method.kind} tree has a probability outside [0, 1]: {fix}"

        refuse(fewest > 0 if method.steps else steps > WORK_LIMIT, trades.origin, message)
    return steps


def _price(given: Trades, kind: Kind, method: Tree, job: Job) -> Values:
    spot, trades, everything = given.spot, rescaled(given, given.spot), given.xp.arange(given.size)
    first = _first_steps(trades, method)
    is_american = kind.exercise == Exercise.AMERICAN
    odd = method.kind == "leisen_reimer" and method.steps is None

    def solve(rows: Array, level: int, moved: Trades | None = None) -> Array:
        result, trades_done = trades.xp.empty((3, rows.size)), 0 if moved else 1 if method.steps else 0.2
        for alike in groups(first[rows]):
            steps = (int(first[rows[alike[0]]]) << level) + odd
            result[:, alike] = _solve((moved or trades).take(rows[alike]), kind, method, steps, trades_done, job)
        return result

    def rounding(rows: Array, level: Any, price: Array) -> Array:
        steps = first[rows] << level
        noise = 1e-15 * np.sqrt(steps)
        if job.dtype == FLOAT32:  # in registers the sums are compensated; elsewhere their roundings may all go one way
            is_compensated = 2 * DEVIATIONS * np.sqrt(steps) + 8 < job.backend.in_registers(FLOAT32)
            noise = np.where(is_compensated, 2e-8 * np.sqrt(steps), 1.2e-7 * np.sqrt(steps) + 1e-8 * steps)
        return 1e-12 + noise * (np.abs(price) + 0.02) + (job.dtype == FLOAT32) * SINGLE_SPOT

    def hidden_error(rows: Array, level: int, values: Array) -> Array:
        """Return the error that the change between levels hides.

        Next to the exercise boundary, every coarse tree may agree to exercise too soon.
        """
        part, (price, _, gamma) = trades.take(rows), values
        step_variance = part.vol**2 * part.expiry / (first[rows] << level)
        return np.maximum(gamma * step_variance / 4 - (price - payoff_at(part, part.spot)), 0) * is_american

    if method.steps:
        refined = Refined.given(solve(everything, 0))
    else:
        refined = refine(
            solve, trades.tolerance, lambda: np.log2(WORK_LIMIT / first), rounding, CONVERGENCE, hidden_error
        )
    price, delta, gamma = refined.both
    values = Values(np.maximum(price[0], 0) * spot, refined.error * spot)
    values.rounding = rounding(everything, refined.level, price[0]) * spot

    def reprice(moved: Trades) -> Array:
        return repriced(refined, partial(solve, moved=moved), CONVERGENCE)

    if job.greeks:
        bumps, theta = Bumps(trades, reprice, BUMP), equation_theta(trades, price, delta, gamma)
        both = np.stack([delta, gamma / spot, bumps.vega() * spot, theta * spot, bumps.rho() * spot])
        from_grids(given, values, both, BUMP)
    if job.risk:
        unknown = np.full((2, job.risk.size, trades.size), np.nan)
        values.gradient = gradients.of_grids(trades, trades, job.risk, unknown, refined, reprice, BUMP, spot)
    return values


def _supports(kind: Kind) -> bool:
    simple = kind.vanilla and not (kind.barriers or kind.dividends or kind.curves)
    return kind.model.is_lognormal and simple


ENGINE = Engine(Tree(), _supports, with_no_plan(_price), tries_float32=allows_rounding)


def _price_drifting(trades: Trades, kind: Kind, method: Tree, job: Job) -> Values:
    """Price on a lattice that follows the drift.

    Where the drift dwarfs the volatility, a lattice that moves with it does what no fixed grid can.
    """
    values = Values.zeros(trades.size, job.greeks, trades.xp, rounds=True)
    values.error[:] = np.inf
    is_drifting = np.abs(trades.rate - trades.dividend_yield) * np.sqrt(trades.expiry) > STRONG_DRIFT * trades.vol
    if (rows := np.flatnonzero(is_drifting)).size:
        values.put(rows, _price(trades.take(rows), kind, method, job))
    return values


DRIFTING = Engine(
    Tree("jarrow_rudd"),
    lambda kind: _supports(kind) and not kind.european,
    with_no_plan(_price_drifting),
    falls_back=True,
    stands_in=True,
)
