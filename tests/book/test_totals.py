"""Quantities, currencies and names: a total adds only what adds up."""

import polars as pl
import pytest

import gpupricer as gp
from gpupricer import plot
from tests.samples import black_scholes

CALL = {"right": "call", "spot": 100, "strike": 100, "expiry": 1, "rate": 0.05, "vol": 0.2}
PLAIN = black_scholes("call", 100, 100, 1, 0.05, 0, 0.2)


def book(**columns):
    return pl.DataFrame(CALL | columns)


@pytest.mark.parametrize(
    "columns",
    [
        {"Holding": [4, -7]},
        {"Net Position": ["4", "(7)"]},
        {"Long Qty": [4, None], "Short Qty": [None, 7]},
        {"Long": [5, 0], "Short": [-1, -7]},
        {"quantity": [4, None], "Qty Short": [None, 7]},
    ],
    ids=" ".join,
)
def test_positions_keep_their_sign_under_any_header(columns):
    assert gp.risk_book(book(**columns))["value"][-1] == pytest.approx(-3 * PLAIN)


@pytest.mark.parametrize(
    ("columns", "market"),
    [
        ({"underlying": list("ABC"), "Ccy": ["usd", "USD ", "JPY"]}, None),
        ({"underlying": ["EURUSD", "GBP/USD", "USDJPY"]}, None),
        (
            {"underlying": list("ABC")},
            pl.DataFrame({"ticker": list("ABC"), "spot": 1, "currency": ["USD", "USD", "JPY"]}),
        ),
    ],
)
def test_each_currency_has_its_own_total(columns, market):
    trades = book(quantity=[1, 2, 40], **columns)
    risks, moves = gp.risk_book(trades, market=market), gp.scenario_book(trades, spot=0.1, market=market)
    assert risks.select("scope", "currency", "trades").rows()[3:] == [("total", "JPY", 1), ("total", "USD", 2)]
    assert risks["value"][3:].to_list() == pytest.approx([40 * PLAIN, 3 * PLAIN])
    gain = black_scholes("call", 110, 100, 1, 0.05, 0, 0.2) - PLAIN
    assert moves.select("currency", "pnl").rows()[3:] == [
        ("JPY", pytest.approx(40 * gain)),
        ("USD", pytest.approx(3 * gain)),
    ]
    assert [axes.get_ylabel()[-3:] for axes in plot.buckets(risks).axes] == ["JPY", "JPY", "USD", "USD"]
    assert [line.get_label() for line in plot.ladder(moves).axes[0].lines[:2]] == ["JPY", "USD"]


@pytest.mark.parametrize("by", ["right", "ccy", ["currency", "right"]])
def test_no_group_spans_two_currencies(by):
    table = gp.risk_book(book(ccy=["GBP", "GBp", None]), by=by)
    assert table["value"].to_list() == pytest.approx([PLAIN] * 6)
    assert table.select(pl.col("^(ccy|currency)$")).to_series().to_list() == ["GBP", "GBX", None] * 2


@pytest.mark.parametrize("command", ["price", "risk", "scenarios"])
def test_the_summary_gives_a_value_for_each_currency(command, run):
    book(currency=["USD", "JPY"], quantity=[1, 100]).write_csv("book.csv")
    assert "Book value 1,045.06 JPY and 10.45 USD." in run(command, "book.csv").err


def test_names_that_differ_only_in_case_are_one_underlying():
    table = gp.risk_book(book(underlying=["Acme", "ACME", "^acme"], quantity=[5, -3, 1]))
    assert table.select("underlying", "value").rows()[:-1] == [("Acme", pytest.approx(3 * PLAIN))]


def test_a_basket_is_split_by_asset_under_the_underlyings_own_header():
    basket = book(Ticker=["A B"], on="basket", spot_2=50, vol_2=0.3, correlation=0.5)
    by_header, by_field = (gp.risk_book(basket, by=by) for by in ("Ticker", "underlying"))
    assert by_header.rows() == by_field.rows()
    assert by_header["Ticker"].to_list() == ["A", "A B", "B", None]


def test_a_trades_scenarios_do_not_depend_on_its_neighbours():
    heston = {f"heston_{k}": v for k, v in {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.6, "rho": -0.7}.items()}
    worst = book(right=["put"], on="worst_of", spot_2=100, vol_2=0.3, correlation=0.5, **heston).drop("vol")
    both = pl.concat([worst, book(payoff=["digital"])], how="diagonal")
    alone, beside = (gp.scenario_book(trades, vol=0.03, days=40)["pnl"][0] for trades in (worst, both))
    assert alone == beside
