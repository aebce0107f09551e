"""Builds a CUDA source with g++, and launches it as CuPy would, but with every argument checked."""

import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from gpupricer.backends import source
from gpupricer.backends.compiler import cache_directory
from tests.cuda.shim.arrays import current_device, ndarray

HERE = Path(__file__).parent
SANITIZERS = "-fsanitize=address,undefined,float-cast-overflow"
QUICK_FLAGS = ("-fno-exceptions", "-pipe", *["-fuse-ld=gold"] * bool(shutil.which("ld.gold")))
ENVIRONMENT = {"ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0:symbolize=0"}


class DeviceFault(Exception):
    """A sanitizer's report, a race or a deadlock."""


def _built(code, *options):
    own = "".join(path.read_text() for path in sorted(HERE.glob("*.h")))
    target = cache_directory() / ("shim-" + hashlib.sha256(f"{own}{code}{options}".encode()).hexdigest()[:24])
    with open(f"{target}.lock", "w") as lock:  # test workers share the builds
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            command = ["g++", "-std=c++17", "-w", f"-I{HERE}", "-x", "c++", "-", *options, "-o", f"{target}.new"]
            done = subprocess.run(command, input=code, text=True, capture_output=True)
            if done.returncode:
                raise RuntimeError(done.stderr)
            os.replace(f"{target}.new", target)
    return target


def _layout_checks(code, real):
    """The compiler confirms the layout that Python gives each record."""
    for record in re.findall(r"^RECORD (\w+) \{", code, re.MULTILINE):
        layout = source.data_type(code, record, real)
        yield f"static_assert(sizeof({record}) == {layout.itemsize});"
        for field, (kind, offset) in layout.fields.items():
            yield f"static_assert(__builtin_offsetof({record}, {field}) == {offset});"
            yield f"static_assert(parameter<decltype({record}::{field})>.kind == '{kind.kind}');"


@cache
def _program(code, options, name):
    device = _built((HERE / "device.cpp").read_text(), "-c", "-O1", "-fcf-protection=none", "-U_FORTIFY_SOURCE")
    real = np.dtype(np.float32 if "-DSINGLE=1" in options else np.float64)
    entry = f"const Entry entry = entry_of<{name}>({name});"
    whole = "\n".join(
        [
            '#include "intrinsics.h"',
            code,
            "real on_the_chip[(64 << 10) / sizeof(real)];",
            entry,
            *_layout_checks(code, real),
        ]
    )
    defines = (option for option in options if option.startswith("-D"))
    flags = SANITIZERS, "-fno-sanitize-recover=all", "--param=asan-instrumentation-with-call-threshold=0", *QUICK_FLAGS
    return _built(whole, *defines, *flags, "-no-pie", "-x", "none", str(device))


class Function:
    num_regs, max_dynamic_shared_size_bytes = 64, 48 << 10

    def __init__(self, code, options, name):
        self.name, self.options, self.launches = name, options, []
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._errors}
        self._process = subprocess.Popen([_program(code, options, name)], env=ENVIRONMENT, **pipes)
        fields = (word.split(",") for word in self._process.stdout.readline().decode().split())
        self._parameters = [(kind, int(size), array == "1", output == "1") for kind, size, array, output in fields]

    def close(self):
        self._process.kill()
        with self._process, self._errors:
            pass

    def _checked(self, place, value):
        """The argument's bytes, as an array that shares them."""
        kind, size, is_array, _ = self._parameters[place]
        where = f"{self.name}: argument {place} is {value!r}, but the kernel takes"
        if not is_array:
            if not isinstance(value, np.generic) or (value.dtype.kind, value.itemsize) != (kind, size):
                raise TypeError(f"{where} a scalar {kind}{size}")
            return np.frombuffer(bytearray(value.tobytes()), np.uint8)
        if not isinstance(value, ndarray) or not value.flags.c_contiguous or value.device.id != current_device.id:
            raise TypeError(f"{where} a contiguous array on the current device")
        is_records = kind == "V" and value.dtype == np.uint32 and 4 * value.size % size == 0
        if not is_records and (value.dtype.kind, value.dtype.itemsize) != (kind, size):
            raise TypeError(f"{where} an array of {kind}{size}")
        return value.memory.reshape(-1).view(np.uint8)

    def __call__(self, grid, block, arguments, *, shared_mem):
        (blocks,), (threads,) = grid, block
        if len(arguments) != len(self._parameters):
            raise TypeError(f"{self.name} takes {len(self._parameters)} arguments, not {len(arguments)}")
        if not 0 < blocks < 2**31 or f"-DBLOCK_THREADS={threads}" not in self.options:
            raise ValueError(f"{self.name} cannot run {blocks} blocks of {threads} threads")
        if shared_mem > self.max_dynamic_shared_size_bytes:
            raise ValueError(f"{self.name} has not asked for {shared_mem} bytes of shared memory")
        self.launches.append(blocks)
        values = [self._checked(place, value) for place, value in enumerate(arguments)]
        scratch = values[2]
        buffers = {(value.ctypes.data, value.size): value for value in [scratch, *values]}
        numbers = [list(buffers).index((value.ctypes.data, value.size)) for value in values]

        pipe = self._process.stdin
        pipe.write(np.array([blocks, threads, len(buffers)], np.int64))
        for buffer in buffers.values():
            pipe.write(np.int64(buffer.size).tobytes() + buffer.tobytes())
        pipe.write(np.array(numbers, np.int64))
        pipe.flush()
        for buffer in buffers.values():
            answer = self._process.stdout.read(buffer.size)
            if len(answer) < buffer.size:
                self._errors.seek(0)
                raise DeviceFault(f"{self.name}: {self._errors.read().decode()[:2000]}")
            buffer[:] = np.frombuffer(answer, np.uint8)
