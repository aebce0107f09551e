"""Which backend runs, and what an install needs."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import gpupricer as gp
from gpupricer.backends.native import NativeBackend

ROOT = Path(__file__).parents[2]
PRICE = "gp.price(gp.Option('call', 100, 1), gp.Market(100, 0.05), gp.BlackScholes(0.2)"
TWICE = f"import sys; sys.modules['cupy'] = None; import gpupricer as gp\nfor _ in range(2): print({PRICE}).price)"


def python(*arguments, cwd=None, **variables):
    environment = os.environ | {"GPUPRICER_BACKEND": "", "CXX": "", **variables}
    return subprocess.run([sys.executable, *arguments], env=environment, cwd=cwd, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("variables", "reason"), [({"PATH": ""}, "no C++ compiler"), ({"CXX": "false"}, "could not build")]
)
def test_without_a_working_compiler_it_warns_once_and_uses_numpy(variables, reason):
    done = python("-c", f"{TWICE}\n{PRICE}, backend='native')", **variables)
    assert [float(line) for line in done.stdout.split()] == pytest.approx([10.450583572] * 2)
    warning, _, failure = done.stderr.partition("Traceback")
    assert warning.count("Warning") == 1
    assert reason in warning
    assert "BackendError: The native backend cannot run" in failure


def test_the_import_is_light_and_a_fork_works():
    program = f"""
import os, sys, gpupricer as gp
assert not {{'polars', 'matplotlib', 'dask', 'typer', 'cupy', 'scipy'}} & set(sys.modules)
run = lambda: {PRICE}, gp.MonteCarlo(), threads=2, backend='native').price
before = run()
if not os.fork():
    os._exit(int(run() != before))
sys.exit(os.wait()[1])
"""
    done = python("-c", program)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("variable", "value"), [("GPUPRICER_BACKEND", "gpu"), ("GPUPRICER_THREADS", "many")])
def test_a_bad_setting_is_named(variable, value, monkeypatch):
    monkeypatch.setenv(variable, value)
    with pytest.raises(gp.InvalidInput, match=f"{variable} is '{value}'"):
        gp.price(gp.Option("call", 100, 1), gp.Market(100), gp.BlackScholes(0.2))


def test_the_wheel_prices_a_book_from_any_folder(tmp_path):
    assert python("-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path), cwd=ROOT).returncode == 0
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    (tmp_path / "book.csv").write_text("right,spot,strike,expiry,rate,vol\ncall,100,100,1,0.05,0.2\n")
    program = "from gpupricer import cli, backends; print(backends.source.DIRECTORY, flush=True); cli.main()"
    done = python(
        "-c", program, "price", "book.csv", "--backend=native", cwd=tmp_path, PYTHONPATH=str(tmp_path / "site")
    )
    assert done.stdout.startswith(str(tmp_path / "site/gpupricer/kernels"))
    assert ",10.45058357" in done.stdout


def test_a_book_in_a_forked_child_is_priced_or_told_why_not():
    program = """
import os, signal, gpupricer as gp
from gpupricer.book.formats import frames
frames.FORK_SECONDS = 0.5
book = lambda: gp.price_book('examples/quotes.csv', as_of='2027-01-04', set={'vol': 0.2})['status'][0]
for _ in range(2):
    if not os.fork():
        signal.alarm(60)
        try:
            print(book(), flush=True)
        except gp.BackendError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()
    book()
"""
    before, after = python("-c", program, cwd=ROOT).stdout.splitlines()
    assert before == "ok"
    assert after == "ok" or "get_context('spawn')" in after


def test_a_books_kernels_are_compiled_together_and_all_are_used(monkeypatch):
    foreseen, used, run = [], set(), NativeBackend.run
    monkeypatch.setattr(NativeBackend, "compilers", lambda _, launches: foreseen.extend(launches))
    monkeypatch.setattr(NativeBackend, "run", lambda self, launch: used.add(launch.variant) or run(self, launch))
    gp.price_book(Path(__file__).parents[2] / "examples/book.csv", as_of="2027-01-04", backend="native")
    assert {launch.variant for launch in foreseen} == used
