"""Trades with no randomness left: the payoff along the one path that the spot can take."""

from __future__ import annotations

import numpy as np

from gpupricer.core import curves
from gpupricer.core.arrays import Array
from gpupricer.core.timeline import Timeline, plannable, timeline
from gpupricer.core.trades import Exercise, Payoff, Trades
from gpupricer.engines.exercise import exercise_now, payoff_at
from gpupricer.engines.greeks import Bumps
from gpupricer.engines.job import Values


class _Walk:
    """The state of each trade along its path."""

    def __init__(self, trades: Trades) -> None:
        self.trades = trades
        self.spot, self.discount = trades.spot, np.ones(trades.size)
        self.alive = np.ones(trades.size, bool)
        self.active = trades.lower_in + trades.upper_in == 0
        self.discount_at_hit = np.zeros(trades.size)
        self.best_exercise = np.full(trades.size, -np.inf)
        self.continuous = trades.monitoring == 0
        self.american = trades.exercise == Exercise.AMERICAN
        self.lowest, self.highest = np.where(trades.past_extreme > 0, trades.past_extreme, np.inf), trades.past_extreme
        self._follow(self.continuous)
        self.sum = trades.past_fixings * trades.past_average
        self.log_sum = trades.past_fixings * np.log(trades.past_average)
        self.count = trades.past_fixings

    def _offer(self, allowed: Array, value: Array) -> None:
        self.best_exercise = np.where(allowed, np.fmax(self.best_exercise, value), self.best_exercise)

    def _exercise(self, allowed: Array) -> None:
        self._offer(allowed & self.alive & self.active, self.discount * payoff_at(self.trades, self.spot))

    def drift(self, length: Array, rate: Array, dividend_yield: Array) -> None:
        trades, growth = self.trades, rate - dividend_yield
        level = np.where(growth > 0, trades.upper, trades.lower)
        touch = np.where(self.continuous & (growth != 0), np.log(level / self.spot) / growth, np.inf)
        touches, is_in = touch <= length, np.where(growth > 0, trades.upper_in, trades.lower_in) > 0
        dies, wakes = touches & ~is_in & self.alive, touches & is_in

        # The discounted payoff peaks at an end, at its one turning point, or on passing the strike.
        start, stop = np.where(wakes & ~self.active, touch, 0), np.where(dies, touch, length)
        self.active |= wakes
        turn = np.log(rate * trades.strike / (dividend_yield * self.spot)) / growth
        passes = (np.log(trades.strike / self.spot) + 1e-13 * trades.sign) / growth
        for time in (start, stop, turn, passes) if self.american.any() else ():
            time = np.clip(np.nan_to_num(time), start, stop)
            value = self.discount * np.exp(-rate * time) * payoff_at(trades, self.spot * np.exp(growth * time))
            self._offer(self.american & self.alive & self.active, value)

        self.discount_at_hit = np.where(dies, self.discount * np.exp(-rate * stop), self.discount_at_hit)
        self.alive &= ~dies
        self.spot, self.discount = self.spot * np.exp(growth * length), self.discount * np.exp(-rate * length)
        self._follow(self.continuous)

    def _follow(self, watched: Array) -> None:
        self.lowest = np.where(watched, np.minimum(self.lowest, self.spot), self.lowest)
        self.highest = np.where(watched, np.maximum(self.highest, self.spot), self.highest)

    def pass_date(self, dates: Timeline, period: int) -> None:
        trades, keeps, cash = self.trades, dates.keeps[:, period], dates.cash[:, period]
        self._exercise(dates.exercisable[:, period] & ((keeps != 1) | (cash != 0)))
        self.spot = np.maximum(self.spot * keeps - cash, 0)
        watched = self.continuous | dates.observed[:, period]
        below, above = watched & (self.spot <= trades.lower) & (trades.lower > 0), watched & (self.spot >= trades.upper)
        dies = self.alive & ((below & (trades.lower_in == 0)) | (above & (trades.upper_in == 0)))
        self.discount_at_hit = np.where(dies, self.discount, self.discount_at_hit)
        self.alive &= ~dies
        self.active |= (below & (trades.lower_in > 0)) | (above & (trades.upper_in > 0))
        self._follow(watched)
        fixings = dates.fixings[:, period]
        self.sum, self.count = self.sum + fixings * self.spot, self.count + fixings
        self.log_sum = self.log_sum + fixings * np.log(np.maximum(self.spot, 1e-300))
        self._exercise(dates.exercisable[:, period] | self.american)

    def value(self) -> Array:
        trades, is_call = self.trades, self.trades.sign > 0
        so_far = np.where(trades.strike > 0, trades.strike, np.nan)
        floating = np.where(
            is_call, self.spot - np.fmin(self.lowest, so_far), np.fmax(self.highest, so_far) - self.spot
        )
        underlying = np.select(
            [trades.payoff == kind for kind in (Payoff.ASIAN, Payoff.GEOMETRIC_ASIAN, Payoff.LOOKBACK)],
            [self.sum / self.count, np.exp(self.log_sum / self.count), np.where(is_call, self.highest, self.lowest)],
            self.spot,
        )
        payoff = np.where(trades.payoff == Payoff.FLOATING_LOOKBACK, floating, payoff_at(trades, underlying))
        knocks_out = ((trades.lower > 0) & (trades.lower_in == 0)) | ((trades.upper < np.inf) & (trades.upper_in == 0))
        lived = self.discount * np.where(self.active, payoff, trades.rebate * ~knocks_out)
        died = trades.rebate * np.where(trades.rebate_at_hit > 0, self.discount_at_hit, self.discount)
        return np.maximum(np.where(self.alive, lived, died), self.best_exercise)


def _value(trades: Trades) -> Array:
    dates, walk = timeline(trades), _Walk(trades)
    for period in range(dates.ends.shape[1]):
        walk.drift(dates.lengths[:, period], dates.rate[:, period], dates.dividend_yield[:, period])
        walk.pass_date(dates, period)
    return walk.value()


def price(trades: Trades, with_greeks: bool) -> Values:
    values = Values.zeros(trades.size, with_greeks)
    for rows in plannable(trades):
        part, greeks = trades.take(rows), None
        value = _value(part)
        if with_greeks:
            bumps, zero, lives = Bumps(part, _value, 1e-2), np.zeros(part.size), part.expiry > 0
            theta = np.where(lives, bumps.theta(timeline(part).ends[:, 0] * 1e-3), 0)
            greeks = np.stack([bumps.delta_and_gamma()[0], zero, zero, theta, np.where(lives, bumps.rho(), 0)])
        values.put(rows, Values(value, part.spot * curves.deviation(part), greeks))
    exercise_now(trades, values)
    return values
