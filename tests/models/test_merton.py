import numpy as np
import pytest
from scipy.stats import norm, poisson

import gpupricer as gp

MARKET, MODEL = gp.Market(100, 0.05, 0.01), gp.Merton(0.18, 1.5, -0.12, 0.2)
CRASH = gp.Merton(0.15, 0.1, -0.9, 0.45)


def drawn(count, seed, most_rate=6, least_vol=0.1):
    rng = np.random.default_rng(seed)
    expiry, vol, rate, jump_vol = np.exp(
        rng.uniform(*np.log([[0.02, least_vol, 0.03, 0.005], [4, 0.7, most_rate, 0.6]]), (count, 4))
    ).T
    calm = np.maximum(rate, 1) ** -0.5
    model = gp.Merton(vol, rate, rng.uniform(-0.5, 0.2, count) * calm, jump_vol * calm * (rng.random(count) > 0.2))
    deviation = np.sqrt((vol**2 + rate * (model.jump_mean**2 + model.jump_vol**2)) * expiry)
    strike = 100 * np.exp(0.8 * deviation * rng.normal(size=count))
    return (rng.choice(["call", "put"], count), strike, expiry), model, deviation


def series(right, strike, expiry, model, digital=False, spot=100, rate=0.05):
    """Merton's sum over the count of jumps."""
    n, sign, growth = (
        np.arange(1200)[:, None],
        np.where(right == "call", 1, -1),
        model.jump_mean + model.jump_vol**2 / 2,
    )
    forward = spot * np.exp((rate - 0.01 - model.jump_rate * np.expm1(growth)) * expiry + n * growth)
    deviation = np.sqrt(model.vol**2 * expiry + n * model.jump_vol**2)
    d = np.log(forward / strike) / deviation - deviation / 2
    value = (
        100 * norm.cdf(sign * d)
        if digital
        else sign * (forward * norm.cdf(sign * (d + deviation)) - strike * norm.cdf(sign * d))
    )
    return np.exp(-rate * expiry) * (poisson.pmf(n, model.jump_rate * expiry) * value).sum(axis=0)


@pytest.mark.parametrize("digital", [False, True])
def test_fourier_is_mertons_series(digital, backend):
    terms, model, _ = drawn(200, 1, most_rate=150, least_vol=0.02)
    result = gp.price(gp.Option(*terms, payoff=gp.Digital(100) if digital else None), MARKET, model, tol=1e-9)
    assert set(result.method) == {"analytic"}
    np.testing.assert_allclose(result.price, series(*terms, model, digital), rtol=0, atol=1e-7)


@pytest.mark.parametrize("digital", [False, True])
def test_the_grid_is_within_its_error_of_the_series(digital):
    terms, model, _ = drawn(20, 2)
    result = gp.price(gp.Option(*terms, payoff=gp.Digital(100) if digital else None), MARKET, model, gp.PDE())
    assert (result.status == "ok").all()
    assert (np.abs(result.price - series(*terms, model, digital)) <= result.error).all()


def test_paths_have_no_bias_in_one_step(backend):
    terms, model, _ = drawn(12, 3)
    result = gp.price(gp.Option(*terms), MARKET, model, gp.MonteCarlo(2**15, steps=1))
    assert (np.abs(result.price - series(*terms, model)) <= 2 * result.error).all()


@pytest.mark.parametrize("method", [gp.Analytic(), gp.PDE()], ids=["fourier", "pde"])
def test_greeks_are_the_series_slopes(method):
    def value(spot=100, vol=0.18, rate=0.05, expiry=0.7):
        return series("put", 95, expiry, gp.Merton(vol, 1.5, -0.12, 0.2), spot=spot, rate=rate)[0]

    result, h = gp.price(gp.Option("put", 95, 0.7), MARKET, MODEL, method, greeks=True), 1e-4
    inputs = {"spot": 100, "vol": 0.18, "rate": 0.05, "expiry": 0.7}
    slopes = [(value(**{name: at + h}) - value(**{name: at - h})) / (2 * h) for name, at in inputs.items()]
    np.testing.assert_allclose([result.delta, result.vega, result.rho, -result.theta], slopes, rtol=5e-4)
    assert result.gamma == pytest.approx((value(100.1) - 2 * value() + value(99.9)) / 0.01, rel=1e-3)


def test_the_american_put_of_dhalluin_forsyth_and_labahn(backend):
    result = gp.price(gp.Option("put", [100], 0.25, exercise="american"), gp.Market([90, 100, 110], 0.05), CRASH)
    np.testing.assert_allclose(result.price, [10.003822, 3.241251, 1.419803], atol=1e-3)


@pytest.mark.parametrize("kind", ["out", "double", "kiko", "in", "monthly"])
def test_the_grid_and_exact_paths_agree_on_barriers(kind):
    terms, model, deviation = drawn(10, 4)
    lower, upper = 100 * np.exp(-0.6 * deviation), 100 * np.exp(0.9 * deviation)
    barriers = {
        "out": {"lower": gp.KnockOut(lower)},
        "double": {"lower": gp.KnockOut(lower), "upper": gp.KnockOut(upper)},
        "kiko": {"lower": gp.KnockIn(lower), "upper": gp.KnockOut(upper), "rebate_at": "expiry"},
        "in": {"upper": gp.KnockIn(upper)},
        "monthly": {"lower": gp.KnockOut(lower), "monitoring": 12},
    }[kind]
    option, market = gp.Option(*terms, rebate=3, **barriers), gp.Market(100, 0.08, 0, [gp.CashDividend(0.3, 1)])
    grid, paths = (gp.price(option, market, model, method) for method in (gp.PDE(), gp.MonteCarlo(2**16)))
    assert (np.abs(grid.price - paths.price) <= 2 * paths.error + grid.error).all()


