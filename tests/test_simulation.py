"""`simulate` gives paths with the law that the pricers use."""

import numpy as np
import pytest

import gpupricer as gp
from tests.models.test_every_model import EXAMPLES

MARKET = gp.Market(100, gp.Curve([0.3, 1], [0.02, 0.05]), 0.01, [gp.CashDividend(0.4, 2)])
FLAT = gp.BlackScholes(0.2)


@pytest.mark.parametrize("name", [model.name for model in gp.models.MODELS if model.schemes])
def test_puts_on_the_paths_have_the_grids_prices(name):
    model, times = EXAMPLES[name](1), np.array([0.25, 0.4, 1])
    paths = gp.simulate(MARKET, model, [0, *times])
    assert paths.shape == (2**14, 4)
    assert (paths[:, 0] == 100).all()
    discounts = gp.price(gp.Option("call", 0, times, payoff=gp.Digital(1)), MARKET, FLAT).price
    pairs = discounts * np.maximum(97 - paths[:, 1:], 0).reshape(-1, 2, 3).mean(axis=1)
    expected = gp.price(gp.Option("put", 97, times), MARKET, model, tol=1e-4).price
    assert (np.abs(pairs.mean(axis=0) - expected) < 3.5 * pairs.std(axis=0) / np.sqrt(len(pairs))).all()


def test_neighbours_are_antithetic_and_the_seed_settles_them():
    def returns(**settings):
        return np.log(gp.simulate(gp.Market(100, 0.02), FLAT, [0.5, 1], gp.MonteCarlo(7, **settings)) / 100)

    assert returns()[0:6:2] == pytest.approx(-returns()[1::2])  # the drift of the logarithm is 0
    assert returns(antithetic=False)[0] != pytest.approx(-returns(antithetic=False)[1])
    assert (returns() == returns()).all()
    assert (returns(seed=1) != returns()).all()


def test_several_assets_keep_their_spots_and_their_correlation():
    paths = gp.simulate([gp.Market(100), gp.Market(3)], gp.Correlated([FLAT] * 2, -0.6), [1])
    assert paths.mean(axis=0) == pytest.approx(np.array([[100, 3]]), rel=2e-3)
    assert np.corrcoef(np.log(paths[:, 0].T))[0, 1] == pytest.approx(-0.6, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((MARKET, FLAT, [1, 0.5]), gp.InvalidInput, "rises"),
        ((MARKET, FLAT, [0]), gp.InvalidInput, "after today"),
        ((gp.Market([1, 2]), FLAT, [1]), gp.InvalidInput, "single numbers"),
        ((MARKET, gp.UncertainVol(0.1, 0.2), [1]), gp.Unsupported, "no paths"),
        ((MARKET, FLAT, [1], gp.MonteCarlo(sampler="sobol")), gp.Unsupported, "pseudo-random"),
    ],
)
def test_what_cannot_be_simulated_is_refused_with_the_cause(arguments, error, words):
    with pytest.raises(error, match=words):
        gp.simulate(*arguments)
