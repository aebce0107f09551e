"""Invented chains in vendors' layouts. Every quote is Black and Scholes's price on one smile."""

import datetime
import gzip
import io
import itertools
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpupricer as gp
from gpupricer.book.schema import symbols
from tests.samples import black_scholes

TODAY, SPOT, RATE, YIELD = datetime.date(2027, 1, 4), 2510.5, 0.04, 0.015
EXPIRIES, STRIKES = (datetime.date(2027, 3, 19), datetime.date(2027, 6, 18)), (2300, 2400, 2500, 2600, 2700)
MARKET = ["--set", f"rate={RATE}", "--set", f"dividend_yield={YIELD}"]
WITH_SPOT, WITH_DATE = ["--set", f"spot={SPOT}"], ["--as-of", "2027-01-04"]


def smile(strike):
    return 0.2 - (strike - 2500) / 1e4


def mid(right, strike, expiry, hours=0):
    years = ((expiry - TODAY).days + hours / 24) / 365
    return float(black_scholes(right, SPOT, strike, years, RATE, YIELD, smile(strike)))


def sides(right, strike, expiry, between=","):
    return f"{mid(right, strike, expiry) - 0.25:.6f}{between}{mid(right, strike, expiry) + 0.25:.6f}"


def lines(line, expiries=EXPIRIES):
    """`line(strike, expiry, the call's bid and ask, the put's)`"""
    return "".join(line(k, e, sides("call", k, e), sides("put", k, e)) + "\n" for e in expiries for k in STRIKES)


def long_lines(line):
    return "".join(line(r, k, e) + "\n" for e, k, r in itertools.product(EXPIRIES, STRIKES, ("call", "put")))


def occ(right, strike, expiry, root="XYZ"):
    return f"{root}{expiry:%y%m%d}{right[0].upper()}{strike * 1000:08d}"


def old_cboe(right, strike, expiry):
    letter = chr(ord("A") + expiry.month - 1 + 12 * (right == "put"))
    return f"{expiry:%y %b} {strike}.00 (XYZ{expiry:%y%d}{letter}{strike}-E)"


def in_coins(right, strike, expiry):
    symbol = f"ETH-{expiry:%d%b%y}-{strike}-{right[0]}".upper()
    return f"{symbol},{mid(right, strike, expiry, hours=-2.5) / SPOT:.10f},{SPOT},1799058600000"


