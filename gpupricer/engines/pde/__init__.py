"""Finite differences: one factor by the θ-method, and two by alternating directions."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpupricer.backends.kernel import FLOAT32
from gpupricer.base.arrays import Array, choose, to_host
from gpupricer.engines.chain_rule import Gradient
from gpupricer.engines.engine import Engine, has_room_for_rounding
from gpupricer.engines.exercise import one_touches
from gpupricer.engines.job import Job, Values
from gpupricer.engines.pde import adjoint, forward, greeks
from gpupricer.engines.pde.plan import Plan, Sharing
from gpupricer.engines.pieces import in_pieces
from gpupricer.marketdata import curves
from gpupricer.methods import PDE
from gpupricer.trades.batch import NO_BARRIERS, Exercise, Kind, Trades


def _solve(trades: Trades, kind: Kind, method: PDE, job: Job, sharing: Sharing) -> Values:
    plan, everything = Plan(trades, kind, method, job, sharing), trades.xp.arange(trades.size)
    refined = plan.refined()
    price = refined.values[0] * plan.unit
    price = choose(trades.is_positive(), np.maximum(price, 0), price)
    values = Values(price, refined.error)
    if job.greeks:
        values.greeks, values.greek_errors = greeks.of(trades, plan, refined)
    if job.risk:
        values.gradient = adjoint.gradient(plan, refined, job.risk)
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
    return replace(values, error=np.where(plan.unconverged, np.inf, error * plan.unit), rounding=rounding)


def _either(
    trades: Trades, rows: Array, these: Callable[[], Values], rest: Callable[[Trades], Values], job: Job
) -> Values:
    if not rows.size:
        return rest(trades)
    values, is_left = Values.zeros(trades.size, job.greeks, trades.xp, rounds=True), trades.xp.ones(trades.size, bool)
    values.put(rows, these())
    is_left[rows] = False
    if (left := np.flatnonzero(is_left)).size:
        values.put(left, rest(trades.take(left)))
    return values


def _by_parity(trades: Trades, kind: Kind, method: PDE, job: Job) -> Values:
    """A knock-in is the option without it, less the option that dies there. Each of those shares its solves."""
    kept, pays_rebate = trades.replace(tolerance=trades.tolerance / 2), kind.barriers == kind.knock_ins
    dying = kept.replace(lower_in=0.0, upper_in=0.0, rebate=trades.rebate * pays_rebate, rebate_at_hit=0.0)
    for side in ("lower", "upper"):
        kept = kept.replace_where(
            trades.raw(f"{side}_in") > 0, **{name: NO_BARRIERS[name] for name in (side, f"{side}_in")}
        )
    kept = kept.replace(rebate=0.0, monitoring=0.0) if pays_rebate else kept
    whole, lost = (_price(part, part.kind, method, job, True) for part in (kept, dying))
    rebate = dying.rebate * np.exp(-curves.flattened(trades).rate * trades.expiry)
    price = whole.price - lost.price + rebate
    values = Values(choose(trades.is_positive(), np.maximum(price, 0), price), whole.error + lost.error)
    if whole.rounding is not None and lost.rounding is not None:
        values.rounding = whole.rounding + lost.rounding
    if whole.greeks is not None and lost.greeks is not None:
        values.greeks, values.greek_errors = whole.greeks - lost.greeks, whole.greek_errors + lost.greek_errors  # type: ignore[operator]
        values.greeks[3:] += np.stack([curves.instantaneous(trades).rate, -trades.expiry]) * rebate
    if job.risk and whole.gradient is not None and lost.gradient is not None:
        owed, host = Gradient(job.risk, trades.moved_to(np), 1), trades.moved_to(np)
        owed.add_means(0, "rate", host.expiry[:, None], (-host.expiry * to_host(rebate))[None, :, None])
        slopes = whole.gradient[0] - lost.gradient[0] + trades.xp.asarray(owed.values[0])
        values.gradient = np.stack([slopes, whole.gradient[1] + lost.gradient[1]])
    return values


def _price(trades: Trades, kind: Kind, method: PDE, job: Job, is_part: bool = False) -> Values:
    def solved(part: Trades, sharing: Sharing = Sharing.SPOTS) -> Values:
        return in_pieces(lambda piece, own: _solve(piece, kind, method, own, sharing), part, job)

    is_linear = kind.european and not kind.model.band
    by_parity = is_linear and kind.knock_ins and not kind.model.jumps
    if method.has_size and by_parity and job.risk:  # its parts have the transposed solve
        values = _price(trades, kind, method, replace(job, risk=None))
        return replace(values, gradient=_by_parity(trades, kind, method, replace(job, greeks=False)).gradient)
    if method.has_size:
        return solved(trades)
    if kind.exercise == Exercise.AMERICAN and kind.digital and not kind.barriers:
        # A barrier at the strike needs no iteration, and is of second order where splitting is of first.
        rows, touches = one_touches(trades)
        return _either(trades, rows, lambda: _price(touches, touches.kind, method, job), solved, job)
    if by_parity:
        return _by_parity(trades, kind, method, job)
    if (
        is_linear
        and (kind.barriers or is_part or kind.model.is_local)
        and not (kind.dividends or kind.window or kind.model.jumps or method.scheme == "explicit")
    ):
        rows = np.flatnonzero(forward.in_ladders(trades, kind, job) & (not job.risk))
        ladders = partial(_solve, trades.take(rows), kind, method, job, Sharing.STRIKES)
        return _either(trades, rows, ladders, partial(solved, sharing=Sharing.SPOTS_OF_ANY_STRIKE), job)
    return solved(trades)


ENGINE = Engine(
    PDE(),
    lambda kind: bool((kind.model.line or (kind.model.plane and not kind.window)) and kind.payoff.profile),
    _price,
    tries_float32=has_room_for_rounding,
    knows_exercise=True,
)
