"""Finds each field's column, by its header and its values, and warns of terms that are left unread."""

from __future__ import annotations

import difflib
import itertools
import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from gpupricer.book.schema import words
from gpupricer.book.schema.added_columns import RESULTS_ONLY, is_an_output
from gpupricer.book.schema.columns import (
    FIELDS,
    MODEL_FIELDS,
    OTHER_KEYS,
    OWN_KEYS,
    key,
    vendor_key,
    words_of,
)
from gpupricer.book.schema.samples import Sample, Samples
from gpupricer.errors import InvalidInput

_TERMS = {
    "barrier": r"barrier|knock|knockout|knockin|ko|ki|trigger",
    "rebate": r"rebate",
    "dividend_yield": r"div|divs|dividends?|yield|borrow|repo|carry",
    "rate": r"interest rate|int rate|discount rate|rate|risk ?free",
    "exercise": r"exercise|style|american",
    "side": r"side|direction|buy sell|long short",
    "multiplier": r"multiplier|mult|lot size|contract size|notional",
    "quantity": r"quantity|qty|lots|contracts|units|holdings?|positions?|size|amount|nominal|shares|exposure",
    "currency": r"currency|ccy",
    "underlying": r"^(asset|underlier|pair|index)$",
    "payoff": r"payoff|payout|digital|asian|averaging|lookback",
    "fixings": r"fixings?",
    "monitoring": r"monitoring|observations?",
    "cev_beta": r"^beta$",
    "spot": r"spot|underlying|forward|future",
    "forward": r"forward|fwd",
    "strike": r"strike",
    "expiry": r"expiry|expiration|expires?|maturity|exp",
    "vol": r"vol|volatility|iv",
}
"""The words that make a header look like a term of the trade."""
_BARRIER_LEVELS = ("barrier", "knock_out", "knock_in")
_STAND_INS = {"expiry": "days_to_expiry", "dividend_yield": "dividends", "quantity": "long_quantity"}


def _is_small(name: str, sample: Sample, limit: float) -> bool:
    return bool(sample.numbers.size and ("%" in name or sample.has_percents or np.abs(sample.numbers).max() < limit))


def _is_amount(name: str, sample: Sample) -> bool:
    return sample.middle > 0 and "%" not in name and not sample.has_percents


def is_count(name: str, sample: Sample) -> bool:
    return bool(sample.numbers.size and "%" not in name and not (sample.numbers % 1).any())


def _is_a_name(name: str, sample: Sample) -> bool:
    is_repeated = key(name).startswith("underl") or 4 * sample.texts.n_unique() <= max(len(sample.texts), 4)
    return is_repeated and not sample.symbols.height and not (sample.numbers % 1).any()


_SUITS: dict[str, Callable[[str, Sample], bool]] = {
    "symbol": lambda _, sample: sample.symbols.height > 0,
    "right": lambda _, sample: sample.holds({**words.RIGHTS, **words.HEDGES}) and sample.has_any(words.RIGHTS),
    "asset_class": lambda _, sample: sample.has_any(words.HEDGES),
    "knock_in_monitoring": lambda name, sample: key(name) != "knockin" or sample.matches("(?i)^(continuous|daily)"),
    "pay_time": lambda _, sample: bool(sample.days) or sample.middle < 100,
    "pay_currency": lambda _, sample: not sample.numbers.size,
    "side": lambda _, sample: sample.holds(words.SIDES),
    "exercise": lambda _, sample: sample.holds(words.EXERCISES),
    "barrier_type": lambda _, sample: sample.has_any(words.BARRIER_TYPES),
    "spot": lambda name, sample: _is_amount(name, sample) and (key(name) != "underlying" or sample.matches(r"[.,]")),
    "expiry": lambda _, sample: bool(sample.days) or sample.middle < 100 or sample.matches(r"^[\d.]+ ?[dwmyDWMY]"),
    "days_to_expiry": lambda _, sample: sample.matches(r"(?i)^-?[\d.,]+ ?(d|days?)?$"),
    "quote_date": lambda _, sample: bool(sample.days),
    "rate": lambda name, sample: _is_small(name, sample, 1) or sample.matches(":"),
    "dividend_yield": lambda name, sample: _is_small(name, sample, 0.15),
    "dividends": lambda _, sample: sample.matches(":"),
    **dict.fromkeys(("quantity", "long_quantity", "short_quantity"), lambda _, sample: sample.numbers.size > 0),
    "currency": lambda _, sample: not sample.numbers.size,
    "discount": lambda _, sample: 0.2 < sample.middle < 1.2 and not sample.has_percents,
    "vol": lambda name, sample: (sample.middle > 0 and not is_count(name, sample)) or sample.matches(":"),
    "underlying": _is_a_name,
    **dict.fromkeys(("strike", "forward", "multiplier", "bid", "ask", "market_price", *_BARRIER_LEVELS), _is_amount),
}


