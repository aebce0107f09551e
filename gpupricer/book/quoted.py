"""The output tables of `implied-vol` and `calibrate`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import polars as pl

from gpupricer import calibration, quotes
from gpupricer.book.reader import Book, chains
from gpupricer.book.rows import Rows
from gpupricer.book.tables import Summary, joined, message_column, named, spread
from gpupricer.core.dynamics import Dynamics
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.implied import NOT_MONOTONE, OUTCOME_NAMES, Inverse, Outcome

STATUSES = (*OUTCOME_NAMES, "expired", "invalid")
MOST_OUTSIDE = 0.25
"""With over this share of its quotes outside their bounds, a book is likely misread as a whole."""


def _numbers(name: str, rows: Rows, values: np.ndarray) -> pl.Series:
    return pl.Series(name, spread(rows, values, np.nan, np.nan), nan_to_null=True)


def _columns(rows: Rows, inverse: Inverse, summary: Summary) -> list[pl.Series]:
    """The volatility, the status and the message."""
    status = spread(rows, inverse.outcomes, STATUSES.index("expired"), STATUSES.index("invalid"))
    summary.count(status, STATUSES)
    faults = inverse.faults(rows.trades, rows.quotes.price)
    messages = {int(rows.places[k]): f"market_price {fault}" for k, fault in faults.items()}
    for row in np.flatnonzero(np.isin(status, (Outcome.UNSUPPORTED, Outcome.NO_QUOTE))).tolist():
        is_missing = status[row] == Outcome.NO_QUOTE
        messages[row] = (
            rows.gaps.get(row, "no volatility applies at this expiry or strike") if is_missing else NOT_MONOTONE
        )

    is_live = (rows.trades.expiry > 0) & np.isfinite(rows.quotes.price)
    outside = np.flatnonzero(
        is_live & np.isin(inverse.outcomes, (Outcome.BELOW_LOWER_BOUND, Outcome.ABOVE_UPPER_BOUND))
    )
    if outside.size > max(MOST_OUTSIDE * is_live.sum(), 1):
        causes = pl.Series([faults[k].rpartition(": ")[2] for k in outside.tolist()]).mode().sort()
        warnings.warn(f"many quotes are outside their bounds, so the rest may be wrong too: {causes[0]}", stacklevel=2)
    vols = _numbers("implied_vol", rows, inverse.vol)
    return [vols, named("status", status, STATUSES), message_column(rows.messages | messages, len(status))]


def implied(book: Book, job: Job, summary: Summary) -> Iterator[pl.DataFrame]:
    for rows in book.rows():
        yield joined(rows, _columns(rows, quotes.inverted(rows.trades, rows.quotes, job), summary))
        if summary.on_progress:
            summary.on_progress(book.share_read[1])


def calibrated(
    book: Book, model: Dynamics, job: Job, summary: Summary
) -> tuple[dict[str, calibration.Calibration], pl.DataFrame]:
    """A fit for each underlying and quote time that has quotes enough, by its name."""
    rows, fits, refusals = book.whole(), {}, []
    inverse = quotes.inverted(rows.trades, rows.quotes, job)
    vols, *rest = _columns(rows, inverse, summary)
    errors, used = np.full(rows.trades.size, np.nan), np.zeros(rows.trades.size, bool)
    for name, own in chains(rows):
        label = f"{name}: " * bool(name)
        try:
            fit = calibration.fit(model, rows.trades.take(own), rows.quotes.take(own), inverse.vol[own], job)
        except InvalidInput as error:
            refusals.append(f"{label}{error}")
            continue
        fits[name], errors[own], used[own] = fit, fit.errors, fit.used
        for doubt in fit._doubts():
            warnings.warn(label + doubt, stacklevel=2)
        summary.counts.update(["fit not converged"] * (not fit.converged) + ["poor fit"] * fit.is_poor)
    if not fits:
        first = [f"The first fault is: {message}" for message in rest[1].drop_nulls().head(1)]
        raise InvalidInput(". ".join((refusals[:10] or ["there are no usable quotes"]) + first))
    for refusal in refusals:
        warnings.warn(refusal, stacklevel=2)
        summary.counts["not fitted"] += 1
    misses = _numbers("vol_error", rows, errors)
    model_vols, in_fit = (vols + misses / 100).alias("model_vol"), pl.Series("in_fit", spread(rows, used, False, False))
    return fits, joined(rows, [vols, model_vols, misses, *rest, in_fit])
