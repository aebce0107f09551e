"""Stochastic local volatility gives its surface back, and lies between local volatility and Heston."""

import numpy as np
import polars as pl
import pytest

import gpupricer as gp
from gpupricer.backends.native import NativeBackend
from tests.models.test_local_vol import MARKET, MARKETS, SURFACE, europeans

HESTON, NO_FELLER = gp.Heston(0.04, 1.5, 0.05, 0.35, -0.6), gp.Heston(0.04, 1.5, 0.04, 0.9, -0.75)
MODEL = gp.StochasticLocalVol(SURFACE, HESTON)
BARRIERS = gp.Option("call", [90, 100], 1, lower=gp.KnockOut(80), upper=gp.KnockOut(130))


@pytest.mark.parametrize(
    ("market", "heston"), [("flat", HESTON), ("flat", NO_FELLER), ("curves", NO_FELLER), ("dividends", HESTON)]
)
def test_the_grid_gives_the_surface_back_within_a_hundredth_of_a_point(market, heston):
    trade = europeans(0.37, 1), MARKETS[market]
    expected = gp.price(*trade, gp.BlackScholes(SURFACE), greeks=True, tol=1e-7)
    found = gp.price(*trade, gp.StochasticLocalVol(SURFACE, heston), gp.PDE(), tol=4e-6)
    assert (gap := np.abs(found.price - expected.price) / expected.vega).max() < 1e-4, gap
    assert (np.abs(found.price - expected.price) <= found.error + expected.error).all()


def test_with_no_mixing_it_is_local_volatility():
    found = gp.price(BARRIERS, MARKET, gp.StochasticLocalVol(SURFACE, NO_FELLER, 0))
    expected = gp.price(BARRIERS, MARKET, gp.LocalVol(SURFACE))
    assert (np.abs(found.price - expected.price) <= found.error + expected.error).all()


def test_on_hestons_own_surface_it_is_heston():
    """The leverage is then 1. Local volatility on that surface is far off, so the barriers tell the models apart."""
    times, strikes = np.geomspace(0.02, 1.1, 24)[:, None], 100 * np.exp(0.1 * np.sinh(np.linspace(-2.7, 2.2, 45)))
    near = 100 * np.clip(strikes / 100, np.exp(-1.6 * np.sqrt(times)), np.exp(0.9 * np.sqrt(times)))
    quotes = gp.Option(np.where(near > 100, "call", "put"), near, times)
    vols = gp.implied_vol(gp.price(quotes, MARKET, HESTON, tol=1e-12).price, quotes, MARKET).vol
    surface = gp.Surface(times[:, 0], strikes, vols)
    models = gp.StochasticLocalVol(surface, HESTON), HESTON, gp.LocalVol(surface)
    found, heston, local = (gp.price(BARRIERS, MARKET, model).price for model in models)
    assert (np.abs(found - heston) < 0.02 * np.abs(local - heston)).all()


def test_double_no_touches_have_the_values_that_two_other_solvers_agree_on():
    """They are from a forward equation and from QuantLib, which differ by 1.4e-5 and 2e-4."""
    flat = gp.Surface([0.25, 1], [50, 100, 200], np.full((2, 3), 0.3))
    model = gp.StochasticLocalVol(flat, gp.Heston(0.09, 1, 0.06, 0.4, -0.75), [0.5, 1])
    option = gp.Option("call", 0, 1, payoff=gp.Digital(1), lower=gp.KnockOut(75), upper=gp.KnockOut(130))
    found = gp.price(option, gp.Market(100, 0.05, 0.02), model)
    assert (np.abs(found.price - [0.287116, 0.314602]) < found.error + np.array([1.4e-5, 2e-4])).all()
    assert found.error.max() < 1e-4


@pytest.mark.parametrize("heston", [HESTON, NO_FELLER])
def test_paths_agree_with_the_grid(heston):
    trade = BARRIERS, MARKETS["dividends"], gp.StochasticLocalVol(SURFACE, heston)
    grid, paths = gp.price(*trade, tol=1e-4), gp.price(*trade, gp.MonteCarlo(2**15))
    assert (np.abs(grid.price - paths.price) < 1.5 * paths.error + grid.error).all()


def test_in_a_basket_each_asset_keeps_its_own_surface():
    second = gp.Option("put", [85, 100], 1, on=gp.Basket([0, 1]))
    found = gp.price(second, [MARKET] * 2, gp.Correlated([HESTON, MODEL], 0.5), gp.MonteCarlo(2**15))
    expected = gp.price(gp.Option("put", [85, 100], 1), MARKET, gp.BlackScholes(SURFACE)).price
    assert (np.abs(found.price - expected) < 1.5 * found.error).all()


def test_many_markets_calibrate_in_one_launch_on_each_grid_and_price_as_they_do_alone(monkeypatch):
    names, run = [], NativeBackend.run
    monkeypatch.setattr(NativeBackend, "run", lambda own, it: (names.append(it.variant.kernel.name), run(own, it)))
    grid, spots = gp.PDE(40, 20, 12), [[97], [99], [104]]
    together = gp.price(BARRIERS, gp.Market(spots, 0.035), MODEL, grid, backend="native").price
    assert names.count("leverage") == 2
    assert (together[2] == gp.price(BARRIERS, gp.Market(104, 0.035), MODEL, grid, backend="native").price).all()


def test_a_books_risk_and_scenarios_on_a_saved_market_are_those_of_the_python_calls(tmp_path):
    model, option = gp.StochasticLocalVol(SURFACE, HESTON, 0.6), gp.Option("call", 100, 0.5, upper=gp.KnockOut(125))
    gp.save_market(tmp_path / "m.json", {"A": (MARKET, model)}, as_of="2027-01-04")
    terms = {"underlying": "A", "right": "call", "strike": 100, "expiry": 0.5, "barrier": 125, "barrier_type": "UO"}
    book, settings = pl.DataFrame([terms]), {"market": tmp_path / "m.json", "as_of": "2027-01-04", "tol": 5e-5}
    today, up, down = gp.price(option, gp.Market([100, 101, 99], 0.04, 0.01), model, tol=5e-5).price
    total = gp.risk_book(book, **settings).row(-1, named=True)
    assert [total["value"], total["cash_delta"]] == pytest.approx([today, 50 * (up - down)], rel=0.02)
    assert gp.Portfolio(book, **settings).revalue({"A": [0.01]}).pnl[0, 0] == pytest.approx(up - today, abs=5e-3)


def test_a_variance_that_starts_at_zero_is_refused():
    with pytest.raises(gp.InvalidInput, match=r"heston\.v0"):
        gp.StochasticLocalVol(SURFACE, gp.Heston(0, 1, 0.04, 0.3, 0))
