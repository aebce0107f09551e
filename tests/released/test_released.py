"""Programs and pickles that were made for release 0.1 give what they gave then."""

import json
import pickle
from importlib import import_module

import numpy as np
import pytest

import gpupricer as gp
from tests.conftest import PRESENT
from tests.released import cases

PRICES = json.loads((cases.HERE / "prices.json").read_text())
NEWLY_PRICED = {
    f"{contract} black_scholes analytic {market}"
    for contract in ("weekly_kiko", "asian", "floating")
    for market in cases.MARKETS
    if market != "dividends" or contract == "weekly_kiko"
}
NEWLY_PRICED |= {f"geometric heston analytic {market}" for market in cases.MARKETS if market != "dividends"}
NEWLY_PRICED |= {f"lookback {model} pde {market}" for model in ("cev", "heston") for market in cases.MARKETS}
MODULES = {
    "book": "price_book",
    "calibration": "calibrate Calibration",
    "contracts": "Asian Digital KnockIn KnockOut Lookback Option",
    "errors": "BackendError InvalidInput Unsupported",
    "implied": "implied_vol ImpliedVol",
    "market": "CashDividend Curve Market ProportionalDividend",
    "methods": "PDE Analytic MonteCarlo Tree Method",
    "models": "CEV BlackScholes Heston UncertainVol Model",
    "plot": "convergence heatmap paths profile",
    "pricing": "price",
    "result": "Result",
    "solution": "solve Solution",
    "tridiagonal": "solve_tridiagonal",
}
pytestmark = pytest.mark.skipif("native" not in PRESENT, reason="the prices are the native backend's")


def assert_as_released(name, arguments, backend):
    """A simulation keeps its paths, whose normals are right to float32. A refusal may have become a price."""
    found, method = cases.outcome(arguments, backend), arguments[3]
    if PRICES[name] is None:
        assert found is None or name in NEWLY_PRICED, name
        return
    slack = 2e-7 if isinstance(method, gp.MonteCarlo) and method.sampler == "pseudo" else 1e-12
    if "heston paths" in name and name.startswith(("knock_out", "asian_kiko", "lookback")):
        slack = 2e-3  # the bridge's bias on default steps is corrected
    assert found == pytest.approx(PRICES[name], rel=0, abs=slack * cases.SPOT), name


@pytest.mark.parametrize("contract", cases.CONTRACTS)
def test_prices_and_refusals_are_the_same(contract):
    calls = {name: arguments for name, arguments in cases.calls() if name.split()[0] == contract}
    assert sum(PRICES[name] is not None for name in calls) >= 9
    for name, arguments in calls.items():
        # Each scheme, payoff and sampler is a build of its own, so the rarer ones run in NumPy, where that is quick.
        is_rare = isinstance(arguments[3], gp.MonteCarlo) and name.split()[1:3] != ["black_scholes", "paths"]
        assert_as_released(name, arguments, "numpy" if is_rare and contract != "american" else "native")


def test_pickles_load_and_price():
    values = pickle.loads((cases.HERE / "values.pickle").read_bytes())
    for (name, _), arguments in zip(list(cases.calls())[::23], values["calls"], strict=True):
        assert_as_released(name, arguments, "native" if name.startswith("american") else "numpy")
    assert [vars(model) for model in values["models"]] == [vars(model) for model in cases.MODELS.values()]
    assert (values["result"].status == "ok").all()
    assert (values["implied"].message == "").all()
    np.testing.assert_allclose(values["implied"].vol, 0.27)
    assert values["solution"].value.shape == (len(values["solution"].time), 9)
    assert values["calibration"].rmse < 1e-4
    assert [type(error) for error in values["errors"]] == [gp.InvalidInput, gp.Unsupported, gp.BackendError]


@pytest.mark.parametrize("module", MODULES)
def test_names_are_where_they_were(module):
    found = import_module(f"gpupricer.{module}")
    for name in MODULES[module].split():
        assert getattr(found, name) is getattr(gp, name, getattr(found, name))
