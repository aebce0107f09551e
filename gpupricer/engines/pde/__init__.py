"""Finite differences: one factor by the θ-method, and two by alternating directions."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpupricer.backends.kernel import FLOAT32, FLOAT64, Launch
from gpupricer.base.arrays import Array, choose, holds_anywhere
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.contracts.mixed import is_never_negative, rescaled
from gpupricer.engines.engine import Engine, Run, allows_rounding
from gpupricer.engines.exercise import is_due, one_touches
from gpupricer.engines.job import Job, Values
from gpupricer.engines.pde import adjoint, forward, greeks, two_factor
from gpupricer.engines.pde.kernels import AXIS, READ_OFF, TRANSPOSED
from gpupricer.engines.pde.kernels import PDE as PDE_KERNEL
from gpupricer.engines.pde.knock_ins import by_parity
from gpupricer.engines.pde.plan import Plan, Sharing
from gpupricer.engines.pde.solver import Solver
from gpupricer.engines.pieces import in_parts, in_pieces
from gpupricer.methods import PDE
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise


def _run(plan: Plan, planned: Trades, trades: Trades) -> Values:
    """Refine the trades on the plan's grids. They are the `planned` ones, or those on markets that have moved."""
    plan = plan if trades is planned else plan.moved(rescaled(trades, plan.unit))
    solver, method, job = Solver(plan), plan.method, plan.job
    refined = solver.refined()
    price = refined.values[0] * plan.unit
    price = choose(is_never_negative(trades), np.maximum(price, 0), price)
    values = Values(price, refined.error, scatter=refined.scatter * plan.unit if job.wants_scatter else None)
    known = adjoint.transposed(plan, refined, job.risk) if job.risk else None
    if job.greeks:
        shared = trades.xp.asarray(known.greeks) if known else None
        values.greeks, values.greek_errors = greeks.of(trades, plan, refined, shared)
    if job.risk:
        values.gradient = adjoint.gradient(plan, refined, job.risk, known)
    if holds_anywhere(solver.unconverged):
        name, count = "PSOR" if method.exercise_solver == "psor" else "policy iteration", int(solver.unconverged.sum())
        warnings.warn(
            f"{name} did not converge for {count} trades, which are marked inexact: take more time steps",
            stacklevel=2,
        )
    error, rounding = refined.error, None
    if job.dtype == FLOAT32:  # which also moves each node
        shifted = 2e-7 * np.abs(refined.values[1] * plan.trades.spot) * plan.is_single[plan.place]
        error, rounding = (
            error + shifted,
            (solver.noise(trades.xp.arange(trades.size), refined.level, refined.values[0]) + shifted) * plan.unit,
        )
    values.error, values.rounding = np.where(solver.unconverged, np.inf, error * plan.unit), rounding
    return values


def plan_grids(trades: Trades, kind: Kind, method: PDE, job: Job, sharing: Sharing = Sharing.SPOTS) -> Run:
    def plan(piece: Trades, own: Job) -> Run:
        return partial(_run, Plan(piece, kind, method, own, sharing), piece)

    return in_pieces(plan, trades, job)


def _either(
    trades: Trades, rows: Array, these: Callable[[Trades], Run], rest: Callable[[Trades], Run], job: Job
) -> Run:
    """Plan these rows in one way, and the rest in another."""
    if not rows.size:
        return rest(trades)
    is_left = trades.xp.ones(trades.size, bool)
    is_left[rows] = False
    parts = [(own, plan) for own, plan in ((rows, these), (np.flatnonzero(is_left), rest)) if own.size]
    return in_parts(trades, parts, job)


def _plan(trades: Trades, kind: Kind, method: PDE, job: Job, is_part: bool = False) -> Run:
    on_grids = partial(plan_grids, kind=kind, method=method, job=job)
    is_linear = kind.european and not kind.model.band
    has_parity = is_linear and kind.knock_ins and not kind.model.jumps

    def in_two(own: Job) -> Run:
        return by_parity(trades, kind, lambda part: _plan(part, kind_of(part), method, own, True), own)

    if method.has_size and has_parity and job.risk:  # its parts have the transposed solve
        whole = _plan(trades, kind, method, replace(job, risk=None))
        parts = in_two(replace(job, greeks=False))
        return lambda moved: replace(whole(moved), gradient=parts(moved).gradient)
    if method.has_size:
        return on_grids(trades)
    if kind.exercise == Exercise.AMERICAN and kind.digital and not kind.barriers:
        # A barrier at the strike needs no iteration, and is of second order where splitting is of first.
        def as_touches(part: Trades) -> Run:
            touches = one_touches(part)[1]
            run = _plan(touches, kind_of(touches), method, job)
            return lambda moved: run(touches if moved is part else one_touches(moved)[1])

        def paid(part: Trades) -> Values:
            return replace(Values.zeros(part.size, job.greeks, part.xp, rounds=True), price=part.cash + 0.0)

        def waiting(part: Trades) -> Run:
            return _either(part, one_touches(part)[0], as_touches, on_grids, job)

        return _either(trades, np.flatnonzero(is_due(trades)), lambda _: paid, waiting, job)
    if has_parity:
        return in_two(job)
    is_awkward = kind.dividends or kind.window or kind.model.jumps or method.scheme == "explicit"
    is_dear = kind.model.is_local or (kind.model.two_factor and kind.model.elasticity)  # no two strikes share a grid
    if is_linear and (kind.barriers or is_part or is_dear) and not is_awkward:
        rows = np.flatnonzero(forward.in_ladders(trades, kind, job) & (not job.risk))
        ladders, rest = (partial(on_grids, sharing=way) for way in (Sharing.STRIKES, Sharing.SPOTS_OF_ANY_STRIKE))
        return _either(trades, rows, ladders, rest, job)
    return on_grids(trades)


def _kernels(kind: Kind, method: PDE, job: Job) -> list[Launch]:
    """A GPU's build of the one-factor solver follows the grid's size, so only the commonest can be foreseen."""
    dtype = FLOAT64 if kind.model.jumps else job.dtype
    launches = [Launch(AXIS.variant()), Launch(READ_OFF.variant(dtype))]
    if kind.model.two_factor:
        return [*launches, Launch(two_factor.variant(kind, dtype))]
    solver, is_sweep = (
        PDE_KERNEL.variant(dtype, JUMPS=bool(kind.model.jumps)),
        not (kind.model.jumps or kind.model.band),
    )
    if job.backend.xp is np or (is_sweep and (kind.curves or kind.model.is_local)):
        launches.append(Launch(solver, width=job.backend.held_in_registers(1, dtype, False), suits_registers=True))
    return launches + [Launch(solver), Launch(TRANSPOSED.variant())] * bool(job.risk and is_sweep)


ENGINE = Engine(
    PDE(),
    lambda kind: bool((kind.model.one_factor or (kind.model.two_factor and not kind.window)) and kind.payoff.profile),
    _plan,
    _kernels,
    tries_float32=allows_rounding,
    knows_exercise=True,
)
