"""Options on futures."""

import math

import numpy as np
import pytest
import QuantLib as ql

import gpupricer as gp
from tests.test_methods_table import MODELS


def test_a_european_is_blacks_and_its_rho_only_discounts():
    found = gp.price(
        gp.Option("call", 95, 2), gp.Market(100, 0.05, future=[True, False]), gp.BlackScholes(0.3), greeks=True
    )
    assert found.price[0] == pytest.approx(ql.blackFormula(ql.Option.Call, 95, 100, 0.3 * 2**0.5, math.exp(-0.1)))
    assert found.rho[0] == pytest.approx(-2 * found.price[0])
    assert found.rho[1] > 0


@pytest.mark.parametrize("terms", [{}, {"exercise": "american"}, {"upper": gp.KnockOut(120)}], ids=str)
@pytest.mark.parametrize("model", MODELS)
def test_rho_holds_the_futures_price_fixed_under_every_model(model, terms):
    option = gp.Option("put", 102, 0.5, **terms)
    method = gp.MonteCarlo(2000, 8) if model == "Bates" and terms else None
    settings = {"backend": "numpy"} if method else {"tol": 1e-4}
    if method and "exercise" in terms:
        option = gp.Option("put", 102, 0.5, payoff=gp.Asian(3))
    found = gp.price(option, gp.Market(100, 0.05, future=True), MODELS[model], method, greeks=True, **settings)
    rates = np.array([0.04, 0.05, 0.06])
    low, middle, high = gp.price(option, gp.Market(100, rates, rates), MODELS[model], method, **settings).price
    assert found.price == pytest.approx(middle, abs=1e-12)
    assert found.rho == pytest.approx((high - low) / 0.02, rel=0.06)


def test_a_curve_of_rates_leaves_no_drift_either():
    curve, call = gp.Curve([0.25, 1], [0.01, 0.06]), gp.Option("call", 100, 1, lower=gp.KnockOut(90))
    found = gp.price(call, gp.Market(100, curve, future=[True, False]), gp.BlackScholes(0.2)).price
    expected = [gp.price(call, gp.Market(100, curve, paid), gp.BlackScholes(0.2)).price for paid in (curve, 0)]
    assert found.tolist() == expected


@pytest.mark.parametrize("terms", [{"dividend_yield": 0.02}, {"dividends": [gp.CashDividend(0.5, 1)]}], ids=str)
def test_a_future_pays_nothing(terms):
    with pytest.raises(gp.InvalidInput, match="futures price"):
        gp.Market(100, 0.05, future=True, **terms)


def test_a_books_column_is_read_only_where_it_plainly_says_so(price, run):
    head = "right,spot,strike,expiry,rate,vol,dividend_yield,future\n"
    done = price(head + "call,100,100,1,5%,20%,,yes\ncall,100,100,1,5%,20%,5%,\ncall,100,100,1,5%,20%,2%,true\n")
    assert done.numbers("price")[:2] == pytest.approx([7.5771, 7.5771], abs=1e-4)
    assert "a futures price has no drift" in done.rows[2]["message"]
    shifted = run("scenarios", "book.csv", "--rate=1%").numbers("price")
    assert shifted[0] == pytest.approx(7.5771 * math.exp(-0.01), abs=1e-4)
    assert shifted[1] > 7.9
    done = price(head + "call,100,100,1,5%,20%,,ESH7\n")
    assert (done.rows[0]["future"], done.numbers("price")) == ("ESH7", pytest.approx([10.4506], abs=1e-4))
    assert "'future' is passed through unread" in done.err
