"""Small public calls that between them reach every build of the catalogue. Each backend must give NumPy's results."""

from functools import partial

import numpy as np

import gpupricer as gp
from gpupricer.base.arrays import to_host
from gpupricer.contracts.kinds import kind_of
from gpupricer.engines.analytic.toolkit import KernelToolkit
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import least_squares
from gpupricer.engines.pde.plan import Plan, Sharing
from gpupricer.engines.pde.solver import Solver
from gpupricer.trades.local_vol import with_runner
from gpupricer.valuation import table_error
from gpupricer.valuation.broadcast import broadcast
from gpupricer.volatility import leverage

MARKET = gp.Market(100, 0.05, 0.02)
PAYING = gp.Market(100, 0.05, 0.01, [gp.CashDividend(0.3, 2), gp.ProportionalDividend(0.6, 0.02)])
FLAT, SKEWED, BAND = gp.BlackScholes(0.25), gp.CEV(2.5, 0.5), gp.UncertainVol(0.15, 0.3)
HESTON = gp.Heston(0.04, 1.0, 0.05, 0.9, -0.6)
JUMPING = gp.Merton(0.2, 2.5, -0.08, 0.15)
SMILE = gp.LocalVol(gp.Surface([0.1, 0.8], [70, 90, 100, 130], [[0.33, 0.25, 0.22, 0.2], [0.31, 0.26, 0.24, 0.21]]))
SABR = gp.SABR(1.0, 0.7, 0.8, -0.5)
LEVERED = gp.StochasticLocalVol(gp.Surface([0.8], [70, 100, 130], [[0.3, 0.24, 0.22]]), HESTON, 0.6)
STRIKES = np.array([92.0, 100.0, 113.0])
KIKO = {"lower": gp.KnockIn(88), "upper": gp.KnockOut(135), "rebate": 1.5}
SCHEMES = {
    "exact": (FLAT, "exact"),
    "euler": (SKEWED, "euler"),
    "heston_euler": (HESTON, "euler"),
    "qe": (HESTON, "qe"),
    "local": (SMILE, "euler"),
    "sabr": (SABR, "euler"),
    "leverage": (LEVERED, "qe"),
}


def _price(*arguments, backend, **settings):
    result = gp.price(*arguments, backend=backend, **settings)
    greeks = [result.delta, result.gamma, result.vega / 100] if settings.get("greeks") else []
    return np.array([result.price, np.nan_to_num(result.error), *greeks]) / 100


def _vols(count):
    return gp.BlackScholes(np.linspace(0.1, 0.5, count))


def _formulas():
    strikes = np.linspace(70, 130, 261)  # more than two blocks, and no multiple of a warp
    for name, terms in {"plain": {}, "barrier": {"lower": gp.KnockOut(90), "rebate": 2}, "kiko": KIKO}.items():
        yield f"closed_form-{name}", partial(_price, gp.Option("call", strikes, 1, **terms), MARKET, FLAT)
    yield "american", partial(_price, gp.Option("put", 100, 1, exercise="american"), MARKET, _vols(35))
    surface = gp.Option("call", STRIKES, np.linspace(0.1, 2, 9)[:, None])
    yield "fourier", partial(_price, surface, MARKET, HESTON)
    yield "fourier-greeks", partial(_price, surface, MARKET, HESTON, greeks=True)
    yield "fourier-jumps", partial(_price, surface, MARKET, JUMPING, greeks=True)
    averages = gp.Option("put", STRIKES, 1, payoff=gp.Asian([[3], [5]], "geometric"))
    yield "fourier-averages", partial(_price, averages, MARKET, gp.Bates(0.04, 1.0, 0.05, 0.5, -0.6, 1.5, -0.08, 0.15))
    watched = gp.Option([["call"], ["put"]], STRIKES, 1, monitoring=[5, 9, 30], **KIKO)
    yield "convolve-barriers", partial(_price, watched, PAYING, FLAT)
    yield "convolve-asian", partial(_price, gp.Option("call", STRIKES, 1, payoff=gp.Asian(7)), MARKET, _vols(3))
    lookback = gp.Option([["call"], ["put"]], STRIKES, 1, payoff=gp.Lookback(), monitoring=6)
    yield "convolve-lookback", partial(_price, lookback, MARKET, FLAT)
    yield "convolve-wide", partial(_price, gp.Option("put", 100, 3, payoff=gp.Asian(3)), MARKET, gp.BlackScholes(0.7))
    yield "forward-line", partial(_ladder, SKEWED, {"lower": gp.KnockOut(80), "monitoring": 2})
    yield "forward-local", partial(_ladder, SMILE, {"lower": gp.KnockOut(80)})
    yield "forward-plane", partial(_ladder, HESTON, {"lower": gp.KnockOut(80)})
    yield "forward-levered", partial(_ladder, LEVERED, {"lower": gp.KnockOut(80)})
    yield "special", _special
    yield "implied", lambda backend: gp.implied_vol(38, gp.Option("call", strikes, 1), MARKET, backend=backend).vol


