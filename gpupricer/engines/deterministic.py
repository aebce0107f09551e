"""Trades with no randomness left: the payoff along the one path that the spot can take."""

from __future__ import annotations

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts.kinds import Kind, by_kind, kind_of
from gpupricer.dates.timeline import Timeline, plannable, timeline
from gpupricer.engines.exercise import exercise_now, payoff_at
from gpupricer.engines.greeks import Bumps
from gpupricer.engines.job import Values
from gpupricer.engines.montecarlo.numpy_forms.payoff import Memory
from gpupricer.models.mixed import log_deviation
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise


class _Walk:
    """The state of each trade along its path."""

    def __init__(self, trades: Trades, kind: Kind, dates: Timeline) -> None:
        self.trades, self.payoff, self.dates = trades, kind.payoff, dates
        traced = kind.payoff.traced(not (kind.european or kind.payoff.profile))
        terms, self.ladder, self.dated = (
            kind.payoff.table(traced, name, trades, dates if name == "dated" else None, False).T
            for name in ("terms", "ladder", "dated")
        )
        self.memory = Memory(traced.program, False, terms, terms[: traced.program.sizes.states])
        self.paid = trades.xp.zeros(trades.size)
        self.spot, self.discount = trades.spot, trades.xp.ones(trades.size)
        self.alive = trades.xp.ones(trades.size, bool)
        self.active = trades.lower_in + trades.upper_in == 0
        self.discount_at_hit = trades.xp.zeros(trades.size)
        self.best_exercise = trades.xp.full(trades.size, -np.inf)
        self.continuous = trades.monitoring == 0
        self.american = trades.exercise == Exercise.AMERICAN
        self._follow(self.continuous)

    def _offer(self, allowed: Array, value: Array) -> None:
        self.best_exercise = np.where(allowed, np.fmax(self.best_exercise, self.paid + value), self.best_exercise)

    def _exercise(self, allowed: Array, period: int) -> None:
        if sizes := self.memory.program.sizes.basis + self.memory.program.sizes.learned:
            given = {"level": self.spot, "variance": 0.0, "dated": self.dated[:, period], "learned": np.zeros(sizes)}
            value = self.memory.run("decide", **given)[0]
        else:
            value = payoff_at(self.trades, self.spot)
        self._offer(allowed & self.alive & self.active, self.discount * value)

    def drift(self, length: Array, rate: Array, dividend_yield: Array, dormant: Array) -> None:
        trades, growth = self.trades, rate - dividend_yield
        level = np.where(growth > 0, trades.upper, trades.lower)
        touch = np.where(self.continuous & ~dormant & (growth != 0), np.log(level / self.spot) / growth, np.inf)
        touches, is_in = touch <= length, np.where(growth > 0, trades.upper_in, trades.lower_in) > 0
        dies, wakes = touches & ~is_in & self.alive, touches & is_in

        # The discounted payoff peaks at an end, at its one turning point, or on passing the strike.
        start, stop = np.where(wakes & ~self.active, touch, 0), np.where(dies, touch, length)
        self.active |= wakes
        turn = np.log(rate * trades.strike / (dividend_yield * self.spot)) / growth
        passes = (np.log(trades.strike / self.spot) + 1e-13 * trades.sign) / growth
        for time in (start, stop, turn, passes) if self.american.any() else ():
            time = np.clip(np.where(np.isnan(time), 0, time), start, stop)
            value = self.discount * np.exp(-rate * time) * payoff_at(trades, self.spot * np.exp(growth * time))
            self._offer(self.american & self.alive & self.active, value)

        self.discount_at_hit = np.where(dies, self.discount * np.exp(-rate * stop), self.discount_at_hit)
        self.alive &= ~dies
        self.spot, self.discount = self.spot * np.exp(growth * length), self.discount * np.exp(-rate * length)
        self._follow(self.continuous)

    def _follow(self, watched: Array) -> None:
        if self.payoff.extreme:
            self.memory.on_date(self.spot, where=watched)

    def pass_date(self, period: int) -> None:
        dates = self.dates
        trades, keeps, cash = self.trades, dates.keeps[:, period], dates.cash[:, period]
        self._exercise(dates.exercisable[:, period] & ((keeps != 1) | (cash != 0)) & bool(self.payoff.profile), period)
        self.spot = np.maximum(self.spot * keeps - cash, 0)
        watched = (self.continuous & ~dates.dormant[:, period]) | dates.observed[:, period]
        below, above = watched & (self.spot <= trades.lower) & (trades.lower > 0), watched & (self.spot >= trades.upper)
        dies = self.alive & ((below & (trades.lower_in == 0)) | (above & (trades.upper_in == 0)))
        self.discount_at_hit = np.where(dies, self.discount, self.discount_at_hit)
        self.alive &= ~dies
        self.active |= (below & (trades.lower_in > 0)) | (above & (trades.upper_in > 0))
        self._follow(watched)
        for count in range(int(dates.fixings[:, period].max())):  # at expiry, all that are left fall together
            is_due = dates.fixings[:, period] > count
            self.paid += np.where(
                is_due, self.discount * self.memory.on_date(self.spot, self.dated[:, period], is_due), 0
            )
        self._exercise(dates.exercisable[:, period] | self.american, period)

    def value(self) -> Array:
        trades, payoff = self.trades, self.memory.at_expiry(self.spot, self.ladder)
        knocks_out = ((trades.lower > 0) & (trades.lower_in == 0)) | ((trades.upper < np.inf) & (trades.upper_in == 0))
        lived = self.paid + self.discount * np.where(self.active, payoff, trades.rebate * ~knocks_out)
        died = trades.rebate * np.where(trades.rebate_at_hit > 0, self.discount_at_hit, self.discount)
        return np.maximum(np.where(self.alive, lived, died), self.best_exercise)


def _value(trades: Trades) -> Array:
    dates = timeline(trades)
    walk = _Walk(trades, kind_of(trades), dates)
    for period in range(dates.ends.shape[1]):
        walk.drift(*(table[:, period] for table in (dates.lengths, dates.rate, dates.dividend_yield, dates.dormant)))
        walk.pass_date(period)
    return walk.value()


def _price(trades: Trades, with_greeks: bool) -> Values:
    values = Values(_value(trades), trades.spot * log_deviation(trades))
    if with_greeks:
        bumps, zero, lives = Bumps(trades, _value, 1e-2), trades.xp.zeros(trades.size), trades.expiry > 0
        theta, rho = np.where(lives, np.stack([bumps.theta(timeline(trades).ends[:, 0] * 1e-3), bumps.rho()]), 0)
        values.greeks = np.stack([bumps.delta_and_gamma()[0], zero, zero, theta, rho])
        values.greek_errors = 1e-7 * np.abs(values.greeks)
    exercise_now(trades, values)
    return values


def price(trades: Trades, with_greeks: bool) -> Values:
    if trades.script and trades.xp is not np:  # its functions run here as array code, and may be SciPy's
        return price(trades.moved_to(np), with_greeks).moved(trades.xp.asarray)
    values = Values.zeros(trades.size, with_greeks, trades.xp)
    for _, alike in by_kind(trades):
        alike = trades.xp.arange(trades.size) if alike is None else alike
        for rows in plannable(trades.take(alike)):
            values.put(alike[rows], _price(trades.take(alike[rows]), with_greeks))
    return values
