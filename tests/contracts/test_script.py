import pickle
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

import gpupricer as gp
from gpupricer.backends import compiler
from gpupricer.engines.montecarlo import least_squares
from gpupricer.engines.montecarlo.numpy_forms.philox import Draws

MARKET, FLAT, HESTON = gp.Market(100, 0.05, 0.01), gp.BlackScholes(0.25), gp.Heston(0.05, 1.5, 0.06, 0.5, -0.6)
MONTHS, WEEKS = np.arange(1, 13) / 12, np.arange(1, 53) / 52


def watch(spot, state, terms):
    state.alive &= spot > terms.barrier


def call_if_alive(spot, state, terms):
    return state.alive * np.maximum(spot - terms.strike, 0)


def cliquet(spot, state, terms):
    gain = np.clip(spot / state.last - 1, terms.floor, terms.cap)
    state.last = spot
    return terms.notional * gain


def put(spot, state, terms):
    return np.maximum(terms.strike - spot, 0)


BARRIER = gp.Script(
    watch,
    WEEKS,
    at_expiry=call_if_alive,
    state={"alive": True},
    terms={"barrier": [[80], [90]], "strike": [95, 100, 110]},
)
CLIQUET = gp.Script(
    cliquet, [0.25, 0.5, 0.75, 1], state={"last": 100}, terms={"floor": 0, "cap": [0.03, 0.05], "notional": 100}
)


@pytest.mark.parametrize(
    "model", [FLAT, gp.CEV(2.5, 0.5), HESTON, gp.Merton(0.2, 2, -0.1, 0.1)], ids=lambda model: type(model).__name__
)
def test_a_scripted_barrier_is_the_built_in_one_on_the_same_seed(model, backend):
    market = gp.Market(100, gp.Curve([0.3, 2], [0.02, 0.05]), 0.01, [gp.CashDividend(0.41, 2)])
    option = gp.Option("call", [95, 100, 110], 1, lower=gp.KnockOut([[80], [90]]), monitoring=52)
    ours, theirs = (gp.price(each, market, model, gp.MonteCarlo(600, seed=5)) for each in (BARRIER, option))
    np.testing.assert_allclose([ours.price, ours.error], [theirs.price, theirs.error], rtol=0, atol=1e-10)


def test_a_scripted_asian_is_the_built_in_one_on_sobol_points(backend):
    def add(spot, state, terms):
        state.total += spot

    script = gp.Script(
        add, MONTHS, at_expiry=lambda _, state, __: np.maximum(state.total / 12 - 97, 0), state={"total": 0}
    )
    method = gp.MonteCarlo(8192, sampler="sobol", control_variate=False)
    ours, theirs = (
        gp.price(each, MARKET, FLAT, method) for each in (script, gp.Option("call", 97, 1, payoff=gp.Asian(12)))
    )
    assert ours.price == pytest.approx(theirs.price, abs=1e-10)


def _cliquet_by_formula(spot=100.0, vol=0.25, rate=0.05, elapsed=0.0):
    """Each period is a call spread, the first on today's spot and the others forward-starting."""

    def spread(spot, time):
        calls = gp.Option("call", [[100, 100], [103, 105]], time)
        return -np.diff(gp.price(calls, gp.Market(spot, rate, 0.01), gp.BlackScholes(vol)).price, axis=0)[0]

    return spread(spot, 0.25 - elapsed) + spread(100, 0.25) * np.exp(-rate * (np.arange(1, 4) / 4 - elapsed)).sum()


def test_a_cliquet_meets_tol_and_has_the_formulas_greeks():
    result = gp.price(CLIQUET, MARKET, FLAT, tol=5e-5, greeks=True)
    assert (result.status == "ok").all()
    assert (result.error <= 5e-3).all()
    np.testing.assert_allclose(result.price, _cliquet_by_formula(), atol=2 * result.error.max())
    for greek, name, at in (
        ("delta", "spot", 100),
        ("vega", "vol", 0.25),
        ("rho", "rate", 0.05),
        ("theta", "elapsed", 0),
    ):
        slope = (_cliquet_by_formula(**{name: at + 1e-4}) - _cliquet_by_formula(**{name: at - 1e-4})) / 2e-4
        np.testing.assert_allclose(getattr(result, greek), slope, rtol=0.03, atol=0.03 * (greek != "delta"))


