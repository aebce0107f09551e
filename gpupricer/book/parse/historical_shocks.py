"""Turns a history of levels into scenarios, one for each of its last changes, and says what is wrong with it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl

from gpupricer.base.arrays import Array
from gpupricer.book.parse.market_files.history import History, Series
from gpupricer.book.schema import symbols
from gpupricer.dates.calendar import Moment
from gpupricer.errors import InvalidInput, listed
from gpupricer.marketdata.factors import DAYS, EVERY, RATE, SPOT, VOL, Factor
from gpupricer.marketdata.shocks import Move, Shocks, check_size

SPLITS = np.log([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100])
"""A change in a close within a twentieth of one of these ratios looks like a split, and so does any beyond 2."""
STALE_DAYS = 7


def _lent(history: Mapping[Factor, Series], proxies: Mapping[str, str]) -> dict[Factor, Series]:
    """Return the history, in which each new name has the spot of an old one, and whatever else it lacks."""
    found = dict(history)
    for new, old in (symbols.keys(pl.Series(pair)) for pair in proxies.items()):
        if Factor(old, SPOT) not in history:
            raise InvalidInput(f"proxy lends {new} the history of {old}, but there is none")
        has = {factor.kind for factor in history if factor.name == new} - {SPOT}
        found |= {f._replace(name=new): each for f, each in history.items() if f.name == old and f.kind not in has}
    return found


def _most_detailed(history: dict[Factor, Series]) -> dict[Factor, Series]:
    """Return the history without levels that finer ones tell too, whose changes would count twice."""
    by_tenor, by_strike = ({f[:2] for f in history if getattr(f, part)} for part in ("tenor", "moneyness"))
    kept = {factor: series for factor, series in history.items() if factor.tenor or factor[:2] not in by_tenor}
    return {f._replace(moneyness=f.moneyness or 1.0) if f[:2] in by_strike else f: each for f, each in kept.items()}


class HistoricalShocks(Shocks):
    """A factor's faults are reported when a trade first needs it."""

    def __init__(self, history: History, today: Moment, horizon: int, window: int, proxies: Mapping[str, str]) -> None:
        self._history = series = _most_detailed(_lent(history, proxies))
        dated = [each.days for factor, each in series.items() if factor.kind == SPOT]
        days = np.unique(np.concatenate([*dated, []]))
        self._days = days = days[days <= today.day][-window - horizon :]
        if len(days) <= horizon:
            raise InvalidInput(
                f"the history has closes on {len(days)} dates up to {Moment(today.day)}, but needs over {horizon}"
            )
        if len(days) < window + horizon:
            warnings.warn(
                f"the history is short: it gives {len(days) - horizon:,} scenarios, and not {window:,}", stacklevel=2
            )
        if days[-1] < today.day - STALE_DAYS:
            warnings.warn(f"the history is stale: it ends on {Moment(days[-1])}", stacklevel=2)
        check_size(len(days) - horizon, len(series))
        values = np.empty((len(days) - horizon, len(series)))
        for k, factor in enumerate(series):
            early, late = (levels := self._levels(factor))[:-horizon], levels[horizon:]
            values[:, k] = late / early - 1 if factor.kind == SPOT else late - early
        super().__init__(list(series), values, days[horizon:].astype("datetime64[D]").astype(str).tolist())
        self.held_fixed: dict[str, set[str]] = {}
        """The underlyings and currencies that have no history of each kind."""
        self._checked: set[tuple[str, str]] = set()

    def _levels(self, factor: Factor) -> Array:
        series = self._history[factor]
        own = series.levels if series.adjusted is None or not (series.adjusted > 0).all() else series.adjusted
        return (
            own[np.maximum(np.searchsorted(series.days, self._days, "right") - 1, 0)]
            if own.size
            else 1 + 0 * self._days
        )

    def _check(self, factor: Factor) -> None:
        days, levels, own = self._days, self._levels(factor), self._history[factor].days
        if (gaps := days[~np.isin(days, own)]).size:
            fault = (
                "has a gap, where its last level is carried on"
                if own[0] <= days[0]
                else "is short, and is held fixed before it starts"
            )
            warnings.warn(
                f"the history of {factor} {fault}: "
                f"it lacks {gaps.size:,} of {days.size:,} dates, from {Moment(gaps[0])}",
                stacklevel=2,
            )
        with np.errstate(all="ignore"):
            jumps, steps = np.abs(np.diff(np.log(np.abs(levels)))), np.abs(np.diff(levels))
        if factor.kind == SPOT:
            is_odd = (np.abs(jumps[:, None] - SPLITS).min(axis=1) < 0.05) | (jumps > math.log(2))
        else:
            is_odd = ((np.abs(jumps - math.log(100)) < 1) & (steps > 0.005)) | (
                steps > (2 if factor.kind == VOL else 0.25)
            )
        for k in np.flatnonzero(is_odd)[:1]:
            change = f"the history of {factor} goes from {levels[k]:g} to {levels[k + 1]:g} on {Moment(days[k + 1])}"
            if factor.kind != SPOT:
                raise InvalidInput(f"{change}, as if it mixed percents with decimals: write them all one way")
            warnings.warn(f"{change}, which looks like a split: if it is one, give adjusted closes", stacklevel=2)

    def require(self, underlyings: Iterable[str | None]) -> None:
        """Stop the run if any of these has no history of its spot."""
        usable = {
            f.name for f, each in self._history.items() if f.kind == SPOT and (each.days <= self._days[-1]).sum() > 1
        }
        if lacking := sorted(
            {name or "a trade that names no underlying" for name in underlyings if name not in usable}
        ):
            raise InvalidInput(f"the history has no closes of {listed(lacking)}: add them, or give --proxy NEW=OLD")

    def of(self, kind: str, *names: str | None) -> Move:
        move = super().of(kind, *names)
        if move.factors and move.factors[0][:2] not in self._checked:
            self._checked.add(move.factors[0][:2])
            for factor in move.factors:
                self._check(factor)
        if not move.factors and names and kind != DAYS:
            owners = [name for name in names if name and name != EVERY]
            self.held_fixed.setdefault(kind, set()).update(owners[-1:] if kind == RATE else owners[:1])
        return move
