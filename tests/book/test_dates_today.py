"""Trades with a date that is today: fixings, monitoring, ex-dates and the hour of an expiry."""

import numpy as np
import pytest

from tests.samples import black_scholes

TODAY = "2027-01-04"


@pytest.mark.parametrize(
    ("payoff", "strike", "past_fixings", "paid"),
    [
        ("asian", 80, "", (2 * 85 + 82) / 3 - 80),
        ("asian", 80, 3, 85 - 80),
        ("geometric_asian", 80, "", (85**2 * 82) ** (1 / 3) - 80),
        ("average_strike_asian", 0, "", 0),
    ],
)
def test_an_asian_on_its_expiry_day_counts_the_spot_once(payoff, strike, past_fixings, paid, price):
    head = "right,spot,strike,expiry,rate,vol,payoff,fixing_times,past_average,past_fixings\n"
    row = f"82,{strike},{TODAY},4%,30%,{payoff},2026-11-02 2026-12-01 {TODAY},85,{past_fixings}\n"
    done = price(head + "call," + row + "put," + row)
    assert done.numbers("price") == pytest.approx([paid, 2 * (strike == 0)], abs=1e-9)


@pytest.mark.parametrize(
    ("expiry", "dates", "is_hit"),
    [(TODAY, "2026-11-02 2026-12-01", False), (TODAY, f"2026-12-01 {TODAY}", True), ("1", f"{TODAY} 2027-06-01", True)],
)
def test_a_barrier_sees_todays_spot_only_if_today_is_one_of_its_dates(expiry, dates, is_hit, price):
    head = "right,spot,strike,expiry,rate,vol,lower_barrier,lower_kind,lower_touched,monitoring_times\n"
    done = price(head + "".join(f"call,58,50,{expiry},4%,30%,60,{kind},false,{dates}\n" for kind in ("out", "in")))
    plain = 8 if expiry == TODAY else black_scholes("call", 58, 50, 1, 0.04, 0, 0.3)
    assert done.numbers("price") == pytest.approx([0, plain] if is_hit else [plain, 0], abs=1e-9)


def test_a_lookback_sees_todays_spot_if_today_is_one_of_its_dates(price):
    head = "right,spot,strike,expiry,rate,vol,payoff,monitoring_times\n"
    rows = f"call,100,90,1,0,20%,lookback,{TODAY} 2028-01-04\ncall,100,0,1,0,20%,floating_lookback,{TODAY} 2028-01-04\n"
    call = black_scholes("call", 100, 100, 1, 0, 0, 0.2)
    assert price(head + rows).numbers("price") == pytest.approx([10 + call, call], abs=1e-3)


@pytest.mark.parametrize("time", ["08:30", "11:00", "15:59"])
@pytest.mark.parametrize("is_in_market", [False, True])
def test_a_dividend_is_past_for_all_of_its_ex_date(time, is_in_market, run, tmp_path):
    paid = "2027-02-10:1.5"
    (tmp_path / "market.csv").write_text(f"underlying,vol,dividends\nA,28%,{paid * is_in_market}\n")
    (tmp_path / "book.csv").write_text(
        f"right,spot,strike,expiry,rate,dividends\ncall,64,62,30D,4%,{paid * (not is_in_market)}\n"
    )
    done = run("price", "book.csv", "--as-of", f"2027-02-10T{time}", "--market", "market.csv")
    assert done.numbers("price") == pytest.approx([black_scholes("call", 64, 62, 30 / 365, 0.04, 0, 0.28)])


@pytest.mark.parametrize(
    ("header", "monthly", "weekly"),
    [
        ("symbol", "SPX270319C06100000", "SPXW270319C06100000"),
        ("symbol", "NDX 19MAR27 6100 C", "NDX 100 (Weeklys) 19 MAR 27 6100 CALL"),
        ("root,right,strike,expiry", "RUT,call,6100,2027-03-19", "XSP,call,6100,2027-03-19"),
        ("underlying,right,strike,expiry", "NDX,call,6100,2027-03-19", "NDXP,call,6100,2027-03-19"),
    ],
)
def test_monthly_index_options_settle_at_the_open(header, monthly, weekly, run, tmp_path):
    (tmp_path / "book.csv").write_text(f"{header},spot,rate,vol\n{monthly},6100,4%,16%\n{weekly},6100,4%,16%\n")
    expected = black_scholes("call", 6100, 6100, np.array([20.5, 27]) / 24 / 365, 0.04, 0, 0.16)
    assert run("price", "book.csv", "--as-of", "2027-03-18T13:00").numbers("price") == pytest.approx(expected)


def test_a_bare_index_on_a_monthly_expiry_gets_a_warning(run, tmp_path):
    (tmp_path / "book.csv").write_text(
        "underlying,right,strike,expiry,spot,rate,vol\nSPX,call,99,2027-03-19,99,0,0.2\n"
    )
    assert "settle at the open" in run("price", "book.csv", "--as-of", "2027-03-18T13:00").err
