"""Prices a batch of any trades: resolves what needs no engine, and sends each kind of trade on its way."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, holds_anywhere, namespace, to_host
from gpupricer.contracts.kinds import Kind, by_kind
from gpupricer.contracts.mixed import notional_of
from gpupricer.contracts.script import by_script
from gpupricer.dates.timeline import most_dates
from gpupricer.engines.degenerate import resolve
from gpupricer.engines.gradients import complete
from gpupricer.engines.job import DEFAULT_TOL, Job, Values
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.errors import Refusal, Unsupported, refuse
from gpupricer.methods import Method
from gpupricer.result import Status
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import TABLE_COPIES, table_batches, uses_tables, warn_of_repairs, with_runner
from gpupricer.valuation import adjustments
from gpupricer.valuation.choice import prepare, price_kind
from gpupricer.valuation.results import Priced

FEW_TRADES, SMALL_BOOK = 8, 4096
OVERFLOW = "the price overflows the arithmetic: check the sizes of the rates, volatility and expiry"
NOT_A_NUMBER = "on some path the script pays NaN or infinity: check its divisions, roots, logarithms and powers"


def _batches(trades: Trades, method: Method | None, job: Job) -> Iterator[tuple[Kind, Trades, Array | None]]:
    """Yield each kind of trade with its rows, or with None if it is the only one. Kinds share their markets' tables."""
    if not uses_tables(trades):
        if len(kinds := list(by_kind(trades))) > 1:
            prepare((kind for kind, _ in kinds), method, job)
        yield from ((kind, trades if rows is None else trades.take(rows), rows) for kind, rows in kinds)
        return
    for batch in table_batches(trades, job.memory_budget / (TABLE_COPIES if job.risk else 1)):
        kinds = list(by_kind(own := with_runner(trades.take(batch), job)))
        prepare((kind for kind, _ in kinds), method, job)
        warn_of_repairs(own)
        for kind, rows in kinds:
            yield (kind, own, batch) if rows is None else (kind, own.take(rows), batch[rows])


def _dispatch(trades: Trades, rows: Any, method: Method | None, job: Job, priced: Priced) -> None:
    """Price the trades that are at `rows` of the batch. A refusal takes out only the trades that it names."""
    xp = trades.xp
    for kind, part, places in _batches(trades, method, job):
        job = replace(job, greeks=len(kind.models)) if job.greeks and job.greeks != len(kind.models) else job
        where = rows if places is None else part.origin
        if job.progress:
            job.progress.begin(part.size)
        while part.size:
            try:
                values, used, inexact = price_kind(part, kind, method, job)
                if holds_anywhere(failed := ~xp.isfinite(values.price)):
                    refuse(
                        to_host(failed), to_host(part.origin), NOT_A_NUMBER if part.script else OVERFLOW, Unsupported
                    )
            except Refusal as refusal:
                priced.refusals.append(refusal)
                part = part.take(xp.asarray(np.flatnonzero(~np.isin(to_host(part.origin), refusal.rows))))
                where = part.origin
                continue
            if (
                isinstance(where, slice) and values.greeks is None and not job.risk
            ):  # a copy would cost a formula's time
                priced.values.price, priced.values.error = values.price, values.error
                priced.values.samples, priced.values.scatter = values.samples, values.scatter
            else:
                priced.values.put(where, values)
            priced.method[to_host(where)] = used
            if holds_anywhere(inexact):
                priced.status[to_host(part.origin[inexact])] = Status.INEXACT
            break
        if job.progress:
            job.progress.advance(np.inf)


def _mark(priced: Priced, refusal: Refusal, greeks: int) -> None:
    """Give the trades that a refusal names its status, and no values."""
    xp = namespace(priced.values.price)
    priced.status[refusal.rows] = Status.UNSUPPORTED if refusal.error is Unsupported else Status.INVALID
    priced.values.put(
        xp.asarray(refusal.rows), Values.zeros(len(refusal.rows), greeks, xp).moved(lambda zeros: zeros * np.nan)
    )


def _afresh(trades: Trades, job: Job) -> Values:
    """Return domestic values, by whichever method suits each trade."""
    return _price_in_place(trades.renumbered().replace(foreign=0.0, delay=0.0), None, job).values