def _autocall(spot, state, terms):
    level = spot / terms.initial
    pays = state.alive & (level >= terms["coupon barrier"])
    paid = np.where(pays, terms.coupon * (state.missed + 1), 0)
    state.missed = np.where(pays, 0, state.missed + 1)
    called = state.alive & (level >= terms.call_barrier) & terms.callable
    state.alive = state.alive & ~called
    state.low = np.minimum(state.low, spot)
    return paid + called


def _redeem(spot, state, terms):
    return state.alive * np.where(state.low < terms.protection, np.minimum(spot / terms.initial, 1), terms.call_barrier)


class _Names(SimpleNamespace):
    __getitem__ = SimpleNamespace.__getattribute__


def _by_plain_numpy(script, spot, vol, paths, seed):
    """Calls the script's own functions on arrays of the same paths."""
    normals = Draws(np.arange(paths, dtype=np.uint32), 0, seed, np.dtype(float)).normals("PRICING")
    spot, total = np.full((paths, 1), spot), 0
    state = _Names(**{name: np.broadcast_to(value, (paths, np.size(value))) for name, value in script.state.items()})
    for k, (time, dt) in enumerate(zip(script.dates, np.diff(script.dates, prepend=0), strict=True)):
        spot = spot * np.exp((0.04 - vol**2 / 2) * dt + vol * dt**0.5 * next(normals)[:, None])
        terms = _Names(**script.terms, **{name: values[k] for name, values in script.by_date.items()})
        total = total + np.exp(-0.05 * time) * script.on_date(spot, state, terms)
    return (total + np.exp(-0.05 * time) * script.at_expiry(spot, state, terms)).mean(axis=0)


@pytest.mark.parametrize("seed", range(6))
def test_a_note_equals_its_own_functions_on_arrays(seed, backend):
    rng = np.random.default_rng(seed)
    count, spot, vol = rng.integers(1, 15), 10 ** rng.uniform(-2, 4), rng.uniform(0.1, 0.6) * (seed > 0)
    note = gp.Script(
        _autocall,
        np.cumsum(rng.uniform(0.02, 0.4, count)),
        at_expiry=_redeem,
        state={"alive": True, "missed": rng.integers(0, 3, 4), "low": np.inf},
        terms={
            "initial": spot * rng.uniform(0.9, 1.1, 4),
            "coupon barrier": 0.8,
            "protection": spot * rng.uniform(0.5, 1, 4),
        },
        by_date={
            "coupon": rng.uniform(0, 0.05, count),
            "call_barrier": np.linspace(1.1, 0.9, count),
            "callable": rng.random(count) < 0.7,
        },
    )
    result = gp.price(
        note, gp.Market(spot, 0.05, 0.01), gp.BlackScholes(vol), gp.MonteCarlo(700, antithetic=False, seed=seed)
    )
    np.testing.assert_allclose(result.price, _by_plain_numpy(note, spot, vol, 700, seed), rtol=1e-12)


