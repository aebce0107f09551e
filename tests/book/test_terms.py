"""Desks' and brokers' words for the terms of a trade."""

import datetime
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

import gpupricer as gp
from gpupricer.book.formats import delimited
from tests.samples import black_scholes

HEADER, CALL, VALUE = "right,spot,strike,expiry,rate,vol", "call,100,100,1,0.05,0.2", 10.450583572185565
MARKET, FLAT = gp.Market(100, 0.05), gp.BlackScholes(0.2)


def book(header, *rows):
    return f"{HEADER},{header}\n" + "".join(f"{CALL},{row}\n" for row in rows)


def test_side_and_multiplier_weight_the_value_and_the_profit(price, run):
    done = price(book("Side,Qty,Multiplier", "Buy,10,100", "SELL,3,100", "Short,-2,50", "long,1,10"))
    assert done.numbers("price") == pytest.approx([VALUE] * 4)
    assert f"Book value {610 * VALUE:,.2f}" in done.err
    change = black_scholes("call", 110, 100, 1, 0.05, 0, 0.2) - VALUE
    assert run("scenarios", "book.csv", "--spot=10%").numbers("pnl")[-1] == pytest.approx(610 * change)


@pytest.mark.parametrize(
    ("header", "cells", "terms"),
    [
        ("Barrier Level,Barrier Type", "130,Up-and-Out", {"upper": gp.KnockOut(130)}),
        ("Barrier,Barrier Type", "90,DI", {"lower": gp.KnockIn(90)}),
        ("Barrier,Barrier Type", "95,Up & In", {"upper": gp.KnockIn(95)}),
        ("Barrier,Barrier Type", "90,KO", {"lower": gp.KnockOut(90)}),
        ("Barrier,Barrier Type", "0,None", {}),
        ("KO Level,KI Level", "130,90", {"upper": gp.KnockOut(130), "lower": gp.KnockIn(90)}),
        ("KO Level,Rebate", "90,2", {"lower": gp.KnockOut(90), "rebate": 2}),
    ],
)
def test_a_barrier_by_its_type_or_its_side_of_the_spot(header, cells, terms, price):
    done = price(book(header, cells))
    assert done.numbers("price")[0] == pytest.approx(gp.price(gp.Option("call", 100, 1, **terms), MARKET, FLAT).price)


@pytest.mark.parametrize("cells", ["130,", ",Up-and-Out", "130,Parisian", "high,UO"])
def test_half_a_barrier_is_no_vanilla(cells, price):
    done = price(book("Barrier Level,Barrier Type", cells, "120,UO", "80,DO", "85,DI"))
    assert [row["status"] for row in done.rows] == ["invalid", "ok", "ok", "ok"]


def test_option_style_and_div(price):
    option, market = gp.Option("call", 100, 1, exercise="american"), gp.Market(100, 0.05, 0.08)
    assert price(book("Option Style,Div", "American,8%")).numbers("price") == [gp.price(option, market, FLAT).price]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        *(("Side", "London"), ("Multiplier", "REGULAR"), ("Div", "EMEA"), ("Div", "1.58"), ("Style", "Growth")),
        *(("Barrier Level", "130"), ("KO Level (%)", "130"), ("Lot Size", "75"), ("Borrow Cost", "1%")),
    ],
)
def test_a_term_that_is_not_plain_is_passed_on_with_a_warning(header, cell, price):
    done = price(book(header, cell))
    assert (done.numbers("price"), done.rows[0][header]) == (pytest.approx([VALUE]), cell)
    assert f"{header!r} is passed through unread" in done.err
    assert ("--column" in done.err, "Book value 10.45" in done.err) == (True, True)


def test_a_books_own_remarks_change_nothing(price):
    done = price(book("symbol,date,DTE,bid,ask,IV,trader", "XYZ270319P00060000,2020-02-03,9,1,2,0.9,B"))
    assert (done.numbers("price"), "warning" in done.err) == (pytest.approx([VALUE]), False)
    assert list(done.rows[0])[13:] == ["price", "error", "method", "status", "message"]


def test_set_takes_the_place_of_the_books_own_and_column_settles_two(price):
    done = price(
        "right;spot;strike;expiry;vol;Sigma\ncall;90;100;1;0,9;0,2\n",
        "--set=spot=100.000",
        "--set=r=5%",
        "--column=vol=sigma",
    )
    assert (done.numbers("price"), done.rows[0]["input_spot"]) == (pytest.approx([VALUE]), "90")


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--set=rate", "FIELD="),
        ("--set=divdend_yield=1%", "is dividend_yield meant?"),
        ("--column=vol=IV", "the book's headers are 'right'"),
        ("--sheet=Trades", "no workbook"),
        ("--expiry-time=noon", "such as 16:00"),
    ],
)
def test_a_bad_setting_says_why(flag, message, price):
    done = price(f"{HEADER}\n{CALL}\n", flag)
    assert (done.code, message in done.err) == (2, True)


def test_a_brokers_positions_among_shares_and_small_print(price):
    content = (
        "Account,Symbol,Description,Quantity,Last Price,Type\n"
        "Z1,XYZ,XYZ INC,25,$100.00,Cash\nZ1, -XYZ280104C100,XYZ JAN 04 2028 $100 CALL,-2,$9.00,Margin\n\n"
        '"The data and information in this spreadsheet is provided to you solely for your use."\n'
    )
    settings = ["--set=spot=100", "--set=rate=5%", "--set=vol=20%"]
    done = price(content, *settings, "--set=multiplier=100")
    assert [(row["status"], row["right"]) for row in done.rows] == [("ok", ""), ("ok", "call")]
    assert "Book value 409.88" in done.err
    assert "--set multiplier=100" in price(content, *settings).err


