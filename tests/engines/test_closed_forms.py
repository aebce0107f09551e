import numpy as np
import pytest
import QuantLib as ql

import gpupricer as gp
from bench import quantlib as q
from tests.samples import assert_within, black_scholes, greeks_of, wide

pytestmark = pytest.mark.usefixtures("backend")
T = wide(120)


def by_quantlib(instrument, engine, measure=lambda option: option.NPV()):
    """`instrument(k, payoff, exercise)` makes trade k."""

    def value(k):
        process = q.black_scholes(100, T.rate[k], T.dividend_yield[k], T.vol[k])
        option = instrument(k, q.payoff(T.right[k], T.strike[k]), q.european(T.expiry[k]))
        try:
            return measure(q.priced_by(option, engine(process)))
        except RuntimeError:
            return np.nan

    return np.array(list(map(value, range(len(T.vol)))))


def assert_equal_where_known(ours, theirs, atol=1e-9):
    known = np.isfinite(theirs)
    assert known.mean() > 0.9
    np.testing.assert_allclose(ours[known], theirs[known], rtol=1e-10, atol=atol)


@pytest.mark.parametrize("digital", [False, True])
def test_prices_and_greeks_equal_quantlibs(digital):
    def instrument(k, payoff, exercise):
        cash = ql.CashOrNothingPayoff(q.RIGHTS[T.right[k]], T.strike[k], 3)
        return ql.VanillaOption(cash if digital else payoff, exercise)

    theirs = by_quantlib(
        instrument, ql.AnalyticEuropeanEngine, lambda o: (o.NPV(), o.delta(), o.gamma(), o.vega(), o.theta(), o.rho())
    )
    result = gp.price(T.option(payoff=gp.Digital(3) if digital else None), T.market, T.model, greeks=True)
    assert_equal_where_known(np.vstack([result.price, greeks_of(result)]), theirs.T)


@pytest.mark.parametrize("kind", ["DownOut", "DownIn", "UpOut", "UpIn"])
def test_single_barriers_with_rebates_equal_quantlibs(kind):
    side = "lower" if "Down" in kind else "upper"
    levels = getattr(T, side)
    theirs = by_quantlib(
        lambda k, *terms: ql.BarrierOption(getattr(ql.Barrier, kind), levels[k], 2.5, *terms), ql.AnalyticBarrierEngine
    )
    option = T.option(**{side: (gp.KnockOut if "Out" in kind else gp.KnockIn)(levels)}, rebate=2.5)
    assert_equal_where_known(gp.price(option, T.market, T.model).price, theirs)


def test_double_barriers_equal_quantlibs():
    """Its formula holds only for a strike between the barriers."""
    theirs = by_quantlib(
        lambda k, *terms: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, T.lower[k], T.upper[k], 0, *terms),
        lambda process: ql.AnalyticDoubleBarrierEngine(process, 30),
    )
    ours = gp.price(T.option(lower=gp.KnockOut(T.lower), upper=gp.KnockOut(T.upper)), T.market, T.model).price
    inside = (T.lower < T.strike) & (T.strike < T.upper)
    assert_equal_where_known(ours[inside], theirs[inside])


def test_a_kiko_is_the_single_knock_out_less_the_double():
    kiko, single, double = (
        gp.price(T.option(lower=lower, upper=gp.KnockOut(T.upper)), T.market, T.model).price
        for lower in (gp.KnockIn(T.lower), None, gp.KnockOut(T.lower))
    )
    np.testing.assert_allclose(kiko, single - double, atol=1e-12)


@pytest.mark.parametrize("vol", [1e-3, 1e-6])
def test_low_volatility_tends_to_the_forward_without_overflow(vol):
    option = gp.Option("call", 95, 1, lower=gp.KnockOut(90), upper=gp.KnockOut([105, 120]), rebate=2)
    result = gp.price(option, gp.Market(100, 0.1), gp.BlackScholes(vol))
    np.testing.assert_allclose(result.price, [2 / 1.05, 100 - 95 * np.exp(-0.1)], rtol=1e-12)


def test_a_rebate_at_a_negative_rate_equals_the_pdes():
    trade = (
        gp.Option("call", 100, 5, lower=gp.KnockOut(90), rebate=10),
        gp.Market(100, -0.03, -0.03),
        gp.BlackScholes(0.1),
    )
    assert_within(gp.price(*trade, gp.PDE()), gp.price(*trade).price)


