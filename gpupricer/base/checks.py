"""Ranges, and the checks that turn an input into numbers or an error that names it."""

from __future__ import annotations

import datetime
import math
import numbers
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpupricer.base.arrays import Numbers, holds_anywhere, is_array, namespace, on_device, to_host
from gpupricer.errors import InvalidInput

MAX_DATES = 100_000
"""The most dates of one kind on one trade."""


@dataclass(frozen=True)
class Range:
    demand: str
    low: float = -1e300
    high: float = 1e300
    whole: bool = False
    is_time: bool = False
    """Whether it is in years, and so takes a duration too."""

    def rejects(self, values: Any) -> Any:
        inside = (values >= self.low) & (values <= self.high)
        if self.whole:
            with np.errstate(invalid="ignore"):
                inside = inside & (values % 1 == 0)
        return inside ^ True

    def admits_all(self, values: Any) -> bool:
        if self.whole or not is_array(values):
            return not holds_anywhere(self.rejects(values))
        return values.size == 0 or bool(values.min() >= self.low and values.max() <= self.high)


FINITE = Range("a finite number")
POSITIVE = Range("a finite number above 0", low=1e-300)
NON_NEGATIVE = Range("a finite number, 0 or more", low=0)
TIME = replace(FINITE, is_time=True)
TIME_AHEAD = replace(NON_NEGATIVE, is_time=True)
LATER_TIME = replace(POSITIVE, is_time=True)
CORRELATION = Range("between -1 and 1", -1, 1)
FRACTION = Range("between 0 and 1", 0, 1)
DATE_COUNT = Range(f"a whole number from 1 to {MAX_DATES:,}", 1, MAX_DATES, whole=True)
PAST_DATE_COUNT = Range(f"a whole number from 0 to {MAX_DATES:,}", 0, MAX_DATES, whole=True)
FLAG = Range("True or False", 0, 1, whole=True)


def subscript(flat_index: int, shape: tuple[int, ...]) -> str:
    """Return `[2, 0]` for a place in an array, and nothing for a scalar."""
    return f"[{', '.join(str(int(i)) for i in np.unravel_index(flat_index, shape))}]" if shape else ""


def reject(field: str, bad: Any, values: Any, demand: str, other: Any = None) -> None:
    """Raise for the first place where `bad` holds. `demand` may show the value of `other` there as `{}`."""
    if not holds_anywhere(bad):
        return
    bad = np.asarray(to_host(bad))
    place = int(bad.argmax())
    value, partner = (np.broadcast_to(to_host(side), bad.shape).item(place) for side in (values, other))
    demand = demand if other is None else demand.format(partner)
    raise InvalidInput(f"{field}{subscript(place, bad.shape)} is {value!r}, but must be {demand}")


def _years(durations: Any) -> Any:
    """Turn durations into years by ACT/365F, with a month as a twelfth of a year."""
    unit, _ = np.datetime_data(durations.dtype)
    return durations / (np.timedelta64(12, "M") if unit in ("Y", "M") else np.timedelta64(365 * 24, "h"))


def _is_duration(value: Any) -> bool:
    if isinstance(value, np.timedelta64):
        return np.datetime_data(value.dtype)[0] in ("Y", "M", "W", "D", "h", "m", "s", "ms", "us", "ns")
    return isinstance(value, datetime.timedelta)


def _objects(values: Any) -> Any:
    """Return each value as itself. NumPy would turn a date or a duration into its count of ticks."""
    if isinstance(values, list | tuple):
        return np.stack([_objects(value) for value in values]) if values else np.empty(0, object)
    array = np.asarray(to_host(values))
    return np.fromiter(array.flat if array.dtype.kind in "mM" else array.ravel().tolist(), object).reshape(array.shape)


def _floats(field: str, values: Numbers, is_time: bool) -> Any:
    """Return a private float64 copy."""
    try:
        array = values if on_device(values) else np.asarray(values)
    except ValueError as error:
        raise InvalidInput(f"{field} is not a rectangular array of numbers") from error
    if array.dtype.kind in "fiub":
        return array.astype(np.float64, order="C")
    is_list = isinstance(values, list | tuple)  # in which NumPy takes a number beside a duration for one too
    if is_time and not is_list and _is_duration(np.zeros((), array.dtype)[()]):
        return np.array(_years(array), order="C")
    array = _objects(values)
    floats = np.empty(array.shape)
    for place, value in enumerate(array.flat):
        if is_time and _is_duration(value):
            value = _years(value) if isinstance(value, np.timedelta64) else value / datetime.timedelta(365)
        elif not isinstance(value, numbers.Number) or isinstance(value, complex | np.timedelta64):
            is_date = isinstance(value, datetime.date | np.datetime64)
            demand = "years or a duration" + ": subtract the valuation date" * is_date if is_time else "a real number"
            raise InvalidInput(f"{field}{subscript(place, array.shape)} is {value!r}, but must be {demand}")
        floats.flat[place] = value
    return floats


