"""Markets on the way from an earlier day's to today's, in which only some kinds of number have moved yet."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpupricer.book.parse.exchange import Known
from gpupricer.book.parse.market_entry import MODEL_NAMES, Entry
from gpupricer.marketdata.values import Curve, integral
from gpupricer.volatility.surface import Surface

FIELDS = {
    "vol": {*MODEL_NAMES, "surface", "model", "usual_model", "has_later_vol", "fitted_spot", "last_quoted"},
    "rate": {"rate"},
    "dividends": {"dividend_yield", "dividends", "has_forwards"},
}


def _aged(field: str, value: Any, years: float) -> Any:
    """Return a field as it stands after these years. Forward rates, and each date's volatility, stay as they were."""
    if field == "dividends":
        return value - [years, 0, 0]
    if isinstance(value, Surface) and (ahead := value.expiries > years).any():
        return Surface._fitted(value.expiries[ahead] - years, value.strikes, value.vols[ahead])
    if not (isinstance(value, Curve) and years):
        return value
    power, times = 1 + (field == "vol"), np.append(value.times[value.times > years], value.times[-1] + years + 1)
    accrued = integral(Curve(value.times, value.values**power), np.append(years, times))
    return Curve(times - years, ((accrued[1:] - accrued[0]) / (times - years)) ** (1 / power))


def with_earlier(today: Known, earlier: Known, years: float, kinds: Sequence[str]) -> dict[str, Entry]:
    """Return today's data, but with these kinds of number as they were so many years ago."""
    fields, found = set().union(*(FIELDS[kind] for kind in kinds)), dict(today)
    for name in today.keys() & earlier.keys():
        kept = {field: value for field, value in today[name].items() if field not in fields}
        found[name] = kept | {k: _aged(k, value, years) for k, value in earlier[name].items() if k in fields}
    return found
