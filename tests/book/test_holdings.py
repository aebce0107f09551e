"""Hedges, currencies, term sheets, histories and scripts in a book."""

import runpy
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import gpupricer as gp

DESK = Path(__file__).parents[2] / "examples/desk"
TODAY = "2027-01-04"
MARKET = """underlying,currency,spot,vol,rate,dividend_yield
AAA,USD,100,20%,,1%
JJJ,JPY,5000,30%,,
PPP,GBp,250,25%,,
USDJPY,,150,10%,,
EUR/USD,,1.1,8%,,
GBPUSD,,1.25,9%,,
USD,,,,0.5:4% 2:5%,
JPY,,,,0.5%,
EUR,,,,2%,
GBP,,,,4%,
"""
USD = gp.Curve([0.5, 2], [0.04, 0.05])
CLOSES = "date,AAA,BBB\n2026-10-01,90,55\n2026-11-02,65,52\n2026-12-01,110,48\n"


def frame(text):
    return pl.read_csv(text.encode(), infer_schema=False)


def priced(text, **flags):
    return gp.price_book(frame(text), **{"market": frame(MARKET), "as_of": TODAY} | flags)


def test_hedges_net_an_options_delta():
    book = frame(
        "underlying,payoff,right,strike,expiry,quantity\nAAA,,call,0,1,100\nAAA,forward,,0,1,-100\nAAA,shares,,,,7"
    )
    total = gp.risk_book(book, market=frame(MARKET), as_of=TODAY).row(-1, named=True)
    assert [total[name] for name in ("value", "cash_delta", "vega", "rho_yield")] == pytest.approx(
        [700, 700, 0, 0], abs=1e-3
    )
    moved = gp.scenario_book(book, market=frame(MARKET), as_of=TODAY, spot=0.1, vol=0.05, days=30)
    assert moved["pnl"][-1] == pytest.approx(70)


@pytest.mark.parametrize(
    "book",
    [
        "Symbol,Quantity\nAAA   270618C00100000,2\nAAA,-50",
        "Symbol,Security Type,Qty\nAAA 06/18/2027 100.00 C,Option,2\nAAA,Equity,-50",
        "Ticker,Type,Strike,Expiry,Position\nAAA,Call,100,2027-06-18,2\nAAA,Stock,0,--,-50",
    ],
)
def test_a_brokers_shares_take_no_multiplier_of_its_options(book):
    total = gp.risk_book(frame(book), market=frame(MARKET), as_of=TODAY, set={"multiplier": 100})
    call = gp.price(gp.Option("call", 100, 165 / 365), gp.Market(100, USD, 0.01), gp.BlackScholes(0.2), greeks=True)
    assert total["underlying"].to_list() == ["AAA", None]
    assert total["cash_delta"][-1] == pytest.approx(100 * (200 * call.delta - 50))


@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("payoff,right,strike,expiry", "forward,put,100,1", "right is 'put'"),
        ("payoff,strike", "stock,100", "a share has none"),
        ("payoff,expiry", "forward,1", "strike is blank"),
        ("right,strike,expiry,pay_currency", "call,100,1,JPY", "quanto_correlation is blank"),
        ("right,strike,expiry,pay_currency,quanto_correlation", "call,100,1,CHF,0.1", "no rate for CHF"),
        ("right,strike,expiry,quanto_correlation", "call,100,1,0.1", "needs pay_currency or quanto_rate"),
        ("right,strike,expiry,pay_time", "call,100,1,0.5", "no earlier than the expiry"),
        ("right,strike,expiry,payoff,fixing_times", "call,100,1,asian,monthly", "--calendar"),
        ("right,strike,expiry,knock_in_monitoring", "call,100,1,continuous", "only an autocallable"),
    ],
)
def test_a_bad_term_marks_its_row(header, cells, words):
    found = priced(f"underlying,{header}\nAAA,{cells}")
    assert found["status"][0] == "invalid"
    assert words in found["message"][0]


