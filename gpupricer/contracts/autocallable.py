"""Notes that pay coupons, end early if their assets stand high enough, and lose capital if one falls far."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers, is_array, to_host
from gpupricer.base.checks import FINITE, NON_NEGATIVE, POSITIVE
from gpupricer.base.fields import YES_OR_NO, Unit, Value, declare
from gpupricer.contracts.interface import Payoff, columns
from gpupricer.contracts.option import KnockIn, Option
from gpupricer.dates.timeline import Timeline
from gpupricer.errors import InvalidInput
from gpupricer.tracing import Functions
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import On

_new = partial(declare, is_new=True)
INITIAL = _new("initial", POSITIVE, "the spot that performance is measured from", default=1.0, required=True)
COUPON = _new("coupon", FINITE, "what a date pays, as a share of the notional", Unit.RATE, required=True)
COUPON_BARRIER = _new("coupon_barrier", NON_NEGATIVE, "the least performance that earns it", Unit.VOL, required=True)
PROTECTION = _new(
    "protection", NON_NEGATIVE, "the least final performance that loses no capital", Unit.VOL, required=True
)
MEMORY = _new("memory", YES_OR_NO, "whether a coupon also pays those missed")
MISSED_COUPONS = _new("missed_coupons", checks.PAST_DATE_COUNT, "how many are missed so far")
PUT_STRIKE = _new("put_strike", POSITIVE, "what the final performance is divided by, in a loss", Unit.VOL, 1.0)
IS_WATCHED = declare("watches_protection", YES_OR_NO, "whether `protection` is watched before the end", headers=None)
NEVER = 1e30
"""A performance that is never reached."""
_FIELDS = (
    INITIAL,
    COUPON,
    COUPON_BARRIER,
    PROTECTION,
    MEMORY,
    MISSED_COUPONS,
    PUT_STRIKE,
    IS_WATCHED,
)


@dataclass(frozen=True, eq=False)
class Autocallable(Value):
    """A note of notional 1, on the worst performance (spot over `initial`) among its assets.

    On each date it pays `coupon` if that is at least `coupon_barrier`. Then, if it is at least `call_barrier`, it pays
    1 and ends. If never called, it pays 1 on the last date, or, if the performance is below `protection`, the
    performance over `put_strike`.

    Parameters
    ----------
    dates : sequence
        Rising, in years or as durations. With a row for each trade, notes may have different ones.
    initial : array_like
        Under `Correlated`, the assets are its last axis.
    coupon, coupon_barrier, protection : array_like
    call_barrier : array_like
        A last axis as long as `dates` has one for each date. It is `inf` on a date with no call.
    memory : array_like of bool
        Whether a coupon also pays those that were missed since the last one.
    put_strike : array_like
    knock_in : "continuous" or array_like, optional
        When else `protection` is watched: all the time, or as an `Option`'s `monitoring` says. Once it has been
        touched, the note loses whatever the final performance lacks of `put_strike`.

    Examples
    --------
    >>> note = gp.Autocallable([0.5, 1, 1.5], 100, coupon=0.04, coupon_barrier=0.7, call_barrier=1, protection=0.6)
    >>> print(gp.price(note, gp.Market(100, 0.03), gp.BlackScholes(0.25)).price.round(2))
    1.02
    """

    dates: Numbers
    initial: Numbers
    coupon: Numbers
    coupon_barrier: Numbers
    call_barrier: Numbers
    protection: Numbers
    memory: Numbers = False
    put_strike: Numbers = 1.0
    knock_in: Any = None

    def __post_init__(self) -> None:
        self._keep("dates", checks.rising_times("dates", self.dates))
        for name in ("initial", "coupon", "coupon_barrier", "protection", "put_strike"):
            self._check(name)
        if isinstance(self.knock_in, str):
            checks.one_of("knock_in", self.knock_in, ("continuous",))
        self._watch()
        self._check("memory", checks.FLAG)
        levels = to_host(checks.checked("call_barrier", self.call_barrier, checks.Range("0 or more", 0, np.inf)))
        self._keep("call_barrier", levels)
        by_date = (
            levels if is_array(levels) and levels.shape[-1] == self.dates.shape[-1] else np.expand_dims(levels, -1)
        )
        try:
            self._keep("_schedule", np.stack(np.broadcast_arrays(self.dates, by_date), axis=-1))
        except ValueError:
            raise InvalidInput(
                f"dates has shape {self.dates.shape} and call_barrier has shape {np.shape(levels)}, "
                "which do not broadcast"
            ) from None

    def _watch(self) -> Option | None:
        """Return an option whose barrier is watched when this note's `protection` is."""
        if self.knock_in is None:
            return None
        monitoring = None if isinstance(self.knock_in, str) else self.knock_in
        try:
            return Option("put", 0, self.dates[..., -1], lower=KnockIn(1), monitoring=monitoring)
        except InvalidInput as error:
            raise InvalidInput(str(error).replace("monitoring", "knock_in")) from None