UNARY = """negative positive absolute fabs sign rint floor ceil trunc square reciprocal sqrt cbrt exp exp2 expm1 log
log2 log10 log1p sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh isnan isinf isfinite round"""
BINARY = """add subtract multiply divide power maximum minimum fmax fmin hypot copysign heaviside logaddexp less
greater_equal equal not_equal logical_and logical_xor isclose"""
FUNCTIONS = [
    *(lambda x, y, name=name: getattr(np, name)(x) for name in UNARY.split()),
    *(getattr(np, name) for name in BINARY.split()),
    *(lambda x, y, f=f: f(x) for f in (special.ndtr, special.erf, special.erfc, special.expit)),
    *(lambda x, y, f=f: f(np.clip(x, -9, 9), 0.75) for f in (np.mod, np.fmod, np.floor_divide)),
    lambda x, y: x**3 + x**-2,
    lambda x, y: ((x > 0) + (y > 0)) * 2 + (x > y).astype(float),
    lambda x, y: np.interp(x, [-1, 0.5, 2], [3, -1, 4]),
    lambda x, y: np.polyval([2, -1, 0.5], x) + np.ones_like(y),
    lambda x, y: np.select([x > 1, y > 1], [y, x], -3),
]


def _every_function(spot, state, terms):
    """The state makes the arguments differ by path, as far as the tracer knows."""
    value = np.select([terms.which == k for k in range(len(FUNCTIONS))], [1.0 * f(state.x, state.y) for f in FUNCTIONS])
    return np.where(np.isnan(value), -777, np.clip(value, -1e6, 1e6))


def test_every_function_gives_what_numpy_gives(backend):
    x = np.array([-7.3, -2.5, -1, -0.3, 0, 1e-9, 0.5, 1, 1.5, 3, 11.2, 0.7, 2, -2])[:, None]
    y = np.array([2, -3, 0.5, 1.7, 0, -1, 0.5, 4.2, -np.inf, 0, np.inf, -0.4, 2, 3])[:, None]
    which = np.arange(len(FUNCTIONS))
    script = gp.Script(None, [1], at_expiry=_every_function, state={"x": x, "y": y}, terms={"which": which})
    with np.errstate(all="ignore"):
        expected = _every_function(None, SimpleNamespace(x=x, y=y), SimpleNamespace(which=which))
    np.testing.assert_allclose(gp.price(script, gp.Market(1), FLAT, gp.MonteCarlo(4)).price, expected, 1e-12, 1e-14)


@pytest.mark.parametrize("model", [FLAT, HESTON, gp.BlackScholes(0)], ids=["flat", "heston", "no_vol"])
def test_scripted_exercise_is_just_below_the_grids_price(model):
    market = replace(MARKET, dividends=[gp.ProportionalDividend(0.45, 0.03)])
    script = gp.Script(None, MONTHS, exercise=put, terms={"strike": [90, 115]})
    result, grid = (gp.price(each, market, model) for each in (script, gp.Option("put", [90, 115], 1, exercise=MONTHS)))
    assert (result.price <= grid.price + 2 * result.error + 1e-12).all()
    assert (result.price >= 0.993 * grid.price - 2 * result.error).all()


def test_exercise_weighs_the_payments_that_it_gives_up(backend, monkeypatch):
    """A put whose holder pays a fee on each date, and gets all the fees still to come by exercising, is the put less
    all the fees. The state is a count of dates."""
    monkeypatch.setattr(least_squares, "TRAINING_PATHS", 2**14)
    discounts = np.exp(-0.05 * MONTHS)
    left = (discounts.sum() - discounts.cumsum()) / discounts

    def charge(spot, state, terms):
        state.count += 1
        return -0.4 * state.count / terms.number

    def leave(spot, state, terms):
        return put(spot, state, terms) - 0.4 * terms.left

    by_date = {"left": left, "number": np.arange(1, 13)}
    script = gp.Script(charge, MONTHS, exercise=leave, state={"count": 0}, terms={"strike": 110}, by_date=by_date)
    result = gp.price(script, MARKET, FLAT, gp.MonteCarlo(2**16))
    true = gp.price(gp.Option("put", 110, 1, exercise=MONTHS), MARKET, FLAT).price - 0.4 * discounts.sum()
    assert true - 0.08 - 2 * result.error < result.price < true + 2 * result.error


