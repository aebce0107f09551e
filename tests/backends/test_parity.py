"""Every backend, and every instruction set, gives the same results."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

import gpupricer as gp
from gpupricer import backends
from gpupricer.backends import compiler
from gpupricer.backends.native import NativeBackend
from gpupricer.engines.montecarlo.numpy_forms.philox import philox
from tests.samples import wide
from tests.workloads import HESTON, KIKO, MARKET, PAYING, WORKLOADS, assert_matches_numpy


@pytest.mark.parametrize("name", WORKLOADS)
def test_kernels_equal_their_numpy_forms(name, compiled_backend, monkeypatch):
    assert_matches_numpy(name, compiled_backend, monkeypatch)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 instruction sets")
@pytest.mark.parametrize(("architecture", "bits"), [("x86-64", 128), ("haswell", 256)])
def test_narrower_vectors_are_right_too(architecture, bits, monkeypatch):
    if backends.get("native").vector_bits <= bits:
        pytest.skip("this CPU's own build is no wider")
    narrow = NativeBackend((f"-march={architecture}",))
    assert narrow.vector_bits == bits
    monkeypatch.setitem(backends._started, "native", narrow)
    for name in ("closed_form-plain", "paths-one-trade-float32", "adi-everything-float64"):
        assert_matches_numpy(name, "native", monkeypatch)


@pytest.mark.parametrize(
    ("word", "key", "expected"),
    [
        ((0, 0, 0, 0), 0, "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ((2**32 - 1,) * 4, 2**64 - 1, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        ((0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344), 0x299F31D0A4093822, "d16cfe09 94fdcceb 5001e420 24126ea1"),
    ],
)
def test_philox_gives_its_published_answers(word, key, expected):
    """The kernels are held to this NumPy form by the equal paths above."""
    assert " ".join(f"{int(x):08x}" for x in philox(word, key)) == expected


BATCHES = {
    "closed form": (KIKO, MARKET, None, None),
    "integral equation": ({"exercise": "american"}, MARKET, None, None),
    "Fourier": ({}, MARKET, HESTON, None),
    "paths": (KIKO, PAYING, None, gp.MonteCarlo(3000)),
    "sweep": ({"exercise": "american"}, MARKET, None, gp.PDE(100, 20)),
    "refined grids": (KIKO, PAYING, None, gp.PDE()),
    "ADI": ({"exercise": "american"}, MARKET, HESTON, gp.PDE(24, 6, 8)),
    "tree": ({"exercise": "american"}, MARKET, None, gp.Tree(steps=200)),
}


@pytest.mark.parametrize(("terms", "market", "model", "method"), BATCHES.values(), ids=BATCHES)
def test_a_trade_is_bit_identical_alone_or_in_a_batch_on_any_threads(terms, market, model, method, backend):
    t = wide(count := 5 if backend == "numpy" and isinstance(method, gp.PDE) else 37, seed=5)

    def prices(rows, threads):
        option = gp.Option(t.right[rows], t.strike[rows], t.expiry[rows], **terms)
        result = gp.price(option, market, model or gp.BlackScholes(t.vol[rows]), method, tol=1e-3, threads=threads)
        return np.stack([result.price, result.error])

    whole = prices(slice(None), 1)
    np.testing.assert_array_equal(prices(slice(None, None, -1), 2)[:, ::-1], whole)
    for row in (0, count // 2, count - 1):
        np.testing.assert_array_equal(prices(row, 1), whole[:, row])


def assert_skips_change_nothing(prices, backend):
    """Each trade alone has the batch's bits, and the batch has NumPy's values."""
    whole = prices(slice(None), backend)
    np.testing.assert_array_equal([prices(row, backend) for row in range(len(whole))], whole)
    np.testing.assert_allclose(whole, prices(slice(None), "numpy"), rtol=0, atol=1e-10)


@pytest.mark.parametrize("space_steps", [23, 64, 65, 147])
def test_what_a_sweep_skips_depends_on_no_neighbour(space_steps, compiled_backend):
    """With drift this strong, some of the generator's weights are 0, and much of the line is worthless."""
    random, method = np.random.default_rng(7), gp.PDE(space_steps, 40)
    strike, expiry, vol = np.exp(random.uniform([4, 0, -4.2], [5, 2, -1.5], (60, 3))).T

    def prices(rows, backend):
        option = gp.Option("put", strike[rows], expiry[rows], exercise="american")
        return gp.price(option, gp.Market(100, 0.1), gp.BlackScholes(vol[rows]), method, backend=backend).price

    assert_skips_change_nothing(prices, compiled_backend)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_values_within_rounding_of_the_payoff_depend_on_no_neighbour(dtype, compiled_backend):
    """With no interest to earn, holding and exercise tie deep in the money, and rounding decides between them."""
    random, method = np.random.default_rng(8), gp.PDE(64, 64)
    strike, expiry, vol = np.exp(random.uniform([4.6, -5, -5], [5.1, 1, -2], (200, 3))).T
    rate = random.choice([0, 0, 1e-12, 0.05], 200)

    def prices(rows):
        option, market = gp.Option("put", strike[rows], expiry[rows], exercise="american"), gp.Market(100, rate[rows])
        return gp.price(option, market, gp.BlackScholes(vol[rows]), method, backend=compiled_backend, dtype=dtype).price

    np.testing.assert_array_equal([prices(row) for row in range(200)], prices(slice(None)))


