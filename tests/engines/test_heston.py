import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad

import gpupricer as gp
from bench import quantlib as q
from tests.samples import LADDER, assert_within, black_scholes, greeks_of, order

MARKET = gp.Market(100, 0.03, 0.01)
USUAL, NO_FELLER = (0.04, 1.5, 0.05, 0.3, -0.7), (0.04, 0.5, 0.04, 1.0, -0.9)
UNCLAMPED = -1e-12
"""A rebate below 0 lets a price be so too, which shows an oscillation of either sign."""
PARAMETERS = [USUAL, NO_FELLER, (0.09, 2, 0.06, 0.8, -0.99), (0.09, 2, 0.06, 0.8, 0.99)]


@pytest.mark.parametrize("expiry", [1 / 365, 1, 30])
@pytest.mark.parametrize("parameters", PARAMETERS)
def test_fourier_equals_quantlib_from_wing_to_wing(parameters, expiry, backend):
    strikes = 100 * np.exp(np.linspace(-5, 5, 7) * min(0.25 * expiry**0.5, 0.4))
    engine = ql.AnalyticHestonEngine(q.heston(100, 0.03, 0.01, *parameters), 1e-13, 100_000)
    theirs = [q.priced_by(ql.VanillaOption(q.payoff("call", k), q.european(expiry)), engine).NPV() for k in strikes]
    result = gp.price(gp.Option("call", strikes, expiry), MARKET, gp.Heston(*parameters), tol=1e-8)
    np.testing.assert_allclose(result.price, theirs, rtol=0, atol=1e-6)
    assert set(result.status) | set(result.method) == {"ok", "analytic"}


@pytest.mark.parametrize("method", [gp.Analytic(), gp.PDE()])
def test_without_vol_of_vol_it_is_black_scholes(method):
    variance = quad(lambda t: 0.09 + (0.04 - 0.09) * np.exp(-2 * t), 0, 1)[0]
    result = gp.price(gp.Option("put", 105, 1), MARKET, gp.Heston(0.04, 2, 0.09, 0, -0.5), method)
    assert_within(result, black_scholes("put", 100, 105, 1, 0.03, 0.01, variance**0.5))


@pytest.mark.parametrize("scheme", ["hundsdorfer_verwer", "craig_sneyd", "douglas"])
def test_adi_equals_fourier(scheme):
    trade = gp.Option(["put", "call"], [90, 105], 1), MARKET, gp.Heston(*USUAL)
    result, true = gp.price(*trade, gp.PDE(scheme=scheme), tol=5e-5, greeks=True), gp.price(*trade, greeks=True)
    np.testing.assert_allclose(result.price, true.price, rtol=0, atol=5e-3)
    np.testing.assert_allclose(greeks_of(result), greeks_of(true), rtol=1e-2)


def test_adi_is_right_where_the_variance_reaches_zero():
    trade = gp.Option("put", 90, 1), MARKET, gp.Heston(*NO_FELLER)
    assert gp.price(*trade, gp.PDE(), tol=1e-4).price == pytest.approx(gp.price(*trade).price, abs=1e-2)


@pytest.mark.parametrize(("scheme", "expected"), [("hundsdorfer_verwer", 2), ("craig_sneyd", 2), ("douglas", 1)])
def test_order_in_time(scheme, expected, backend):
    prices = [gp.price(LADDER, MARKET, gp.Heston(*USUAL), gp.PDE(32, n, 12, scheme)).price for n in (32, 64, 128)]
    assert order(prices) == pytest.approx(expected, abs=0.2)


def test_a_barrier_equals_quantlibs():
    model, heston = q.heston(100, 0.03, 0.01, *USUAL), gp.Heston(*USUAL)
    barrier = ql.BarrierOption(ql.Barrier.DownOut, 85, 0, q.payoff("call", 100), q.european(1))
    theirs = q.priced_by(barrier, ql.FdHestonBarrierEngine(model, 100, 200, 50)).NPV()
    assert gp.price(gp.Option("call", 100, 1, lower=gp.KnockOut(85)), MARKET, heston).price == pytest.approx(
        theirs, abs=5e-3
    )


@pytest.mark.parametrize("rate", [0.12, -0.12])
@pytest.mark.parametrize("space_steps", [30, 31, 60])
def test_drift_with_little_variance_sets_off_no_sawtooth(rate, space_steps, backend):
    """Calm paths drift out of the corridor, and the others diffuse out."""
    option = gp.Option("put", 150, 1.6, lower=gp.KnockOut(97.75), upper=gp.KnockOut(101.5), rebate=UNCLAMPED)
    model, method = gp.Heston(0.003, 0.45, 0.004, 0.35, -0.7), gp.PDE(space_steps, 80, 32)
    assert abs(gp.price(option, gp.Market(100, rate), model, method).price) < 1e-3


def test_fast_reversion_with_little_vol_of_vol_sets_off_no_sawtooth():
    """At a volatility of 150%, a path in so narrow a corridor is all but sure to be knocked out."""
    option = gp.Option("call", 91, 6.4, lower=gp.KnockIn(99), upper=gp.KnockOut(101), rebate=UNCLAMPED)
    result = gp.price(option, gp.Market(100, 0.08), gp.Heston(2.4, 4, 3.1, 0.09, 0.8))
    assert result.status == "ok"
    assert abs(result.price) < 1e-3


def test_americans_equal_the_published_benchmark():
    """The five puts of Ikonen and Toivanen (2008)."""
    market, model = gp.Market([8, 9, 10, 11, 12], 0.1), gp.Heston(0.0625, 5, 0.16, 0.9, 0.1)
    result = gp.price(gp.Option("put", 10, 0.25, exercise="american"), market, model, tol=2e-5)
    np.testing.assert_allclose(result.price, [2.0000, 1.1076, 0.5200, 0.2137, 0.0820], atol=1.5e-4)
