"""The commands that turn a book into a table. Polars loads only once one of them runs."""

import contextlib
import time
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpupricer import calibration
from gpupricer.cli import options as o
from gpupricer.cli import terminal
from gpupricer.engines.job import Job
from gpupricer.methods import PDE, Analytic, Tree
from gpupricer.models import CEV, Heston
from gpupricer.pricing import price_trades

if TYPE_CHECKING:
    from gpupricer.book.tables import Pricer


class FittedModel(StrEnum):
    heston = "heston"
    cev = "cev"


@contextlib.contextmanager
def _pricer(address: str | None, job: Job, backend: str | None, threads: int | None) -> Iterator[tuple["Pricer", str]]:
    """What prices each chunk, and its name for the summary."""
    if address is None:
        yield price_trades, job.backend.name
        return
    from gpupricer.cluster import Cluster

    with Cluster.connect(address, backend, threads) as cluster:
        yield cluster.price_trades, f"the cluster {address} ({backend or 'each worker its best backend'})"


def price(
    book: o.BookPath,
    output: o.Output = None,
    method: o.ChosenMethod = o.MethodName.auto,
    tol: o.Tol = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Add delta, gamma, vega, theta and rho.")] = False,
    paths: o.Paths = None, steps: o.Steps = None, seed: o.Seed = None, sampler: o.Sampler = None,
    backend: o.BackendName = None, dtype: o.Dtype = "float64", threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    as_of: o.AsOf = None, day_count: o.DayCount = "ACT/365F", date_order: o.DateOrder = None,
    decimal: o.Decimal = None, encoding: o.Encoding = None,
) -> None:  # fmt: skip
    """Add a price, its error and a status to every trade."""
    from gpupricer.book import tables

    started, summary, chosen = time.perf_counter(), tables.Summary(), o.method_of(method, paths, steps, seed, sampler)
    opened = o.open_book(book, as_of, day_count, date_order, decimal, encoding)
    job = Job.of(tol, greeks, dtype, backend, threads)
    with _pricer(cluster, job, backend, threads) as (pricer, where):
        terminal.deliver(
            tables.priced(opened, chosen, job, summary, pricer), output, summary, terminal.results_of(opened, "price")
        )
    terminal.close(summary, opened, where, started, with_value=True)


def scenarios(
    book: o.BookPath,
    output: o.Output = None,
    spot: o.SpotShifts = None, vol: o.VolShifts = None, rate: o.RateShifts = None, days: o.Days = None,
    method: o.ChosenMethod = o.MethodName.auto, tol: o.Tol = None,
    paths: o.Paths = None, steps: o.Steps = None, seed: o.Seed = None, sampler: o.Sampler = None,
    backend: o.BackendName = None, dtype: o.Dtype = "float64", threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    as_of: o.AsOf = None, day_count: o.DayCount = "ACT/365F", date_order: o.DateOrder = None,
    decimal: o.Decimal = None, encoding: o.Encoding = None,
) -> None:  # fmt: skip
    """Give the profit and loss under every combination of shifts, by trade and in total."""
    from gpupricer.book import studies, tables

    started, summary, chosen = time.perf_counter(), tables.Summary(), o.method_of(method, paths, steps, seed, sampler)
    cases, job = o.scenarios_of(spot, vol, rate, days), Job.of(tol, False, dtype, backend, threads)
    opened = o.open_book(book, as_of, day_count, date_order, decimal, encoding)
    shifts = [name for name in cases[0]._fields if any(getattr(case, name) for case in cases)]

    def totals(frame: Any) -> Any:
        return frame.filter(frame["scope"] == "total")[[*shifts, "pnl"]]

    with _pricer(cluster, job, backend, threads) as (pricer, where):
        terminal.deliver(studies.scenarios(opened, cases, chosen, job, summary, pricer), output, summary, totals)
    terminal.close(summary, opened, where, started, with_value=True)


def compare(
    book: o.BookPath,
    output: o.Output = None,
    tol: o.Tol = None, paths: o.Paths = None, seed: o.Seed = None, sampler: o.Sampler = None,
    backend: o.BackendName = None, dtype: o.Dtype = "float64", threads: o.Threads = None,
    as_of: o.AsOf = None, day_count: o.DayCount = "ACT/365F", date_order: o.DateOrder = None,
    decimal: o.Decimal = None, encoding: o.Encoding = None,
) -> None:  # fmt: skip
    """Price each trade by every method that applies, and flag those that disagree beyond their errors."""
    from gpupricer.book import studies, tables

    started, summary, job = time.perf_counter(), tables.Summary(), Job.of(tol, False, dtype, backend, threads)
    methods = (Analytic(), PDE(), Tree(), o.simulation(paths, None, seed, sampler))
    opened = o.open_book(book, as_of, day_count, date_order, decimal, encoding)
    terminal.deliver(studies.compare(opened, methods, job, summary), output, summary, lambda frame: frame)
    terminal.close(summary, opened, job.backend.name, started)


def implied_vol(
    book: o.BookPath,
    output: o.Output = None,
    backend: o.BackendName = None, threads: o.Threads = None,
    as_of: o.AsOf = None, day_count: o.DayCount = "ACT/365F", date_order: o.DateOrder = None,
    decimal: o.Decimal = None, encoding: o.Encoding = None,
) -> None:  # fmt: skip
    """Add the Black-Scholes volatility that gives each row's market_price."""
    from gpupricer.book import tables

    started, summary, job = time.perf_counter(), tables.Summary(), Job.of(None, False, "float64", backend, threads)
    opened = o.open_book(book, as_of, day_count, date_order, decimal, encoding, quoted=True)
    terminal.deliver(tables.implied(opened, job, summary), output, summary, terminal.results_of(opened, "implied_vol"))
    terminal.close(summary, opened, job.backend.name, started)


def calibrate(
    book: o.BookPath,
    output: o.Output = None,
    model: Annotated[FittedModel, typer.Option(case_sensitive=False, help="The model to fit.")] = FittedModel.heston,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the smiles to a .png, .svg or .pdf.")] = None,
    backend: o.BackendName = None, threads: o.Threads = None,
    as_of: o.AsOf = None, day_count: o.DayCount = "ACT/365F", date_order: o.DateOrder = None,
    decimal: o.Decimal = None, encoding: o.Encoding = None,
) -> None:  # fmt: skip
    """Fit a model to the market_price of European calls and puts, and add each row's error."""
    from gpupricer.book import tables
    from gpupricer.cli import plots

    started = time.perf_counter()
    summary = tables.Summary()
    job = Job.of(calibration.TOL, False, "float64", backend, threads)
    opened = o.open_book(book, as_of, day_count, date_order, decimal, encoding, quoted=True)
    fit, table = tables.calibrated(opened, Heston if model == FittedModel.heston else CEV, job, summary)
    if plot is not None:
        from gpupricer.plot import smiles

        plots.save(smiles(fit), plot)
    terminal.deliver([table], output, summary, terminal.results_of(opened, "implied_vol"))
    parameters = ", ".join(f"{name}={value:.8g}" for name, value in vars(fit.model).items())
    terminal.complain(
        f"{type(fit.model).__name__}({parameters}) misses by {fit.rmse:.3g} volatility points, root mean square."
    )
    if not fit.converged:
        summary.counts["fit not converged"] += 1
    terminal.close(summary, opened, job.backend.name, started)
