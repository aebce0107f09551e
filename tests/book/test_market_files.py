"""Curves, dividends, volatilities and prices, as vendors and people write them."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import gpupricer as gp

BOND = "underlying,payoff,spot,strike,expiry\nAAA,forward,1,1,2\n"
PUT = "underlying,right,spot,strike,expiry,rate\nAAA,put,200,180,1,3%\n"


@pytest.fixture
def on(price):
    def command(book, market, name=""):
        Path("m.csv").write_text(market)
        return price(book, "--market", f"{name}m.csv")

    return command


@pytest.mark.parametrize(
    "curve",
    [
        "tenor,zero rate\n1Y,3%\n2Y,4%\n",
        "Maturity;Zero (%)\n1;3,0\n2;4,0\n",
        f"date,discount factor\n2028-01-04,0.97\n2029-01-03,{np.exp(-0.08)}\n",
        "Term,Rate\n12M,0.03\n24M,0.04\n",
    ],
)
def test_a_curve_discounts(on, curve):
    assert on(BOND, curve).numbers("price") == pytest.approx([1 - np.exp(-0.08)])


def test_par_yields_price_their_own_bond_at_par(on):
    yields = 'Date,"1 Mo","6 Mo","1 Yr","2 Yr"\n01/05/2027,9,9,9,9\n01/04/2027,4.0,4.2,4.5,5.0\n12/31/2026,1,1,1,1\n'
    book = "underlying,payoff,spot,strike,expiry\n" + "".join(f"AAA,forward,1,1,{t}\n" for t in (0.5, 1, 1.5, 2))
    discounts = 1 - np.array(on(book, yields).numbers("price"))
    assert 0.025 * discounts.sum() + discounts[-1] == pytest.approx(1, abs=1e-8)


def test_dividends_count_from_their_ex_dates(on):
    dividends = "Ex/EFF Date,Type,Cash Amount,Payment Date\n03/15/2027,Cash,$0.25,04/01/2027\n"
    dividends += "12/15/2026,Cash,$0.24,01/15/2027\n"
    assert on(BOND.replace("spot", "rate,spot").replace("forward", "forward,0"), dividends, "AAA=").numbers(
        "price"
    ) == pytest.approx([-0.25])


@pytest.mark.parametrize(
    "vols",
    [
        "expiry,80%,90%,100%,110%\n6M,28,25,22,21\n1Y,27,24,22,21\n",
        "strike,6M,1Y\n160,0.28,0.27\n180,0.25,0.24\n200,0.22,0.22\n220,0.21,0.21\n",
        "expiry,strike,vol\n1,160,27%\n1,180,24%\n1,200,22%\n",
    ],
)
def test_a_matrix_of_volatilities_is_a_surface(on, vols):
    right = gp.price(gp.Option("put", 180, 1), gp.Market(200, 0.03), gp.BlackScholes(0.24)).price
    assert on(PUT, vols, "AAA=").numbers("price") == pytest.approx([right], abs=1e-4)


def test_fx_quotes_say_which_conventions_they_took(on):
    book = "underlying,right,spot,strike,expiry,rate,dividend_yield\nEURUSD,call,1.1,1.15,1,4%,2%\n"
    done = on(book, "Tenor,ATM,25D RR,25D BF\n6M,7.5,-0.5,0.2\n1Y,8,-0.6,0.3\n", "EUR/USD=")
    market = gp.Market(1.1, 0.04, 0.02)
    surface = gp.fx_surface(market, [0.5, 1], [0.075, 0.08], [-0.005, -0.006], [0.002, 0.003])
    assert done.numbers("price") == pytest.approx(
        [gp.price(gp.Option("call", 1.15, 1), market, gp.BlackScholes(surface)).price]
    )
    assert "spot deltas" in done.err


def test_a_history_gives_the_last_close_up_to_the_valuation_date(on):
    prices = "Date,Open,High,Low,Close,Adj Close,Volume\n2027-01-05,1,1,1,12,1,9\n2027-01-04,1,1,1,11,1,9\n"
    assert on("underlying,payoff\nAAA,stock\n", prices, "AAA=").numbers("price") == [11]


def test_a_file_that_fits_no_layout_is_told_what_it_has_and_what_to_write(on):
    done = on(BOND, "colour,weight\nred,1\nblue,2\n")
    assert done.code == 2
    assert "colour" in done.err
    assert "discount factor" in done.err


def test_python_objects_are_a_market_and_can_be_saved(tmp_path):
    model, curve = gp.Merton(0.2, 0.5, -0.1, 0.1), gp.Curve([1, 2], [0.03, 0.04])
    market = gp.Market(200, curve, dividends=[gp.CashDividend(0.5, 2)])
    book, given = (
        pl.read_csv(b"underlying,right,strike,expiry\nAAA,put,180,1.5"),
        {"AAA": (market, model, "EUR"), "USD": 0.05},
    )
    gp.save_market(tmp_path / "m.json", given, as_of="2027-01-04")
    right = gp.price(gp.Option("put", 180, 1.5), market, model).price
    for source in (given, tmp_path / "m.json"):
        assert gp.price_book(book, market=source, as_of="2027-01-04")["price"][0] == pytest.approx(right)
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 2
    gp.save_market(tmp_path / "m.json", {"AAA": (market, model)}, as_of="2027-01-04")
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 1
