import numpy as np
import pytest

import gpupricer as gp

SPOTS, VOLS, INITIAL = np.array([100, 52, 19.0]), np.array([0.2, 0.3, 0.4]), np.array([105, 50, 20.0])
MATRIX = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
MARKETS, MODEL = [gp.Market(s, 0.03, 0.01) for s in SPOTS], gp.Correlated([gp.BlackScholes(v) for v in VOLS], MATRIX)
DATES, LEVELS, PATHS = np.array([0.4, 0.9, 1.4, 2.0]), np.array([1, 0.95, 0.9, 0.85]), gp.MonteCarlo(2**17)
HEAD = "payoff,call_times,initial,coupon,coupon_barrier,call_barrier,protection,memory,spot,vol,rate,dividend_yield"


def note(dates=DATES, coupon=0.05, memory=True):
    return gp.Autocallable(dates, INITIAL, coupon, 0.8, LEVELS, 0.65, memory)


def by_hand(memory, missed=0, paths=400_000):
    steps = np.diff(DATES, prepend=0)[:, None]
    shocks = np.random.default_rng(0).multivariate_normal(np.zeros(3), MATRIX, (paths, 4), method="cholesky")
    worst = (SPOTS / INITIAL * np.exp(np.cumsum((0.02 - VOLS**2 / 2) * steps + VOLS * steps**0.5 * shocks, 1))).min(2)
    value, alive, owed = np.zeros(paths), np.ones(paths, bool), np.full(paths, missed)
    for date, level, now in zip(DATES, LEVELS, worst.T, strict=True):
        value += np.exp(-0.03 * date) * alive * ((now >= 0.8) * 0.05 * (1 + memory * owed) + (now >= level))
        owed, alive = np.where(now >= 0.8, 0, owed + 1), alive & (now < level)
    return np.mean(value + np.exp(-0.06) * alive * np.where(now >= 0.65, 1, now))


def test_a_worst_of_note_equals_a_plain_simulation(backend):
    found = gp.price(note(memory=[False, True]), MARKETS, MODEL, PATHS)
    assert found.price == pytest.approx([by_hand(False), by_hand(True)], abs=2e-3)


def test_a_note_of_one_date_is_a_bond_digitals_and_a_put():
    market, model = gp.Market(100, 0.03, 0.01), gp.Heston(0.05, 1.5, 0.04, 0.6, -0.7)
    puts = (gp.Option("put", strike, 2, payoff=payoff) for strike, payoff in ((80, gp.Digital(1)), (65, gp.Digital(1))))
    no_coupon, loses = (gp.price(put, market, model).price for put in puts)
    below = gp.price(gp.Option("put", 65, 2), market, model).price
    expected = 1.05 * np.exp(-0.06) - 0.05 * no_coupon - 0.35 * loses - below / 100
    found = gp.price(gp.Autocallable([2], 100, 0.05, 0.8, 1, 0.65), market, model, PATHS, backend="numpy")
    assert abs(found.price - expected) < 2 * found.error


def test_notes_with_their_own_dates_are_priced_as_they_are_alone():
    dates, method = DATES + np.linspace(0, 0.3, 9)[:, None], gp.MonteCarlo(5000)
    together = gp.price(note(dates, np.linspace(0.01, 0.09, 9)), MARKETS, MODEL, method).price
    alone = [gp.price(note(dates[k], 0.01 * (k + 1)), MARKETS, MODEL, method).price for k in (0, 4, 8)]
    assert together[::4] == pytest.approx(alone, rel=1e-12)


def test_a_book_has_further_assets_and_a_note_part_way_needs_its_missed_coupons(price):
    further = ",".join(f"{name}_{k}" for k in (2, 3) for name in ("initial", "spot", "vol", "dividend_yield"))
    rest = "105,5%,80%,{},65%,yes,100,20%,3%,1%,50,52,30%,1%,20,19,40%,1%,0.6 0.3 0.5"
    new = "autocallable,0.4 0.9 1.4 2," + rest.format("1 0.95 0.9 0.85")
    old = "autocallable,2026-06-01 2026-12-01 0.4 0.9 1.4 2," + rest.format("1 1 1 0.95 0.9 0.85")
    done = price(f"{HEAD},{further},correlation,missed_coupons\n{new},\n{old},2\n{old},\n")
    assert done.numbers("price")[:2] == pytest.approx([by_hand(True), by_hand(True, 2)], abs=2e-3)
    assert done.rows[2]["status"] == "invalid"
    assert "missed_coupons" in done.rows[2]["message"]


def test_market_data_gives_each_named_asset(price, tmp_path):
    (tmp_path / "m.csv").write_text("underlying,spot,rate,vol\nAAA,100,3%,20%\nBBB,90,3%,30%\n")
    rows = "AAA BBB,worst_of,put,95,1,0.5\nAAA CCC,worst_of,put,95,1,0.5\nAAA BBB,worst_of,put,95,1,\n"
    done = price("underlying,on,right,strike,expiry,correlation\n" + rows, "--market", "m.csv", "--greeks")
    pair = gp.Correlated([gp.BlackScholes(0.2), gp.BlackScholes(0.3)], 0.5)
    markets = [gp.Market(100, 0.03), gp.Market(90, 0.03)]
    expected = gp.price(gp.Option("put", 95, 1, on=gp.WorstOf()), markets, pair, greeks=True)
    assert [done.numbers(name)[0] for name in ("price", "delta", "delta_2")] == pytest.approx(
        [expected.price, *expected.delta]
    )
    assert "CCC" in done.rows[1]["message"]
    assert "correlation" in done.rows[2]["message"]


def test_a_date_that_a_scenario_passes_calls_a_note_that_stands_on_its_barrier(run, tmp_path):
    (tmp_path / "note.csv").write_text(f"{HEAD}\nautocallable,0.5 1,100,5%,70%,1,60%,no,100,20%,3%,0\n")
    table = gp.scenario_book("note.csv", days=[200], as_of="2027-01-04", method=gp.MonteCarlo(999), backend="numpy")
    assert table.filter(scope="trade")["price"].to_list() == pytest.approx([1.05])


def test_one_note_and_one_forward_start_are_found_at_the_end_of_a_long_book(price):
    head, plain = f"{HEAD},right,strike,expiry,strike_time\n", "vanilla,,,,,,,,100,20%,3%,0,put"
    rows = f"{plain},90,1,\n" * 9000 + f"{plain},1,1,0.5\nautocallable,1,100,5%,0,0,0,no,100,20%,3%,0,,,,"
    later = gp.price(gp.Option("put", 100, 0.5), gp.Market(100, 0.03), gp.BlackScholes(0.2)).price
    assert price(head + rows, "--backend", "numpy").numbers("price")[-2:] == pytest.approx([later, 1.05 / np.exp(0.03)])
