"""Prices a batch of any trades: resolves what needs no engine, and sends each kind of trade on its way."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, holds_anywhere, to_host
from gpupricer.contracts.kinds import Kind, by_kind
from gpupricer.contracts.mixed import notional_of
from gpupricer.dates.timeline import most_dates
from gpupricer.engines.degenerate import resolve
from gpupricer.engines.gradients import complete
from gpupricer.engines.job import DEFAULT_TOL, Greek, Job, Values
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.errors import Refusal, Unsupported, refuse
from gpupricer.marketdata.moves import SPOT
from gpupricer.methods import Method
from gpupricer.result import Status
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import TABLE_COPIES, table_batches, uses_tables, warn_of_repairs, with_runner
from gpupricer.valuation.choice import prepare, price_kind
from gpupricer.valuation.results import Priced

FEW_TRADES, SMALL_BOOK = 8, 4096
OVERFLOW = "the price overflows the arithmetic: check the sizes of the rates, volatility and expiry"
NOT_A_NUMBER = "on some path the script pays NaN or infinity: check its divisions, roots, logarithms and powers"


def _convert_to_foreign(trades: Trades, values: Values, factors: RiskFactors | None) -> None:
    """Divide the prices that are in foreign currency by the spot, and change their derivatives to match."""
    unit = trades.xp.where(trades.foreign > 0, trades.spot, 1.0)
    values.price[:] /= unit
    values.error[:] /= unit
    for sign, own, greeks in ((-1, values.price, values.greeks), (1, values.error, values.greek_errors)):
        if greeks is not None:
            greeks /= unit
            greeks[Greek.DELTA] += sign * trades.foreign * own / unit
            greeks[Greek.GAMMA] += sign * trades.foreign * 2 * greeks[Greek.DELTA] / unit
        if factors and values.gradient is not None:
            gradient = values.gradient[int(sign > 0)]
            gradient /= unit
            gradient[factors.rows.get(SPOT, slice(0))] += sign * trades.foreign * own / unit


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
                priced.values.samples = values.samples
            else:
                priced.values.put(where, values)
            priced.method[to_host(where)] = used
            if holds_anywhere(inexact):
                priced.status[to_host(part.origin[inexact])] = Status.INEXACT
            break
        if job.progress:
            job.progress.advance(np.inf)


def _afresh(trades: Trades, job: Job) -> Values:
    """Return domestic values, by whichever method suits each trade."""
    return _price_in_place(trades.renumbered().replace(foreign=0.0), None, job).values


def _price_in_place(trades: Trades, method: Method | None, job: Job) -> Priced:
    xp, scale = trades.xp, notional_of(trades)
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
            priced = _price_in_place(trades.moved_to(planner), method, job)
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
