"""Lookbacks as sums of one-touch grids, and geometric Asians by Fourier integration."""

import numpy as np
import pytest

import gpupricer as gp

MARKET, HESTON = gp.Market(100, 0.05, 0.01), gp.Heston(0.04, 1.0, 0.06, 0.9, -0.7)
BATES, RIGHTS = gp.Bates(0.04, 1.5, 0.06, 0.5, -0.7, 1, -0.1, 0.1), [["call"], ["put"]]


@pytest.mark.parametrize("model", [gp.CEV(0.3, 1), gp.Heston(0.09, 1, 0.09, 0, 0)], ids=["own grids", "one grid"])
@pytest.mark.parametrize(("floating", "strikes"), [(False, [85, 120]), (True, [0, 95])])
def test_a_lookback_on_grids_has_the_formulas_price_and_risks(model, floating, strikes):
    options = gp.Option(RIGHTS, strikes, 1.3, payoff=gp.Lookback(floating))
    found, true = (gp.risk(options, MARKET, each, greeks=True) for each in (model, gp.BlackScholes(0.3)))
    assert (found.method == "pde").all()
    assert (np.abs(found.price - true.price) <= found.error).all()
    for name in ("price", "delta", "gamma", "theta", "rho"):
        assert getattr(found, name) == pytest.approx(getattr(true, name), rel=1e-4, abs=1e-5)
    assert found.gradient["dividend_yield"] == pytest.approx(true.gradient["dividend_yield"], rel=1e-4)


@pytest.mark.parametrize("model", [HESTON, BATES])
def test_a_lookback_on_a_grid_agrees_with_paths(model):
    options = gp.Option(RIGHTS, [90, 104], 0.8, payoff=gp.Lookback())
    grid, paths = gp.price(options, MARKET, model), gp.price(options, MARKET, model, gp.MonteCarlo(2**16))
    assert (np.abs(grid.price - paths.price) < 1.5 * paths.error).all()
    assert (grid.status == "ok").all()


@pytest.mark.parametrize("model", [HESTON, BATES, gp.Merton(0.2, 1, -0.1, 0.15)])
def test_a_geometric_asian_with_one_fixing_is_a_european(model):
    asian, plain = (gp.Option(RIGHTS, [0, 90, 115], 1, payoff=each) for each in (gp.Asian(1, "geometric"), None))
    assert gp.price(asian, MARKET, model).price == pytest.approx(
        gp.price(plain, MARKET, model, tol=1e-9).price, abs=1e-6
    )


def test_the_geometric_control_narrows_an_asian_under_bates_and_keeps_its_price():
    asian = gp.Option(RIGHTS, [95, 105], 1, payoff=gp.Asian(12, past_fixings=2, past_average=97))
    found, plain = gp.price(asian, MARKET, BATES), gp.price(asian, MARKET, BATES, gp.MonteCarlo(2**16))
    assert (np.abs(found.price - plain.price) < 1.5 * plain.error).all()
    assert (found.error < plain.error / 2).all()


def test_an_american_digital_in_the_money_is_worth_its_cash():
    digitals = gp.Option(["call", "put"], [94.4, 100.6], 0.15, exercise="american", payoff=gp.Digital(100))
    found = gp.price(digitals, MARKET, HESTON, greeks=True)
    assert [*found.price, *found.error, *found.delta] == [100, 100, 0, 0, 0, 0]
