"""Each expiry's forward F and discount factor D, from put-call parity: call − put = D (F − strike)."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from gpupricer.base.arrays import Array, groups
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput
from gpupricer.quotes.inversion import invert
from gpupricer.quotes.market_quotes import Quotes, is_vanilla
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.valuation.dispatch import price_trades

NO_PAIRS = "no expiry of this underlying has a call and a put quoted at one strike, so parity gives no forward"
NEAR_THE_SPOT, FEWEST_STRIKES, MOST_STRIKES = 0.1, 5, 400
_CONTRACT = ("sign", "spot", "strike", "expiry", "rate", "dividend_yield", "exercise", "exercise_times")
USUAL_SPREAD, WIDEST_SPREAD = 4, 12
"""These are multiples of a narrow spread.

Past the first a pair weighs less, and past the second it is left out as stale.
"""
DISCOUNT_ERROR = 0.01
"""A discount factor whose standard error is above this gives way to the rate."""


class _Pairs(NamedTuple):
    """The strikes of one expiry, near the money, that have both a call and a put."""

    strike: Array
    difference: Array
    spread: Array
    rows: Array
    """The rows of all their quotes."""


def on_forwards(trades: Trades, forward: Array, discount: Array) -> Trades:
    """Return the trades with the rate and the yield that give these, and no dividends, which the forward allows for
    already.
    """
    years = np.where(trades.expiry > 0, trades.expiry, np.inf)
    rate = -np.log(discount) / years
    flat = dict.fromkeys(("rate_curve", "yield_curve", "dividends"), 0.0)
    return trades.replace(rate=rate, dividend_yield=rate - np.log(forward / trades.spot) / years, **flat)


def _tight_spread(spreads: Array) -> float:
    """Return a spread that counts as narrow, or infinity. It is not the narrowest, which may be so by chance."""
    known = np.sort(spreads[spreads > 0])
    return float(known[:3][-1] if known.size > 3 else known[:2][-1]) if known.size else np.inf


def _pairs(trades: Trades, prices: Array, spreads: Array, rows: Array) -> _Pairs:
    rows = rows[np.isfinite(prices[rows])]
    strike, place = np.unique(trades.strike[rows], return_inverse=True)

    def mean(values: Array, sign: int) -> Array:
        is_this = trades.sign[rows] == sign
        return np.bincount(place, values[rows] * is_this, len(strike)) / np.bincount(place, is_this, len(strike))

    difference = mean(prices, 1) - mean(prices, -1)
    spread = mean(spreads, 1) + mean(spreads, -1)
    both = np.flatnonzero(np.isfinite(difference))
    if both.size:
        money = np.median(strike[both[np.argsort(np.abs(difference[both]))[:3]]])
        spot = np.median(trades.spot[rows])
        is_american = trades.exercise[rows].any()  # away from the money, one of each pair is mostly early exercise
        distance = np.abs(strike[both] / (spot if abs(spot / money - 1) < 0.2 and not is_american else money) - 1)
        count = np.clip((distance <= NEAR_THE_SPOT).sum() * (not is_american), FEWEST_STRIKES, MOST_STRIKES)
        both = np.sort(both[np.argsort(distance, kind="stable")[:count]])
        both = both[spread[both] <= WIDEST_SPREAD * _tight_spread(spread[both])]
    return _Pairs(strike[both], difference[both], spread[both], rows[np.isin(place, both)])


def _line(pairs: _Pairs, expiry: float) -> tuple[float, float]:
    """Return the forward and the discount factor by weighted least squares, or NaN if the quotes do not settle them.

    Stale quotes are those far from Theil and Sen's line, whose slope is the median of all slopes.
    """
    strike, difference = pairs.strike, pairs.difference
    if len(strike) < 2:
        return np.nan, np.nan
    low, high = np.triu_indices(len(strike), 1)
    level = difference - strike * np.median((difference[high] - difference[low]) / (strike[high] - strike[low]))
    apart = np.abs(level - np.median(level))
    kept = apart <= 6 * np.median(apart) + pairs.spread / 4 + 1e-12 * strike
    weights = np.maximum(pairs.spread[kept] / (USUAL_SPREAD * _tight_spread(pairs.spread[kept])), 1) ** -2
    middle, level = (np.average(column[kept], weights=weights) for column in (strike, difference))
    x, y = (strike[kept] - middle) * np.sqrt(weights), (difference[kept] - level) * np.sqrt(weights)
    discount = -(x @ y) / (x @ x)
    error = np.sqrt(((y + discount * x) ** 2).sum() / max(len(x) - 2, 1) / (x @ x))
    if 5e-4 < discount < 11e-4 and error < discount / 20:
        raise InvalidInput("parity shows strikes of 1,000 times their size: give --set spot=VALUE to have them scaled")
    if not (error < DISCOUNT_ERROR and -0.01 - 0.05 * expiry < -np.log(discount) < 0.01 + 0.6 * expiry):
        return np.nan, np.nan
    return middle + level / discount, discount


def _solve(trades: Trades, expiries: list[Array], pairs: list[_Pairs], has_rate: bool) -> Array:
    """Return the spot, forward and discount factor of each trade.

    An expiry that parity leaves open follows its neighbours.
    """
    first = np.array([rows[0] for rows in expiries])
    years, is_american = np.maximum(trades.expiry[first], 1e-12), trades.exercise[first] > 0
    forward, discount = np.array([_line(each, time) for each, time in zip(pairs, years, strict=True)]).T
    is_open, rate = np.isnan(discount) | is_american, flattened(trades).rate[first]
    if (is_known := ~is_open & (years > 0.02)).any() and not has_rate:
        rate = np.interp(years, years[is_known], (-np.log(discount) / years)[is_known])
    elif (is_open & (years > 0.02)).any() and not has_rate and any(each.rows.size for each in pairs):
        cause = (
            "early exercise hides the discount factors" if is_american.any() else "the quotes settle no discount factor"
        )
        warnings.warn(f"{cause}, so the rate is 0: give --set rate=VALUE", stacklevel=2)
    discount[is_open] = np.exp(-rate * years)[is_open]
    for k in np.flatnonzero(is_open).tolist():
        forward[k] = np.median(pairs[k].strike + pairs[k].difference / discount[k]) if len(pairs[k].strike) else np.nan

    result, is_found = np.full((3, trades.size), np.nan), forward > 0
    if is_found.any():
        result[0] = np.where(np.isnan(trades.spot), (forward * discount)[is_found][0], trades.spot)
        spot, is_guide = result[0, first], is_found & (years >= min(years[is_found][-1], 0.02))
        carry = np.interp(years, years[is_guide], (np.log(forward / spot) / years)[is_guide])
        forward = np.where(is_found, forward, spot * np.exp(carry * years))
        for k, rows in enumerate(expiries):
            result[1:, rows] = [[forward[k]], [discount[k]]]
    return result


def _forwards_from_coins(trades: Trades, prices: Array, expiries: list[Array]) -> Array:
    """Return the forwards of options that are paid in their own coin.

    Premiums in a coin that earns nothing show the forward alone: call − put = 1 − strike / F.
    """
    forward = np.full(trades.size, np.nan)
    for rows in expiries:
        with np.errstate(all="ignore"):
            pairs = _pairs(trades, prices, 0 * prices, rows)
            forward[rows] = np.median(pairs.strike / (1 - pairs.difference)) if pairs.rows.size else np.nan
    return forward


def implied(trades: Trades, quotes: Quotes, maturity: Array, has_rate: bool, job: Job) -> Array:
    """Return rows of spots, forwards and discount factors, for the trades of one underlying that were quoted together.

    `maturity` tells the expiries apart. A spot that is NaN becomes the first expiry's discounted forward.
    """
    expiries, premiums = list(groups(maturity)), np.zeros(trades.size)
    if trades.foreign.any() and np.isnan(trades.spot).all():
        trades = trades.replace(spot=_forwards_from_coins(trades, quotes.price, expiries))
    unit = np.where(trades.foreign > 0, trades.spot, 1)
    prices, spreads = (
        np.where(is_vanilla(trades), quotes.price * unit, np.nan),
        np.nan_to_num((quotes.ask - quotes.bid) * unit),
    )
    with np.errstate(all="ignore"):
        # Parity holds once early exercise is taken out, which needs the forward: a few rounds settle both.
        for _ in range(4):
            pairs = [_pairs(trades, prices - premiums, np.abs(spreads), rows) for rows in expiries]
            spot, forward, discount = result = _solve(trades, expiries, pairs, has_rate)
            rows = np.concatenate([each.rows for each in pairs])
            if not (rows := rows[(trades.exercise[rows] > 0) & np.isfinite(forward[rows])]).size:
                break
            near = on_forwards(trades.replace(spot=spot), forward, discount).take(rows)
            near = Trades(near.size, {name: near.raw(name) for name in _CONTRACT}, near.lists)
            vols = invert(near, prices[rows], job).vol
            europeans = near.replace(exercise=0.0, exercise_times=0.0, vol=np.nan_to_num(vols))
            premiums[rows] = np.where(vols > 0, prices[rows] - price_trades(europeans, None, job).values.price, 0)
    return result
