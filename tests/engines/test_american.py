import numpy as np
import pytest

import gpupricer as gp
from bench import quantlib as q
from tests.samples import assert_within, greeks_of, wide


def test_two_thousand_random_americans_meet_the_tolerance():
    t = wide(2000, seed=1)
    result = gp.price(t.option(exercise="american"), t.market, t.model)
    columns = np.broadcast_arrays(t.right, 100, t.strike, t.expiry, t.rate, t.dividend_yield, t.vol)
    theirs = q.precise_americans(*columns, scheme="accurateScheme")
    doubtful = np.abs(result.price - theirs) > result.error  # the high-precision scheme is fifty times as slow
    theirs[doubtful] = q.precise_americans(*(column[doubtful] for column in columns))
    known = np.isfinite(theirs)
    assert known.mean() > 0.95
    np.testing.assert_allclose(result.price[known], theirs[known], rtol=0, atol=1e-3)
    assert set(result.status) == {"ok"}
    assert (result.method == "analytic").mean() > 0.95
    assert (np.abs(result.price - theirs) <= result.error + 1e-7)[known].mean() > 0.95


def test_two_boundaries_go_to_the_pde():
    trade = gp.Option("put", 100, 5, exercise="american"), gp.Market([45, 70, 100], -0.012, -0.03), gp.BlackScholes(0.1)
    result = gp.price(*trade)
    assert set(result.method) == {"pde"}
    np.testing.assert_allclose(result.price, gp.price(*trade, gp.Tree(steps=20_000)).price, rtol=0, atol=5e-4)
    with pytest.raises(gp.Unsupported, match="use 'pde'"):
        gp.price(*trade, gp.Analytic())


def test_a_tolerance_that_no_grid_could_meet_stays_with_the_formula():
    result = gp.price(
        gp.Option("put", 100, 1, exercise="american"), gp.Market(100, 0.05), gp.BlackScholes(0.2), tol=1e-14
    )
    assert (result.method, result.status) == ("analytic", "inexact")


@pytest.mark.parametrize("method", [gp.PDE(), gp.Tree()])
def test_methods_agree_on_the_greeks(method):
    trade = (
        gp.Option(["put", "call"], [105, 95], 1, exercise="american"),
        gp.Market(100, 0.06, [0, 0.09]),
        gp.BlackScholes(0.25),
    )
    true, result = gp.price(*trade, tol=1e-8, greeks=True), gp.price(*trade, method, greeks=True)
    assert_within(result, true.price)
    np.testing.assert_allclose(greeks_of(result), greeks_of(true), rtol=3e-3)


@pytest.mark.parametrize("method", [None, gp.PDE(), gp.Tree(), gp.MonteCarlo(1000, 4)])
def test_deep_in_the_money_is_exercised_at_once(method):
    result = gp.price(
        gp.Option("put", 200, 1, exercise="american"), gp.Market(100, 0.1), gp.BlackScholes(0.2), method, greeks=True
    )
    assert (result.price, *greeks_of(result)) == pytest.approx((100, -1, 0, 0, 0, 0))


def test_a_digital_by_its_formula_equals_the_pde():
    t = wide(50, seed=3)
    result = gp.price(t.option(exercise="american", payoff=gp.Digital(7)), t.market, t.model)
    assert set(result.method[t.rate > 0]) == {"analytic"}
    grid = gp.price(t.option(exercise="american", payoff=gp.Digital(7)), t.market, t.model, gp.PDE(), tol=1e-4)
    assert_within(grid, result.price, 2)
