"""Finite differences: one factor by the θ-method, and two by alternating directions."""

from __future__ import annotations

import warnings

import numpy as np

from gpupricer.backends.kernel import FLOAT32
from gpupricer.core.trades import Exercise, Kind, Trades
from gpupricer.engines.engine import Engine, has_room_for_rounding
from gpupricer.engines.exercise import one_touches
from gpupricer.engines.job import Job, Values
from gpupricer.engines.pde import greeks
from gpupricer.engines.pde.plan import Plan
from gpupricer.engines.pieces import in_pieces
from gpupricer.methods import PDE


def _solve(trades: Trades, kind: Kind, method: PDE, job: Job) -> Values:
    plan, everything = Plan(trades, kind, method, job), trades.xp.arange(trades.size)
    refined = plan.refined()
    price = refined.values[0] * plan.unit
    price = np.where(trades.is_positive(), np.maximum(price, 0), price)
    found = greeks.of(trades, plan, refined) if job.greeks else None
    if plan.unconverged.any():
        solver, count = "PSOR" if method.exercise_solver == "psor" else "policy iteration", int(plan.unconverged.sum())
        warnings.warn(
            f"{solver} did not converge for {count} trades, which are marked inexact: take more time steps",
            stacklevel=2,
        )
    error, rounding = refined.error, None
    if job.dtype == FLOAT32:  # which also moves each node
        shifted = 2e-7 * np.abs(refined.values[1] * plan.trades.spot) * plan.is_single[plan.place]
        error, rounding = (
            error + shifted,
            (plan.noise(everything, refined.level, refined.values[0]) + shifted) * plan.unit,
        )
    return Values(price, np.where(plan.unconverged, np.inf, error * plan.unit), found, rounding)


def _price(trades: Trades, kind: Kind, method: PDE, job: Job) -> Values:
    def solved(part: Trades, part_kind: Kind) -> Values:
        return in_pieces(lambda piece, own: _solve(piece, part_kind, method, own), part, job)

    is_american_digital = kind.exercise == Exercise.AMERICAN and kind.digital and not kind.barriers
    if not is_american_digital or method.has_size:
        return solved(trades, kind)
    # A barrier at the strike needs no iteration, and is of second order where splitting is of first.
    (rows, touches), values = one_touches(trades), Values.zeros(trades.size, job.greeks, trades.xp, rounds=True)
    if rows.size:
        values.put(rows, solved(touches, kind._replace(exercise=Exercise.EUROPEAN, barriers=1)))
    is_left = trades.xp.ones(trades.size, bool)
    is_left[rows] = False
    if (rest := np.flatnonzero(is_left)).size:
        values.put(rest, solved(trades.take(rest), kind))
    return values


ENGINE = Engine(
    PDE(),
    lambda kind: bool((kind.model.line or kind.model.plane) and kind.payoff.profile),
    _price,
    tries_float32=has_room_for_rounding,
    knows_exercise=True,
)
