"""Walks every model × contract × method, against the table in the docs."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

import gpupricer as gp
from gpupricer.engines.montecarlo import least_squares

SMILE = gp.Surface([0.2, 0.6], [80, 100, 120], [[0.3, 0.24, 0.21], [0.29, 0.25, 0.23]])
MODELS = {
    "Black-Scholes": gp.BlackScholes(0.25),
    "CEV": gp.CEV(2.5, 0.5),
    "Heston": gp.Heston(0.05, 1.5, 0.06, 0.3, -0.5),
    "uncertain volatility": gp.UncertainVol(0.2, 0.3),
    "Merton": gp.Merton(0.2, 1, -0.1, 0.15),
    "Bates": gp.Bates(0.05, 1.5, 0.06, 0.3, -0.5, 1, -0.1, 0.15),
    "local volatility": gp.LocalVol(SMILE),
    "SABR": gp.SABR(2.5, 0.5, 0.5, -0.4),
    "stochastic local volatility": gp.StochasticLocalVol(SMILE, gp.Heston(0.05, 1.5, 0.06, 0.3, -0.5)),
}
MARKET, OUT, IN = gp.Market(100, 0.05, 0.01), gp.KnockOut, gp.KnockIn
PAYING = replace(MARKET, dividends=[gp.CashDividend(0.2, 2)])
CURVED = replace(MARKET, rate=gp.Curve([0.2, 1], [0.02, 0.06]))
AMERICAN = {"exercise": "american"}
CONTRACTS = {
    "European": ({}, MARKET),
    "… with curves": ({}, CURVED),
    "… with dividends": ({}, PAYING),
    "single barrier": ({"upper": OUT(115), "rebate": 1}, MARKET),
    "double barrier": ({"lower": OUT(75), "upper": OUT(120)}, MARKET),
    "KIKO": ({"lower": IN(90), "upper": OUT(115)}, MARKET),
    "barrier with discrete monitoring": ({"lower": IN(85), "monitoring": 3}, MARKET),
    "barrier with curves": ({"upper": OUT(115)}, CURVED),
    "American": (AMERICAN, MARKET),
    "Bermudan": ({"exercise": [0.15, 0.3]}, MARKET),
    "early exercise with curves": ({"exercise": [0.15, 0.3]}, CURVED),
    "early exercise with barriers": ({**AMERICAN, "upper": OUT(115)}, MARKET),
    "early exercise with dividends": (AMERICAN, PAYING),
    "digital": ({"payoff": gp.Digital(10)}, MARKET),
    "digital with barriers": ({"payoff": gp.Digital(10), "upper": OUT(115)}, MARKET),
    "American digital": ({**AMERICAN, "payoff": gp.Digital(10)}, replace(MARKET, spot=110)),
    "arithmetic Asian": ({"payoff": gp.Asian(4)}, MARKET),
    "geometric Asian": ({"payoff": gp.Asian(4, "geometric")}, MARKET),
    "continuous lookback": ({"payoff": gp.Lookback()}, MARKET),
    "discrete lookback": ({"payoff": gp.Lookback(True), "monitoring": 4}, MARKET),
    "Asian or lookback with barriers": ({"payoff": gp.Asian(4), "upper": OUT(115)}, MARKET),
    "Asian or lookback with early exercise": ({**AMERICAN, "payoff": gp.Asian(4)}, MARKET),
}
METHODS = (gp.Analytic(), gp.MonteCarlo(2**14), gp.PDE(), gp.Tree())
TWO_FACTORS = gp.Heston, gp.Bates, gp.SABR, gp.StochasticLocalVol
SECOND_OPINIONS = {
    "mc": lambda model: gp.MonteCarlo(2**14, seed=1, sampler="sobol"),
    "pde": lambda model: gp.PDE(scheme="craig_sneyd" if isinstance(model, TWO_FACTORS) else "explicit"),
}


def documented():
    page = (Path(__file__).parents[1] / "docs/methods.md").read_text(encoding="utf-8")
    header, _, *rows = (
        line.split("|")[1:-1] for line in re.search(r"(\| contract .*?)\n\n", page, re.DOTALL)[1].splitlines()
    )
    return {
        (model.strip(), row[0].strip()): set(re.findall(r"\w+", cell))
        for row in rows
        for model, cell in zip(header[1:], row[1:], strict=True)
    }


def test_the_docs_list_these_cells_and_no_others():
    assert set(documented()) == {(model, contract) for model in MODELS for contract in CONTRACTS}


@pytest.mark.parametrize("contract", CONTRACTS)
@pytest.mark.parametrize("model", MODELS)
def test_each_method_agrees_with_another_or_names_one_that_works(model, contract, monkeypatch):
    monkeypatch.setattr(least_squares, "TRAINING_PATHS", 2**13)
    (terms, market), able, results = CONTRACTS[contract], documented()[model, contract], []
    trade = gp.Option("put", 102, 0.5, **terms), market, MODELS[model]

    def priced(method):
        if method.name != "mc":
            return gp.price(*trade, method, tol=2e-4)
        is_rare = "payoff" in terms or method.sampler == "sobol"  # NumPy is done before such a kernel is built
        is_rare &= model != "stochastic local volatility"  # unless it must calibrate
        return gp.price(*trade, method, backend="numpy" if is_rare else None)

    for method in METHODS:
        if method.name in able:
            results.append(priced(method))
            assert (results[-1].method, results[-1].status) == (method.name, "ok")
        else:
            with pytest.raises(gp.Unsupported) as caught:
                priced(method)
            assert set(re.findall(r"'(\w+)'", str(caught.value))) - {method.name} == able
    if len(able) == 1:  # another scheme, or other points, stand in for another method
        results.append(priced(SECOND_OPINIONS[able.pop()](MODELS[model])))

    for result in results[1:]:
        reach = sum(each.error * (2 if each.method == "mc" else 1) for each in (result, results[0]))
        low_bias = 0.01 * result.price * ("exercise" in terms and "mc" in (result.method, results[0].method))
        assert abs(result.price - results[0].price) <= reach + low_bias
