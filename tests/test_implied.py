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