def _ladder(model, barrier, backend):
    """On the coarsest grid alone, and by hand, since a GPU takes it only for hundreds of strikes."""
    trades = broadcast(gp.Option("call", STRIKES, 1, rebate=2, **barrier), MARKET, model)[0]
    job = Job.of(1e-2, False, "float64", backend, 1)
    with np.errstate(all="ignore"):
        plan = Plan(with_runner(trades.moved_to(job.backend.xp), job), kind_of(trades), gp.PDE(), job, Sharing.STRIKES)
        return 100 * to_host(Solver(plan).solve(rows := job.backend.xp.arange(trades.size), 0 * rows)[0])


def _special(backend):
    """Only a device's formulas call these, so they are reached by hand."""
    rng, tools = np.random.default_rng(0), KernelToolkit(Job.of(None, False, "float64", backend, 1))
    centre, k = 10 ** rng.uniform(-3, 5.5, 150), 10 ** rng.uniform(-1.5, 3, 150)
    x = np.maximum(centre + k + 3 * rng.normal(size=150) * np.sqrt(2 * k + 4 * centre), 0)
    z = np.append(rng.normal(size=40) * 12, [0, np.inf, np.nan])
    chi_square, log_normal = (
        tools._special("NONCENTRAL_CHI_SQUARE_CDF", 1, x, k, centre),
        tools._special("LOG_NORMAL_CDF", 1, z, z, z),
    )
    return np.append(100 * to_host(chi_square), to_host(log_normal))


def _simulations(dtype):
    for name, (model, scheme) in SCHEMES.items():
        run = partial(_price, dtype=dtype)
        method = gp.MonteCarlo(1302, 5, scheme, seed=2**40 + 1)
        yield f"paths-{name}", partial(run, gp.Option("call", STRIKES, 1, **KIKO), PAYING, model, method)
    skewed = gp.Option("put", STRIKES, 0.05, lower=gp.KnockOut(95), upper=gp.KnockOut(104), payoff=gp.Lookback())
    if dtype == "float64":
        yield "paths-skewed", partial(run, skewed, MARKET, HESTON, gp.MonteCarlo(300))
    yield "paths-jumps", partial(run, gp.Option("call", STRIKES, 1, **KIKO), PAYING, JUMPING, gp.MonteCarlo(1302, 3))
    lookback = gp.Option("put", STRIKES, 1, upper=gp.KnockOut(140), payoff=gp.Lookback())
    yield (
        "paths-lookback",
        partial(run, lookback, PAYING, FLAT if dtype == "float32" else SKEWED, gp.MonteCarlo(302, 5)),
    )
    discrete = gp.Option("put", 100, 1, lower=gp.KnockOut(85), rebate=1, monitoring=7)
    yield "paths-many-trades", partial(run, discrete, MARKET, _vols(19), gp.MonteCarlo(37, antithetic=False))
    dying = gp.Option("call", 100, 1, lower=gp.KnockOut(97), rebate=1, monitoring=70)
    yield "paths-refilled", partial(run, dying, MARKET, FLAT, gp.MonteCarlo(600, 150, antithetic=dtype == "float32"))
    yield "paths-one-trade", partial(run, discrete, MARKET, FLAT, gp.MonteCarlo(9001, antithetic=False))
    asian = gp.Option("call", STRIKES, 1, payoff=gp.Asian(3))
    yield "paths-sobol", partial(run, asian, MARKET, FLAT, gp.MonteCarlo(8192, antithetic=False, sampler="sobol"))


def _payoffs():
    seasoned = {"past_fixings": 2, "past_average": 97}
    for payoff in (gp.Digital(50), gp.Asian(3, **seasoned), gp.Asian(3, "geometric", **seasoned), gp.Lookback(True)):
        option, name = gp.Option([["call"], ["put"]], STRIKES, 1, payoff=payoff), payoff._payoff().name
        yield f"paths-{name}-float32", partial(_price, option, MARKET, FLAT, gp.MonteCarlo(302), dtype="float32")


def _note(spot, state, terms):
    gain = np.tanh(np.log(spot / state.last)) ** 2 + np.floor(spot / 10) / 100 + np.arctan(np.sin(spot)) / 100
    state.last, state.alive = spot, state.alive & (spot > terms.barrier)
    return state.alive * gain * terms.size


