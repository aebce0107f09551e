"""Reads the kernel source: its text for each kind of hardware, and the layouts that it declares.

The source is the one statement of each kernel's parameters, records and constants.
"""

from __future__ import annotations

import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PACKAGE = Path(__file__).resolve().parent.parent
DIRECTORY = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"

_SCALARS = {"int": np.int32, "unsigned": np.uint32, "int64": np.int64, "uint64": np.uint64, "double": np.float64}
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_COMMENT = re.compile(r"//.*")
WORK_PARAMETERS = 4
"""How many parameters the `WORK` macro stands for."""


@cache
def _files(hardware: str) -> dict[str, Path]:
    """A file is included by its name alone. Each kind of hardware has its own copy of a dialect's."""
    shared = {path.name: path for path in DIRECTORY.glob("*/*.*")}
    return shared | {path.name: path for path in (DIRECTORY / "dialects" / hardware).iterdir()}


@cache
def text(name: str, hardware: str) -> str:
    """A kernel with its headers written in, for "host" or "cuda". Caches then see every change."""
    seen: set[str] = set()

    def expand(file: str) -> str:
        if file in seen:
            return ""
        seen.add(file)
        content = _files(hardware)[file].read_text(encoding="utf-8")
        return _INCLUDE.sub(lambda found: expand(found[1]), content.replace("#pragma once\n", ""))

    # CuPy writes the source to a file in the locale's encoding, and only comments go beyond ASCII.
    return expand(f"{name}.cu").encode("ascii", "replace").decode()


@cache
def _code(name: str) -> str:
    return _COMMENT.sub("", text(name, "cuda"))


@cache
def constant(name: str, identifier: str) -> int:
    """A whole-number constant or an enumerator."""
    if found := re.search(rf"constexpr int {identifier} = (\d+);", _code(name)):
        return int(found[1])
    for body in re.findall(r"enum \w+ \{(.*?)\}", _code(name), re.DOTALL):
        if identifier in (members := body.replace(",", " ").split()):
            return members.index(identifier)
    raise KeyError(f"{name}.cu has no constant {identifier}")


@cache
def data_type(name: str, type_name: str, real: np.dtype[Any]) -> np.dtype[Any]:
    """The NumPy type of a scalar type or of a RECORD."""
    if type_name == "real":
        return real
    if type_name in _SCALARS:
        return np.dtype(_SCALARS[type_name])
    (body,) = re.findall(rf"RECORD {type_name} \{{(.*?)\}};", _code(name), re.DOTALL)
    declarations = (line.replace(",", " ").split() for line in body.split(";")[:-1])
    fields = [(field, data_type(name, kind, real)) for kind, *names in declarations for field in names]
    return np.dtype(fields, align=True)


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    is_array: bool
    is_output: bool


@cache
def parameters(name: str, real: np.dtype[Any]) -> tuple[Parameter, ...]:
    """The entry's parameters after `WORK`."""
    (listed,) = re.findall(rf"KERNEL void {name}\(WORK,(.*?)\)", _code(name), re.DOTALL)
    return tuple(
        Parameter(label, data_type(name, kind, real), bool(star), bool(star and not const))
        for const, kind, star, label in re.findall(r"(const )?(\w+)(\*)? (\w+)", listed)
    )
