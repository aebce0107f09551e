"""Smiles from quotes by delta: at the money, risk reversals and butterflies (Clark, 2011; Reiswich and Wystup, 2012).

Everything here has a row for each expiry, and a strike is the logarithm of its ratio to the forward.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.errors import InvalidInput
from gpupricer.volatility.surface import density_ratio

WIDTHS = (1.0, 1.5, 2.5, 0.7, 4.0)
"""The smiles that are tried, in turn: how many deviations at the money each one takes to level off."""
ROUNDS, STEP, MISS = 8, 1e-7, 1e-9
CHECKED = np.linspace(-6, 6, 193)
"""The deviations at which a smile is checked for arbitrage."""


class DeltaQuotes(NamedTuple):
    """`atm`, `root` and `discount` are columns. The reversals and the butterflies have a column for each delta."""

    atm: Array
    risk_reversals: Array
    butterflies: Array
    deltas: Array
    root: Array
    """The square root of the expiry."""
    discount: Array
    """The foreign discount factor for a spot delta, and 1 for a forward delta."""
    premium_adjusted: bool
    is_delta_neutral: bool

    @property
    def signs(self) -> Array:
        """Wings have a column for each put, and then for each call."""
        return np.repeat([-1, 1], len(self.deltas))

    def strikes(self, vols: Array) -> Array:
        """Return the wings' strikes at these volatilities. They are NaN where no strike has that delta."""
        from scipy.special import log_ndtr, ndtri

        sign, deviation, wanted = self.signs, vols * self.root, np.tile(self.deltas, 2) / self.discount
        x = deviation * (deviation / 2 - sign * ndtri(wanted))
        for _ in range(ROUNDS * self.premium_adjusted):  # Newton's method, from the side of the right root
            z = -sign * (x / deviation + deviation / 2)
            chance = log_ndtr(z)
            miss = x + chance - np.log(wanted)
            x = x - miss / (1 - sign * np.exp(-z * z / 2 - chance) / (deviation * (2 * np.pi) ** 0.5))
        return np.where(np.abs(miss) < 1e-6, x, np.nan) if self.premium_adjusted else x

    def pillars(self, butterflies: Array) -> tuple[Array, Array]:
        """Return the strikes and volatilities that a smile must pass through, if these are its own butterflies."""
        vols = self.atm + np.tile(butterflies, 2) + self.signs * np.tile(self.risk_reversals, 2) / 2
        middle = self.is_delta_neutral * (1 - 2 * self.premium_adjusted) * (self.atm * self.root) ** 2 / 2
        return np.hstack([middle, self.strikes(vols)]), np.hstack([self.atm, vols])

    def strangles(self, strikes: Array, vols: Array) -> Array:
        from scipy.special import ndtr

        sign, deviation = self.signs, vols * self.root
        d1 = deviation / 2 - strikes / deviation
        return np.add(*np.split(sign * (ndtr(sign * d1) - np.exp(strikes) * ndtr(sign * (d1 - deviation))), 2, axis=1))


class Smiles(NamedTuple):
    """The logarithm of the volatility is a polynomial in a normal distribution function of the strike."""

    coefficients: Array
    width: Array

    @staticmethod
    def _powers(strikes: Array, width: Array, count: int) -> Array:
        from scipy.special import erf

        return np.polynomial.polynomial.polyvander(erf(strikes / (width * 2**0.5)), count - 1)

    @classmethod
    def through(cls, strikes: Array, vols: Array, width: Array) -> Smiles:
        powers, logs = cls._powers(strikes, width, strikes.shape[1]), np.log(vols)
        is_sound = (np.abs(np.linalg.det(np.nan_to_num(powers))) > 1e-30)[:, None, None]
        found = np.linalg.solve(np.where(is_sound, powers, np.eye(strikes.shape[1])), logs[..., None])
        return cls(np.where(is_sound, found, np.nan), width)

    def vols(self, strikes: Array) -> Array:
        return np.exp(self._powers(strikes, self.width, self.coefficients.shape[1]) @ self.coefficients)[..., 0]


def smiles_of(quotes: DeltaQuotes, width: float, is_market_strangle: bool) -> Smiles:
    """Return the smiles of one width. They are NaN where none gives its strangles' prices back."""
    own, scale = quotes.butterflies, width * quotes.atm * quotes.root
    if not is_market_strangle:
        return Smiles.through(*quotes.pillars(own), scale)
    strikes = quotes.strikes(vols := quotes.atm + np.tile(own, 2))
    prices = quotes.strangles(strikes, vols)

    def misses(butterflies: Array) -> Array:
        return quotes.strangles(strikes, Smiles.through(*quotes.pillars(butterflies), scale).vols(strikes)) / prices - 1

    for _ in range(ROUNDS):
        if not (np.abs(miss := misses(own)) > MISS).any():
            break
        slopes = np.stack([misses(own + STEP * unit) - miss for unit in np.eye(own.shape[1])], axis=2) / STEP
        own = (
            own
            - np.clip(np.linalg.pinv(np.nan_to_num(slopes, posinf=0, neginf=0)) @ miss[..., None], -0.02, 0.02)[..., 0]
        )
    return Smiles.through(*quotes.pillars(np.where(np.abs(misses(own)) < 100 * MISS, own, np.nan)), scale)


def have_densities(smiles: Smiles, quotes: DeltaQuotes) -> Array:
    """Return where a smile has no butterfly arbitrage."""
    strikes = CHECKED * quotes.atm * quotes.root
    variances, step = (smiles.vols(strikes) * quotes.root) ** 2, strikes[:, 1:2] - strikes[:, :1]
    slope, bend = (variances[:, 2:] - variances[:, :-2]) / (2 * step), np.diff(variances, 2) / step**2
    return density_ratio(strikes[:, 1:-1], variances[:, 1:-1], slope, bend).min(axis=1) > 0


def free_of_arbitrage(quotes: DeltaQuotes, is_market_strangle: bool, names: Sequence[str]) -> Smiles:
    """Choose a smile for each expiry, so that the total variance never falls. `names` are the expiries', for errors."""
    tried, is_sound, rows = list[Smiles](), list[Array](), np.arange(len(names))
    for width in WIDTHS:
        tried.append(smiles_of(quotes, width, is_market_strangle))
        is_sound.append(have_densities(tried[-1], quotes))
        choices: dict[int, list[int]] = {k: [k] for k in range(len(tried)) if is_sound[k][0]}
        strikes = CHECKED[32:-32] * quotes.atm * quotes.root  # each expiry meets the next at its own strikes
        own, later = ([(each.vols(x) * quotes.root) ** 2 for each in tried] for x in (strikes, np.roll(strikes, 1, 0)))
        for row in rows[1:] if choices else ():
            pairs = ((j, k) for k in range(len(tried)) if is_sound[k][row] for j in reversed(choices))
            if not (
                choices := {k: [*choices[j], k] for j, k in list(pairs) if (later[k][row] >= own[j][row - 1]).all()}
            ):
                break
        if choices:
            return Smiles(*(np.array(part)[choices[min(choices)], rows] for part in zip(*tried, strict=True)))
    if faults := [name for name, any_sound in zip(names, np.any(is_sound, axis=0), strict=True) if not any_sound]:
        raise InvalidInput(
            f"the quotes at {', '.join(faults)} give no smile that is free of arbitrage: "
            "check that each risk reversal is in proportion to its butterfly, and the convention for deltas"
        )
    raise InvalidInput(
        f"the quotes give a calendar arbitrage: the total variance falls from {names[row - 1]} to {names[row]}"
    )
