"""A header that is a field's name is that field, and no row is ok while one of its terms goes unread."""

import datetime

import numpy as np
import polars as pl
import pytest

import gpupricer as gp
from tests.samples import black_scholes

HEAD, CALL = "right,spot,strike,expiry,rate,vol", "call,100,100,1,5%,20%"
PLAIN = black_scholes("call", 100, 100, 1, 0.05, 0, 0.2)


def statuses(done):
    return [row["status"] for row in done.rows]


@pytest.mark.parametrize("bad", ["2027-02-30", "tbd", "see term sheet"])
@pytest.mark.parametrize("count", [1, 3000])
def test_a_bad_cell_marks_its_own_row_however_many_are_bad(bad, count, price):
    rows = f"call,100,1,1,5%,20%,{bad}\n" * count + "call,100,1,1,5%,20%,6M\n"
    done = price(f"{HEAD},strike_time\n{rows}")
    assert statuses(done) == ["invalid"] * count + ["ok"]
    assert done.numbers("price")[-1] == pytest.approx(black_scholes("call", 100, 100, 0.5, 0.05, 0, 0.2))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("strike_time", "call,100,1.05,1,5%,20%,tbd"),
        ("upper_barrier,upper_kind,monitoring_times", f"{CALL},130,out,see term sheet"),
        ("KO Level,barrier_to", f"{CALL},130,summer"),
        ("payoff,fixings,fixing_times", f"{CALL},asian,4,quarter ends"),
        ("fixing_times", f"{CALL},0.5 1"),
        ("spot_2,vol_2,correlation,on", f"{CALL},90,30%,0.5,rainbow"),
        ("spot2,vol2,correlation", f"{CALL},90,30%,0.5"),
        ("spot_2,vol_2,correlation,on,weight_2", f"{CALL},90,30%,0.5,spread,2"),
        ("jump_rate,jump_mean,jump_vol", f"{CALL},high,-0.1,0.1"),
        ("Quanto Ccy", f"{CALL},EUR"),
        ("quanto_correlation", f"{CALL},0.3"),
        ("quanto", f"{CALL},yes"),
        ("pay_time", f"{CALL},2028-13-01"),
    ],
)
def test_a_term_that_cannot_be_priced_makes_its_row_invalid(header, row, price):
    assert statuses(price(f"{HEAD},{header}\n{row}\n")) == ["invalid"]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        *(("on", "desk A"), ("future", "ESZ7"), ("weight", "0.25"), ("coupon", "5%"), ("strike_time", "NY cut")),
        *(("correlation", "0.4"), ("cap", "10%"), ("fx_vol", "11%"), ("settlement_date", "T+2")),
        *(("strike_2", "110"), ("Stk", "-3")),
    ],
)
def test_a_column_that_changes_no_price_gets_a_warning(header, cell, price):
    done = price(f"{HEAD},{header}\n{CALL},{cell}\n")
    assert done.numbers("price") == pytest.approx([PLAIN])
    assert header in done.err.partition("warning")[2]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("on,weight,initial,initial_2,call_times", ",,,,"),
        ("quanto,settlement_date", "no,2027-01-06"),
        ("strike_time", "2026-06-01"),
    ],
)
def test_a_column_that_says_nothing_new_gets_none(header, cells, price):
    done = price(f"{HEAD},{header}\n{CALL},{cells}\n")
    assert (done.numbers("price"), "warning" in done.err) == (pytest.approx([PLAIN]), False)


def test_every_spelling_of_a_list_of_dates_is_one_list(price):
    lists = (
        *("2027-03-19 2027-06-18", "19 Mar 2027, 18 Jun 2027", "Mar 19, 2027, June 18, 2027", "74 days; 165 days"),
        *("Fri 19 March 2027 | Fri 18 June 2027", "19. 3. 2027 18. 6. 2027", "2027-03-19 18 Jun 27"),
        *("2027 Mar 19 2027 Jun 18", "2027-03-19 00:00:00, 2027-06-18 00:00:00", "19th Mar 2027 165D"),
    )
    rows = "".join(f'{CALL},120,out,"{dates}"\n' for dates in lists)
    option = gp.Option("call", 100, 1, upper=gp.KnockOut(120), monitoring=[74 / 365, 165 / 365])
    expected = gp.price(option, gp.Market(100, 0.05), gp.BlackScholes(0.2)).price
    found = price(f"{HEAD},upper_barrier,upper_kind,monitoring_times\n{rows}").numbers("price")
    assert found == pytest.approx([expected] * len(lists))


