"""The words that a cell may hold. Each meaning has its words with spaces between them, and the proper one first."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np

from gpupricer.base.fields import FIELDS
from gpupricer.contracts.forward import FORWARD, FUTURE, STOCK
from gpupricer.dates.business_days import FREQUENCIES

RIGHTS, EXERCISES = (cast(Mapping[str, float], FIELDS[name].allowed) for name in ("sign", "exercise"))
HEDGES = {
    "stock stocks share shares equity equities stk etf etfs common_stock ordinary_shares": STOCK.code,
    "forward fwd forwards outright": FORWARD.code,
    "future futures fut futidx futstk": FUTURE.code,
}
FREQUENCY = rf"(?i)^({'|'.join(FREQUENCIES)})(?: +(from|after) +(.+))?$"
"""What may stand for a list of dates."""
SIDES = {"buy long b l bought bot bto buy_to_open": 1, "sell short s sold sld sto sell_to_open sell_short": -1}
NO_BARRIER, OUT, IN, UP, DOWN = 0, 1, 2, 4, 8


def _barrier_words(way: str, kind: str) -> str:
    words = (f"{way}-and-{kind}", f"{way}&{kind}", way + kind, way[0] + kind[0], f"{way[0]}&{kind[0]}")
    return " ".join(
        (
            *words,
            f"{way[0]}a{kind[0]}",
            f"{way}k{kind[0]}",
            f"{way}knock{kind}",
            *(word + right for word in words for right in ("c", "p", "call", "put")),
        )
    )


BARRIER_TYPES = {
    _barrier_words("up", "out"): UP + OUT,
    _barrier_words("up", "in"): UP + IN,
    _barrier_words("down", "out"): DOWN + OUT,
    _barrier_words("down", "in"): DOWN + IN,
    "out ko knock_out": OUT,
    "in ki knock_in": IN,
    "none vanilla plain no n/a na - --": NO_BARRIER,
}
BLANK = np.inf


def _bare(text: str) -> str:
    return re.sub(r"[\s_'-]|\.0$", "", text.lower()) or text.strip()


def meanings(texts: Iterable[str], codes: Mapping[str, float]) -> list[float]:
    """Return the code of each text: `BLANK` for none, and NaN for an unknown word."""
    known = {_bare(word): float(code) for words, code in codes.items() for word in words.split()} | {"": BLANK}
    return [known.get(_bare(text), np.nan) for text in texts]
