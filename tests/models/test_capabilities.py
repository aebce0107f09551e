"""An engine prices only what a model or a payoff says that it offers."""

import re
from dataclasses import dataclass
from pathlib import Path

import pytest

import gpupricer as gp
from gpupricer.contracts import PAYOFFS
from gpupricer.models import MODELS, Model
from gpupricer.models.interface import Dynamics

PACKAGE = Path(gp.__file__).parent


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


def test_no_engine_or_backend_imports_a_model_or_a_payoff_or_reads_its_fields():
    """But for `vol` and `fixings`, which the core declares, and a digital's cash, which its profile promises."""
    own = {field.name for each in (*MODELS, *PAYOFFS) for field in each.fields} - {"vol", "fixings", "cash"}
    pattern = rf"gpupricer\.(models|contracts)\b|\b(trades|part|problems|now|flat)\.({'|'.join(own)})\b"
    files = [path for folder in ("core", "engines", "backends") for path in (PACKAGE / folder).rglob("*.py")]
    assert [path.name for path in files if re.search(rf"(?<!`)({pattern})", path.read_text("utf-8"))] == [
        "catalogue.py"
    ]
