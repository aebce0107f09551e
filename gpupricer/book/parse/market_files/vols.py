"""Files of implied volatilities: by expiry and strike, or as an FX market quotes them."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array
from gpupricer.book.parse.market_entry import Entry
from gpupricer.book.parse.market_files.grid import NAME, Entries, Grid
from gpupricer.dates.calendar import Moment
from gpupricer.errors import InvalidInput
from gpupricer.fx import fx_surface
from gpupricer.marketdata.values import Market
from gpupricer.models import MODELS
from gpupricer.volatility.surface import Surface

PERCENT_FROM = 2
"""Volatilities whose middle size is at least this are percentages."""
_EXPIRY, _VOL = (
    r"^(expiry|expiration|exp|tenor|term|maturity|t|ttm|years?|months?|days)\b",
    r"\b(vol|volatility|iv|ivol|sigma)\b",
)
_STRIKE = r"^(strikes?|k|moneyness|relative strike)\b"
_WING = r"(?<![a-z])(?:(rr|risk ?rev\w*)|(bf|fly|butterfly|str|strangle|ms))"
_LOCAL = {"usual_model": next(model.code for model in MODELS if model.is_local)}


def _surface(expiries: Array, strikes: Array, vols: Array, are_shares: bool, label: str) -> Callable[[Market], Surface]:
    """Return what makes a surface from these points. Where an expiry lacks a strike, its smile is interpolated."""
    kept = (expiries > 0) & (vols > 0)
    (times, row), (levels, column) = (np.unique(each[kept], return_inverse=True) for each in (expiries, strikes))
    table = np.full((len(times), len(levels)), np.nan)
    table[row, column] = vols[kept]
    if not table.size or (table[row, column] != vols[kept]).any():
        raise InvalidInput(
            f"the market {label} has "
            + ("two volatilities for one expiry and strike" if table.size else "no volatility after the valuation date")
        )
    for smile in table:
        smile[:] = np.interp(np.log(levels), np.log(levels[smile > 0]), smile[smile > 0])
    at_spot = cache(lambda spot: Surface(times, levels * spot, table))
    return lambda market: at_spot(market.spot if are_shares else 1.0)


def _strikes(grid: Grid, texts: pl.Series, words: str) -> tuple[Array, bool]:
    """Return these strikes, and whether they are shares of the spot."""
    found = grid.notation.numbers(texts.str.replace(r"(?i)^atm$", "100%"))
    for text in texts.filter(pl.Series(~(found.values > 0))).head(1):
        raise InvalidInput(f"a strike is {text!r}, but must be an amount, or a share of the spot such as 90%")
    are_shares = bool(found.is_percent.any() or re.search(r"moneyness|relative|%|of (the )?spot", words))
    return found.as_percentages if are_shares and np.max(found.values) > 10 else found.values, are_shares


def by_strike(grid: Grid, label: str) -> Entries | None:
    """Read a matrix with the expiries down its side or along its top, or a row for each point."""
    top, words = pl.Series(grid.header[1:], dtype=pl.String), f"{grid.header[0].lower()} {grid.title}"
    columns = [k for k, cell in enumerate(grid.header) if k and cell]
    places = expiry, strike, vol = grid.find(_EXPIRY), grid.find(_STRIKE), grid.find(_VOL)
    top, owners = top.filter(top != ""), {"": np.s_[:]}
    if expiry is not None and strike is not None and vol is not None and len(set(places)) == 3:
        times, vols = grid.axis(expiry), grid.shares([vol], PERCENT_FROM)[:, 0]
        (strikes, are_shares), points = (
            _strikes(grid, grid.columns[strike], grid.header[strike].lower()),
            np.arange(len(vols)),
        )
        owners = grid.by_name(grid.find(NAME))  # type: ignore[assignment]
    elif (
        len(top) > 1
        and top.str.contains(r"(?i)^([$€£]?[\d.,]+ ?%?|atm)$").all()
        and not re.search(r"^(strike|moneyness)\w*$", grid.words[0])
    ):
        times, vols = grid.axis(0), grid.shares(columns, PERCENT_FROM).ravel()
        (strikes, are_shares), points = _strikes(grid, top, words), np.arange(len(vols)) // len(top)
        strikes = np.tile(strikes, len(vols) // len(top))
    elif len(top) > 1 and (strike == 0 or not grid.header[0]) and not (times := grid.times(top)).reasons:
        vols, (strikes, are_shares) = grid.shares(columns, PERCENT_FROM).ravel(), _strikes(grid, grid.columns[0], words)
        strikes, points = strikes.repeat(len(top)), np.arange(len(vols)) % len(top)
    else:
        return None

    def entry(name: str, start: Moment) -> Entry:
        expiries, own = times.years_from(start, grid.reading.timing)[points], owners[name]
        return {"surface": _surface(expiries[own], strikes[own], vols[own], are_shares, label)}

    return Entries(dict.fromkeys(owners, _LOCAL), entry)


def _wings(grid: Grid) -> dict[float, dict[bool, int]]:
    """Return the columns of each delta, by whether they hold its butterfly or its risk reversal."""
    found: dict[float, dict[bool, int]] = {}
    for k, words in enumerate(grid.words):
        if wing := re.search(_WING, re.sub(r"(?<=\d)d(elta)?", " ", words)):
            found.setdefault(int((re.findall(r"\d+", words) or [25])[-1]) / 100, {}).setdefault(bool(wing[2]), k)
    for delta, columns in found.items():
        if len(columns) < 2:
            raise InvalidInput(f"it has a risk reversal or a butterfly at {100 * delta:g} delta, but needs both")
    return found


def by_delta(grid: Grid, label: str) -> Entries | None:
    """Read at-the-money volatilities, risk reversals and butterflies, with a row for each tenor."""
    if (atm := grid.find(r"\batmf?\b")) is None or not (wings := _wings(grid)):
        return None
    reading, times, owners = grid.reading, grid.axis(grid.find(_EXPIRY) or 0), grid.by_name(grid.find(NAME))
    columns = [atm, *(own[is_butterfly] for is_butterfly in (False, True) for own in wings.values())]
    quotes = grid.shares(columns, 1, [atm])
    for row, k in np.argwhere(np.isnan(quotes))[:1].tolist():
        grid.fail(columns[k], row, "but each tenor needs every quote")
    delta = reading.delta.split(",") if isinstance(reading.delta, str) and "," in reading.delta else reading.delta
    conventions: dict[str, Any] = {
        name: getattr(reading, name) for name in ("premium_adjusted", "atm_strike", "strangle")
    }

    def entry(name: str, start: Moment) -> Entry:
        expiries = times.years_from(start, reading.timing)
        rows = owners[name][expiries[owners[name]] > 0]
        rows = rows[np.argsort(expiries[rows])]
        given = expiries[rows], quotes[rows, 0], *np.split(quotes[rows, 1:], 2, axis=1), list(wings)
        return {"surface": lambda market: fx_surface(market, *given, delta=delta, **conventions)}

    deltas = "premium-adjusted " * reading.premium_adjusted + (delta if isinstance(delta, str) else ", ".join(delta))
    note = (
        f"{label} is read with {deltas} deltas, a {reading.atm_strike.replace('_', '-')} strike at the money, "
        f"and {reading.strangle} strangles."
    )
    return Entries(dict.fromkeys(owners, _LOCAL), entry, note)
