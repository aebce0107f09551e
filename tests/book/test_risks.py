from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpupricer as gp
from gpupricer.book.reports import risks
from gpupricer.marketdata.tenors import TENORS
from tests.book.test_markets import FORMAT_1, SURFACE, A

BOOK = """id,underlying,desk,quantity,side,multiplier,right,spot,strike,expiry,rate,vol,exercise,settle_in
a,AAA,=flow,10,buy,100,call,100,105,0.2,4%,20%,,
b,AAA,exotics,5,sell,100,put,100,95,1.5,0.5:3% 2:5%,0.25:25% 1:22% 3:21%,american,
c,BBB,=flow,1000,buy,1,call,1.1,1.1,12,2%,10%,,foreign
bad,BBB,exotics,7,buy,1,call,1.1,-1,1,2%,10%,,
,,exotics,7,buy,1,call,1.1,1,1,2%,oops,,
gone,AAA,=flow,7,buy,1,call,100,90,2026-12-01,2%,10%,,
"""
CURVES = gp.Market(100, gp.Curve([0.5, 2], [0.03, 0.05])), gp.BlackScholes(gp.Curve([0.25, 1, 3], [0.25, 0.22, 0.21]))


@pytest.fixture
def risk(run):
    def command(content, *flags):
        Path("book.csv").write_text(content)
        return run("risk", "book.csv", "--as-of", "2027-01-04", *flags)

    return command


