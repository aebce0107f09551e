import re

import numpy as np
import pytest
import QuantLib as ql

import gpupricer as gp
from bench import quantlib as q
from tests.samples import LADDER, assert_within, black_scholes, greeks_of, order, wide

MARKET, FLAT, PDE = gp.Market(100, 0.05, 0.02), gp.BlackScholes(0.25), gp.PDE()
CALL, AMERICAN_PUT = gp.Option("call", 103, 1), gp.Option("put", 103, 1, exercise="american")
T = wide(150, seed=2)
BARRIERS = {
    "none": {},
    "down and out": {"lower": gp.KnockOut(T.lower), "rebate": 1},
    "up and in": {"upper": gp.KnockIn(T.upper), "rebate": 1},
    "double": {"lower": gp.KnockOut(T.lower), "upper": gp.KnockOut(T.upper), "rebate": -1, "rebate_at": "expiry"},
    "double in": {"lower": gp.KnockIn(T.lower), "upper": gp.KnockIn(T.upper)},
    "kiko": {"lower": gp.KnockIn(T.lower), "upper": gp.KnockOut(T.upper), "rebate": 1},
    "digital": {"lower": gp.KnockOut(T.lower), "payoff": gp.Digital(10)},
}


@pytest.mark.parametrize(("scheme", "expected"), [("crank_nicolson", 2), ("implicit", 1), ("explicit", 1)])
def test_order_in_time(scheme, expected, backend):
    prices = [gp.price(LADDER, MARKET, FLAT, gp.PDE(24, steps, scheme=scheme)).price for steps in (50, 100, 200)]
    assert order(prices) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("terms", [{}, {"upper": gp.KnockOut(131)}, {"payoff": gp.Digital()}])
def test_second_order_in_space_and_time_together(terms):
    trade = gp.Option("call", 103, 1, **terms), MARKET, FLAT
    misses = [gp.price(*trade, gp.PDE(n, n)).price - gp.price(*trade).price for n in (200, 400, 800)]
    np.testing.assert_allclose(np.log2(np.divide(misses[:-1], misses[1:])), 2, atol=0.15)


def test_the_explicit_scheme_says_how_many_steps_are_stable():
    with pytest.raises(gp.InvalidInput, match="not stable") as caught:
        gp.price(CALL, MARKET, FLAT, gp.PDE(100, 10, scheme="explicit"))
    needed, true = int(re.search(r"fewer than (\d+)", str(caught.value))[1]), gp.price(CALL, MARKET, FLAT).price
    for steps in (needed, None):
        assert gp.price(CALL, MARKET, FLAT, gp.PDE(100, steps, scheme="explicit")).price == pytest.approx(
            true, abs=0.01
        )
    with pytest.raises(gp.InvalidInput):
        gp.price(CALL, MARKET, FLAT, gp.PDE(100, needed - 1, scheme="explicit"))


@pytest.mark.parametrize("terms", BARRIERS.values(), ids=BARRIERS)
def test_the_error_covers_the_distance_to_the_closed_form(terms):
    result, true = (gp.price(T.option(**terms), T.market, T.model, method) for method in (PDE, None))
    misses = np.abs(result.price - true.price)
    assert set(result.status) == {"ok"}
    assert misses.max() < 1e-3
    assert (misses <= result.error).mean() > 0.95


@pytest.mark.parametrize("beta", [0.3, 1, 1.4])
def test_cev_equals_its_closed_form(beta):
    model = gp.CEV(np.minimum(T.vol, 0.4) * 100 ** (1 - beta), beta)
    result, true = (gp.price(T.option(), T.market, model, method) for method in (PDE, gp.Analytic()))
    np.testing.assert_allclose(result.price, true.price, rtol=0, atol=1e-3)


