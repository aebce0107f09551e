"""The paths of the automatic choice: Sobol points at the payoff's dates, and as few as give the default's error."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import qmc

import gpupricer as gp
from gpupricer.engines import montecarlo
from gpupricer.engines.montecarlo import sobol
from gpupricer.engines.montecarlo.bisection import Bisections
from gpupricer.engines.montecarlo.numpy_forms.philox import sobol_normals
from gpupricer.methods import AutomaticPaths

MARKET, FLAT = gp.Market(100, 0.03), gp.BlackScholes(0.25)
SMILE = gp.LocalVol(gp.Surface([0.5, 1], [80, 100, 120], [[0.26, 0.2, 0.18], [0.25, 0.21, 0.19]]))


def test_direction_numbers_are_scipys():
    points = qmc.Sobol(300, scramble=False, bits=32).random(1 << 12)
    directions = sobol.direction_numbers(300) / 2**32
    assert (points[(2 << np.arange(12)) - 1] == directions.T[:12]).all()  # these are one direction each, by Gray's code


def test_a_bridge_over_uneven_steps_gives_independent_standard_normals():
    random, size = np.random.default_rng(0), 1 << 14
    steps, lengths = random.integers(1, 9, (1, 12)), random.uniform(0.001, 0.3, (1, 12))
    order = Bisections.at_dates(steps, lengths, random.random((1, 12)) < 0.4, np.dtype(float)).records
    periods = np.rec.fromarrays([steps[0], (lengths / steps)[0]], names="steps,step_weight")
    pseudo, tables = iter(random.standard_normal((steps.sum(), size))), sobol.tables(np.zeros(1), len(order), 1, 0)
    normals = np.array(list(sobol_normals(order, periods, pseudo, 1, np.arange(size, dtype=np.uint32), 0, tables)))
    assert 8 < len(order) < len(normals) == steps.sum()
    np.testing.assert_allclose(normals @ normals.T / size, np.eye(len(normals)), atol=5 / size**0.5)


def test_the_payoffs_dates_are_set_first():
    is_seen = np.arange(20)[None] % 5 == 4
    order = Bisections.at_dates(np.full((1, 20), 3), np.full((1, 20), 0.1), is_seen, np.dtype(float)).records
    assert np.cumsum(order["span_steps"])[order["point"][:4] - 1].tolist() == [60, 30, 15, 45]


@pytest.mark.parametrize("payoff", [None, gp.Digital(100), gp.Asian(12, "geometric")], ids=["call", "digital", "asian"])
def test_errors_cover_the_formula_and_are_no_wider_than_the_defaults(payoff):
    random = np.random.default_rng(1)
    option = gp.Option("call", random.uniform(80, 125, 8), random.uniform(0.2, 2, 8), payoff=payoff)
    true, usual = gp.price(option, MARKET, FLAT).price, gp.price(option, MARKET, FLAT, gp.MonteCarlo()).error
    found = [gp.price(option, MARKET, FLAT, AutomaticPaths(seed=seed)) for seed in range(25)]
    assert np.mean([np.abs(each.price - true) <= each.error for each in found]) >= 0.93
    assert (np.median([each.error for each in found], axis=0) < usual).all()


def test_a_notes_error_covers_many_more_steps_and_takes_few_paths(monkeypatch):
    taken, honest = [], montecarlo._in_stages
    monkeypatch.setattr(montecarlo, "_in_stages", lambda *given: taken.append(honest(*given)) or taken[-1])
    notes = gp.Autocallable([[0.25, 0.5, 0.75], [0.3, 0.6, 0.9]], [100, 100], 0.02, 0.8, 1, 0.7)
    two = [MARKET] * 2, gp.Correlated([SMILE] * 2, 0.5)
    found, usual = gp.price(notes, *two), gp.price(notes, *two, gp.MonteCarlo(2**19, 128, sampler="sobol"))
    assert (np.abs(found.price - usual.price) < found.error + usual.error).all()
    assert (32 * taken[0].samples <= 2**17).all()


def test_trades_with_any_dates_share_an_adjoint_and_get_what_they_would_alone(backend):
    market = replace(MARKET, dividends=[gp.CashDividend(0.3, 1), gp.CashDividend(0.8, 1)])
    expiries, method = [0.2, 0.55, 1.0], gp.MonteCarlo(1024)
    together, *alone = (
        gp.risk(gp.Option("call", 100, expiry, upper=gp.KnockOut(130)), market, SMILE, method, sticky="strike")
        for expiry in (expiries, *expiries)
    )
    for name, slopes in together.gradient.items():
        np.testing.assert_allclose(slopes, [each.gradient[name] for each in alone], rtol=1e-7, atol=1e-7)


def test_each_batch_draws_its_own_normals_where_simulations_share_theirs():
    """Bumps pool 16 batches. If they all drew alike, the Greeks of a batch of scripts would have no error."""

    def found(vols):
        script = gp.Script(lambda spot, *_: np.sqrt(spot), np.arange(1, 7) / 6)
        return gp.price(script, MARKET, gp.BlackScholes(vols), gp.MonteCarlo(2**14), greeks=True)

    together, alone = found([0.2, 0.3]), found(0.2)
    assert (together.vega[0], together.vega_error[0]) == pytest.approx((alone.vega, alone.vega_error), rel=1e-9)