LAYOUTS = {
    "CBOE": (
        '\nXYZ Index,Last: 2510.5,Change:  -11.95\n"Date: January 4, 2027 at 8:47 PM EST",Bid: 2508.4,Ask: 2512.9\n'
        "Expiration Date,Calls,Last Sale,Bid,Ask,Volume,IV,Strike,Puts,Last Sale,Bid,Ask,Volume,IV\n"
        + lines(lambda k, e, c, p: f"{e:%a %b %d %Y},{occ('c', k, e)},9,{c},3,0.5,{k}.00,{occ('p', k, e)},9,{p},0,0.5"),
        MARKET,
    ),
    "old CBOE": (
        "XYZ (XYZ INDEX),2510.5,+2.17,\nJan 04 2027 @ 16:15 ET,Bid,2510,Ask,2511,\n"
        "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,\n"
        + lines(lambda k, e, c, p: f"{old_cboe('call', k, e)},1,0,{c},2,7,{old_cboe('put', k, e)},1,pc,{p},0,9,"),
        MARKET,
    ),
    "a header for each expiry": (
        "Stock quote and option quote for XYZ on 1/5/27 00:30:11\n\nUNDERLYING\nLAST,LX,BID,ASK\n2510.5,P,2510,2511\n\n"
        "Last Size,Yield,Div,Ex Div.Date\n0,1.5%,9.41,12/15/26\n"
        + "".join(
            f"\n{e:%d %b %y}  ({(e - TODAY).days})  100 (Weeklys)\n,,Mark,BID,ASK,Strike,BID,ASK,Mark,,\n"
            + lines(lambda k, _, c, p: f",,<empty>,{c},{k},{p},1,,", [e])
            for e in EXPIRIES
        ),
        MARKET[:2],
    ),
    "a table for each right": (
        "".join(
            f"{r.title()}s for {e:%B %d %Y}\nStrike,Bid,Ask\n" + "".join(f"{k},{sides(r, k, e)}\n" for k in STRIKES)
            for e in EXPIRIES
            for r in ("put", "call")
        ),
        MARKET + WITH_SPOT + WITH_DATE,
    ),
    "puts on the left": (
        "Exp,Bid,Ask,Strike,Bid,Ask\n" + lines(lambda k, e, c, p: f"{e},{p},{k},{c}"),
        MARKET + WITH_SPOT + WITH_DATE,
    ),
    "prefixes and days": (
        "[UNDERLYING_LAST], [DTE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]\n"
        + lines(lambda k, e, c, p: f"{SPOT}, {(e - TODAY).days}.0, {c}, {k}, {p}"),
        MARKET,
    ),
    "prices under Call and Put": (
        "Spot: 2510.5\nValuation date: 04.01.2027\nMaturity,Strike,Call,Put\n"
        + lines(lambda k, e, *_: f"{e},{k},{mid('call', k, e)},{mid('put', k, e)}"),
        MARKET,
    ),
    "yfinance": (
        "contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,impliedVolatility,contractSize\n"
        + long_lines(lambda r, k, e: f"{occ(r, k, e)},2026-12-30 15:02:44+00:00,{k}.0,1,{sides(r, k, e)},0.9,REGULAR"),
        MARKET + WITH_SPOT + WITH_DATE,
    ),
    "last prices where the market is shut": (
        "contractSymbol,lastPrice,bid,ask\n" + long_lines(lambda r, k, e: f"{occ(r, k, e)},{mid(r, k, e)},0.0,0.0"),
        MARKET + WITH_SPOT + WITH_DATE,
    ),
    "thousandths that the spot proves": (
        "secid,date,exdate,cp_flag,strike_price,best_bid,best_offer\n"
        + long_lines(lambda r, k, e: f"7,20270104,{e:%Y%m%d},{r[0].upper()},{k}000,{sides(r, k, e)}"),
        MARKET + WITH_SPOT,
    ),
    "thousandths that the symbol proves": (
        "date,symbol,exdate,cp_flag,strike_price,best_bid,best_offer\n"
        + long_lines(
            lambda r, k, e: f"04JAN2027,XYZ {e:%y%m%d}{r[0].upper()}{k}000,{e:%d%b%Y},{r[0]},{k}000,{sides(r, k, e)}"
        ),
        ["--imply-forwards"],
    ),
    "CE and PE": (
        "SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,CLOSE,CONTRACTS,TIMESTAMP\n"
        + long_lines(lambda r, k, e: f'XYZ,{e:%d-%b-%Y},"{k:,}.00",{r[0].upper()}E,{mid(r, k, e)},5,04-JAN-2027'),
        ["--imply-forwards"],
    ),
    "premiums in coins": (
        "instrument_name,mark_price,underlying_price,creation_timestamp\n" + long_lines(in_coins),
        MARKET,
    ),
    "premiums in coins, and no spot": (
        "Instrument,Mark\n"
        + long_lines(
            lambda r, k, e: (
                f"BTC-{e:%d%b%y}-{k}-{r[0]},".upper()
                + f"{black_scholes(r, SPOT, k, (e - TODAY).days / 365, 0, 0, smile(k)) / SPOT}"
            )
        ),
        [*WITH_DATE, "--imply-forwards"],
    ),
    "headings over dates with no year": (
        "Expiry Date,Calls Bid,Calls Ask,Strike,Puts Bid,Puts Ask\n"
        + "".join(
            f'"{e:%B %d, %Y}",,,,,\n' + lines(lambda k, e, c, p: f"{e:%b %d},{c},{k},{p}", [e]) for e in EXPIRIES
        ),
        MARKET + WITH_SPOT + WITH_DATE,
    ),
    "quoted volatilities": (
        "Type,Strike,Expiry,Spot,IV\n" + long_lines(lambda r, k, e: f"{r},{k},{e},{SPOT},{100 * smile(k) + 1e-5:.5f}"),
        MARKET + WITH_DATE,
    ),
    "headers of its own": (
        "Art,Basis,Ende,Geld,Brief\n" + long_lines(lambda r, k, e: f"{r},{k},{e},{sides(r, k, e)}"),
        MARKET
        + WITH_SPOT
        + WITH_DATE
        + [f"--column={pair}" for pair in ("right=Art", "strike=Basis", "expiry=Ende", "bid=Geld", "ask=Brief")],
    ),
}