def test_a_line_over_many_orders_of_magnitude_keeps_its_accuracy(backend):
    option, market, model = gp.Option("call", 97, 14), gp.Market(100, 0.12), gp.CEV(0.6, 1.18)
    true = gp.price(option, market, model, gp.Analytic()).price
    assert gp.price(option, market, model, gp.PDE(400, 100)).price == pytest.approx(true, abs=2e-3)


def test_put_call_and_in_out_parity_with_dividends_and_dates():
    t = wide(30, seed=3)
    market = gp.Market(100, t.rate, t.dividend_yield, [gp.ProportionalDividend(0.4 * t.expiry, 0.03)])
    call, put = (gp.price(t.option(right), market, t.model).price for right in ("call", "put"))
    forward = 97 * np.exp(-t.dividend_yield * t.expiry) - t.strike * np.exp(-t.rate * t.expiry)
    np.testing.assert_allclose(call - put, forward, rtol=0, atol=1e-3)
    parts = [t.option("put", lower=kind(t.lower), monitoring=6) for kind in (gp.KnockIn, gp.KnockOut)]
    np.testing.assert_allclose(sum(gp.price(part, market, t.model).price for part in parts), put, rtol=0, atol=2e-3)


def test_more_rights_are_worth_more():
    european, american = (
        gp.price(T.option(exercise=style), T.market, T.model, PDE) for style in ("european", "american")
    )
    assert (american.price + american.error + european.error >= european.price).all()
    assert_within(american, gp.price(T.option(exercise="american"), T.market, T.model, tol=1e-7).price, 0, 1e-3)


def test_a_band_brackets_every_volatility_in_it():
    t = wide(30, seed=4)
    option = t.option(upper=gp.KnockOut(t.upper))
    lower, upper = (
        gp.price(option, t.market, gp.UncertainVol(0.7 * t.vol, t.vol, bound)) for bound in ("lower", "upper")
    )
    inside = gp.price(option, t.market, gp.BlackScholes(np.array([[0.7], [0.85], [1]]) * t.vol)).price
    assert (lower.price - lower.error <= inside).all()
    assert (inside <= upper.price + upper.error).all()
    assert (upper.price > inside.max(axis=0) + 0.01).any()


@pytest.mark.parametrize(("bound", "vol"), [("lower", 0.15), ("upper", 0.3)])
def test_a_convex_payoff_takes_one_end_of_the_band(bound, vol):
    result = gp.price(CALL, MARKET, gp.UncertainVol(0.15, 0.3, bound))
    assert_within(result, black_scholes("call", 100, 103, 1, 0.05, 0.02, vol))


@pytest.mark.parametrize(
    ("option", "market"),
    [
        (AMERICAN_PUT, MARKET),
        (gp.Option("call", 95, 1, exercise="american"), gp.Market(100, 0.02, 0.08)),
        (gp.Option("put", 170, 3, exercise="american"), gp.Market(100, -0.01, -0.05)),
        (gp.Option("put", 103, 1, exercise="american", lower=gp.KnockOut(90), rebate=1), MARKET),
    ],
)
def test_the_two_exercise_solvers_agree(option, market, backend):
    direct, psor = (gp.price(option, market, FLAT, gp.PDE(60, 20, exercise_solver=s)).price for s in ("direct", "psor"))
    assert direct == pytest.approx(psor, abs=1e-9)


def test_a_solver_that_does_not_converge_says_so():
    with pytest.warns(UserWarning, match="PSOR did not converge"):
        result = gp.price(AMERICAN_PUT, MARKET, FLAT, gp.PDE(12_000, 1, scheme="implicit", exercise_solver="psor"))
    assert result.status == "inexact"


def test_an_american_with_cash_dividends_equals_quantlibs():
    process, dividends = q.black_scholes(100, 0.05, 0, 0.25), ql.DividendVector([q.date(0.4), q.date(0.8)], [3, 4])
    option = ql.VanillaOption(q.payoff("call", 95), q.american(1))
    theirs = q.priced_by(option, ql.FdBlackScholesVanillaEngine(process, dividends, 2000, 600)).NPV()
    market = gp.Market(100, 0.05, 0, [gp.CashDividend(0.4, 3), gp.CashDividend(0.8, 4)])
    assert gp.price(gp.Option("call", 95, 1, exercise="american"), market, FLAT).price == pytest.approx(
        theirs, abs=1.5e-3
    )


