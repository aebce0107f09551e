"""The commands that read quotes."""

import contextlib
import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from gpupricer import calibration
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.cli import options as o
from gpupricer.cli import plots, terminal
from gpupricer.cli.books import BookRun
from gpupricer.engines.job import Job
from gpupricer.quotes.inversion import OUTCOME_NAMES

FittedModel = StrEnum("FittedModel", list(calibration.searchable()))  # type: ignore[misc]
USUAL_MODEL = FittedModel("heston")


@o.reads_a_book
def implied_vol(
    book: o.BookPath,
    output: o.Output = None,
    backend: o.BackendName = None, threads: o.Threads = None,
    *, reading: ReadOptions,
) -> None:  # fmt: skip
    """Add the Black-Scholes volatility of each quote: its market_price, or the mid of its bid and ask."""
    from gpupricer.book.reports import quotes

    run = BookRun(book, output, reading, Job.of(None, False, "float64", backend, threads), quoted=True)
    run.deliver(quotes.implied(run.book, run.job, run.summary), terminal.results_of(run.book, "implied_vol"))
    run.close()


def _check_names(plot: Path | None, save: Path | None) -> None:
    from gpupricer.book.parse import market_json

    if plot is not None:
        plots.check_name(plot)
    if save is not None:
        market_json.check_name(save)


def _deliver(run: BookRun, fits: dict[str, Any], table: Any, name: str, plot: Path | None, save: Path | None) -> None:
    """Write the table, the pictures and the fits, so that an error leaves every earlier file as it was.

    `name` is the attribute of a fit to save.
    """
    from gpupricer.book.reports.fits_file import saving

    with contextlib.ExitStack() as files:
        if save is not None:
            files.enter_context(saving(fits, run.summary.unfitted, name, save, run.book.layout.reading))
        if plot is not None:
            from gpupricer.plot import smiles

            for label, each in fits.items():
                path = plot.with_stem("-".join([plot.stem, *re.findall(r"\w+", label)]))
                files.enter_context(plots.saving(smiles(each.fit), path))
        run.deliver([table], terminal.results_of(run.book, "implied_vol"))


def _report(label: str, what: str, fit: Any, more: str = "") -> None:
    terminal.complain(
        f"{f'{label}: ' * bool(label)}{what} misses by {fit.rmse:.3g} volatility points, root mean square, on "
        f"{fit.used.sum():,} of {fit.used.size:,} quotes{more}."
    )


@o.reads_a_book
def calibrate(
    book: o.BookPath,
    output: o.Output = None,
    model: Annotated[FittedModel, typer.Option(case_sensitive=False, help="The model to fit.")] = USUAL_MODEL,
    plot: o.PicturePath = None, save: o.SavePath = None,
    backend: o.BackendName = None, threads: o.Threads = None,
    *, reading: ReadOptions,
) -> None:  # fmt: skip
    """Fit a model to each underlying's calls and puts, and add each quote's error."""
    from gpupricer.book.reports import quotes

    _check_names(plot, save)
    run = BookRun(book, output, reading, Job.of(calibration.TOL, False, "float64", backend, threads), quoted=True)
    fits, table = quotes.calibrated(run.book, calibration.searchable()[model], run.job, run.summary)
    _deliver(run, fits, table, "model", plot, save)
    for label, (fit, *_) in fits.items():
        parameters = ", ".join(f"{field}={value:.8g}" for field, value in vars(fit.model).items())
        _report(label, f"{type(fit.model).__name__}({parameters})", fit)
    run.close()


@o.reads_a_book
def surface(
    book: o.BookPath,
    output: o.Output = None,
    plot: o.PicturePath = None, save: o.SavePath = None,
    backend: o.BackendName = None, threads: o.Threads = None,
    *, reading: ReadOptions,
) -> None:  # fmt: skip
    """Fit a surface with no arbitrage to each underlying's calls and puts, and reprice each quote on it."""
    from gpupricer.book.reports import quotes

    _check_names(plot, save)
    run = BookRun(book, output, reading, Job.of(None, False, "float64", backend, threads), quoted=True)
    run.summary.sound += (*OUTCOME_NAMES, "outlier")  # a quote that the fit has no use for still gets its price
    fits, table = quotes.surfaced(run.book, run.job, run.summary)
    _deliver(run, fits, table, "surface", plot, save)
    for label, (fit, *_) in fits.items():
        share = f", and is inside {fit.inside_spread[fit.used].mean():.1%} of their spreads"
        _report(label, "The surface", fit, share * bool(fit.half_spread[fit.used].any()))
    run.close()
