"""Fixings and monitoring on given dates, windows, average strikes, forward starts and asset digitals."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import gpupricer as gp

MARKET, MODEL, RIGHTS = gp.Market(100, 0.05, 0.02), gp.BlackScholes(0.3), ["call", "put"]
TIMES, DRIFT = np.array([0.1, 0.15, 0.6, 0.9]), 0.03 - 0.045
HESTON = gp.Heston(0.05, 1.5, 0.04, 0.6, -0.7)


def value(option, model=MODEL):
    return gp.price(option, MARKET, model).price


def test_a_geometric_average_on_given_dates_is_lognormal():
    mean, variance = DRIFT * TIMES.mean(), 0.09 * np.minimum.outer(TIMES, TIMES).mean()
    d = (np.log(100 / 98) + mean) / variance**0.5
    expected = np.exp(-0.05) * (100 * np.exp(mean + variance / 2) * norm.cdf(d + variance**0.5) - 98 * norm.cdf(d))
    asian = gp.Asian(times=TIMES, average="geometric")
    assert value(gp.Option("call", 98, 1, payoff=asian)) == pytest.approx(expected, abs=1e-8)


def test_a_barrier_on_given_dates_is_survived_with_a_normal_probability(backend):
    law = multivariate_normal(cov=0.09 * np.minimum.outer(TIMES, TIMES), seed=0)
    option = gp.Option("call", 1e-3, 1, payoff=gp.Digital(1), upper=gp.KnockOut(115), monitoring=TIMES)
    assert value(option) == pytest.approx(np.exp(-0.05) * law.cdf(np.log(1.15) - DRIFT * TIMES), abs=2e-4)


def test_a_window_is_the_touch_of_a_forward_spot(backend):
    z, weights = np.polynomial.legendre.leggauss(60)
    low = (np.log(0.85) - DRIFT * 0.4) / (0.3 * 0.4**0.5)
    z, weights = low + (z + 1) * (7 - low) / 2, weights * (7 - low) / 2
    later = gp.Market(100 * np.exp(DRIFT * 0.4 + 0.3 * 0.4**0.5 * z), 0.05, 0.02)
    then = gp.price(gp.Option("call", 95, 0.6, lower=gp.KnockOut(85)), later, MODEL).price
    found = gp.price(gp.Option("call", 95, 1, lower=gp.KnockOut(85), window=(0.4, 1)), MARKET, MODEL)
    assert found.method == "pde"
    assert found.price == pytest.approx(np.exp(-0.02) * (weights * norm.pdf(z)) @ then, abs=0.01)


@pytest.mark.parametrize(
    "terms",
    [
        {"strike": 100, "payoff": gp.Asian(times=TIMES)},
        {"strike": 0, "payoff": gp.Asian(times=TIMES, average_strike=True)},
        {"strike": 0, "payoff": gp.Asian(5, "geometric", average_strike=True)},
        {"strike": 104, "payoff": gp.Digital(asset=True)},
        {"strike": 1.05, "strike_time": 0.4},
        {"strike": 100, "lower": gp.KnockIn(90), "window": (0.2, 0.7)},
        {"strike": 100, "upper": gp.KnockOut(115), "window": (0, 0.5), "rebate": 2},
        {"strike": 100, "upper": gp.KnockOut(115), "window": (0.3, 0.8), "monitoring": 8},
    ],
    ids=lambda terms: " ".join(terms),
)
def test_paths_agree_with_the_formula_or_the_grid(terms):
    option = gp.Option(RIGHTS, expiry=1, **terms)
    best, paths = (gp.price(option, MARKET, MODEL, method, backend="numpy") for method in (None, gp.MonteCarlo(2**16)))
    assert "mc" not in best.method
    assert np.all(np.abs(best.price - paths.price) < 2 * paths.error + 0.01)


@pytest.mark.parametrize("model", [MODEL, HESTON, gp.CEV(3, 0.5), gp.Merton(0.2, 1, -0.1, 0.1)], ids=type)
def test_an_asset_digital_is_a_vanilla_and_cash(model):
    parts = (
        value(gp.Option(RIGHTS, 104, 1, payoff=payoff), model) for payoff in (gp.Digital(104), gp.Digital(asset=True))
    )
    assert np.subtract(*parts) == pytest.approx([-1, 1] * value(gp.Option(RIGHTS, 104, 1), model), abs=0.02)


def test_a_forward_start_is_a_shorter_option_on_the_shares_that_are_kept():
    expected = np.exp(-0.02 * 0.4) * value(gp.Option(RIGHTS, 105, 0.6))
    assert value(gp.Option(RIGHTS, 1.05, 1, strike_time=0.4)) == pytest.approx(expected)


def test_a_book_prices_a_trade_part_way_from_what_is_fixed_or_refuses_it(price):
    head = "right,strike,expiry,spot,rate,dividend_yield,vol,payoff,fixing_times,past_average,strike_time\n"
    start, dates = "call,100,2028-01-04,100,5%,2%,30%,", "2026-11-02 2026-12-01 2027-03-18 2028-01-04"
    done = price(f"{head}{start}asian,{dates},97,\n{start}asian,{dates},,\ncall,1{start[8:]},,,2026-12-01\n")
    asian = gp.Asian(times=[0.2, 1], past_fixings=2, past_average=97)
    assert done.numbers("price")[0] == pytest.approx(value(gp.Option("call", 100, 1, payoff=asian)))
    assert "past_average" in done.rows[1]["message"]
    assert "strike_time" in done.rows[2]["message"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"payoff": gp.Asian(times=[0.5, 1.5])}, "expiry"),
        ({"lower": gp.KnockOut(80), "monitoring": [0.7, 0.2]}, "monitoring"),
        ({"lower": gp.KnockOut(80), "window": (0.7, 0.2)}, "window"),
        ({"window": (0.2, 0.7)}, "barrier"),
        ({"strike_time": 2}, "strike_time"),
    ],
)
def test_bad_dates_are_named(terms, message):
    with pytest.raises(gp.InvalidInput, match=message):
        value(gp.Option("call", 1, 1, **terms))