def _suits(field: str, name: str, samples: Samples) -> bool:
    return field not in _SUITS or not len(samples[name].texts) or _SUITS[field](name, samples[name])


def _given(headers: Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    fields = {}
    for field, header in headers.items():
        found = [header] if header in names else [name for name in names if key(name) == key(header)]
        if len(found) != 1:
            listed = ", ".join(map(repr, names[:40]))
            raise InvalidInput(f"column gives {field} the header {header!r}, but the book's headers are {listed}")
        fields[field] = found[0]
    return fields


def _choose(field: str, own: list[str], others: list[str], samples: Samples, has_stand_in: bool) -> str | None:
    """Choose a field's column.

    A header of the book format wins, unless its values are wrong for the field and there is a better source.
    """
    if len(own) == 1 and not others and not has_stand_in:
        return own[0]
    suited = [name for name in own if _suits(field, name, samples)]
    if len(suited) > 1:
        raise InvalidInput(
            f"the columns {suited[0]!r} and {suited[1]!r} both give {field}: "
            f"remove one, or choose with --column {field}=HEADER"
        )
    may_be_blank = field == "barrier_type" or not samples.head.height  # a level with a blank type marks its row
    usable = (name for name in others if (may_be_blank or len(samples[name].texts)) and _suits(field, name, samples))
    return next(itertools.chain(suited, usable, () if has_stand_in else own), None)


def match(
    meanings: Mapping[str, str | None],
    samples: Samples,
    headers: Mapping[str, str],
    wanted: Collection[str],
    headed: Collection[str],
) -> dict[str, str]:
    """Return the column of each `wanted` field that has one.

    `meanings` has each column's field in the book format, and headings give the fields that are `headed`.
    """
    fields, is_output = _given(headers, list(meanings)), is_an_output(meanings)
    for field in (field for field in FIELDS if field in wanted and field not in fields):
        free = [name for name in meanings if name not in fields.values()]
        own = [field] if is_output and meanings.get(field) == field else [n for n in free if meanings[n] == field]
        others = [name for word in OTHER_KEYS.get(field, ()) for name in free if vendor_key(name) == word]
        others = [name for name in others if name not in own and not (is_output and name in RESULTS_ONLY)]
        if field == "vol" and set(meanings.values()) & set(MODEL_FIELDS) - {"model"}:
            others = []  # beside a model's own columns, a quoted volatility is a remark
        if field == "barrier" and "barrier_type" in wanted and "barrier_type" not in fields:
            others = []  # a level alone does not say whether it knocks in or out
        has_stand_in = field in headed or ("symbol" in fields and field in ("right", "strike", "expiry"))
        if name := _choose(field, own, others, samples, has_stand_in):
            fields[field] = name
    if "barrier_type" not in headers and all(level in wanted and level not in fields for level in _BARRIER_LEVELS):
        fields.pop("barrier_type", None)
    return fields


def lookalikes(unread: Sequence[str], absent: Collection[str]) -> dict[str, str]:
    """Return the field that each of these headers may be meant as: one of those `absent`, or one more barrier."""
    keys = {word: field for word, field in OWN_KEYS.items() if field in absent and len(word) > 2}
    found = {}
    for name in (name for name in unread if name not in RESULTS_ONLY and not name.startswith("input_")):
        word, spaced = key(name)[:100], words_of(name)
        terms = [field for field, pattern in _TERMS.items() if re.search(rf"\b({pattern})\b", spaced)]
        close = [other for other in keys if sorted(other) == sorted(word)] or difflib.get_close_matches(
            word, keys, 1, 0.8
        )
        is_a_size = re.search(r"\b(bid|ask|traded|last trade|tick)\b", spaced)
        likely = [
            field
            for field in terms
            if field == "barrier" or (field in absent and _STAND_INS.get(field, field) in absent)
        ]
        if word != "volume" and not is_a_size and (fields := likely + [keys[other] for other in close]):
            found[name] = fields[0]
    return found


def warn_of(name: str, field: str, fix: str = "") -> None:
    fix = fix or f"give --column {field}={name!r}"
    if field == "barrier":
        fix = f"give --column FIELD={name!r}, where FIELD is knock_out, knock_in, or barrier with a barrier_type"
    warnings.warn(f"the column {name!r} is passed through unread: if it is {field}, {fix}", stacklevel=2)
