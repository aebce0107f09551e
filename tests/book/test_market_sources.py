"""Market data that is wrong, stale or in conflict never gives a wrong price in silence."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xlsxwriter

import gpupricer as gp
from gpupricer.book.parse import market_tables
from tests.samples import black_scholes

BOOK = "underlying,right,strike,expiry\nA,call,100,1\n"
TABLE = "underlying,spot,rate,vol\nA,100,5%,20%\n"
FLAT = {"expiries": [0.5, 1], "strikes": [50, 100, 150], "vols": [[0.2] * 3] * 2}
HESTON = {"name": "heston", "v0": 0.09, "kappa": 1, "theta": 0.09, "xi": 0, "rho": 0}


def call(vol=0.2, spot=100):
    return pytest.approx([black_scholes("call", spot, 100, 1, 0.05, 0, vol)], abs=1e-6)


def fit(as_of="2027-01-04", **keys):
    entry = {key: value for key, value in ({"spot": 100, "rate": 0.05, "surface": FLAT} | keys).items() if value}
    head = {"format": "gpupricer market", "version": 1, "as_of": as_of, "day_count": "ACT/365F"}
    return json.dumps(head | {"underlyings": {"A": entry}})


@pytest.fixture
def on(price):
    """Prices a book on sources that are given as text."""

    def command(*sources, book=BOOK, flags=()):
        for k, text in enumerate(sources):
            Path(f"market{k}").write_text(text)
        return price(book, *(f"--market=market{k}" for k in range(len(sources))), *flags)

    return command


@pytest.mark.parametrize(
    ("sources", "vol"),
    [
        ((fit(), "underlying,vol\nA,40%"), 0.4),
        (("underlying,vol\nA,40%", fit()), 0.2),
        ((fit(), fit(surface=None, model=HESTON)), 0.3),
        ((fit(surface=None, model=HESTON), fit()), 0.2),
        ((fit(surface=None, model=HESTON), "underlying,vol\nA,40%"), 0.4),
        (("underlying,model,vol,cev_beta\nA,cev,2,0.5", fit()), 0.2),
        ((fit(), "underlying,model\nA,black_scholes"), 0.2),
        ((TABLE.replace("100", "#N/A"), "underlying,spot\na,100"), 0.2),
        ((TABLE.replace("20%", "#REF!"), fit()), 0.2),
        ((TABLE + "a,100,5%,25%", "underlying,vol\nA,40%"), 0.4),
        (("date,ticker,spot,rate,vol\n2027-01-04,A,100,5%,20%\n2027-01-05,A,9,5%,9%\n2026-12-31,A,8,5%,8%",), 0.2),
    ],
)
def test_the_latest_source_wins(sources, vol, on):
    assert on(*sources).numbers("price") == call(vol)


def test_a_trades_own_cell_replaces_a_markets_bad_one(on):
    done = on(TABLE.replace("100", "#N/A"), book="underlying,right,strike,expiry,spot\nA,call,100,1,90\nA,call,100,1,")
    assert done.numbers("price")[:1] == call(spot=90)
    assert "spot is '#N/A'" in done.rows[1]["message"]


@pytest.mark.parametrize(
    ("sources", "book", "words"),
    [
        ((TABLE + "^a,90,5%,20%",), BOOK, "lists it again"),
        ((TABLE, "underlying,spot\nA,#N/A"), BOOK, "#N/A"),
        ((fit().replace('{"A": ', '{"a": {"spot": 1}, "A": '),), BOOK, "lists it twice"),
        ((fit(),), "underlying,right,strike,expiry,spot\nA,call,10,1,10", "surface is of a spot of 100"),
        ((fit(), "underlying,spot\nA,10000"), BOOK, "surface is of a spot of 100"),
        ((fit(dividend_yield={"times": [0.5, 1], "values": [0, 0.02]}), "ticker,dividends\nA,0.7:2"), BOOK, "already"),
        ((TABLE,), "Titel,right,strike,expiry\nA,call,100,1\nB,call,100,1", "Titel is 'B', which is not in the market"),
    ],
)
def test_a_row_that_its_market_cannot_serve_is_invalid(sources, book, words, on):
    last = on(*sources, book=book).rows[-1]
    assert (last["status"], words in last["message"]) == ("invalid", True)


@pytest.mark.parametrize(
    ("source", "code", "words"),
    [
        ("ticker,spot,spot,rate,vol\nA,80,100,5%,20%", 2, "both give spot"),
        ("ticker,Last,last,rate,vol\nA,80,100,5%,20%", 2, "both give spot"),
        (fit(rate=None, rates=0.05), 2, "is 'rate' meant?"),
        (fit(div_yield=0.05), 2, "is 'dividend_yield' meant?"),
        (fit().replace('"rate"', '"rate": 0, "rate"'), 2, "'rate' twice"),
        (fit(note="by hand"), 0, "'note', which is not read"),
        (fit(rate=5), 0, "about 5 for rate"),
        (fit(surface=FLAT | {"vols": [[20] * 3] * 2}), 0, "about 20 for vols"),
        ("COB Date,ticker,spot,rate,vol\n2026-03-02,A,100,5%,20%", 0, "stale: it is of 2026-03-02"),
        ("Closes as of 2 March 2026\n" + TABLE, 0, "stale: it is of 2026-03-02"),
        (fit(surface=FLAT | {"expiries": [0.1, 0.2]}), 0, "a trade on A expires long after"),
    ],
)
def test_a_doubtful_source_is_refused_or_gets_a_warning(source, code, words, on):
    done = on(source)
    assert (done.code, words in done.err) == (code, True)


def test_decimal_settles_only_what_a_table_leaves_open(on):
    assert on('Ticker,Last,Rate,Vol\nA,"1,100",5%,20%', flags=["--decimal=point"]).numbers("price") == call(spot=1100)
    assert on('Ticker,Last,Rate,Vol\nA,"1,100",0.05,0.2', flags=["--decimal=comma"]).numbers("price") == call(spot=1100)


def test_sheet_picks_a_markets_sheet_too(price, run):
    with xlsxwriter.Workbook("desk.xlsx") as workbook:
        for name, text in (("Old", TABLE.replace("100", "80")), ("Today", TABLE), ("Trades", BOOK)):
            sheet = workbook.add_worksheet(name)
            for row, line in enumerate(text.split()):
                sheet.write_row(row, 0, line.split(","))
    assert price(BOOK, "--market=desk.xlsx", "--sheet=Today").numbers("price") == call()
    assert run("price", "desk.xlsx", "--market=desk.xlsx", "--sheet=Trades").numbers("price") == call(spot=80)
    assert "no market has that sheet" in price(BOOK, "--market=desk.xlsx", "--sheet=Friday").err


def test_a_table_is_read_once_for_any_number_of_quote_dates(on, monkeypatch):
    opened, source = [], market_tables._source
    monkeypatch.setattr(market_tables, "_source", lambda *given: opened.append(1) or source(*given))
    Path("market.csv").write_text("underlying,spot,rate,vol,dividends\nA,100,0,0,2027-01-06:2\n")
    days = ["2027-01-04", "2027-01-05", "2027-01-06"]
    book = pl.DataFrame({"quote_date": days, "underlying": "A", "right": "call", "strike": 0, "expiry": 1})
    assert (gp.price_book(book, market="market.csv")["price"].to_list(), opened) == ([98, 98, 100], [1])


def chain(name, noise=0):
    strike, expiry = np.meshgrid(np.linspace(80, 120, 9), [0.25, 1])
    vol = 0.3 + noise * np.random.default_rng(1).choice([-1, 1], strike.size)
    quotes = {"strike": strike.ravel(), "expiry": expiry.ravel(), "vol": vol}
    return pl.DataFrame({"underlying": name, "right": "call", "spot": 100, "rate": 0.05} | quotes)


@pytest.mark.parametrize("command", [["surface"], ["calibrate", "--model=cev"]])
@pytest.mark.parametrize(
    ("quotes", "flags", "as_of", "code", "names"),
    [
        (chain("A"), ["-o", "chain.csv/quotes.csv"], "2027-01-04", 2, None),
        (chain("A", 0.1), [], "2026-12-31", 1, None),
        (chain("B"), ["--market=fits.json"], "2026-12-31", 2, None),
        (chain("B"), ["--market=fits.json"], "2027-01-04", 0, ["A", "B"]),
        (pl.concat([chain("A", 0.1), chain("B")]), [], "2027-01-04", 1, ["A", "B"]),
    ],
    ids=["bad output", "poor fit", "market of another day", "market", "one poor of two"],
)
def test_save_never_loses_a_good_fit_to_a_failure(command, quotes, flags, as_of, code, names, run):
    quotes.write_csv("chain.csv")
    Path("fits.json").write_text(before := fit(as_of))
    assert run(*command, "chain.csv", "--as-of=2027-01-04", "--save=fits.json", *flags).code == code
    after = json.loads(Path("fits.json").read_text())
    assert (after["as_of"], list(after["underlyings"])) == (as_of, names or ["A"])
    assert after["underlyings"]["A"] == json.loads(before)["underlyings"]["A"]
    assert sorted(path.name for path in Path().iterdir()) == ["chain.csv", "fits.json"]


@pytest.mark.parametrize(("expiry", "warns"), [(2, False), (30, True)])
def test_a_fit_knows_how_far_its_quotes_reach(expiry, warns, run, price):
    chain("A").write_csv("chain.csv")
    run("surface", "chain.csv", "--as-of=2027-01-04", "--save=fits.json")
    done = price(f"underlying,right,strike,expiry\nA,call,100,{expiry}", "--market=fits.json")
    assert ("long after the last quotes" in done.err) == warns


def test_a_total_variance_that_falls_is_named_by_its_expiries(run):
    chain("A").with_columns(vol=0.15 / pl.col("expiry")).write_csv("chain.csv")
    assert "falls from the expiry of 0.25 years to that of 1," in run("surface", "chain.csv").err


@pytest.mark.parametrize("seed", range(4))
def test_wide_stale_quotes_do_not_drag_a_forward(seed):
    random, strikes, years = np.random.default_rng(seed), np.arange(21_700, 26_500, 50), 4 / 365
    quotes = {"Strike": strikes}
    for right, sign in (("Call", 1), ("Put", -1)):
        value = black_scholes(right.lower(), 24_085, strikes, years, 0.06, 0, 0.1) + 1
        is_deep = sign * (24_085 - strikes) > 300
        below, above = np.where(is_deep, random.uniform([[150], [10]], [[220], [60]], (2, strikes.size)), 0.3)
        quotes |= {f"{right} Bid": value - below, f"{right} Ask": value + above}
    found = gp.read_chain(pl.DataFrame(quotes), set={"spot": 24_085, "expiry": years}, imply_forwards=True)
    assert found.table["forward"][0] == pytest.approx(24_085 * np.exp(0.06 * years), abs=0.05)
