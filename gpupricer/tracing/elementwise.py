"""NumPy's other elementwise functions, in terms of the few that a kernel has."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np


def _power(x: Any, y: Any) -> Any:
    if y.constant in (0.5, -0.5):
        return np.sqrt(x) if y.constant > 0 else 1 / np.sqrt(x)
    if y.constant in range(-8, 9) and y.constant:
        product = functools.reduce(np.multiply, [x] * abs(int(y.constant)))
        return product if y.constant > 0 else 1 / product
    sign = np.where(np.rint(y) == y, 1 - 2 * np.mod(y, 2), math.nan)
    return np.where((y == 0) | (x == 1), 1, np.exp(y * np.log(abs(x))) * np.where(x < 0, sign, 1))


def _log1p(x: Any) -> Any:
    """Return log(1 + x). The quotient undoes the rounding of 1 + x."""
    whole = 1 + x
    return np.where((whole == 1) | (x == math.inf), x, np.log(whole) * (x / (whole - 1)))


def _tanh(x: Any) -> Any:
    shrunk = np.expm1(-2 * abs(x))
    return np.sign(x) * -shrunk / (2 + shrunk)


def _ndtr(x: Any) -> Any:
    return x.tracer.apply("ndtr", x)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        a = a if bound is None else limit(a, bound)
    return a


def _select(condlist: list[Any], choicelist: list[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    ramps = zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True)
    return fp[0] + sum(
        (high - low) / (stop - start) * (np.clip(x, start, stop) - start) for start, stop, low, high in ramps
    )


def _filled(like: Any, value: Any, dtype: Any) -> Any:
    return like.tracer.lifted(value).astype(dtype or (bool if like.is_mask else float))


ON_MASKS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("bitwise_and", "multiply", "minimum"), np.logical_and),
    **dict.fromkeys(("bitwise_or", "add", "maximum"), np.logical_or),
    "bitwise_xor": np.logical_xor,
    "invert": np.logical_not,
}
"""As in NumPy, the sum of two masks is a mask."""
UFUNCS: dict[str, Callable[..., Any]] = {
    "greater": lambda x, y: np.less(y, x),
    "greater_equal": lambda x, y: np.less_equal(y, x),
    "logical_xor": lambda x, y: (x | y) & ~(x & y),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "fmax": lambda x, y: np.where((x > y) | np.isnan(y), x, y),
    "fmin": lambda x, y: np.where((x < y) | np.isnan(y), x, y),
    "positive": lambda x: x,
    "fabs": abs,
    "sign": lambda x: np.where(x > 0, 1, np.where(x < 0, -1, x)),
    "copysign": lambda x, y: np.where((y < 0) | (1 / y < 0), -abs(x), abs(x)),
    "heaviside": lambda x, y: np.where(x == 0, y, np.maximum(np.sign(x), 0)),
    "floor": lambda x: np.rint(x) - (np.rint(x) > x),
    "ceil": lambda x: np.rint(x) + (np.rint(x) < x),
    "trunc": lambda x: np.where(x < 0, np.ceil(x), np.floor(x)),
    "floor_divide": lambda x, y: np.floor(x / y),
    "remainder": lambda x, y: x - y * np.floor(x / y),
    "fmod": lambda x, y: x - y * np.trunc(x / y),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "power": _power,
    "float_power": _power,
    "cbrt": lambda x: np.sign(x) * np.exp(np.log(abs(x)) / 3),
    "hypot": lambda x, y: np.sqrt(x * x + y * y),
    "exp2": lambda x: np.exp(math.log(2) * x),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "log1p": _log1p,
    "logaddexp": lambda x, y: np.maximum(x, y) + _log1p(np.exp(np.where(x == y, 0, -abs(x - y)))),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "arcsin": lambda x: np.arctan(x / np.sqrt((1 - x) * (1 + x))),
    "arccos": lambda x: 2 * np.arctan(np.sqrt((1 - x) / (1 + x))),
    "sinh": lambda x: (np.expm1(x) - np.expm1(-x)) / 2,
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "tanh": _tanh,
    "arcsinh": lambda x: np.sign(x) * _log1p(abs(x) + x * x / (1 + np.hypot(x, 1))),
    "arccosh": lambda x: np.log(x + np.sqrt(x - 1) * np.sqrt(x + 1)),
    "arctanh": lambda x: (_log1p(x) - _log1p(-x)) / 2,
    "erf": lambda x: 1 - 2 * _ndtr(-math.sqrt(2) * x),
    "erfc": lambda x: 2 * _ndtr(-math.sqrt(2) * x),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
}
STEPPED = (
    *("greater", "greater_equal", "sign", "copysign", "heaviside"),
    *("floor", "ceil", "trunc", "floor_divide", "remainder", "fmod", "logical_xor"),
)
"""Those of them that jump."""
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "clip": _clip,
    "select": _select,
    "interp": _interp,
    **dict.fromkeys(("round", "around"), lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals),
    "copy": lambda a: a,
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b),
    "polyval": lambda p, x: functools.reduce(lambda total, coefficient: total * x + coefficient, p),
    "full_like": lambda a, fill_value, dtype=None: _filled(a, fill_value, dtype),
    "zeros_like": lambda a, dtype=None: _filled(a, 0, dtype),
    "ones_like": lambda a, dtype=None: _filled(a, 1, dtype),
}