def test_spelt_dates_in_dividends_and_datetimes_in_a_frame():
    terms = {"right": ["call"], "spot": 100, "strike": 100, "expiry": 1, "rate": 0.05, "vol": 0.2, "payoff": "asian"}
    dates = [[datetime.datetime(2027, 3, 19), datetime.datetime(2027, 6, 18)]]
    spelt = pl.DataFrame(terms | {"fixing_times": dates, "dividends": "1 Feb 2027: 2, 3 May 2027: 1%"})
    plain = pl.DataFrame(terms | {"fixing_times": "74D 165D", "dividends": "28D:2 119D:1%"})
    first, second = (gp.price_book(book, as_of="2027-01-04", backend="numpy")["price"][0] for book in (spelt, plain))
    assert first == pytest.approx(second)


@pytest.mark.parametrize(
    ("weights", "sizes"), [(",", (1, -1)), ("2,", (2, -1)), ("-1,", (-1, 1)), ("1,-1.5", (1, -1.5))]
)
def test_a_spread_is_the_first_asset_less_the_second(weights, sizes, price):
    done = price(f"{HEAD},spot_2,vol_2,correlation,on,weight,weight_2\ncall,100,0,1,5%,20%,90,30%,0.5,Spread,{weights}")
    long, short = np.abs(np.multiply(sizes, [100, 90]))[:: np.sign(sizes[0])]
    assert done.numbers("price") == pytest.approx([black_scholes("call", long, short, 1, 0, 0, 0.07**0.5)])  # Margrabe


def test_short_words_for_worst_of_and_best_of(price):
    rows = "".join(f"{CALL},90,30%,0.5,{word}\n" for word in ("WO", "BO"))
    worst, best = price(f"{HEAD},spot_2,vol_2,correlation,on\n{rows}").numbers("price")
    assert worst + best == pytest.approx(PLAIN + black_scholes("call", 90, 100, 1, 0.05, 0, 0.3))
    assert worst < best


@pytest.mark.parametrize(("header", "rate"), [("F,r", "0.03"), ("Fwd Price,discount", str(np.exp(-0.015)))])
def test_quotes_are_inverted_on_a_column_of_forwards(header, rate, run, tmp_path):
    quote = black_scholes("call", 104, 110, 0.5, 0.03, 0.03, 0.19)
    (tmp_path / "chain.csv").write_text(f"Strike,Type,T,Mid,S,{header}\n110,call,0.5,{quote},100,104,{rate}\n")
    assert run("implied-vol", "chain.csv").numbers("implied_vol") == pytest.approx([0.19])


def test_a_trade_is_priced_on_its_forward_unless_it_has_a_yield(price):
    done = price(f"{HEAD},forward,dividend_yield\n{CALL},100,\n{CALL},100,0\n")
    assert done.numbers("price") == pytest.approx([black_scholes("call", 100, 100, 1, 0.05, 0.05, 0.2), PLAIN])
    assert "'forward' is not used" in done.err


@pytest.mark.parametrize("header", ["Effective Date", "Stichtag"])
def test_a_chains_one_other_date_is_its_quote_date(header, run, tmp_path):
    row = f"2025-03-17,2026-03-17,Call,100,{PLAIN - 0.1},{PLAIN + 0.1},100,5%"
    (tmp_path / "chain.csv").write_text(f"{header},Expiry Date,Option Type,Strike,Bid,Ask,Spot,Rate\n{row}\n")
    assert run("implied-vol", "chain.csv").numbers("implied_vol") == pytest.approx([0.2])


@pytest.mark.parametrize(("as_of", "found"), [(None, PLAIN), ("2027-01-04", PLAIN), ("2027-03-01", np.nan)])
def test_an_expiry_beside_its_years_to_run_must_agree_with_them(as_of, found):
    book = pl.DataFrame({"right": ["call"], "spot": 100, "strike": 100, "rate": 0.05, "vol": 0.2})
    book = book.with_columns(timeToMaturity=1.0, expiration=pl.lit("2028-01-04"))
    assert gp.price_book(book, as_of=as_of)["price"].to_numpy() == pytest.approx([found], nan_ok=True)


def test_a_header_that_lacks_an_options_terms_is_still_a_header(price):
    book = "Kind,Long Short,Expiry Date,Leg 1 Notional\nFX,Long,2028-01-04,500000\n"
    assert "no column for right or spot or strike" in price(book).err
    settings = [f"--set={pair}" for pair in ("right=call", "spot=100", "strike=100", "rate=5%", "vol=20%")]
    assert price(book, *settings).numbers("price") == pytest.approx([PLAIN])
