"""Trades that are paid in another currency than an asset's own, and assets that have rates of their own."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base import checks
from gpupricer.base.arrays import Array, groups
from gpupricer.base.fields import PERCENT_FROM, Unit
from gpupricer.book.parse import exchange, row_currencies, schedules
from gpupricer.book.parse.exchange import Known
from gpupricer.book.parse.market_entry import Entry
from gpupricer.book.parse.market_sources import MarketSources
from gpupricer.book.parse.market_terms import MarketCells
from gpupricer.book.parse.row_markets import RowMarkets
from gpupricer.book.parse.terms import ContractCells
from gpupricer.book.schema import currencies
from gpupricer.book.schema.columns import key
from gpupricer.errors import InvalidInput


def _main(codes: pl.Series) -> Array:
    """Return the codes with pence as pounds, and the empty text for none."""
    return codes.replace(currencies.SUBUNITS).fill_null("").to_numpy()


class Quantos:
    """Reading marks the bad rows, and gives each asset its own rate beside the one that its trade is discounted at."""

    def __init__(
        self, assets: Sequence[MarketCells], counts: Any, own: pl.Series | None, markets: MarketSources | None
    ) -> None:
        self._first, self._cells, self._markets = assets[0], assets[0].cells, markets
        cells = self._cells
        own = cells.text("currency") if own is None else own
        paid, booked = (currencies.codes(cells.text(field)) for field in ("pay_currency", "currency"))
        cells.reject(
            ~paid.str.contains("^[A-Z]{3,4}$").fill_null(True).to_numpy(),
            "pay_currency",
            "but must be a code such as USD",
        )
        if len(assets) > 1:  # a note's own currency is the one that it is paid in
            paid = paid.fill_null(booked.set(pl.Series((counts == 1) | cells.filled("quanto_rate")), None))
        has_rate, is_named = cells.filled("quanto_rate"), paid.is_not_null().to_numpy()
        self._paying = np.where(has_rate & ~is_named, "", _main(paid.fill_null(own)))
        codes = [_main(own), *(_main(row_currencies.in_market(each).fill_null(own)) for each in assets[1:])]
        is_meant = has_rate | (
            is_named & (cells.filled("quanto_correlation") | ("quanto" in key(cells.fields.get("pay_currency", ""))))
        )
        are_quantos = [
            (counts > k) & np.where((code != "") & (self._paying != ""), code != self._paying, is_meant)
            for k, code in enumerate(codes)
        ]
        self._check(np.any(are_quantos, axis=0), is_named, codes[0])
        rate = self._paying_rate(are_quantos[0] + np.zeros(cells.size, bool))
        for asset, code, is_quanto in zip(assets, codes, are_quantos, strict=True):
            self._read(asset, code, is_quanto)
            is_apart = is_quanto | are_quantos[0] | asset.has_own_rate
            asset.columns |= {"has_own_rate": 1.0 * is_apart, "own_rate": is_apart * asset.get("rate")}
            asset.keep_list("own_rate_curve", is_apart * asset.get("rate_curve"), asset.lists.get("rate_curve"))
            asset.columns["rate"], asset.columns["rate_curve"] = rate.get("rate"), rate.get("rate_curve")
            asset.lists |= rate.lists
        self.currency = paid.zip_with(pl.Series(are_quantos[0] | own.is_null().to_numpy()), own).alias("currency")
        """Of each row's amounts."""

    def _check(self, is_quanto: Array, is_named: Array, own: Array) -> None:
        cells = self._cells
        for field in ("quanto_vol", "quanto_correlation"):
            self._first.read(field)
            is_idle = ~is_quanto & ~is_named & (self._first.get(field) != 0)
            cells.reject(is_idle, field, "but a quanto needs pay_currency or quanto_rate too")
        for field in ("forward", "discount"):
            cells.reject(is_quanto & cells.filled(field), field, "but a quanto needs its rates: leave it blank")
        cells.reject(
            is_quanto & (self._first.get("foreign") > 0), "settle_in", "but a quanto is paid in its pay_currency"
        )
        cells.mark(is_quanto & cells.layout.reading.imply_forwards, lambda _: "a quanto takes no --imply-forwards")
        if (is_named & (own == "") & ~is_quanto & ~cells.is_bad).any():
            warnings.warn(
                "some rows have a pay_currency but no currency, and so are not priced as quantos", stacklevel=2
            )

    def _in_markets(self, where: Array, codes: Array) -> Iterator[tuple[Array, Known, str, str]]:
        """Yield the rows that agree in their market, in their asset's currency and in the paying one."""
        for rows, known in self._markets.of_rows(self._cells) if self._markets else ():
            rows = rows[where[rows]]
            keys = (np.unique(each[rows], return_inverse=True)[1] for each in (codes, self._paying))
            for alike in (rows[places] for places in groups(*keys)) if rows.size else ():
                yield alike, known, codes[alike[0]], self._paying[alike[0]]

    def _paying_rate(self, is_quanto: Array) -> MarketCells:
        """Return the rate that each trade is discounted at. `is_quanto` is of its first asset."""
        cells, found = self._cells, MarketCells(self._cells)
        is_curve, limit = schedules.curve_rows(cells, "quanto_rate"), PERCENT_FROM[Unit.RATE]
        found.columns["rate"] = cells.number("quanto_rate", checks.FINITE, 0.0, limit, is_curve)
        if is_curve.any():
            found.keep_list("rate_curve", *schedules.curves(cells, "quanto_rate", is_curve, limit))
        entries, place, lacks = (
            list[Entry]([{}]),
            np.zeros(cells.size, np.int64),
            is_quanto & ~cells.filled("quanto_rate"),
        )
        for rows, known, _, paying in self._in_markets(lacks, self._paying):
            if (rate := exchange.rate_of(known, paying)) is not None:
                place[rows] = len(entries)
                entries.append({"rate": rate})
        lent = RowMarkets(entries, place)
        cells.reject(
            lacks & (place == 0), "quanto_rate", lambda row: f"and the market has no rate for {self._paying[row]}"
        )
        found.columns["rate"] = np.where(place > 0, lent.numbers("rate"), found.get("rate"))
        found.put_lists("rate_curve", place > 0, *lent.lists("rate"))
        found.take_rate(~is_quanto, self._first)
        return found

    def _read(self, asset: MarketCells, codes: Array, is_quanto: Array) -> None:
        """Read an asset's terms. A further asset's blank cell takes the first one's."""
        cells, found = asset.cells, {}
        for field in ("quanto_correlation", "quanto_vol"):
            found[field] = np.full(cells.size, np.nan)
            for each in map(MarketCells, (cells, self._cells)):
                each.read(field)
                found[field] = np.where(
                    np.isnan(found[field]) & each.cells.filled(field), each.get(field), found[field]
                )
        correlation, vol = found.values()
        cells.reject(
            is_quanto & np.isnan(correlation),
            "quanto_correlation",
            lambda row: (
                f"but the asset is in {codes[row] or 'one currency'}, and is paid in {self._paying[row] or 'another'}"
            ),
        )
        lacks, expiry = is_quanto & np.isnan(vol) & (correlation != 0) & ~cells.is_bad, self._first.get("expiry")
        for rows, known, own, paying in self._in_markets(lacks, codes):
            try:
                vol[rows] = exchange.vols_of(known, own, paying, expiry[rows])
            except InvalidInput as error:
                cells.reject(np.isin(np.arange(cells.size), rows), "quanto_vol", f"and the market's fails: {error}")
        cells.reject(
            lacks & np.isnan(vol),
            "quanto_vol",
            lambda row: f"and the market has none for {codes[row]}{self._paying[row]}",
        )
        asset.columns |= {field: np.nan_to_num(values) * is_quanto for field, values in found.items()}


def read(
    first: ContractCells, others: Sequence[MarketCells], counts: Any, markets: MarketSources | None
) -> tuple[pl.Series | None, list[pl.Series]]:
    """Read the rows' quantos. Return the currency of their amounts and those of their assets, if anything names one."""
    cells, own = first.cells, row_currencies.of_underlyings(first, markets)
    fields = ("pay_currency", "quanto_rate", "quanto_vol", "quanto_correlation")
    if not others and not any(field in cells.fields for field in fields):
        return own, [] if own is None else [own]
    currency = Quantos([first, *others], counts, own, markets).currency
    if own is None:
        return currency if "pay_currency" in cells.fields else None, []
    return currency, [own, *(row_currencies.in_market(each).fill_null(own) for each in others)]
