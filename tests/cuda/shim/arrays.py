"""Device arrays that refuse what CuPy's refuse: quiet conversion to NumPy, host operands, and odd types."""

import enum
import functools
import types
import weakref

import numpy as np

FUNCTIONS = (
    *("abs", "exp", "expm1", "log", "sqrt", "maximum", "minimum", "isfinite", "clip", "where", "stack", "concatenate"),
    *("flatnonzero", "broadcast_to", "arange", "zeros", "ones", "full", "linspace", "sort", "argsort", "lexsort"),
    *("cumsum", "cumprod", "bincount", "diff", "take_along_axis", "repeat", "tile", "nonzero", "round", "copyto"),
    *("empty_like", "zeros_like", "full_like", "ascontiguousarray", "searchsorted", "nan_to_num"),
)
METHODS = (
    *("any", "all", "min", "max", "sum", "mean", "std", "cumsum", "astype", "reshape", "ravel", "view", "copy"),
    *("fill", "take", "swapaxes", "argsort", "argmax", "nonzero", "repeat", "cumprod"),
)
current_device = types.SimpleNamespace(id=0)
_homes = {}


NEED_AN_ARRAY = ("clip", "broadcast_to", "flatnonzero", "nonzero", "searchsorted", "lexsort")
"""CuPy's forms of these take nothing but a device array as their first argument."""
LACKED_UFUNCS = ("isnat", "matvec", "spacing", "vecdot", "vecmat")
LACKED_OPTIONS = ("initial", "where", "mode")


def _inward(value, takes_lists=False):
    """A number must be Python's own or NumPy's own: neither an enum nor a 0-d NumPy array will do."""
    if isinstance(value, ndarray):
        return value.memory
    if isinstance(value, np.ndarray | enum.Enum) or (isinstance(value, list) and not takes_lists):
        raise TypeError(f"Unsupported type {type(value)}")
    return type(value)(map(_inward, value)) if isinstance(value, list | tuple) else value


def _check(name, arguments, options):
    first = arguments[0] if arguments else None
    if name == "where" and not isinstance(first, ndarray | np.generic):
        raise TypeError(f"the condition of where is a {type(first)}")
    needed = first if name in ("stack", "concatenate") else [first] * (name in NEED_AN_ARRAY)
    if not all(isinstance(each, ndarray) for each in needed):
        raise TypeError(f"{name} needs device arrays")
    if name in LACKED_UFUNCS or (name != "copyto" and set(options) & set(LACKED_OPTIONS)):
        raise TypeError(f"CuPy has no {name} with the options {list(options)}")


def _outward(value):
    """Even a reduction stays on the device."""
    if isinstance(value, tuple):
        return tuple(map(_outward, value))
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def lifted(function):
    takes_lists = function.__name__ in ("stack", "concatenate")

    def call(*arguments, **options):
        _check(function.__name__, arguments, options)
        options = {name: _inward(value) for name, value in options.items()}
        return _outward(function(*(_inward(value, takes_lists) for value in arguments), **options))

    return call


def _index(key):
    """An index may be on the host."""
    return tuple(map(_index, key)) if isinstance(key, tuple) else key.memory if isinstance(key, ndarray) else key


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, memory):
        if memory.dtype.kind not in "biufc":
            raise ValueError(f"Unsupported dtype {memory.dtype}")
        self.memory = memory
        if memory.base is None and id(memory) not in _homes:
            _homes[id(memory)] = current_device.id
            weakref.finalize(memory, _homes.pop, id(memory))

    @property
    def device(self):
        """A view is on the device of the array that it views."""
        owner = self.memory if self.memory.base is None else self.memory.base
        return types.SimpleNamespace(id=_homes.get(id(owner), current_device.id))

    def __getattr__(self, name):
        if name in ("shape", "ndim", "size", "nbytes", "dtype", "flags"):
            return getattr(self.memory, name)
        if name in ("T", "real", "imag"):
            return ndarray(getattr(self.memory, name))
        if name in METHODS:
            return functools.partial(lifted(getattr(np.ndarray, name)), self)
        raise AttributeError(name)

    def get(self):
        return self.memory.copy()

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_ufunc__(self, ufunc, method, *arguments, **options):
        return lifted(ufunc)(*arguments, **options) if method == "__call__" else NotImplemented

    def __array_function__(self, function, _, arguments, options):
        return lifted(function)(*arguments, **options) if function.__name__ in FUNCTIONS else NotImplemented

    def __getitem__(self, key):
        return _outward(self.memory[_index(key)])

    def __setitem__(self, key, value):
        """Unlike an operand, a value to store may be any kind of single number."""
        is_number = not isinstance(value, ndarray | list) and np.ndim(value) == 0
        self.memory[_index(key)] = value if is_number else _inward(value)

    def __len__(self):
        return len(self.memory)

    def __iter__(self):
        return map(_outward, self.memory)

    def __bool__(self):
        return bool(self.memory)

    def __int__(self):
        return int(self.memory)

    def __float__(self):
        return float(self.memory)

    def __format__(self, form):
        return format(self.memory, form)

    def __repr__(self):
        return f"a device array of {self.dtype} {self.shape}"
