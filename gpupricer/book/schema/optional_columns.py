"""Decides whether a column with a field's name is that field, for the fields whose names have other common uses.

A header that is a field's name is that field, and a cell that does not fit marks its own row. The column passes
through, with a warning, only where no cell could be such a value and nothing else in the book calls for it.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl

from gpupricer.base.fields import FIXINGS, Unit
from gpupricer.book.schema import numbers, words
from gpupricer.book.schema.columns import OTHER_LISTS, SCHEDULES, TERMS, field_named, further_assets
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.book.schema.samples import Sample, Samples
from gpupricer.contracts import PAYOFFS
from gpupricer.contracts.autocallable import AUTOCALLABLE
from gpupricer.contracts.option import MOST_STRIKE_SHARE
from gpupricer.dates import calendar
from gpupricer.models import MODELS

OPTIONAL = (*SCHEDULES, *OTHER_LISTS, *(column for column, field in TERMS.items() if field.is_new))
_BARRIERS = ("lower_barrier", "upper_barrier", "barrier", "knock_out", "knock_in")
_TENOR = r"(?i)^[\d.,]+ ?(d(ays?)?|w(eeks?|ks?)?|m(onths?|os?)?|y(ears?|rs?)?)([\d.,]+ ?[dwmy])*$"


def _could_be(column: str, sample: Sample) -> bool:
    """Return whether any of these texts is of the field's kind, even if it is out of range or no real date."""
    field = TERMS.get(column)
    if field and isinstance(field.allowed, Mapping):
        return sample.has_any(field.allowed)
    if field and field.unit is not Unit.TIME:
        return bool(np.isfinite(sample.parsed.values).any())
    for texts in sample.texts.to_frame().iter_slices(100):  # the first few usually settle it
        entries = pl.Series(
            [entry for text in texts.to_series() for entry in numbers.entries_of(text)], dtype=pl.String
        )
        is_time = entries.str.contains(f"{_TENOR}|{words.FREQUENCY}").any()
        is_time = is_time or any(map(calendar.DATE_IN_TEXT.match, entries))
        if np.isfinite(Sample(entries).parsed.values).any() or (is_time and column not in OTHER_LISTS):
            return True
    return False


class _Evidence:
    """What the rest of a book says of the fields that it needs."""

    def __init__(self, meanings: Mapping[str, str | None], samples: Samples, reading: ReadOptions) -> None:
        self._names, self._samples, self._set = list(meanings), samples, reading.cells
        vendors = {field: name for name in meanings if (field := field_named(name)) in _BARRIERS}
        self._columns = vendors | {field: name for name, field in meanings.items() if field} | dict(reading.headers)

    def _texts(self, field: str) -> Iterable[Sample]:
        if field in self._set:
            return [Sample(pl.Series([self._set[field]]))]
        return self._samples.every_text(self._columns[field]) if self._columns.get(field) in self._names else ()

    def is_filled(self, field: str) -> bool:
        return any(len(sample.texts) for sample in self._texts(field))

    def could_be(self, field: str) -> bool:
        return any(_could_be(field, sample) for sample in self._texts(field))

    def _names_one_of(self, field: str, choices: Iterable[str]) -> bool:
        codes = dict.fromkeys(choices, 1)
        return any(1 in words.meanings(sample.texts, codes) for sample in self._texts(field))

    def _has_strike_shares(self) -> bool:
        """Return whether the strikes beside `strike_time` look like shares of the spot."""
        beside = [
            self._samples.beside(self._columns[field], self._columns["strike_time"]).middle
            if self._columns.get(field) in self._names
            else np.nan
            for field in ("strike", "spot")
        ]
        return beside[0] <= MOST_STRIKE_SHARE and not beside[1] < 3 * beside[0]

    def calls_for(self, field: str) -> bool:
        if field.startswith("quanto"):
            return True
        has_notes = self._names_one_of("payoff", [AUTOCALLABLE.name])
        if field in ("on", "weight", "correlation"):
            has_assets = any(
                len(self._samples[name].texts) for own in further_assets(self._names) for name in own.values()
            )
            return has_assets or any(map(self.could_be, ("on", "correlation"))) or (has_notes and field != "on")
        if field in ("barrier_from", "barrier_to", "monitoring_times"):
            lookbacks = [payoff.name for payoff in PAYOFFS if payoff.extreme and field == "monitoring_times"]
            return any(map(self.is_filled, _BARRIERS)) or self._names_one_of("payoff", lookbacks)
        if field == "fixing_times":
            return self._names_one_of("payoff", [payoff.name for payoff in PAYOFFS if FIXINGS in payoff.fields])
        if field == "strike_time":
            return self._has_strike_shares()
        if models := [model for model in MODELS if TERMS.get(field) in model.fields]:
            fellows = {each.column for model in models for each in model.fields if each.is_new}
            return self._names_one_of("model", [model.words for model in models]) or any(map(self.could_be, fellows))
        return has_notes and (field in ("call_times", "call_barrier") or TERMS.get(field) in AUTOCALLABLE.fields)


def passed_through(meanings: Mapping[str, str | None], samples: Samples, reading: ReadOptions) -> list[str]:
    """Return the columns that have an optional field's name but are not to be read. A blank one needs no warning."""
    evidence, found = _Evidence(meanings, samples, reading), []
    for name, field in meanings.items():
        if field not in OPTIONAL or field in reading.cells or field in reading.headers:
            continue
        if not evidence.is_filled(field):
            found += [name] * (field != "call_times" or not evidence.calls_for(field))
        elif not (evidence.could_be(field) or evidence.calls_for(field)):
            found.append(name)
            warnings.warn(
                f"the column {name!r} is passed through unread, since none of its cells could be a trade's {field}",
                stacklevel=2,
            )
    return found
