"""Scenarios, as the shocks that they give to named risk factors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.factors import DAYS, EVERY, Factor

MOST_SCENARIOS, MOST_SHOCKS = 100_000, 2 * 10**8
"""The limits of the scenarios, and of the scenarios times the factors."""


def check_size(scenarios: int, factors: int) -> None:
    if scenarios > MOST_SCENARIOS or scenarios * factors > MOST_SHOCKS:
        raise InvalidInput(
            f"there are {scenarios:,} scenarios of {factors:,} factors, past the limits of {MOST_SCENARIOS:,} "
            f"scenarios and {MOST_SHOCKS:,} shocks in all"
        )


def _hat(knots: Sequence[float], knot: float, places: Any) -> Any:
    """Return a knot's weight at these places: linear between the knots, and flat beyond them."""
    return np.interp(places, knots, np.equal(knots, knot))


class Move(NamedTuple):
    """How one number, curve or surface moves. `values` has a row for each scenario and a column for each factor."""

    factors: list[Factor]
    values: Array

    def __add__(self, other: Any) -> Move:
        return Move(self.factors + other.factors, np.concatenate([self.values, other.values], axis=1))

    @property
    def has_tenors(self) -> bool:
        return any(factor.tenor for factor in self.factors)

    def parallel(self, scenarios: Any = slice(None)) -> Array:
        """Return the shock of the factors that have no tenor."""
        return self.values[:, [not factor.tenor for factor in self.factors]].sum(axis=1)[scenarios]

    def shaped(self, scenarios: Array, times: Any, shares: Any = 1.0) -> Any:
        """Return the shock of the other factors, at these times and shares of the spot. All three broadcast."""
        total: Any = 0.0
        for k, factor in ((k, factor) for k, factor in enumerate(self.factors) if factor.tenor):
            alike = [each for each in self.factors if each[:2] == factor[:2] and each.tenor]
            alike = [each for each in alike if bool(each.moneyness) == bool(factor.moneyness)]
            weight = _hat(sorted({each.tenor or 0 for each in alike}), factor.tenor or 0, times)
            if factor.moneyness:
                smile = sorted(each.moneyness or 0 for each in alike if each.tenor == factor.tenor)
                weight = weight * _hat(smile, factor.moneyness, shares)
            total = total + self.values[scenarios, k] * weight
        return total


class Shocks:
    """`values` has a row for each scenario and a column for each factor, and is NaN where a cell is blank."""

    def __init__(self, factors: Sequence[Factor], values: Array, labels: Sequence[str] | None = None) -> None:
        check_size(*values.shape)
        self.factors, self.values, self.count = list(factors), values, len(values)
        self.labels = list(labels or map(str, range(1, self.count + 1)))
        self.is_ladder = False
        """Whether they are a ladder's. Its shift is added to a surface's volatility where that is read."""
        self.used: set[tuple[str, str]] = set()
        """The names and kinds that some trade has asked for."""
        self.repaired: set[tuple[str, int]] = set()
        """The underlyings and scenarios in which a surface has had an arbitrage."""
        self._columns: dict[tuple[str, str], list[int]] = {}
        for k, factor in enumerate(factors):
            self._columns.setdefault(factor[:2], []).append(k)

    def has(self, name: str, kind: str) -> bool:
        return (name, kind) in self._columns

    def of(self, kind: str, *names: str | None) -> Move:
        """Return one kind of move. Each scenario takes it from the first of these names that has a cell of it."""
        found, is_open = Move([], np.zeros((self.count, 0))), np.ones(self.count, bool)
        for name in (name for name in dict.fromkeys(names) if name is not None and self.has(name, kind)):
            self.used.add((name, kind))
            values = self.values[:, columns := self._columns[name, kind]]
            found += Move([self.factors[k] for k in columns], np.nan_to_num(values) * is_open[:, None])
            if not (is_open := is_open & np.isnan(values).all(axis=1)).any():
                break
        return found

    @property
    def days(self) -> Array:
        return self.of(DAYS, EVERY).parallel()
