"""Records a release: its interface, and files and pickles that it wrote.

Run `python -m tests.released.record` with that release first on the path, and commit the folder that it makes.
"""

import contextlib
import dataclasses
import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import typer

import gpupricer as gp
from gpupricer import cli, plot

HERE = Path(__file__).parent
VERSION = getattr(gp, "__version__", "0.1").removesuffix(".0")
EXAMPLES = HERE.parents[1] / "examples"
BOOK = """id,right,spot,strike,expiry,rate,vol,exercise,upper_barrier,upper_kind,dividends,desk
007,call,100,95,2027-07-16,4%,25%,,,,,=north
b,put,100,105,1,0.5:3% 1:4%,25%,american,,,2027-03-15:1.5,south
c,call,100,100,6M,4%,0.25,,130,out,,
"""
ON_FITS = "right,strike,expiry,exercise\nput,5000,0.5,\nput,5000,0.5,american\n"
AS_OF = "2027-01-04"


def _parameters(function):
    """Each parameter as its name, its kind and any default."""
    with contextlib.suppress(ValueError):
        found = inspect.signature(function).parameters.values()
        return [
            [p.name, p.kind.name, *[repr(p.default)] * (p.default is not p.empty)] for p in found if p.name[0] != "_"
        ]
    return []


def _attributes(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return sorted({name for name in (*dir(kind), *fields) if name[0] != "_"} - set(dir(ValueError)))


def interface():
    named = {name: getattr(gp, name) for name in gp.__all__} | {f"plot.{n}": getattr(plot, n) for n in plot.__all__}
    results = {type(value).__name__: type(value) for value in values().values()}
    commands = typer.main.get_command(cli.application()).commands
    return {
        "parameters": {name: _parameters(value) for name, value in named.items()},
        "attributes": {name: _attributes(kind) for name, kind in (named | results).items() if inspect.isclass(kind)},
        "modules": {name: [value.__module__, value.__name__] for name, value in (named | results).items()},
        "flags": {name: sorted(flag for each in own.params for flag in each.opts) for name, own in commands.items()},
    }


def capped(spot, state, terms):
    return np.minimum(spot, terms.cap)


def values():
    """One of each public value and result that the release on the path has."""
    market, model = gp.Market(100, gp.Curve([0.5, 1], [0.03, 0.04]), 0, [gp.CashDividend(0.3, 1)]), gp.BlackScholes(0.2)
    calls = gp.Option("call", np.linspace(80, 120, 5), [[0.5], [1]])
    quotes = gp.price(calls, flat := gp.Market(100, 0.03), model, greeks=True)
    found = {"market": market, "model": model, "calls": calls, "result": quotes}
    found |= {
        "implied": gp.implied_vol([1, 30], gp.Option("call", 80, 1), flat),
        "dividend": gp.ProportionalDividend(1, 0),
    }
    found |= {"calibration": gp.calibrate(gp.CEV, calls, flat, quotes.price), "cev": gp.CEV(2, 0.5)}
    found |= {"solution": gp.solve(gp.Option("put", 100, 1), flat, model, gp.PDE(8, 2)), "pde": gp.PDE(8, 2)}
    found |= {"heston": gp.Heston(0.04, 1, 0.04, 0.3, -0.5), "band": gp.UncertainVol(0.1, 0.2), "tree": gp.Tree()}
    found |= {"paths": gp.MonteCarlo(100), "analytic": gp.Analytic(), "digital": gp.Digital(2), "asian": gp.Asian(4)}
    found |= {"lookback": gp.Lookback(), "in": gp.KnockIn(80), "out": gp.KnockOut(120, True), "curve": market.rate}
    found |= {"errors": gp.InvalidInput("a"), "unsupported": gp.Unsupported("b"), "backend": gp.BackendError("c")}
    found["cash"] = market.dividends[0]
    if VERSION != "0.1":
        surface = gp.Surface([0.5, 1], [80, 100, 120], [[0.26, 0.2, 0.18], [0.25, 0.21, 0.19]])
        surface.vol(90, 1)  # which fills its caches
        found |= {"surface": surface, "local": gp.LocalVol(surface), "risk": gp.risk(calls, flat, model)}
        found |= {"merton": gp.Merton(0.2, 1, -0.1, 0.1), "bates": gp.Bates(0.04, 1, 0.04, 0.3, -0.5, 1, -0.1, 0.1)}
        found |= {"two": gp.Correlated([model] * 2, 0.5), "basket": gp.Basket([1, -1]), "worst": gp.WorstOf()}
        found |= {"best": gp.BestOf(), "note": gp.Autocallable([0.5, 1], 100, 0.04, 0.7, 1, 0.6)}
        found |= {"script": gp.Script(capped, [1], terms={"cap": 110})}
        found |= {"fit": gp.fit_surface(gp.Option("call", 100, 30), flat, 65)}
        found |= {"chain": gp.read_chain(EXAMPLES / "chain.csv", imply_forwards=True)}
    if hasattr(gp, "Forward"):
        found |= {"forward": gp.Forward(100, 1), "quanto": gp.Quanto(0.05, 0.1, 0.3)}
    if hasattr(gp, "SABR"):
        found |= {"sabr": gp.SABR(2, 0.5, 0.6, -0.4), "levered": gp.StochasticLocalVol(surface, found["heston"], 0.5)}
    return found


def _run(*arguments):
    with contextlib.suppress(SystemExit):
        cli.application()(list(map(str, arguments)))


def record():
    folder = HERE / VERSION
    folder.mkdir(exist_ok=True)
    parts = (
        f"{json.dumps(part)}: {{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in own.items()) + "\n}"
        for part, own in interface().items()
    )
    (folder / "interface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")
    pickles = {}
    for name, value in values().items():
        with contextlib.suppress(TypeError):  # it counts only if the release could load it too
            pickles[name] = pickle.dumps(pickle.loads(pickle.dumps(value, 4)), 4)
    pickles.pop("chain", None)  # its tables are in Polars's own format, which Polars does not keep
    (folder / "values.pickle").write_bytes(pickle.dumps(pickles, 4))
    (folder / "book.csv").write_text(BOOK)
    for suffix in ("csv", "tsv", "xlsx", "parquet"):
        _run("price", folder / "book.csv", "--as-of", AS_OF, "--greeks", "-o", folder / f"priced.{suffix}")
    (folder / "book.csv").write_text(ON_FITS)
    for command in ("surface", "calibrate") if VERSION != "0.1" else ():
        fits, priced = folder / f"{command}.json", folder / f"on_{command}.csv"
        _run(command, EXAMPLES / "chain.csv", "--imply-forwards", "--save", fits, "-o", priced)
        _run("price", folder / "book.csv", "--as-of", AS_OF, "--market", fits, "-o", priced)
    if "levered" in pickles:  # version 2 of the format, with a model beside a surface
        fit, saved = gp.fit_surface(gp.read_chain(EXAMPLES / "chain.csv", imply_forwards=True)), folder / "saved.json"
        expiries, strikes = np.array([0.25, 1]), np.geomspace(2500, 9000, 15)
        coarse = gp.Surface(expiries, strikes, fit.surface.vol(strikes, expiries[:, None]))
        model = gp.StochasticLocalVol(coarse, values()["heston"], 0.5)
        gp.save_market(saved, {"EXM": (fit.market, model, "USD")}, as_of=AS_OF)
        _run("price", folder / "book.csv", "--as-of", AS_OF, "--market", saved, "-o", folder / "on_saved.csv")
    (folder / "book.csv").unlink()


if __name__ == "__main__":
    from tests.released import record as module  # so that a pickled function is not `__main__`'s

    module.record()
