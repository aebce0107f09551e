"""On a GPU the engines plan on the device's own columns. That must give what planning on the host gives."""

import itertools

import numpy as np
import pytest
from scipy import special

import gpupricer as gp
from gpupricer.engines.montecarlo import least_squares, tape
from gpupricer.valuation import dispatch
from tests.cuda.shim import arrays
from tests.released import cases
from tests.workloads import SMILE, WORKLOADS

MODELS = cases.MODELS | {"merton": gp.Merton(0.2, [1, 2, 0.5], -0.1, 0.15), "wild": gp.BlackScholes([0.1, 1.2, 0.4])}
CONTRACTS = cases.CONTRACTS | {"american_digital": {"exercise": "american", "payoff": gp.Digital(50)}}
FLAT = gp.BlackScholes(0.25)
METHODS = [None, gp.MonteCarlo(300), gp.MonteCarlo(steps=3), gp.PDE(16, 20), gp.PDE(scheme="explicit"), gp.Tree()]


@pytest.fixture(autouse=True)
def the_same_sums(monkeypatch):
    """A GPU cuts an adjoint's batches finer, which changes their rounding."""
    monkeypatch.setattr(tape, "MOST_PARTS", (1, 1))


@pytest.fixture(autouse=True)
def planned_on_the_device(monkeypatch):
    """However few the trades are."""
    monkeypatch.setattr(dispatch, "_suits_host", lambda _, job: job.backend.xp is np)


def assert_same_numbers(ours, theirs):
    assert np.isfinite(theirs).all()
    np.testing.assert_array_equal(ours, theirs)


def outcome(arguments, backend, **settings):
    try:
        result = gp.price(*arguments, backend=backend, **settings)
    except (gp.Unsupported, gp.InvalidInput) as error:
        return str(error)
    return {name: values.tolist() for name, values in result.to_dict().items()}