def _scripts():
    terms = {"state": {"last": 100, "alive": True}, "terms": {"barrier": [80, 90]}, "by_date": {"size": [10, 20, 30]}}
    note, method = partial(gp.Script, _note, [0.2, 0.5, 1], **terms), gp.MonteCarlo(300)
    yield "script-float32", partial(_price, note(), PAYING, FLAT, method, dtype="float32")
    yield "script-exercise", partial(_price, note(exercise=lambda spot, *_: spot / 25), PAYING, FLAT, method)


def _least_squares():
    for name, (model, scheme) in SCHEMES.items():
        option = gp.Option("put", 105, 1, exercise=[0.3, 0.6])
        sampler = "sobol" if model in (HESTON, SABR, LEVERED) else "pseudo"
        method = gp.MonteCarlo(600, 3, scheme, sampler=sampler)
        yield f"least_squares-{name}", partial(_price, option, MARKET, JUMPING if model is FLAT else model, method)
    kept = partial(gp.simulate, PAYING, HESTON, [0.3, 1], gp.MonteCarlo(301, 4))
    yield "simulate", lambda backend: to_host(kept(backend=backend)) / 100


def _several():
    five, method = ([MARKET] * 5, gp.Correlated([HESTON] * 5, 0.3)), gp.MonteCarlo(300, 2)
    best = partial(gp.Option, "call", expiry=0.2, on=gp.BestOf(np.linspace(0.95, 1.05, 5)))
    watched = best(STRIKES, upper=gp.KnockOut(130))
    yield "assets-barrier-float32", partial(_price, watched, [PAYING] * 5, five[1], method, dtype="float32")
    yield "assets-exercise", partial(_price, best(100, exercise=[0.1]), *five, method)
    notes = gp.Autocallable([[0.3, 1], [0.5, 0.9]], [100, 95, 105], 5, 0.8, [1, 0.9], 0.7, memory=True)
    three = [PAYING, MARKET, MARKET], gp.Correlated([FLAT] * 3, 0.5)
    yield "assets-notes-float32", partial(_price, notes, *three, gp.MonteCarlo(600), dtype="float32")


def _risk(*arguments, backend, **settings):
    found = gp.risk(*arguments, backend=backend, **settings)
    return np.concatenate([np.ravel(slopes) for slopes in found.gradient.values()]) / 1000


def _risks():
    barrier = gp.Option("call", [95, 105], 0.7, lower=gp.KnockOut(85), rebate=2)
    yield (
        "adjoint-local",
        partial(_risk, barrier, PAYING, SMILE, gp.MonteCarlo(138, 2)),
    )
    notes = gp.Autocallable([0.3, 1], [100, 95, 105], 5, 0.8, [1, 0.9], 0.7, memory=True)
    three = [MARKET] * 3, gp.Correlated([FLAT, JUMPING, FLAT], 0.5)
    yield (
        "adjoint-notes-float32",
        partial(_risk, notes, *three, gp.MonteCarlo(9, antithetic=False, sampler="sobol"), dtype="float32"),
    )
    line, curves = gp.PDE(70, 6), gp.Market(100, gp.Curve([0.2, 2], [0.03, 0.06]), 0.01, PAYING.dividends)
    yield (
        "transposed-american",
        partial(_risk, gp.Option(["put", "call"], 100, 1, exercise="american"), curves, SKEWED, line),
    )
    watched = {"lower": gp.KnockOut(85), "rebate": 2, "rebate_at": "expiry"}
    yield (
        "transposed-local",
        partial(_risk, gp.Option("call", 100, 1, window=(0.2, 0.7), **watched), curves, SMILE, line),
    )
    on_an_edge = gp.Option("put", STRIKES, 0.8, exercise="american")  # of the table: no later cell may be written to
    yield "transposed-local-edge", partial(_risk, on_an_edge, MARKET, SMILE, gp.PDE(40, 35))
    bermudan = gp.Option("put", 100, 1, exercise=[0.3, 0.5], monitoring=2, **watched)
    yield "transposed-bermudan", partial(_risk, bermudan, curves, FLAT, line)


def _solves(dtype, backend):
    solutions = []
    for count, size, matrices in ((1, 1, 1), (3, 2, 3), (37, 63, 1), (5, 64, 5), (133, 101, 133)):
        lower, diag, upper, rhs = np.random.default_rng(size).uniform(-1, 1, (4, count, size)).astype(dtype)
        solutions.append(
            gp.solve_tridiagonal(lower[:matrices], diag[:matrices] + 4, upper[:matrices], rhs, backend=backend)
        )
    return np.concatenate([x.ravel() for x in solutions])


