"""Baskets, spreads, worst-of and best-of, against formulas, QuantLib, one asset, and published intervals."""

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import multivariate_normal, norm

import gpupricer as gp

PAIR = gp.Correlated([gp.BlackScholes(0.2), gp.BlackScholes(0.35)], 0.4)
MARKETS = [gp.Market(100, 0.04, 0.01), gp.Market(95, 0.04, 0.03)]
PATHS = gp.MonteCarlo(2**17)
SMILE = gp.LocalVol(gp.Surface([0.3, 1], [70, 90, 100, 130], [[0.33, 0.25, 0.22, 0.2], [0.31, 0.26, 0.24, 0.21]]))
HESTON = gp.Heston(0.05, 1.5, 0.04, 0.6, -0.7)


def assert_agree(found, expected, slack=0.0):
    """Within twice the half-width, or four deviations."""
    assert np.all(np.abs(found.price - expected) <= 2 * found.error + slack), (found.price, found.error, expected)


def by_quantlib(payoff, engine, right, strike):
    today, days = ql.Date(4, 1, 2027), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    processes = [
        ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(market.spot)),
            *(ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (market.dividend_yield, 0.04)),
            ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), model.vol, days)),
        )
        for market, model in zip(MARKETS, PAIR.models, strict=True)
    ]
    plain = ql.PlainVanillaPayoff(ql.Option.Call if right == "call" else ql.Option.Put, strike)
    option = ql.BasketOption(payoff(plain), ql.EuropeanExercise(today + 365))
    option.setPricingEngine(engine(processes))
    return option.NPV()


def choi(processes):
    return ql.ChoiBasketEngine(processes, ql.Matrix([[1, 0.4], [0.4, 1]]), 40)


@pytest.mark.parametrize(
    ("on", "payoff", "engine", "strike"),
    [
        (gp.WorstOf(), ql.MinBasketPayoff, lambda both: ql.StulzEngine(*both, 0.4), 90),
        (gp.BestOf(), ql.MaxBasketPayoff, lambda both: ql.StulzEngine(*both, 0.4), 110),
        (gp.Basket([0.3, 0.7]), lambda plain: ql.AverageBasketPayoff(plain, ql.Array([0.3, 0.7])), choi, 100),
        (gp.Basket([1, -1]), ql.SpreadBasketPayoff, choi, 4),
    ],
    ids=["worst", "best", "basket", "spread"],
)
def test_two_assets_have_a_formula_that_equals_quantlibs(on, payoff, engine, strike):
    option = gp.Option(["call", "put"], strike, 1, on=on)
    expected = [by_quantlib(payoff, engine, right, strike) for right in ("call", "put")]
    found = gp.price(option, MARKETS, PAIR)
    assert set(found.method) == {"analytic"}
    np.testing.assert_allclose(found.price, expected, atol=2e-5)
    assert_agree(gp.price(option, MARKETS, PAIR, PATHS, backend="numpy"), expected)


def test_the_worst_and_the_best_of_two_add_up_to_the_two():
    rng = np.random.default_rng(0)
    vols, spots = rng.uniform(0.02, 0.9, (2, 200)), 100 * np.exp(rng.normal(0, 0.4, (2, 200)))
    rights, expiries = rng.choice(["call", "put"], 200), 10 ** rng.uniform(-2, 1, 200)
    markets, models = [gp.Market(spot, 0.03) for spot in spots], [gp.BlackScholes(vol) for vol in vols]
    alone = sum(gp.price(gp.Option(rights, 100, expiries), *each).price for each in zip(markets, models, strict=True))
    for rho in (-1, -0.6, 0.999, 1):
        options = (gp.Option(rights, 100, expiries, on=on) for on in (gp.WorstOf(), gp.BestOf()))
        worst, best = (gp.price(option, markets, gp.Correlated(models, rho)) for option in options)
        assert np.all(np.abs(worst.price + best.price - alone) <= worst.error + best.error + 1e-9)
        np.testing.assert_allclose(worst.price + best.price, alone, atol=2e-4)


