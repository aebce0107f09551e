"""Prices trades of one kind: chooses their engine and its precision, and passes on those that it leaves inexact."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT32, FLOAT64, Launch
from gpupricer.base.arrays import Array, holds_anywhere, to_host
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.contracts.mixed import notional_of
from gpupricer.engines import ENGINES, chain_rule
from gpupricer.engines.engine import Engine
from gpupricer.engines.exercise import exercise_now
from gpupricer.engines.gradients import complete
from gpupricer.engines.greeks import errors_of, restore_curves
from gpupricer.engines.job import Job, Values
from gpupricer.engines.smile_risk import planned_and_run
from gpupricer.errors import Unsupported, refuse
from gpupricer.marketdata.markets import Sticky
from gpupricer.methods import PDE, Method, MonteCarlo, Tree
from gpupricer.result import METHOD_NAMES
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.valuation import table_error
from gpupricer.volatility.kernels import DUPIRE, LEVERAGE

MOST_MEMORY_DIVISOR = 1 << 10
BEST_OF_A_GRID = 1e-8
FIRST_LOOK = 1e-4
ROUNDING, LOCAL_ROUNDING = 0.1, 0.4
"""The most that the bound on float32's rounding may be, as a share of a trade's tolerance or its error."""


def _flattens(kind: Kind) -> bool:
    """Return whether the curves' means give exactly the curves' price."""
    return kind.curves and kind.plain and kind.model.flattens


@lru_cache(maxsize=1024)
def _engines(kind: Kind, method_name: str | None) -> tuple[Engine, ...]:
    kind = kind._replace(curves=False) if _flattens(kind) else kind
    offered = (each for each in ENGINES if not method_name or (each.method.name == method_name and not each.stands_in))
    return tuple(
        engine for engine in offered if (engine.takes_several or not kind.is_several) and engine.supports(kind)
    )


def may_be_simulated(kind: Kind, method: Method | None) -> bool:
    """Return whether trades of this kind can end up on paths, at once or after other engines have passed them on."""
    for engine in _engines(kind, method.name if method else None):
        if isinstance(engine.method, MonteCarlo) or not engine.falls_back:
            return isinstance(engine.method, MonteCarlo)
    return False


def _names(kind: Kind) -> list[str]:
    return list(dict.fromkeys(engine.method.name for engine in _engines(kind, None) if not engine.stands_in))


def _choose(trades: Trades, kind: Kind, method: Method | None) -> tuple[Engine, ...]:
    if not (chosen := _engines(kind, method.name if method else None)):
        names = " or ".join(map(repr, _names(kind)))
        message = f"no method prices {kind}"
        if method and names:
            message = f"method {method.name!r} cannot price {kind}: use {names}"
        refuse(True, to_host(trades.origin), message, Unsupported)
    return chosen


def _tries_float32(engine: Engine, job: Job) -> bool:
    return job.is_auto and job.backend.has_slow_float64 and engine.tries_float32(job)


def prepare(kinds: Iterable[Kind], method: Method | None, job: Job) -> None:
    """Compile the kernels that these kinds of trade are sure to need, side by side."""
    launches: list[Launch] = []
    for kind in kinds:
        for engine in _engines(kind, method.name if method else None)[:1]:
            own = replace(job, dtype=FLOAT32) if _tries_float32(engine, job) else job
            launches += engine.kernels(kind, method or engine.method, own)
        launches += [Launch(DUPIRE.variant())] * any(model.is_local for model in kind.models)
        launches += [Launch(LEVERAGE.variant())] * any(model.has_leverage for model in kind.models)
    job.prepare(sorted(launches, key=lambda launch: -len(launch.variant.source.text("host"))))  # the longest first


def _run_in_memory(engine: Engine, trades: Trades, kind: Kind, method: Method, job: Job) -> Values:
    """Return one engine's values, in the trades' array module. Out of memory, it goes on with half as much at once."""
    try:
        if trades.xp is np or not engine.needs_host(trades):
            return planned_and_run(engine, trades, kind, method, job)
        return planned_and_run(engine, trades.moved_to(np), kind, method, job).moved(trades.xp.asarray)
    except MemoryError:
        if job.memory_divisor >= MOST_MEMORY_DIVISOR:
            raise
    values = Values.zeros(trades.size, job.greeks, trades.xp, engine.tries_float32(job))
    rows, job = trades.xp.arange(trades.size), replace(job, memory_divisor=2 * job.memory_divisor)
    for half in (rows[: trades.size // 2], rows[trades.size // 2 :]):
        if len(half):
            values.put(half, _run_in_memory(engine, trades.take(half), kind, method, job))
    return values


def _run(engine: Engine, trades: Trades, kind: Kind, method: Method, job: Job) -> Values:
    """Run one engine in the job's precision.

    Left to choose, a workstation card takes float32, and then float64 for the trades whose rounding matters.
    """
    if not _tries_float32(engine, job):
        return _run_in_memory(engine, trades, kind, method, job)
    values = _run_in_memory(engine, trades, kind, method, replace(job, dtype=FLOAT32))
    assert values.rounding is not None
    # Under local volatility, the weights are rounded afresh every few steps, and much of the bound then cancels.
    most = np.where(values.error <= trades.tolerance, LOCAL_ROUNDING, ROUNDING) if kind.model.is_local else ROUNDING
    is_fine = (values.rounding <= most * np.fmax(trades.tolerance, values.error)) & (values.error != np.inf)
    if (rows := np.flatnonzero(~(is_fine & np.isfinite(values.price)))).size:
        values.put(rows, _run_in_memory(engine, trades.take(rows), kind, method, job))
    return values


def _improvable(trades: Trades, values: Values) -> Array:
    """Return the rows that miss their tolerance, by enough for a grid to do better."""
    return np.flatnonzero(~(values.error <= np.maximum(trades.raw("tolerance"), BEST_OF_A_GRID * notional_of(trades))))


def _error_of_size(trades: Trades, kind: Kind, method: PDE | Tree, price: Array, job: Job) -> Array:
    """Return how far a grid or tree of given size is from a price that is refined until it can tell."""
    error, rows = trades.xp.empty(trades.size), trades.xp.arange(trades.size)
    tolerance = np.maximum(trades.tolerance, FIRST_LOOK * notional_of(trades))
    job = replace(job.for_prices(), dtype=FLOAT64, is_auto=False)
    while rows.size:
        better = price_kind(trades.take(rows).replace(tolerance=tolerance[rows]), kind, type(method)(), job)[0]
        distance = np.abs(price[rows] - better.price)
        error[rows] = distance + better.error
        is_rough = better.error > np.maximum(distance / 4, trades.tolerance[rows] / 10)
        rows = rows[is_rough & (better.error <= tolerance[rows])]
        tolerance /= 10
    return error


def _in_turn(engines: tuple[Engine, ...], trades: Trades, kind: Kind, method: Method | None, job: Job) -> Any:
    """Return the values of the first engine, or of a later one that does better; and each trade's method."""
    engine = engines[0]
    used: Any
    values, used = _run(engine, trades, kind, method or engine.method, job), METHOD_NAMES.index(engine.method.name)
    if values.greeks is not None and engine.greek_share:
        values.greek_errors = errors_of(trades, values.greeks, values.error, engine.greek_share)
    if not kind.european:
        exercise_now(trades, replace(values, greeks=None) if engine.knows_exercise else values, job.risk)
    if engine.falls_back and len(engines) == 1:
        better = " or ".join(repr(name) for name in _names(kind) if name != engine.method.name)
        message = f"method {engine.method.name!r} does not apply to this trade, or does not converge: use {better}"
        refuse(values.error == np.inf, trades.origin, message, Unsupported)
    elif engine.falls_back and (rows := _improvable(trades, values)).size:
        other, other_used = _in_turn(engines[1:], trades.take(rows), kind, None, job)
        is_better = ~(values.error[rows] <= other.error) | (values.error[rows] == np.inf)
        values.put(rows[is_better], other.moved(lambda column: column[..., is_better]))
        used = np.full(trades.size, used)
        used[to_host(rows[is_better])] = np.broadcast_to(other_used, rows.size)[to_host(is_better)]
    return values, used


