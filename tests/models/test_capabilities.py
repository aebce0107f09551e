"""An engine prices only what a model or a payoff says that it offers."""

from dataclasses import dataclass

import pytest

import gpupricer as gp
from gpupricer.models import MODELS, Model
from gpupricer.models.interface import Dynamics


@pytest.mark.parametrize("method", [None, gp.Analytic(), gp.MonteCarlo(), gp.PDE(), gp.Tree()])
@pytest.mark.parametrize("terms", [{}, {"exercise": "american"}, {"payoff": gp.Asian(3, "geometric")}], ids=str)
def test_a_model_that_offers_nothing_is_refused_by_every_engine(method, terms):
    @dataclass(frozen=True)
    class Unknown(Model):
        vol: float

    MODELS.append(Dynamics(Unknown, "unknown", "unknown", lambda trades: trades.vol**2 * trades.expiry))
    try:
        with pytest.raises(gp.Unsupported, match=r"no method prices .* under unknown"):
            gp.price(gp.Option("put", 100, 1, **terms), gp.Market(100), Unknown(0.2), method)
    finally:
        MODELS.pop()


def test_an_american_asian_is_refused_with_no_volatility_too():
    option = gp.Option("put", 100, 1, exercise="american", payoff=gp.Asian(4))
    with pytest.raises(gp.Unsupported, match="no method prices"):
        gp.price(option, gp.Market(90, 0.05), gp.BlackScholes(0))
