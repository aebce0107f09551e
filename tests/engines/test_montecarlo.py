import tracemalloc

import numpy as np
import pytest
import QuantLib as ql

import gpupricer as gp
from bench import quantlib as q
from gpupricer.engines.montecarlo import sampling
from gpupricer.engines.montecarlo.sampling import run_task
from tests.samples import assert_simulates, greeks_of

MARKET, FLAT, SKEWED = gp.Market(100, 0.05, 0.02), gp.BlackScholes(0.25), gp.CEV(2.5, 0.5)
HESTON, CALL = gp.Heston(0.05, 1.5, 0.06, 0.4, -0.6), gp.Option("call", 100, 1)
PAYING = gp.Market(100, 0.05, 0, [gp.CashDividend(0.3, 4), gp.ProportionalDividend(0.75, 0.03)])
QUICK = gp.MonteCarlo(2**15)
OUT, IN = gp.KnockOut, gp.KnockIn
BARRIERS = [(OUT, None), (IN, None), (None, OUT), (None, IN), (OUT, OUT), (IN, IN), (IN, OUT), (OUT, IN)]


def ladder(lower=None, upper=None, **terms):
    return gp.Option(
        [["call"], ["put"]], [80, 100, 115], 1, lower=lower and lower(85), upper=upper and upper(125), **terms
    )


@pytest.mark.parametrize("rebate_at", ["hit", "expiry"])
@pytest.mark.parametrize(("lower", "upper"), BARRIERS)
def test_continuous_barriers_have_no_step_bias(lower, upper, rebate_at, backend):
    trade = ladder(lower, upper, rebate=3, rebate_at=rebate_at), MARKET, FLAT
    assert_simulates(gp.price(*trade, QUICK), gp.price(*trade).price)


@pytest.mark.parametrize("monitoring", [None, 4])
@pytest.mark.parametrize("model", [FLAT, SKEWED, HESTON])
def test_barriers_with_dividends_equal_the_pde(model, monitoring):
    trade = ladder(IN, OUT, rebate=2, monitoring=monitoring), PAYING, model
    assert_simulates(gp.price(*trade, QUICK), gp.price(*trade, tol=1e-4).price)


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (FLAT, "euler"),
        (gp.CEV(70, 0), "euler"),  # a sixth of the paths are absorbed
        (HESTON, "euler"),
        (gp.Heston(0.04, 2, 0.09, 0, -0.5), "qe"),
        (gp.Heston(0.04, 0.5, 0.04, 1, -0.9), "qe"),
    ],
)
def test_each_scheme_equals_the_closed_form(model, scheme, backend):
    assert_simulates(
        gp.price(ladder(), MARKET, model, gp.MonteCarlo(2**14, scheme=scheme)), gp.price(ladder(), MARKET, model).price
    )


def test_qe_is_a_martingale_even_in_one_step():
    method = gp.MonteCarlo(2**20, 1, control_variate=False)
    assert_simulates(
        gp.price(gp.Option("call", 0, 2), MARKET, gp.Heston(0.09, 1, 0.04, 1, -0.8), method), 100 * np.exp(-0.04)
    )


def test_euler_has_weak_order_one():
    trade = CALL, MARKET, gp.BlackScholes(0.5)
    misses = [
        gp.price(*trade, gp.MonteCarlo(2**19, n, "euler", sampler="sobol")).price - gp.price(*trade).price
        for n in (4, 8, 16)
    ]
    np.testing.assert_allclose(np.log2(np.divide(misses[:-1], misses[1:])), 1, atol=0.2)


COVERED = {
    "antithetic": (gp.Option("call", 95, 1, lower=OUT(90)), {"paths": 2000}),
    "plain": (gp.Option("call", 95, 1, lower=OUT(90)), {"paths": 2000, "antithetic": False}),
    "lookback": (gp.Option("put", 0, 1, payoff=gp.Lookback(True)), {"paths": 2000}),
    "control": (gp.Option("call", 100, 1, payoff=gp.Asian(4)), {"paths": 2000}),
    "sobol": (gp.Option("call", 100, 1, payoff=gp.Asian(4, "geometric")), {"paths": 8192, "sampler": "sobol"}),
}


@pytest.mark.parametrize(("option", "settings"), COVERED.values(), ids=COVERED)
def test_the_half_width_covers_95_seeds_in_100(option, settings):
    """Over 400 seeds, the share has a standard deviation of 1.1%."""
    best = gp.price(option, MARKET, FLAT).method == "mc" and gp.MonteCarlo(2**20, sampler="sobol")
    true = gp.price(option, MARKET, FLAT, best or None).price
    results = [gp.price(option, MARKET, FLAT, gp.MonteCarlo(seed=seed, **settings)) for seed in range(400)]
    assert 0.92 <= np.mean([abs(result.price - true) <= result.error for result in results]) <= 0.98
    assert len({result.price for result in results}) == 400


def test_tol_chooses_the_paths(backend):
    for tol in (1e-3, 3e-4):
        result = gp.price(CALL, MARKET, FLAT, gp.MonteCarlo(), tol=tol)
        assert (result.status, 0.8 < result.error / (100 * tol) <= 1) == ("ok", True)
    assert gp.price(CALL, MARKET, FLAT, gp.MonteCarlo(1000), tol=1e-5).status == "inexact"