def test_an_american_asian_is_near_its_published_value():
    """Longstaff and Schwartz (2001), table 3: 8.658 by finite differences, with 100 dates a year."""

    def average(spot, state, terms):
        state.integral += (state.last + spot) / 200
        state.last = spot

    def pays(spot, state, terms):
        return np.where(terms.time >= 0.25, np.maximum(state.integral / (0.25 + terms.time) - 100, 0), 0)

    times = np.arange(1, 201) / 100
    script = gp.Script(average, times, exercise=pays, state={"integral": 25, "last": 100}, by_date={"time": times})
    result = gp.price(script, gp.Market(100, 0.06), gp.BlackScholes(0.2), gp.MonteCarlo(2**17))
    assert result.price == pytest.approx(8.658, abs=0.12)


def test_new_terms_dates_and_constants_compile_nothing(monkeypatch):
    def capped(cap):
        return lambda spot, state, terms: np.minimum(spot, cap) * terms.size

    gp.price(gp.Script(capped(117.5), [1], terms={"size": 3}), MARKET, FLAT, gp.MonteCarlo(4))
    monkeypatch.setattr(compiler.Compiler, "load", None)
    result = gp.price(gp.Script(capped(0.125), MONTHS, terms={"size": [1, 2]}), gp.Market(100), FLAT, gp.MonteCarlo(4))
    np.testing.assert_allclose(result.price, [1.5, 3])


def test_no_text_or_number_of_the_users_reaches_the_source():
    name = '*/ #include "secret"'

    def secret(spot, state, terms):
        state[name] += terms[name] * spot + 12345.678

    script = gp.Script(secret, [1], exercise=lambda _, state, __: state[name], state={name: 0}, terms={name: 1})
    assert not re.search("secret|12345|include", script._payoff(0).traced(True).program.source)


def _with_if(spot, state, terms):
    if spot > 100:
        return 1
    return 0


def _too_long(spot, state, terms):
    while True:
        spot = np.sqrt(spot)


@pytest.mark.parametrize(
    ("function", "lines_down", "reason"),
    [
        (_with_if, 1, r"`if spot > 100:`.*np\.where"),
        (lambda spot, state, terms: max(spot - 100, 0), 0, r"np\.maximum"),
        (lambda spot, state, terms: float(spot), 0, "not math's"),
        (lambda spot, state, terms: terms.strik, 0, "terms has no 'strik': it has strike"),
        (lambda spot, state, terms: setattr(state, "lats", spot), 0, "state has no 'lats': it has last"),
        (lambda spot, state, terms: setattr(terms, "strike", spot), 0, "cannot be changed"),
        (lambda spot, state, terms: spot - np.array([90, 100]), 0, "give it in terms"),
        (lambda spot, state, terms: np.mean(spot), 0, "np.mean is not among"),
        (lambda spot, state, terms: np.add.accumulate(spot), 0, "one path at a time"),
        (lambda spot, state, terms: np.max([spot, state.last]), 0, "cannot go into a list"),
        (lambda spot, state, terms: special.gamma(spot), 0, "gamma is not among"),
        (lambda spot, state, terms: ~state.last, 0, "need True or False"),
        (lambda spot, state, terms: state.last[0], 0, "no index"),
        (lambda spot, state, terms: (spot, 1), 0, "returns a tuple"),
        (lambda spot, state, terms: "100", 0, "is not a number"),
        (lambda spot, state, terms: 1 / 0, 0, "ZeroDivisionError"),
        (lambda spot: spot, 0, "takes 1 positional argument"),
        (_too_long, 2, "past the limit of"),
    ],
)
def test_a_mistake_is_told_with_its_line(function, lines_down, reason):
    line = function.__code__.co_firstlineno + lines_down
    with pytest.raises(gp.InvalidInput, match=rf"on_date, line {line} of .*test_script.py.*{reason}"):
        gp.Script(function, [1], state={"last": 100}, terms={"strike": 1})


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"dates": [0, 1]}, r"dates\[0\] is 0.0"),
        ({"dates": [0.5, 0.5]}, r"dates\[1\] is 0.5, but must be later than 0.5"),
        ({"dates": []}, "sequence of 1 to"),
        ({"state": {"last": np.nan}}, r"state\['last'\] is nan"),
        ({"state": {"last": [1, 2, 3]}}, r"state\['last'\] has shape \(3,\) and terms\['cap'\] has shape \(2,\)"),
        ({"by_date": {"coupon": [1, 2]}}, "but there are 4 dates"),
        ({"by_date": {"cap": [1, 2, 3, 4]}}, "in both"),
        ({"terms": [1]}, "must be Mapping"),
        ({"on_date": None}, "pays nothing"),
        ({"at_expiry": 3}, "must be a function"),
        ({"exercise": cliquet}, "only on_date changes the state"),
    ],
)
def test_a_bad_argument_is_named(changes, reason):
    with pytest.raises(gp.InvalidInput, match=reason):
        replace(CLIQUET, **changes)


