"""Numbers as people write them: either decimal mark, thousands separators, percentages and currency signs."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array
from gpupricer.dates.calendar import without_inner_spaces

_GAP = "[ \u00a0\u202f\u2009'\u2019]"
EITHER_WAY = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


def _pattern(decimal: str, separator: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(({separator}\d{{3}})+|({_GAP}\d{{3}})+|({separator}\d{{2}})+{separator}\d{{3}})"
    return rf"^[-+]?((\d+|{grouped})({decimal}\d*)?|{decimal}\d+)([eE][-+]?\d+)?$"


_WITH_POINT, _WITH_COMMA = _pattern(r"\.", ","), _pattern(",", r"\.")


class Parsed(NamedTuple):
    """NaN stands where a cell is blank, or is no number."""

    values: Array
    filled: Array
    is_percent: Array
    is_ambiguous: Array

    @property
    def as_percentages(self) -> Array:
        """The values under a header that says %, with or without their own sign."""
        return np.where(self.is_percent, self.values, self.values / 100)


def tidy(cells: pl.Series) -> pl.Series:
    """Return the cells as text, without outer spaces or a spreadsheet's leading apostrophe. A blank is null."""
    cells = cells.alias("")  # Polars takes a name such as * for a pattern
    if cells.dtype == pl.List or cells.dtype == pl.Array:
        cells = cells.cast(pl.List(pl.String)).list.join(" ")
    elif cells.dtype == pl.Duration:
        days = cells.dt.total_microseconds() / 86_400e6
        cells = pl.Series([None if count is None else np.format_float_positional(count) + "0D" for count in days])
    elif cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary):
        cells = pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)
    text = cells.cast(pl.String).str.strip_chars().str.strip_prefix("'")
    return text.set(text == "", None)


def distinct(texts: pl.Series) -> tuple[Array, Array]:
    """Return the place of one cell of each different text, and each cell's number among those."""
    kinds = texts.rank("dense").to_numpy().astype(np.int64) - 1
    return np.unique(kinds, return_index=True)[1], kinds


def entries_of(text: str) -> list[str]:
    """Split a list. Spaces or semicolons come between entries. So may a comma, where it cannot be a decimal mark."""
    text = re.sub(r"\s*:\s*", ":", re.sub(r"\s+%", "%", without_inner_spaces(text.strip("[] "))))
    is_decimal = text.count(",") == 0 or not re.search(
        r"(\d[./-]|[a-zA-Z%])\S*,|,\S*\.\d|\d,\d+,\d", re.sub(r"\S*:", "", text)
    )
    return re.split(r",?[\s;|]+" if is_decimal or ":" in text else r"[\s;|,]+", text.rstrip(",; "))


def is_placeholder(text: pl.Series) -> pl.Series:
    """Return what vendors write for a blank."""
    return text.str.contains(r"(?i)^([-–.]+|n/?a|n\.a\.|nan|null|none|<empty>)$").fill_null(False)


def _bare(text: pl.Series) -> pl.Series:
    """Return the text without a percent or currency sign, and with an accountant's brackets as a minus."""
    text = text.str.replace_all("[\u2212\u2013]", "-").str.replace(r"^\((.*)\)$", "-$1")
    return text.str.replace_all(r"\s*[%$€£¥₹]$", "").str.replace(r"^([-+]?)[$€£¥₹]\s*", "$1")


def marks_shown(cells: pl.Series) -> set[str]:
    """Return the decimal marks that some cell proves."""
    bare = _bare(tidy(cells).drop_nulls().unique())
    point, comma = bare.str.contains(_WITH_POINT), bare.str.contains(_WITH_COMMA)
    return {name for name, only in (("point", point & ~comma), ("comma", comma & ~point)) if only.any()}


def plain(cells: pl.Series) -> pl.Series | None:
    """Return the cells as floats, if each is blank or a number as a program would write it."""
    floats = cells.cast(pl.Float64, strict=False)
    return floats if floats.null_count() == cells.null_count() else None


def parse(cells: pl.Series, marks: Callable[[], set[str]], distrusts_points: bool) -> Parsed:
    """Read cells as numbers.

    `marks()` gives the decimal marks of the whole book, and is called only for a cell such as 1,234. 1.234 is ambiguous
    only in a book that `distrusts_points`, because it may have decimal commas.
    """
    nothing = np.zeros(len(cells), bool)
    may_be_plain = cells.dtype.is_numeric() or (cells.dtype == pl.String and not distrusts_points)
    if may_be_plain and (floats := plain(cells)) is not None:
        filled = cells.is_not_null().to_numpy() if cells.has_nulls() else ~nothing
        return Parsed(floats.to_numpy(), filled, nothing, nothing)

    text = tidy(cells)
    bare, is_percent = _bare(text), text.str.ends_with("%").fill_null(False)
    point, comma = (bare.str.contains(pattern).fill_null(False) for pattern in (_WITH_POINT, _WITH_COMMA))
    in_doubt = bare.str.contains(EITHER_WAY) & (bare.str.contains(",", literal=True) | distrusts_points)
    in_doubt, ambiguous = in_doubt.fill_null(False), pl.Series(nothing)
    if in_doubt.any():
        if marks() == {"comma"}:
            point &= ~in_doubt
        elif marks() != {"point"}:
            ambiguous = in_doubt
    as_point = bare.str.replace_all(f",|{_GAP}", "")
    as_comma = bare.str.replace_all(rf"\.|{_GAP}", "").str.replace(",", ".", literal=True)
    digits = as_point.zip_with(point, as_comma).set(~(point | comma) | ambiguous, None)
    values = digits.cast(pl.Float64, strict=False)
    if is_percent.any():  # an exponent makes 12.5% the very float that 0.125 is
        values = (digits + "e-2").cast(pl.Float64, strict=False).fill_null(values / 100).zip_with(is_percent, values)
    return Parsed(values.to_numpy(), text.is_not_null().to_numpy(), is_percent.to_numpy(), ambiguous.to_numpy())