def assert_is_the_smile(done, count=20):
    assert (done.code, len(done.rows)) == (0, count), done.err
    assert done.numbers("implied_vol") == pytest.approx([smile(strike) for strike in done.numbers("strike")], abs=1e-6)
    assert sorted(row["right"] for row in done.rows) == ["call"] * (count // 2) + ["put"] * (count // 2)


@pytest.mark.parametrize(("content", "flags"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_layout_gives_the_smile_and_so_does_its_output(content, flags, run):
    Path("chain.csv").write_text(content)
    done = run("implied-vol", "chain.csv", *flags)
    assert_is_the_smile(done)
    Path("output.csv").write_text(done.out)
    if "--column=right=Art" not in flags:
        assert_is_the_smile(
            run("implied-vol", "output.csv", *(WITH_DATE * ("--as-of" in flags)), *{"--imply-forwards"} & set(flags))
        )


def test_the_summary_says_what_was_read_from_where(run):
    Path("chain.csv").write_text(LAYOUTS["old CBOE"][0])
    said = run("implied-vol", "chain.csv", *MARKET).err
    for part in ("spot 2510.5 from the title", "strike from 'Symbol'", "mid of 'Bid' and 'Ask'", "As of 2027-01-04,"):
        assert part in said


def test_an_exchanges_download_with_its_expiry_in_its_name(run):
    name, line = "option-chain-ED-XYZ-19-Mar-2027.csv", lambda k, _, c, p: f',-,-,65,{c},"{k:,}.00",65,{p},-,12,'
    Path(name).write_text(
        "CALLS,,PUTS\n,OI,LTP,BID QTY,BID,ASK,STRIKE,BID QTY,BID,ASK,LTP,OI,\n" + lines(line, EXPIRIES[:1])
    )
    assert_is_the_smile(run("implied-vol", name, *WITH_DATE, "--imply-forwards"), 10)


@pytest.mark.parametrize("suffix", ["gz", "zip"])
def test_a_packed_chain(suffix, run):
    content, flags = LAYOUTS["CBOE"]
    Path("chain.gz").write_bytes(gzip.compress(content.encode()))
    with zipfile.ZipFile("chain.zip", "w") as archive:
        archive.writestr("chain.csv", content)
    assert_is_the_smile(run("implied-vol", f"chain.{suffix}", *flags))
    Path("cut").write_bytes(Path(f"chain.{suffix}").read_bytes()[:-30])
    assert "damaged" in run("implied-vol", "cut", *flags).err


@pytest.mark.parametrize(
    "symbol",
    [
        *("AB    270115P00152500", "O:AB270115P00152500", ".AB270115P152.5", " -AB270115P152.5", "AB 270115P152500"),
        *("27 Jan 152.50 (AB2715M152.5-E)", "AB-15JAN27-152D5-P", "AB-USD-270115-152.5-P", "AB 15JAN27 152.5 P"),
        *("OPTSTKAB15-01-2027PE152.50", "AB 100 (Weeklys) 15 JAN 27 152.5 PUT", "AB Jan 15 '27 $152.50 Put"),
        *("AB 01/15/2027 152.50 P", "AB 1/15/2027 Put $152.50", "AB US 01/15/27 P152.5 Equity"),
    ],
)
def test_symbols(symbol):
    other, (underlying, right, strike, expiry, *_) = symbols.parse(pl.Series(["AB", symbol])).rows()
    assert (underlying, right, strike, expiry[:10], other[1]) == ("AB", "put", 152.5, "2027-01-15", None)


def test_a_quote_needs_two_sides_that_do_not_cross(run):
    rows = ["10.4,10.5,9", "0,0.05,9", "10.5,10.4,9", ",,9", "-,-,9", "3,0,9"]
    Path("chain.csv").write_text(
        "right,spot,strike,expiry,rate,bid,ask,last\n" + "".join(f"call,100,100,1,0.05,{r}\n" for r in rows)
    )
    done = run("implied-vol", "chain.csv")
    assert [row["status"] for row in done.rows] == ["ok"] + ["no_quote"] * 5
    assert [row["message"].split(",")[0] for row in done.rows[1:4]] == [
        "there is no bid",
        "the bid",
        "there is no quote",
    ]


def test_a_chain_that_is_misread_as_a_whole_draws_a_warning(run):
    header = "right,strike,expiry,spot,market_price\n"
    Path("chain.csv").write_text(header + long_lines(lambda r, k, e: f"{r},{k},{e},{SPOT},{mid(r, k, e) / SPOT}"))
    assert (
        "the rest may be wrong too: the premium may be in coins"
        in run("implied-vol", "chain.csv", *MARKET, *WITH_DATE).err
    )


def test_each_row_counts_from_its_own_quote_date(run):
    rows = [
        f"{TODAY + datetime.timedelta(days)},call,100,100,2028-01-04,0.05,{price}"
        for days, price in ((0, 10.450583572), (292, 4.068966194))
    ]
    Path("chain.csv").write_text("quote_date,right,spot,strike,expiry,rate,market_price\n" + "\n".join(rows))
    done = run("implied-vol", "chain.csv")
    assert done.numbers("implied_vol") == pytest.approx([0.2, 0.2], abs=1e-4)
    assert "As of 2027-01-04 to 2027-10-23" in done.err


def test_parity_withstands_a_stale_quote_and_an_expiry_with_no_pair():
    table = pl.read_csv(
        ("right,strike,expiry,market_price\n" + long_lines(lambda r, k, e: f"{r},{k},{e},{mid(r, k, e)}")).encode()
    )
    table[2, "market_price"] += 15
    table = table.filter((pl.col("expiry") == "2027-03-19") | (pl.col("right") == "put"))
    chain = gp.read_chain(table, as_of=TODAY, set={"spot": SPOT}, imply_forwards=True)
    np.testing.assert_allclose(
        [chain.market.rate, chain.market.dividend_yield], np.full((2, 15), [[RATE], [YIELD]]), atol=1e-9
    )
    with pytest.raises(gp.InvalidInput, match="parity gives no forward"):
        gp.read_chain(table.filter(right="put"), as_of=TODAY, imply_forwards=True)


def test_parity_takes_early_exercise_out():
    right, strike = np.repeat(["call", "put"], 7), np.tile(np.arange(85, 120, 5), 2)
    prices = gp.price(
        gp.Option(right, strike, 1, exercise="american"), gp.Market(100, 0.06, 0.01), gp.BlackScholes(0.25)
    ).price
    table = pl.DataFrame({"right": right, "strike": strike, "expiry": 1, "spot": 100, "rate": 0.06, "mid": prices})
    chain = gp.read_chain(table, set={"exercise": "american"}, imply_forwards=True)
    np.testing.assert_allclose(gp.implied_vol(chain.price, chain.option, chain.market).vol, 0.25, atol=2e-4)


def test_read_chain_gives_values_that_the_other_calls_take():
    text = "Exp,Bid,Ask,Strike,Bid,Ask\n" + lines(lambda k, e, c, p: f"{e},{c},{k},{p}") + "2027-03-19,0,0.05,9000,,\n"
    settings = {"spot": SPOT, "rate": gp.Curve([0.1, 1], [RATE, RATE]), "dividend_yield": YIELD}
    chain = gp.read_chain(pd.read_csv(io.StringIO(text)), as_of="2027-01-04", set=settings)
    np.testing.assert_allclose(
        gp.implied_vol(chain.price, chain.option, chain.market).vol, smile(chain.table.strike), atol=1e-7
    )
    np.testing.assert_allclose(chain.ask - chain.bid, 0.5, atol=1e-5)
    assert chain.left_out.message.str[:12].tolist() == ["there is no "] * 2


@pytest.mark.parametrize("is_named", [True, False])
def test_each_underlying_is_fitted_apart(is_named, run):
    models, tables = (
        {"SPX": (4000, gp.Heston(0.03, 1.5, 0.05, 0.6, -0.7)), "OIL": (70, gp.Heston(0.2, 2, 0.15, 0.8, 0.2))},
        [],
    )
    for name, (spot, model) in models.items():
        strike, expiry = (each.ravel() for each in np.meshgrid(spot * np.linspace(0.85, 1.15, 5), [0.25, 1, 2]))
        prices = gp.price(gp.Option("put", strike, expiry), gp.Market(spot, 0.03), model, tol=1e-10).price
        roots = {"root": np.where((expiry < 1) & (name == "SPX"), "SPXW", name)} if is_named else {}
        tables.append(
            pl.DataFrame(
                {
                    **roots,
                    "right": "put",
                    "spot": spot,
                    "strike": strike,
                    "expiry": expiry,
                    "rate": 0.03,
                    "market_price": prices,
                }
            )
        )
    pl.concat(tables).write_csv("chain.csv")
    done = run("calibrate", "chain.csv", "--plot", "smile.svg")
    assert (done.code, done.err.count("Heston(v0="), len(list(Path().glob("smile-*.svg")))) == (0, 2, 2)
    assert ("OIL: Heston" if is_named else "spot 70: Heston") in done.err
    assert np.abs(done.numbers("vol_error")).max() < 1e-4


def test_calibrate_takes_quoted_volatilities(run):
    Path("chain.csv").write_text(LAYOUTS["quoted volatilities"][0])
    done = run("calibrate", "chain.csv", "--model", "cev", *MARKET, *WITH_DATE)
    assert done.numbers("model_vol") == pytest.approx([smile(strike) for strike in done.numbers("strike")], abs=3e-3)
