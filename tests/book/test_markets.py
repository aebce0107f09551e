"""`--market`, and the files that `--save` writes for it."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import gpupricer as gp

EXAMPLES = Path(__file__).parents[2] / "examples"
TABLE = ("--market", Path(__file__).with_name("market.csv"))
HEAD = "underlying,right,strike,expiry,spot,rate,vol,model,exercise\n"
FORMAT_1 = """{"format": "gpupricer market", "version": 1, "as_of": "2027-01-04", "day_count": "ACT/365F",
"underlyings": {"A": {"spot": 100, "rate": {"times": [0.5, 1], "values": [0.02, 0.04]}, "dividend_yield": 0.01,
"future": false, "dividends": [{"time": 0.4, "amount": 1}, {"time": 0.7, "fraction": 0.01}],
"surface": {"expiries": [0.5, 1], "strikes": [80, 100, 120], "vols": [[0.26, 0.2, 0.18], [0.25, 0.21, 0.19]]}},
"B": {"spot": 50, "rate": 0.03, "dividend_yield": 0, "future": true, "dividends": [],
"model": {"name": "cev", "vol": 2, "beta": 0.5}}}}"""
SURFACE = gp.Surface(**json.loads(FORMAT_1)["underlyings"]["A"]["surface"])
A = gp.Market(
    100, gp.Curve([0.5, 1], [0.02, 0.04]), 0.01, [gp.CashDividend(0.4, 1), gp.ProportionalDividend(0.7, 0.01)]
)


def put(strike, market, model, exercise="european"):
    return pytest.approx(gp.price(gp.Option("put", strike, 1, exercise=exercise), market, model).price, abs=1e-9)


def test_a_table_fills_blank_cells_and_a_trades_own_win(price):
    rows = "acme,put,60,1,,,,,\nOIL,put,70,1,,,,,\n^EXM,put,5000,1,5100,,20%,,\nEXM,put,5000,1,,0.5:1% 2:2%,,,\n"
    done = price(HEAD + rows + "NONE,put,9,1,,,20%,,\nNONE,put,9,1,10,1%,20%,,\n", *TABLE)
    dividends = [gp.CashDividend(days / 365, 0.45) for days in (70, 162)]
    assert [done.numbers("price")[k] for k in (0, 1, 2, 3, 5)] == [
        put(60, gp.Market(63.2, 0.043, 0, dividends), gp.BlackScholes(0.31)),
        put(70, gp.Market(71.8, 0.043, future=True), gp.BlackScholes(0.35)),
        put(5000, gp.Market(5100, 0.041, 0.014), gp.BlackScholes(0.2)),
        put(5000, gp.Market(5203.5, gp.Curve([0.5, 2], [0.01, 0.02]), 0.014), gp.BlackScholes(0.17)),
        put(9, gp.Market(10, 0.01), gp.BlackScholes(0.2)),
    ]
    assert (done.rows[4]["status"], done.rows[4]["message"]) == (
        "invalid",
        "underlying is 'NONE', which is not in the market",
    )
    assert (done.code, done.rows[0]["spot"]) == (1, "")


def test_a_table_has_its_own_headers_and_notation_and_a_bad_row_marks_only_its_trades(price):
    Path("m.txt").write_text("Closes\nTicker;Last;Rate %;Vol\nA;1.100,5;3,5;0,2\nB;50;3;20\nC;9;3;0,2\nC;8;3;0,2\n")
    done = price("ticker,right,strike,expiry\nA,put,1000.5,1\nB,put,50,1\nC,put,9,1\n", "--market", "m.txt")
    assert done.numbers("price")[0] == put(1000.5, gp.Market(1100.5, 0.035), gp.BlackScholes(0.2))
    assert "in the market Vol is '20', which would be 2000%" in done.rows[1]["message"]
    assert "lists it again" in done.rows[2]["message"]


def test_format_1_opens_and_a_surface_chooses_the_model_unless_the_trade_does(price):
    Path("m.json").write_text(FORMAT_1)
    rows = ("A,put,95,1,,,," + rest for rest in (",", ",american", "local_vol,", "black_scholes,american", "heston,"))
    done = price(
        HEAD + "\n".join([*rows, "A,put,95,1,,,30%,,", "B,put,50,1,,,,,", "B,put,50,1,,,,lv,\n"]), "--market", "m.json"
    )
    implied, local = gp.BlackScholes(SURFACE), gp.LocalVol(SURFACE)
    assert [done.numbers("price")[k] for k in (0, 1, 2, 3, 5, 6)] == [
        put(95, A, implied),
        put(95, A, local, "american"),
        put(95, A, local),
        put(95, A, implied, "american"),
        put(95, A, gp.BlackScholes(0.3)),
        put(50, gp.Market(50, 0.03, future=True), gp.CEV(2, 0.5)),
    ]
    assert "heston needs it" in done.rows[4]["message"]
    assert "gives this row no surface" in done.rows[7]["message"]
    assert "stale" not in done.err


def test_a_later_source_wins_and_a_stale_file_keeps_its_dividends_dates(tmp_path):
    (saved := tmp_path / "m.json").write_text(FORMAT_1)
    book, spots = (
        pl.DataFrame({"underlying": "A", "right": "put", "strike": 95, "expiry": 1}),
        pl.DataFrame({"underlying": "A", "spot": 104}),
    )
    with pytest.warns(UserWarning, match="stale: it is of 2027-01-04, and the trades are valued on 2027-03-18"):
        found = gp.price_book(book, market=[saved, spots], as_of="2027-03-18")["price"][0]
    market = gp.Market(104, A.rate, 0.01, [gp.CashDividend(0.2, 1), gp.ProportionalDividend(0.5, 0.01)])
    assert found == put(95, market, gp.BlackScholes(SURFACE))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "format version is 3, but this release reads"),
        ("}}}}", "", "not JSON, or is cut short"),
        ('"spot": 100,', "", "lacks 'spot'"),
        ("0.26", "-1", "vols[0, 0] is -1.0"),
        ('"beta"', '"gamma"', "damaged"),
        ("ACT/365F", "ACT/360", "give --day-count ACT/360"),
    ],
)
def test_a_damaged_file_is_refused_by_name(price, old, new, message):
    Path("m.json").write_text(FORMAT_1.replace(old, new))
    done = price(HEAD + "A,put,95,1,,,,,\n", "--market", "m.json")
    assert (done.code, done.err.startswith("error: the market m.json: "), message in done.err) == (2, True, True)


def test_scenarios_shift_the_surface_and_hold_the_local_volatility_as_the_greeks_do(price, run):
    Path("m.json").write_text(FORMAT_1)
    greeks = price(HEAD + "A,put,95,1,,,,,american\nA,put,95,1,,,,,\n", "--market", "m.json", "--greeks")
    done = run("scenarios", "book.csv", "--as-of", "2027-01-04", "--market", "m.json", "--spot=-1%,0,1%", "--vol=0,3%")
    prices = np.reshape(done.numbers("price")[:12], (2, 3, 2))
    assert (prices[:, 2, 0] - prices[:, 0, 0]) / 2 == pytest.approx(greeks.numbers("delta"), abs=2e-3)
    higher = gp.Surface(SURFACE.expiries, SURFACE.strikes, SURFACE.vols + 0.03)
    models = {"american": gp.LocalVol(higher), "european": gp.BlackScholes(higher)}
    expected = [gp.price(gp.Option("put", 95, 1, exercise=style), A, model).price for style, model in models.items()]
    assert prices[:, 1, 1] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("command", ["surface", "calibrate"])
def test_a_saved_fit_gives_the_chains_quotes_back(run, command):
    fit = run(command, EXAMPLES / "chain.csv", "--imply-forwards", "--save", "m.json", "--plot", "smile.png")
    assert (fit.code, Path("smile.png").read_bytes()[:4]) == (0, b"\x89PNG")
    quotes = pl.DataFrame(fit.rows)
    book = quotes.select("underlying", "right", "strike", expiry="Expiration Date")
    prices = gp.price_book(book, market="m.json", as_of="2027-01-04")["price"].to_numpy()
    assert ((fit.numbers("Bid") <= prices) & (prices <= fit.numbers("Ask"))).all()
    if command == "surface":
        assert prices == pytest.approx(fit.numbers("model_price"), abs=1e-8)
        assert set(quotes["inside_spread"]) == {"true"}
        done = run("price", EXAMPLES / "exotics.csv", "--as-of", "2027-01-04", "--market", "m.json")
        assert (done.code, "warning" in done.err) == (0, False)


def test_a_stale_quote_is_marked_and_no_input_is_overwritten(run):
    Path("chain.csv").write_text((EXAMPLES / "chain.csv").read_text().replace("39.2,40.0", "49.2,50.0"))
    done = run("surface", "chain.csv", "--set", "rate=4.3%", "--imply-forwards")
    assert [(row["Bid"], row["in_fit"], row["inside_spread"]) for row in done.rows if row["status"] == "outlier"] == [
        ("49.2", "false", "false")
    ]
    assert "must end in .json" in run("surface", "chain.csv", "--save", "chain.csv").err
    assert "would be lost" in run("price", EXAMPLES / "exotics.csv", "--market", "chain.csv", "-o", "chain.csv").err
