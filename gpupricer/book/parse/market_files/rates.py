"""Files of rate curves and of dividends."""

from __future__ import annotations

import math
import re
import warnings

import numpy as np
import polars as pl

from gpupricer.base import checks
from gpupricer.base.arrays import Array
from gpupricer.book.parse.market_entry import Entry
from gpupricer.book.parse.market_files.grid import DATE, NAME, TENOR, Entries, Grid, latest
from gpupricer.dates.calendar import Moment
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.factors import EVERY
from gpupricer.marketdata.values import Curve, integral

PERCENT_FROM = 0.25
"""Rates whose middle size is at least this are percentages."""
_AXIS = r"^(tenor|term|maturity|pillar|expiry|t|ttm|time to maturity|years?|months?|days)\b"
_DISCOUNT, _RATE = r"\bdiscount( factors?)?$|^(df|discount factor)\b", r"\b(zero|rates?|yields?|r)\b"
_TREASURY = r"^(?:(?:bc )?(\d+(?: 5)?) ?(mo|month|yr|year)s?|dgs(\d+)(mo)?)$"
_EX_DATE, _AMOUNT = r"^ex( |date|div)|\bex (div\w* )?date", r"\b(cash amount|dividends?|amount|dps|div|cash|value)\b"


def bootstrapped(times: Array, par_yields: Array) -> Array:
    """Return the zero rates at which bonds that pay these yields twice a year are worth par.

    Up to half a year, a bond pays once, with simple interest.
    """
    from scipy.optimize import brentq

    rates: list[float] = []
    for count, (time, coupon) in enumerate(zip(times.tolist(), par_yields.tolist(), strict=True), 1):
        dates = time - np.arange(max(math.ceil(2 * time - 0.05), 1))[::-1] / 2

        def above_par(rate: float, count: int = count, dates: Array = dates, coupon: float = coupon) -> float:
            discounts = np.exp(-integral(Curve(times[:count], [*rates, rate]), dates))
            return coupon * np.diff(dates, prepend=0) @ discounts + discounts[-1] - 1

        try:
            rates.append(brentq(above_par, -1, 3, xtol=1e-14))
        except ValueError:
            raise InvalidInput(f"no zero rate gives the par yield of {coupon:.4%} at {time:.4g} years") from None
    return np.array(rates)


def _curve(times: Array, values: Array, kind: str, label: str) -> Curve:
    """Make a curve from the points that are ahead. `kind` has the words that say what the values are."""
    kept = np.flatnonzero((times > 0) & np.isfinite(values))
    times, values = (each[kept[np.argsort(times[kept])]] for each in (times, values))
    if not times.size or (np.diff(times) == 0).any():
        fault = (
            f"two points at {times[np.diff(times).argmin()]:.4g} years"
            if times.size
            else "no point after the valuation date"
        )
        raise InvalidInput(f"the market {label} has {fault}")
    if kind == "discount":
        checks.reject(f"a discount factor of {label}", (values <= 0) | (values > 2), values, "above 0 and near 1")
        return Curve(times, -np.log(values) / times)
    if re.search(r"\bpar\b", kind):
        return Curve(times, bootstrapped(times, values))
    payments = 2 if "semi" in kind else 1 if re.search(r"\bannual(ly)? comp|comp\w* annual", kind) else 0
    return Curve(times, payments * np.log1p(values / payments) if payments else values)


