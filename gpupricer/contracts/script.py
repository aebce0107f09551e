"""A payoff that the user writes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers, groups, on_device, to_host
from gpupricer.base.fields import Value
from gpupricer.contracts.interface import Payoff, sizes_of_assets
from gpupricer.contracts.regression import several, standardised
from gpupricer.dates.timeline import Timeline
from gpupricer.errors import InvalidInput, Refusal
from gpupricer.tracing import Function, Functions
from gpupricer.trades.assets import MOST_ASSETS
from gpupricer.trades.batch import Trades

MOST_STATES = 32
MOST_TRIAL_CALLS = 13
"""Enough to catch a counter that acts on every twelfth date."""
NUMBER = checks.Range("a number", -math.inf, math.inf)
_STEPS = ("less", "less_equal", "equal", "rint")


@dataclass(frozen=True, eq=False)
class Script(Value):
    """A payoff written in NumPy, which runs as a fused kernel on simulated paths.

    Each function takes ``(spot, state, terms)`` and returns a payment or None. It is called only to trace it, on
    stand-ins for one path's numbers. Under `Correlated`, the assets are the first axis of `spot`.
    docs/scripts.md lists what it may do.

    Parameters
    ----------
    on_date : callable or None
        Runs on every date, and may set the attributes of `state`.
    dates : sequence
        Rising times after today, in years or as durations. The last is the expiry.
    at_expiry : callable, optional
        Runs after `on_date` on the last date.
    exercise : callable, optional
        What the holder gets by ending the trade after a date's payment.
    state : mapping, optional
        The starting value of each thing that a path remembers. They broadcast over trades.
    terms : mapping, optional
        Numbers that the functions read. They broadcast over trades.
    by_date : mapping, optional
        Sequences with one value for each date, which are read through `terms` too.

    Examples
    --------
    >>> def cliquet(spot, state, terms):
    ...     gain = np.clip(spot / state.last - 1, terms.floor, terms.cap)
    ...     state.last = spot
    ...     return terms.notional * gain
    >>> notes = gp.Script(cliquet, dates=[0.25, 0.5, 0.75, 1], state={"last": 100},
    ...                   terms={"floor": 0, "cap": [0.03, 0.05], "notional": 100})
    >>> gp.price(notes, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price.round(1)
    array([5.5, 8.4])
    """

    on_date: Function | None
    dates: Numbers
    _: KW_ONLY
    at_expiry: Function | None = None
    exercise: Function | None = None
    state: Any = None
    terms: Any = None
    by_date: Any = None

    def __post_init__(self) -> None:
        for role in ("on_date", "at_expiry", "exercise"):
            if not (getattr(self, role) is None or callable(getattr(self, role))):
                raise InvalidInput(f"{role} is {getattr(self, role)!r}, but must be a function or None")
        self._keep("dates", checks.schedule("dates", self.dates))
        for group in ("state", "terms", "by_date"):
            self._check_names(group)
        for name, values in self.by_date.items():
            if name in self.terms:
                raise InvalidInput(f"{name!r} is in both terms and by_date")
            if np.shape(values) != self.dates.shape:
                raise InvalidInput(
                    f"by_date[{name!r}] has shape {np.shape(values)}, but there are {self.dates.size} dates"
                )
        if len(self.state) > MOST_STATES:
            raise InvalidInput(f"state has {len(self.state)} names, past the limit of {MOST_STATES}")
        checks.broadcast_shape(self._columns())
        self._keep("_payoffs", {})
        self._trace_for_some_assets()

    def _trace_for_some_assets(self) -> None:
        """Trace the script so that a mistake shows now, unless it would be right for some count of assets."""
        errors = []
        for count in (0, *range(2, MOST_ASSETS + 1)):
            try:
                self._payoff(count)
                return
            except InvalidInput as error:
                errors.append(error)
                if count and not isinstance(error.__cause__, IndexError | ValueError) and "meets" not in str(error):
                    break
        raise errors[-1 if "no index" in str(errors[0]) else 0]

    def _payoff(self, assets: int) -> Payoff:
        if assets not in (known := vars(self)["_payoffs"]):
            known[assets] = self._traced(assets)
        return known[assets]

    def _check_names(self, group: str) -> None:
        given, kept = getattr(self, group), {}
        checks.instance(group, given, Mapping, type(None))
        for name, value in (given or {}).items():
            checks.instance(f"a name in {group}", name, str)
            number = checks.checked(f"{group}[{name!r}]", value, NUMBER)
            kept[name] = number != 0 if _is_mask(value) else number
        self._keep(group, kept)

    def _columns(self) -> dict[str, Any]:
        return {
            f"{group}[{name!r}]": value for group in ("state", "terms") for name, value in getattr(self, group).items()
        }

    def _after(self, spots: Array, columns: Mapping[str, float]) -> dict[str, Any]:
        """Return one trade's columns of state, once its first dates have seen these spots."""

        def read(group: str) -> dict[str, Any]:
            given = getattr(self, group).items()
            return {
                name: (np.bool_ if _is_mask(value) else np.float64)(columns[f"{group}[{name!r}]"])
                for name, value in given
            }

        state, terms = _Terms(**read("state")), read("terms")
        for k, spot in enumerate(spots if self.on_date else ()):
            dated = {name: values[k] for name, values in self.by_date.items()}
            self.on_date(spot, state, _Terms(**terms, **dated))  # type: ignore[misc]
        return {f"state[{name!r}]": getattr(state, name) for name in self.state}

    def _traced(self, assets: int) -> Payoff:
        regression = several(assets, len(self.state), 0) if assets else standardised(len(self.state))
        by_date = {name: partial(_on_dates, to_host(values)) for name, values in self.by_date.items()}
        masks = [by_date[name] for name, values in self.by_date.items() if _is_mask(values)]
        payoff = Payoff(
            "script",
            Functions(self.at_expiry, self.on_date, self.exercise, regression),
            {name: f"terms[{name!r}]" for name in self.terms} | sizes_of_assets(assets),
            state={name: f"state[{name!r}]" for name in self.state},
            by_date=by_date,
            masks=[*masks, *(column for column, value in self._columns().items() if _is_mask(value))],
            in_money=True,
            is_positive=lambda _: False,
            grows=None,
            assets=assets,
            trial_calls=min(max(self.dates.size, 2), MOST_TRIAL_CALLS),
        )
        program = payoff.traced(self.exercise is not None).program
        if not (program.sizes.pays_on_dates or self.at_expiry or self.exercise):
            raise InvalidInput("the script pays nothing: return a payment from on_date, or give at_expiry or exercise")
        steps = {
            name for name, routine in program.routines.items() for line in routine.lines if line.operation in _STEPS
        }
        return replace(payoff, is_continuous=not steps, watches="on_date" in steps)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Script, **{field.name: getattr(self, field.name) for field in fields(self)}), ()


