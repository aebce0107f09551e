import numpy as np
import pytest

import gpupricer as gp
from gpupricer import calibration

EXPIRIES = np.linspace(0.1, 3, 10)[:, None]
OPTION = gp.Option("call", 100 * np.exp(np.linspace(-0.3, 0.25, 20) * EXPIRIES**0.5), EXPIRIES)
MARKET = gp.Market(100, gp.Curve([0.5, 2], [0.02, 0.04]), 0.01)
HESTON = gp.Heston(0.03, 1.2, 0.06, 0.7, -0.75)


@pytest.mark.parametrize("model", [HESTON, gp.Heston(0.2, 4, 0.05, 1.5, 0.3), gp.CEV(8, 0.25), gp.CEV(0.06, 1.3)])
def test_known_parameters_come_back_with_no_guess(model):
    market = MARKET if isinstance(model, gp.Heston) else gp.Market(100, 0.03)
    fit = gp.calibrate(type(model), OPTION, market, gp.price(OPTION, market, model, tol=1e-12).price)
    assert vars(fit.model) == pytest.approx(vars(model), rel=1e-5)
    assert fit.converged
    assert fit.errors.shape == (10, 20)


def test_errors_are_in_volatility_points():
    vols = gp.implied_vol(gp.price(OPTION, MARKET, HESTON, tol=1e-12).price, OPTION, MARKET).vol
    vols[4, 10] += 0.01
    fit = gp.calibrate(gp.Heston, OPTION, MARKET, gp.price(OPTION, MARKET, gp.BlackScholes(vols)).price)
    assert fit.errors[4, 10] == pytest.approx(-1, abs=0.05)


def test_it_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(calibration, "MOST_EVALUATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge"):
        assert not gp.calibrate(gp.Heston, OPTION, MARKET, gp.price(OPTION, MARKET, HESTON).price).converged


def test_a_quote_with_no_implied_volatility_is_named():
    with pytest.raises(gp.InvalidInput, match=r"prices\[0, 0\] is 500.0"):
        gp.calibrate(gp.Heston, OPTION, MARKET, 500)


def market_quotes(seed, model=HESTON, exercise="european", market=MARKET):
    """Calls and puts from far wing to far wing and from a day to two years, rounded to ticks, a few of them stale."""
    random = np.random.default_rng(seed)
    right, expiry, strike = (
        each.ravel()
        for each in np.meshgrid(["call", "put"], np.array([1, 7, 30, 90, 200, 700]) / 365, np.arange(40, 165, 2.5))
    )
    european = gp.Option(right, strike, expiry)
    vols = np.nan_to_num(gp.implied_vol(gp.price(european, market, model, tol=1e-10).price, european, market).vol)
    option = gp.Option(right, strike, expiry, exercise=exercise)
    price = gp.price(option, market, gp.BlackScholes(vols), tol=1e-6).price
    price *= np.where(random.random(price.size) < 0.04, random.uniform(0.5, 1.6, price.size), 1)
    bid, ask = np.floor(price * 99.5) / 100, np.ceil(price * 100.5) / 100 + 0.01 * (price < 0.01)
    return option, market, (bid + ask) / 2, {"bid": bid, "ask": ask}


@pytest.mark.filterwarnings("ignore:.*left out of the fit")
@pytest.mark.parametrize(("seed", "exercise"), [(0, "european"), (1, "european"), (2, "american")])
def test_ticks_wings_and_stale_quotes_do_not_bend_the_fit(seed, exercise):
    *quotes, sides = market_quotes(seed, exercise=exercise, market=gp.Market(100, 0.05, 0.01))
    fit = gp.calibrate(gp.Heston, *quotes, **sides)
    assert vars(fit.model) == pytest.approx(vars(HESTON), rel=0.04)
    assert (fit.converged, fit.is_poor, fit.at_bounds) == (True, False, ())
    option = quotes[0]
    is_in_the_money = (option.strike < 100 * np.exp(0.04 * option.expiry)) == (option.right == "call")
    assert not (fit.used & (is_in_the_money | (option.expiry < 0.03))).any()


def test_wide_quotes_weigh_less_and_crossed_ones_nothing():
    exact = gp.price(OPTION, MARKET, HESTON, tol=1e-12).price
    vols, is_wide = gp.implied_vol(exact, OPTION, MARKET).vol, np.arange(20) % 2 == 1
    mid = gp.price(OPTION, MARKET, gp.BlackScholes(vols + 0.02 * is_wide)).price
    half = (mid - exact) * is_wide + 1e-6
    half[3, 4] = -0.1
    with pytest.warns(UserWarning, match=r"prices\[3, 4\] has its bid over its ask"):
        fit = gp.calibrate(gp.Heston, OPTION, MARKET, mid, bid=mid - half, ask=mid + half)
    assert vars(fit.model) == pytest.approx(vars(HESTON), rel=2e-3)


def test_a_cev_fit_keeps_the_rate_curve():
    market, model = gp.Market(100, gp.Curve([0.3, 1, 3], [-0.02, 0.04, 0.12])), gp.CEV(20, 0)
    option = gp.Option("put", [80, 90, 100, 115], [[0.5], [2], [3]])
    fit = gp.calibrate(gp.CEV, option, market, gp.price(option, market, model, gp.PDE(), tol=1e-8).price)
    assert vars(fit.model) == pytest.approx(vars(model), rel=1e-4, abs=1e-4)


def test_dividends_are_taken_out():
    market = gp.Market(100, 0.03, dividends=[gp.ProportionalDividend(0.4, 0.03)])
    option = gp.Option("call", [85, 92, 100, 108], [[0.25], [1], [2]])
    prices = gp.price(option, gp.Market(100 - 3 * (option.expiry > 0.4), 0.03), HESTON, tol=1e-10).price
    assert vars(gp.calibrate(gp.Heston, option, market, prices).model) == pytest.approx(vars(HESTON), rel=2e-3)


def test_a_poor_fit_and_a_parameter_on_a_bound_are_told():
    frown = gp.BlackScholes(0.45 - 0.25 * np.abs(np.linspace(-1, 1, 20)) + 0 * EXPIRIES)
    with pytest.warns(UserWarning, match="the fit is poor|sits on a bound"):
        assert gp.calibrate(gp.Heston, OPTION, MARKET, gp.price(OPTION, MARKET, frown).price).is_poor
    with pytest.warns(UserWarning, match="rho sits on a bound"):
        fit = gp.calibrate(
            gp.Heston, OPTION, MARKET, gp.price(OPTION, MARKET, gp.Heston(0.09, 1, 0.09, 0.2, -1), tol=1e-10).price
        )
    assert fit.at_bounds == ("rho",)
