"""What `tol` is a share of, and that a size of the user's own is judged by it."""

import numpy as np
import pytest

import gpupricer as gp
from tests.samples import assert_within, black_scholes

MARKET, FLAT, HESTON = gp.Market(100, 0.05), gp.BlackScholes(0.2), gp.Heston(0.04, 1.5, 0.05, 0.3, -0.7)
STRIKES = np.array([80, 100, 125])
PUTS, TRUE = gp.Option("put", STRIKES, 1), black_scholes("put", 100, STRIKES, 1, 0.05, 0, 0.2)


@pytest.mark.parametrize("method", [gp.PDE(20, 10), gp.PDE(60, 5, scheme="implicit"), gp.Tree(steps=50)])
def test_a_given_size_keeps_its_price_and_gets_its_error(method):
    alone, judged = gp.price(PUTS, MARKET, FLAT, method), gp.price(PUTS, MARKET, FLAT, method, tol=1e-8)
    assert np.isnan(alone.error).all()
    np.testing.assert_allclose(judged.price, alone.price, atol=0.05)
    np.testing.assert_allclose(judged.error / np.abs(judged.price - TRUE), 1.25, atol=0.25)
    assert set(judged.status) == {"inexact"}
    assert set(gp.price(PUTS, MARKET, FLAT, method, tol=1e-2).status) == {"ok"}


def test_a_given_heston_grid_is_judged_too():
    result = gp.price(PUTS, MARKET, HESTON, gp.PDE(24, 8, 8), tol=1e-6)
    assert_within(result, gp.price(PUTS, MARKET, HESTON, tol=1e-10).price)
    assert set(result.status) == {"inexact"}


def test_too_few_steps_on_paths_are_inexact():
    few, enough = (gp.price(PUTS, MARKET, FLAT, gp.MonteCarlo(steps=n, scheme="euler"), tol=5e-4) for n in (1, 100))
    assert (few.status[1], set(enough.status)) == ("inexact", {"ok"})
    assert_within(few, TRUE, 1.5)


@pytest.mark.parametrize(("method", "tol"), [(gp.PDE(), 1e-5), (gp.MonteCarlo(), 2e-3), (None, 1e-12)])
@pytest.mark.parametrize(("spot", "cash"), [(50_000, 1), (1.1, 1e6)])
def test_a_digitals_tolerance_follows_its_cash(spot, cash, method, tol):
    result = gp.price(gp.Option("call", spot, 1, payoff=gp.Digital(cash)), gp.Market(spot, 0.05), FLAT, method, tol=tol)
    assert (result.status, result.error <= tol * cash) == ("ok", True)
    assert result.price == pytest.approx(0.5323248154537634 * cash, abs=2 * tol * cash)


def test_an_american_digital_under_heston_meets_its_tolerance():
    option = gp.Option("put", [95, 105], 0.5, payoff=gp.Digital(), exercise="american")
    result = gp.price(option, MARKET, HESTON, tol=1e-4)
    assert set(result.status) == {"ok"}
    np.testing.assert_allclose(result.price, gp.price(option, MARKET, HESTON, gp.PDE(400, 400, 32)).price, atol=3e-3)
