"""Many strikes on one barrier, by one transposed solve."""

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.engines.pde.solver import Solver
from tests.samples import assert_within, greeks_of

STRIKES, MARKET = np.linspace(70, 130, 121), gp.Market(100, gp.Curve([0.5, 1], [0.03, 0.04]), 0.01)


@pytest.mark.parametrize(
    ("model", "terms", "tol"),
    [
        (gp.BlackScholes(0.25), {"lower": gp.KnockOut(85), "rebate": 1}, 1e-5),
        (gp.BlackScholes(0.25), {"upper": gp.KnockIn(120), "payoff": gp.Digital(10), "rebate": 1}, 1e-5),
        (gp.CEV(2.5, 0.5), {"lower": gp.KnockOut(80), "upper": gp.KnockOut(135), "monitoring": 6}, 1e-5),
        (gp.Heston(0.04, 2, 0.05, 0.6, -0.7), {"upper": gp.KnockOut(135)}, 3e-4),
    ],
)
def test_a_ladder_equals_its_strikes_one_by_one(model, terms, tol, monkeypatch):
    def priced(strikes):
        return gp.price(gp.Option("call", strikes, 1, **terms), MARKET, model, gp.PDE(), tol=tol, greeks=True)

    alone = [priced(strike) for strike in STRIKES[::50]]
    monkeypatch.delattr(Solver, "grids")  # which solves backwards
    ladder = priced(STRIKES)
    np.testing.assert_allclose(ladder.price[::50], [each.price for each in alone], atol=1e-8)
    np.testing.assert_allclose(greeks_of(ladder)[:, ::50].T, [greeks_of(each) for each in alone], atol=1e-5)


def test_a_ladder_equals_the_closed_form(backend):
    option = gp.Option([["call"], ["put"]], STRIKES, 1, lower=gp.KnockIn(90), rebate=2)
    trade = option, gp.Market(100, 0.05, 0.02), gp.BlackScholes(0.3)
    assert_within(gp.price(*trade, gp.PDE(), tol=1e-4), gp.price(*trade).price)
