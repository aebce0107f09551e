"""`price`: resolve what needs no engine, send each kind of trade to one, and assemble the result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT32, FLOAT64
from gpupricer.backends.runner import Progress
from gpupricer.base import checks
from gpupricer.base.arrays import Array, holds_anywhere, to_host
from gpupricer.engines import ENGINES, chain_rule
from gpupricer.engines.degenerate import resolve
from gpupricer.engines.engine import Engine
from gpupricer.engines.exercise import exercise_now
from gpupricer.engines.gradients import complete
from gpupricer.engines.greeks import errors_of, restore_curves
from gpupricer.engines.job import DEFAULT_TOL, Job, Values
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.errors import Refusal, Unsupported, refuse
from gpupricer.marketdata import curves, local_tables
from gpupricer.marketdata.values import Market
from gpupricer.methods import METHODS, PDE, Method, MonteCarlo, Tree
from gpupricer.models import Correlated, Model
from gpupricer.result import METHOD_NAMES, Result, Status
from gpupricer.trades.batch import Kind, Trades
from gpupricer.valuation.broadcast import Contract, broadcast

MOST_MEMORY_DIVISOR = 1 << 10
BEST_OF_A_GRID = 1e-8
FIRST_LOOK = 1e-4
OVERFLOW = "the price overflows the arithmetic: check the sizes of the rates, volatility and expiry"
NOT_A_NUMBER = "on some path the script pays NaN or infinity: check its divisions, roots, logarithms and powers"


def price(
    option: Contract,
    market: Market | Sequence[Market],
    model: Model | Correlated,
    method: Method | None = None,
    *,
    tol: float | None = None,
    greeks: bool = False,
    dtype: Any = "auto",
    backend: str | None = None,
    threads: int | None = None,
    progress: Callable[[float, int], None] | None = None,
) -> Result:
    """Price every trade that the arguments broadcast to.

    Parameters
    ----------
    option : Option, Autocallable or Script
    market : Market
        Or under `Correlated`, a list with one for each asset.
    model : Model
    method : Analytic, MonteCarlo, PDE or Tree, optional
        None picks, for each trade, the fastest engine that meets `tol`.
    tol : float, optional
        The error allowed, as a share of the spot, or of a digital's cash; 1e-5 by default. Monte Carlo without it runs
        a fixed number of paths.
    greeks : bool
    dtype : {"auto", "float64", "float32"}
        The arithmetic of paths, grids and trees. Results are always float64. "auto" is float64, but on a workstation
        GPU float32 for each trade whose rounding is under a tenth of its `tol` or its error.
    backend : {"cuda", "native", "numpy"}, optional
        One that is named works or raises `BackendError`. By default it is the best that works.
    threads : int, optional
        Of the CPU; all usable cores by default.
    progress : callable, optional
        Called with the trades' worth of work done so far, and the number of trades.

    Returns
    -------
    Result

    Raises
    ------
    InvalidInput
        For a bad value.
    Unsupported
        For a trade that the method cannot price.

    Examples
    --------
    >>> options = gp.Option([["call"], ["put"]], strike=[95, 105], expiry=0.5)
    >>> gp.price(options, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(2)
    array([[9.87, 4.58],
           [2.53, 6.99]])
    """
    checks.instance("method", method, *METHODS, type(None))
    trades, shape, xp = broadcast(option, market, model)
    job = Job.of(tol, greeks, dtype, backend, threads)
    if progress is not None:
        job = replace(job, progress=Progress(progress, trades.size))
    return result_of(price_trades(trades, method, job, xp), trades, shape)


def result_of(priced: Priced, trades: Trades, shape: tuple[int, ...]) -> Result:
    """It raises the first refusal."""
    priced.raise_first(shape)
    values = priced.values
    columns = [values.price, values.error, priced.status, priced.method]
    for rows in (rows for rows in (values.greeks, values.greek_errors) if rows is not None):
        by_asset = range(3 if trades.asset_count else 0)
        columns += [np.stack([rows[k], *rows[5 + k :: 3]], axis=1) if k in by_asset else rows[k] for k in range(5)]
    return Result(*[column.reshape(shape + column.shape[1:]) if shape else column[0] for column in columns])


@dataclass
class Priced:
    """A batch's results, in each trade's own currency. A refused trade has NaN for its price."""

    values: Values
    status: Array
    method: Array
    """Places in `METHOD_NAMES`."""
    refusals: list[Refusal] = field(default_factory=list)

    @classmethod
    def empty(cls, size: int, greeks: int) -> Priced:
        return cls(Values.zeros(size, greeks), np.zeros(size, np.int8), np.zeros(size, np.int8))

    def put(self, rows: Array, part: Priced) -> None:
        """Take in the results of these rows, priced as a batch of their own."""
        self.values.put(rows, part.values)
        self.status[rows], self.method[rows] = part.status, part.method
        self.refusals += [Refusal(each.error, rows[each.rows], each.messages) for each in part.refusals]

    def raise_first(self, shape: tuple[int, ...]) -> None:
        for refusal in self.refusals:
            place = f" (trade {checks.subscript(refusal.rows[0], shape)})" if shape else ""
            raise refusal.error(refusal.messages[0] + place)


Pricer = Callable[[Trades, Method | None, Job], Priced]


def _flattens(kind: Kind) -> bool:
    """Whether the curves' means give exactly the curves' price."""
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


def _run_in_memory(engine: Engine, trades: Trades, kind: Kind, method: Method, job: Job) -> Values:
    """One engine's values, in the trades' array module. Out of memory, it goes on with half as much at once."""
    try:
        if trades.xp is np or not engine.prefers_host(trades, job):
            return engine.price(trades, kind, method, job)
        return engine.price(trades.moved_to(np), kind, method, job).moved(trades.xp.asarray)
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
    """Left to choose, a workstation card takes float32, and then float64 for the trades whose rounding matters."""
    if not (job.is_auto and job.backend.has_slow_float64 and engine.tries_float32(job)):
        return _run_in_memory(engine, trades, kind, method, job)
    values = _run_in_memory(engine, trades, kind, method, replace(job, dtype=FLOAT32))
    is_fine = (10 * values.rounding <= np.fmax(trades.tolerance, values.error)) & (values.error != np.inf)  # type: ignore[operator]
    if (rows := np.flatnonzero(~(is_fine & np.isfinite(values.price)))).size:
        values.put(rows, _run_in_memory(engine, trades.take(rows), kind, method, job))
    return values


def _improvable(trades: Trades, values: Values) -> Array:
    """The rows that miss their tolerance, by enough for a grid to do better."""
    return np.flatnonzero(~(values.error <= np.maximum(trades.raw("tolerance"), BEST_OF_A_GRID * trades.notional())))


def _error_of_size(trades: Trades, kind: Kind, method: PDE | Tree, price: Array, job: Job) -> Array:
    """How far a grid or tree of given size is from a price that is refined until it can tell."""
    error, rows = trades.xp.empty(trades.size), trades.xp.arange(trades.size)
    tolerance = np.maximum(trades.tolerance, FIRST_LOOK * trades.notional())
    job = replace(job.for_prices(), dtype=FLOAT64, is_auto=False)
    while rows.size:
        better = _price_kind(trades.take(rows).replace(tolerance=tolerance[rows]), kind, type(method)(), job)[0]
        distance = np.abs(price[rows] - better.price)
        error[rows] = distance + better.error
        is_rough = better.error > np.maximum(distance / 4, trades.tolerance[rows] / 10)
        rows = rows[is_rough & (better.error <= tolerance[rows])]
        tolerance /= 10
    return error


def _in_turn(engines: tuple[Engine, ...], trades: Trades, kind: Kind, method: Method | None, job: Job) -> Any:
    """The values of the first engine, or of a later one that does better; and each trade's method."""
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
        values, used, missed = _price_kind(part, part.kind, method, job)
        total.price[:] += weight * values.price
        total.error[:] += abs(weight) * values.error
        if total.greeks is not None and total.greek_errors is not None:
            total.greeks += weight * values.greeks
            total.greek_errors += abs(weight) * values.greek_errors
        if values.gradient is not None:
            own = np.stack([weight * values.gradient[0], abs(weight) * values.gradient[1]])
            total.gradient = own if total.gradient is None else total.gradient + own
        inexact = inexact | missed
    return total, used, inexact


def _price_kind(trades: Trades, kind: Kind, method: Method | None, job: Job) -> tuple[Values, Any, Any]:
    """The values, each trade's method, and where the tolerance is missed."""
    if kind.payoff.parts and kind.european and not (kind.model.band or isinstance(method, MonteCarlo)):
        return _in_parts(kind.payoff.parts(trades.replace(tolerance=trades.tolerance / 2)), method, job)
    engines = _choose(trades, kind, method)
    if _flattens(kind):
        flat = curves.flattened(trades)
        values, used, inexact = _price_kind(flat, kind._replace(curves=False), method, job)
        if values.greeks is not None:
            restore_curves(trades, flat, values)
        if job.risk:
            found = chain_rule.on_curves(to_host(values.gradient), job.risk, trades.moved_to(np), flat.moved_to(np))
            values.gradient = trades.xp.asarray(found)
        return values, used, inexact

    values, used = _in_turn(engines, trades, kind, method, job)
    if job.tol is not None and isinstance(method, PDE | Tree) and method.has_size:
        values.error[:] = np.fmax(values.error, _error_of_size(trades, kind, method, values.price, job))
    if job.risk:
        complete(trades, job.risk, values, lambda moved: _price_kind(moved, kind, method, job.for_prices())[0])
    inexact = values.error > trades.raw("tolerance")
    if job.tol is None and holds_anywhere(is_simulated := used == METHOD_NAMES.index(MonteCarlo.name)):
        inexact = inexact & ~trades.xp.asarray(is_simulated)
    return values, used, inexact


def _convert_to_foreign(trades: Trades, values: Values, factors: RiskFactors | None) -> None:
    """V / spot, and its derivatives."""
    unit = trades.xp.where(trades.foreign > 0, trades.spot, 1.0)
    values.price[:] /= unit
    values.error[:] /= unit
    for sign, own, greeks in ((-1, values.price, values.greeks), (1, values.error, values.greek_errors)):
        if greeks is not None:
            greeks /= unit
            greeks[0] += sign * trades.foreign * own / unit
            greeks[1] += sign * trades.foreign * 2 * greeks[0] / unit
        if factors and values.gradient is not None:
            gradient = values.gradient[int(sign > 0)]
            gradient /= unit
            gradient[factors.rows.get((0, "spot"), slice(0))] += sign * trades.foreign * own / unit


def _batches(trades: Trades) -> Iterator[tuple[Kind, Array | None]]:
    """As `by_kind`, with only a few markets' local volatility at a time."""
    for kind, places in trades.by_kind():
        if kind.is_several:
            for asset in (trades if places is None else trades.take(places)).assets_in_turn():
                local_tables.warn_of_repairs(asset.take(np.flatnonzero(asset.surface)))
            yield kind, places
        elif kind.model.is_local:
            places = trades.xp.arange(trades.size) if places is None else places
            for rows in local_tables.batches(trades.take(places)):
                local_tables.warn_of_repairs(trades.take(places[rows]))
                yield kind, places[rows]
        else:
            yield kind, places


def _dispatch(trades: Trades, rows: Any, method: Method | None, job: Job, priced: Priced) -> None:
    """Price the trades that are at `rows` of the batch. A refusal takes out only the trades that it names."""
    xp = trades.xp
    for kind, places in _batches(trades):
        job = replace(job, greeks=len(kind.models)) if job.greeks and job.greeks != len(kind.models) else job
        part = trades if places is None else trades.take(places)
        where = rows if places is None else part.origin
        if job.progress:
            job.progress.begin(part.size)
        while part.size:
            try:
                values, used, inexact = _price_kind(part, kind, method, job)
                if holds_anywhere(failed := ~xp.isfinite(values.price)):
                    refuse(
                        to_host(failed), to_host(part.origin), NOT_A_NUMBER if part.script else OVERFLOW, Unsupported
                    )
            except Refusal as refusal:
                priced.refusals.append(refusal)
                part = part.take(xp.asarray(np.flatnonzero(~np.isin(to_host(part.origin), refusal.rows))))
                where = part.origin
                continue
            priced.values.put(where, values)
            priced.method[to_host(where)] = used
            if holds_anywhere(inexact):
                priced.status[to_host(part.origin[inexact])] = Status.INEXACT
            break
        if job.progress:
            job.progress.advance(np.inf)


def _afresh(trades: Trades, job: Job) -> Values:
    """Domestic values, by whichever method suits each trade."""
    return _price_in_place(trades.renumbered().replace(foreign=0.0), None, job).values


def _price_in_place(trades: Trades, method: Method | None, job: Job) -> Priced:
    xp, scale = trades.xp, trades.notional()
    job = replace(job, greeks=trades.asset_count) if job.greeks and trades.asset_count else job
    if trades.uses("foreign"):  # the price is divided by the spot, and so is its error
        scale = scale * xp.where(trades.foreign > 0, xp.minimum(trades.spot, 1), 1.0)
    if not trades.uses("tolerance"):
        trades = trades.replace(tolerance=(job.tol or DEFAULT_TOL) * scale)

    with np.errstate(all="ignore"):  # formulas compute both sides of a `where`; a price that is not finite is refused
        live, status, done, resolved = resolve(trades, job.greeks)
        priced = Priced(Values.zeros(trades.size, job.greeks, xp), status, np.zeros(trades.size, np.int8))
        priced.values.gradient = xp.zeros((2, job.risk.size, trades.size)) if job.risk else None
        if resolved is None:
            _dispatch(live, slice(None), method, job, priced)
        else:
            if job.risk:
                part = trades.take(xp.flatnonzero(done))
                complete(part, job.risk, resolved, partial(_afresh, job=job.for_prices()))
            priced.values.put(xp.flatnonzero(done), resolved)
            if trades.script and (failed := to_host(np.flatnonzero(~np.isfinite(priced.values.price)))).size:
                priced.refusals.append(Refusal(Unsupported, failed, [NOT_A_NUMBER] * failed.size))
            if job.progress:
                job.progress.begin(len(resolved.price))
                job.progress.advance(np.inf)
            rows = xp.flatnonzero(~done)
            _dispatch(live.take(rows), rows, method, job, priced)
        if trades.uses("foreign"):
            _convert_to_foreign(trades, priced.values, job.risk)

    for refusal in priced.refusals:
        status[refusal.rows] = Status.UNSUPPORTED if refusal.error is Unsupported else Status.INVALID
        nothing = Values.zeros(len(refusal.rows), job.greeks, xp).moved(lambda zeros: zeros * np.nan)
        priced.values.put(xp.asarray(refusal.rows), nothing)
    return priced


def price_trades(trades: Trades, method: Method | None, job: Job, xp: Any = np) -> Priced:
    """The work of `price`, for trades that are already checked. It lists refusals and does not raise them.

    Terms go to the backend's memory, all the work is done there, and values come back as arrays of `xp`.
    """
    try:
        with job.backend.reporting_faults():
            own = job if xp is np else replace(job, has_device_inputs=True)
            priced = _price_in_place(trades.moved_to(job.backend.xp), method, own)
            if xp is not job.backend.xp:
                priced.values = priced.values.moved(to_host if xp is np else xp.asarray)
        return priced
    except MemoryError:
        if trades.size < 2 or np is job.backend.xp or np is not xp:
            raise
    # The columns themselves are too much for the device.
    priced = Priced.empty(trades.size, job.greeks * max(trades.asset_count, 1))
    for rows in np.array_split(np.arange(trades.size), 2):
        priced.put(rows, price_trades(trades.moved_to(np).take(rows).renumbered(), method, job))
    return priced
