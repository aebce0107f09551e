"""Reads the terms of a chunk's contracts, and marks each row whose terms do not hold together."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base import checks
from gpupricer.base.arrays import SAME_DATE, Array
from gpupricer.base.fields import DEFAULTS, FIXINGS
from gpupricer.base.lists import Lists
from gpupricer.book.parse import hedges, payments, schedules, scripts, settlement, unsupported_terms
from gpupricer.book.parse.cells import Cells
from gpupricer.book.parse.market_sources import MarketSources
from gpupricer.book.parse.market_terms import MarketCells
from gpupricer.book.schema import numbers, words
from gpupricer.book.schema.words import DOWN, IN, OUT, UP
from gpupricer.contracts import PAYOFFS
from gpupricer.contracts.asian import AVERAGE_STRIKE, GEOMETRIC_STRIKE
from gpupricer.contracts.autocallable import AUTOCALLABLE, IS_WATCHED, PUT_STRIKE
from gpupricer.contracts.forward import FORWARD, FUTURE, STOCK
from gpupricer.contracts.forward_start import FORWARD_START
from gpupricer.contracts.interface import Payoff
from gpupricer.contracts.lookback import FLOATING_STRIKE
from gpupricer.contracts.option import MOST_STRIKE_SHARE
from gpupricer.contracts.script import SCRIPTED
from gpupricer.trades.terms import Exercise, On

NAMED_PAYOFFS = [payoff for payoff in PAYOFFS if payoff not in (FORWARD_START, SCRIPTED)]
_PAYOFF_WORDS = {each.name: each.code for each in NAMED_PAYOFFS if not each.is_linear} | words.HEDGES
_NOT_OF_SCRIPTS = (
    "right",
    "strike",
    "on",
    "exercise",
    "exercise_times",
    "lower_barrier",
    "upper_barrier",
    "barrier",
    "knock_out",
    "knock_in",
)
_PAYOFF_FIELDS = tuple(
    dict.fromkeys(field for payoff in PAYOFFS for field in payoff.fields if field.headers is not None)
)


def _latest(numbers: Array, lists: Lists) -> Array:
    """Return the last time in each row's list, or −∞ if it has none."""
    last = np.where(lists.counts > 0, lists.starts + lists.counts - 1, -1)
    return np.append(lists.entries[:, 0], -np.inf)[last][numbers.astype(np.int64)]


