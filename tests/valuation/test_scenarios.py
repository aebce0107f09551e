"""Dates that pass in a scenario see the shifted spot."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpupricer as gp
from gpupricer.valuation import cluster
from gpupricer.valuation.dispatch import price_trades
from tests.samples import black_scholes

TRADE = {"right": "call", "spot": 100, "strike": 85, "expiry": 1.0, "rate": 0.05, "vol": 0.2}
LEFT = 325 / 365


def after(days=40, spot=-0.1, method=None, **terms):
    return gp.scenario_book(pl.DataFrame([TRADE | terms]), method, spot=spot, days=days).row(0, named=True)


def test_a_passed_date_knocks_out_and_pays_the_rebate():
    terms = {"lower_barrier": 95, "lower_kind": "out", "monitoring": 12, "rebate": 2}
    assert (after(**terms)["status"], after(**terms)["price"]) == ("knocked_out", 2)
    assert after(**terms, rebate_at="expiry")["price"] == pytest.approx(2 * np.exp(-0.05 * LEFT))
    assert after(days=30, **terms)["status"] == after(spot=-0.04, **terms)["status"] == "ok"


def test_a_passed_date_knocks_in():
    row = after(lower_barrier=95, lower_kind="in", monitoring=12)
    assert (row["status"], row["price"]) == (
        "knocked_in",
        pytest.approx(black_scholes("call", 90, 85, LEFT, 0.05, 0, 0.2)),
    )


def test_a_holder_exercises_before_a_knock_out():
    terms = {"lower_barrier": 95, "lower_kind": "out", "monitoring": 12}
    assert after(exercise="american", **terms)["price"] == after(exercise_times="10D", **terms)["price"] == 5
    assert after(exercise_times="35D", **terms)["price"] == 0


@pytest.mark.parametrize("vol", [0.2, 0])
def test_a_passed_exercise_date_is_taken_if_it_pays(vol):
    terms = {"right": "put", "strike": 150, "exercise_times": "1M 11M", "vol": vol}
    assert after(**terms)["price"] == 60
    assert after(days=20, **terms)["price"] < 60


@pytest.mark.parametrize("vol", [0.2, 0])
def test_a_lookback_remembers_a_passed_date(vol):
    """With one date left, at expiry, each is a plain option struck at the spot that the first date saw."""
    terms = {"days": 219, "spot": 0.1, "monitoring": 2, "vol": vol, "dividend_yield": 0.09}
    market, model = gp.Market(110, 0.05, 0.09), gp.BlackScholes(vol)
    call, put = gp.price(gp.Option(["call", "put"], 110, 0.4), market, model).price
    for row, expected in (
        (after(payoff="lookback", **terms), call + 25 * np.exp(-0.02)),
        (after(payoff="floating_lookback", strike=0, **terms), call),
        (after(payoff="floating_lookback", right="put", strike=104, **terms), put),
    ):
        assert row["price"] == pytest.approx(expected, abs=2 * row["error"] + 1e-9)


def test_many_scenarios_take_no_more_calls_for_a_row_of_output(monkeypatch):
    monkeypatch.setattr("gpupricer.book.reports.scenarios.MOST_ROWS_AT_ONCE", 2000)
    sizes, honest = [], price_trades
    monkeypatch.setattr(
        cluster, "price_trades", lambda trades, *rest: (sizes.append(trades.size), honest(trades, *rest))[1]
    )
    book = pd.DataFrame(TRADE | {"strike": np.arange(80, 120)})
    table = gp.scenario_book(book, spot=np.arange(-100, 100) / 1000)
    assert sizes == [10, 2000] * 4  # today, and then the scenarios
    values = black_scholes("call", 100 + np.arange(-100, 100)[:, None] / 10, np.arange(80, 120), 1, 0.05, 0, 0.2).sum(
        axis=1
    )
    np.testing.assert_allclose(table.pnl[table.scope == "total"], values - values[100], atol=1e-9)


def test_rows_with_no_price_keep_their_place_and_message():
    book = pl.DataFrame(TRADE | {"expiry": ["1Y", "soon", "2020-01-01", "2Y"]})
    table = gp.scenario_book(book, vol=[0.01, 0.02], as_of="2027-01-04").filter(scope="trade")
    assert table["status"].to_list() == ["ok"] * 2 + ["invalid"] * 2 + ["expired"] * 2 + ["ok"] * 2
    assert table["message"].is_not_null().to_list() == [False] * 2 + [True] * 2 + [False] * 4


def test_a_shift_in_whole_percent_is_refused():
    with pytest.raises(gp.InvalidInput, match="spot has -10, which would be -1000%"):
        gp.scenario_book(pl.DataFrame(TRADE), spot=[-10, 10])