@pytest.mark.parametrize("vol", [0, 0.3])
def test_a_nan_on_any_path_is_refused_and_not_dropped_by_a_maximum(vol, backend):
    script = gp.Script(lambda spot, *_: np.maximum(np.minimum(np.log(spot - 105), 5), 0), [1])
    with pytest.raises(gp.Unsupported, match="pays NaN"):
        gp.price(script, MARKET, gp.BlackScholes(vol), gp.MonteCarlo(512))


def test_only_a_script_without_bound_is_refused_at_a_wild_volatility():
    wild = gp.BlackScholes(3.5)
    assert np.isfinite(gp.price(CLIQUET, MARKET, wild, gp.MonteCarlo(512)).price).all()
    with pytest.raises(gp.Unsupported, match="miss this payoff's tail"):
        gp.price(replace(CLIQUET, terms={"floor": 0, "cap": np.inf, "notional": 1}), MARKET, wild)


def test_what_has_no_paths_refuses_a_script():
    with pytest.raises(gp.Unsupported, match="use 'mc'"):
        gp.price(CLIQUET, MARKET, FLAT, gp.PDE())
    with pytest.raises(gp.Unsupported, match="no method prices"):
        gp.price(CLIQUET, MARKET, gp.UncertainVol(0.1, 0.2))
    with pytest.raises(gp.InvalidInput, match="must be Option"):
        gp.implied_vol(5, CLIQUET, MARKET)


def test_a_trade_alone_has_its_price_in_a_batch_and_after_pickling():
    markets, method = gp.Market([[[100]], [[104]]], 0.05), gp.MonteCarlo(1000)
    alone = pickle.loads(pickle.dumps(replace(BARRIER, terms={"barrier": 90, "strike": 110})))
    assert (
        gp.price(BARRIER, markets, FLAT, method).price[1, 1, 2]
        == gp.price(alone, gp.Market(104, 0.05), FLAT, method).price
    )


@pytest.mark.parametrize("role", ["on_date", "at_expiry", "exercise"])
@pytest.mark.parametrize("values", [lambda: range(99), lambda: [0] * 11 + [1] * 88, lambda: [5] + [7] * 98])
def test_a_function_that_reads_a_python_counter_is_refused(role, values):
    coupons = iter(values())
    functions = {"on_date": None, role: lambda spot, state, terms: spot * next(coupons)}
    with pytest.raises(gp.InvalidInput, match=rf"{role}, line .*did different things.*by_date"):
        gp.Script(dates=np.arange(1, 25) / 12, **functions)


def test_a_state_that_a_random_number_sets_is_refused_but_a_constant_nan_is_not():
    random = np.random.default_rng(0)

    def noisy(spot, state, terms):
        state.last = spot * random.normal()

    with pytest.raises(gp.InvalidInput, match="did different things"):
        gp.Script(noisy, [1], at_expiry=lambda _, state, __: state.last, state={"last": 0})
    script = gp.Script(lambda spot, *_: np.where(spot > 0, 2, float("nan")), [1])
    assert gp.price(script, gp.Market(100), gp.BlackScholes(0)).price == 2
