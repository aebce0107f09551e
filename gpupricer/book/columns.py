"""The book's columns, and how a header's words map to them."""

from __future__ import annotations

import difflib
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from gpupricer.errors import InvalidInput
from gpupricer.result import GREEKS

MAX_COLUMNS = 2000
REQUIRED = ("right", "spot", "strike", "expiry")
MODEL_COLUMNS = {
    "black_scholes": ("vol",),
    "cev": ("vol", "cev_beta"),
    "heston": ("heston_v0", "heston_kappa", "heston_theta", "heston_xi", "heston_rho"),
    "uncertain_vol": ("vol_min", "vol_max", "bound"),
}
FIELDS = (
    *REQUIRED,
    *("id", "quantity", "rate", "dividend_yield", "settle_in", "model"),
    *dict.fromkeys(name for names in MODEL_COLUMNS.values() for name in names),
    *("exercise", "exercise_times", "rebate", "rebate_at", "monitoring", "dividends"),
    *(f"{side}_{part}" for side in ("lower", "upper") for part in ("barrier", "kind", "touched")),
    *("payoff", "cash", "fixings", "past_fixings", "past_average", "market_price"),
)
ALIASES = {
    "right": "type option_type call_put put_call cp cp_flag",
    "spot": "s s0 spot_price underlying_price stock_price",
    "strike": "k strike_price exercise_price",
    "expiry": "t maturity expiration expiry_date expiration_date maturity_date "
    "time_to_maturity time_to_expiry ttm tenor",
    "id": "trade_id",
    "quantity": "qty position",
    "rate": "r interest_rate risk_free_rate domestic_rate",
    "dividend_yield": "q div_yield yield foreign_rate",
    "vol": "volatility sigma σ",
    "exercise": "exercise_style exercise_type",
    "exercise_times": "exercise_dates",
}
RESULTS = ("price", "error", "method", "status", "message")
_WRITTEN = {*RESULTS, *GREEKS, "implied_vol", "model_vol", "vol_error"}
_HINTS = {
    "barrier": "lower_barrier or upper_barrier",
    "dividend": "dividends or dividend_yield",
    "style": "exercise",
    "beta": "cev_beta",
}


def _key(name: str) -> str:
    return re.sub(r"\((%|years?)\)|[\W_]", "", name.lower())


_FIELD_OF = {_key(word): field for field in FIELDS for word in (field, *ALIASES.get(field, "").split())}


def looks_like_header(cells: Sequence[str | None]) -> int:
    """How many of the required fields these cells name."""
    return len({_FIELD_OF.get(_key(cell)) for cell in cells if cell} & set(REQUIRED))


def unique_names(cells: Sequence[str | None]) -> list[str]:
    """A table needs a different name for each column."""
    if len(cells) > MAX_COLUMNS:
        raise InvalidInput(f"the book has {len(cells):,} columns, past the limit of {MAX_COLUMNS:,}")
    Header.match([cell or "" for cell in cells])
    names: dict[str, None] = {}
    for number, cell in enumerate(cells, 1):
        name = cell or f"column_{number}"
        while name in names:
            name += f"_{number}"
        names[name] = None
    return list(names)


@dataclass(frozen=True)
class Header:
    names: Sequence[str]
    fields: dict[str, str]
    """The book's own name for each field that it has."""

    @classmethod
    def match(cls, names: Sequence[str]) -> Header:
        fields: dict[str, str] = {}
        for name in names:
            if field := _FIELD_OF.get(_key(name)):
                if field in fields:
                    raise InvalidInput(
                        f"the columns {fields[field]!r} and {name!r} both give {field}: remove or rename one"
                    )
                fields[field] = name
        return cls(names, fields)

    def _lookalikes(self) -> dict[str, str]:
        absent = {key: field for key, field in _FIELD_OF.items() if field not in self.fields and len(key) > 2}
        found = {}
        for name in set(self.names) - set(self.fields.values()) - _WRITTEN:
            key = _key(name)[:100]
            anagrams = [other for other in absent if sorted(other) == sorted(key)]
            close = anagrams or difflib.get_close_matches(key, absent, 1, 0.8)
            if key in _HINTS or close:
                found[name] = _HINTS.get(key) or absent[close[0]]
        return dict(sorted(found.items()))

    def check(self, required: Sequence[str]) -> None:
        lookalikes = self._lookalikes()
        if missing := [field for field in required if field not in self.fields]:
            hints = "".join(
                f". Is {name!r} meant as {field}?" for name, field in lookalikes.items() if field in missing
            )
            raise InvalidInput(f"the book has no column for {' or '.join(missing)}{hints}")
        for name, field in lookalikes.items():
            warnings.warn(f"the column {name!r} is passed through unread: if it is {field}, rename it", stacklevel=2)
        if "rate" not in self.fields:
            warnings.warn("the book has no rate column, so every rate is 0", stacklevel=2)

    def make_room(self, added: Sequence[str]) -> tuple[list[str], dict[str, str]]:
        """The columns to drop, which are an earlier run's; and new names for the user's own that are in the way."""
        names, stale = set(self.names), []
        if names >= set(RESULTS) or names >= {"implied_vol", "status", "message"}:
            stale = [name for name in added if name in names and name not in GREEKS]
            stale += GREEKS if "price" in stale and names >= set(GREEKS) else ()
        renamed = {}
        for name in added:
            if name in self.names and name not in stale:
                renamed[name] = f"input_{name}"
                while renamed[name] in self.names:
                    renamed[name] = f"input_{renamed[name]}"
        return stale, renamed
