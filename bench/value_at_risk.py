"""Historical value at risk, from files to the table, beside ORE and beside a loop of QuantLib over moved markets."""

from __future__ import annotations

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import gpupricer as gp
from bench import ore
from bench.contest import race
from bench.desk import GRID, quantlib_trade
from bench.report import duration, megabytes, times
from gpupricer.cli import sample_desk
from gpupricer.cli.sample_desk import AS_OF, RATES

NAMES, DAYS, EUROPEANS, SAMPLE, SAMPLE_DAYS = 20, 500, 4000, 6, 4
DESK = 1000


def _row(
    work: str, peer: str, cells: int, seconds: float, theirs: float, target: float, *errors: float
) -> tuple[str, ...]:
    ratio = theirs * cells / seconds
    shown = f"**{times(ratio)}**" + " (short)" * (ratio < target)
    return work, peer, times(target), shown, duration(seconds / cells), duration(theirs), *(f"{e:.0e}" for e in errors)


def _beside_ore(folder: Path, settings: dict[str, Any]) -> tuple[str, ...]:
    """Each side's error is how far its value at risk is from one to a much finer tolerance, per unit of the spots."""
    held, random = sample_desk.shares(NAMES), np.random.default_rng(3)
    closes, names = sample_desk.history(NAMES, DAYS)[["date", *held]], random.choice(list(held), EUROPEANS)
    spots, days = np.array([held[name].spot for name in names]), closes["date"].cast(pl.String).to_list()
    book = pl.DataFrame(
        {
            "underlying": names,
            "right": random.choice(["call", "put"], EUROPEANS),
            "strike": (spots * random.uniform(0.8, 1.2, EUROPEANS)).round(2),
            "expiry": np.busday_offset(AS_OF, random.integers(20, 500, EUROPEANS)).astype(str),
        }
    )
    book.write_csv(folder / "europeans.csv")
    closes.write_csv(folder / "closes.csv")
    ore.write(folder, book.to_dicts(), {name: share.vol for name, share in held.items()}, days, closes.to_dict())
    market = {name: (gp.Market(share.spot, ore.RATE), gp.BlackScholes(share.vol)) for name, share in held.items()}
    ours = partial(gp.var_book, folder / "europeans.csv", folder / "closes.csv", market=market, as_of=AS_OF, **settings)
    ((seconds, table),) = race(ours, rounds=2)
    done = subprocess.run([sys.executable, "-m", "bench.ore", folder], capture_output=True, text=True, check=True)
    (theirs, var), true = map(float, done.stdout.split()[-2:]), ours(tol=1e-9)["var"][-1]
    errors, cells = (abs(each - true) / spots.sum() for each in (table["var"][-1], var)), EUROPEANS * DAYS
    return _row("Europeans on flat markets", "ORE", cells, seconds, theirs / cells, 30, *errors)


def _loop(sample: list[dict[str, Any]], shocks: dict[str, Any], grid: int) -> Any:
    """Build QuantLib's trades today and in the first scenarios. Only their pricing is timed."""
    held, trades = sample_desk.shares(NAMES), []
    for row, share in ((row, held[row["underlying"]]) for row in sample):
        moves = np.array(
            [shocks[name][:SAMPLE_DAYS] for name in (row["underlying"], f"{row['underlying']}:vol", "rate")]
        )
        trades += [
            quantlib_trade(row, share, grid, RATES + rate, vol, spot) for spot, vol, rate in [(0, 0, 0), *moves.T]
        ]

    def profits() -> Any:
        prices = np.array([trade() for trade in trades]).reshape(len(sample), -1)
        return prices[:, 1:] - prices[:, :1]

    return profits


def _beside_quantlib(folder: Path, kind: str, work: str, settings: dict[str, Any]) -> tuple[str, ...]:
    """QuantLib takes the coarsest grid on which its profits meet the same tolerance."""
    (book, files), levels = sample_desk.write(folder, DESK, NAMES, [kind]), sample_desk.history(NAMES, DAYS)
    levels.write_csv(folder / "history.csv")
    ((seconds, _),) = race(partial(gp.var_book, **files, history=folder / "history.csv", **settings), rounds=1)
    shocks = {
        c.name: (c.diff() if c.name not in sample_desk.shares(NAMES) else c.pct_change()).to_numpy()[1:]
        for c in levels.drop("date")
    }
    sample, held = book.head(SAMPLE).drop("quantity"), sample_desk.shares(NAMES)
    spots, own = np.array([[held[name].spot] for name in sample["underlying"]]), files | {"book": sample}
    shocks = {
        name: each for name, each in shocks.items() if name == "rate" or name.split(":")[0] in sample["underlying"]
    }
    true = gp.Portfolio(**own, tol=3e-7).revalue({name: each[:SAMPLE_DAYS] for name, each in shocks.items()}).pnl
    error, converged = (
        gp.Portfolio(**own).revalue(shocks).pnl[:, :SAMPLE_DAYS] - true,
        _loop(sample.to_dicts(), shocks, 6 * GRID)(),
    )
    for grid in (GRID // 4, GRID // 2, GRID, 2 * GRID):
        ((theirs, profits),) = race(_loop(sample.to_dicts(), shocks, grid), rounds=1)
        if (missed := np.abs((profits - converged) / spots).max()) <= 1e-5:
            break
    return _row(
        work,
        "QuantLib",
        book.height * DAYS,
        seconds,
        theirs / (SAMPLE * (SAMPLE_DAYS + 1)),
        50,
        np.abs(error / spots).max(),
        missed,
    )


def ratios(folder: Path, backend: str) -> Iterator[tuple[str, ...]]:
    settings = {"backend": backend, "threads": 1}
    yield "trades", "peer", "target", "ratio", "a trade in a scenario", "peer's", "error", "peer's"
    yield _beside_ore(folder, settings)
    yield _beside_quantlib(folder, "american", "Americans with dividends, under local volatility", settings)
    yield _beside_quantlib(folder, "barrier", "barriers under local volatility", settings)


def growth(folder: Path, backend: str) -> Iterator[tuple[str, ...]]:
    yield "trades on grids", "scenarios", "time", "a trade in a scenario", "memory"
    for trades, days in ((DESK // 5, DAYS), (2 * DESK, DAYS), (DESK // 5, 10 * DAYS)):
        book, files = sample_desk.write(folder, trades, NAMES, sample_desk.ON_GRIDS)
        run = partial(
            gp.var_book, **files, history=sample_desk.history(NAMES, days), window=days, backend=backend, threads=1
        )
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        started = time.perf_counter()
        run()
        seconds = time.perf_counter() - started
        yield (
            f"{book.height:,}",
            f"{days:,}",
            duration(seconds),
            duration(seconds / book.height / days),
            megabytes(peak),
        )
