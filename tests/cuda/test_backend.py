"""The launch code: device arrays, the grid, memory and devices."""

import re
from pathlib import Path

import numpy as np
import pytest

import gpupricer as gp
from gpupricer import backends
from gpupricer.backends import cuda
from gpupricer.cli import doctor, kernel_checks
from gpupricer.engines.catalogue import KERNELS
from tests.cuda.shim import arrays
from tests.workloads import FLAT, HESTON, KIKO, MARKET, PAYING

STRIKES = np.linspace(80, 120, 5)
CASES = {
    "plain": ({}, MARKET, FLAT, None),
    "kiko": (KIKO, MARKET, FLAT, None),
    "digital": ({"payoff": gp.Digital(2), "settle_in": "foreign"}, MARKET, FLAT, None),
    "knocked": (
        {"lower": gp.KnockIn([90, 101, 90, 90, 90]), "upper": gp.KnockOut([120, 120, 99, 120, 120])},
        MARKET,
        FLAT,
        None,
    ),
    "degenerate": ({}, MARKET, gp.BlackScholes([0, 0.2, 0.2, 0, 0.3]), None),
    "american": ({"exercise": "american"}, MARKET, FLAT, None),
    "heston": ({}, MARKET, HESTON, None),
    "pde": ({}, PAYING, FLAT, gp.PDE(16, 4)),
    "simulated": ({}, MARKET, FLAT, gp.MonteCarlo(64)),
}


@pytest.mark.parametrize(("terms", "market", "model", "method"), CASES.values(), ids=CASES)
def test_device_inputs_give_device_results(terms, market, model, method, cupy):
    expected = gp.price(gp.Option("put", STRIKES, 1, **terms), market, model, method, greeks=True, backend="numpy")
    option = gp.Option("put", cupy.asarray(STRIKES), 1, **terms)
    result = gp.price(option, market, model, method, greeks=True, backend="cuda")
    for name in ("price", "error", "delta", "vega"):
        np.testing.assert_allclose(getattr(result, name).get(), getattr(expected, name), atol=1e-5)
    assert result.status.tolist() == expected.status.tolist()


def test_closed_forms_never_copy_a_column_to_the_host(cupy, monkeypatch):
    monkeypatch.delattr(arrays.ndarray, "get")
    market = gp.Market(cupy.asarray(np.full(5, 100.0)), 0.05)
    result = gp.price(gp.Option("call", cupy.asarray(STRIKES), 1, **KIKO), market, FLAT, greeks=True, backend="cuda")
    assert isinstance(result.price, cupy.ndarray)


@pytest.mark.parametrize("backend", ["cuda", "numpy"])
def test_solves_and_implied_vols_stay_on_the_device(backend, cupy):
    ones = cupy.asarray(np.ones(3))
    x = gp.solve_tridiagonal(ones, [4, 4, 4], ones, [5, 6, 5], backend=backend)
    np.testing.assert_allclose(x.get(), 1)
    quote = cupy.asarray([gp.price(gp.Option("call", 100, 1), MARKET, FLAT, backend="numpy").price])
    np.testing.assert_allclose(
        gp.implied_vol(quote, gp.Option("call", 100, 1), MARKET, backend=backend).vol.get(), 0.25
    )


def test_a_bad_device_value_is_named(cupy):
    with pytest.raises(gp.InvalidInput, match=r"vol\[1\] is -0.2"):
        gp.BlackScholes(cupy.asarray([0.2, -0.2]))


@pytest.mark.parametrize("method", [None, gp.MonteCarlo(), gp.PDE(), gp.Tree()])
def test_an_empty_batch_launches_nothing(method, cupy):
    assert gp.price(gp.Option("put", cupy.empty(0), 1), MARKET, FLAT, method, backend="cuda").price.shape == (0,)
    assert gp.solve_tridiagonal(*np.ones((4, 0, 5)), backend="cuda").shape == (0, 5)
    assert not any(function.launches for function in cupy.functions)


@pytest.mark.parametrize(("trades", "paths"), [(1, 8192), (32, 256)])
def test_one_trade_or_many_fill_the_device(trades, paths, cupy):
    cupy.processors, method = 8, gp.MonteCarlo(paths, antithetic=False)
    gp.price(gp.Option("put", 100, 1), MARKET, gp.BlackScholes(np.linspace(0.1, 0.5, trades)), method, backend="cuda")
    assert [function.launches for function in cupy.functions if function.name == "paths"] == [[8]]


def test_a_systems_threads_follow_from_its_size_and_not_from_the_batch(cupy):
    lower, diag, upper, rhs = np.random.default_rng(0).uniform(-1, 1, (4, 130, 97))
    few, many = (gp.solve_tridiagonal(lower[:n], diag[:n] + 3, upper[:n], rhs[:n], backend="cuda") for n in (3, 130))
    np.testing.assert_array_equal(few, many[:3])
    gp.solve_tridiagonal(lower[:3, :20], diag[:3, :20] + 3, upper[:3, :20], rhs[:3, :20], backend="cuda")
    groups = [option for f in cupy.functions if f.name == "tridiagonal" for option in f.options if "GROUP" in option]
    assert groups == ["-DGROUP=32", "-DGROUP=1"]


@pytest.mark.parametrize("size", [20, 70])
def test_both_solvers_report_a_zero_pivot(size, cupy):
    diag = np.full((2, size), 3.0)
    diag[1, 0] = 0
    with pytest.raises(gp.InvalidInput, match=r"system \[1\] has a zero pivot"):
        gp.solve_tridiagonal(np.ones(size), diag, np.ones(size), np.ones(size), backend="cuda")


