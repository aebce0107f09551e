"""The output tables of `implied-vol`, `calibrate` and `surface`."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from gpupricer import calibration, fitting
from gpupricer.base.arrays import Array
from gpupricer.book.parse.reader import Book, chains
from gpupricer.book.parse.rows import Rows
from gpupricer.book.reports.prices import Summary, joined, message_column, named, spread
from gpupricer.dates.calendar import Moment
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.values import Market
from gpupricer.models.interface import Dynamics
from gpupricer.quotes import market_quotes
from gpupricer.quotes.inversion import NOT_MONOTONE, OUTCOME_NAMES, Inverse, Outcome
from gpupricer.quotes.market_quotes import Quotes
from gpupricer.trades.batch import Trades

STATUSES = (*OUTCOME_NAMES, "expired", "invalid")
OUTLIER = "the quote contradicts its neighbours, and is left out of the fit"
MOST_OUTSIDE = 0.25
"""With over this share of its quotes outside their bounds, a book is likely misread as a whole."""


def _numbers(name: str, rows: Rows, values: np.ndarray) -> pl.Series:
    return pl.Series(name, spread(rows, values, np.nan, np.nan), nan_to_null=True)


def _columns(rows: Rows, inverse: Inverse, summary: Summary) -> list[pl.Series]:
    """Return the volatility, the status and the message."""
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
        yield joined(rows, _columns(rows, market_quotes.inverted(rows.trades, rows.quotes, job), summary))
        if summary.on_progress:
            summary.on_progress(book.share_read[1])


class Fitted(NamedTuple):
    """One chain's fit."""

    fit: Any
    trades: Array
    underlying: str
    start: Moment
    market: Callable[[], Market]
    quoted_spot: float


def _fit_each(
    rows: Rows, inverse: Inverse, messages: pl.Series, fit: Callable[[Trades, Quotes, Array], Any], summary: Summary
) -> dict[str, Fitted]:
    """Return a fit for each underlying and quote time that has quotes enough, by its name."""
    fits, refusals = {}, []
    for name, own in chains(rows):
        label, start = f"{name}: " * bool(name), Moment(*(part[own[0]] for part in rows.start))
        underlying = name.removesuffix(str(Moment(start.day))).removesuffix(str(start)).strip()
        underlying = underlying if rows.underlying is None else rows.underlying[int(own[0])] or ""
        try:
            found = fit(rows.trades.take(own), rows.quotes.take(own), inverse.vol[own])
        except InvalidInput as error:
            refusals.append(f"{label}{error}")
            summary.unfitted.append(underlying)
            continue
        usable = rows.trades.take(own[inverse.vol[own] > 0])
        market = (
            (lambda fit=found: fit.market) if hasattr(found, "market") else partial(market_quotes.market_of, usable)
        )
        fits[name] = Fitted(found, own, underlying, start, market, market_quotes.quoted_spot(usable))
        for warning in found._doubts():
            warnings.warn(label + warning, stacklevel=2)
        summary.counts.update(["poor fit"] * found.is_poor)
    if not fits:
        first = [f"The first fault is: {message}" for message in messages.drop_nulls().head(1)]
        raise InvalidInput(". ".join((refusals[:10] or ["there are no usable quotes"]) + first))
    for refusal in refusals:
        warnings.warn(refusal, stacklevel=2)
        summary.counts["not fitted"] += 1
    return fits


def _gathered(rows: Rows, fits: dict[str, Fitted], name: str, otherwise: Any) -> Array:
    """Gather one array of the fits into a value for each row."""
    column = np.full(rows.trades.size, otherwise)
    for each in fits.values():
        column[each.trades] = getattr(each.fit, name)
    return spread(rows, column, otherwise, otherwise)


def calibrated(book: Book, model: Dynamics, job: Job, summary: Summary) -> tuple[dict[str, Fitted], pl.DataFrame]:
    rows = book.whole()
    inverse = market_quotes.inverted(rows.trades, rows.quotes, job)
    vols, *rest = _columns(rows, inverse, summary)
    fits = _fit_each(rows, inverse, rest[1], partial(calibration.fit, model, job=job), summary)
    summary.counts.update("fit not converged" for each in fits.values() if not each.fit.converged)
    misses = pl.Series("vol_error", _gathered(rows, fits, "errors", np.nan), nan_to_null=True)
    in_fit = pl.Series("in_fit", _gathered(rows, fits, "used", False))
    return fits, joined(rows, [vols, (vols + misses / 100).alias("model_vol"), misses, *rest, in_fit])


def surfaced(book: Book, job: Job, summary: Summary) -> tuple[dict[str, Fitted], pl.DataFrame]:
    rows = book.whole()
    inverse = market_quotes.inverted(rows.trades, rows.quotes, job)
    vols, status, messages = _columns(rows, inverse, summary)
    fits = _fit_each(rows, inverse, messages, partial(fitting.fit, job=job), summary)
    modelled = [pl.Series(n, _gathered(rows, fits, n, np.nan), nan_to_null=True) for n in ("model_vol", "model_price")]
    is_quoted = spread(rows, rows.quotes.bid <= rows.quotes.ask, False, False) & modelled[1].is_not_null().to_numpy()
    inside = pl.Series("inside_spread", _gathered(rows, fits, "inside_spread", False)).set(pl.Series(~is_quoted), None)
    outliers = np.flatnonzero(_gathered(rows, fits, "is_outlier", False))
    summary.counts += Counter(outlier=outliers.size)
    summary.counts -= Counter(ok=outliers.size)
    status, messages = status.scatter(outliers, "outlier"), messages.scatter(outliers, OUTLIER)
    in_fit = pl.Series("in_fit", _gathered(rows, fits, "used", False))
    return fits, joined(rows, [vols, *modelled, inside, status, messages, in_fit])
