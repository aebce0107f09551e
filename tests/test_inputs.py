"""What the public calls accept, and how they refuse the rest."""

import datetime
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpupricer as gp
from tests.samples import black_scholes

CALL, MARKET, FLAT = gp.Option("call", 100, 1), gp.Market(100, 0.05), gp.BlackScholes(0.2)
BAD = {
    "strike[1] is nan": lambda: gp.Option("call", [1, np.nan], 1),
    "vol[1, 0] is -0.2": lambda: gp.BlackScholes([[0.1], [-0.2]]),
    "spot is 0.0": lambda: gp.Market(0),
    "rate is inf": lambda: gp.Market(1, np.inf),
    "spot[1] is 'x'": lambda: gp.Market([1, "x"]),
    "right[1] is 'cal'": lambda: gp.Option(["put", "cal"], 1, 1),
    "rho is 1.5": lambda: gp.Heston(0.04, 1, 0.04, 0.3, 1.5),
    "vol_min is 0.3, but must be at most vol_max": lambda: gp.UncertainVol(0.3, 0.2),
    "lower[1] is 130.0, but must be below upper, which is 120.0": lambda: gp.Option(
        "call", 100, 1, lower=gp.KnockOut([90, 130]), upper=gp.KnockOut(120)
    ),
    "rebate is 1.0, but must be 0 for an option with no barrier": lambda: gp.Option("call", 1, 1, rebate=1),
    "monitoring is 2.5": lambda: gp.Option("call", 1, 1, lower=gp.KnockOut(0.5), monitoring=2.5),
    "exercise[1] is 2.0, but must be no later than the expiry": lambda: gp.Option("put", 1, 1, exercise=[0.5, 2]),
    "strike has shape (2,) and spot has shape (3,)": lambda: gp.price(
        gp.Option("put", [1, 2], 1), gp.Market([1, 2, 3]), FLAT
    ),
    "times[1] is 0.5, but must be later": lambda: gp.Curve([1, 0.5], [0.1, 0.1]),
    "vol[1] is 0.1 at time 2, so the total variance falls": lambda: gp.BlackScholes(gp.Curve([1, 2], [0.3, 0.1])),
    "paths is 0": lambda: gp.MonteCarlo(0),
    "tol is 0.0": lambda: gp.price(CALL, MARKET, FLAT, tol=0),
    "dtype is 'float16'": lambda: gp.price(CALL, MARKET, FLAT, dtype="float16"),
    "method is 'pde'": lambda: gp.price(CALL, MARKET, FLAT, "pde"),
    "market is BlackScholes": lambda: gp.price(CALL, FLAT, MARKET),
}


@pytest.mark.parametrize(("message", "build"), BAD.items(), ids=BAD)
def test_bad_input_names_the_field_the_index_and_the_value(message, build):
    with pytest.raises(gp.InvalidInput, match=re.escape(message)):
        build()


@pytest.mark.parametrize("column", [list, np.array, pd.Series, pl.Series])
def test_any_kind_of_column_broadcasts(column):
    rights, strikes, expiries = ["call", "put", "call"], [90, 100, 110], np.array([[0.5], [2]])
    result = gp.price(gp.Option(column(rights), column(strikes), expiries), MARKET, FLAT)
    np.testing.assert_allclose(result.price, black_scholes(rights, 100, np.array(strikes), expiries, 0.05, 0, 0.2))
    assert result.status.shape == result.method.shape == (2, 3)


def test_values_keep_their_own_copy():
    strikes = np.array([100.0])
    option = gp.Option("call", strikes, 1)
    strikes[0] = -1
    assert option.strike[0] == 100
    with pytest.raises(ValueError, match="read-only"):
        option.strike[0] = 1


@pytest.mark.parametrize("method", [None, gp.MonteCarlo(), gp.PDE(), gp.Tree()])
def test_an_empty_batch_is_empty(method):
    assert gp.price(gp.Option("call", [], 1), MARKET, FLAT, method, greeks=True).delta.shape == (0,)


def test_progress_rises_to_the_total():
    seen = []
    vols = gp.BlackScholes(np.linspace(0, 0.5, 40))
    gp.price(CALL, MARKET, vols, gp.PDE(), progress=lambda done, total: seen.append((done, total)))
    assert seen == sorted(seen)
    assert seen[-1] == (40, 40)


