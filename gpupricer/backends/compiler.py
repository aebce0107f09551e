"""Builds a kernel variant for this CPU, once, into a private cache."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import hashlib
import itertools
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from gpupricer.backends.kernel import Variant
from gpupricer.errors import BackendError

FLAGS: tuple[str, ...] = ("-std=c++17", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-math-errno")
FLAGS += ("-ffp-contract=fast", "-w", "-pipe", "-fno-exceptions")
GCC_FLAGS = ("-fschedule-insns", "-fsched-pressure")
"""Scheduling before register allocation interleaves the independent vectors."""


def _readings(command: str) -> Iterator[list[str]]:
    """Yield the ways to split a command: with its backslashes kept, as a shell would, and as one path with spaces."""
    for escape in ("", "\\"):
        words = shlex.shlex(command, posix=True)
        words.whitespace_split, words.commenters, words.escape = True, "", escape
        with contextlib.suppress(ValueError):  # a quote is left open
            yield list(words) or [""]
    yield [command]


def find() -> list[str] | None:
    """Return the command of the C++ compiler: `CXX`, or the first of the usual names."""
    for command in [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "clang++", "c++"]:
        for program, *arguments in _readings(command):
            if path := shutil.which(program):
                return [path, *arguments]
    return None


@cache
def cpu_facts() -> dict[str, str]:
    """Return the first processor's entry in /proc/cpuinfo, where there is one."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as file:
        lines = (line.partition(":") for line in itertools.takewhile(str.strip, file))
        return {key.strip(): value.strip() for key, _, value in lines}
    return {"model name": f"{platform.processor()} {platform.node()}"}


def _is_private(directory: Path) -> bool:
    status = directory.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@cache
def _temporary_directory() -> Path:
    directory, owner = tempfile.mkdtemp(prefix="gpupricer-"), os.getpid()
    atexit.register(lambda: shutil.rmtree(directory, ignore_errors=True) if os.getpid() == owner else None)
    return Path(directory)


def cache_directory() -> Path:
    """Return the folder of built kernels.

    Code is loaded from here, so a folder that others can write to gives way to a temporary one.
    """
    from platformdirs import user_cache_dir

    directory = Path(os.environ.get("GPUPRICER_CACHE_DIR") or user_cache_dir("gpupricer")).absolute() / "kernels"
    with contextlib.suppress(OSError):
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(directory) and os.access(directory, os.W_OK):
            return directory
    return _temporary_directory()


def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _loaded(library: Path) -> ctypes.CDLL | None:
    """Load a library if it has been built, and is whole. One that is cut short would kill the process."""
    with contextlib.suppress(OSError):
        if library.with_suffix(".sha256").read_bytes() == _digest(library):
            return ctypes.CDLL(str(library))
    return None


@contextlib.contextmanager
def _locked(library: Path) -> Iterator[None]:
    """Wait while another process builds this library. Where there are no locks, both build it, which does no harm."""
    with library.with_suffix(".lock").open("w") as file:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield


class Compiler:
    def __init__(self, command: list[str], target: tuple[str, ...] | None = None) -> None:
        """`target` holds the flags that choose the instruction set, by default this machine's."""
        native = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
        self.command = [*command, *FLAGS, *((native,) if target is None else target)]
        program = Path(command[0]).resolve()
        if "g++" in program.name and "clang" not in program.name:
            self.command += GCC_FLAGS
        cpu = [cpu_facts().get(key) for key in ("model name", "flags", "Features", "CPU part")]
        self._identity = repr((self.command, str(program), program.stat().st_size, program.stat().st_mtime, cpu))

    def flags(self, variant: Variant) -> Sequence[str]:
        return variant.defines(MOST_VECTORS=variant.vectors, MOST_BYTES=variant.kernel.most_bytes)

    def load(self, variant: Variant) -> ctypes.CDLL:
        code, flags = variant.source.text("host"), self.flags(variant)
        key = hashlib.sha256(f"{self._identity}{flags}{code}".encode()).hexdigest()[:24]
        library = cache_directory() / f"{variant.kernel.name}-{key}.so"
        digest = library.with_suffix(".sha256")
        if loaded := _loaded(library):
            return loaded
        try:
            with _locked(library), tempfile.TemporaryDirectory(dir=library.parent) as folder:
                if loaded := _loaded(library):  # another process has built it meanwhile
                    return loaded
                built = Path(folder, library.name)
                command = [*self.command, *flags, "-x", "c++", "-", "-o", str(built)]
                done = subprocess.run(command, input=code, capture_output=True, text=True, errors="replace")
                if done.returncode:
                    lines = done.stderr.strip().splitlines() or [f"exit code {done.returncode}"]
                    reason = "\n".join([line for line in lines if "error" in line][:5] or lines[:5])
                    raise BackendError(
                        f"{self.command[0]} could not build {variant} ({reason}). "
                        "Install g++ 9 or clang++ 10 or later, or name one in CXX"
                    )
                Path(folder, digest.name).write_bytes(_digest(built))
                built.replace(library)
                Path(folder, digest.name).replace(digest)
            return ctypes.CDLL(str(library))
        except OSError as error:
            raise BackendError(
                f"{variant} could not be built in {library.parent} ({error}). "
                "Check CXX, or set GPUPRICER_CACHE_DIR to a folder from which programs may run"
            ) from error