def test_a_future_with_no_strike_is_worth_nothing_and_has_its_delta():
    found = priced("underlying,payoff,expiry\nAAA,future,2", greeks=True)
    assert (found["price"][0], found["delta"][0]) == pytest.approx((0, np.exp(0.08)))


def test_amounts_are_converted_directly_or_through_one_currency():
    book = frame("underlying,payoff,quantity\nAAA,stock,1\nJJJ,stock,3\nPPP,stock,4")
    apart = gp.risk_book(book, market=frame(MARKET), as_of=TODAY).filter(scope="total")
    assert dict(zip(apart["currency"], apart["value"], strict=True)) == {"GBX": 1000, "JPY": 15_000, "USD": 100}
    joined = gp.risk_book(book, market=frame(MARKET), as_of=TODAY, currency="eur", by="currency")
    assert joined["value"].to_list() == pytest.approx(np.array([12.5, 100, 100, 212.5]) / 1.1)
    assert gp.risk_book(book, market=frame(MARKET), as_of=TODAY, currency="USD")["fx_delta"][-1] == pytest.approx(112.5)
    assert "no spot for USDCHF" in priced("underlying,payoff\nAAA,stock", currency="CHF")["message"][0]


def test_a_pair_and_a_quanto_take_their_rates_from_the_currencies():
    found = priced(
        "underlying,right,strike,expiry,pay_currency,quanto_correlation\nEURUSD,put,1.1,1,,\nJJJ,call,5000,1,USD,0.3"
    )
    pair = gp.price(gp.Option("put", 1.1, 1), gp.Market(1.1, USD, 0.02), gp.BlackScholes(0.08))
    quanto = gp.Market(5000, 0.005, quanto=gp.Quanto(USD, 0.1, 0.3))
    assert found["price"].to_list() == pytest.approx(
        [pair.price, gp.price(gp.Option("call", 5000, 1), quanto, gp.BlackScholes(0.3)).price]
    )


def test_a_basket_holds_assets_of_other_currencies_and_rates():
    header = "underlying,on,right,strike,expiry,correlation,weight_2,quanto_correlation,rate_2\n"
    found = priced(
        header
        + "AAA JJJ,basket,call,0,2,0.5,0.02,0.3,\nAAA AAA,basket,call,0,2,0.5,1,,1%\nAAA JJJ,basket,call,0,2,0.5,1,,"
    )
    growths = np.exp([0.08, 0.01 - 2 * 0.3 * 0.1 * 0.3]).sum(), np.exp([0.08, 0]).sum()
    assert found["price"][:2].to_list() == pytest.approx(100 * np.exp(-0.1) * np.array(growths), rel=1e-6)
    assert "quanto_correlation_2 is blank" in found["message"][2]


def test_the_other_risks_match_bumps_of_the_market():
    def total(dividend=2.0, paid=0.01, correlation=0.4, **flags):
        rows = [
            {"right": "put", "exercise": "american", "dividends": f"0.3:{dividend} 0.7:{2 * dividend}"},
            {"right": "call"},
            {"right": "call", "on": "best_of", "spot_2": 95, "vol_2": 0.3, "correlation": correlation},
        ]
        shared = {"spot": 100, "strike": 108, "expiry": 1, "rate": 0.04, "vol": 0.25, "dividend_yield": paid}
        return gp.risk_book(pl.DataFrame([shared | row for row in rows]), tol=1e-6, **flags)

    found = total(vega_by_strike=True)
    for name, field, level, step, scale in (
        ("dividend_risk", "dividend", 2, 0.1, 2),
        ("correlation_risk", "correlation", 0.4, 0.01, 1),
    ):
        up, down = (total(**{field: level + each})["value"][-1] for each in (step, -step))
        assert found[name][-1] == pytest.approx(scale * (up - down) / (2 * step), rel=2e-3)
    assert found["vega_at_110"][-1] == pytest.approx(found["vega"][-1])
    one = pl.DataFrame(
        {
            "right": ["put", "call"],
            "exercise": ["american", None],
            "spot": 100,
            "strike": 100,
            "expiry": 1,
            "vol": 0.2,
            "rate": 0.04,
        }
    )
    up, same, down = (gp.risk_book(one, set={"dividend_yield": q}, tol=1e-6) for q in (0.021, 0.02, 0.019))
    assert same["rho_yield"][-1] == pytest.approx((up["value"][-1] - down["value"][-1]) / 0.002, rel=5e-3)


