"""A user's grid, and the fit to a chain."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import gpupricer as gp

STRIKES, EXPIRIES = np.array([70.0, 80, 90, 100, 110, 120, 140]), np.array([0.25, 0.5, 1, 2])
VOLS = 0.22 - 0.12 * np.log(STRIKES / 100) / (1 + EXPIRIES[:, None]) ** 0.5 + 0.15 * np.log(STRIKES / 100) ** 2
MARKET, HESTON = gp.Market(100, 0.04, 0.01), gp.Heston(0.04, 2, 0.05, 0.7, -0.7)


def changed(row, column, vol):
    vols = VOLS.copy()
    vols[row, column] = vol
    return vols


def test_a_grid_is_given_back_and_is_linear_in_variance_between_its_expiries():
    surface = pickle.loads(pickle.dumps(gp.Surface(EXPIRIES, STRIKES, VOLS)))
    np.testing.assert_allclose(surface.vol(STRIKES, EXPIRIES[:, None]), VOLS, rtol=1e-13)
    assert surface.vol(90, 0.75) ** 2 * 0.75 == pytest.approx((VOLS[1, 2] ** 2 * 0.5 + VOLS[2, 2] ** 2) / 2)
    assert surface.vol(90, [0, 0.1, 9]) == pytest.approx(VOLS[[0, 0, -1], 2])
    assert gp.Surface([1], [100], [[0.3]]).vol([1, 1e4], 5) == pytest.approx(0.3)


def test_the_wings_are_smooth_and_their_variance_rises_with_time():
    surface, near = gp.Surface(EXPIRIES, STRIKES, VOLS), np.array([-1e-5, 0, 1e-5])
    for end in STRIKES[[0, -1]]:
        assert np.abs(np.diff(surface.vol(end * np.exp(near), 1), 2)) < 1e-9
    times = np.linspace(0.05, 3, 60)[:, None]
    assert (np.diff(surface.vol(np.geomspace(1e-3, 1e7, 99), times) ** 2 * times, axis=0) > 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((EXPIRIES, STRIKES, changed(2, slice(None), 0.12)), r"vols\[2, 0\] gives a calendar .* 0.5 to .* at 1"),
        ((EXPIRIES, STRIKES, changed(3, 3, 0.29)), r"vols\[3, 3\] gives a butterfly .* expiry 2, .* around 100"),
        ((EXPIRIES, STRIKES, changed(1, 2, np.nan)), r"vols\[1, 2\] is nan"),
        ((EXPIRIES, STRIKES, VOLS.T), "a row for each expiry"),
        ((EXPIRIES[::-1], STRIKES, VOLS), r"expiries\[1\] is 1.0, but must be above"),
    ],
)
def test_a_bad_grid_is_refused_with_its_place(arguments, message):
    with pytest.raises(gp.InvalidInput, match=message):
        gp.Surface(*arguments)


def test_black_scholes_reads_each_trades_own_volatility():
    surface, puts = gp.Surface(EXPIRIES, STRIKES, VOLS), gp.Option("put", STRIKES, EXPIRIES[:, None])
    found, expected = (gp.price(puts, MARKET, gp.BlackScholes(vol), greeks=True) for vol in (surface, VOLS))
    np.testing.assert_allclose([found.price, found.vega], [expected.price, expected.vega], rtol=1e-10)
    with pytest.raises(gp.InvalidInput, match="use LocalVol"):
        gp.price(gp.Script(lambda spot, *_: spot, [1]), MARKET, gp.BlackScholes(surface))


def assert_no_arbitrage(surface, spot, growth):
    """In Black's prices, far beyond the quotes and between them."""
    times = np.geomspace(surface.expiries[0] / 5, surface.expiries[-1], 120)[:, None]
    strikes = np.exp(np.sinh(np.linspace(-5.5, 4.5, 500)) * surface.vol(spot, 0) * surface.expiries[0] ** 0.5)
    strikes = strikes[np.abs(np.log(strikes)) < 7]
    deviation = surface.vol(spot * np.exp(growth * times) * strikes, times) * np.sqrt(times)
    d = -np.log(strikes) / deviation + deviation / 2
    calls = ndtr(d) - strikes * ndtr(d - deviation)
    assert np.diff(calls, axis=0).min() > -1e-12
    assert np.diff(np.diff(calls) / np.diff(strikes)).min() > -1e-9


@cache
def quoted(exercise="european"):
    times = np.array([7, 30, 37, 91, 365, 730])[:, None] / 365
    strikes = 100 * np.exp(0.2 * np.sqrt(times) * np.linspace(-3.5, 1.8, 25))
    europeans = gp.Option([[["call"]], [["put"]]], strikes, times)
    vols = gp.implied_vol(gp.price(europeans, MARKET, HESTON, tol=1e-11).price, europeans, MARKET).vol
    options = gp.Option(europeans.right, strikes, times, exercise=exercise)
    if exercise == "american":  # early exercise is worth what the surface's own local volatility makes it
        with warnings.catch_warnings(action="ignore"):
            surface = gp.fit_surface(europeans, MARKET, quoted()[2].price).surface
        return options, vols, gp.price(options, MARKET, gp.LocalVol(surface), tol=2e-6)
    return options, vols, gp.price(options, MARKET, gp.BlackScholes(vols), tol=1e-7, greeks=True)


