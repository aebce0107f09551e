import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_ndtr

import gpupricer as gp
from tests.samples import black_scholes, wide

MARKET = gp.Market(100, 0.05, 0.02)


def test_europeans_come_back_to_nearly_machine_precision(backend):
    t = wide(5000)
    prices = black_scholes(t.right, 100, t.strike, t.expiry, t.rate, t.dividend_yield, t.vol)
    result = gp.implied_vol(prices, t.option(), t.market)
    vega = gp.price(t.option(), t.market, t.model, greeks=True).vega
    assert (np.abs(result.vol - t.vol) * vega < 2e-13).all()  # a few roundings of a price near 100
    assert set(result.status) == {"ok"}


@given(st.floats(2, 35), st.floats(0.02, 3), st.floats(1e-4, 10))
def test_far_wings_and_short_expiries(distance, vol, expiry):
    deviation = vol * expiry**0.5
    d, log_strike = -distance + deviation / 2, distance * deviation
    price = -np.exp(log_ndtr(d)) * np.expm1(log_strike + log_ndtr(d - deviation) - log_ndtr(d))
    result = gp.implied_vol(price, gp.Option("call", np.exp(log_strike), expiry), gp.Market(1))
    assert result.vol == pytest.approx(vol, rel=1e-10)


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_price_outside_its_bounds_marks_that_quote_alone(exercise):
    result = gp.implied_vol([1, 25, 130], gp.Option("put", 120, 1, exercise=exercise), MARKET)
    assert result.status.tolist() == ["below_lower_bound", "ok", "above_upper_bound"]
    assert np.isnan(result.vol).tolist() == [True, False, True]


@pytest.mark.parametrize("dividends", [[], [gp.CashDividend(0.3, 2)]])
def test_americans_come_back(dividends):
    option, vols = gp.Option([["put"], ["call"]], [90, 100, 108], 0.75, exercise="american"), np.array([0.15, 0.4, 0.9])
    market = gp.Market(100, 0.05, 0.02, dividends)
    prices = gp.price(option, market, gp.BlackScholes(vols), tol=1e-7).price
    np.testing.assert_allclose(gp.implied_vol(prices, option, market).vol, [vols, vols], atol=1e-5)


def test_a_price_that_many_volatilities_give_is_not_unique():
    assert gp.implied_vol(100, gp.Option("put", 200, 1, exercise="american"), MARKET).status == "not_unique"


def test_a_barrier_has_no_implied_volatility():
    with pytest.raises(gp.Unsupported, match="barrier"):
        gp.implied_vol(1, gp.Option("call", 100, 1, upper=gp.KnockOut(120)), MARKET)


@pytest.mark.parametrize("exercise", ["european", "american"])
@pytest.mark.parametrize("bits", [-1, 0, 1, 3])
def test_the_last_bits_of_a_price_give_no_volatility(exercise, bits):
    option, market = gp.Option("call", 20, 0.02, exercise=exercise), gp.Market(100, 0.05)
    price = black_scholes("call", 100, 20, 0.02, 0.05, 0, 0.2)
    result = gp.implied_vol(price + bits * np.spacing(price), option, market)
    assert (result.status, np.isnan(result.vol)) == ("not_unique", True)


def test_every_volatility_marked_ok_is_right():
    random = np.random.default_rng(1)
    strike, expiry, vol = np.exp(random.uniform([2, -6, -3], [7, 3.5, 1.5], (20_000, 3))).T
    right = random.choice(["call", "put"], 20_000)
    price = gp.price(gp.Option(right, strike, expiry), MARKET, gp.BlackScholes(vol)).price
    result = gp.implied_vol(np.where(price < 1e-290, 0, price), gp.Option(right, strike, expiry), MARKET)
    is_ok = result.status == "ok"
    assert np.abs(result.vol - vol)[is_ok].max() < 1e-5
    assert 0.4 < is_ok.mean() < 0.9


@pytest.mark.parametrize(
    ("price", "option", "market", "words"),
    [
        (0.21, gp.Option("call", 50_000, 0.1), gp.Market(62_000), ["below 12000,", "in coins"]),
        (14_000, gp.Option("call", 50_000, 0.1, settle_in="foreign"), gp.Market(62_000), ["above 1,", "domestic"]),
        (10, gp.Option("call", 100, 1), gp.Market(100, 5), ["below 99.3262053,", "in percent"]),
        (450, gp.Option("put", 100, 1), gp.Market(100), ["above 100,", "contract of 100"]),
        (19.9, gp.Option("put", 120, 1, exercise="american"), gp.Market(100, 0.05), ["below 20,", "stale"]),
    ],
)
def test_a_price_outside_its_bounds_is_told_the_bound_and_a_cause(price, option, market, words):
    message = gp.implied_vol(price, option, market).message
    assert [word for word in words if word not in message] == []


def test_a_chain_with_dividends_comes_back_to_a_basis_point():
    options = gp.Option([[["call"]], [["put"]]], np.linspace(85, 115, 7), [[0.3], [1.5]], exercise="american")
    market = gp.Market(100, 0.045, 0, [gp.CashDividend(0.2, 1.5), gp.CashDividend(0.7, 1.5)])
    vols = np.random.default_rng(2).uniform(0.2, 0.6, (2, 2, 7))
    quotes = gp.price(options, market, gp.BlackScholes(vols), tol=1e-7).price
    np.testing.assert_allclose(gp.implied_vol(quotes, options, market).vol, vols, atol=1e-4)
