"""The adjoint of paths. Most run in NumPy, which the workloads hold the kernels to."""

import tracemalloc

import numpy as np
import pytest
from scipy import special

import gpupricer as gp
from gpupricer.backends.numpy_backend import NumpyBackend
from gpupricer.engines.montecarlo import least_squares
from tests.differences import assert_near, by_differences

RATES = gp.Curve([0.3, 0.7, 2, 3], [0.03, 0.04, 0.05, 0.05])
MARKET, FLAT = gp.Market(100.0, 0.05, 0.02), gp.BlackScholes(0.25)
PAYING = gp.Market(
    100.0, RATES, gp.Curve([0.5, 1], [0.01, 0.02]), [gp.CashDividend(0.4, 2), gp.ProportionalDividend(0.6, 0.02)]
)
HESTON, MERTON = gp.Heston(0.04, 1.5, 0.05, 0.3, -0.6), gp.Merton(0.2, 1.0, -0.1, 0.15)
SMILE = gp.LocalVol(gp.Surface([0.4, 0.8], [80, 100, 125], [[0.29, 0.22, 0.2], [0.28, 0.24, 0.21]]))
MATRIX = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
THREE = (
    [PAYING, gp.Market(90.0, RATES), gp.Market(110.0, RATES, 0.03)],
    gp.Correlated([FLAT, HESTON, gp.CEV(0.6, 0.8)], MATRIX),
)
NUMPY = {"backend": "numpy"}


@pytest.fixture
def launches(monkeypatch):
    names, run = [], NumpyBackend.run
    monkeypatch.setattr(
        NumpyBackend, "run", lambda self, launch: (names.append(launch.variant.kernel.name), run(self, launch))
    )
    return names


def _call(strike=100, **terms):
    return gp.Option("call", strike, 1, **terms)


SMOOTH = {
    "curves": (_call(), PAYING, gp.BlackScholes(gp.Curve([0.5, 2], [0.3, 0.25]))),
    "future": (_call(), gp.Market(100.0, RATES, future=True), FLAT),
    "knock-out": (_call(lower=gp.KnockOut(90), rebate=2), PAYING, FLAT),
    "double": (_call(lower=gp.KnockOut(85), upper=gp.KnockOut(125), rebate=2, rebate_at="expiry"), MARKET, FLAT),
    "kiko": (_call(lower=gp.KnockIn(90), upper=gp.KnockOut(135), rebate=2), MARKET, HESTON),
    "window": (_call(upper=gp.KnockIn(115), window=(0.2, 0.7), rebate=1), MARKET, FLAT),
    "lookback": (_call(0, payoff=gp.Lookback(True)), MARKET, HESTON),
    "controlled": (_call(payoff=gp.Asian(4, past_fixings=2, past_average=97)), gp.Market(100.0, RATES), FLAT),
    "forward start": (gp.Option("put", 1.05, 1, strike_time=0.3, settle_in="foreign"), MARKET, gp.CEV(2.0, 0.5)),
    "best-of": (_call(on=gp.BestOf([1, 1.1, 0.9])), *THREE),
    "spread": (_call(90, on=gp.Basket([1, 1, -0.8]), upper=gp.KnockOut(160)), *THREE),
}


@pytest.mark.parametrize(("option", "market", "model"), SMOOTH.values(), ids=SMOOTH)
def test_it_is_the_slope_of_the_price_on_the_same_paths(option, market, model, launches):
    method = gp.MonteCarlo(406, 6)
    found = gp.risk(option, market, model, method, **NUMPY)
    assert (launches.count("paths"), launches.count("adjoint")) == (1, 1)
    keys = [key for key in found.gradient if key != "dividend_yield" or market.future is False]
    assert_near(found, by_differences(found, option, market, model, method, step=1e-7, keys=keys, **NUMPY), 2e-5)


@pytest.mark.parametrize(
    "method",
    [gp.MonteCarlo(300, 8, "euler", antithetic=False), gp.MonteCarlo(4096, 4, antithetic=False, sampler="sobol")],
)
def test_so_it_is_with_other_steps_and_points_where_the_variance_reaches_zero(method):
    trade = _call(), MARKET, gp.Heston(0.04, 0.8, 0.04, 0.9, -0.5), method
    assert_near(found := gp.risk(*trade, **NUMPY), by_differences(found, *trade, step=1e-9, **NUMPY), 1e-3)


def test_so_it_is_through_dupires_formula():
    """The spot holds the local volatility fixed, and a moved surface also moves the points of its table."""
    trade = _call(upper=gp.KnockOut(140)), PAYING, SMILE, gp.MonteCarlo(2000, 24)
    found = gp.risk(*trade, **NUMPY)
    assert_near(found, by_differences(found, *trade, step=2e-5, keys=list(found.gradient)[1:], **NUMPY), 0.02)