@pytest.mark.parametrize("kind", ["crr", "jarrow_rudd", "jarrow_rudd_trinomial", "leisen_reimer"])
def test_a_tree_skips_only_exercise_that_cannot_pay(kind, compiled_backend):
    """The drift carries the strike across many nodes. NumPy checks them all."""
    random, method = np.random.default_rng(9), gp.Tree(kind, 201)
    strike, expiry, vol = np.exp(random.uniform([4, -2, -3], [5.2, 2, -1], (60, 3))).T
    right, (rate, dividend_yield) = random.choice(["call", "put"], 60), random.uniform(-0.02, 0.15, (2, 60))

    def prices(rows, backend):
        option = gp.Option(right[rows], strike[rows], expiry[rows], exercise="american")
        market = gp.Market(100, rate[rows], dividend_yield[rows])
        return gp.price(option, market, gp.BlackScholes(vol[rows]), method, backend=backend).price

    assert_skips_change_nothing(prices, compiled_backend)


@pytest.mark.parametrize("variance_steps", [4, 7, 8, 16, 33])
def test_tiles_join_whatever_their_depth(variance_steps, compiled_backend):
    option, method = gp.Option("put", 100, 1, **KIKO), gp.PDE(20, 6, variance_steps)
    ours, plain = (gp.price(option, MARKET, HESTON, method, backend=name).price for name in (compiled_backend, "numpy"))
    assert ours == pytest.approx(plain, abs=1e-10)


def test_a_batch_in_pieces_is_bit_identical():
    t = wide(4200)
    one, two = (gp.price(t.option(exercise="american"), t.market, t.model, gp.PDE(16, 4), threads=n) for n in (1, 2))
    np.testing.assert_array_equal(one.price, two.price)


def test_a_damaged_library_is_built_again(tmp_path):
    program = (
        "import gpupricer as gp; print(gp.price(gp.Option('call', 100, 1), gp.Market(100), gp.BlackScholes(0.2)).price)"
    )
    environment = os.environ | {"GPUPRICER_CACHE_DIR": str(tmp_path), "GPUPRICER_BACKEND": "native"}
    first = subprocess.check_output([sys.executable, "-c", program], env=environment)
    (library,) = tmp_path.rglob("closed_form*.so")
    whole = library.read_bytes()
    library.write_bytes(whole[: len(whole) // 3])
    assert subprocess.check_output([sys.executable, "-c", program], env=environment) == first
    assert library.stat().st_size == len(whole)


def test_a_shared_cache_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUPRICER_CACHE_DIR", str(tmp_path))
    assert compiler.cache_directory().stat().st_mode & 0o077 == 0
    (tmp_path / "kernels").chmod(0o777)
    assert tmp_path not in compiler.cache_directory().parents
