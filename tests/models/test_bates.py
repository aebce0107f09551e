import numpy as np
import pytest
import QuantLib as ql

import gpupricer as gp

MARKET, MODEL = gp.Market(100, 0.05, 0.01), gp.Bates(0.04, 1.5, 0.06, 0.5, -0.7, 0.4, -0.15, 0.12)


def by_quantlib(strike, days, parameters):
    today = ql.Settings.instance().evaluationDate = ql.Date(4, 1, 2027)
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed())) for rate in (0.05, 0.01))
    process = ql.BatesProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(100)), *parameters)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(today + days))
    option.setPricingEngine(ql.BatesEngine(ql.BatesModel(process), 1e-12, 100_000))
    return option.NPV()


def test_fourier_agrees_with_quantlib(backend):
    rng = np.random.default_rng(0)
    lowest, highest = [0.01, 0.2, 0.01, 0.1, -0.9, 0.05, -0.4, 0.01], [0.3, 6, 0.3, 1.2, 0.5, 5, 0.2, 0.4]
    parameters, days, strikes = (
        rng.uniform(lowest, highest, (40, 8)),
        rng.integers(7, 2000, 40),
        rng.uniform(60, 150, 40),
    )
    expected = [by_quantlib(*each) for each in zip(strikes, days.tolist(), parameters, strict=True)]
    result = gp.price(gp.Option("put", strikes, days / 365), MARKET, gp.Bates(*parameters.T), tol=1e-10)
    np.testing.assert_allclose(result.price, expected, rtol=0, atol=2e-8)


@pytest.mark.parametrize("scheme", ["qe", "euler"])
def test_paths_agree_with_fourier(scheme, backend):
    option = gp.Option([["call"], ["put"]], [80, 100, 120], 1)
    paths = gp.price(option, MARKET, MODEL, gp.MonteCarlo(2**15, scheme=scheme))
    assert (np.abs(paths.price - gp.price(option, MARKET, MODEL).price) < 2 * paths.error).all()


def test_with_a_constant_variance_a_barrier_has_mertons_price():
    option = gp.Option("call", 100, 1, lower=gp.KnockOut(85), rebate=2)
    model, true = gp.Bates(0.04, 1, 0.04, 0, 0, 1, -0.1, 0.2), gp.price(option, MARKET, gp.Merton(0.2, 1, -0.1, 0.2))
    paths, grid = gp.price(option, MARKET, model, gp.MonteCarlo()), gp.price(option, MARKET, model)
    assert abs(paths.price - true.price) < 2 * paths.error
    assert (grid.method, grid.status) == ("pde", "ok")
    assert abs(grid.price - true.price) < grid.error + true.error


def test_calibration_finds_the_model():
    option = gp.Option("call", np.linspace(75, 125, 11), [[0.08], [0.25], [0.7], [2]])
    fit = gp.calibrate(gp.Bates, option, MARKET, gp.price(option, MARKET, MODEL, tol=1e-11).price)
    assert vars(fit.model) == pytest.approx(vars(MODEL), rel=1e-2)


def test_a_book_tells_it_from_heston_by_its_columns(price):
    header = "right,spot,strike,expiry,rate,q,heston_v0,heston_kappa,heston_theta,heston_xi,heston_rho"
    row = "put,100,90,1,0.05,0.01,0.04,1.5,0.06,0.5,-0.7"
    done = price(f"{header},jump_rate,jump_mean,jump_vol\n{row},0.4,-0.15,0.12\n{row},,,\n")
    models = MODEL, gp.Heston(0.04, 1.5, 0.06, 0.5, -0.7)
    assert done.numbers("price") == [gp.price(gp.Option("put", 90, 1), MARKET, model).price for model in models]


GRID_TERMS = [{"exercise": "american"}, {"lower": gp.KnockOut(80)}, {"lower": gp.KnockIn(80), "monitoring": 4}]


@pytest.mark.parametrize("terms", GRID_TERMS)
def test_with_a_steady_variance_the_grid_gives_mertons_price(terms):
    option, market, jumps = gp.Option("put", 100, 1, **terms), gp.Market(100, 0.06), (2, -0.1, 0.1)
    found = gp.price(option, market, gp.Bates(0.04, 2, 0.04, 0, 0, *jumps), tol=1e-4, greeks=True)
    true = gp.price(option, market, gp.Merton(0.2, *jumps), greeks=True)
    assert found.method == "pde"
    assert abs(found.price - true.price) <= found.error + true.error
    assert (found.delta, found.theta) == pytest.approx((true.delta, true.theta), abs=0.02, rel=0.01)


def test_the_grid_gives_fouriers_european_on_every_backend(backend):
    trade = gp.Option("put", 100, 1), gp.Market(100, 0.04, 0.01), gp.Bates(0.04, 2, 0.05, 0.6, -0.6, 1, -0.1, 0.12)
    found = gp.price(*trade, gp.PDE(), tol=1e-3)
    assert abs(found.price - gp.price(*trade).price) <= found.error


def test_the_error_of_a_delta_by_least_squares_allows_for_its_rule():
    trade = gp.Option("put", 100, 3, exercise="american"), gp.Market(100, 0.08)
    found = gp.price(*trade, gp.Bates(0.0225, 2, 0.0225, 0, 0, 3, -0.1, 0.1), gp.MonteCarlo(2**14, 50), greeks=True)
    assert abs(found.delta + 0.337) <= found.delta_error
