"""Calls that release 0.1 could make. Run with that release on the path, this file writes what they gave."""

import itertools
import json
import pickle
from pathlib import Path

import numpy as np

import gpupricer as gp

HERE = Path(__file__).parent
SPOT = 103.0
STRIKES = np.array([91.0, 104.0, 118.0])
RIGHTS = [["call"], ["put"]]
MARKETS = {
    "flat": gp.Market(SPOT, 0.04, 0.015),
    "dividends": gp.Market(SPOT, 0.04, 0.0, [gp.CashDividend(0.3, 2), gp.ProportionalDividend(0.7, 0.03)]),
    "curves": gp.Market(SPOT, gp.Curve([0.4, 2], [0.02, 0.05]), gp.Curve([0.6, 1], [0.03, 0.01])),
}
MODELS = {
    "black_scholes": gp.BlackScholes(0.27),
    "no_vol": gp.BlackScholes(0.0),
    "cev": gp.CEV(2.6, 0.5),
    "heston": gp.Heston(0.05, 1.2, 0.07, 0.8, -0.65),
    "band": gp.UncertainVol(0.15, 0.3),
}
KIKO = {"lower": gp.KnockIn(90), "upper": gp.KnockOut(135), "rebate": 1.5}
CONTRACTS = {
    "vanilla": {},
    "american": {"exercise": "american"},
    "bermudan": {"exercise": [0.35, 0.8]},
    "digital": {"payoff": gp.Digital(SPOT)},
    "knock_out": {"lower": gp.KnockOut(85), "rebate": 2.0},
    "weekly_kiko": KIKO | {"monitoring": 13, "rebate_at": "expiry"},
    "asian": {"payoff": gp.Asian(6, past_fixings=2, past_average=99)},
    "geometric": {"payoff": gp.Asian(6, "geometric", past_fixings=2, past_average=99)},
    "asian_kiko": KIKO | {"payoff": gp.Asian(5)},
    "lookback": {"payoff": gp.Lookback()},
    "lookback_knock_out": {"payoff": gp.Lookback(), "upper": gp.KnockOut(150), "settle_in": "foreign"},
    "floating": {"payoff": gp.Lookback(floating=True), "monitoring": 9},
}
METHODS = {
    "analytic": gp.Analytic(),
    "paths": gp.MonteCarlo(1000, seed=7),
    "euler": gp.MonteCarlo(700, 9, "euler", antithetic=False, seed=3),
    "sobol": gp.MonteCarlo(8192, 4, sampler="sobol"),
    "pde": gp.PDE(48, 12),
    "tree": gp.Tree("crr", 60),
}


def calls():
    """Every contract meets every model and method. The markets take turns."""
    markets = itertools.cycle(MARKETS)
    for contract, model, method in itertools.product(CONTRACTS, MODELS, METHODS):
        is_slow = "exercise" in CONTRACTS[contract] and method in ("euler", "sobol")
        if is_slow or (model == "no_vol" and method != "analytic"):
            continue
        option = gp.Option(RIGHTS, STRIKES, 1.1, **CONTRACTS[contract])
        for market in MARKETS if method in ("analytic", "tree") else [next(markets)]:
            yield f"{contract} {model} {method} {market}", (option, MARKETS[market], MODELS[model], METHODS[method])
        next(markets) if method == "pde" else None


def outcome(arguments, backend="native"):
    """The prices, or None where the method refuses."""
    try:
        return gp.price(*arguments, backend=backend).price.ravel().tolist()
    except gp.Unsupported:
        return None


def values():
    """One of each public class."""
    option, market, model = gp.Option(RIGHTS, STRIKES, 1.0), MARKETS["flat"], MODELS["black_scholes"]
    result = gp.price(option, market, model, greeks=True)
    return {
        "calls": [arguments for _, arguments in calls()][::23],
        "result": result,
        "implied": gp.implied_vol(result.price, option, market),
        "solution": gp.solve(gp.Option("put", 100, 1, exercise="american"), market, model, gp.PDE(8, 2)),
        "calibration": gp.calibrate(gp.CEV, option, market, gp.price(option, market, MODELS["cev"]).price),
        "models": list(MODELS.values()),
        "errors": [gp.InvalidInput("a"), gp.Unsupported("b"), gp.BackendError("c")],
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(outcome(arguments))}" for name, arguments in calls())
    (HERE / "prices.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (HERE / "values.pickle").write_bytes(pickle.dumps(values(), 4))
