"""Local volatility gives its surface back, and is CEV on CEV's surface."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.engines.montecarlo import least_squares

MARKET = gp.Market(100, 0.04, 0.01)
MARKETS = {
    "flat": MARKET,
    "curves": gp.Market(100, gp.Curve([0.1, 0.5, 2], [0.01, 0.03, 0.05]), gp.Curve([0.3, 1], [0.03, 0.01])),
    "dividends": gp.Market(100, 0.04, 0, [gp.CashDividend(0.2, 3), gp.ProportionalDividend(0.25, 0.02)]),
    "future": gp.Market(100, 0.04, future=True),
}
CEV = gp.CEV(2.5, 0.5)


def ssvi(scale=1):
    """Gatheral and Jacquier's, with an index's skew."""
    times, strikes = np.array([1 / 52, 1 / 12, 0.25, 0.5, 1, 2]), np.geomspace(45, 200, 41)
    theta, y = 0.04 * times[:, None], np.log(strikes / 100) - 0.03 * times[:, None]
    phi = 1 / np.sqrt(theta * (1 + theta))
    variance = theta / 2 * (1 - 0.6 * phi * y + np.sqrt((phi * y - 0.6) ** 2 + 0.64))
    return gp.Surface(times, scale * strikes, np.sqrt(variance / times[:, None]))


SURFACE = ssvi()
MODEL = gp.LocalVol(SURFACE)


def europeans(*times):
    times = np.array(times)[:, None]
    strikes = 100 * np.exp(0.2 * np.sqrt(times) * np.array([-2.5, -1, 0, 1, 1.8]))
    return gp.Option(np.where(strikes > 100, "call", "put"), strikes, times)


@pytest.mark.parametrize("market", MARKETS.values(), ids=MARKETS)
def test_the_pde_gives_the_surfaces_europeans_back_with_their_vega_and_rho(market):
    options = europeans(0.01, 0.1, 0.22, 0.5, 1.6)
    with warnings.catch_warnings(action="error"):
        found = gp.price(options, market, MODEL, greeks=True)
    expected = gp.price(options, market, gp.BlackScholes(SURFACE), greeks=True, tol=1e-6)
    assert np.abs((found.price - expected.price) / expected.vega).max() < 5e-4
    np.testing.assert_allclose([found.vega, found.rho], [expected.vega, expected.rho], rtol=0.02, atol=2e-3)


@pytest.mark.parametrize("market", ["curves", "dividends"])
def test_paths_give_them_back_within_their_error(market):
    options, market = europeans(0.1, 0.6), MARKETS[market]
    found = gp.price(options, market, MODEL, gp.MonteCarlo(2**16))
    assert (np.abs(found.price - gp.price(options, market, gp.BlackScholes(SURFACE)).price) < 1.5 * found.error).all()


@cache
def cev_surface():
    times, strikes = np.array([0.2, 0.5, 1, 2]), np.linspace(45, 190, 30)
    options = gp.Option(np.where(strikes > 100, "call", "put"), strikes, times[:, None])
    return gp.Surface(times, strikes, gp.implied_vol(gp.price(options, MARKET, CEV).price, options, MARKET).vol)


@pytest.mark.parametrize(
    "terms",
    [
        {"exercise": "american"},
        {"upper": gp.KnockOut(125), "rebate": 1},
        {"lower": gp.KnockIn(80), "monitoring": 6},
        {"exercise": [0.1, 0.25], "lower": gp.KnockOut(70)},
    ],
    ids=lambda terms: " ".join(terms),
)
def test_on_cevs_surface_exotics_and_their_greeks_are_cevs(terms):
    options = gp.Option([[["call"]], [["put"]]], [90, 110], [[0.3], [1.5]], **terms)
    found, expected = (gp.price(options, MARKET, model, greeks=True) for model in (gp.LocalVol(cev_surface()), CEV))
    for name, slack in {"price": 2e-3, "delta": 2e-4, "gamma": 1e-4, "theta": 0.02}.items():
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=slack)


def test_a_flat_surface_is_black_scholes_even_with_large_dividends():
    market = replace(MARKET, dividends=[gp.CashDividend(0.4, 15)])
    option = gp.Option("call", [80, 100], 1, exercise="american", lower=gp.KnockOut(70))
    flat = gp.LocalVol(gp.Surface([0.5], [50, 200], [[0.3, 0.3]]))
    found, expected = (gp.price(option, market, model) for model in (flat, gp.BlackScholes(0.3)))
    assert (np.abs(found.price - expected.price) <= found.error + expected.error).all()


def test_a_script_with_exercise_is_the_bermudan(monkeypatch):
    monkeypatch.setattr(least_squares, "TRAINING_PATHS", 2**13)
    script = gp.Script(None, [0.1, 0.2, 0.3], exercise=lambda spot, *_: np.maximum(105 - spot, 0))
    found = gp.price(script, MARKET, MODEL, gp.MonteCarlo(2**13), backend="numpy")
    expected = gp.price(gp.Option("put", 105, 0.3, exercise=[0.1, 0.2]), MARKET, MODEL).price
    assert abs(found.price - expected) < 1.5 * found.error < 0.3


@pytest.mark.parametrize("method", [gp.PDE(), gp.PDE(60, scheme="explicit"), gp.MonteCarlo(500, 20)], ids=str)
def test_a_price_depends_neither_on_its_neighbours_nor_on_the_unit_of_money(method):
    rng = np.random.default_rng(0)
    spots, rates, times = rng.uniform(95, 105, 18), rng.uniform(0, 0.06, 18), rng.uniform(0.05, 0.6, 18)

    def priced(rows, scale=1):
        option = gp.Option("put", 100 * scale, times[rows], lower=gp.KnockOut(80 * scale))
        market = gp.Market(scale * spots[rows], rates[rows], dividends=[gp.CashDividend(0.3, scale)])
        return gp.price(
            option, market, gp.LocalVol(ssvi(scale)), method, tol=1e-3 if method == gp.PDE() else None
        ).price

    together = priced(slice(None))
    assert [priced(row) for row in (0, 7, 17)] == together[[0, 7, 17]].tolist()
    np.testing.assert_allclose(priced(slice(3), 64) / 64, together[:3], rtol=1e-7)


def test_a_ladder_of_strikes_shares_one_solve_and_keeps_its_prices():
    calls = gp.Option("call", np.linspace(80, 120, 40), 0.7)
    alone = [gp.price(replace(calls, strike=strike), MARKET, MODEL).price for strike in calls.strike[::13]]
    np.testing.assert_allclose(gp.price(calls, MARKET, MODEL).price[::13], alone, rtol=0, atol=1e-8)


def test_errors_cover_the_true_ones():
    rng = np.random.default_rng(2)
    barrier = gp.KnockOut(rng.uniform(105, 140, 80))
    options = gp.Option(
        rng.choice(["call", "put"], 80), rng.uniform(80, 120, 80), 10 ** rng.uniform(-1.5, 0.3, 80), upper=barrier
    )
    found, true = (gp.price(options, MARKET, MODEL, tol=tol) for tol in (1e-5, 1e-6))
    assert (np.abs(found.price - true.price) <= found.error + true.error).mean() >= 0.95


def test_an_arbitrage_that_only_the_forwards_show_is_repaired_and_measured():
    """The total variance holds still at each strike while the forward runs down the skew."""
    strikes = np.linspace(60, 160, 11)
    vols = 0.25 - 0.2 * np.log(strikes / 100)
    surface, put = gp.Surface([1, 2], strikes, [vols, vols / 2**0.5]), gp.Option("put", 110, 2)
    with pytest.warns(UserWarning, match=r"arbitrage near strike .* expiry 2: .* by about [12]\S* points"):
        found = gp.price(put, gp.Market(100, 0.08), gp.LocalVol(surface), gp.PDE()).price
    assert 0.005 < gp.implied_vol(found, put, gp.Market(100, 0.08)).vol - surface.vol(110, 2) < 0.02