def _price_in_place(trades: Trades, method: Method | None, job: Job) -> Priced:
    xp, scale = trades.xp, notional_of(trades)
    job = replace(job, greeks=trades.asset_count) if job.greeks and trades.asset_count else job
    if trades.uses("foreign"):  # the price is divided by the spot, and so is its error
        scale = scale * xp.where(trades.foreign > 0, xp.minimum(trades.spot, 1), 1.0)
    if not trades.uses("tolerance"):
        trades = trades.replace(tolerance=(job.tol or DEFAULT_TOL) * scale)

    with np.errstate(all="ignore"):  # formulas compute both sides of a `where`; a price that is not finite is refused
        is_delayed = trades.uses("delay")
        undelayed = adjustments.before_delay(trades) if is_delayed else trades
        live, status, done, resolved = resolve(undelayed, job.greeks)
        priced = Priced(Values.zeros(trades.size, job.greeks, xp), status, np.zeros(trades.size, np.int8))
        priced.values.gradient = xp.zeros((2, job.risk.size, trades.size)) if job.risk else None
        if resolved is None:
            _dispatch(live, slice(None), method, job, priced)
        else:
            if job.risk:
                part = undelayed.take(xp.flatnonzero(done))
                complete(part, job.risk, resolved, partial(_afresh, job=job.for_prices()))
            priced.values.put(xp.flatnonzero(done), resolved)
            if trades.script and (failed := to_host(np.flatnonzero(~np.isfinite(priced.values.price)))).size:
                priced.refusals.append(Refusal(Unsupported, failed, [NOT_A_NUMBER] * failed.size))
            if job.progress:
                job.progress.begin(len(resolved.price))
                job.progress.advance(np.inf)
            rows = xp.flatnonzero(~done)
            _dispatch(live.take(rows), rows, method, job, priced)
        if is_delayed:
            adjustments.discount_for_delay(trades, priced.values, job.risk)
        if trades.uses("foreign"):
            adjustments.convert_to_foreign(trades, priced.values, job.risk)

    for refusal in priced.refusals:
        _mark(priced, refusal, job.greeks)
    return priced


def _price_quantos(trades: Trades, method: Method | None, job: Job) -> Priced:
    """Price trades whose vega needs the derivative by the drift too."""
    yields = RiskFactors.of(trades, ("dividend_yield",))
    factors = job.risk.followed_by(yields) if job.risk else yields
    priced = _price_in_place(trades, method, replace(job, risk=factors))
    adjustments.add_quanto_vega(trades, priced.values, factors)
    priced.values.gradient = priced.values.gradient[:, : job.risk.size] if job.risk else None  # type: ignore[index]
    return priced


def _price_in_parts(trades: Trades, method: Method | None, job: Job) -> Priced:
    """Price each script of a book as a batch of its own, and the quantos that need Greeks as another."""
    is_quanto = adjustments.are_quantos(trades) if job.greeks else False
    if not (trades.uses("script_number") or holds_anywhere(is_quanto)):
        return _price_in_place(trades, method, job)
    greeks = job.greeks * max(trades.asset_count, 1)
    priced = Priced.empty(trades.size, greeks, trades.xp)
    for rows, part in by_script(trades, trades.xp.zeros(trades.size, bool) | is_quanto, priced.refusals):
        needs_drift = job.greeks and holds_anywhere(adjustments.are_quantos(part))
        priced.put(rows, (_price_quantos if needs_drift else _price_in_place)(part, method, job))
    for refusal in priced.refusals:
        _mark(priced, refusal, greeks)
    return priced


def _suits_host(trades: Trades, job: Job) -> bool:
    """Return whether the host should plan the work of a GPU, which otherwise plans on its own copy of the columns.

    Each of a GPU's array operations costs as much as the host's does on some thousands of numbers, and a mixed book
    needs them again for each kind of trade. Under local volatility, the kernels take far longer than any plan.
    """
    if job.backend.xp is np or trades.size <= FEW_TRADES or uses_tables(trades):
        return True
    is_small = trades.size <= SMALL_BOOK and most_dates(trades).sum() <= 16 * SMALL_BOOK
    return is_small and next(by_kind(trades))[1] is not None


def price_trades(trades: Trades, method: Method | None, job: Job, xp: Any = np) -> Priced:
    """Do the work of `price`, for trades that are already checked. It lists refusals and does not raise them.

    Values come back as arrays of `xp`.
    """
    try:
        with job.backend.reporting_faults():
            planner = np if xp is np and _suits_host(trades, job) else job.backend.xp
            priced = _price_in_parts(trades.moved_to(planner), method, job)
            if xp is not planner:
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
