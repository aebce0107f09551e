from functools import partial

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import gpupricer as gp

MODEL = gp.BlackScholes(0.25)
CURVE = gp.Curve([0.5, 2], [0.02, 0.04])


def test_a_forward_is_a_call_less_a_put():
    market = gp.Market(100, CURVE, 0.01, [gp.CashDividend(0.3, 2), gp.ProportionalDividend(0.8, 0.01)])
    forward = gp.risk(gp.Forward(95, 1.5), market, greeks=True)
    options = gp.risk(gp.Option(["call", "put"], 95, 1.5), market, MODEL, tol=1e-7, greeks=True)
    for name in ("price", "delta", "rho", "theta"):
        assert getattr(forward, name) == pytest.approx(-np.diff(getattr(options, name))[0], abs=5e-3)
    for name in ("rate", "dividends", "dividend_yield"):
        assert forward.gradient[name] == pytest.approx(-np.diff(options.gradient[name], axis=0)[0], abs=5e-3)
    assert forward.gamma == forward.vega == 0


def test_a_future_is_not_discounted_and_a_share_is_its_spot():
    market = gp.Market(100, 0.05, 0.01)
    assert gp.price(gp.Forward(90, 2, margined=True), market).price == pytest.approx(100 * np.exp(0.08) - 90)
    share = gp.price(gp.Forward(), market, gp.Heston(0.04, 1, 0.04, 0.5, -0.5), greeks=True)
    assert (share.price, share.delta, share.theta, share.rho) == (100, 1, 0, 0)
    with pytest.raises(gp.InvalidInput, match="both a strike and an expiry"):
        gp.Forward(100)


def test_a_later_payment_is_discounted_from_the_expiry():
    market = gp.Market(100, CURVE)
    prompt, late = (gp.price(gp.Option("put", 100, 0.5, pay_time=t), market, MODEL, greeks=True) for t in (None, 2))
    assert late.price == pytest.approx(prompt.price * np.exp(-(0.08 - 0.01)))
    assert late.rho == pytest.approx(prompt.rho * np.exp(-0.07) - 1.5 * late.price)
    with pytest.raises(gp.InvalidInput, match="pay_time"):
        gp.Option("put", 100, 1, pay_time=0.5)


@pytest.mark.parametrize("method", [None, gp.PDE(), gp.Tree(), gp.MonteCarlo(50_000)], ids=str)
def test_a_quanto_matches_quantlib_by_every_method(method):
    today, count = ql.Date(4, 1, 2027), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today

    def flat(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, count))

    def vol(level):
        return ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), level, count))

    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), flat(0.01), flat(0.05), vol(0.25))
    peer = ql.QuantoVanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 105), ql.EuropeanExercise(today + 730))
    peer.setPricingEngine(ql.QuantoEuropeanEngine(process, flat(0.005), vol(0.12), ql.QuoteHandle(ql.SimpleQuote(0.4))))
    market = gp.Market(100, 0.005, 0.01, quanto=gp.Quanto(0.05, 0.12, 0.4))
    found = gp.price(gp.Option("call", 105, 2), market, MODEL, method)
    assert found.price == pytest.approx(peer.NPV(), abs=2 * found.error + 1e-10)


def test_a_quantos_gradient_matches_bumps():
    given = {"rate": 0.01, "dividend_yield": 0.02, "vol": 0.3, "quanto_rate": 0.05, "quanto_vol": 0.15}
    given["quanto_correlation"] = -0.5

    def value(call, **changed):
        v = given | changed
        quanto = gp.Quanto(v["quanto_rate"], v["quanto_vol"], v["quanto_correlation"])
        market = gp.Market(100, v["rate"], v["dividend_yield"], quanto=quanto)
        return call(gp.Option("put", 100, 1.5, lower=gp.KnockOut(70)), market, gp.BlackScholes(v["vol"]))

    found = value(partial(gp.risk, greeks=True))
    for name, level in given.items():
        up, down = (value(gp.price, **{name: level + step}).price for step in (1e-5, -1e-5))
        assert found.gradient[name] == pytest.approx((up - down) / 2e-5, rel=1e-4), name
    assert found.vega == pytest.approx(found.gradient["vol"], rel=1e-4)


def test_each_asset_of_a_basket_grows_at_its_own_rate():
    markets = [gp.Market(100, 0.05), gp.Market(50, 0.01), gp.Market(20, 0, quanto=gp.Quanto(0.05, 0.1, 0.6))]
    basket = gp.Option("call", 0, 2, on=gp.Basket([1, 2, 3]))
    found = gp.price(basket, markets, gp.Correlated([MODEL] * 3, 0.3), gp.MonteCarlo(50_000))
    forward = 100 * np.exp(0.1) + 100 * np.exp(0.02) + 60 * np.exp(-2 * 0.25 * 0.1 * 0.6)
    assert found.price == pytest.approx(np.exp(-0.1) * forward, abs=2 * found.error)


@pytest.mark.parametrize("knock_in", ["continuous", 52])
def test_a_note_that_is_never_called_is_a_bond_less_a_knock_in_put(knock_in):
    market = gp.Market(100, 0.03)
    note = gp.Autocallable([0.5, 1], 100, 0.03, 0, np.inf, 0.75, put_strike=0.9, knock_in=knock_in)
    put = gp.Option("put", 90, 1, lower=gp.KnockIn(75), monitoring=None if knock_in == "continuous" else knock_in)
    found, loss = gp.price(note, market, MODEL, greeks=True), gp.price(put, market, MODEL, greeks=True)
    bond = 0.03 * np.exp(-0.015) + 1.03 * np.exp(-0.03)
    assert found.price == pytest.approx(bond - loss.price / 90, abs=2 * found.error)
    assert found.delta == pytest.approx(-loss.delta / 90, abs=2 * found.delta_error + 1e-6)


@pytest.mark.parametrize("premium_adjusted", [False, True])
@pytest.mark.parametrize("delta", ["spot", "forward"])
def test_an_fx_surface_gives_its_wings_back(delta, premium_adjusted):
    times, atm, reversals, flies = np.array([[0.1, 0.5, 2], [0.1, 0.11, 0.12], [-0.01, -0.015, -0.02], [3e-3] * 3])
    market, flags = gp.Market(140, 0.005, 0.05), {"delta": delta, "premium_adjusted": premium_adjusted}
    surface = gp.fx_surface(market, times, atm, reversals, flies, strangle="smile", **flags)
    for k, time in enumerate(times):
        forward = 140 * np.exp(-0.045 * time)
        strikes = forward * np.exp(np.linspace(-1.2, 1.5, 4001) * 0.1 * time**0.5)
        vols = surface.vol(strikes, time)
        d1 = np.log(forward / strikes) / (vols * time**0.5) + vols * time**0.5 / 2
        for sign in (1, -1):
            sizes = (
                strikes / forward * norm.cdf(sign * (d1 - vols * time**0.5))
                if premium_adjusted
                else norm.cdf(sign * d1)
            )
            sizes = sizes * np.exp(-0.05 * time * (delta == "spot"))
            wing = vols[np.abs(sizes - 0.25).argmin()]
            assert wing == pytest.approx(atm[k] + flies[k] + sign * reversals[k] / 2, abs=5e-5)


def test_fx_quotes_that_allow_no_surface_are_named():
    with pytest.raises(gp.InvalidInput, match=r"0\.5"):
        gp.fx_surface(gp.Market(1.1), [0.25, 0.5], [0.2, 0.1], [0, 0], [0.002, 0.002])
