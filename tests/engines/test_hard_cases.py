"""Trades at which a method's usual settings fail. Each value was found by two methods that are not the pricer's."""

import numpy as np
import pytest

import gpupricer as gp
from tests.samples import assert_within, black_scholes, greeks_of

OUT = gp.KnockOut


@pytest.mark.parametrize(
    ("right", "strike", "expiry", "rates", "vol", "exercise", "true", "doubt"),
    [
        ("put", 120, 20, (0.03, 0.1), 1e-7, "american", 54.2154685, 9e-5),
        ("put", 70, 30, (0.034, 0.182), 0.023, "american", 35.7082460, 4e-5),
        ("put", 66, 10, (0.095, 0.108), 1.878, "american", 52.6810456, 4e-5),
        ("call", 80, 30, (0.024, 0.073), 0.31, "american", 28.1518682, 4e-5),
        ("put", 118.5, 2, (0.033, 0.009), 0.15, [0.0027, 0.5027, 1.0027, 1.5027], 18.5663904, 1e-6),
    ],
)
def test_early_exercise_has_an_honest_error(right, strike, expiry, rates, vol, exercise, true, doubt):
    result = gp.price(gp.Option(right, strike, expiry, exercise=exercise), gp.Market(100, *rates), gp.BlackScholes(vol))
    assert result.status == "ok"
    assert abs(result.price - true) <= result.error + doubt


@pytest.mark.parametrize(
    ("option", "market", "vol", "true"),
    [
        (
            gp.Option("put", 95, 1, upper=OUT(102.3)),
            gp.Market(100, 0.05, 0, [gp.CashDividend(0.0027, 1.7)]),
            0.18,
            [-0.4655568, -0.06471475, 7.735376, 12.89290, -16.20585],
        ),
        (
            gp.Option("put", 120, 1, exercise="american"),
            gp.Market(91.2, 0.07, 0, [gp.CashDividend(0.9, 0.5)]),
            0.27,
            [-0.9869674, 0.02769460, 1.702593, -0.07917661, -2.139096],
        ),
    ],
)
def test_grid_greeks_next_to_a_dividend_or_the_boundary(option, market, vol, true):
    result = gp.price(option, market, gp.BlackScholes(vol), greeks=True)
    np.testing.assert_allclose(greeks_of(result), true, rtol=0.02, atol=5e-3)


def test_heston_knock_outs_meet_tol_with_the_feller_condition_broken():
    model = gp.Heston([0.04, 0.038], [2.5, 3.7], [0.04, 0.048], [0.66, 1], [-0.8, -0.75])
    result = gp.price(gp.Option("call", 100, 1, upper=OUT([135, 130])), gp.Market(100, [0.05, 0.03], [0, 0.02]), model)
    assert set(result.status) == {"ok"}
    assert (np.abs(result.price - [9.1549222, 6.4299162]) <= result.error + 1.2e-4).all()


def test_default_steps_suit_a_large_vol_of_vol():
    trade = gp.Option("call", 80, 0.25, upper=OUT(102)), gp.Market(100, 0.04, 0.02), gp.Heston(0.05, 2, 0.06, 1.8, -0.7)
    assert_within(gp.price(*trade, gp.MonteCarlo(2**17)), 3.1070030, 1.5)


def test_a_payoff_that_few_paths_reach_is_inside_its_error():
    strikes = np.geomspace(150, 400, 30)
    for seed in range(4):
        method = gp.MonteCarlo(4096, seed=seed)
        result = gp.price(gp.Option("call", strikes, 1), gp.Market(100, 0.04), gp.BlackScholes(0.25), method)
        assert result.price[-1] == 0
        assert_within(result, black_scholes("call", 100, strikes, 1, 0.04, 0, 0.25), 1.5)
        assert result.error[-1] < 0.2


def test_the_error_of_least_squares_holds_its_bias():
    trade = gp.Option("put", 110, 2, exercise=np.arange(1, 21) / 10), gp.Market(100, 0.08), gp.BlackScholes(0.3)
    result, true = gp.price(*trade, gp.MonteCarlo(2**22)), gp.price(*trade).price
    assert_within(result, true)
    assert (result.error < 0.01 * true).all()


def test_a_digital_under_a_band_meets_tol():
    """With no drift in the logarithm to speak of, its value at the strike is the top's share of both volatilities."""
    result = gp.price(gp.Option("call", 100, 1e-8, payoff=gp.Digital()), gp.Market(100), gp.UncertainVol(0.2, 0.3))
    assert result.status == "ok"
    assert_within(result, 0.6, slack=1e-5)