@given(
    st.sampled_from(["call", "put"]),
    st.floats(1e-6, 1e9),
    st.floats(0, 50),
    st.floats(0, 60),
    st.floats(-0.2, 0.5),
    st.floats(0, 4),
    st.sampled_from(["european", "american"]),
)
def test_any_sound_trade_gets_a_price_within_its_bounds(right, spot, moneyness, expiry, rate, vol, exercise):
    strike = spot * moneyness
    result = gp.price(gp.Option(right, strike, expiry, exercise=exercise), gp.Market(spot, rate), gp.BlackScholes(vol))
    cash, slack = strike * np.exp(-rate * expiry), result.error + 1e-12 * (spot + strike)
    low, high = (spot - cash, spot) if right == "call" else (cash - spot, max(cash, strike))
    assert max(low, 0) - slack <= result.price <= high + slack


DAYS = np.timedelta64(73, "D")
DURATIONS = {
    "NumPy days": DAYS,
    "NumPy nanoseconds": np.array([DAYS], "timedelta64[ns]"),
    "a list with a number in it": [DAYS, 0.2],
    "Python": datetime.timedelta(73),
    "pandas": pd.Timedelta(days=73),
    "a pandas column": pd.Series(pd.to_datetime(["2027-03-18"])) - pd.Timestamp("2027-01-04"),
    "a Polars column": pl.Series([datetime.timedelta(73)]),
}


@pytest.mark.parametrize("duration", DURATIONS.values(), ids=DURATIONS)
def test_a_duration_is_years_of_365_days(duration):
    times = gp.Option("call", 100, duration).expiry, gp.CashDividend(duration, 1).time
    np.testing.assert_allclose(np.concatenate([np.ravel(time) for time in times]), 0.2, rtol=1e-15)


def test_schedules_take_durations_and_a_number_beside_one_is_still_years():
    assert gp.Option("put", 100, 2, exercise=[DAYS, 1]).exercise == (0.2, 1)
    assert gp.Curve(np.array([3, 18], "timedelta64[M]"), [0.01, 0.02]).times.tolist() == [0.25, 1.5]


@pytest.mark.parametrize(
    "date",
    [np.datetime64("2027-03-18", "ns"), pd.Timestamp("2027-03-18"), pd.to_datetime(pd.Series(["2027-03-18"]))],
)
def test_a_date_is_no_expiry(date):
    with pytest.raises(gp.InvalidInput, match="subtract the valuation date"):
        gp.Option("call", 100, date)


@pytest.mark.parametrize(
    "build",
    [
        lambda: gp.Option("call", DAYS, 1),
        lambda: gp.Market(100, np.array([DAYS], "timedelta64[ns]")),
        lambda: gp.Option("call", 100, np.timedelta64(73)),
        lambda: gp.Option("call", 100, np.timedelta64("NaT", "D")),
        lambda: gp.Asian(DAYS),
        lambda: gp.Tree(steps=DAYS),
    ],
)
def test_a_duration_is_no_other_number(build):
    with pytest.raises(gp.InvalidInput):
        build()


@pytest.mark.parametrize("column", [list, np.array, pd.Series, pl.Series])
def test_europeans_and_americans_mix(column):
    styles, strikes = ["european", "american"], [[90], [110]]
    mixed = gp.price(gp.Option("put", strikes, 1, exercise=column(styles)), MARKET, FLAT).price
    apart = [gp.price(gp.Option("put", strikes, 1, exercise=style), MARKET, FLAT).price for style in styles]
    np.testing.assert_array_equal(mixed, np.hstack(apart))
    with pytest.raises(gp.InvalidInput, match=r"exercise\[1\] is 'asian'"):
        gp.Option("put", 1, 1, exercise=column(["american", "asian"]))


def test_a_result_becomes_a_frame():
    table = pd.DataFrame(gp.price(gp.Option("call", [100, 0], 1), MARKET, FLAT, greeks=True).to_dict())
    assert list(table.columns) == ["price", "error", "status", "method", "delta", "gamma", "vega", "theta", "rho"]
    assert table.price.tolist() == pytest.approx([10.450583572, 100])
