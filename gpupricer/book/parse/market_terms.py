"""Reads the market and the model of a chunk's rows: from their own cells, and where those are blank from `--market`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, groups
from gpupricer.base.fields import CURVES, DEFAULTS, FIELDS, PERCENT_FROM, VOL, Field, Unit
from gpupricer.base.lists import Lists
from gpupricer.book.parse import schedules
from gpupricer.book.parse.cells import Cells
from gpupricer.book.parse.market_entry import MODEL_NAMES
from gpupricer.book.parse.row_markets import NOTHING, RowMarkets
from gpupricer.contracts.forward import STOCK
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.markets import VOLATILITIES
from gpupricer.marketdata.values import Curve, Market
from gpupricer.models import MODELS
from gpupricer.models.heston import V0
from gpupricer.volatility.dupire import surface_lists
from gpupricer.volatility.surface import Surface

NO_VOL = 1e-4
"""Vendors write 0, or nearly, where they have no volatility."""
FAR_SPOT, ANOTHER_SPOT = 1.4, 3
"""A spot this many times a saved surface's, or as far below it, gets a warning, or makes its row invalid."""
FAR_EXPIRY = 2
"""An expiry this many times that of a saved surface's last quotes gets a warning."""
MARKET_TERMS = tuple(FIELDS[name] for name in ("spot", "rate", "dividend_yield", "future"))
_LOCAL = [model.code for model in MODELS if model.is_local]
MODEL_TERMS = tuple(dict.fromkeys(field for model in MODELS for field in model.fields))


def warn_of_blanks(cells: Cells, field: str, default: str, besides: Any = np.False_) -> None:
    """Warn of blanks in a column that has a default.

    Blanks among filled cells are often a merged cell's lower rows, saved as text.
    """
    if field in cells.fields and (~cells.filled(field) & ~cells.is_bad & ~besides).any():
        warnings.warn(f"{cells.fields[field]!r} is blank in some rows, where it is taken as {default}", stacklevel=2)


