"""The commands that measure a book's profit and loss: `var` and `explain`."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.cli import options as o
from gpupricer.cli import plots, terminal
from gpupricer.cli.books import BookRun
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.valuation.cluster import own_backend, pricer_on


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%") + "e-2" * text.endswith("%"))
    except ValueError:
        raise InvalidInput(f"--confidence is {text!r}, but must be a share such as 99% or 0.99") from None


@o.reads_a_book
def var(
    book: o.BookPath,
    output: o.Output = None,
    confidence: Annotated[str, typer.Option(metavar="SHARE", help="Of the scenarios that lose less.")] = "99%",
    horizon: Annotated[int, typer.Option(metavar="N", help="The rows of the history in each change.")] = 1,
    window: Annotated[int, typer.Option(metavar="N", help="How many of the last changes are scenarios.")] = 500,
    proxy: Annotated[list[str] | None, typer.Option(metavar="NEW=OLD", help="Lends a name a history.")] = None,
    by: o.GroupBy = None,
    pnl: Annotated[Path | None, typer.Option(metavar="FILE", help="Write each trade's P&L in each scenario.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the distribution of the P&L.")] = None,
    method: o.ChosenMethod = o.MethodName.auto, tol: o.Tol = None, sticky: o.StickyRule = "strike",
    paths: o.Paths = None, steps: o.Steps = None, seed: o.Seed = None, sampler: o.Sampler = None,
    backend: o.BackendName = None, dtype: o.Dtype = "auto", threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    *, reading: ReadOptions,
) -> None:  # fmt: skip
    """Give the historical value at risk and expected shortfall, by revaluing every trade on each day of --history."""
    from gpupricer.book.formats import output as files
    from gpupricer.book.reports import risks, value_at_risk

    if plot is not None:
        plots.check_name(plot)
        from gpupricer.plot.profits import distribution
    settings = value_at_risk.Settings(_share(confidence), horizon, window, o.pairs_of("proxy", proxy))
    chosen = o.method_of(method, paths, steps, seed, sampler)
    job = Job.of(tol, False, dtype, own_backend(cluster, backend), threads, sticky)
    run = BookRun(book, output, reading, job, extends=False, grouped=True)
    run.check_is_no_input(pnl)
    if pnl is not None and (files.is_the_book(pnl, book) or (output and pnl.resolve() == output.resolve())):
        raise InvalidInput("--pnl names the book or the output, which would be lost: name another file")
    found, is_shown = value_at_risk.ValueAtRisk(run.book, settings, run.summary), output is None and sys.stdout.isatty()

    def tables(pricer: Any) -> Iterable[Any]:
        by_trade = found.run(by or None, chosen, job, pricer, pnl is not None, is_shown)
        if pnl is None:
            list(by_trade)
        else:
            files.write(by_trade, pnl, "pnl", ())
        table = found.table()
        if plot is not None:
            totals = {code: found.pnl(total.sums) for code, total in found.totals.totals.items()}
            plots.save(distribution(totals, found.tail, settings.confidence), plot)
        yield table

    with pricer_on(cluster, backend, threads) as pricer:
        run.deliver(tables(pricer), risks.shown)
    if worst := list(found.worst_scenarios()):
        rows = ((f"{date} {code or ''}", amount, names) for date, code, amount, names in worst)
        terminal.show_table(["worst scenarios", "pnl", "the trades that lose most"], rows)
    run.close(cluster, backend, with_value=True)


@o.reads_a_book
def explain(
    book: o.BookPath,
    output: o.Output = None,
    before: Annotated[list[Path] | None, typer.Option(metavar="[NAME=]FILE", help="The earlier market.")] = None,
    before_as_of: Annotated[str | None, typer.Option(metavar="DATE", help="Its date.")] = None,
    by: o.GroupBy = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the causes as a waterfall.")] = None,
    method: o.ChosenMethod = o.MethodName.auto, tol: o.Tol = None, sticky: o.StickyRule = "strike",
    paths: o.Paths = None, steps: o.Steps = None, seed: o.Seed = None, sampler: o.Sampler = None,
    backend: o.BackendName = None, dtype: o.Dtype = "auto", threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    *, reading: ReadOptions,
) -> None:  # fmt: skip
    """Take the change in value since an earlier market apart: time, spots, volatilities, rates, dividends and FX."""
    from gpupricer.book.reports import explain, risks

    if plot is not None:
        plots.check_name(plot)
        from gpupricer.plot.profits import waterfall
    chosen = o.method_of(method, paths, steps, seed, sampler)
    job = Job.of(tol, False, dtype, own_backend(cluster, backend), threads, sticky)
    inputs = [each.source for each in ReadOptions(market=before).markets]
    run = BookRun(book, output, reading, job, extends=False, inputs=inputs, grouped=True)
    earlier = explain.earlier_book(run.book, before, before_as_of, job)

    def tables(pricer: Any) -> Iterable[Any]:
        table = explain.explained(run.book, earlier, by or None, chosen, job, run.summary, pricer)
        if plot is not None:
            plots.save(waterfall(table.filter(scope="total").to_dicts(), explain.STEPS), plot)
        yield table

    with pricer_on(cluster, backend, threads) as pricer:
        run.deliver(tables(pricer), risks.shown)
    run.close(cluster, backend, with_value=True)