@pytest.mark.filterwarnings("ignore:.*left out of the fit")
@pytest.mark.parametrize(("exercise", "name"), [("european", "numpy"), ("european", None), ("american", None)])
def test_exact_quotes_are_given_back_and_so_are_those_between_them(exercise, name):
    options, vols, quotes = quoted(exercise)
    fit = gp.fit_surface(options, MARKET, quotes.price, backend=name)
    assert np.abs(fit.model_vol - vols).max() < 3e-4
    assert np.abs(fit.model_price - quotes.price).max() < 3e-3
    between = gp.Option("put", np.linspace(85, 110, 9), 45 / 365)
    expected = gp.implied_vol(gp.price(between, MARKET, HESTON).price, between, MARKET).vol
    np.testing.assert_allclose(fit.surface.vol(between.strike, between.expiry), expected, atol=4e-3)
    assert_no_arbitrage(fit.surface, 100, 0.03)


@pytest.mark.filterwarnings("ignore:.*left out of the fit")
@pytest.mark.parametrize("seed", range(4))
def test_noise_is_smoothed_and_stale_quotes_are_marked_and_do_not_bend_the_fit(seed):
    (options, vols, quotes), rng = quoted(), np.random.default_rng(seed)
    half = 0.003 * quotes.vega
    mids, is_stale = quotes.price + half * rng.uniform(-0.9, 0.9, vols.shape), np.zeros(vols.shape, bool)
    is_stale[1, rng.choice(6, 3, replace=False), rng.integers(4, 14, 3)] = True
    mids = mids + is_stale * 12 * half
    fit = gp.fit_surface(options, MARKET, mids, bid=mids - half, ask=mids + half)
    assert (fit.is_outlier == is_stale).all()
    assert np.sqrt(np.mean((fit.model_vol - vols) ** 2)) < 2 / 3 * np.sqrt(
        np.mean((fit.market_vol - vols)[fit.used] ** 2)
    )
    assert fit.inside_spread[fit.used].mean() > 0.9
    assert_no_arbitrage(fit.surface, 100, 0.03)


@pytest.mark.filterwarnings("ignore:.*left out of the fit", "ignore:the total variance falls")
def test_an_expiry_that_contradicts_those_around_it_is_left_out_whole():
    options, vols, _ = quoted()
    is_stale = np.broadcast_to(np.arange(6)[:, None] == 1, vols.shape)
    fit = gp.fit_surface(options, MARKET, gp.price(options, MARKET, gp.BlackScholes(vols * (1 + 0.4 * is_stale))).price)
    assert not (fit.used & is_stale).any()
    assert np.abs(fit.model_vol - vols)[~is_stale].max() < 3e-4


@pytest.mark.parametrize(("strikes", "expiries"), [([100], [0.5]), ([90, 100, 110], [0.5]), ([105], [[0.1], [3]])])
def test_a_few_quotes_are_enough(strikes, expiries):
    calls = gp.Option("call", strikes, expiries)
    fit = gp.fit_surface(calls, MARKET, gp.price(calls, MARKET, gp.BlackScholes(0.3)).price)
    np.testing.assert_allclose(fit.model_vol, 0.3, atol=1e-4)
    assert_no_arbitrage(fit.surface, 100, 0.03)


def test_with_cash_dividends_a_flat_volatility_is_a_flat_surface():
    market = gp.Market(100, 0.04, dividends=[gp.CashDividend(0.3, 2), gp.ProportionalDividend(0.7, 0.02)])
    puts = gp.Option("put", np.linspace(80, 115, 8), [[0.25], [0.5], [1]], exercise="american")
    fit = gp.fit_surface(puts, market, gp.price(puts, market, gp.BlackScholes(0.3)).price)
    np.testing.assert_allclose(fit.model_vol, 0.3, atol=5e-4)


def test_local_volatility_on_a_chains_fit_reprices_its_quotes_with_no_repair():
    chain = gp.read_chain(Path(__file__).parents[2] / "examples/chain.csv", imply_forwards=True)
    with warnings.catch_warnings(action="error"):
        fit = gp.fit_surface(chain)
        prices = gp.price(chain.option, fit.market, gp.LocalVol(fit.surface)).price
    assert ((chain.bid <= prices) & (prices <= chain.ask)).all()
    with pytest.raises(gp.InvalidInput, match="give it alone"):
        gp.fit_surface(chain, MARKET)


@pytest.mark.parametrize("carry", [0.5, -0.6])
def test_a_large_carry_is_no_calendar_arbitrage(carry):
    expiries, strikes = np.array([1, 1.5, 2])[:, None], np.geomspace(15, 700, 41)
    moneyness = np.log(strikes / 100) - carry * expiries
    variances = 0.02 + 0.002 * expiries + 0.1 * (np.hypot(moneyness, 0.2) - 0.5 * moneyness)  # rising at each moneyness
    assert (np.diff(variances, axis=0) < 0).any()
    surface = gp.Surface(expiries[:, 0], strikes, np.sqrt(variances / expiries))
    assert surface.vol(strikes[20], 2) ** 2 * 2 == pytest.approx(variances[2, 20])


def test_a_noisy_grid_is_refused_only_for_an_arbitrage_at_its_nodes():
    random, strikes, accepted = np.random.default_rng(0), np.arange(80, 121, 2.0), 0
    for _ in range(100):
        vols = 0.2 - 0.15 * np.log(strikes / 100) + random.normal(0, 0.0005, strikes.size)
        calls = gp.price(gp.Option("call", strikes, 0.5), gp.Market(100), gp.BlackScholes(vols)).price
        if (np.diff(calls, 2) > 0).all():
            accepted += gp.Surface([0.5], strikes, [vols]).vol(100, 0.5) == pytest.approx(vols[10])
    assert accepted > 40