def test_a_payment_date_discounts_and_a_premiums_date_does_not():
    found = priced(
        "underlying,right,strike,expiry,settlement_date\nEURUSD,call,1,2027-07-05,2029-01-03\nEURUSD,call,1,2027-07-05,2027-01-06"
    )
    assert found["price"][0] / found["price"][1] == pytest.approx(np.exp(0.04 * 182 / 365 - 0.1))


def test_a_frequency_stands_for_business_days():
    header = "underlying,right,strike,expiry,payoff,fixing_times\nAAA,call,100,2027-04-02,geometric_asian,"
    listed = priced(header + "2027-02-02 2027-03-02 2027-04-02")["price"][0]
    assert priced(header + "monthly", calendar="XNYS")["price"][0] == pytest.approx(listed)
    header = header.replace("04-02", "01-20")  # the 18th is a holiday
    listed = priced(header + "2027-01-14 2027-01-15 2027-01-19 2027-01-20")["price"][0]
    assert priced(header + "Daily from 2027-01-14", calendar="XNYS")["price"][0] == pytest.approx(listed)


@pytest.mark.parametrize(
    ("expiry", "flags", "years"),
    [
        ("2027-02-01", {"calendar": "XNYS", "day_count": "BUS/252"}, 19 / 252),
        ("2028-07-04", {"day_count": "ACT/ACT"}, 362 / 365 + 185 / 366),
        ("2W", {"calendar": "XNYS"}, 15 / 365),
    ],
)
def test_day_counts_and_tenors_follow_the_calendar(expiry, flags, years):
    found = priced(f"payoff,spot,strike,rate,expiry\nfuture,1,0,10%,{expiry}", market=None, **flags)
    assert np.log(found["price"][0]) == pytest.approx(0.1 * years)


def test_a_notes_term_sheet_is_that_of_python():
    header = "underlying,payoff,on,initial,call_times,call_barrier,coupon,coupon_barrier,protection,put_strike,"
    header += "knock_in_monitoring\n"
    found = priced(
        header
        + "\n".join(
            f"AAA,autocallable,worst_of,105,0.5 1,inf 1,3%,80%,70%,90%,{each}" for each in ("", "continuous", "12")
        )
    )
    for row, knock_in in enumerate((None, "continuous", 12)):
        note = gp.Autocallable([0.5, 1], 105, 0.03, 0.8, [np.inf, 1], 0.7, put_strike=0.9, knock_in=knock_in)
        assert found["price"][row] == pytest.approx(
            gp.price(note, gp.Market(100, USD, 0.01), gp.BlackScholes(0.2)).price
        )


