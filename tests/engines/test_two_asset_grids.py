import numpy as np
import pytest

import gpupricer as gp

MARKETS, PAIR = [gp.Market(100, 0.05)] * 2, gp.Correlated([gp.BlackScholes(0.3)] * 2, 0.3)
RIDGES = [("call", gp.WorstOf(), 6.961), ("put", gp.BestOf(), 5.509)]
"""By Boyle, Evnine and Gibbs's lattice."""
NO_TOUCH = gp.Option("call", 0, 3, payoff=gp.Digital(), lower=gp.KnockOut(98), on=gp.WorstOf())
NO_TOUCH_TRADE = NO_TOUCH, [gp.Market(100, 0.045)] * 2, gp.Correlated([gp.BlackScholes(0.3)] * 2, 0.8)


@pytest.mark.parametrize(("right", "on", "true"), RIDGES)
def test_exercise_where_two_assets_cross_is_found_by_the_grid_and_allowed_for_by_paths(right, on, true):
    option = gp.Option(right, 100, 1, exercise="american", on=on)
    grid, paths = gp.price(option, MARKETS, PAIR, tol=1e-4), gp.price(option, MARKETS, PAIR, gp.MonteCarlo(2**16))
    assert (grid.method, grid.status) == ("pde", "ok")
    assert abs(grid.price - true) < grid.error + 5e-4
    assert 0 < true - paths.price < paths.error


def test_a_no_touch_in_a_corner_has_the_wedge_formulas_price():
    for found in (gp.price(*NO_TOUCH_TRADE, tol=2e-4), gp.price(*NO_TOUCH_TRADE, gp.MonteCarlo())):
        assert abs(found.price - 0.01020) < found.error + 5e-6


@pytest.mark.parametrize("seed", range(6))
def test_an_asset_that_never_leads_leaves_the_option_on_the_other(seed):
    random = np.random.default_rng(seed)
    market = gp.Market(100, gp.Curve([0.5, 2], random.uniform(0.01, 0.07, 2)), random.uniform(0, 0.05))
    terms = [{"exercise": "american"}, {"exercise": [0.2, 0.45]}, {"lower": gp.KnockIn(85), "rebate": 1}][seed % 3]
    contract, model = (
        ("put", random.uniform(90, 110), random.uniform(0.5, 2)),
        gp.BlackScholes(random.uniform(0.15, 0.3)),
    )
    both = (
        [market, gp.Market(1000, market.rate)],
        gp.Correlated([model, gp.BlackScholes(0.2)], random.uniform(-0.7, 0.7)),
    )
    found = gp.price(gp.Option(*contract, on=gp.WorstOf(), **terms), *both, tol=1e-4, greeks=seed > 2)
    alone = gp.price(gp.Option(*contract, **terms), market, model, greeks=True)
    assert abs(found.price - alone.price) <= found.error + alone.error
    assert seed < 3 or found.delta == pytest.approx([alone.delta, 0], abs=3e-3)


def test_an_american_spread_with_no_strike_is_a_call_on_the_ratio():
    markets = [gp.Market(100, 0.05, 0.06), gp.Market(95, 0.05, 0.01)]
    found = gp.price(gp.Option("call", 0, 1, exercise="american", on=gp.Basket([1, -1])), markets, PAIR, tol=1e-4)
    ratio = gp.price(
        gp.Option("call", 95, 1, exercise="american"), gp.Market(100, 0.01, 0.06), gp.BlackScholes(0.126**0.5)
    )
    assert abs(found.price - ratio.price) <= found.error + ratio.error


@pytest.mark.parametrize("terms", [{"exercise": "american"}, {"upper": gp.KnockOut(125), "rebate": 2}])
def test_the_backends_agree(terms, compiled_backend):
    trade = gp.Option("call", [95, 105], 1, on=gp.WorstOf(), **terms), MARKETS, PAIR, gp.PDE(24, 10)
    found, expected = (gp.price(*trade, backend=name).price for name in (compiled_backend, "numpy"))
    np.testing.assert_allclose(found, expected, rtol=1e-10)
