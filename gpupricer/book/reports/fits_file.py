"""`--save`: writes a run's fits, and never loses an earlier good fit to a run that fails."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from gpupricer.book.formats.output import is_the_book, replacing
from gpupricer.book.parse import market_json
from gpupricer.book.reports.quotes import Fitted
from gpupricer.book.schema import symbols
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.dates.calendar import Moment
from gpupricer.errors import InvalidInput


def _key(name: str) -> str:
    return symbols.keys(pl.Series([name]))[0]


def _earlier(path: Path, reading: ReadOptions) -> market_json.SavedFits | None:
    with contextlib.suppress(InvalidInput), warnings.catch_warnings(action="ignore"):
        return market_json.SavedFits(path, reading.timing) if path.is_file() else None
    return None


def _merged(
    new: dict[str, Any], failed: Collection[str], as_of: Moment, path: Path, reading: ReadOptions
) -> dict[str, Any] | None:
    """Return the new fits with the earlier ones that must stay, or None if the file is to stay as it is."""
    if (earlier := _earlier(path, reading)) is None:
        return new
    is_a_market = any(isinstance(market, Path) and is_the_book(path, market) for _, market in reading.markets)
    failed, fitted = set(map(_key, failed)), set(map(_key, new))
    if "" in failed and len(earlier.names) == 1:  # a chain with no name stands for the only one that there is
        failed.add(earlier.names[0])
    kept = {
        name: given
        for key, (name, given) in zip(earlier.names, earlier.underlyings.items(), strict=True)
        if key in failed or (is_a_market and key not in fitted)
    }
    if others := [name for name in kept if _key(name) not in failed and earlier.as_of.day != as_of.day]:
        raise InvalidInput(
            f"save is a market file that holds {others[0]} as of {earlier.as_of}, which would be lost, since a file "
            "has one date: name another file"
        )
    if not (spared := [name or "its underlying" for name in kept if _key(name) in failed]):
        return kept | new
    reason = f"since this run has no good fit for {', '.join(spared)}"
    if earlier.as_of.day != as_of.day:
        warnings.warn(f"{path} is left as it was, {reason}: to save this run's fits, name another file", stacklevel=2)
        return None
    warnings.warn(f"{path} keeps its earlier fit, {reason}: to save a poor one, name another file", stacklevel=2)
    return kept | {name: given for name, given in new.items() if _key(name) not in failed}


@contextlib.contextmanager
def saving(
    fits: Mapping[str, Fitted], unfitted: Collection[str], attribute: str, path: Path, reading: ReadOptions
) -> Iterator[None]:
    """Save this attribute of each underlying's latest fit, once the body has run without an error.

    `unfitted` names the underlyings that had too few quotes. A file has one date.
    """
    ordered = sorted(fits.values(), key=lambda each: each.start.clock)
    as_of = ordered[-1].start
    latest = {each.underlying: each for each in ordered if each.start.day == as_of.day}
    if len(latest) < len(fits):
        warnings.warn(f"only the latest fits are saved, those of {as_of}", stacklevel=2)
    new = {
        name: market_json.written(each.market(), getattr(each.fit, attribute), each.quoted_spot)
        for name, each in latest.items()
    }
    failed = [name for name, each in latest.items() if each.fit.is_poor or not getattr(each.fit, "converged", True)]
    underlyings = _merged(new, [*failed, *set(unfitted) - set(latest)], as_of, path, reading)
    with contextlib.ExitStack() as stack:
        if underlyings is not None:
            stack.enter_context(replacing(path)).write(market_json.dumped(underlyings, as_of, reading.timing.day_count))
        yield