class _Terms(SimpleNamespace):
    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self, name, value)


def _is_mask(value: Any) -> bool:
    return bool((value if on_device(value) else np.asarray(value)).dtype == bool)


def _on_dates(values: Array, trades: Trades, dates: Timeline | None) -> Array:
    if dates is None:
        return 1.0 * values[-1]
    past = (trades.listed("call_times")[0] <= 0).sum(axis=1)[:, None] if trades.uses("call_times") else 0
    return trades.xp.asarray(1.0 * values)[np.maximum(past + np.cumsum(dates.fixings > 0, axis=1) - 1, 0)]


def by_script(trades: Trades, key: Array, refusals: list[Refusal]) -> Iterator[tuple[Array, Trades]]:
    """Yield the rows that agree in their script, or in having none, and in a `key`; each as a batch of its own.

    Those whose script does not suit their count of assets go to `refusals`.
    """
    for rows in groups(trades.script_number, trades.assets * (trades.script_number > 0), key):
        part = trades.take(rows).renumbered()
        if number := int(part.script_number[0]):
            try:
                part.script = part.lists["script_number"].owners[number - 1]._payoff(part.asset_count)
            except InvalidInput as error:
                refusals.append(Refusal(InvalidInput, to_host(rows), [str(error)] * len(rows)))
                continue
        yield rows, part


SCRIPTED = Payoff(
    "script",
    Functions(lambda spot, *_: spot, regression=standardised(0)),
    {},
    in_money=True,
    is_continuous=False,
    watches=True,
)
"""Stands for any of a book's scripts, until `by_script` has told them apart."""
