"""Implied volatility over strike and expiry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers, groups, namespace, to_host
from gpupricer.base.fields import Value
from gpupricer.errors import InvalidInput

MOST_VOLS = 10**6
FALLING_WING = 1.5
"""A forward variance that falls away from the last strike loses at most one part in this of itself."""
LEAST_BUTTERFLY = -0.02
"""The least butterfly, as a share of its price under a flat volatility.

Rounded quotes can take one a little below 0.
"""
TRIAL_FORWARDS = 65


@dataclass(frozen=True, eq=False)
class Surface(Value):
    """Black-Scholes implied volatilities on a grid, and smoothly between and beyond its points.

    A grid with an arbitrage that no forward could explain is refused. docs/surfaces.md has the details.

    Parameters
    ----------
    expiries : sequence
        Rising, in years or as durations.
    strikes : sequence
        Rising, in the spot's currency.
    vols : array_like
        With a row for each expiry and a column for each strike. 0.2 is 20%.

    Examples
    --------
    >>> surface = gp.Surface([0.5, 1], [80, 100, 120], [[0.26, 0.2, 0.18], [0.25, 0.21, 0.19]])
    >>> surface.vol([90, 100], 1).round(4)
    array([0.2264, 0.21  ])
    """

    expiries: Numbers
    strikes: Numbers
    vols: Numbers

    def __post_init__(self) -> None:
        self._check_grid()
        self._refuse_calendars()
        self._refuse_butterflies()

    @classmethod
    def _fitted(cls, expiries: Numbers, strikes: Numbers, vols: Numbers) -> Surface:
        """Make a surface without the checks for arbitrage.

        A fit has no arbitrage on its own forwards, which may be stranger than the checks allow for.
        """
        surface = cls.__new__(cls)
        vars(surface).update(expiries=expiries, strikes=strikes, vols=vols)
        surface._check_grid()
        return surface

    def _with_vols(self, vols: Array) -> list[Surface]:
        """Make a surface on the same grid for each of these tables, unchecked.

        They are a family: one spline holds all their smiles, so that they can be read together.
        """
        count, grid = len(self.expiries), {"expiries": self.expiries, "strikes": self.strikes}

        def made(**given: Any) -> Surface:
            vars(surface := Surface.__new__(Surface)).update(grid | given)
            return surface

        cubics = self._cubics_of(vols.reshape(-1, self.strikes.size), np.tile(self.expiries, len(vols)))
        family, spans = (
            made(vols=self.vols, _cubics=cubics),
            (slice(k * count, (k + 1) * count) for k in range(len(vols))),
        )
        return [
            made(
                vols=own,
                _cubics=cubics[..., span],
                _wings=[each[:, span] for each in family._wings],
                _family=(family, span.start),
            )
            for own, span in zip(vols, spans, strict=True)
        ]

    def _holder(self) -> tuple[Surface, int]:
        """Return the surface that holds this one's smiles, and the place of the first among its own."""
        return vars(self).get("_family", (self, 0))

    def __repr__(self) -> str:
        spans = (f"{len(axis)} from {axis[0]:.4g} to {axis[-1]:.4g}" for axis in (self.expiries, self.strikes))
        return "Surface(expiries: {}, strikes: {})".format(*spans)

    def _check_grid(self) -> None:
        for name, allowed in (("expiries", checks.LATER_TIME), ("strikes", checks.POSITIVE)):
            axis = np.atleast_1d(to_host(checks.checked(name, getattr(self, name), allowed)))
            if axis.ndim != 1 or not axis.size:
                raise InvalidInput(f"{name} has shape {axis.shape}, but must be a sequence of one or more")
            before = np.append(0, axis[:-1])
            checks.reject(name, axis <= before * (1 + 1e-9), axis, "above the one before it, {!r}", before)
            self._keep(name, axis)
        vols, shape = (
            to_host(checks.checked("vols", self.vols, checks.POSITIVE)),
            (self.expiries.size, self.strikes.size),
        )
        if np.shape(vols) != shape or vols.size > MOST_VOLS:
            raise InvalidInput(
                f"vols has shape {np.shape(vols)}, but must have a row for each expiry and a column for each strike, "
                f"{shape}, and at most {MOST_VOLS:,} entries"
            )
        self._keep("vols", vols)

    def _refuse_calendars(self) -> None:
        """Refuse a total variance that falls at constant moneyness, however far the forward may move between expiries.

        A surface knows no forward. Whatever some forward would explain is left for the market to judge.
        """
        x, variances = np.log(self.strikes), self.vols**2 * self.expiries[:, None]
        moved = x + np.linspace(-1, 1, 2 * TRIAL_FORWARDS - 1)[:, None] * (x[-1] - x[0])
        is_on_grid = (moved > x[0] - 1e-9) & (moved < x[-1] + 1e-9)
        for row in np.flatnonzero((variances[1:] < variances[:-1]).any(axis=1)):
            later = self._inside(moved.clip(x[0], x[-1]).ravel(), np.full(moved.size, row + 1))[0].reshape(moved.shape)
            if (later / variances[row]).min(axis=1, where=is_on_grid, initial=np.inf).max() < 1 - 1e-3:
                (early, late), k = self.expiries[row : row + 2], (variances[row + 1] / variances[row]).argmin()
                raise InvalidInput(
                    f"vols[{row + 1}, {k}] gives a calendar arbitrage: at strike {self.strikes[k]:g}, the total "
                    f"variance falls from {variances[row, k]:.6g} at expiry {early:g} to {variances[row + 1, k]:.6g} "
                    f"at {late:g}"
                )

    def _refuse_butterflies(self) -> None:
        """Refuse prices that are not convex at the grid's own strikes, whatever the forward."""
        if self.strikes.size < 3:
            return
        low, high = np.log(self.strikes[[0, -1]])
        forwards = np.exp((low + high) / 2 + (high - low) * np.linspace(-1, 1, TRIAL_FORWARDS))[:, None]
        for row, deviations in enumerate(self.vols * np.sqrt(self.expiries)[:, None]):
            if _butterflies(self.strikes, deviations, forwards[[TRIAL_FORWARDS // 2]]).min() >= LEAST_BUTTERFLY:
                continue
            butterflies = _butterflies(self.strikes, deviations, forwards)
            if butterflies.min(axis=1).max() < LEAST_BUTTERFLY:
                k = 1 + butterflies.max(axis=0).argmin()
                raise InvalidInput(
                    f"vols[{row}, {k}] gives a butterfly arbitrage: at expiry {self.expiries[row]:g}, calls are not "
                    f"convex in the strike around {self.strikes[k]:g}. fit_surface smooths noisy quotes"
                )

    @cached_property
    def _cubics(self) -> Array:
        """The cubics of log total variance in log strike, with the axes (power, falling; cell; expiry)."""
        return self._cubics_of(self.vols, self.expiries)

    def _cubics_of(self, vols: Array, expiries: Array) -> Array:
        from scipy.interpolate import CubicSpline

        logs = np.log(vols**2 * expiries[:, None])
        if self.strikes.size == 1:
            return np.concatenate([np.zeros((3, 1, len(logs))), logs.T[None]])
        return CubicSpline(np.log(self.strikes), logs.T).c

    def _inside(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        xp, knots = namespace(x), np.log(self.strikes)
        cell = np.clip(np.searchsorted(xp.asarray(knots), x) - 1, 0, self._cubics.shape[1] - 1)
        (a, b, c, d), h = xp.asarray(self._cubics)[:, cell, rows], x - xp.asarray(knots)[cell]
        variance, slope = np.exp(d + h * (c + h * (b + h * a))), c + h * (2 * b + 3 * h * a)
        return variance, variance * slope, variance * (2 * b + 6 * h * a + slope * slope)

    @cached_property
    def _wings(self) -> list[Array]:
        """For each side: every forward variance at the last strike, and its slope outwards."""
        wings = []
        for side, end in zip((-1, 1), np.log(self.strikes[[0, -1]]), strict=True):
            totals = np.array(self._inside(np.full(1, end), np.arange(self._cubics.shape[2]))[:2])
            level, slope = np.diff(totals.reshape(2, -1, len(self.expiries)), prepend=0).reshape(2, -1)
            wings.append(np.stack([level, side * slope]))
        return wings

    @cached_property
    def spline(self) -> tuple[Array, Array, Array]:
        """The surface as kernels read it: its log-strikes, its cubics by expiry and span, and its wings by expiry."""
        knots = np.log(self.strikes).repeat(1 + (self.strikes.size == 1))
        return knots, np.ascontiguousarray(self._cubics.T), np.concatenate(self._wings).T.copy()

    def _total_variance(self, x: Array, rows: Array) -> Array:
        """Return the total variance and its two derivatives by the log-strike `x`, at these of the expiries.

        Both have one length.
        """
        low, high = np.log(self.strikes[[0, -1]]).tolist()
        result = np.stack(self._inside(np.clip(x, low, high), rows))
        for side, end, edge in zip((-1, 1), (low, high), self._wings, strict=True):
            if (beyond := np.flatnonzero(side * (x - end) > 0)).size:
                distance, own, total = side * (x[beyond] - end), rows[beyond], namespace(x).zeros((3, beyond.size))
                ends, first = namespace(x).asarray(edge), own - own % len(self.expiries)
                for row in range(int((own - first).max()) + 1):
                    level, slope = ends[:, first + row]
                    total += np.stack(wing(level, slope, distance, side)) * (own >= first + row)
                result[:, beyond] = total
        return result

    def smiles(self, x: Array) -> Array:
        """Return the total variance and its two derivatives by the strike's logarithm: (derivative, expiry, point)."""
        rows, points = np.indices((len(self.expiries), len(x))).reshape(2, -1)
        return self._total_variance(x[points], rows).reshape(3, len(self.expiries), len(x))

    def weights(self, times: Array) -> tuple[Array, Array, Array, Array]:
        """Return the two expiries around each time, and the weight of each. Total variance is linear in time."""
        expiries = namespace(times).asarray(self.expiries)
        passed = np.searchsorted(expiries, times)
        early, late = np.maximum(passed - 1, 0), np.minimum(passed, len(self.expiries) - 1)
        start, is_between = expiries[early], early < late
        share = np.where(is_between, times - start, times) / (expiries[late] - start * is_between)
        return early, late, is_between * (1 - share), share

    def vol(self, strike: Numbers, expiry: Numbers) -> Any:
        """Return the implied volatility at any strikes and expiries, which broadcast."""
        given = {
            "strike": checks.checked("strike", strike, checks.POSITIVE),
            "expiry": checks.checked("expiry", expiry, checks.TIME_AHEAD),
        }
        shape, xp = checks.broadcast_shape(given), namespace(*given.values())
        strike, expiry = ((xp.zeros(shape) + xp.asarray(value)).reshape(-1) for value in given.values())
        vols = self._vols(strike, expiry)
        return vols.reshape(shape) if shape else float(vols[0])

    def _vols(self, strikes: Array, expiries: Array, first: Any = 0) -> Array:
        x, times = np.log(strikes), np.maximum(expiries, self.expiries[0])
        early, late, early_share, late_share = self.weights(times)
        early, late = (self._total_variance(x, first + rows)[0] for rows in (early, late))
        return np.sqrt(np.maximum(early_share * early + late_share * late, 0) / times)


def vols_on(surfaces: Sequence[Surface], numbers: Array, strikes: Array, expiries: Array) -> Array:
    """Return the implied volatility at each of these points, on the surface that it numbers from 1, or 0 for none."""
    xp, families = namespace(strikes), dict[Surface, int]()
    places = [(families.setdefault(held, len(families) + 1), first) for held, first in map(Surface._holder, surfaces)]
    (family, first), vols = xp.asarray([(0, 0), *places])[numbers.astype(np.int64)].T, xp.zeros(len(numbers))
    holders = [None, *families]
    for rows in groups(family):
        if held := holders[int(family[rows[0]])]:
            vols[rows] = held._vols(strikes[rows], expiries[rows], first[rows])
    return vols


def _butterflies(strikes: Array, deviations: Array, forwards: Array) -> Array:
    """Return each inner strike's butterfly over its price under a flat volatility, with a row for each forward."""
    from scipy.special import log_ndtr

    sign, weight = np.where(strikes[1:-1] > forwards, 1, -1), np.diff(strikes)[1:] / (strikes[2:] - strikes[:-2])

    def log_price(strike: Array, deviation: Array) -> Array:
        """Return Black's formula, in logarithms so that no tail underflows."""
        d1 = np.log(forwards / strike) / deviation + deviation / 2
        asset, cash = np.log(forwards) + log_ndtr(sign * d1), np.log(strike) + log_ndtr(sign * (d1 - deviation))
        return np.maximum(asset, cash) + np.log(-np.expm1(-np.abs(asset - cash)))

    def butterfly(below: Array, above: Array) -> Array:
        body = log_price(strikes[1:-1], deviations[1:-1])
        left, right = (
            np.minimum(log_price(*wing) - body, 50) for wing in ((strikes[:-2], below), (strikes[2:], above))
        )
        return weight * np.expm1(left) + (1 - weight) * np.expm1(right)

    with np.errstate(all="ignore"):
        return np.nan_to_num(butterfly(deviations[:-2], deviations[2:]) / butterfly(deviations[1:-1], deviations[1:-1]))


def wing(level: Any, slope: Any, distance: Array, side: Any) -> tuple[Array, Array, Array]:
    """Return a forward variance and its two derivatives, this far past the last strike.

    A fall fades, so that the variance keeps its sign and a wing adds no calendar arbitrage.
    """
    fading = FALLING_WING * np.maximum(-slope, 0) / np.maximum(level, 1e-12)
    share = 1 / (1 + fading * distance)
    return level + slope * distance * share, side * slope * share**2, -2 * fading * slope * share**3


def density_ratio(moneyness: Array, variance: Array, slope: Array, curvature: Array) -> Array:
    """Return the smile's density over the lognormal one at the same volatility: Gatheral's g."""
    return (1 - moneyness * slope / (2 * variance)) ** 2 - slope * slope * (1 / variance + 1 / 4) / 4 + curvature / 2


def deviations_at(surfaces: Sequence[Surface], strikes: Array) -> Array:
    """Return each surface's log-deviation at its strike after a year, or at its last expiry if that is sooner."""
    times = np.minimum([surface.expiries[-1] for surface in surfaces], 1.0)
    return vols_on(surfaces, np.arange(1, len(surfaces) + 1), strikes, times) * times**0.5