def test_positions_add_up_by_underlying_and_in_total(risk):
    done = risk(BOOK)
    call = gp.price(gp.Option("call", 105, 0.2), gp.Market(100, 0.04), gp.BlackScholes(0.2), greeks=True)
    put = gp.risk(gp.Option("put", 95, 1.5, exercise="american"), *CURVES, greeks=True)
    fx = gp.price(gp.Option("call", 1.1, 12), gp.Market(1.1, 0.02), gp.BlackScholes(0.1), greeks=True)
    assert [(row["scope"], row["underlying"], row["trades"]) for row in done.rows] == [
        ("group", "AAA", "3"), ("group", "BBB", "2"), ("group", "", "1"), ("total", "", "6")
    ]  # fmt: skip
    names = {"value": ("price", 0), "cash_delta": ("delta", 1), "gamma": ("gamma", 0), "cash_gamma": ("gamma", 2)}
    for column, (name, power) in (names | {name: (name, 0) for name in ("vega", "rho", "theta")}).items():
        first = (1000 * getattr(call, name) - 500 * getattr(put, name)) * 100**power / 100 ** (power // 2)
        second = 1000 * getattr(fx, name) * 1.1**power / 100 ** (power // 2)
        assert done.numbers(column) == pytest.approx([first, second, 0, first + second], rel=1e-9)
        assert 0 < done.numbers(f"{column}_error")[0] < 0.01 * abs(first)

    vegas, rhos = ({tenor: done.numbers(f"{greek}_{tenor}")[-1] for tenor in TENORS} for greek in ("vega", "rho"))
    by_vol, by_rate, zeros = -500 * put.gradient["vol"], -500 * put.gradient["rate"], dict.fromkeys(TENORS, 0)
    expected = {"3m": 1000 * call.vega + by_vol[0], "1y": by_vol[1], "3y": by_vol[2], "longer": 1000 * fx.vega}
    assert vegas == pytest.approx(zeros | expected, abs=20)
    expected = {"3m": 1000 * call.rho, "6m": by_rate[0], "2y": by_rate[1], "longer": 1000 * fx.rho}
    assert rhos == pytest.approx(zeros | expected, abs=20)
    assert [sum(vegas.values()), sum(rhos.values())] == pytest.approx(
        [done.numbers(name)[-1] for name in ("vega", "rho")]
    )


def test_rows_with_no_price_are_counted_and_named(risk, monkeypatch):
    done = risk(BOOK)
    assert [(row["unpriced"], row["unpriced_rows"]) for row in done.rows] == [
        ("0", ""), ("1", "bad"), ("1", "row 5"), ("2", "bad, row 5")
    ]  # fmt: skip
    assert (done.code, "bad is in no sum: strike is '-1'" in done.err) == (1, True)
    assert risk(BOOK, "--method", "tree").rows[-1]["unpriced_rows"] == "b, bad, row 5"
    monkeypatch.setattr("gpupricer.book.reports.totals.MOST_NAMED", 1)
    assert risk(BOOK).rows[-1]["unpriced_rows"] == "bad and 1 more"


def test_any_columns_make_the_groups_and_their_text_stays_text(risk):
    done = risk(BOOK, "--by", "Desk", "--by", "underlying", "--plot", "risk.svg")
    assert [(row["Desk"], row["underlying"]) for row in done.rows[:3]] == [
        ("'=flow", "AAA"),
        ("'=flow", "BBB"),
        ("exotics", "AAA"),
    ]
    assert done.numbers("vega")[-1] == pytest.approx(risk(BOOK).numbers("vega")[-1])
    assert "exotics AAA" in Path("risk.svg").read_text()
    missing = risk(BOOK, "--by", "trader")
    assert (missing.code, "by has 'trader', but the book's columns are 'id'" in missing.err) == (2, True)


def test_chunks_change_nothing(risk, monkeypatch):
    whole = risk(BOOK)
    monkeypatch.setattr(risks, "ROWS_AT_ONCE", 2)
    parts = risk(BOOK)
    assert [row["unpriced_rows"] for row in parts.rows] == [row["unpriced_rows"] for row in whole.rows]
    assert parts.numbers("rho_2y") + parts.numbers("value") == pytest.approx(
        whole.numbers("rho_2y") + whole.numbers("value")
    )


def test_a_surfaces_vega_goes_to_its_own_expiries(risk):
    Path("m.json").write_text(FORMAT_1)
    done = risk("underlying,right,strike,expiry,exercise\nA,put,95,0.8,american\n", "--market", "m.json")
    by_expiry = (
        gp.risk(gp.Option("put", 95, 0.8, exercise="american"), A, gp.LocalVol(SURFACE)).gradient["vol"].sum(axis=1)
    )
    assert [done.numbers(name)[0] for name in ("vega_6m", "vega_1y")] == pytest.approx(by_expiry[:2], abs=0.1)


def test_each_asset_of_a_basket_has_its_own_delta_and_vega():
    book = {"underlying": ["A B", "A"], "right": "call", "spot": 100, "spot_2": [50, None], "strike": [150, 100]}
    book |= {
        "expiry": 1,
        "rate": 0.03,
        "vol": 0.2,
        "vol_2": [0.3, None],
        "correlation": [0.4, None],
        "on": ["basket", None],
    }
    table = gp.risk_book(pd.DataFrame(book)).set_index("underlying")
    markets, models = [gp.Market(100, 0.03), gp.Market(50, 0.03)], [gp.BlackScholes(0.2), gp.BlackScholes(0.3)]
    basket = gp.price(gp.Option("call", 150, 1, on=gp.Basket()), markets, gp.Correlated(models, 0.4), greeks=True)
    lone = gp.price(gp.Option("call", 100, 1), markets[0], models[0], greeks=True)
    np.testing.assert_allclose(table.cash_delta[:3], [100 * (basket.delta[0] + lone.delta), 0, 50 * basket.delta[1]])
    np.testing.assert_allclose(table.value[:3], [lone.price, basket.price, 0])
    assert table.vega_1y["B"] == pytest.approx(basket.vega[1])


def test_a_book_with_no_underlying_or_no_rows_has_a_total():
    book = pl.DataFrame({"right": ["call"], "spot": 100, "strike": 100, "expiry": 1, "rate": 0.05, "vol": 0.2})
    assert gp.risk_book(book).select("scope", "trades").rows() == [("total", 1)]
    assert gp.risk_book(book.clear(), by="right").select("scope", "value").rows() == [("total", 0)]


def test_a_priced_book_has_the_errors_of_its_greeks(price):
    first, second, *_ = price(BOOK, "--greeks").rows
    assert list(first)[-10:-4] == ["delta", "gamma", "vega", "theta", "rho", "delta_error"]
    assert float(first["rho_error"]) < 1e-9 < float(second["rho_error"]) < 1


def test_a_label_is_one_group_however_its_accents_are_encoded():
    terms = {"right": "call", "spot": 100, "strike": 100, "expiry": 1, "rate": 0.03, "vol": 0.2}
    table = gp.risk_book(pl.DataFrame({"desk": ["Gen\u00e8ve", "Gene\u0300ve "], **terms}), by="desk")
    assert table.select("desk", "trades").rows() == [("Genève", 2), (None, 2)]