def _ladder(backend):
    option = gp.Option("put", np.linspace(80, 120, 600), 1)
    return gp.price(option, MARKET, FLAT, gp.MonteCarlo(64), backend=backend).price


def _formulas(backend):
    return gp.price(gp.Option("put", np.linspace(80, 120, 20_000), 1), MARKET, FLAT, backend=backend).price


def _solves(backend):
    lower, diag, upper, rhs = np.random.default_rng(0).uniform(-1, 1, (4, 120, 100))
    return gp.solve_tridiagonal(lower, diag + 3, upper, rhs, backend=backend)


@pytest.mark.parametrize(("work", "capacity"), [(_formulas, 100_000), (_ladder, 70_000), (_solves, 150_000)])
def test_it_goes_on_with_half_after_running_out_of_memory(work, capacity, cupy):
    cupy.capacity = capacity
    np.testing.assert_allclose(work("cuda"), work("numpy"), rtol=0, atol=1e-11)
    assert cupy.refusals


def test_chunks_are_sized_from_the_free_memory(cupy):
    cupy.free = 20_000
    option, method = gp.Option("put", np.linspace(80, 120, 40), 1), gp.MonteCarlo(2000, antithetic=False)
    prices = [gp.price(option, MARKET, FLAT, method, backend=name).price for name in ("cuda", "numpy")]
    np.testing.assert_allclose(*prices, rtol=0, atol=1e-11)
    (paths,) = (function for function in cupy.functions if function.name == "paths")
    assert paths.launches == [1, 1]  # two chunks of strikes, in the one block whose scratch fits


def test_long_work_comes_in_slices(cupy, monkeypatch):
    monkeypatch.setattr(cuda, "SLICE_NANOSECONDS_PER_PROCESSOR", 1)
    np.testing.assert_allclose(_formulas("cuda"), _formulas("numpy"), rtol=0, atol=1e-11)
    assert len(cupy.functions[1].launches) == 79


def test_work_runs_on_the_current_device(cupy, monkeypatch):
    option, system = gp.Option("put", cupy.asarray(STRIKES), 1), cupy.asarray(np.ones((4, 1)))
    gp.price(gp.Option("put", 100, 1), MARKET, FLAT, backend="cuda")
    monkeypatch.setattr(arrays.current_device, "id", 1)
    assert gp.price(option, MARKET, FLAT, backend="cuda").price.device.id == 1
    assert [function.name for function in cupy.functions] == ["probe", "closed_form", "closed_form"]
    assert gp.solve_tridiagonal(*system, backend="cuda").device.id == 1


@pytest.mark.parametrize("misuse", [np.asarray, np.unique, lambda a: a + np.ones(2), lambda a: np.ones(2)[a > 0]])
def test_the_stand_in_refuses_what_cupy_refuses(misuse, cupy):
    with pytest.raises(TypeError):
        misuse(cupy.zeros(2))


def test_a_fault_in_mid_run_gets_a_message_and_leaves_the_output_as_it_was(cupy, run, monkeypatch):
    def fail(_):
        raise type("CUDARuntimeError", (RuntimeError,), {"__module__": "cupy_backends"})("cudaErrorLaunchTimeout")

    monkeypatch.setattr(arrays.ndarray, "get", fail)
    Path("book.csv").write_text("right,spot,strike,expiry,rate,vol,market_price\ncall,100,100,1,0.05,0.2,10\n")
    Path("out.csv").write_text("earlier")
    for command in ("price", "implied-vol"):
        done = run(command, "book.csv", "--backend", "cuda", "-o", "out.csv")
        assert (done.code, Path("out.csv").read_text()) == (2, "earlier")
        assert "the GPU failed in mid-run (cudaErrorLaunchTimeout)" in " ".join(done.err.split())
    with pytest.raises(gp.BackendError, match="mid-run"):
        _solves("cuda")


def test_a_workstation_card_takes_shorter_launches_in_float64(cupy, monkeypatch):
    monkeypatch.setattr(cuda, "SLICE_NANOSECONDS_PER_PROCESSOR", 2e5)
    cupy.slowness = 64
    _formulas("cuda")
    assert len(cupy.functions[1].launches) == 7


def test_a_plane_takes_the_chips_memory_where_it_fits_and_is_the_same_either_way(cupy):
    trade = gp.Option("put", 100, 1, exercise="american"), MARKET, HESTON, gp.PDE(200, 1, 30)
    on_chip = gp.price(*trade, backend="cuda").price
    assert [f.max_dynamic_shared_size_bytes for f in cupy.functions if f.name == "adi"] == [64 << 10]
    backends.get("cuda")._attributes[0]["MaxSharedMemoryPerBlockOptin"] = 48 << 10
    assert gp.price(*trade, backend="cuda").price == on_chip


def test_doctor_compares_every_kernel_with_the_cpu_and_finds_a_wrong_one(quick_cupy, run, monkeypatch):
    monkeypatch.setattr(doctor, "TIMED_SECONDS", 0)
    monkeypatch.setattr(doctor, "DESK_TRADES", 12)
    done = run("doctor")
    assert "cuda: a desk of" in done.out
    assert (done.code, "Shim (sm_75)" in done.out, re.findall(".*(?:WRONG|FAILED).*", done.out)) == (0, True, [])
    assert {launch.variant.kernel for launch in quick_cupy.launches} == set(KERNELS)
    wrong = kernel_checks.Check("tree", "", lambda count, backend, dtype: np.full(count, 1e-4 * (backend == "cuda")))
    monkeypatch.setattr(kernel_checks, "checks", lambda: [wrong])
    done = run("doctor")
    assert (done.code, done.out.count("WRONG")) == (1, 2)