def with_knock_ins(trades: Trades) -> Trades:
    """Turn each `protection` that is watched into a knock-in barrier on the worst asset, in the first one's money."""
    if not trades.uses(IS_WATCHED.name):
        return trades
    here, first = (trades[IS_WATCHED] > 0) & (trades[PROTECTION] > 0), trades[INITIAL]
    trades = assets.each(trades, lambda asset: asset.replace_where(here, weight=first / asset[INITIAL]))
    barrier = {"lower": trades[PROTECTION] * first, "lower_in": 1.0, "on": On.WORST * (trades.assets > 0)}
    trades = trades.replace_where(here, **barrier, monitors_expiry=1.0)
    return trades.replace_where((trades[IS_WATCHED] > 0) & ~here, monitoring=0.0, watches_protection=0.0)


def _worst(spot: Any, terms: Any) -> Any:
    """Return the logarithm of the performance, which a path has at hand."""
    spots = enumerate(spot if np.ndim(spot) else [spot])
    return reduce(np.minimum, (np.log(each) - terms[f"log_initial {k}"] for k, each in spots))


def _on_date(spot: Any, state: Any, terms: Any) -> Any:
    worst = _worst(spot, terms)
    earns, is_called = (
        worst >= np.log(terms.coupon_barrier) - terms.tie,
        worst >= np.log(terms.call_barrier) - terms.tie,
    )
    paid = state.alive * (np.where(earns, state.owed, 0) + is_called)
    state.owed = np.where(earns, terms.coupon, state.owed + terms.remembered)
    state.alive = np.where(is_called, 0, state.alive)
    return paid + state.alive * terms.repaid


def _at_expiry(spot: Any, state: Any, terms: Any) -> Any:
    """A knock-in weighs all that is paid here. So under one, the last date repays, and this is just the loss."""
    worst = _worst(spot, terms)
    geared = np.minimum(np.exp(worst) / terms.put_strike, terms.most)
    return state.alive * (np.where(worst >= np.log(terms.protection) - TIE, 1, geared) - terms.is_watched)


def _repaid(trades: Trades, dates: Timeline | None) -> Array:
    if dates is None:
        return trades[IS_WATCHED]
    return trades[IS_WATCHED][:, None] * (trades.xp.arange(dates.ends.shape[1]) == dates.periods[:, None] - 1)


def _call_barriers(trades: Trades, dates: Timeline | None) -> Array:
    times, levels = trades.listed("call_times")
    last = trades.list_lengths("call_times")[:, None] - 1
    number = last if dates is None else (times <= 0).sum(axis=1)[:, None] + np.cumsum(dates.fixings, axis=1) - 1
    levels = np.take_along_axis(np.minimum(levels, NEVER), np.clip(number, 0, last).astype(np.int64), axis=1)
    return levels[:, 0] if dates is None else levels


def _ties(trades: Trades, dates: Timeline | None) -> Any:
    """Return the margin by which a tie is settled.

    A date that has come is put a moment ahead. What the spots move in that moment must not settle a tie.
    """
    return TIE if dates is None else TIE + (dates.ends < 1e-6) * 5 * np.sqrt(dates.ends)


def _on_assets(count: int) -> Payoff:
    logs = {
        f"log_initial {k}": lambda trades, k=k: np.log(trades.asset(k).weight * trades.asset(k)[INITIAL])
        for k in range(count)
    }
    return replace(AUTOCALLABLE, terms={**AUTOCALLABLE.terms, **logs})


def _lone_spot(trades: Trades) -> Array:
    each = [
        np.where(trades.assets > k, own.spot / own[INITIAL], np.inf) for k, own in enumerate(trades.assets_in_turn())
    ]
    return trades[INITIAL] * reduce(np.minimum, each)


TIE = 1e-12
"""A performance that rounding leaves this far under a barrier is on it."""
AUTOCALLABLE = Payoff(
    "autocallable",
    Functions(_at_expiry, _on_date),
    columns("coupon", "coupon_barrier", "put_strike")
    | {
        "is_watched": IS_WATCHED.name,
        "protection": lambda trades: trades[PROTECTION] + NEVER * trades[IS_WATCHED],
        "most": lambda trades: 1 + NEVER * (1 - trades[IS_WATCHED]),
        "remembered": lambda trades: trades[COUPON] * trades[MEMORY],
        "log_initial 0": lambda trades: np.log(trades[INITIAL]),
    },
    state={
        "alive": lambda _: 1.0,
        "owed": lambda trades: trades[COUPON] * (1 + trades[MEMORY] * trades[MISSED_COUPONS]),
    },
    by_date={"call_barrier": _call_barriers, "tie": _ties, "repaid": _repaid},
    in_money=True,
    fields=_FIELDS,
    is_continuous=False,
    watches=True,
    notional=lambda _: 1.0,
    is_positive=lambda trades: trades[COUPON] >= 0,
    grows=lambda _: False,
    for_several=_on_assets,
    lone_spot=_lone_spot,
)