_UNARY = (np.tanh, np.sin, np.arctan, special.ndtr, np.negative, np.abs, np.square, lambda x: np.exp(np.cos(x)),
          lambda x: np.log1p(x * x), lambda x: np.sqrt(np.maximum(x, 0) + 0.1), lambda x: (2 + np.cos(x)) ** 1.7,
          lambda x: np.clip(x, -0.3, 0.9), lambda x: np.expm1(-abs(x)))  # fmt: skip
_BINARY = (np.add, np.subtract, np.multiply, np.maximum, np.fmin, np.hypot, lambda x, y: x / (1.5 + np.sin(y)))


def random_script(seed, jumps=False):
    def on_date(spot, state, terms):
        rng = np.random.default_rng(seed)
        first, second = spot if np.ndim(spot) else (spot, spot)
        values = [first / 100, 3 * np.log(second / 100), state.a, state.b, first / state.last - terms.size]
        for turn in range(8):
            x, y, z = (values[k] for k in rng.integers(len(values), size=3))
            mixed = _BINARY[rng.integers(len(_BINARY))](_UNARY[rng.integers(len(_UNARY))](x), y + values[turn % 2])
            values.append(np.where((x > z) | (first < 85), mixed, 1 - y) if jumps and turn % 3 == 1 else mixed)
        state.a, state.b, state.last = np.tanh(values[-2]), np.sin(values[-3]) + state.a, first
        return np.arctan(values[-1]) + state.b

    state = {"a": 0.3, "b": -0.2, "last": 100}
    return gp.Script(
        on_date, [0.25, 0.5, 1], at_expiry=lambda _, state, __: state.a**2, state=state, by_date={"size": [1, 0.9, 1.1]}
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_random_script_has_the_slope_of_its_price_on_the_same_paths(seed):
    pair = [MARKET, gp.Market(95.0, 0.05)], gp.Correlated([FLAT, gp.BlackScholes(0.3)], -0.4)
    trade = random_script(seed), *[(PAYING, FLAT), (MARKET, HESTON), pair][seed % 3], gp.MonteCarlo(300, 5)
    assert_near(found := gp.risk(*trade, **NUMPY), by_differences(found, *trade, step=1e-7, **NUMPY), 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_script_that_jumps_has_no_bias(seed, launches):
    trade = random_script(seed, jumps=True), MARKET, FLAT
    found = gp.risk(*trade, gp.MonteCarlo(2**16), **NUMPY)
    assert launches.count("paths") == 1
    many = gp.MonteCarlo(2**17, sampler="sobol")
    assert_near(found, by_differences(found, *trade, many, step=0.012, keys=["spot", "vol"], **NUMPY), 0.03, errors=1.5)


def _counting(spot, state, terms):
    state.high = np.maximum(state.high, spot)
    state.count += spot > 100
    state.fixed = np.where(state.fixed > 0, state.fixed, spot)


AWKWARD = {
    "a tie with the running high": lambda spot, state, _: np.where(spot >= state.high, 1, 0),
    "a count": lambda _, state, __: np.where(state.count >= 2, 1, 0) + (state.count == 1),
    "whole parts": lambda spot, *_: np.floor(spot / 25),
    "a root that is left out": lambda spot, *_: np.where(spot > 100, np.sqrt(spot - 100), 0),
    "a state that starts at 0": lambda spot, state, _: np.where(state.fixed > 0, spot / state.fixed, 0),
}


@pytest.mark.parametrize("at_expiry", AWKWARD.values(), ids=AWKWARD)
def test_ties_counts_and_dead_branches_leave_no_bias(at_expiry):
    trade = (
        gp.Script(_counting, [0.3, 0.6, 1], at_expiry=at_expiry, state={"high": 103, "count": 0, "fixed": 0}),
        MARKET,
        FLAT,
    )
    found, many = gp.risk(*trade, gp.MonteCarlo(2**16), **NUMPY), gp.MonteCarlo(2**18, sampler="sobol")
    expected = by_differences(found, *trade, many, step=0.012, keys=["spot", "rate"], **NUMPY)
    assert_near(found, expected, 0.02, errors=1.5)
    assert found.gradient_error["spot"] < 0.1 * max(abs(expected["spot"]), 0.002)


PAIR = [MARKET, gp.Market(95.0, 0.05, 0.01)], gp.Correlated([FLAT, gp.BlackScholes(0.3)], 0.6)
JUMPING = {
    "digital": (_call(payoff=gp.Digital(100)), MARKET, FLAT),
    "near a barrier": (_call(payoff=gp.Digital(100), lower=gp.KnockOut(98)), MARKET, FLAT),
    "discrete": (_call(upper=gp.KnockOut(135), monitoring=6, rebate=2), PAYING, FLAT),
    "discrete knock-in": (gp.Option("put", 100, 1, lower=gp.KnockIn(80), monitoring=12), MARKET, FLAT),
    "Heston": (_call(payoff=gp.Digital(100)), MARKET, HESTON),
    "Merton": (_call(payoff=gp.Digital(100)), MARKET, MERTON),
    "two assets": (_call(90, on=gp.WorstOf(), payoff=gp.Digital(100)), *PAIR),
    "local": (gp.Option("call", 100, 0.6, upper=gp.KnockOut(130), monitoring=3), MARKET, SMILE),
}


@pytest.mark.parametrize(("option", "market", "model"), JUMPING.values(), ids=JUMPING)
def test_a_payoff_that_jumps_has_the_formulas_derivatives_and_its_own_price(option, market, model):
    method = gp.MonteCarlo(2**16)
    found, exact = (
        gp.risk(option, market, model, method, greeks=True, **NUMPY),
        gp.risk(option, market, model, greeks=True),
    )
    assert found.price == gp.price(option, market, model, method, **NUMPY).price
    assert_near(found, exact.gradient, 1e-3, errors=1.3)
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        assert np.all(abs(getattr(found, name) - getattr(exact, name)) <= 1.3 * getattr(found, f"{name}_error")), name
    assert np.all(found.rho_error < 0.1 * abs(exact.rho))


def test_a_note_on_every_kind_of_asset_agrees_with_bumps():
    note = gp.Autocallable([0.5, 1], [100, 90], 0.04, 0.85, 1, 0.75, memory=True)
    trade = note, [MARKET, gp.Market(95.0, 0.05)], gp.Correlated([HESTON, MERTON], 0.5)
    found, keys = gp.risk(*trade, gp.MonteCarlo(2**16, 4), **NUMPY), ["spot[0]", "v0[0]", "vol[1]", "jump_mean[1]"]
    many = gp.MonteCarlo(2**17, 4, sampler="sobol")
    assert_near(found, by_differences(found, *trade, many, step=0.015, keys=keys, **NUMPY), 0.05, errors=1.5)


def test_early_exercise_has_about_the_grids_derivatives(monkeypatch):
    monkeypatch.setattr(least_squares, "TRAINING_PATHS", 2**14)
    trade = gp.Option("put", 105, 1, exercise=[0.25, 0.5, 0.75]), gp.Market(100.0, RATES), FLAT
    assert_near(gp.risk(*trade, gp.MonteCarlo(2**15), **NUMPY), gp.risk(*trade).gradient, 0.01, errors=1)


BY_BUMPS = {
    "no jumps yet": (_call(), MARKET, gp.Merton(0.2, 0.0, -0.3, 0.1)),
    "a fixed variance": (_call(110), MARKET, gp.Heston(0.04, 1.0, 0.04, 0.0, -0.7)),
    "absorption": (gp.Option("put", 100, 2), MARKET, gp.CEV(40.0, 0.0)),
    "jumps and a bridge": (_call(lower=gp.KnockOut(85)), MARKET, MERTON),
}


@pytest.mark.parametrize(("option", "market", "model"), BY_BUMPS.values(), ids=BY_BUMPS)
def test_bumps_stand_in_where_a_paths_derivative_is_not_the_prices(option, market, model):
    found = gp.risk(option, market, model, gp.MonteCarlo(2**13, 1 if "jump_rate" in vars(model) else 32), **NUMPY)
    assert_near(found, gp.risk(option, market, model, tol=1e-4).gradient, 0.02, errors=1.3)


def test_assets_that_move_as_one_still_have_their_risks():
    model = gp.Correlated([FLAT, FLAT], 1.0)
    found = gp.risk(
        _call(200, on=gp.Basket(), payoff=gp.Digital(100)), [MARKET] * 2, model, gp.MonteCarlo(2**15), **NUMPY
    )
    lone = gp.risk(_call(payoff=gp.Digital(100)), MARKET, FLAT).gradient["spot"]
    assert abs(found.gradient["spot[0]"] - lone / 2) < found.gradient_error["spot[0]"] < 0.1 * lone
    assert np.isfinite(found.gradient["correlation"]).all()


def test_a_trade_alone_has_its_gradient_in_a_batch_on_any_threads(compiled_backend):
    def gradient(level, threads):
        option, method = _call(lower=gp.KnockOut(level), monitoring=12), gp.MonteCarlo(5000)
        return gp.risk(option, MARKET, FLAT, method, backend=compiled_backend, threads=threads).gradient["vol"]

    assert gradient([80, 90, 95], 2).tolist() == [gradient(level, 1) for level in (80, 90, 95)]


def test_memory_does_not_grow_with_the_paths(compiled_backend):
    peaks = []
    for paths in (2**12, 2**12, 2**20):
        tracemalloc.start()
        gp.risk(
            _call(lower=gp.KnockOut(90), monitoring=12), MARKET, FLAT, gp.MonteCarlo(paths), backend=compiled_backend
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 200_000