class MarketCells:
    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.columns: dict[str, Any] = {}
        self.lists: dict[str, Lists] = {}
        self.joined = NOTHING
        self.stated: dict[str, Any] = {}
        """Where a row's own cell gives each term or state of its script."""
        self.needs_no_model: Any = np.False_
        self.has_own_rate: Any = np.False_
        """Where a further asset does not share the first one's rate."""
        self._supplied: dict[str, Any] = {}
        """Where the market has filled each column."""
        self._is_by_surface: Any = np.False_
        """Where the surface chooses the model."""

    def get(self, name: str) -> Any:
        return np.asarray(self.columns.get(name, DEFAULTS[name]))

    def keep_list(self, name: str, numbers: Array, lists: Lists | None) -> None:
        if lists is not None:
            self.columns[name], self.lists[name] = numbers, lists

    def has(self, column: str) -> Any:
        return self.cells.filled(column) | self._supplied.get(column, np.False_)

    def _fill(self, name: str, column: str, list_name: str, wanted: Any = np.True_) -> None:
        """Fill a field from the market, where a row's own cell is blank."""
        if not (where := wanted & self.joined.has(name) & ~self.cells.filled(column)).any():
            return
        self._supplied[column] = where
        if name != list_name:
            self.columns[name] = np.where(where, self.joined.numbers(name), self.get(name))
        if list_name:
            self.put_lists(list_name, where, *self.joined.lists(name))

    def put_lists(self, name: str, where: Any, numbers: Any, lists: Lists | None) -> None:
        """Give these rows other lists, or none."""
        own = self.lists.get(name)
        if lists is not None:
            numbers, lists = (own.numbers_after(numbers), own.followed_by(lists)) if own else (numbers, lists)
        self.keep_list(name, np.where(where, numbers, self.get(name)), lists or own)

    def take_rate(self, where: Any, other: MarketCells) -> None:
        self.columns["rate"] = np.where(where, other.get("rate"), self.get("rate"))
        self.put_lists("rate_curve", where, other.get("rate_curve"), other.lists.get("rate_curve"))

    def read(self, name: str, percent_from: Any = None, skip: Any = np.False_) -> None:
        """Read a declared field, from its column if the book has it."""
        cells, field = self.cells, FIELDS[name]
        if field.column not in cells.fields:
            return
        if not isinstance(field.allowed, checks.Range):
            self.columns[name] = cells.word(field.column, field.allowed, field.default)
            return
        usual = PERCENT_FROM.get(field.unit)
        skip = schedules.curve_rows(cells, field.column) if field.curve else skip
        percent_from = usual if percent_from is None else percent_from
        self.columns[name] = cells.number(field.column, field.allowed, field.default, percent_from, skip)
        if field.curve and usual and skip.any():
            self.keep_list(field.curve, *schedules.curves(cells, field.column, skip, usual))

    def _check_own(self, label: str, name: str, is_this: Any, own: Sequence[Field], every: Iterable[Field]) -> None:
        """Check that the rows of one model or payoff have the fields that it needs, and no others."""
        cells = self.cells
        for field in every if is_this.any() else ():
            column, filled = field.column, self.has(field.column)
            if field not in own and field.is_new:
                if (is_this & filled).any():
                    warnings.warn(f"{column} is not used in the rows whose {label} is {name}", stacklevel=2)
            elif field not in own:
                is_idle = is_this & filled & (field.required | (self.get(field.name) != 0))
                cells.reject(is_idle, column, f"but the {label} is {name}, which has no {column}: leave it blank")
            elif field.required:
                cells.reject(is_this & ~filled, column, f"but the {label} {name} needs it")
            elif field.goes_with:
                is_apart = (self.get(field.goes_with) > 0) != filled
                cells.reject(is_this & is_apart, column, f"but it goes together with {field.goes_with}")
            if field.at_most:
                is_over = self.get(field.name) > self.get(field.at_most)
                cells.reject(is_this & is_over, column, f"but must be at most {field.at_most}")

    def market(self, joined: RowMarkets | None) -> None:
        cells = self.cells
        self.own_market()
        if not joined:
            if "spot" in cells.fields:
                cells.reject(~cells.filled("spot"), "spot", "but is required")
            warn_of_blanks(cells, "rate", "0", self.get("payoff") == STOCK.code)
            return
        self._join(joined, cells.filled("rate") | (self.get("payoff") == STOCK.code))
        if not cells.layout.reading.imply_forwards:
            cells.reject(~self.has("spot"), "spot", "but is required, and the market has none")
            if (~self.has("rate") & ~cells.is_bad & (self.get("payoff") != STOCK.code)).any():
                warnings.warn("some rows have no rate in the book or in the market, so it is 0 there", stacklevel=2)

    def further_market(self, joined: RowMarkets | None, first: MarketCells) -> None:
        """Read the market of an asset after the first."""
        self.own_market()
        if joined:
            self._join(joined, first.has("rate"))
        self.cells.reject(~self.has("spot"), "spot", "but each asset needs one")
        is_apart = self.joined.has("is_foreign") | (self.joined.has("has_own_rate") & ~first.cells.filled("rate"))
        self.cells.reject(self.joined.has("is_foreign") & ~self.has("rate"), "rate", "and the market has none for it")
        self.has_own_rate = self.cells.filled("rate") | (is_apart & self.has("rate"))
        self.take_rate(~self.has_own_rate, first)

    def own_market(self) -> None:
        cells = self.cells
        for field in MARKET_TERMS:
            self.read(field.name)
        if cells.filled("dividends").any():
            self.keep_list("dividends", *schedules.dividends(cells))
        self._check_futures()

    def _check_futures(self) -> None:
        """Refuse a yield or dividends on a futures price.

        A yield that equals the rate is how a futures price is often written.
        """
        if (is_future := self.get("future") > 0).any():
            paid, reason = self.get("dividend_yield"), "but a futures price has no drift: leave it blank"
            is_own = ((paid != 0) & (paid != self.get("rate"))) | (self.get("yield_curve") > 0)
            self.cells.reject(is_future & is_own, "dividend_yield", reason)
            self.cells.reject(is_future & (self.get("dividends") > 0), "dividends", reason)

    def _join(self, joined: RowMarkets, has_rate: Any) -> None:
        """Fill blank cells from the market.

        A row whose underlying the market lacks must have all that it needs in its own cells.
        """
        cells, layout = self.cells, self.cells.layout
        self.joined = joined
        is_whole = cells.filled("spot") & (has_rate | joined.has("rate")) | layout.reading.imply_forwards
        is_whole = is_whole & (layout.quoted | self.needs_no_model | self._likeliest_model(cells.filled)[1])
        cells.reject(joined.has("lack") & ~is_whole, "underlying", partial(joined.text, "lack"))
        self._reject_faults()
        for name in ("future", "spot", "rate"):
            self._fill(name, name, FIELDS[name].curve)
        if joined.has("quoted_spot").any():  # beside the fit's yields, the chain's spot stands for the fit's own
            is_stale = np.isclose(self.get("spot"), joined.numbers("quoted_spot"), rtol=2e-6, atol=0)
            is_stale &= ~(cells.filled("dividend_yield") | cells.filled("forward") | layout.reading.imply_forwards)
            self.columns["spot"] = np.where(is_stale, joined.numbers("fitted_spot"), self.get("spot"))
        self._check_futures()
        self._fill("dividend_yield", "dividend_yield", "yield_curve", self.get("future") == 0)
        self._fill("dividends", "dividends", "dividends", self.get("future") == 0)
        self._check_dividends_count_once()

    def _reject_faults(self) -> None:
        """Mark the rows that need a field which the market has got wrong."""
        cells, columns = self.cells, {field.name: field.column for field in (*MARKET_TERMS, *MODEL_TERMS)}
        has_model = cells.layout.quoted | self.needs_no_model | self._likeliest_model(cells.filled)[1]
        for name in (*columns, "dividends", "model"):
            faults, is_own = self.joined.faults(name), cells.filled(columns.get(name, name))
            is_own = is_own | (has_model & (name in (*MODEL_NAMES, "model")))
            cells.reject(
                faults.has("fault") & ~is_own,
                "underlying",
                lambda row, faults=faults: f"and in the market {faults.text('fault', row)}",  # type: ignore[misc]
            )

    def _check_dividends_count_once(self) -> None:
        """Refuse dividends beside a fit's own yield.

        A fit's yield gives the forwards of its quotes, which allow for every dividend already.
        """
        cells = self.cells
        if cells.layout.reading.imply_forwards:
            return
        is_twice = self.joined.has("has_forwards") & (self.get("dividends") > 0) & ~cells.filled("dividend_yield")
        cells.reject(
            is_twice & (self.get("yield_curve") > 0),
            "dividends",
            "but the forwards of the saved fit allow for dividends already: give none, or give a dividend_yield too",
        )
        if (is_twice & ~cells.is_bad).any():
            warnings.warn("some rows have both their dividends and a saved fit's dividend yield", stacklevel=2)

    def _check_reach_of_surfaces(self, is_on_surface: Any) -> None:
        """Mark or warn of trades that are far from their surface.

        A saved surface says little of a spot or an expiry that is far from those of its quotes.
        """
        cells, joined = self.cells, self.joined
        spot, fitted, last = self.get("spot"), joined.numbers("fitted_spot"), joined.numbers("last_quoted")
        with np.errstate(all="ignore"):
            apart = np.where(is_on_surface, np.maximum(spot / fitted, fitted / spot), 1)
        cells.mark(
            apart >= ANOTHER_SPOT,
            lambda row: (
                f"spot is {spot[row]:g}, but the saved surface is of a spot of {fitted[row]:g}: "
                "check the underlying and the units, or fit the surface again"
            ),
        )
        suspect = {
            "has a spot that is far from its saved surface's": apart >= FAR_SPOT,
            "expires long after the last quotes of its saved surface, whose volatility and forward there are "
            "extrapolated": is_on_surface & (self.get("expiry") > FAR_EXPIRY * last + 0.25),
        }
        for warning, where in suspect.items():
            for place in np.unique(np.broadcast_to(joined.place, cells.size)[where & ~cells.is_bad])[:10].tolist():
                warnings.warn(f"a trade on {joined.entries[place]['name'] or 'the market'} {warning}", stacklevel=2)

    @staticmethod
    def _likeliest_model(is_filled: Callable[[str], Any]) -> tuple[Any, Any]:
        """Return the simplest of the models with the most columns filled, and whether it has them all."""
        best, guess, is_whole = np.array(-1.0), np.array(0.0), np.array(False)
        for code, model in enumerate(MODELS):
            needed = model.telling_fields
            filled = sum(1.0 * is_filled(field.column) for field in needed)
            if np.any(is_better := (score := filled - len(model.fields) / 100) > best):
                best, guess = np.where(is_better, score, best), np.where(is_better, code, guess)
                is_whole = np.where(is_better, filled == len(needed), is_whole)
        return guess, is_whole

    def named_models(self) -> Any:
        return self.cells.word("model", {model.words: code for code, model in enumerate(MODELS)})

    def _unnamed_models(self) -> Any:
        """Return the model of rows that name none.

        A whole model in a row's own cells comes first, and then the market's: its `model`, or its surface.
        """
        cells, joined = self.cells, self.joined
        own, is_whole = self._likeliest_model(cells.filled)
        if joined is NOTHING:
            return own
        names = {field.column: field.name for field in MODEL_TERMS}
        merged, _ = self._likeliest_model(lambda column: cells.filled(column) | joined.has(names[column]))
        named, is_blank = joined.numbers("model"), sum(1 * cells.filled(column) for column in names) == 0
        usual = np.where(is_blank & np.isnan(named), joined.numbers("usual_model"), np.nan)
        self._is_by_surface = np.isin(usual, _LOCAL)
        merged = np.where(np.isnan(named), np.where(np.isnan(usual), merged, usual), named)
        return np.where(is_whole, own, merged)

    def read_model(self, codes: Any) -> None:
        """Read the fields of the rows' models. A code of NaN may be any model."""
        is_elastic = np.isin(codes, [model.code for model in MODELS if model.elasticity])  # vol is then no share
        is_elastic = is_elastic | (np.isnan(codes) & self._has_elasticity())
        for field in MODEL_TERMS:
            is_wanted = np.isin(codes, [model.code for model in MODELS if field in model.fields]) | np.isnan(codes)
            percent_from = np.where(is_elastic, np.inf, PERCENT_FROM[Unit.VOL]) if field.name in VOLATILITIES else None
            self.read(field.name, percent_from, ~is_wanted & field.is_new)
            is_wanted = is_wanted & ~(self._takes_surface(codes) & (field is VOL))
            self._fill(field.name, field.column, field.curve, is_wanted)

    def _has_elasticity(self) -> Any:
        """Return where a row fills a column that only a model with an elasticity has."""
        usual = {field for model in MODELS if not model.elasticity for field in model.fields}
        return sum(1 * self.cells.filled(field.column) for field in MODEL_TERMS if field not in usual) > 0

    def _takes_surface(self, codes: Any) -> Any:
        is_lognormal = np.isin(codes, [model.code for model in MODELS if model.is_lognormal])
        takes = np.isin(codes, _LOCAL) | (is_lognormal & ~self.joined.has("has_later_vol"))
        return takes & self.joined.has("surface") & ~self.cells.filled("vol") & ~self.needs_no_model

    def model(self, usual: Any = np.nan) -> None:
        """Choose and read each row's model. `usual` is for a row that says nothing of its model."""
        for field in ("model", *(each.column for each in MODEL_TERMS)):
            self.cells.clear(field, self.needs_no_model)
        cells, named = self.cells, self.named_models()
        named = np.where(self.needs_no_model, -1, named) if self.needs_no_model.any() else named
        if not np.isnan(usual).all():
            is_silent = np.isnan(named) & (sum(1 * cells.filled(each.column) for each in MODEL_TERMS) == 0)
            named = np.where(is_silent, usual, named)
        self.columns["model"] = codes = np.where(np.isnan(named), self._unnamed_models(), named)
        self._is_by_surface = self._is_by_surface & np.isnan(named)
        self.read_model(codes)
        if (is_local := np.isin(codes, _LOCAL)).any():
            cells.reject(is_local & ~self.joined.has("surface"), "model", "but --market gives this row no surface")
            cells.reject(
                is_local & cells.filled("vol"), "vol", "but a local volatility is the surface's: leave it blank"
            )
        has_leverage = np.isin(codes, [model.code for model in MODELS if model.has_leverage])
        cells.reject(
            has_leverage & self.has(V0.column) & (self.get(V0.name) <= 0), V0.column, "but a leverage needs it above 0"
        )
        self._supplied["vol"] = self._supplied.get("vol", np.False_) | self._takes_surface(codes)
        if (is_on_surface := self._takes_surface(codes)).any():
            self._check_reach_of_surfaces(is_on_surface)
        if cells.layout.is_vendors("vol"):
            is_none = (self.get("vol") < NO_VOL) & (self.get("vol_curve") == 0) & ~self._supplied["vol"]
            cells.reject(
                is_none & np.isin(codes, [model.code for model in MODELS if VOL in model.fields]),
                "vol",
                "which is how vendors write that they have no volatility",
            )
        for code, model in enumerate(MODELS):
            if not model.is_lognormal:
                cells.reject((self.get("vol_curve") > 0) & (codes == code), "vol", f"but {model.name} takes no curve")
            self._check_own("model", model.name, codes == code, model.fields, MODEL_TERMS)
        if self.needs_no_model.any():
            self.columns |= {name: np.where(self.needs_no_model, 0, self.get(name)) for name in ("model", "vol")}

    def _own_market(self, row: int) -> Market:
        def value(name: str) -> Any:
            number = int(np.broadcast_to(self.get(CURVES[name]), self.cells.size)[row])
            curve = self.lists[CURVES[name]].padded(np.array([number]))[:, 0] if number else None
            return np.broadcast_to(self.get(name), self.cells.size)[row] if curve is None else Curve(*curve)

        rate, is_future = value("rate"), np.broadcast_to(self.get("future"), self.cells.size)[row]
        return Market(self.get("spot")[row], rate, rate if is_future else value("dividend_yield"))

    def surfaces(self, is_plain: Any, is_wanted: Any = np.True_) -> None:
        """Give each row its surface, if it takes one. Left to the surface, a plain European is under Black-Scholes.

        Quotes by delta or by share of the spot make one surface for each different market that they meet.
        """
        cells, joined = self.cells, self.joined
        if not (joined.has("surface").any() and "model" in self.columns):
            return
        self.columns["model"] = np.where(self._is_by_surface & is_plain, 0, self.get("model"))
        takes, (numbers, surfaces) = (
            self._takes_surface(self.get("model")) & is_wanted,
            joined.numbered("surface", Surface),
        )
        numbers = numbers * takes + np.zeros(cells.size)
        rows = np.flatnonzero(takes & (numbers == 0) & ~cells.is_bad)
        names = ("spot", "rate", "rate_curve", "dividend_yield", "yield_curve", "future")
        keys = (np.broadcast_to(key, cells.size)[rows] for key in (joined.place, *map(self.get, names)))
        for alike in (rows[places] for places in groups(*keys)) if rows.size else ():
            try:
                surfaces.append(joined.entries[joined.place[alike[0]]]["surface"](self._own_market(alike[0])))
                numbers[alike] = len(surfaces)
            except InvalidInput as error:
                cells.reject(np.isin(np.arange(cells.size), alike), "underlying", f"whose volatilities fail: {error}")
        if surfaces:
            self.keep_list("surface", numbers, surface_lists(tuple(surfaces)))