def test_of_two_headers_for_the_right_the_one_with_rights_is_read(run):
    Path("book.csv").write_text(
        "Symbol,Type,Quantity,Exp Date,DTE,Strike Price,Call/Put,Underlying Last Price,IV\n"
        "XYZ,Option,1,01/04/2028,365d,100,Call,100,20.0%\nXYZ,Option,1,03/19/2027,74d,100,Put,100,0%\n"
    )
    done = run("price", "book.csv", "--set=rate=0.05")
    assert (done.numbers("price")[0], done.rows[1]["status"]) == (pytest.approx(VALUE), "invalid")


@pytest.mark.parametrize(
    ("as_of", "expiry", "hours"),
    [
        ("2027-01-04T10:30", "2027-01-04", 5.5),
        ("2027-01-04 10:30", "1/5/2027 9:30 AM", 23),
        ("2027-01-04T10:30-05:00", "2027-01-04T21:00:00Z", 5.5),
        ("2027-01-04T00:00", "2027-01-04", 16),
        ("2027-01-04T10:30", "46391.75", 7.5),
        ("2027-01-04", "2027-01-05 09:30", 24),
        (datetime.datetime(2027, 1, 4), "2027-01-05", 24),
    ],
)
def test_times_of_day(as_of, expiry, hours):
    trade = {"right": "call", "spot": 100, "strike": 100, "expiry": expiry, "rate": 0.05, "vol": 0.2}
    priced = gp.price_book(pl.DataFrame(trade), as_of=as_of, date_order="mdy")
    assert priced["price"][0] == pytest.approx(black_scholes("call", 100, 100, hours / 8760, 0.05, 0, 0.2))


def test_an_expiry_today_asks_for_the_time(price):
    content = f"{HEADER}\ncall,100,90,2027-01-04,0,0.2\n"
    assert (price(content).numbers("price"), "--as-of 2027-01-04T10:30" in price(content).err) == ([10], True)
    assert price(content, "--as-of=2027-01-04T10:30", "--expiry-time=9:30").numbers("price") == [0]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("expiry", [datetime.timedelta(365), datetime.datetime(2028, 1, 4)])
def test_a_frames_dates_and_durations(frame, expiry):
    table = frame({"right": ["call"], "spot": 90, "strike": 100, "expiry": [expiry], "vol": 0.2})
    priced = gp.price_book(table, as_of="2027-01-04", set={"spot": 100, "rate": 0.05})
    assert (priced["price"][0], priced["input_spot"][0]) == (pytest.approx(VALUE), 90)


@pytest.mark.parametrize("quote", ["", '"', '""x'])
@pytest.mark.parametrize("end", ["\n", ""])
def test_a_row_that_is_cut_short_is_invalid(quote, end, price):
    note = {"": "a", '"': '"a,\nb"', '""x': 'a"x'}[quote]
    done = price(f"note,{HEADER},q,desk\n{note},{CALL},0,x\nb,{CALL}\n\nc,{CALL},,\nd,{CALL},0.0{end}")
    assert [row["status"] for row in done.rows] == ["ok", "invalid", "ok", "ok" if end else "invalid"]
    assert "cut short" in done.rows[1]["message"]


def test_blank_rates_among_filled_ones_draw_a_warning(price):
    assert "'rate' is blank in some rows" in price(f"{HEADER}\n{CALL}\ncall,100,100,1,,0.2\n").err


def test_rows_under_another_header_are_not_misread(price):
    done = price(f"{HEADER}\n{CALL}\nright,strike,spot,expiry,rate,vol\ncall,90,100,1,0,0.2\n{HEADER}\n{CALL}\n")
    assert [row["status"] for row in done.rows] == ["ok", "invalid", "ok"]


@pytest.mark.parametrize("separator", [";", "\t", ","])
def test_one_file_has_one_notation(separator, price, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 200)
    rows = [["call", "1.250", "0", "1", "0", "20%"]] * 40 + [["call", '"100,5"', "0", "1", "0", "20%"]]
    done = price("\n".join(map(separator.join, [HEADER.split(","), *rows])))
    assert done.numbers("price") == pytest.approx([1250] * 40 + [100.5])


@pytest.mark.parametrize(("spot", "value"), [("985", 0), ("1", 0), ("1.000", None)])
def test_with_no_decimal_comma_the_spot_settles_a_strike_or_nothing_does(spot, value, price):
    (row,) = price(f"Type;Spot;Strike;Expiry;Rate;Vol\nCall;{spot};1.000;17.09.2027;0%;0%\n").rows
    assert (row["price"], row["status"]) == (("", "invalid") if value is None else ("0.0", "ok"))


def test_a_curve_under_a_header_in_percent(price):
    done = price("right,spot,strike,expiry,rate (%),vol (%)\ncall,100,100,1,0.5:0.5 1:0.5,0.5:20 1:20%\n")
    assert done.numbers("price") == pytest.approx([black_scholes("call", 100, 100, 1, 0.005, 0, 0.2)])
