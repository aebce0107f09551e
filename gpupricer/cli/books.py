"""The commands that turn a book into a table. Polars loads only once one of them runs."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.cli import options as o
from gpupricer.cli import plots, terminal
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.methods import PDE, Analytic, Tree
from gpupricer.valuation.cluster import own_backend, pricer_on


class BookRun:
    """A command's book, from opening it to the closing summary."""

    def __init__(
        self,
        path: Path,
        output: Path | None,
        reading: ReadOptions,
        job: Job,
        extends: bool = True,
        inputs: Sequence[Any] = (),
        **purpose: bool,
    ) -> None:
        """A command that `extends` the book writes all its rows and columns out again. The `purpose` is `Book`'s."""
        from gpupricer.book.formats.output import is_the_book
        from gpupricer.book.parse.reader import Book
        from gpupricer.book.reports.prices import Summary

        self.started, self.summary, self.output, self.job = time.perf_counter(), Summary(), output, job
        self._inputs = [*inputs, *(each.source for each in (*reading.markets, *reading.histories))]
        self.check_is_no_input(output)
        self.book, self.sheet = Book(path, reading, job, **purpose), "book"
        if output is not None and is_the_book(output, path):
            if losses := " and ".join(self.book.layout.losses + ["columns"] * (not extends)):
                raise InvalidInput(f"the output is the book itself, which would lose its {losses}: name another file")
            self.sheet = self.book.layout.source.sheet or self.sheet

    def check_is_no_input(self, output: Path | None) -> None:
        from gpupricer.book.formats.output import is_the_book

        if output is not None and any(is_the_book(output, each) for each in self._inputs if each is not None):
            raise InvalidInput("the output is a market file, which would be lost: name another file")

    def deliver(self, frames: Iterable[Any], abridged: Callable[[Any], Any]) -> None:
        terminal.deliver(frames, self.output, self.summary, abridged, self.sheet, self.book.layout.source.date_columns)

    def close(self, cluster: str | None = None, backend: str | None = None, with_value: bool = False) -> None:
        where = f"the cluster {cluster} ({backend or 'each worker its best backend'})"
        terminal.close(
            self.summary,
            self.book,
            where if cluster else self.job.backend.name,
            self.started,
            with_value,
            self.job.tol is not None,
        )


@o.reads_a_book
def price(
    book: o.BookPath,
    output: o.Output = None,
    method: o.ChosenMethod = o.MethodName.auto,
    tol: o.Tol = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Add the five Greeks, with errors.")] = False,
    sticky: o.StickyRule = "strike",
    paths: o.Paths = None, steps: o.Steps = None, seed: o.Seed = None, sampler: o.Sampler = None,
    backend: o.BackendName = None, dtype: o.Dtype = "auto", threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    *, reading: ReadOptions,
) -> None:  # fmt: skip
    """Add a price, its error and a status to every trade."""
    from gpupricer.book.reports import prices

    chosen = o.method_of(method, paths, steps, seed, sampler)
    run = BookRun(book, output, reading, Job.of(tol, greeks, dtype, own_backend(cluster, backend), threads, sticky))
    with pricer_on(cluster, backend, threads) as pricer:
        run.deliver(
            prices.priced(run.book, chosen, run.job, run.summary, pricer), terminal.results_of(run.book, "price")
        )
    run.close(cluster, backend, with_value=True)


@o.reads_a_book
def risk(
    book: o.BookPath,
    output: o.Output = None,
    by: o.GroupBy = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the buckets to a .png, .svg or .pdf.")] = None,
    vega_by_strike: Annotated[bool, typer.Option("--vega-by-strike", help="Add vega by share of the spot.")] = False,
    method: o.ChosenMethod = o.MethodName.auto, tol: o.Tol = None, sticky: o.StickyRule = "strike",
    paths: o.Paths = None, steps: o.Steps = None, seed: o.Seed = None, sampler: o.Sampler = None,
    backend: o.BackendName = None, dtype: o.Dtype = "auto", threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    *, reading: ReadOptions,
) -> None:  # fmt: skip
    """Add up the value, cash delta, gamma, vega by expiry, rho by tenor and theta, by underlying and in total."""
    from gpupricer.book.reports import risks

    if plot is not None:
        plots.check_name(plot)
        from gpupricer.plot import buckets
    chosen = o.method_of(method, paths, steps, seed, sampler)
    job = Job.of(tol, True, dtype, own_backend(cluster, backend), threads, sticky)
    run = BookRun(book, output, reading, job, extends=False, grouped=True)

    def tables(pricer: Any) -> Iterable[Any]:
        table = risks.risks(run.book, by or None, chosen, run.job, run.summary, pricer, vega_by_strike)
        if plot is not None:
            plots.save(buckets(table), plot)
        yield table

    with pricer_on(cluster, backend, threads) as pricer:
        run.deliver(tables(pricer), risks.shown)
    run.close(cluster, backend, with_value=True)


@o.reads_a_book
def scenarios(
    book: o.BookPath,
    output: o.Output = None,
    spot: o.SpotShifts = None, vol: o.VolShifts = None, rate: o.RateShifts = None, days: o.Days = None,
    shocks: o.ShockTable = None,
    method: o.ChosenMethod = o.MethodName.auto, tol: o.Tol = None, sticky: o.StickyRule = "strike",
    paths: o.Paths = None, steps: o.Steps = None, seed: o.Seed = None, sampler: o.Sampler = None,
    backend: o.BackendName = None, dtype: o.Dtype = "auto", threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    *, reading: ReadOptions,
) -> None:  # fmt: skip
    """Give the profit and loss under every combination of shifts or a table of shocks, by trade and in total."""
    from gpupricer.book.reports import scenarios

    chosen, cases = o.method_of(method, paths, steps, seed, sampler), o.scenarios_of(spot, vol, rate, days)
    given = scenarios.chosen(cases, shocks, any((spot, vol, rate, days)), reading)
    job = Job.of(tol, False, dtype, own_backend(cluster, backend), threads, sticky)
    run = BookRun(book, output, reading, job, extends=False, inputs=[shocks], grouped=shocks is not None)
    shifts = (
        ["scenario"] if shocks else [name for name in cases[0]._fields if any(getattr(case, name) for case in cases)]
    )

    def totals(frame: Any) -> Any:
        return frame.filter(frame["scope"] == "total")[[*{"currency"} & set(frame.columns), *shifts, "pnl"]]

    with pricer_on(cluster, backend, threads) as pricer:
        run.deliver(scenarios.scenarios(run.book, given, chosen, run.job, run.summary, pricer), totals)
    run.close(cluster, backend, with_value=True)


@o.reads_a_book
def compare(
    book: o.BookPath,
    output: o.Output = None,
    tol: o.Tol = None, paths: o.Paths = None, seed: o.Seed = None, sampler: o.Sampler = None,
    backend: o.BackendName = None, dtype: o.Dtype = "auto", threads: o.Threads = None,
    *, reading: ReadOptions,
) -> None:  # fmt: skip
    """Price each trade by every method that applies, and flag those that disagree beyond their errors."""
    from gpupricer.book.reports import compare

    methods = (Analytic(), PDE(), Tree(), o.simulation(paths, None, seed, sampler))
    run = BookRun(book, output, reading, Job.of(tol, False, dtype, backend, threads), extends=False)
    run.deliver(compare.compare(run.book, methods, run.job, run.summary), lambda frame: frame)
    run.close()