def _in_parts(parts: list[tuple[Any, Trades]], method: Method | None, job: Job) -> tuple[Values, Any, Any]:
    total, inexact = Values.zeros(parts[0][1].size, job.greeks, parts[0][1].xp), False
    for weight, part in parts:
        values, used, missed = price_kind(part, kind_of(part), method, job)
        total.add(weight, values)
        inexact = inexact | missed
    return total, used, inexact


def _on_table(trades: Trades, job: Job) -> Values:
    """Price trades of one kind by the automatic choice, with no regard for the error of a table."""
    return price_kind(trades, kind_of(trades), None, replace(job, wants_scatter=True))[0]


def price_kind(trades: Trades, kind: Kind, method: Method | None, job: Job) -> tuple[Values, Any, Any]:
    """Return the values, each trade's method, and where the tolerance is missed."""
    if kind.payoff.parts and kind.european and not (kind.model.band or isinstance(method, MonteCarlo)):
        return _in_parts(kind.payoff.parts(trades.replace(tolerance=trades.tolerance / 2)), method, job)
    engines = _choose(trades, kind, method)
    if _flattens(kind):
        flat = flattened(trades)
        values, used, inexact = price_kind(flat, kind._replace(curves=False), method, job)
        if values.greeks is not None:
            fixed = values
            if holds_anywhere(flat.raw("sticky") == Sticky.MONEYNESS):
                fixed = price_kind(flat.replace(sticky=0.0), kind._replace(curves=False), method, job)[0]
            restore_curves(trades, flat, values, fixed)
        if job.risk:
            found = chain_rule.on_curves(to_host(values.gradient), job.risk, trades.moved_to(np), flat.moved_to(np))
            values.gradient = trades.xp.asarray(found)
        return values, used, inexact

    values, used = _in_turn(
        engines, trades if job.wants_scatter else table_error.for_grid(trades, kind), kind, method, job
    )
    if job.tol is not None and isinstance(method, PDE | Tree) and method.has_size:
        values.error[:] = np.fmax(values.error, _error_of_size(trades, kind, method, values.price, job))
    if (
        kind.model.is_local
        and kind.payoff.profile
        and not kind.is_several
        and not (job.wants_scatter or getattr(method, "has_size", False))
    ):
        table_error.allow_for(trades, kind, values, method is None, partial(_on_table, job=job.for_prices()))
    if job.risk:
        complete(trades, job.risk, values, lambda moved: price_kind(moved, kind, method, job.for_prices())[0])
    inexact = values.error > trades.raw("tolerance")
    if job.tol is None and holds_anywhere(is_simulated := used == METHOD_NAMES.index(MonteCarlo.name)):
        inexact = inexact & ~trades.xp.asarray(is_simulated)
    return values, used, inexact