def test_each_asset_keeps_its_own_model_dividends_and_curves(backend):
    rate, paid = gp.Curve([0.3, 1], [0.01, 0.05]), [gp.CashDividend(0.4, 3), gp.ProportionalDividend(0.7, 0.02)]
    models = [HESTON, gp.CEV(2.5, 0.5), gp.Merton(0.2, 1.5, -0.1, 0.1), SMILE, gp.BlackScholes(0.3)]
    markets = [gp.Market(100 + k, rate, 0.01 * k, paid[: k % 3]) for k in range(5)]
    alone = [gp.price(gp.Option("put", 100, 1), *each).price for each in zip(markets, models, strict=True)]
    puts = gp.Option("put", 100, 1, on=gp.Basket(np.eye(5)))
    assert_agree(gp.price(puts, markets, gp.Correlated(models, 0.5), gp.MonteCarlo(2**14, 32)), alone, 0.02)


@pytest.mark.parametrize(
    "terms",
    [
        {"lower": gp.KnockOut(85), "rebate": 1},
        {"upper": gp.KnockIn(120), "monitoring": [0.2, 0.7]},
        {"payoff": gp.Asian(6)},
        {"payoff": gp.Digital(10)},
        {"payoff": gp.Lookback(), "monitoring": 5},
        {"exercise": [0.25, 0.5, 0.75]},
    ],
    ids=["barrier", "dated barrier", "asian", "digital", "lookback", "bermudan"],
)
def test_assets_that_move_as_one_are_one_asset(terms):
    market, model = gp.Market(100, 0.06), gp.BlackScholes(0.25)
    expected = gp.price(gp.Option("put", 105, 1, **terms), market, model).price
    for on in (gp.Basket([0.2, 0.3, 0.5]), gp.WorstOf([1, 1.1, 1.2])):
        option, method = gp.Option("put", 105, 1, on=on, **terms), gp.MonteCarlo(2**14, 16)
        assert_agree(gp.price(option, [market] * 3, gp.Correlated([model] * 3, 1), method, backend="numpy"), expected)


def test_a_worst_ofs_continuous_barrier_is_survived_by_every_independent_asset():
    survives = {"payoff": gp.Digital(1), "lower": gp.KnockOut(80)}
    alone = [
        gp.price(gp.Option("call", 1, 1, **survives), *each).price for each in zip(MARKETS, PAIR.models, strict=True)
    ]
    option = gp.Option("call", 1, 1, on=gp.WorstOf(), **survives)
    found = gp.price(option, MARKETS, gp.Correlated(PAIR.models, 0), gp.MonteCarlo(2**15), backend="numpy")
    assert_agree(found, np.prod(alone) * np.exp(0.04))


def test_fifty_assets_have_their_correlations_and_a_script_sees_them_on_its_first_axis():
    rng = np.random.default_rng(1)
    matrix, vols = np.corrcoef(rng.normal(size=(50, 30)) + rng.normal(size=30)), rng.uniform(0.1, 0.5, 50)  # singular
    script = gp.Script(lambda spot, *_: np.maximum(np.exp(np.mean(np.log(spot), axis=0)) - 100, 0), [1.0])
    model = gp.Correlated([gp.BlackScholes(vol) for vol in vols], matrix)
    vol = np.sqrt(vols @ matrix @ vols) / 50
    mean = gp.Market(100, 0.03, (np.mean(vols**2) - vol**2) / 2)
    expected = gp.price(gp.Option("call", 100, 1), mean, gp.BlackScholes(vol)).price
    assert_agree(gp.price(script, [gp.Market(100, 0.03)] * 50, model, PATHS), expected)


def test_a_script_may_keep_a_state_for_each_asset():
    def returns(spot, state, terms):
        gain = spot / [100, 95] / state.last - 1
        state.last = spot / [100, 95]
        return gain @ [1, 2] + np.all(gain > 0, axis=0)

    script = gp.Script(returns, [0.5, 1], state={"last": 1})
    drifts = np.array([0.03, 0.01]) / 2
    rises = multivariate_normal(cov=[[1, 0.4], [0.4, 1]]).cdf((drifts - [0.01, 0.030625]) / [0.2, 0.35] * 2**0.5)
    expected = (np.expm1(drifts) @ [1, 2] + rises) * np.exp([-0.02, -0.04]).sum()
    assert_agree(gp.price(script, MARKETS, PAIR, PATHS, backend="numpy"), expected)


def test_the_control_variate_and_sobol_points_each_narrow_a_baskets_error():
    option, models = gp.Option("call", 100, 1, on=gp.Basket([0.25] * 4)), [*PAIR.models] * 2
    methods = {"control_variate": False}, {}, {"control_variate": False, "sampler": "sobol"}
    plain, *better = (
        gp.price(option, MARKETS * 2, gp.Correlated(models, 0.5), gp.MonteCarlo(2**16, **own), backend="numpy")
        for own in methods
    )
    for found in better:
        assert found.error < plain.error / 4
        assert_agree(plain, found.price, found.error)


