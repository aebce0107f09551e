"""Black-Scholes options that look at the spot on dates."""

import numpy as np
import pytest

import gpupricer as gp
from bench import references
from tests.samples import assert_within, greeks_of

RANDOM = np.random.default_rng(5)
STRIKE, BARRIER, RATE, VOL = RANDOM.uniform([80, 70, -0.02, 0.08], [125, 99.5, 0.09, 0.6], (6, 4)).T
TRADE = gp.Market(100, RATE), gp.BlackScholes(VOL)


def assert_exact(result, true):
    assert (set(result.method), set(result.status)) == ({"analytic"}, {"ok"})
    assert_within(result, true)


@pytest.mark.parametrize("dates", [1, 24, 60])
def test_monitored_barriers_equal_a_quadrature(dates, backend):
    result = gp.price(gp.Option("call", STRIKE, 1, lower=gp.KnockOut(BARRIER), monitoring=dates), *TRADE)
    rows = zip(STRIKE, BARRIER, RATE, VOL, strict=True)
    assert_exact(result, [references.monitored_call(100, k, barrier, dates, r, vol) for k, barrier, r, vol in rows])


@pytest.mark.parametrize("dates", [1, 12, 252])
def test_lookbacks_equal_spitzers_identity(dates, backend):
    result = gp.price(gp.Option("put", 100, 1, payoff=gp.Lookback(floating=True), monitoring=dates), *TRADE, tol=1e-8)
    assert_exact(result, [references.lookback_put(100, dates, *row) for row in zip(RATE, VOL, strict=True)])


def test_asians_equal_a_density_recursion(backend):
    result = gp.price(gp.Option("call", STRIKE, 1, payoff=gp.Asian(12)), *TRADE)
    assert_exact(result, [references.asian_call(100, k, 12, *row) for k, *row in zip(STRIKE, RATE, VOL, strict=True)])


@pytest.mark.parametrize(
    "terms",
    [
        {"lower": gp.KnockIn(88), "rebate": 2},
        {"lower": gp.KnockOut(80), "upper": gp.KnockOut(130), "rebate": 3},
        {"lower": gp.KnockIn(90), "upper": gp.KnockOut(115), "payoff": gp.Digital(50)},
    ],
)
def test_barriers_with_dividends_and_curves_equal_the_pde(terms):
    dividends = [gp.CashDividend(0.3, 2), gp.ProportionalDividend(0.75, 0.02)]
    market = gp.Market(100, gp.Curve([0.4, 1], [0.02, 0.05]), 0.01, dividends)
    option = gp.Option(["call", "put"], [95, 105], 1, monitoring=4, **terms)
    trade = option, market, gp.BlackScholes(gp.Curve([0.6, 1], [0.3, 0.25]))
    result, grid = gp.price(*trade, greeks=True), gp.price(*trade, gp.PDE(), tol=1e-6, greeks=True)
    assert_exact(result, grid.price)
    np.testing.assert_allclose(greeks_of(result), greeks_of(grid), rtol=5e-3, atol=2e-3)


@pytest.mark.parametrize(
    "terms",
    [
        {"payoff": gp.Asian(7, past_fixings=5, past_average=112)},
        {"payoff": gp.Asian(7, past_fixings=50, past_average=160)},
        {"payoff": gp.Lookback(), "monitoring": 7},
    ],
)
def test_calls_and_puts_equal_paths(terms):
    trade = gp.Option([["call"], ["put"]], [85, 110], 2, **terms), gp.Market(100, 0.04, 0.06), gp.BlackScholes(0.35)
    assert_within(gp.price(*trade, gp.MonteCarlo(2**17)), gp.price(*trade).price, 2)