def checked(field: str, values: Numbers, allowed: Range) -> Any:
    """Return the values as a float or a read-only array, or raise `InvalidInput`."""
    if type(values) in (float, int):
        values = float(values) if abs(values) < 1e308 or values != values else math.inf * (1 if values > 0 else -1)
    else:
        values = _floats(field, values, allowed.is_time)
        if isinstance(values, np.ndarray):
            values.flags.writeable = False
            values = values if values.ndim else float(values)
    if not allowed.admits_all(values):
        reject(field, allowed.rejects(values), values, allowed.demand)
    return values


def rising_times(field: str, values: Numbers) -> Any:
    """Return a sequence of times after today, on the host. Leading axes, if any, are trades."""
    times = np.atleast_1d(to_host(checked(field, values, LATER_TIME)))
    if not 0 < times.shape[-1] <= MAX_DATES:
        raise InvalidInput(f"{field} has shape {times.shape}, but must be a sequence of 1 to {MAX_DATES:,} times")
    before = np.concatenate([0 * times[..., :1], times[..., :-1]], axis=-1)
    reject(field, times - before <= 4e-9 * times[..., -1:], times, "later than {!r}", before)
    return times


def schedule(field: str, values: Numbers) -> Any:
    """Return one sequence of times after today, which all trades share."""
    if (times := rising_times(field, values)).ndim != 1:
        raise InvalidInput(f"{field} has shape {times.shape}, but must be a sequence of 1 to {MAX_DATES:,} times")
    return times


def holds_words(values: Any) -> bool:
    """Return whether the first of these values is text."""
    return not on_device(values) and isinstance(next(iter(np.asarray(values, object).flat), None), str)


def coded(field: str, words: Any, codes: Mapping[str, float]) -> Any:
    """Return the code of a word, or of each word in an array."""
    if isinstance(words, str) and words in codes:
        return codes[words]
    words = np.asarray(to_host(words))
    text = words if words.dtype.kind == "U" else words.astype(str)
    result = np.full(text.shape, np.nan)
    for word, code in codes.items():
        np.copyto(result, code, where=text == word)
    reject(field, np.isnan(result), words, " or ".join(map(repr, codes)))
    return result if result.ndim else float(result)


def whole(field: str, value: Any, low: int, high: int) -> int:
    """Return a method's setting as an int. A float such as 1e6 is fine."""
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool | np.timedelta64) or not low <= number <= high:
        raise InvalidInput(f"{field} is {value!r}, but must be a whole number from {low:,} to the limit of {high:,}")
    return number


def one_of(field: str, value: Any, choices: tuple[Any, ...]) -> None:
    if is_array(value) or value not in choices:
        raise InvalidInput(f"{field} is {value!r}, but must be {' or '.join(map(repr, choices))}")


def instance(field: str, value: object, *classes: type) -> None:
    if not isinstance(value, classes):
        names = " or ".join("None" if cls is type(None) else cls.__name__ for cls in classes)
        raise InvalidInput(f"{field} is {value!r}, but must be {names}")


def broadcast_shape(fields: Mapping[str, Any]) -> tuple[int, ...]:
    """Return the shape that these fields broadcast to, or raise `InvalidInput` that names two that clash."""
    shapes = {name: value.shape for name, value in fields.items() if is_array(value)}
    different = set(shapes.values())
    try:
        return np.broadcast_shapes(*different) if len(different) > 1 else next(iter(different), ())
    except ValueError:
        for name, shape in shapes.items():
            for other, other_shape in shapes.items():
                if any(1 != a != b != 1 for a, b in zip(shape[::-1], other_shape[::-1], strict=False)):
                    raise InvalidInput(
                        f"{name} has shape {shape} and {other} has shape {other_shape}, which do not broadcast"
                    ) from None
        raise


def together(fields: Mapping[str, Any]) -> list[Any]:
    """Return the fields, ready to be compared: they broadcast, and all arrays are in one place."""
    broadcast_shape(fields)
    xp = namespace(*fields.values())
    return [xp.asarray(value) if is_array(value) else value for value in fields.values()]
