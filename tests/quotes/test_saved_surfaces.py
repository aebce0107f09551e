"""A fitted surface prices its own quotes, and its first days do not drive long trades."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import gpupricer as gp

STRIKES, EXPIRIES = np.linspace(60, 140, 17), np.array([0.5, 1, 2])
SKEW = gp.Surface(EXPIRIES, STRIKES, 0.2 * (STRIKES / 100) ** -0.9 + 0 * EXPIRIES[:, None])
ROUGH = gp.Surface(
    [0.1, 0.5, 2],
    [70, 90, 100, 110, 130],
    [[0.4, 0.27, 0.2, 0.19, 0.25], [0.3, 0.24, 0.21, 0.19, 0.2], [0.26, 0.23, 0.21, 0.2, 0.19]],
)


def chain(expiries, strikes, model, spot=100, half_spread=0.03, exercise="european"):
    right, expiry, strike = (each.ravel() for each in np.meshgrid(["call", "put"], expiries, strikes))
    mid = gp.price(
        gp.Option(right, strike, expiry, exercise=exercise), gp.Market(100, 0.05, 0.01), model, tol=5e-5
    ).price
    quotes = {"bid": np.maximum(mid - half_spread, 0), "ask": mid + half_spread, "exercise": exercise}
    return pl.DataFrame({"right": right, "strike": strike, "expiry": expiry, "spot": spot, "rate": 0.05} | quotes)


def fitted(run, quotes):
    quotes.write_csv("chain.csv")
    run("surface", "chain.csv", "--imply-forwards", "--as-of", "2027-01-04", "--save", "m.json", "-o", "fit.csv")
    return pl.read_csv("fit.csv"), {"market": Path("m.json"), "as_of": "2027-01-04"}


def test_american_quotes_come_back_inside_their_spreads(run):
    quotes = chain(EXPIRIES, STRIKES[3:-4], gp.LocalVol(SKEW), exercise="american")
    fit, market = fitted(run, quotes)
    again = gp.price_book(quotes.drop("rate"), tol=1e-4, **market)["price"]
    is_inside = (again >= quotes["bid"]) & (again <= quotes["ask"])
    assert fit["inside_spread"].mean() > 0.9
    assert is_inside.filter(fit["inside_spread"]).mean() > 0.9


def test_a_stale_spot_gives_way_to_the_forwards(run):
    quotes = chain([3 / 365, 0.1, 0.3, 1], np.arange(94, 107), gp.BlackScholes(0.2), spot=99.7, half_spread=0.01)
    _, market = fitted(run, quotes)
    book = pl.DataFrame({"right": "put", "strike": 100, "expiry": 1, "spot": [99.7, None]})
    found = gp.price_book(book, greeks=True, **market)
    true = gp.price(gp.Option("put", 100, 1), gp.Market(100, 0.05, 0.01), gp.BlackScholes(0.2), greeks=True)
    assert found["price"].to_list() == pytest.approx([true.price] * 2, abs=0.01)
    assert found["theta"].to_list() == pytest.approx([true.theta] * 2, abs=0.1)


def test_penny_quotes_of_the_first_day_leave_a_long_gamma_alone():
    quotes = chain([1 / 365, 0.25, 1], np.arange(90, 110, 0.5), gp.BlackScholes(0.15), half_spread=0.005)
    quotes = quotes.with_columns(pl.col("bid").clip(0.005), pl.col("ask").clip(0.01), dividend_yield=0.01)
    fit, put = gp.fit_surface(gp.read_chain(quotes)), gp.Option("put", 100, 1)
    found, true = (
        gp.price(put, fit.market, model, greeks=True).gamma
        for model in (gp.LocalVol(fit.surface), gp.BlackScholes(0.15))
    )
    assert found == pytest.approx(true, rel=0.15)


@pytest.mark.parametrize("method", [None, gp.PDE()], ids=str)
def test_the_error_under_local_volatility_covers_the_gap_to_the_surface(method):
    random, market = np.random.default_rng(0), gp.Market(100, 0.04, 0.01)
    strikes, expiries = random.uniform(80, 120, 20), random.uniform(0.1, 2.5, 20)
    low, middle, high = (
        gp.price(gp.Option("put", strikes + h, expiries), market, gp.BlackScholes(ROUGH)).price
        for h in (-1e-3, 0, 1e-3)
    )
    for payoff, true in ((None, middle), (gp.Digital(), (high - low) / 2e-3)):
        found = gp.price(gp.Option("put", strikes, expiries, payoff=payoff), market, gp.LocalVol(ROUGH), method)
        assert (np.abs(found.price - true) <= found.error + 1e-9).all()


def test_a_sharp_first_day_leaves_a_long_gamma_alone_when_the_smile_stays_by_strike():
    strikes, expiries = np.geomspace(60, 160, 401), np.array([1 / 365, 0.05, 0.5, 2])
    bend = 0.012 / 365 * (np.hypot(1, np.log(strikes / 100) / 0.008) - 1)
    surface = gp.Surface(expiries, strikes, np.sqrt(0.1**2 + bend / expiries[:, None]))
    puts, market = gp.Option("put", 100, np.linspace(0.2, 1.8, 17)), gp.Market(100, 0.04)
    found = gp.price(puts, market, gp.LocalVol(surface), greeks=True, sticky="strike").gamma
    assert found == pytest.approx(gp.price(puts, market, gp.BlackScholes(surface), greeks=True).gamma, rel=0.02)
