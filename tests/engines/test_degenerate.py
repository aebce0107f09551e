"""Trades that need no engine get the same value from every method."""

import numpy as np
import pytest

import gpupricer as gp
from tests.samples import black_scholes

MARKET, FLAT, DISCOUNT = gp.Market(100, 0.05, 0.01), gp.BlackScholes(0.2), np.exp(-0.05)
FORWARD = 100 * np.exp(0.04)
CASES = {
    "expired": (gp.Option("call", 90, 0), FLAT, 10, "expired"),
    "out now": (gp.Option("call", 90, 1, lower=gp.KnockOut(100), rebate=3), FLAT, 3, "knocked_out"),
    "rebate paid": (gp.Option("call", 90, 1, lower=gp.KnockOut(80, True), rebate=3), FLAT, 0, "knocked_out"),
    "rebate due": (
        gp.Option("put", 90, 1, upper=gp.KnockOut(95), rebate=3, rebate_at="expiry"),
        FLAT,
        3 * DISCOUNT,
        "knocked_out",
    ),
    "no volatility": (gp.Option("call", 90, 1), gp.BlackScholes(0), DISCOUNT * (FORWARD - 90), "ok"),
    "no variance": (gp.Option("call", 90, 1), gp.Heston(0, 1, 0, 0.3, 0), DISCOUNT * (FORWARD - 90), "ok"),
    "drifts out": (gp.Option("call", 90, 1, upper=gp.KnockOut(102), rebate=1), gp.BlackScholes(0), 1.02**-1.25, "ok"),
    "exercised now": (gp.Option("put", 120, 1, exercise="american"), gp.BlackScholes(0), 20, "ok"),
}


@pytest.mark.parametrize("method", [None, gp.Analytic(), gp.MonteCarlo(), gp.PDE(), gp.Tree()])
@pytest.mark.parametrize(("option", "model", "value", "status"), CASES.values(), ids=CASES)
def test_degenerate_value(option, model, value, status, method):
    result = gp.price(option, MARKET, model, method, greeks=True)
    assert (result.price, result.status) == (pytest.approx(value, abs=1e-12), status)
    up, down = (gp.price(option, gp.Market(spot, 0.05, 0.01), model).price for spot in (100.001, 99.999))
    assert result.delta == pytest.approx(0 if status == "knocked_out" else (up - down) / 0.002, abs=1e-5)


@pytest.mark.parametrize("barrier", [gp.KnockIn(105), gp.KnockIn(80, touched=True)])
def test_a_knock_in_that_came_in_is_the_plain_option(barrier):
    result = gp.price(gp.Option("put", 95, 1, lower=barrier, rebate=2), MARKET, FLAT)
    assert (result.price, result.status) == (
        pytest.approx(black_scholes("put", 100, 95, 1, 0.05, 0.01, 0.2)),
        "knocked_in",
    )


def test_a_discrete_barrier_is_not_watched_today():
    result = gp.price(gp.Option("call", 110, 1, lower=gp.KnockOut(105), monitoring=1), MARKET, FLAT)
    assert result.price == pytest.approx(black_scholes("call", 100, 110, 1, 0.05, 0.01, 0.2), abs=1e-3)


def test_dividends_outside_the_life_do_nothing():
    market = gp.Market(100, 0.05, 0.01, [gp.CashDividend(0, 5), gp.CashDividend(1.01, 5)])
    result = gp.price(gp.Option("call", 90, 1), market, FLAT)
    assert (result.price, result.method) == (gp.price(gp.Option("call", 90, 1), MARKET, FLAT).price, "analytic")
