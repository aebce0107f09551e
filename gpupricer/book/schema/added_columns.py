"""The columns that the commands add to a book, and how they make room among its own."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from gpupricer.result import GREEKS

RESULTS = ("price", "error", "method", "status", "message")
WRITTEN = {
    *RESULTS,
    *GREEKS,
    *(f"{name}_error" for name in GREEKS),
    "value",
    "implied_vol",
    "model_vol",
    "vol_error",
    "in_fit",
    "model_price",
    "inside_spread",
    "forward",
    "discount",
}
RESULTS_ONLY = WRITTEN - {"forward", "discount", "value"}
"""Those that are never read back from an earlier output."""
_BESIDE_GREEKS = r"(delta|gamma|vega)_\d+(_error)?|(delta|gamma|vega|theta|rho)_error"


def is_an_output(names: Collection[str]) -> bool:
    return set(names) >= set(RESULTS) or set(names) >= {"implied_vol", "status", "message"}


def make_room(names: Collection[str], added: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Return the columns to drop, which are an earlier run's; and new names for the user's own that are in the way."""
    stale: list[str] = []
    if is_an_output(names):
        stale = [name for name in added if name in names and name in WRITTEN and not name.startswith(GREEKS)]
        stale += GREEKS if "price" in stale and set(names) >= set(GREEKS) else ()
        further = (name for name in names if re.fullmatch(_BESIDE_GREEKS, name))
        stale += further if "delta" in stale else ()
    renamed = {}
    for name in added:
        if name in names and name not in stale:
            renamed[name] = f"input_{name}"
            while renamed[name] in names:
                renamed[name] = f"input_{renamed[name]}"
    return stale, renamed