PAST = "2026-10-01 2026-11-02 2026-12-01"
OPTION = {"underlying": "AAA", "right": "put", "strike": "100", "expiry": "2027-06-01"}
NOTE = {
    "underlying": "AAA",
    "payoff": "autocallable",
    "initial": "140",
    "coupon": "2%",
    "coupon_barrier": "0.6",
    "call_barrier": "1",
    "protection": "0.5",
    "memory": "true",
    "call_times": f"{PAST} 2027-06-01",
}
SECOND = {"underlying": "AAA BBB", "spot_2": "50", "vol_2": "0.3", "correlation": "0.5"}
SEASONED = [
    (OPTION | {"payoff": "asian", "fixing_times": f"{PAST} 2027-06-01"}, {"past_average": 265 / 3}),
    (
        OPTION | {"payoff": "geometric_asian", "fixing_times": f"{PAST} 2027-06-01"},
        {"past_average": 643_500 ** (1 / 3)},
    ),
    (
        OPTION | {"lower_barrier": "70", "lower_kind": "in", "monitoring_times": f"{PAST} 2027-06-01"},
        {"lower_touched": "true"},
    ),
    (
        OPTION | {"lower_barrier": "60", "lower_kind": "in", "monitoring_times": f"{PAST} 2027-06-01"},
        {"lower_touched": "false"},
    ),
    (
        OPTION | {"payoff": "floating_lookback", "strike": "0", "monitoring_times": f"{PAST} 2027-06-01"},
        {"strike": 110},
    ),
    (OPTION | {"strike": "1.1", "strike_time": "2026-10-01"}, {"strike": 99, "strike_time": ""}),
    (NOTE | {"coupon_barrier": "0.8"}, {"missed_coupons": 3}),
    (NOTE, {"missed_coupons": 0}),
    (NOTE | SECOND | {"initial": "100", "initial_2": "85"}, {"missed_coupons": 1}),
    (NOTE | {"knock_in_monitoring": f"{PAST} 2027-03-01"}, {"missed_coupons": 0, "lower_touched": "true"}),
]


@pytest.mark.parametrize(("trade", "past"), SEASONED)
def test_a_history_gives_a_trade_the_past_that_its_cells_could(trade, past):
    flags = {"market": frame(MARKET + "BBB,USD,50,30%,,"), "as_of": TODAY}
    found, stated = (
        gp.price_book(pl.DataFrame([trade]), history=frame(CLOSES), **flags),
        gp.price_book(pl.DataFrame([trade | past]), **flags),
    )
    assert found["price"][0] == pytest.approx(stated["price"][0], rel=1e-9)
    gap = gp.price_book(pl.DataFrame([trade]), history=frame(CLOSES.replace("10-01", "10-02")), **flags)
    if past.get("lower_touched") != "true" or "call_times" in trade:
        assert "no close of AAA on 2026-10-01" in gap["message"][0]


def test_a_note_that_was_called_is_over():
    found = gp.price_book(
        pl.DataFrame([NOTE | {"initial": "105"}]), market=frame(MARKET), history=frame(CLOSES), as_of=TODAY
    )
    assert found.row(0)[-5:] == (0, 0, "analytic", "expired", "it was called on 2026-12-01")


def test_a_continuous_barrier_sees_the_lows_and_needs_every_week():
    bars = frame("Date,Open,High,Low,Close\n2026-12-28,99,101,79,100\n2026-12-31,99,101,98,100")
    book = "underlying,right,strike,expiry,lower_barrier,lower_kind,barrier_from\n"
    rows = ("80,out,2026-12-28", "80,out,2026-12-29", "70,out,2026-12-01")
    found = priced(book + "\n".join(f"AAA,call,100,1,{row}" for row in rows), history={"AAA": bars})
    assert found["status"].to_list() == ["knocked_out", "ok", "invalid"]
    assert "2026-12-01" in found["message"][2]


def test_a_script_stands_in_a_book_with_its_own_terms_and_past():
    tarf = runpy.run_path(str(DESK / "payoffs.py"))["tarf"]
    book = "underlying,payoff,strike,target,gained,fixing_times\nAAA,tarf,95,20,,\nAAA,TARF,95,20,,2026-12-01 3M 6M"
    book += "\nAAA,tarf,95,x,,"
    found = priced(book, scripts=DESK / "payoffs.py", history=frame(CLOSES))
    for row, (dates, gained) in enumerate([(tarf.dates, 0), ([0.25, 0.5], 15)]):
        same = gp.Script(
            tarf.on_date, dates, state={"gained": gained}, terms={"strike": 95, "target": 20, "leverage": 2}
        )
        same = gp.price(same, gp.Market(100, USD, 0.01), gp.BlackScholes(0.2))
        assert found["price"][row] == pytest.approx(same.price, abs=same.error + found["error"][row])
    assert found["message"][2].startswith("target is 'x'")
    assert "give gained" in priced(book, scripts={"tarf": tarf})["message"][1]