class ContractCells(MarketCells):
    past_calls: Any = 0
    fixes_today: Any = np.False_
    """Where an Asian's average is still to take today's spot."""
    looks_back_today: Any = np.False_
    """Where today is one of a lookback's dates."""

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells)
        self.schedules: dict[str, tuple[Array, Lists]] = {}
        """Each row's number among a field's lists of times and days, and those lists."""
        self.days: dict[str, Any] = {}
        """The day of each time that is written as a date."""
        self.from_history: dict[str, Any] = {}
        """The rows that need each part of their past from `--history`."""

    def _needs_past(self, part: str, where: Any, field: str, reason: str | Callable[[int], str]) -> None:
        if self.cells.layout.reading.histories:
            self.from_history[part] = where
        else:
            self.cells.reject(
                where, field, lambda row: f"{reason if isinstance(reason, str) else reason(row)}, or give --history"
            )

    def _valuation(self) -> None:
        cells = self.cells
        if "quote_date" in cells.fields:
            found = cells.notation("quote_date").times(cells.column("quote_date"))
            is_missing = np.isnan(np.broadcast_to(found.moments.day, cells.size))
            cells.reject(is_missing, "quote_date", lambda row: found.reasons.get(row, "but must be a date"))
            cells.start = found.moments

    def _expiry(self) -> Array:
        cells, calendar = self.cells, self.cells.layout.reading.timing
        if not {"expiry", "days_to_expiry"} & set(cells.fields):
            cells.reject(~self._needs_no_expiry, "expiry", "but is required")
            return np.full(cells.size, np.nan)
        if "expiry" not in cells.fields:
            text = numbers.tidy(cells.column("days_to_expiry")).str.replace(r"(?i) ?d(ays?)?$", "")
            days = cells.notation("days_to_expiry").numbers(text).values
            cells.reject(~np.isfinite(days) & ~self._needs_no_expiry, "days_to_expiry", "but must be a count of days")
            return days / calendar.days_in_year + calendar.lead
        found = cells.notation("expiry").times(cells.parsed("expiry"))
        expiry = found._replace(moments=settlement.with_opening_times(cells, found.moments)).years_from(
            cells.start, calendar
        )
        self._check_years_to_run(expiry)
        cells.reject(
            np.isnan(expiry) & (cells.filled("expiry") | ~self._needs_no_expiry),
            "expiry",
            lambda row: found.reasons.get(row, "but is required"),
        )
        cells.reject((expiry < 0) & ~found.is_dated, "expiry", "but must be 0 or more")
        if ((found.moments.day == cells.start.day) & np.isnan(cells.start.time)).any():
            warnings.warn(
                "some trades expire on the valuation date, and are worth just their payoff: to count the hours left, "
                "give a time of day, as in --as-of 2027-01-04T10:30",
                stacklevel=2,
            )
        return expiry

    def _check_years_to_run(self, expiry: Array) -> None:
        """Check that a column of years beside the expiry's date must agree with it, but for the day count."""
        cells, name = self.cells, self.cells.layout.years_column
        if name is not None:
            years = cells.notation("expiry").numbers(cells.frame[name]).values
            cells.reject(
                np.abs(years - np.maximum(expiry, 0)) > 0.02 * expiry + 0.012,
                "expiry",
                lambda row: (
                    f"which is {expiry[row]:.4g} years away, but {name} is {years[row]:g}: check --as-of, "
                    "or choose with --column expiry=HEADER"
                ),
            )

    def _payoffs(self, markets: MarketSources | None) -> None:
        cells, is_script = self.cells, (script := scripts.numbers_of(self.cells)) > 0
        named = dict.fromkeys(cells.layout.reading.named_scripts, SCRIPTED.code)
        payoff = cells.word("payoff", _PAYOFF_WORDS | named, 0.0)
        payoff = payoff if cells.layout.quoted else hedges.found_in(cells, payoff, markets.names if markets else ())
        if np.any(payoff):
            self.columns["payoff"] = payoff
        if is_script.any():
            self.columns["script_number"] = script
            scripts.read_terms(self)
            for field in _NOT_OF_SCRIPTS:
                cells.reject(is_script & cells.filled(field), field, "but the script has no such term: leave it blank")
        self.needs_no_model = self.is_hedge & ~cells.filled("quanto_correlation")
        cells.reject((self.is_hedge | is_script) & cells.layout.quoted, "payoff", "which has no implied volatility")

    def basics(self, markets: MarketSources | None) -> Array:
        """Read the right, the strike, the expiry and the market. Return where the expiry is a date in the past."""
        cells, layout = self.cells, self.cells.layout
        self._payoffs(markets)
        is_option = ~(self.is_hedge | self.has_own_dates)
        for field in filter(layout.is_in_symbol, ("right", "strike", "expiry")):
            cells.reject(~cells.filled(field) & is_option, "symbol", "which is no option's symbol")
        for name in ("sign", "on", "foreign"):
            self.read(name)
        if "strike" in cells.fields:
            self.columns["strike"] = cells.number(
                "strike", checks.FINITE if "on" in cells.fields else checks.NON_NEGATIVE
            )
            cells.reject((self.get("strike") < 0) & (self.get("on") != On.BASKET), "strike", "but must be 0 or more")
        if layout.strike_unit != 1:
            self.columns["strike"] = self.columns["strike"] / layout.strike_unit
        self._valuation()
        self.columns["expiry"] = self._expiry()
        cells.reject(~cells.filled("right") & is_option, "right", "but is required")
        cells.reject(~cells.filled("strike") & (is_option | self._is(FORWARD)), "strike", "but is required")
        self._own_dates()
        if not is_option.all():
            self._put("sign", ~is_option, 1.0)
            self._put("strike", self.has_own_dates | self._is(STOCK), 0.0)
            self._put("expiry", self._is(STOCK), 0.0)
        if (delay := payments.delays(cells, self.get("expiry")) * ~self._is(FUTURE)).any():
            self.columns["delay"] = delay
        unsupported_terms.check(cells, layout.unread)
        cells.reject(
            self.may_be_several & layout.quoted,
            "on" if "on" in cells.fields else "payoff",
            "which has no one volatility",
        )
        self.market(markets.joined(cells, self.may_be_several) if markets else None)
        return self.get("expiry") < 0

    def _put(self, name: str, where: Any, value: Any) -> None:
        self.columns[name] = np.where(where, value, self.get(name))

    def _is(self, payoff: Payoff) -> Any:
        return self.get("payoff") == payoff.code

    @property
    def is_autocallable(self) -> Any:
        return self._is(AUTOCALLABLE)

    @property
    def is_hedge(self) -> Any:
        return self._is(STOCK) | self._is(FORWARD) | self._is(FUTURE)

    @property
    def has_own_dates(self) -> Any:
        return self.is_autocallable | self._is(SCRIPTED)

    @property
    def _needs_no_expiry(self) -> Any:
        return self.has_own_dates | self._is(STOCK)

    @property
    def may_be_several(self) -> Any:
        return self.has_own_dates | (self.get("on") > 0)

    def _own_dates(self) -> None:
        """Read the dates of notes and of scripts. The last is the expiry."""
        cells, is_note, given = self.cells, self.is_autocallable, self.get("expiry")
        cells.reject(is_note != cells.filled("call_times"), "call_times", "but they go with the payoff autocallable")
        if not self.has_own_dates.any():
            return
        cells.move("fixing_times", "call_times", self._is(SCRIPTED) & cells.filled("fixing_times"))
        self._put("expiry", self.has_own_dates & ~cells.matches("call_times", words.FREQUENCY), np.inf)
        self.past_calls = self._schedule("call_times")[0]
        numbers, lists = self.columns.pop("call_times", np.zeros(cells.size)), self.lists.pop("call_times", None)
        if lists is not None and is_note.any():
            self.keep_list("call_times", *schedules.with_call_barriers(cells, numbers * is_note, lists))
        scripts.keep_dates(self, numbers, lists)
        is_worst = self.get("on") == On.WORST
        for field in ("strike", "on", "exercise_times", "lower_barrier", "upper_barrier"):
            is_idle = self.get("strike") != 0 if field == "strike" else ~is_worst | (field != "on")
            cells.reject(is_note & cells.filled(field) & is_idle, field, "but an autocallable has none: leave it blank")
        if (is_note & is_worst).any():
            self._put("on", is_note, On.EACH)
            cells.clear("on", is_note)
        last = _latest(self.get("call_times"), self.lists["call_times"]) if "call_times" in self.lists else 0.0
        is_wrong = self.has_own_dates & (np.abs(given - last) > 1e-7)
        cells.reject(is_wrong & is_note, "expiry", "but must be the last of the call_times, or blank")
        cells.reject(is_wrong, "expiry", "but must be the last of the script's dates or of the fixing_times, or blank")
        self._put("expiry", self.has_own_dates, last)

    def exercise(self) -> None:
        cells, has_times, scripted = self.cells, self.cells.filled("exercise_times"), self.get("exercise")
        self.read("exercise")
        if scripted.any():
            self._put("exercise", self._is(SCRIPTED), scripted)
        if has_times.any():
            self._put("exercise", has_times & ~cells.filled("exercise"), Exercise.BERMUDAN)
            numbers, lists = schedules.times(cells, "exercise_times", self.get("expiry"))
            if lists is not None:
                self.put_lists("exercise_times", has_times, numbers, schedules.without_days(lists, keeps_past=False))
                is_late = _latest(numbers, lists) > np.maximum(self.get("expiry"), 0) * (1 + SAME_DATE)
                cells.reject(is_late, "exercise_times", "but none may be later than the expiry")
        is_bermudan = (self.get("exercise") == Exercise.BERMUDAN) & ~self._is(SCRIPTED)
        cells.reject(is_bermudan & ~has_times, "exercise_times", "but a bermudan needs them")
        cells.reject(~is_bermudan & has_times, "exercise_times", "but only a bermudan has them")

    def payoff(self) -> None:
        cells, is_seasoned = self.cells, np.asarray(self.past_calls) > 0
        cells.move("fixings", "fixing_times", cells.matches("fixings", words.FREQUENCY))
        for field in _PAYOFF_FIELDS:
            self.read(field.name, skip=~self.is_autocallable if field is PUT_STRIKE else np.False_)
        self._fixing_times()
        self._strike_time()
        is_unknown = is_seasoned & self.is_autocallable & ~cells.filled("missed_coupons")
        reason = "but some call_times are past: give the count, which may be 0"
        self._needs_past(
            "calls",
            is_unknown & ((self.get("memory") > 0) | bool(cells.layout.reading.histories)),
            "missed_coupons",
            reason,
        )
        for name, script, here in scripts.each_of(self):
            lacks = [f"state[{own!r}]" for own in script.state]
            is_unknown = is_seasoned & here & ~np.all([self.stated[column] for column in lacks] or [True], axis=0)
            reason = f"but some are past: give {' and '.join(script.state)} as they stand today"
            self._needs_past(f"state of {name}", is_unknown, "call_times", reason)
        for code, payoff in enumerate(PAYOFFS):
            self._check_own("payoff", payoff.name, self.get("payoff") == code, payoff.fields, _PAYOFF_FIELDS)

    def _time(self, name: str) -> Any:
        """Read a field that holds years, a tenor or a date."""
        cells = self.cells
        if np.any(filled := cells.filled(name)):
            found = cells.notation(name).times(cells.column(name))
            years = found.years_from(cells.start, cells.layout.reading.timing)
            cells.reject(filled & np.isnan(years), name, lambda row: found.reasons.get(row, "but must be a time"))
            cells.reject((years < 0) & ~found.is_dated, name, "but must be 0 or more")
            self.columns[name], self.days[name] = np.where(filled, years, DEFAULTS[name]), found.moments.day
        return self.get(name)

    def _schedule(self, name: str, since: Any = np.nan) -> tuple[Any, Any, Any]:
        """Read a list of times. Return each row's count of those before today, of those today, and of all."""
        if not self.cells.filled(name).any():
            return 0, 0, np.array(0)
        numbers, lists = schedules.times(self.cells, name, self.get("expiry"), since)
        if lists is None:
            return 0, 0, np.array(0)
        self.keep_list(name, numbers, schedules.without_days(lists))
        self.schedules[name] = numbers, lists
        is_late = _latest(numbers, lists) > self.get("expiry") + SAME_DATE
        self.cells.reject(is_late, name, "but none may be later than the expiry")
        own, times = numbers.astype(np.int64), lists.entries[:, 0]
        before, today = (np.append(0, np.cumsum(is_this)) for is_this in (times < 0, times == 0))
        ends = lists.starts + lists.counts
        return (before[ends] - before[lists.starts])[own], (today[ends] - today[lists.starts])[own], lists.counts[own]

    def _fixing_times(self) -> None:
        """Read an Asian's dates.

        Past fixings need their average. Today's is the spot, unless `past_fixings` counts it.
        """
        cells, (before, today, count) = self.cells, self._schedule("fixing_times")
        is_asian = np.isin(self.get("payoff"), [payoff.code for payoff in PAYOFFS if FIXINGS in payoff.fields])
        floats = np.isin(self.get("payoff"), [AVERAGE_STRIKE.code, GEOMETRIC_STRIKE.code])
        cells.reject(floats & (self.get("strike") != 0), "strike", "but must be 0, since the average is the strike")
        if not (is_listed := count > 0).any():
            return
        cells.reject(is_listed & ~is_asian, "fixing_times", "but only an Asian has them")
        cells.reject(is_listed & cells.filled("fixings"), "fixings", "but fixing_times lists them: leave it blank")
        is_missing = (before > 0) & ~cells.filled("past_average")
        self._needs_past(
            "average",
            is_missing,
            "past_average",
            lambda row: f"but {before[row]} of the fixing_times are past: give it",
        )
        self._supplied["past_average"] = is_missing
        given = np.where(cells.filled("past_fixings"), self.get("past_fixings"), before)
        cells.reject(given < before, "past_fixings", lambda row: f"but {before[row]} of the fixing_times are past")
        self._supplied["fixings"], self.columns["past_fixings"] = is_listed, given
        self.fixes_today = (today > 0) & (given == before)

    def _strike_time(self) -> None:
        cells, time, is_given = self.cells, self._time("strike_time"), self.cells.filled("strike_time")
        if (is_set := is_given & (time < 0) & (self.get("strike") > MOST_STRIKE_SHARE)).any():  # it is an amount now
            self.columns["strike_time"], is_given = np.where(is_set, DEFAULTS["strike_time"], time), is_given & ~is_set
        self._needs_past(
            "strike",
            is_given & (time < 0),
            "strike_time",
            "which is past: leave it blank, and give the strike that was set",
        )
        cells.reject(is_given & (time > self.get("expiry")), "strike_time", "but must be no later than the expiry")
        cells.reject(is_given & (self.get("payoff") > 0), "strike_time", "but only a plain call or put can start later")
        is_amount = is_given & (self.get("strike") > MOST_STRIKE_SHARE)
        cells.reject(is_amount, "strike", "but with a strike_time it must be a share of the spot, such as 1.05")

    def _barrier_dates(self, has_barrier: Any, follows: Any) -> None:
        """Read when the barriers are watched.

        If a barrier has been live before today, the book must say whether it was touched.
        """
        cells, start, stop = self.cells, self._time("barrier_from"), self._time("barrier_to")
        before, today, count = self._schedule("monitoring_times", self.days.get("barrier_from", np.nan))
        self.looks_back_today = (today > 0) & follows
        cells.reject((count > 0) & ~has_barrier & ~follows, "monitoring_times", "but there is no barrier or lookback")
        cells.reject((count > 0) & (self.get("monitoring") > 0), "monitoring", "but monitoring_times lists the dates")
        is_unknown = (before > 0) & follows & ((self.get("payoff") != FLOATING_STRIKE.code) | (self.get("strike") == 0))
        reason = "but some are past: list the rest, with the best spot so far as the strike"
        self._needs_past("extreme", is_unknown, "monitoring_times", reason)
        if count.any():
            self.columns["monitors_expiry"] = follows
            self.columns["monitoring"] = np.where(count > 0, count, self.get("monitoring"))
        for name in ("barrier_from", "barrier_to"):
            cells.reject(cells.filled(name) & (~has_barrier | follows), name, "but it needs a barrier, and no lookback")
        is_empty = cells.filled("barrier_from") & (start >= np.minimum(stop, self.get("expiry")))
        cells.reject(is_empty, "barrier_from", "but must be before barrier_to and the expiry")
        has_dates = (before > 0) | ((start < 0) & ((self.get("monitoring") == 0) | (count > 0)))
        was_live = (before > 0) | (start < 0) | (stop < 0) | ((self.past_calls > 0) & ~cells.filled("barrier_from"))
        for side in ("lower", "upper"):
            field, reason = f"{side}_touched", "but the barrier was live before today: give true or false"
            is_unknown = was_live & self._has_barrier(side) & ~cells.filled(field)
            cells.reject(is_unknown & ~has_dates, field, f"{reason}, or its past dates or barrier_from with --history")
            self._needs_past(field, is_unknown, field, reason)
        if "barrier_from" in self.columns:
            self.columns["barrier_from"] = np.maximum(start, 0)

    def _has_barrier(self, side: str) -> Any:
        return (self.get(side) != DEFAULTS[side]) | ((self.get(IS_WATCHED.name) > 0) & (side == "lower"))

    def _knock_ins_of_notes(self) -> None:
        """Read when a note's protection is watched, as a barrier's monitoring is read."""
        cells, field = self.cells, "knock_in_monitoring"
        cells.clear(field, cells.matches(field, "(?i)^(european|(at )?(expiry|maturity))$"))
        cells.reject(cells.filled(field) & ~self.is_autocallable, field, "but only an autocallable has it")
        if (is_watched := cells.filled(field) & self.is_autocallable).any():
            self.columns[IS_WATCHED.name] = 1.0 * is_watched
            cells.clear(field, cells.matches(field, "(?i)^(continuous|american)$"))
            cells.move(field, "monitoring", is_watched & cells.matches(field, r"^\d{1,4}(\.0)?$"))
            cells.move(field, "monitoring_times", is_watched & cells.filled(field))
            cells.reject(is_watched & cells.filled("rebate"), "rebate", "but an autocallable has none")
        cells.move("monitoring", "monitoring_times", cells.matches("monitoring", words.FREQUENCY))

    def _barriers_by_type(self) -> None:
        """Read the levels whose side is given by a type such as Up-and-Out, or else is the side of the spot that they
        lie on.
        """
        cells = self.cells
        given = np.nan_to_num(cells.word("barrier_type", words.BARRIER_TYPES, 0)).astype(np.int64)
        is_described = given == words.NO_BARRIER
        for field, kind in (("barrier", given & (IN | OUT)), ("knock_out", OUT), ("knock_in", IN)):
            if field not in cells.fields:
                continue
            level = cells.number(field, checks.NON_NEGATIVE, 0.0)
            cells.reject(
                (level > 0) & (kind == 0), "barrier_type", "but a barrier's level needs one such as Up-and-Out"
            )
            way = np.where(given & kind, given & (UP | DOWN), 0)
            is_up = np.where(way > 0, way == UP, level > self.get("spot"))
            is_described = is_described | ((level > 0) & (given & kind > 0))
            for side, is_here in (("lower", (level > 0) & ~is_up), ("upper", (level > 0) & is_up)):
                cells.reject(is_here & self._has_barrier(side), field, f"but the row has another {side} barrier")
                self.columns[side] = np.where(is_here, level, self.get(side))
                self.columns[f"{side}_in"] = np.where(is_here, kind == IN, self.get(f"{side}_in"))
        cells.reject(~is_described, "barrier_type", "but the row has no level for it")

    def barriers(self) -> None:
        cells = self.cells
        self._knock_ins_of_notes()
        for side in ("lower", "upper"):
            level, kind = f"{side}_barrier", f"{side}_kind"
            for name in (side, f"{side}_in", f"{side}_touched"):
                self.read(name)
            is_described = cells.filled(kind) | (self.get(f"{side}_touched") > 0)
            is_described = is_described & ((self.get(IS_WATCHED.name) == 0) | (side == "upper"))
            cells.reject(is_described & ~cells.filled(level), level, f"but {kind} or {side}_touched is filled")
            if (cells.filled(level) & ~cells.filled(kind)).any():
                warnings.warn(f"a {level} with no {kind} is taken as a knock-out", stacklevel=2)
        self._barriers_by_type()
        has_barrier = self._has_barrier("lower") | self._has_barrier("upper")
        cells.reject(self.get("lower") >= self.get("upper"), "lower_barrier", "but must be below upper_barrier")
        self.read("rebate")
        self.read("rebate_at_hit")
        if "monitoring" in cells.fields:
            text = cells.column("monitoring").cast(pl.String, strict=False).str.strip_chars().str.to_lowercase()
            self.read("monitoring", skip=(text == "continuous").fill_null(False).to_numpy())
        cells.reject((self.get("rebate") != 0) & ~has_barrier, "rebate", "but there is no barrier")
        follows = np.isin(self.get("payoff"), [payoff.code for payoff in PAYOFFS if payoff.extreme])
        is_idle = (self.get("monitoring") > 0) & ~has_barrier & ~follows
        cells.reject(is_idle, "monitoring", "but there is no barrier or lookback")
        self._barrier_dates(has_barrier, follows)

    def is_plain(self) -> Any:
        """Return where a row is a European call or put on one asset."""
        is_plain = (self.get("exercise") == Exercise.EUROPEAN) & (self.get("payoff") == 0) & (self.get("on") == 0)
        return is_plain & (self.get("strike_time") <= 0) & ~self._has_barrier("lower") & ~self._has_barrier("upper")