def test_a_heavy_tail_is_controlled_or_refused():
    option, wild = gp.Option("call", 80, 15), gp.BlackScholes(3)
    assert_simulates(gp.price(option, MARKET, wild, QUICK), gp.price(option, MARKET, wild).price, 1e-5)
    with pytest.raises(gp.Unsupported, match="use 'pde'"):
        gp.price(option, PAYING, wild, QUICK)


def test_a_ladder_shares_one_simulation(monkeypatch):
    counts = []
    monkeypatch.setattr(
        sampling, "run_task", lambda t, job: (counts.append(len(t.arguments["simulations"])), run_task(t, job))[1]
    )
    gp.price(ladder(OUT), MARKET, FLAT, QUICK)
    assert counts == [1]


def peak_bytes(*arguments):
    tracemalloc.start()
    gp.price(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_memory_grows_with_neither_paths_nor_steps(backend):
    sizes = [(2**22, 1), (2**14, 300)]
    assert (
        max(peak_bytes(CALL, MARKET, FLAT, gp.MonteCarlo(*size)) for size in sizes) < 8e6
    )  # storing either takes over 33e6


def test_least_squares_does_not_store_its_paths():
    option = gp.Option("put", 100, 1, exercise="american")
    assert peak_bytes(option, MARKET, FLAT, gp.MonteCarlo(1000, 128)) < 15e6  # they would take 67e6


@pytest.mark.parametrize("model", [FLAT, SKEWED, HESTON])
def test_least_squares_is_just_below_the_true_price(model):
    trade = gp.Option("put", 108, 1, exercise=np.arange(1, 6) / 6), gp.Market(100, 0.08), model
    result, true = gp.price(*trade, gp.MonteCarlo(2**16)), gp.price(*trade, tol=1e-4).price
    assert 0.995 * true - 2 * result.error < result.price < true + 2 * result.error


@pytest.mark.parametrize(
    "terms", [{}, {"lower": OUT(98)}, {"upper": OUT(125), "monitoring": 6}, {"payoff": gp.Lookback(True)}]
)
def test_greeks_stay_usable(terms):
    trade = gp.Option("call", 90, 1, **terms), MARKET, FLAT
    result, true = (greeks_of(gp.price(*trade, method, greeks=True)) for method in (gp.MonteCarlo(2**20), None))
    assert (np.abs(result - true) < 0.03 * np.abs(true) + [2e-3, 1e-3, 0.1, 0.1, 0.2]).all(), (result, true)


@pytest.mark.parametrize("sampler", ["pseudo", "sobol"])
def test_an_arithmetic_asian_equals_quantlibs(sampler, backend):
    dates = [q.date(k / 5) for k in range(1, 6)]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 2 * 94.0, 2, dates, q.payoff("call", 98), q.european(1)
    )
    theirs = q.priced_by(option, ql.ChoiAsianEngine(q.black_scholes(100, 0.05, 0.02, 0.25))).NPV()
    ours = gp.Option("call", 98, 1, payoff=gp.Asian(5, past_fixings=2, past_average=94))
    assert_simulates(gp.price(ours, MARKET, FLAT, gp.MonteCarlo(2**15, sampler=sampler)), theirs, 1e-5)


def test_a_geometric_asian_under_heston_equals_quantlibs():
    dates = [q.date(k / 5) for k in range(1, 6)]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, dates, q.payoff("put", 100), q.european(1))
    process = ql.HestonProcess(q.flat(0.05), q.flat(0.02), q.quote(100), *vars(HESTON).values())
    theirs = q.priced_by(option, ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(process)).NPV()
    trade = gp.Option("put", 100, 1, payoff=gp.Asian(5, "geometric")), MARKET, HESTON
    assert_simulates(gp.price(*trade, gp.MonteCarlo()), theirs)
    assert gp.price(*trade).price == pytest.approx(theirs, abs=2e-6)


def test_sobol_and_the_control_each_cut_the_error():
    asian = gp.Option("call", 100, 1, payoff=gp.Asian(52))
    plain, controlled, both = (
        gp.price(asian, MARKET, FLAT, gp.MonteCarlo(2**15, sampler=sampler, control_variate=control)).error
        for sampler, control in (("pseudo", False), ("pseudo", True), ("sobol", True))
    )
    assert plain > 8 * controlled > 8 * 4 * both


def test_a_lookback_with_one_date_is_the_plain_option():
    result = gp.price(ladder(payoff=gp.Lookback(), monitoring=1), MARKET, FLAT, QUICK)
    assert_simulates(result, gp.price(ladder(), MARKET, FLAT).price)


@pytest.mark.parametrize("payoff", [gp.Asian(6), gp.Lookback(), gp.Lookback(True), gp.Digital(5)])
def test_in_and_out_add_up_for_every_payoff(payoff):
    method = gp.MonteCarlo(2**14, 6, control_variate=False)
    knock_in, knock_out, plain = (
        gp.price(ladder(kind, payoff=payoff), MARKET, SKEWED, method).price for kind in (IN, OUT, None)
    )
    np.testing.assert_allclose(knock_in + knock_out, plain, atol=1e-10)