def by_rows(grid: Grid, label: str) -> Entries | None:
    """Read a curve that has a row for each tenor or date."""
    axis, dated = grid.find(_AXIS), grid.find(DATE)
    discounts, rates = grid.find(_DISCOUNT), grid.find(r"\bzero\b", _RATE, besides=[axis, dated])
    if (
        (axis, dated) == (None, None)
        or (discounts, rates) == (None, None)
        or grid.find(r"^(spot|close|vol|price)$") is not None
    ):
        return None
    if (
        axis is None
        and discounts is None
        and "zero" not in grid.words[rates or 0]
        and (grid.days(dated or 0) < grid.reading.timing.as_of.day).any()
    ):
        return None  # a rate's history
    times, days = grid.axis(dated or 0 if axis is None else axis), None
    if axis is not None and dated is not None and not re.search("matur|end|pillar", grid.words[dated]):
        days = grid.days(dated)
        days = days if len(np.unique(days)) < len(days) else None  # or each is its own tenor's end
    if discounts is None:
        values, kind = grid.shares([rates or 0], PERCENT_FROM)[:, 0], f"{grid.words[rates or 0]} {grid.title}"
    else:
        values, kind = grid.parsed(discounts).values, "discount"
    owners = grid.by_name(grid.find(r"^(currency|ccy)\b", NAME), EVERY)

    def entry(name: str, start: Moment) -> Entry:
        rows = owners[name] if days is None else owners[name][latest(days[owners[name]], start, label)]
        return {
            "rate": _curve(times.years_from(Moment(start.day), grid.reading.timing)[rows], values[rows], kind, label)
        }

    return Entries({name: {} for name in owners}, entry)


def by_columns(grid: Grid, label: str) -> Entries | None:
    """Read a curve that has a column for each tenor and a row for each day, as the US Treasury's par yields do."""
    treasury = [re.match(_TREASURY, words) for words in grid.words]
    columns = [k for k, cell in enumerate(grid.header) if treasury[k] or re.match(TENOR, cell)]
    if len(columns) < 2 or (dated := grid.find(DATE)) is None:
        return None
    is_treasury = all(treasury[k] for k in columns) and "zero" not in grid.title
    grid.usual_order, kind = "mdy" if is_treasury else None, "par" if is_treasury else grid.title
    if not is_treasury and not re.search(r"\b(par|zero)\b", kind):
        warnings.warn(f"the market {label} is read as zero rates: for par yields, say so in a title line", stacklevel=2)
    texts = [grid.header[k] for k in columns]
    if is_treasury:
        parts = (found.groups() for found in treasury if found)
        texts = [
            (count or other).replace(" ", ".") + (unit or other_unit or "y")[0]
            for count, unit, other, other_unit in parts
        ]
    times, values = grid.times(pl.Series(texts)).years, grid.shares(columns, 0 if is_treasury else PERCENT_FROM)
    days = np.where(np.isfinite(values).any(axis=1), grid.days(dated), np.inf)

    def entry(_: str, start: Moment) -> Entry:
        return {"rate": _curve(times, values[latest(days, start, label)][0], kind, label)}

    return Entries({EVERY: {"usual_owner": "USD"} if is_treasury else {}}, entry)


def dividends(grid: Grid, label: str) -> Entries | None:
    """Read ex-dates and amounts."""
    dated = grid.find(_EX_DATE)
    if (
        dated is None
        and grid.find(r"^(dividends?|dividend amount|dps)$") is not None
        and grid.find(r"\b(close|spot|price|rate|vol)\b") is None
    ):
        dated = grid.find(DATE)
    besides = [k for k, words in enumerate(grid.words) if re.search(r"\b(date|type|yield|frequency)\b", words)]
    amounts = grid.find(r"^(cash )?amount", _AMOUNT, besides=[dated, *besides])
    if dated is None or amounts is None or grid.columns[amounts].str.contains(":").any():
        return None
    days, found, owners = grid.days(dated), grid.parsed(amounts), grid.by_name(grid.find(NAME))
    is_share = found.is_percent | ("%" in grid.header[amounts])
    values = np.where(is_share, found.as_percentages, found.values)
    for row in np.flatnonzero(~(values >= 0) | (is_share & (values > 1)))[:1].tolist():
        grid.fail(amounts, row, "but must be an amount of 0 or more, or a percentage of the spot")

    def entry(name: str, start: Moment) -> Entry:
        times = grid.reading.timing.years(start, Moment(days, 0 * days))
        if not (rows := owners[name][times[owners[name]] > 0]).size:
            warnings.warn(
                f"the market {label} has no dividend{f' of {name}' * bool(name)} after the valuation date, "
                "and none is forecast",
                stacklevel=2,
            )
        return {
            "dividends": np.stack([times, values * ~is_share, values * is_share], axis=1)[rows[np.argsort(times[rows])]]
        }

    return Entries({name: {} for name in owners}, entry)
