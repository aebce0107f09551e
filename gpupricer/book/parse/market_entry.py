"""One underlying's market data, and how a later source's data goes over an earlier one's."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias

from gpupricer.dates.calendar import Moment
from gpupricer.models import MODELS
from gpupricer.models.interface import Dynamics

Entry: TypeAlias = dict[str, Any]
"""An underlying's data by field: numbers and curves, the rows of `dividends`, a `surface` and a `currency`.

A `surface` may be a function that makes one from a `Market`. There are also:

- `faults`: why each field that a source got wrong has no value.
- `usual_model`: the code of the latest source's model, for rows that say nothing of theirs.
- `has_later_vol`: set where `vol` came after the surface, which then serves only rows that ask for local volatility.
- `fitted_spot` and `last_quoted`: the spot that a saved surface was made at, and how far its quotes reach.
- `quoted_spot`: the chain's own spot, where the fit's forwards pointed to another.
- `has_own_rate` and `is_foreign`: set where a further asset's rate, or its currency, is not the first one's.
- `usual_owner`: the currency that a curve with no name is most likely of.
- `has_forwards`: set where a saved fit's yield allows for dividends that it does not list.
"""
MODEL_NAMES = frozenset(field.name for model in MODELS for field in model.fields)


class MarketSource(Protocol):
    """A table or a file of saved fits, which has been read once."""

    names: list[str]
    has_currencies: bool

    def on(self, start: Moment) -> dict[str, Entry]:
        """Return each underlying's data for trades that are valued at `start`, by its key."""


def whole_model(names: Iterable[str]) -> Dynamics | None:
    """Return the largest model whose required fields are all among these names."""
    given = set(names)
    whole = (m for m in MODELS if m.telling_fields and {f.name for f in m.telling_fields} <= given)
    return max(whole, key=lambda model: len(model.telling_fields), default=None)


def _model_of(entry: Entry) -> Dynamics | None:
    code = entry.get("model", entry.get("usual_model"))
    return whole_model(entry) if code is None else MODELS[int(code)]


def overlaid(name: str, old: Entry, new: Entry, is_fit: bool) -> Entry:
    """Return a later source's data over an earlier one's.

    The later one wins field by field. Its model wins whole if it is a fit, or if the earlier model would ignore it.
    """
    old_model, new_model = _model_of(old), _model_of(new)
    gone = set(MODEL_NAMES) if is_fit and "surface" not in new and new_model else set()
    gone |= {"has_forwards"} if "dividend_yield" in new else set()
    used = {field.name for field in old_model.parameters} if old_model else set()
    if new_model and (is_fit or "model" in new or not used & set(new)):
        is_kept = "surface" in new and "model" in old and old_model and (old_model.is_local or old_model.is_lognormal)
        gone |= set() if is_kept else {"model"}
        new = {"usual_model": new_model.code} | new
    if "surface" in old and "surface" not in new and "vol" in new and not (new_model and new_model.is_local):
        new = new | {"has_later_vol": True}
        warnings.warn(
            f"{name or 'the market'} has a vol in a later source than its surface, so that vol is used: "
            "to price on the surface, give its file last",
            stacklevel=2,
        )
    gone |= {"has_later_vol"} if "surface" in new else set()
    mended = {*new, *gone, *(MODEL_NAMES if "surface" in new else ())}
    faults = {field: text for field, text in old.get("faults", {}).items() if field not in mended}
    kept = {field: value for field, value in old.items() if field not in gone and field not in new.get("faults", ())}
    return kept | new | {"faults": faults | new.get("faults", {})}


def warn_if_stale(label: str, day: float, start: Moment) -> bool:
    """Warn if a source is of another date than the valuation, and return whether it is."""
    if day != start.day:
        warnings.warn(
            f"the market {label} is stale: it is of {Moment(day)}, and the trades are valued on {Moment(start.day)}. "
            "Its spots, and its curves and volatilities by time to run, are used as they stand",
            stacklevel=2,
        )
    return bool(day != start.day)
