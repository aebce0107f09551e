import numpy as np
import pytest
import QuantLib as ql

import gpupricer as gp
from bench import quantlib as q
from tests.samples import assert_simulates, black_scholes, greeks_of

TIMES, RATES, VOLS = np.array([0.2, 0.6, 1.4]), np.array([0.02, 0.05, 0.06]), np.array([0.35, 0.25, 0.24])


def curved(rate_shift=0.0, vol_shift=0.0):
    return gp.Market(100, gp.Curve(TIMES, RATES + rate_shift), 0.01), gp.BlackScholes(gp.Curve(TIMES, VOLS + vol_shift))


def quantlib_process():
    dates = [q.date(time) for time in TIMES]
    discounts = ql.DiscountCurve([q.TODAY, *dates], [1, *np.exp(-RATES * TIMES)], q.DAY_COUNT)
    vols = ql.BlackVolTermStructureHandle(ql.BlackVarianceCurve(q.TODAY, dates, VOLS.tolist(), q.DAY_COUNT))
    return ql.BlackScholesMertonProcess(q.quote(100), q.flat(0.01), ql.YieldTermStructureHandle(discounts), vols)


def test_europeans_between_the_knots_equal_quantlibs(backend):
    theirs = q.priced_by(
        ql.VanillaOption(q.payoff("put", 105), q.european(1)), ql.AnalyticEuropeanEngine(quantlib_process())
    )
    result = gp.price(gp.Option("put", 105, 1), *curved())
    assert (result.price, result.method) == (pytest.approx(theirs.NPV(), abs=1e-11), "analytic")


def test_curves_are_flat_outside_their_times():
    expiry = np.array([0.1, 3])
    expected = black_scholes("call", 100, 100, expiry, RATES[[0, -1]], 0.01, VOLS[[0, -1]])
    np.testing.assert_allclose(gp.price(gp.Option("call", 100, expiry), *curved()).price, expected)


def test_an_american_follows_the_curves_and_not_their_means():
    engine = ql.FdBlackScholesVanillaEngine(quantlib_process(), 1500, 400)
    theirs = q.priced_by(ql.VanillaOption(q.payoff("put", 105), q.american(1)), engine).NPV()
    option = gp.Option("put", 105, 1, exercise="american")
    assert gp.price(option, *curved()).price == pytest.approx(theirs, abs=2e-3)
    with pytest.raises(gp.Unsupported, match="curves"):
        gp.price(option, *curved(), gp.Analytic())


def test_paths_and_grids_agree_on_a_barrier(backend):
    trade = gp.Option("call", 100, 1, lower=gp.KnockOut(88), rebate=2), *curved()
    assert_simulates(gp.price(*trade, gp.MonteCarlo(2**16)), gp.price(*trade, gp.PDE()).price)


@pytest.mark.parametrize("terms", [{}, {"lower": gp.KnockOut(85)}])
def test_vega_and_rho_shift_the_whole_curve(terms):
    option, step = gp.Option("call", 100, 1, **terms), 1e-3
    *_, vega, _, rho = greeks_of(gp.price(option, *curved(), greeks=True))
    for greek, shift in ((rho, np.array([step, 0])), (vega, np.array([0, step]))):
        up, down = (gp.price(option, *curved(*way * shift), tol=1e-8).price for way in (1, -1))
        assert greek == pytest.approx((up - down) / (2 * step), rel=1e-3)
