"""SABR is true to its own equation, and not to the expansion."""

import numpy as np
import polars as pl
import pytest

import gpupricer as gp

MARKET = gp.Market(100, 0.04, 0.01)


def by_conditioning(strikes, expiry, alpha, nu, rho, paths=2**15, steps=64):
    """With beta = 1 and a spot of 1, the spot is lognormal given the volatility's path."""
    normals = np.random.default_rng(0).normal(size=(paths // 2, steps)) * np.sqrt(expiry / steps)
    walks = np.cumsum(np.insert(np.vstack([normals, -normals]), 0, 0, axis=1), axis=1)
    vols = alpha * np.exp(nu * walks - nu**2 / 2 * np.linspace(0, expiry, steps + 1))
    variance = np.trapezoid(vols**2, dx=expiry / steps, axis=1)
    forwards = np.exp(rho / nu * (vols[:, -1] - alpha) - rho**2 * variance / 2)
    rest = gp.BlackScholes(np.sqrt((1 - rho**2) * variance / expiry))
    puts = gp.price(gp.Option("put", np.array(strikes)[:, None], expiry), gp.Market(forwards), rest).price
    pairs = puts.reshape(len(strikes), 2, -1).mean(axis=1)
    return pairs.mean(axis=1), pairs.std(axis=1) / np.sqrt(paths / 2)


@pytest.mark.parametrize(("expiry", "parameters"), [(0.4, (0.1, 0.8, -0.2)), (2, (0.25, 1.0, -0.6))])
def test_lognormal_puts_agree_with_conditioning_on_the_volatility(expiry, parameters):
    expected, deviation = by_conditioning(strikes := [0.7, 0.95, 1.2], expiry, *parameters)
    found = gp.price(gp.Option("put", strikes, expiry), gp.Market(1), gp.SABR(parameters[0], 1, *parameters[1:]))
    assert (np.abs(found.price - expected) < 3 * deviation + found.error).all()
    assert deviation.max() < 1e-3


def test_calls_have_the_values_that_two_other_methods_agree_on():
    """They are from an extrapolated forward equation, and from conditioning with Sobol points."""
    found = gp.price(gp.Option("call", [0.7, 1, 1.25], 2), gp.Market(1), gp.SABR(0.12, 1, 0.6, -0.4))
    assert (np.abs(found.price - [0.3076613, 0.0692318, 0.0085224]) < found.error + 1e-6).all()
    assert (found.status == "ok").all()


@pytest.mark.parametrize("beta", [0, 0.5, 1])
def test_with_a_steady_volatility_it_is_cev(beta):
    puts, alpha = gp.Option("put", [60, 100, 130], 3), 0.3 * 100 ** (1 - beta)
    found = gp.price(puts, MARKET, gp.SABR(alpha, beta, 0, -0.5))
    assert (np.abs(found.price - gp.price(puts, MARKET, gp.CEV(alpha, beta)).price) <= found.error).all()


@pytest.mark.parametrize("seed", range(4))
def test_paths_agree_with_the_grid_on_random_barriers(seed):
    rng = np.random.default_rng(seed)
    vol, beta, nu, rho, expiry = rng.uniform([0.15, 0, 0.2, -0.8, 0.2], [0.45, 1, 1.2, 0.3, 2])
    model = gp.SABR(vol * 100 ** (1 - beta), beta, nu, rho)
    puts = gp.Option("put", [90, 110], expiry, upper=gp.KnockOut(rng.uniform(115, 140)), rebate=1)
    grid, paths = (gp.price(puts, MARKET, model, method) for method in (gp.PDE(), gp.MonteCarlo(2**15, seed=seed)))
    assert (np.abs(grid.price - paths.price) < 1.5 * paths.error + grid.error).all()


def test_a_fit_finds_the_parameters_where_the_expansion_would_miss_them():
    calls, true = gp.Option("call", np.linspace(82, 120, 7), [[0.5], [1.5]]), gp.SABR(1.0, 0.7, 1.0, -0.6)
    fit = gp.calibrate(gp.SABR, calls, MARKET, gp.price(calls, MARKET, true).price)
    assert fit.rmse < 0.01
    assert [fit.model.beta, fit.model.nu, fit.model.rho] == pytest.approx([0.7, 1.0, -0.6], abs=0.03)


def test_a_book_tells_it_from_its_columns_and_a_saved_market_keeps_it(tmp_path):
    model, terms = gp.SABR(2.0, 0.5, 0.6, -0.4), {"right": "put", "strike": 95, "expiry": 1}
    own = {"spot": 100, "rate": 0.04, "dividend_yield": 0.01} | {f"sabr_{k}": float(v) for k, v in vars(model).items()}
    gp.save_market(tmp_path / "m.json", {"A": (MARKET, model)}, as_of="2027-01-04")
    saved = gp.price_book(pl.DataFrame([terms | {"underlying": "A"}]), market=tmp_path / "m.json", as_of="2027-01-04")
    expected = gp.price(gp.Option(**terms), MARKET, model).price
    assert [gp.price_book(pl.DataFrame([terms | own]))["price"][0], saved["price"][0]] == pytest.approx([expected] * 2)