def test_a_jump_past_a_knock_out_leaves_no_time_to_exercise():
    """With no rate, holding costs nothing but that risk, which the holder of a deep put does not take."""
    option = gp.Option("put", 130, 1, exercise="american", lower=gp.KnockOut(80))
    crash, calm = (
        gp.price(option, gp.Market(100), gp.Merton(0.2, 2, mean, 0.1), tol=1e-3).price for mean in (-0.6, 0.0)
    )
    assert crash == pytest.approx(30, abs=1e-6)
    assert calm > 30.5


def test_a_continuous_lookback_is_the_integral_of_one_touches():
    strikes, weights = np.polynomial.legendre.leggauss(24)
    levels = 100 * np.exp(-1.2 * (strikes + 1))
    touches = gp.Option("put", 0, 1, lower=gp.KnockOut(levels), rebate=1, rebate_at="expiry")
    expected = gp.price(touches, MARKET, MODEL, tol=1e-6).price @ (1.2 * weights * levels)
    result = gp.price(gp.Option("put", 100, 1, payoff=gp.Lookback()), MARKET, MODEL)
    assert abs(result.price - expected) < 2 * result.error


def test_least_squares_is_just_below_the_grid():
    option = gp.Option("put", [95, 110], 1, exercise=np.arange(1, 7) / 6)
    grid, paths = (gp.price(option, MARKET, MODEL, method) for method in (gp.PDE(), gp.MonteCarlo()))
    assert ((paths.price < grid.price + 2 * paths.error) & (paths.price > 0.995 * grid.price - 2 * paths.error)).all()


def test_with_no_jumps_it_is_black_scholes():
    option, none = gp.Option("call", 100, 1, upper=gp.KnockOut(140)), gp.Merton(0.2, 0, 0.5, 0.3)
    for method, tolerance in ((gp.MonteCarlo(1000), 1e-12), (gp.PDE(), 1e-3)):
        ours, theirs = (gp.price(option, MARKET, model, method).price for model in (none, gp.BlackScholes(0.2)))
        assert ours == pytest.approx(theirs, abs=tolerance)


def test_with_jumps_alone_it_is_not_deterministic():
    model = gp.Merton(1e-12, 2, -0.1, 0.2)
    result = gp.price(gp.Option("call", 100, 1), MARKET, model)
    assert abs(result.price - series("call", 100, 1, model)[0]) <= result.error < 1e-3


def test_too_few_steps_or_too_many_jumps_are_refused():
    option = gp.Option("put", 100, 1, exercise="american")
    with pytest.raises(gp.InvalidInput, match="these jumps need 200 or more"):
        gp.price(option, MARKET, gp.Merton(0.2, 50, 0, 0.02), gp.PDE(100, 100))
    for method in (gp.PDE(), gp.MonteCarlo()):
        with pytest.raises(gp.Unsupported, match="jumps"):
            gp.price(option, MARKET, gp.Merton(0.2, 1e6, 0, 1e-4), method)


@pytest.mark.parametrize("true", [MODEL, CRASH, gp.Merton(0.35, 4, 0.08, 0.1)], ids=["usual", "crash", "up"])
def test_calibration_finds_the_model(true):
    option = gp.Option("call", np.linspace(75, 125, 11), [[0.1], [0.4], [1.5]])
    fit = gp.calibrate(gp.Merton, option, MARKET, gp.price(option, MARKET, true, tol=1e-11).price)
    assert vars(fit.model) == pytest.approx(vars(true), rel=1e-3)


HEADER = "right,spot,strike,expiry,rate,vol,"


def test_a_book_takes_the_model_from_its_columns(price):
    rows = ("C,100,100,0.25,5%,15%,0.1,-0.9,45%", "C,100,100,1,5%,0.2,,,", "C,100,100,1,5%,0.2,1,,")
    done = price("\n".join([HEADER + "jump_rate,jump_mean,jump_vol", *rows]))
    assert done.numbers("price")[:2] == pytest.approx([4.391246, 10.450584], abs=1e-6)
    assert done.rows[2]["message"] == "jump_mean is blank, but the model merton needs it"


@pytest.mark.parametrize(
    ("header", "cells", "warning"),
    [
        ("jump_rate,jump_mean,jump_vol", "high,low,n", "passed through unread"),
        ("model,jump_rate,jump_mean,jump_vol", "black_scholes,0.3,-0.1,-0.2", "not used in the rows whose model is"),
        ("model,jump_rate,jump_mean,jump_vol", "black_scholes,0.3,-0.1,0.2", "not used in the rows whose model is"),
    ],
)
def test_columns_that_do_not_plainly_mean_jumps_pass_through_as_they_did(header, cells, warning, price):
    done = price(f"{HEADER}{header}\ncall,100,100,1,0.05,0.2,{cells}\n")
    assert done.numbers("price") == pytest.approx([10.450584], abs=1e-6)
    assert done.rows[0]["jump_rate"] in cells
    assert warning in " ".join(done.err.split())


def test_a_jump_rate_alone_marks_its_row(price):
    (row,) = price(f"{HEADER}jump_rate\ncall,100,100,1,0.05,0.2,0.3\n").rows
    assert (row["status"], row["message"]) == ("invalid", "jump_mean is blank, but the model merton needs it")