def test_an_american_knock_in_equals_quantlibs_tree():
    option = ql.BarrierOption(ql.Barrier.DownIn, 90, 0, q.payoff("put", 103), q.american(1))
    theirs = q.priced_by(option, ql.BinomialBarrierEngine(q.black_scholes(100, 0.05, 0.02, 0.25), "crr", 1500)).NPV()
    ours = gp.price(gp.Option("put", 103, 1, exercise="american", lower=gp.KnockIn(90)), MARKET, FLAT)
    assert ours.price == pytest.approx(theirs, abs=0.01)


def test_strong_drift_leaves_no_oscillation():
    solution = gp.solve(gp.Option("call", 108, 1, payoff=gp.Digital()), gp.Market(100, 0.1), gp.BlackScholes(0.005))
    assert np.diff(solution.value[0]).min() > -1e-9


@pytest.mark.parametrize(
    "terms", [{}, {"lower": gp.KnockOut(99.8)}, {"upper": gp.KnockIn(110)}, {"settle_in": "foreign"}]
)
def test_greeks_equal_the_closed_forms(terms):
    result, true = (gp.price(gp.Option("call", 103, 1, **terms), MARKET, FLAT, m, greeks=True) for m in (PDE, None))
    slack = [0, 0, 0, 1e-3, 0]  # next to a barrier, theta is the small difference of two large terms
    assert (np.abs(greeks_of(result) - greeks_of(true)) <= 2e-3 * np.abs(greeks_of(true)) + slack).all()


@pytest.mark.parametrize("rate", [0.3, 4.0])
def test_interest_past_the_range_of_float32_overflows_nothing(rate):
    """Each is as good as perpetual, and Merton's formula gives that."""
    power = 2 * rate / 0.8**2
    boundary = 100 * power / (1 + power)
    option, method = gp.Option("put", 100, 30, exercise="american"), gp.PDE(500, 1000)
    result = gp.price(option, gp.Market(100, rate), gp.BlackScholes(0.8), method, dtype="float32")
    assert result.price == pytest.approx((100 - boundary) * (boundary / 100) ** power, rel=2e-3)


def test_float32_reports_its_true_error():
    trade = T.option(), T.market, T.model
    result = gp.price(*trade, PDE, tol=1e-9, dtype="float32")
    assert (result.status == "inexact").mean() > 0.9
    assert (np.abs(result.price - gp.price(*trade).price) <= result.error).mean() > 0.95


def test_a_grid_too_large_is_refused_with_the_limit():
    with pytest.raises(gp.InvalidInput, match="limit of 1,000,000"):
        gp.PDE(10**9)
    with pytest.raises(gp.InvalidInput, match="limit of 4,000,000"):
        gp.price(CALL, MARKET, gp.Heston(0.04, 1, 0.04, 0.3, 0), gp.PDE(10**5, 10, 10**5))


def test_solve_shows_the_value_and_the_boundary(backend):
    solution = gp.solve(AMERICAN_PUT, MARKET, FLAT, gp.PDE(400, 60))
    assert (solution.time[0], solution.time[-1]) == pytest.approx((0, 1))
    assert np.interp(100, solution.spot, solution.value[0]) == pytest.approx(
        gp.price(AMERICAN_PUT, MARKET, FLAT).price, abs=3e-3
    )
    assert (np.diff(solution.boundary) >= 0).all()
    around = solution.boundary[0] * np.array([0.98, 1.02])
    time_value = gp.price(AMERICAN_PUT, gp.Market(around, 0.05, 0.02), FLAT).price - (103 - around)
    assert time_value[0] == pytest.approx(0, abs=1e-10)
    assert time_value[1] > 1e-3