@pytest.mark.parametrize("contract", CONTRACTS)
def test_every_kind_of_trade_has_the_hosts_result(contract, quick_cupy, monkeypatch):
    monkeypatch.setattr(least_squares, "TRAINING_PATHS", 1024)
    option = gp.Option(cases.RIGHTS, cases.STRIKES, [0.9, 1.1, 1.1], **CONTRACTS[contract])
    markets, greeks = (
        itertools.cycle([*cases.MARKETS.values(), cases.MARKETS["flat"], cases.MARKETS["dividends"]]),
        itertools.cycle([True, False, False, False, False, False, False]),
    )
    compared = 0
    for turn, ((name, model), method) in enumerate(itertools.product(MODELS.items(), METHODS)):
        is_slow = method is METHODS[4] or (isinstance(method, gp.MonteCarlo) and name not in ("black_scholes", "wild"))
        if is_slow and contract not in ("vanilla", "knock_out"):
            continue  # each scheme and payoff is a build of its own, and explicit steps are many
        arguments, settings = (option, next(markets), model, method), {"greeks": next(greeks), "tol": 1e-2}
        if contract != "vanilla" and (turn + turn // len(METHODS) + list(CONTRACTS).index(contract)) % 2:
            continue  # the contracts take turns
        ours, theirs = (outcome(arguments, backend, **settings) for backend in ("cuda", "native"))
        compared += isinstance(theirs, dict) and np.isfinite(theirs["price"]).all()
        if method is None and isinstance(theirs, dict):  # a device has special functions of its own
            for key in set(theirs) - {"status", "method"}:
                np.testing.assert_allclose(
                    ours.pop(key), theirs.pop(key), rtol=0, atol=1e-10 if key == "price" else 1e-6
                )
        np.testing.assert_equal(ours, theirs)
    assert compared >= 3  # two refusals that agree prove nothing


@pytest.mark.parametrize(
    "terms",
    [
        {"on": gp.Basket([1, -0.5])},
        {"on": gp.WorstOf(), "expiry": [0, 1, 0]},
        {"payoff": gp.Asian(times=[0.2, 0.7], average_strike=True), "strike": 0},
        {"payoff": gp.Asian(3, "geometric", average_strike=True), "strike": 0},
        {"payoff": gp.Digital(asset=True)},
        {"lower": gp.KnockOut(80), "window": (0.2, 0.7)},
        {"lower": gp.KnockOut(80), "monitoring": [0.2, 0.7]},
        {"strike": 1, "strike_time": 0.3},
    ],
    ids=" ".join,
)
def test_dated_contracts_and_pairs_of_assets_do_too(terms, quick_cupy, monkeypatch):
    option, market, model = gp.Option(cases.RIGHTS, **{"strike": 90, "expiry": 1} | terms), gp.Market(100, 0.03), FLAT
    arguments = (option, [market] * 2, gp.Correlated([model] * 2, 0.3)) if option.on else (option, market, model)
    ours, theirs = (outcome(arguments, backend, greeks=True, tol=1e-3) for backend in ("cuda", "native"))
    assert ours["method"] == theirs["method"]
    for key in ("price", "delta", "vega", "theta"):
        np.testing.assert_allclose(ours[key], theirs[key], rtol=0, atol=1e-5, equal_nan=False)


def test_scripts_do_too(quick_cupy, monkeypatch):
    monkeypatch.setattr(least_squares, "TRAINING_PATHS", 1024)
    for name in ("script-float32", "script-exercise"):
        assert_same_numbers(WORKLOADS[name](backend="cuda"), WORKLOADS[name](backend="native"))
    script = gp.Script(lambda spot, _, terms: spot * special.gamma(terms.x), [1], terms={"x": [3, 4]})
    prices = gp.price(script, gp.Market(100), gp.BlackScholes([0.2, 0]), backend="cuda").price
    assert prices == pytest.approx([200, 600], rel=1e-3)
    script = gp.Script(lambda spot, _, terms: spot * np.spacing(terms.x), [1], terms={"x": [2.0**53, 2.0**54]})
    prices = gp.price(script, gp.Market(100), gp.BlackScholes([0.2, 0]), backend="cuda").price
    assert prices == pytest.approx([200, 400], rel=1e-3)


def test_gradients_do_too(quick_cupy, monkeypatch):
    for name in (name for name in WORKLOADS if name.startswith(("adjoint", "transposed"))):
        assert_same_numbers(WORKLOADS[name](backend="cuda"), WORKLOADS[name](backend="native"))
    market, strikes = gp.Market(100, gp.Curve([0.5, 2], [0.03, 0.05])), quick_cupy.asarray([90.0, 110.0])
    for terms, model, method in (
        ({"expiry": [0, 1]}, gp.BlackScholes(SMILE.surface), None),
        (
            {"lower": gp.KnockIn(80), "rebate": 1, "settle_in": "foreign"},
            gp.Heston(0.04, 1, 0.05, 0.4, -0.5),
            gp.PDE(16, 4, 5),
        ),
        ({"payoff": gp.Asian(3)}, FLAT, gp.MonteCarlo(200)),
        ({}, gp.Merton(0.2, 0, -0.1, 0.1), gp.MonteCarlo(200)),
    ):
        ours, theirs = (
            gp.risk(gp.Option("put", own, **{"expiry": 1} | terms), market, model, method, backend=backend, greeks=True)
            for own, backend in ((strikes, "cuda"), (strikes.get(), "native"))
        )
        for key, slopes in theirs.gradient.items():
            np.testing.assert_allclose(ours.gradient[key].get(), slopes, rtol=0, atol=1e-5, equal_nan=False)
        np.testing.assert_allclose(ours.rho_error.get(), theirs.rho_error, rtol=1e-3)


def test_sobol_points_many_rounds_and_a_trees_refusal_do_too(quick_cupy, monkeypatch):
    asian, call = gp.Option("call", cases.STRIKES, 1, payoff=gp.Asian(4)), gp.Option("call", cases.STRIKES, 1)
    for arguments in (
        (asian, cases.MARKETS["flat"], MODELS["wild"], gp.MonteCarlo(8192, sampler="sobol")),
        (call, cases.MARKETS["flat"], MODELS["black_scholes"], gp.MonteCarlo(3 * 10**6)),
        (call, gp.Market(100, 0.3), gp.BlackScholes([0.2, 0.001, 0.01]), gp.Tree("crr", 10)),
    ):
        theirs = outcome(arguments, "native")
        assert isinstance(theirs, str) == isinstance(arguments[3], gp.Tree)
        np.testing.assert_equal(outcome(arguments, "cuda"), theirs)


@pytest.mark.parametrize(
    ("terms", "model", "method"),
    [
        ({"exercise": "american"}, gp.BlackScholes(0.2), None),
        ({"exercise": "american"}, gp.BlackScholes(0.2), gp.PDE()),
        ({"exercise": "american"}, gp.BlackScholes(0.2), gp.Tree("crr", 100)),
        ({"lower": gp.KnockOut(80), "monitoring": 52}, gp.BlackScholes(0.2), gp.MonteCarlo(100)),
        ({"lower": gp.KnockOut(80)}, cases.MODELS["heston"], gp.PDE(20, 4, 8)),
        ({}, cases.MODELS["heston"], None),
        ({}, cases.MODELS["cev"], None),
        ({"payoff": gp.Lookback()}, gp.BlackScholes(0.2), None),
        ({"payoff": gp.Asian(12, "geometric")}, gp.BlackScholes(0.2), None),
    ],
    ids=["integral", "pde", "tree", "paths", "adi", "fourier", "cev", "lookback", "geometric"],
)
def test_terms_go_up_and_nothing_but_results_comes_down(terms, model, method, quick_cupy, monkeypatch):
    count, moved, upload, download = 1000, {"up": 0, "down": 0}, quick_cupy.asarray, arrays.ndarray.get

    def counted(way, values):
        moved[way] += values.nbytes if isinstance(values, np.ndarray) else 0
        return values

    monkeypatch.setattr(quick_cupy, "asarray", lambda values, dtype=None: upload(counted("up", values), dtype))
    monkeypatch.setattr(arrays.ndarray, "get", lambda self: counted("down", download(self)))
    option, market = (
        gp.Option("put", np.linspace(90, 110, count), np.linspace(0.5, 2, count), **terms),
        gp.Market(100, 0.05),
    )
    gp.price(
        option,
        market,
        model,
        method,
        backend="cuda",
        tol=None if isinstance(model, gp.Heston) or isinstance(method, gp.MonteCarlo) else 1e-3,
    )
    tables = sum(
        value.nbytes
        for launch in quick_cupy.launches
        for value in launch.arguments.values()
        if type(value) is np.ndarray
    )
    assert 16 <= (moved["up"] + tables) / count <= 64
    assert 16 <= moved["down"] / count <= 32
