"""The keys and shapes of a gradient, the grids' and formulas' own, and the errors of all derivatives."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm

import gpupricer as gp
from gpupricer.engines import gradients
from gpupricer.result import GREEKS
from tests.differences import assert_near, by_differences

RATES, VOLS = gp.Curve([0.25, 0.5, 2, 3], [0.03, 0.04, 0.05, 0.05]), gp.BlackScholes(gp.Curve([0.3, 1.5], [0.25, 0.2]))
MARKET, FLAT, CURVES = (
    gp.Market(100.0, 0.05, 0.02),
    gp.BlackScholes(0.2),
    gp.Market(100.0, RATES, gp.Curve([0.4, 1], [0.01, 0.02])),
)
PAYING = gp.Market(
    100.0, RATES, 0.01, [gp.CashDividend(0.3, 2), gp.ProportionalDividend(0.6, 0.02), gp.CashDividend(5, 1)]
)
SURFACE = gp.Surface([0.3, 0.8], [70, 90, 100, 130], [[0.33, 0.25, 0.22, 0.2], [0.31, 0.26, 0.24, 0.21]])
HESTON = gp.Heston(0.04, 1.5, 0.05, 0.3, -0.6)
AMERICAN = gp.Option("put", 100, 1, exercise="american")


def test_a_plain_call_has_black_and_scholess_derivatives(backend):
    found, d1 = gp.risk(gp.Option("call", 105, 2), MARKET, FLAT), (np.log(100 / 105) + 0.1) / 0.08**0.5
    delta, rho = np.exp(-0.04) * norm.cdf(d1), 210 * np.exp(-0.1) * norm.cdf(d1 - 0.08**0.5)
    vega = 100 * np.exp(-0.04) * norm.pdf(d1) * 2**0.5
    assert found.gradient == pytest.approx(
        {"spot": delta, "rate": rho, "dividend_yield": -200 * delta, "vol": vega}, rel=1e-12
    )
    assert pickle.loads(pickle.dumps(found)).gradient == found.gradient


def test_each_curve_surface_and_matrix_adds_its_own_axes():
    options = gp.Option("put", [[90], [110]], [0.5, 1, 1.5])
    found = gp.risk(options, PAYING, gp.BlackScholes(SURFACE))
    shapes = {"spot": (2, 3), "rate": (2, 3, 4), "dividend_yield": (2, 3), "dividends": (2, 3, 3), "vol": (2, 3, 2, 4)}
    assert [{key: np.shape(each[key]) for key in each} for each in (found.gradient, found.gradient_error)] == [
        shapes
    ] * 2
    pair = gp.risk(
        gp.Option("put", [90, 100], 1, on=gp.WorstOf()),
        [MARKET] * 2,
        gp.Correlated([FLAT, VOLS], 0.3),
        gp.MonteCarlo(200),
        backend="numpy",
    )
    assert {key: np.shape(value)[1:] for key, value in pair.gradient.items()} == {
        "spot[0]": (), "spot[1]": (), "rate": (), "dividend_yield[0]": (), "dividend_yield[1]": (), "vol[0]": (),
        "vol[1]": (2,), "correlation": (2, 2),
    }  # fmt: skip
    assert gp.risk(gp.Option("put", [], 1), CURVES, gp.LocalVol(SURFACE)).gradient["vol"].shape == (0, 2, 4)


def test_a_flat_curve_still_has_a_derivative_for_each_point():
    found = gp.risk(AMERICAN, gp.Market(100, gp.Curve([0.5, 1, 2], [0.05] * 3)), FLAT).gradient["rate"]
    assert (found[:2] < 0).all()
    assert (found.sum(), found[2]) == (
        pytest.approx(gp.price(AMERICAN, gp.Market(100, 0.05), FLAT, greeks=True).rho, rel=1e-3),
        0,
    )


def _call(**terms):
    return gp.Option("call", 100, 1, **terms)


TRANSPOSED = {
    "American": (AMERICAN, CURVES, VOLS),
    "dividends": (_call(exercise="american"), PAYING, VOLS),
    "Bermudan": (gp.Option("put", 100, 1, exercise=[0.3, 0.7]), PAYING, FLAT),
    "knock-out": (_call(lower=gp.KnockOut(90), rebate=2), PAYING, VOLS),
    "knock-in": (gp.Option("put", 100, 1, lower=gp.KnockIn(90), rebate=2), CURVES, FLAT),
    "discrete": (_call(upper=gp.KnockOut(125), monitoring=4, rebate=2, rebate_at="expiry"), PAYING, FLAT),
    "window": (
        gp.Option("put", 100, 1, upper=gp.KnockOut(110), rebate=2, rebate_at="expiry", window=(0.3, 0.6)),
        MARKET,
        FLAT,
    ),
    "one-touch": (gp.Option("put", 90, 1, exercise="american", payoff=gp.Digital(10)), CURVES, FLAT),
    "CEV": (AMERICAN, MARKET, gp.CEV(2.0, 0.5)),
    "local": (_call(upper=gp.KnockOut(130)), PAYING, gp.LocalVol(SURFACE)),
}


@pytest.mark.parametrize(("option", "market", "model"), TRANSPOSED.values(), ids=TRANSPOSED)
def test_the_transposed_solve_gives_the_slopes_of_finer_prices(option, market, model, compiled_backend, monkeypatch):
    monkeypatch.setattr(gradients, "offsets", None)  # no bumps
    found = gp.risk(option, market, model, gp.PDE(), backend=compiled_backend)
    keys = list(found.gradient)[isinstance(model, gp.LocalVol) :]
    assert_near(found, by_differences(found, option, market, model, gp.PDE(), step=1e-3, keys=keys, tol=1e-6), 3e-3)


def test_a_given_grid_and_an_implicit_one_agree_with_the_formula(backend):
    option = gp.Option("put", [95, 105], 1, lower=gp.KnockIn(90), rebate=1)
    exact = gp.risk(option, MARKET, FLAT).gradient
    assert_near(given := gp.risk(option, MARKET, FLAT, gp.PDE(200, 100)), exact, 1e-3)
    assert np.isnan(given.gradient_error["vol"]).all()
    assert_near(gp.risk(option, MARKET, FLAT, gp.PDE(scheme="implicit"), tol=1e-4), exact, 1e-3, errors=1)


OTHERS = {
    "Fourier": (_call(), CURVES, gp.Bates(0.04, 1.5, 0.05, 0.3, -0.6, 0.5, -0.1, 0.1), None),
    "a surface's wing": (gp.Option("call", 140, 0.5), MARKET, gp.BlackScholes(SURFACE), None),
    "curves": (_call(payoff=gp.Digital(asset=True), settle_in="foreign"), CURVES, VOLS, None),
    "convolution": (_call(payoff=gp.Asian(6)), CURVES, VOLS, None),
    "by a barrier": (_call(lower=gp.KnockOut(99.99)), MARKET, FLAT, None),
    "two assets": (_call(on=gp.BestOf()), [MARKET, gp.Market(90.0, 0.05)], gp.Correlated([FLAT, FLAT], -0.3), None),
    "tree": (AMERICAN, MARKET, FLAT, gp.Tree()),
    "a dividend on a date": (_call(upper=gp.KnockOut(125), monitoring=5), PAYING, FLAT, gp.PDE()),
    "band": (_call(upper=gp.KnockOut(130)), MARKET, gp.UncertainVol(0.15, 0.25), None),
    "plane": (_call(), MARKET, HESTON, gp.PDE()),
    "knocked out": (_call(lower=gp.KnockOut(101), rebate=3, rebate_at="expiry"), CURVES, FLAT, None),
    "exercised": (gp.Option("put", 200, 1, exercise="american"), CURVES, FLAT, None),
}


@pytest.mark.parametrize(("option", "market", "model", "method"), OTHERS.values(), ids=OTHERS)
def test_every_other_method_has_a_gradient_within_its_error(option, market, model, method):
    found = gp.risk(option, market, model, method, tol=1e-4 if method or isinstance(model, gp.UncertainVol) else None)
    step, tol = (3e-3, 1e-5) if found.method == "pde" and not method else (1e-5, 1e-9)
    assert_near(
        found, by_differences(found, option, market, model, step=step, tol=tol), 1e-3 if tol > 1e-6 else 1e-6, errors=1
    )
    assert all(
        np.max(found.gradient_error[key]) < 0.03 * max(np.abs(slopes).max(), 3)
        for key, slopes in found.gradient.items()
    )


def test_a_futures_price_has_no_yield_and_its_rho_holds_it_fixed():
    market = gp.Market(100, RATES, future=True)
    for option in (AMERICAN, _call(), _call(payoff=gp.Asian(4))):
        found = gp.risk(option, market, FLAT, greeks=True)
        assert (found.gradient["dividend_yield"] == 0).all()
        assert np.shape(found.gradient["dividend_yield"]) == ()
        assert found.gradient["rate"].sum() == pytest.approx(found.rho, rel=2e-3)


def test_a_refusal_is_raised():
    with pytest.raises(gp.Unsupported, match="cannot price"):
        gp.risk(_call(), MARKET, HESTON, gp.Tree())


def _drawn(count):
    rng = np.random.default_rng(count)
    strike, expiry, vol, rate, paid = rng.uniform([85, 0.1, 0.12, 0, 0], [115, 2.5, 0.5, 0.08, 0.04], (count, 5)).T
    barrier = gp.KnockOut(100 * np.exp(-vol * expiry**0.5 * rng.uniform(0.05, 1.2, count)))
    return (
        (rng.choice(["call", "put"], count), strike, expiry),
        barrier,
        gp.Market(100, rate, paid),
        gp.BlackScholes(vol),
    )


COVERED = {
    "digitals by paths": (lambda _: {"payoff": gp.Digital(100)}, gp.MonteCarlo(2**12), 0.1),
    "barriers by paths": (lambda barrier: {"lower": barrier}, gp.MonteCarlo(2**12), 0.3),
    "dates by paths": (lambda barrier: {"lower": barrier, "monitoring": 6}, gp.MonteCarlo(2**12), 0.3),
    "Asians by paths": (lambda _: {"payoff": gp.Asian(6)}, gp.MonteCarlo(2**12), 0.05),
    "barriers on a grid": (lambda barrier: {"lower": barrier, "rebate": 1}, gp.PDE(), 1e-3),
    "dates by convolution": (lambda barrier: {"lower": barrier, "monitoring": 6}, gp.Analytic(), 1e-2),
    "Americans on a grid": (lambda _: {"exercise": "american"}, gp.PDE(), 2e-3),
    "Americans on a tree": (lambda _: {"exercise": "american"}, gp.Tree(), 2e-3),
    "Americans by the integral": (lambda _: {"exercise": "american"}, gp.Analytic(), 1e-3),
}


@pytest.mark.parametrize(("terms", "method", "widest"), COVERED.values(), ids=COVERED)
def test_errors_cover_the_truth_for_95_percent_of_random_trades(terms, method, widest):
    basics, barrier, market, model = _drawn(60)
    option = gp.Option(*basics, **terms(barrier))
    is_rare = method.name == "mc" and not isinstance(option.payoff, gp.Asian)  # NumPy is done before they are built
    found = gp.risk(option, market, model, method, greeks=True, backend="numpy" if is_rare else None)
    truth = gp.risk(
        option, market, model, gp.Analytic(), greeks=True, tol=1e-10 if option.exercise == "american" else 1e-7
    )
    pairs = [(getattr(found, name) - getattr(truth, name), getattr(found, f"{name}_error")) for name in GREEKS]
    pairs += [(found.gradient[key] - truth.gradient[key], error) for key, error in found.gradient_error.items()]
    assert np.mean([np.abs(miss) <= error for miss, error in pairs]) >= 0.95
    assert min(np.mean(np.abs(miss) <= error) for miss, error in pairs) >= 0.9
    assert np.median(found.delta_error) < widest * np.median(np.abs(truth.delta))


def test_a_long_ladder_takes_bumps_whose_errors_hold_too():
    option = gp.Option("call", np.linspace(90, 110, 40), 1, lower=gp.KnockOut(90), monitoring=6)
    found = gp.price(option, MARKET, FLAT, gp.MonteCarlo(2**15), greeks=True, backend="numpy")
    truth = gp.price(option, MARKET, FLAT, greeks=True)
    for name in GREEKS:
        assert (np.abs(getattr(found, name) - getattr(truth, name)) < 1.3 * getattr(found, f"{name}_error")).all()
