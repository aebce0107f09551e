"""Leaving a call early, and finding the compiler."""

import subprocess
import sys

import pytest

from gpupricer.backends import compiler
from tests.conftest import PRESENT

PROGRAM = """
import gc, time, numpy as np, gpupricer as gp
from gpupricer.backends import threads
threads.LONG_NANOSECONDS = {long}

def stop(done, total):
    raise KeyboardInterrupt

puts = gp.Option("put", 100, 1, exercise="american")
for _ in range(3):
    try:
        model = gp.BlackScholes(np.linspace(0.1, 0.5, 30_000))
        gp.price(puts, gp.Market(100, 0.05), model, gp.Tree("crr", 2000), progress=stop, threads=4, backend="native")
    except KeyboardInterrupt:
        print("stopped")
    del model
    gc.collect()
    time.sleep(0.1)
"""


@pytest.mark.skipif("native" not in PRESENT, reason="it needs a compiler")
@pytest.mark.parametrize("long", [0, 1e9], ids=["detached", "pooled"])
def test_slices_that_outlive_a_call_keep_their_memory(long, monkeypatch):
    monkeypatch.setenv("MALLOC_MMAP_THRESHOLD_", "4096")  # so that a freed array is unmapped at once
    done = subprocess.run([sys.executable, "-c", PROGRAM.format(long=long)], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["stopped"] * 3), done.stderr


@pytest.mark.parametrize(
    ("given", "command"),
    [
        (r"C:\msys64\bin\g++.exe -m64", [r"C:\msys64\bin\g++.exe", "-m64"]),
        (r'"C:\Program Files\LLVM\clang++.exe" -m64', [r"C:\Program Files\LLVM\clang++.exe", "-m64"]),
        (r"C:\Program Files\LLVM\clang++.exe", [r"C:\Program Files\LLVM\clang++.exe"]),
        (r"/opt/my\ tools/g++ -m64", ["/opt/my tools/g++", "-m64"]),
    ],
)
def test_cxx_may_hold_backslashes_and_spaces(given, command, monkeypatch):
    monkeypatch.setenv("CXX", given)
    monkeypatch.setattr(compiler.shutil, "which", lambda name: name if name == command[0] else None)
    assert compiler.find() == command