@pytest.mark.parametrize(("count", "low", "high"), [(2, 13.892, 13.934), (5, 26.109, 26.292)])
def test_andersen_and_broadies_max_calls(count, low, high):
    option = gp.Option("call", 100, 3, exercise=np.arange(1, 10) / 3, on=gp.BestOf())
    model, method = gp.Correlated([gp.BlackScholes(0.2)] * count, 0), gp.MonteCarlo(2**20, upper_bound=count == 2)
    found = gp.price(option, [gp.Market(100, 0.05, 0.1)] * count, model, method)
    assert 0.997 * low < found.price < 1.003 * high
    assert low < found.price + found.error < 1.015 * high


def test_the_dual_bound_covers_a_rule_that_is_poor(monkeypatch):
    monkeypatch.setattr("gpupricer.engines.montecarlo.dual.INNER", 64)
    option, terms = gp.Option("put", 110, 2, exercise=[0.5, 1, 1.5]), (gp.Market(100, 0.1), gp.BlackScholes(0.2))
    true = gp.price(option, *terms).price
    monkeypatch.setattr("gpupricer.engines.montecarlo.least_squares.RIDGE", 3.0)
    found = gp.price(option, *terms, gp.MonteCarlo(2**16, upper_bound=True), backend="numpy")
    assert found.price + 0.1 < true < found.price + found.error


def test_greeks_gain_an_axis_for_the_assets_and_equal_margrabes():
    found = gp.price(gp.Option("call", 0, [1, 2], on=gp.Basket([1, -1])), MARKETS, PAIR, greeks=True)
    time, vol = np.array([[1.0], [2.0]]), np.sqrt(0.2**2 + 0.35**2 - 2 * 0.4 * 0.2 * 0.35)
    spots, keeps, deviation = np.array([100, 95]), np.exp(-time * [0.01, 0.03]), vol * np.sqrt(time)
    d = (np.log(100 / 95) + 0.02 * time) / deviation + deviation * [0.5, -0.5]
    density = spots * keeps * norm.pdf(d)
    np.testing.assert_allclose(found.delta, [1, -1] * keeps * norm.cdf(d), atol=1e-4)
    np.testing.assert_allclose(found.gamma, density / spots**2 / deviation, rtol=2e-3)
    np.testing.assert_allclose(found.vega, density * np.sqrt(time) * [0.2 - 0.14, 0.35 - 0.08] / vol, rtol=2e-3)
    assert found.rho.shape == found.theta.shape == (2,)


def test_no_grid_is_solved_for_several_assets():
    with pytest.raises(gp.Unsupported, match="on 2 assets"):
        gp.solve(gp.Option("put", 100, 1, on=gp.WorstOf()), MARKETS, PAIR)


def test_at_expiry_it_pays_on_the_level():
    found = gp.price(gp.Option("put", 100, 0, on=gp.WorstOf([1, 0.9])), MARKETS, PAIR, greeks=True)
    assert found.price == pytest.approx(100 - 0.9 * 95)
    assert found.delta == pytest.approx([0, -0.9])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gp.Correlated(PAIR.models * 2, -0.5), "eigenvalue -0.5,"),
        (lambda: gp.Correlated(PAIR.models, [[1, 0.2], [0.3, 1]]), "mirror image"),
        (lambda: gp.Correlated(PAIR.models * 26, 0), "1 to 50"),
        (lambda: gp.Correlated([gp.UncertainVol(0.1, 0.2)] * 2, 0), r"models\[0\]"),
        (lambda: gp.WorstOf([1, -1]), "weights"),
        (lambda: gp.Option("put", 1, 1, on=gp.Basket([1, -1]), payoff=gp.Asian(2, "geometric")), "geometric"),
        (lambda: gp.price(gp.Script(lambda spot, *_: spot[1], [1]), MARKETS[0], HESTON), "line .* no index"),
        (lambda: gp.price(gp.Option("put", 1, 1), MARKETS, PAIR), "on is None"),
        (lambda: gp.price(gp.Option("put", 1, 1, on=gp.Basket()), MARKETS * 2, PAIR), "market"),
        (lambda: gp.price(gp.Option("put", 1, 1, on=gp.Basket([1, 1, 1])), MARKETS, PAIR), "weights"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(gp.InvalidInput, match=message):
        make()
