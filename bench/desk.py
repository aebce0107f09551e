"""The whole job on a mixed book, from its files to its table, beside QuantLib on a sample of the same trades."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import QuantLib as ql

import gpupricer as gp
from bench import quantlib as q
from bench.contest import race
from bench.report import duration, times
from gpupricer.cli import sample_desk
from gpupricer.cli.sample_desk import RATES, TIMES, Share

TRADES, NAMES, SAMPLE = 2000, 20, 30
GRID = 200
"""QuantLib extrapolates from so many time steps and from half as many, on twice as many nodes."""
BUMP = 1e-4


def _process(share: Share, rates: Any, vols: Any, move: float) -> Any:
    """QuantLib is given the local volatility as a table, which is its quickest form, and that is not timed."""
    spots, dates = share.spot * np.exp(np.linspace(-3, 2, 200)), list(map(q.date, TIMES))
    table = ql.Matrix(np.outer((spots / share.spot) ** (share.beta - 1), vols).tolist())
    local = ql.FixedLocalVolSurface(q.TODAY, TIMES.tolist(), spots.tolist(), table, q.DAY_COUNT)
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve([q.TODAY, *dates], [1, *np.exp(-TIMES * rates)], q.DAY_COUNT))
    flat = q.black_scholes(share.spot, 0, 0, share.vol).blackVolatility()
    return ql.GeneralizedBlackScholesProcess(
        q.quote(share.spot * (1 + move)), q.flat(0), curve, flat, ql.LocalVolTermStructureHandle(local)
    )


def quantlib_trade(
    row: dict[str, Any], share: Share, grid: int, rates: Any = RATES, vols: Any = 0, move: float = 0
) -> Callable[[], float]:
    process, payoff = _process(share, rates, share.vol + vols + 0 * TIMES, move), q.payoff(row["right"], row["strike"])
    if row["kind"] == "european":
        return partial(
            _first,
            q.repricer(
                [q.priced_by(ql.VanillaOption(payoff, q.european(row["expiry"])), ql.AnalyticEuropeanEngine(process))]
            ),
        )
    due = {time: amount for time, amount in share.dividends.items() if time < row["expiry"]}
    dividends, options = ql.DividendVector(list(map(q.date, due)), list(due.values())), []
    for steps in (grid // 2, grid):
        settings = process, dividends, steps, 2 * grid, 0, ql.FdmSchemeDesc.Douglas(), True
        if row["kind"] == "american":
            option, engine = ql.VanillaOption(payoff, q.american(row["expiry"])), ql.FdBlackScholesVanillaEngine
        else:
            side, level = (
                (ql.Barrier.UpOut, "upper_barrier") if row["right"] == "call" else (ql.Barrier.DownOut, "lower_barrier")
            )
            option, engine = (
                ql.BarrierOption(side, row[level], 0.0, payoff, q.european(row["expiry"])),
                ql.FdBlackScholesBarrierEngine,
            )
        options.append(q.priced_by(option, engine(*settings)))
    both = q.repricer(options)
    return lambda: float(both() @ [-1, 2])


def _first(run: Callable[[], Any]) -> float:
    return float(run()[0])


def _bumps(row: dict[str, Any], share: Share) -> Iterator[Callable[[], float]]:
    """QuantLib's delta, gamma and theta come with the price. Each bucket of vega and rho takes one more."""
    for bump in BUMP * np.eye(len(TIMES))[: np.searchsorted(TIMES, row["expiry"]) + 1]:
        yield from (quantlib_trade(row, share, GRID, RATES + bump), quantlib_trade(row, share, GRID, vols=bump))


def _each(trades: list[Callable[[], float]]) -> Any:
    return np.array([trade() for trade in trades])


def jobs(folder: Path, backend: str) -> Iterator[tuple[str, ...]]:
    yield "job", "trades", "time", "QuantLib's", "ratio", "error", "QuantLib's"
    book, files = sample_desk.write(folder, TRADES, NAMES, sample_desk.ON_GRIDS)
    held, settings = sample_desk.shares(NAMES), {"backend": backend, "threads": 1}
    sample = [(row, held[row["underlying"]]) for row in book.head(SAMPLE).iter_rows(named=True)]
    prices, spots = [quantlib_trade(*each, GRID) for each in sample], np.array([share.spot for _, share in sample])
    finer = gp.price_book(**files | {"book": book.head(SAMPLE)}, tol=1e-7)["price"].to_numpy()
    own = gp.price_book(**files, **settings)["price"].to_numpy()[:SAMPLE] - finer
    other = _each(prices) - _each([quantlib_trade(*each, 8 * GRID) for each in sample])
    errors = [f"{np.abs(miss / spots).max():.0e}" for miss in (own, other)]
    risks = prices + [trade for each in sample for trade in _bumps(*each)]
    for name, job, theirs in (("prices", gp.price_book, prices), ("risks", gp.risk_book, risks)):
        (seconds, _), (peer, _) = race(partial(job, **files, **settings), partial(_each, theirs), rounds=2)
        peer *= book.height / SAMPLE
        yield (
            f"{name} on grids",
            f"{book.height:,}",
            duration(seconds),
            duration(peer),
            f"**{times(peer / seconds)}**",
            *errors,
        )
    book, files = sample_desk.write(folder, TRADES // 5, NAMES, sample_desk.ON_PATHS)
    for name, job in (("prices", gp.price_book), ("risks", gp.risk_book)):
        ((seconds, _),) = race(partial(job, **files, **settings), rounds=1)
        yield f"{name} on paths", f"{book.height:,}", duration(seconds), "", "", "", ""
