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


@pytest.mark.parametrize("contract", cases.CONTRACTS)
def test_prices_and_refusals_are_the_same(contract):
    calls = {name: arguments for name, arguments in cases.calls() if name.split()[0] == contract}
    assert sum(PRICES[name] is not None for name in calls) >= 9
    for name, arguments in calls.items():
        expected = PRICES[name] and pytest.approx(PRICES[name], rel=0, abs=1e-12 * cases.SPOT)
        # Each scheme, payoff and sampler is a build of its own, so the rarer ones run in NumPy.
        is_rare = isinstance(arguments[3], gp.MonteCarlo) and name.split()[1:3] != ["black_scholes", "paths"]
        assert cases.outcome(arguments, "numpy" if is_rare else "native") == expected, name


def test_pickles_load_and_price():
    values = pickle.loads((cases.HERE / "values.pickle").read_bytes())
    for (name, _), arguments in zip(list(cases.calls())[::23], values["calls"], strict=True):
        assert cases.outcome(arguments, "numpy") == (PRICES[name] and pytest.approx(PRICES[name], abs=1e-10))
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