@pytest.mark.parametrize("floating", [False, True])
def test_lookbacks_equal_quantlibs(floating):
    def instrument(k, payoff, exercise):
        if not floating:
            return ql.ContinuousFixedLookbackOption(100, payoff, exercise)
        so_far = (min if T.right[k] == "call" else max)(T.strike[k], 100)
        return ql.ContinuousFloatingLookbackOption(so_far, ql.FloatingTypePayoff(q.RIGHTS[T.right[k]]), exercise)

    engine = ql.AnalyticContinuousFloatingLookbackEngine if floating else ql.AnalyticContinuousFixedLookbackEngine
    ours = gp.price(T.option(payoff=gp.Lookback(floating)), T.market, T.model)
    assert_equal_where_known(ours.price, by_quantlib(instrument, engine), 1e-8)


def test_a_lookback_is_smooth_through_zero_carry():
    market = gp.Market(100, 0.03, 0.03 + np.array([-1e-5, 0, 1e-5]))
    below, middle, above = gp.price(gp.Option("put", 95, 1, payoff=gp.Lookback()), market, gp.BlackScholes(0.3)).price
    assert middle == pytest.approx((below + above) / 2, abs=2e-8)


def test_a_geometric_asian_part_way_equals_quantlibs():
    dates = [q.date(k / 5) for k in range(1, 6)]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric, 96.0**3, 3, dates, q.payoff("put", 102), q.european(1)
    )
    theirs = q.priced_by(
        option, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(q.black_scholes(100, 0.05, 0.02, 0.3))
    )
    asian = gp.Asian(5, "geometric", past_fixings=3, past_average=96)
    ours = gp.price(
        gp.Option("put", 102, 1, payoff=asian), gp.Market(100, 0.05, 0.02), gp.BlackScholes(0.3), greeks=True
    )
    assert ours.price == pytest.approx(theirs.NPV(), abs=1e-11)
    assert ours.delta == pytest.approx(theirs.delta(), abs=1e-6)


def test_touch_recipes_add_up_to_a_bond():
    market, model, level = gp.Market(100, 0.05), gp.BlackScholes(0.2), gp.KnockOut(115)
    no_touch = gp.Option("call", 0, 1, upper=level, payoff=gp.Digital(1))
    one_touch = gp.Option("call", 0, 1, upper=gp.KnockIn(115), payoff=gp.Digital(1))
    at_hit = gp.Option("call", 0, 1, upper=level, payoff=gp.Digital(0), rebate=1)
    assert sum(gp.price(option, market, model).price for option in (no_touch, one_touch)) == pytest.approx(
        np.exp(-0.05)
    )
    theirs = ql.VanillaOption(ql.CashOrNothingPayoff(ql.Option.Call, 115, 1), q.american(1))
    q.priced_by(theirs, ql.AnalyticDigitalAmericanEngine(q.black_scholes(100, 0.05, 0, 0.2)))
    assert gp.price(at_hit, market, model).price == pytest.approx(theirs.NPV())


@pytest.mark.parametrize("beta", [-1, 0, 0.5, 0.9])
def test_cev_equals_quantlibs(beta):
    vol, strikes = 0.3 * 100 ** (1 - beta), [60, 100, 150]
    engine = ql.AnalyticCEVEngine(100, vol, beta, q.flat(0.04))
    theirs = [q.priced_by(ql.VanillaOption(q.payoff("put", k), q.european(2)), engine).NPV() for k in strikes]
    ours = gp.price(gp.Option("put", strikes, 2), gp.Market(100, 0.04, 0.04), gp.CEV(vol, beta))
    np.testing.assert_allclose(ours.price, theirs, atol=1e-8)


def test_cev_at_beta_one_is_black_scholes():
    expected = black_scholes(T.right, 100, T.strike, T.expiry, T.rate, T.dividend_yield, T.vol)
    np.testing.assert_allclose(gp.price(T.option(), T.market, gp.CEV(T.vol, 1)).price, expected, atol=1e-11)


def test_foreign_settlement_is_the_inverse_pairs_option():
    ours = gp.price(
        gp.Option("call", 1.3, 1, settle_in="foreign"), gp.Market(1.25, 0.05, 0.02), gp.CEV(0.12, 0.4), greeks=True
    )
    inverse = gp.price(gp.Option("put", 1 / 1.3, 1), gp.Market(1 / 1.25, 0.02, 0.05), gp.CEV(0.12, 1.6), greeks=True)
    assert ours.price == pytest.approx(1.3 * inverse.price, abs=1e-10)
    assert ours.delta == pytest.approx(-1.3 * inverse.delta / 1.25**2, rel=1e-5)
