"""Reads the kernel source: its text for each kind of hardware, and the layouts that it declares.

The source is the one statement of each kernel's parameters, records and constants.
"""

from __future__ import annotations

import re
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PACKAGE = Path(__file__).resolve().parent.parent
DIRECTORY = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"

_SCALARS: dict[str, Any] = {"int": np.int32, "unsigned": np.uint32, "int64": np.int64, "uint64": np.uint64}
_SCALARS |= {"float": np.float32, "double": np.float64}
_INCLUDE = re.compile(r'^#include "?([\w.]+)"?$', re.MULTILINE)
_COMMENT = re.compile(r"//.*")
_remembered = lru_cache(maxsize=2048)


@cache
def _files(hardware: str) -> dict[str, Path]:
    """Return the kernels' files by name.

    A file is included by its name alone. Each kind of hardware has its own copy of a dialect's.
    """
    shared = {path.name: path for path in DIRECTORY.glob("*/*.*")}
    return shared | {path.name: path for path in (DIRECTORY / "dialects" / hardware).iterdir()}


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    is_array: bool
    is_output: bool


class KernelSource(NamedTuple):
    """The kernel `name`, with the text that stands for each `#include MACRO`."""

    name: str
    parts: tuple[tuple[str, str], ...] = ()

    @_remembered
    def text(self, hardware: str) -> str:
        """Return the source with its headers written in, for "host" or "cuda". Caches then see every change."""
        seen, parts = set[str](), dict(self.parts)

        def expand(file: str) -> str:
            if file in seen:
                return ""
            seen.add(file)
            content = _files(hardware)[file].read_text(encoding="utf-8") if "." in file else parts.get(file, "")
            return _INCLUDE.sub(lambda found: expand(found[1]), content.replace("#pragma once\n", ""))

        # CuPy writes the source to a file in the locale's encoding, and only comments go beyond ASCII.
        return expand(f"{self.name}.cu").encode("ascii", "replace").decode()

    @_remembered
    def _code(self) -> str:
        return _COMMENT.sub("", self.text("cuda"))

    @_remembered
    def constant(self, identifier: str) -> int:
        """Return a whole-number constant or an enumerator."""
        if found := re.search(rf"constexpr int {identifier} = (\d+);", self._code()):
            return int(found[1])
        for body in re.findall(r"enum \w+ \{(.*?)\}", self._code(), re.DOTALL):
            if identifier in (members := body.replace(",", " ").split()):
                return members.index(identifier)
        raise KeyError(f"{self.name}.cu has no constant {identifier}")

    @_remembered
    def data_type(self, type_name: str, real: np.dtype[Any]) -> np.dtype[Any]:
        return data_type(self._code(), type_name, real)

    @_remembered
    def parameters(self, real: np.dtype[Any]) -> tuple[Parameter, ...]:
        """Return the entry's parameters after `WORK`."""
        (listed,) = re.findall(rf"KERNEL void {self.name}\(WORK,(.*?)\)", self._code(), re.DOTALL)
        return tuple(
            Parameter(label, self.data_type(kind, real), bool(star), bool(star and not const))
            for const, kind, star, label in re.findall(r"(const )?(\w+)(\*)? (\w+)", listed)
        )


def data_type(code: str, type_name: str, real: np.dtype[Any]) -> np.dtype[Any]:
    """Return the NumPy type of a scalar type, or of a RECORD in this code."""
    if type_name == "real" or type_name in _SCALARS:
        return np.dtype(_SCALARS.get(type_name, real))
    *_, body = re.findall(rf"RECORD {type_name} \{{(.*?)\}};", _COMMENT.sub("", code), re.DOTALL)
    declarations = (line.replace(",", " ").split() for line in body.split(";")[:-1])
    return _record_type(tuple((field, data_type(code, kind, real)) for kind, *names in declarations for field in names))


@cache
def _record_type(fields: tuple[tuple[str, np.dtype[Any]], ...]) -> np.dtype[Any]:
    """Return a record's type. Kernels that share a record get the same object, which is quicker to compare."""
    return np.dtype(list(fields), align=True)
