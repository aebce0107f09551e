"""Calls a payoff's functions on traced values, and names the line of any mistake in them."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from gpupricer.errors import InvalidInput
from gpupricer.tracing.values import Traced, Tracer

MOST_LINES = 1000
Function = Callable[[Any, Any, Any], Any]
"""Goes from (spot, state, terms) to a payment, or None."""


class Names:
    """The `state` or the `terms`, by attribute or by key. Its own attributes can clash with no name."""

    def __init__(self, label: str, values: dict[str, Any], lift: Callable[[Any], Any] | None = None) -> None:
        vars(self)["own parts"] = label, values, lift

    def __getattr__(self, name: str) -> Traced:
        label, values, _ = vars(self)["own parts"]
        if name not in values:
            raise AttributeError(f"{label} has no {name!r}: it has {', '.join(values) or 'nothing'}")
        return values[name]

    def __setattr__(self, name: str, value: Any) -> None:
        label, values, lift = vars(self)["own parts"]
        self.__getattr__(name)
        if lift is None:
            raise AttributeError(f"{label}.{name} cannot be changed here: only on_date changes the state")
        values[name] = lift(value)

    __getitem__, __setitem__ = __getattr__, __setattr__


def _place(error: Exception, function: Any) -> str:
    """Return the innermost line that is neither this package's nor NumPy's, or else the function's first."""
    frames = [
        (frame.f_code, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("gpupricer", "numpy", "scipy")
    ]
    code: Any = getattr(function, "__code__", None)
    if not frames and code is None:
        return ""
    code, line = frames[-1] if frames else (code, code.co_firstlineno)
    text = traceback.FrameSummary(code.co_filename, line, "").line
    return f", line {line} of {code.co_filename}" + (f" (`{text}`)" if text else "")


def payment(role: str, function: Function | None, tracer: Tracer, state: Names, terms: Names) -> Traced:
    """Trace one call of a payoff's function, and return what it pays."""
    tracer.most_lines = MOST_LINES + 40 * len(tracer.assets)
    try:
        paid = function(tracer.spots, state, terms) if function else None
        if isinstance(paid, tuple | list | dict):
            raise TypeError(f"it returns a {type(paid).__name__}, but must return one payment or None")
        return tracer.number(0 if paid is None else paid)
    except Exception as error:
        reason = str(error) if isinstance(error, TypeError | AttributeError) else repr(error)
        raise InvalidInput(f"{role}{_place(error, function)}: {reason}") from error
    finally:
        tracer.most_lines = math.inf


def refuse_changing(role: str, function: Function | None) -> NoReturn:
    raise InvalidInput(
        f"{role}{_place(Exception(), function)}: two calls with the same arguments did different things, so it reads "
        "something that changes, such as a counter or a random number. It is not called on each date: keep what "
        "changes in state, or give it in by_date"
    )


def typed(tracer: Tracer, kind: str, is_mask: Mapping[Any, bool]) -> dict[Any, Traced]:
    """Return a value for each of these names. The state is known to the kernel by its place."""
    reads = (tracer.read(kind, place if kind == "state" else key, kind == "state") for place, key in enumerate(is_mask))
    return {key: tracer.mask(read) if is_mask[key] else read for key, read in zip(is_mask, reads, strict=True)}