def _grids(dtype):
    run, line, plane = partial(_price, dtype=dtype), gp.PDE(70, 6), gp.PDE(12, 3, 5)
    american = partial(gp.Option, expiry=1, exercise="american")
    yield "tridiagonal", partial(_solves, dtype)
    yield "pde-american", partial(run, american([["put"], ["call"]], 100), MARKET, _vols(5), line)
    yield "pde-wide", partial(run, american([["put"], ["call"]], 100), PAYING, FLAT, gp.PDE(500, 9))
    barrier = gp.Option("call", 100, 1, lower=gp.KnockOut(85), upper=gp.KnockOut(150), rebate=2, rebate_at="expiry")
    yield "pde-barrier", partial(run, barrier, PAYING, FLAT, gp.PDE(129, 6))
    window = gp.Option("call", 100, 1, lower=gp.KnockOut(90), rebate=1, window=(0.3, 0.7))
    yield "pde-window", partial(run, window, MARKET, FLAT, line)
    yield "pde-psor", partial(run, american("put", 100), MARKET, FLAT, gp.PDE(70, 6, exercise_solver="psor"))
    yield "pde-everything", partial(run, american("call", 100, **KIKO), PAYING, BAND, line)
    bermudan = gp.Option("put", 100, 1, exercise=[0.5], lower=gp.KnockOut(70), monitoring=2)
    yield "pde-bermudan", partial(run, bermudan, PAYING, SKEWED, line)
    two_markets = gp.Market(100, [[0.05], [0.4]], dividends=PAYING.dividends)
    yield "pde-local", partial(run, american(["put", "call"], 100), two_markets, SMILE, line)
    yield "pde-local-iterated", partial(run, american("call", 100, **KIKO), MARKET, SMILE, line)
    if dtype == "float64":
        yield "pde-jumps", partial(run, american("put", 100, **KIKO), PAYING, JUMPING, gp.PDE(70, 12))
        bates = gp.Bates(0.04, 1.0, 0.05, 0.9, -0.6, 1.5, -0.08, 0.15)
        yield "adi-jumps", partial(run, american("put", 100, **KIKO), PAYING, bates, gp.PDE(12, 8, 5))
        yield (
            "adi-jumps-european",
            partial(run, gp.Option("call", 100, 1, lower=gp.KnockOut(85)), MARKET, bates, gp.PDE(70, 8, 5)),
        )
        two = [MARKET] * 2, gp.Correlated([FLAT, gp.BlackScholes(0.3)], 0.4), gp.PDE(20, 40)
        yield "two-assets-american", partial(run, american(["call", "put"], 100, on=gp.WorstOf()), *two)
        watched = gp.Option("call", 100, 1, on=gp.WorstOf(), lower=gp.KnockOut(85), rebate=2)
        yield "two-assets-barrier", partial(run, watched, *two)
    yield "adi", partial(run, gp.Option("call", 100, [0.5, 1, 2], lower=gp.KnockOut(85)), MARKET, HESTON, plane)
    yield "adi-everything", partial(run, american("put", 100, **KIKO), PAYING, HESTON, plane)
    yield "adi-levered", partial(run, american("put", 100, lower=gp.KnockOut(80)), MARKET, LEVERED, plane)
    yield "adi-wide", partial(run, american("put", 100), MARKET, HESTON, gp.PDE(131, 2, 4, "craig_sneyd"))
    yield "tree", partial(run, american("put", 100), MARKET, _vols(5), gp.Tree("crr", 150))
    bermudan = gp.Option("put", STRIKES, 1, exercise=[0.3, 0.6])
    yield "tree-smooth", partial(run, gp.Option("put", 100, 1, exercise=[0.3, 0.6]), MARKET, FLAT, gp.Tree(), tol=0.1)
    yield "tree-trinomial", partial(run, bermudan, MARKET, FLAT, gp.Tree("kamrad_ritchken", 40))


WORKLOADS = dict([*_formulas(), *_payoffs(), *_scripts(), *_least_squares(), *_several(), *_risks()])
for precision in ("float64", "float32"):
    WORKLOADS |= {f"{name}-{precision}": run for name, run in (*_simulations(precision), *_grids(precision))}


def run_workload(name, backend, monkeypatch):
    monkeypatch.setattr(least_squares, "TRAINING_PATHS", 1024)
    monkeypatch.setattr(leverage, "GRIDS", ((8, 5, 1), (8, 6, 1)))  # the real ones take minutes under the sanitizers
    monkeypatch.setattr(leverage, "CELL_PARTS", 1)
    monkeypatch.setattr(table_error, "_of_leverage", lambda *_: 0.0)  # and so do the grids that measure their error
    return WORKLOADS[name](backend=backend)


def assert_matches_numpy(name, backend, monkeypatch):
    """To rounding, in shares of the spot."""
    expected = run_workload(name, "numpy", monkeypatch)
    assert np.isfinite(expected).mean() > 0.9  # two NaNs that agree prove nothing
    tolerance = 5e-6 if name.endswith("float32") else 1e-9
    np.testing.assert_allclose(run_workload(name, backend, monkeypatch), expected, rtol=0, atol=tolerance)
