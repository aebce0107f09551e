"""Value at risk, tables of shocks, explained profits and `Portfolio`."""

import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import gpupricer as gp
from gpupricer.book.parse.reader import Book
from gpupricer.book.reports import value_at_risk
from gpupricer.valuation.plans import Plan
from tests.book.test_holdings import DESK, MARKET, TODAY, frame

RANDOM = np.random.default_rng(5)
DAYS = np.busday_offset(TODAY, np.arange(-120, 1))
CLOSES = 100 * np.exp(np.cumsum(0.015 * RANDOM.standard_t(4, (121, 2)), axis=0))
HISTORY = pl.DataFrame({"date": DAYS, "AAA": CLOSES[:, 0], "JJJ": CLOSES[:, 1]})
HISTORY = HISTORY.with_columns(pl.Series("AAA:vol", 0.3 + np.cumsum(0.004 * RANDOM.standard_normal(121))))
CHANGES = CLOSES[1:] / CLOSES[:-1] - 1
SHARES = "id,desk,underlying,payoff,quantity\na,x,AAA,stock,10\nb,y,AAA,stock,-4\n"
ON = {"market": frame(MARKET), "as_of": TODAY}
SMILE = gp.Surface([0.25, 1, 2], [70, 100, 130], [[0.27, 0.22, 0.2], [0.26, 0.22, 0.2], [0.255, 0.225, 0.205]])
CURVE = gp.Curve([0.5, 2], [0.03, 0.04])


def var(book=SHARES, history=HISTORY, **flags):
    return gp.var_book(frame(book), history, **ON | {"window": 100, "confidence": 0.95} | flags)


def test_the_measures_are_of_the_k_worst_changes():
    found, losses = var(by="desk"), np.sort(-CHANGES[20:, 0])[::-1]
    assert found["var"].to_list() == pytest.approx([1000 * losses[4], -400 * losses[-5], 600 * losses[4]], abs=1e-3)
    assert found["expected_shortfall"][-1] == pytest.approx(600 * losses[:5].mean(), abs=1e-3)
    assert found["contribution"].to_list() == pytest.approx(np.array([1000, -400, 600]) * losses[:5].mean(), abs=1e-3)
    assert found["worst_date"][-1] == str(DAYS[21 + CHANGES[20:, 0].argmin()])
    weekly = np.sort(1 - CLOSES[5:, 0] / CLOSES[:-5, 0])
    assert var(horizon=5, window=116, confidence=0.99)["var"][-1] == pytest.approx(600 * weekly[-2], abs=1e-3)


def test_a_long_history_in_any_order_and_small_chunks_give_the_same(monkeypatch):
    expected = var()
    monkeypatch.setattr(value_at_risk, "CELLS_AT_ONCE", 100)
    long = HISTORY.unpivot(["AAA", "JJJ"], index="date", variable_name="ticker", value_name="close").reverse()
    assert var(history=long)["var"][-1] == pytest.approx(expected["var"][-1], abs=1e-3)


def test_a_converted_value_moves_with_its_pair():
    history = HISTORY.with_columns(USDJPY=pl.col("AAA"))
    found = var("underlying,payoff\nJJJ,stock", history, currency="USD")
    gains = 5000 / 150 * ((1 + CHANGES[20:, 1]) / (1 + CHANGES[20:, 0]) - 1)
    assert found["var"][-1] == pytest.approx(-np.sort(gains)[4], abs=1e-4)
    with pytest.raises(gp.InvalidInput, match="USDJPY"):
        var("underlying,payoff\nJJJ,stock", currency="USD")


def test_a_name_with_no_history_stops_the_run_unless_it_is_lent_one():
    with pytest.raises(gp.InvalidInput, match="no closes of PPP"):
        var("underlying,payoff\nPPP,stock")
    assert var("underlying,payoff\nPPP,stock", proxy={"ppp": "AAA"})["var"][-1] == pytest.approx(var()["var"][-1] / 2.4)


def changed(name, row, value):
    return HISTORY.with_columns(HISTORY[name].scatter(row, value))


@pytest.mark.parametrize(
    ("history", "words"),
    [
        (HISTORY[-30:], "short: it gives 29 scenarios"),
        (HISTORY[:-9], "stale"),
        (changed("AAA", 50, None), f"AAA has a gap.*{DAYS[50]}"),
        (
            changed("AAA", np.arange(60), CLOSES[:60, 0] * 4),
            f"AAA goes from .* on {DAYS[60]}, which looks like a split",
        ),
        (pl.concat([HISTORY, HISTORY[:1]]), "twice"),
    ],
)
def test_a_doubtful_history_gets_a_warning(history, words):
    with pytest.warns(UserWarning, match=words):
        var(history=history)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"history": changed("AAA:vol", 70, 31.0)}, "AAA:vol .* mixed percents with decimals"),
        ({"history": pl.concat([HISTORY, changed("AAA", 0, 1.0)[:1]])}, "twice, with other values"),
        ({"history": HISTORY[:1]}, "closes on 1 dates"),
        ({"confidence": 99}, "confidence is 99"),
        ({"window": 0}, "window is 0"),
        ({"proxy": {"AAA": "ZZZ"}}, "history of ZZZ, but there is none"),
    ],
)
def test_a_bad_history_or_setting_is_refused(flags, words):
    with pytest.raises(gp.InvalidInput, match=words), warnings.catch_warnings(action="ignore"):
        var(**flags)


def test_a_trade_with_no_price_is_counted_and_named():
    with pytest.warns(UserWarning, match="bad is in no sum"):
        found = var(SHARES + "bad,x,AAA,forward,1\n")
    assert found.row(-1, named=True).items() >= {"unpriced": 1, "unpriced_rows": "bad", "var": var()["var"][-1]}.items()


def options(count, seed):
    random = np.random.default_rng(seed)
    kinds = [
        {},
        {"exercise": "american"},
        {"lower_barrier": 80, "lower_kind": "out"},
        {"payoff": "digital", "cash": 100},
    ]
    return [
        {"underlying": "AAA", "right": "put", "strike": random.uniform(88, 120), "expiry": random.uniform(0.05, 1.5)}
        | kinds[k % 4]
        for k in range(count)
    ]


def on_smile(rows, spot=100, vols=SMILE.vols, rates=CURVE.values):
    market = gp.Market(spot, gp.Curve(CURVE.times, rates), dividends=[gp.CashDividend(0.3, 1)])
    return {
        "book": pl.DataFrame(rows),
        "market": {"AAA": (market, gp.Surface(SMILE.expiries, SMILE.strikes, vols))},
        "as_of": TODAY,
    }


def test_errors_cover_the_truth_and_meet_the_tolerance():
    """The truth is from markets that are built by hand, one for each scenario."""
    random, rows = np.random.default_rng(1), options(8, 2)
    spots, short, long, rates = random.standard_t(4, (4, 100)) * [[0.015], [0.005], [0.003], [4e-4]]
    found = gp.Portfolio(**on_smile(rows)).revalue(
        {"AAA": spots, "AAA:vol:3M": short, "AAA:vol:1Y": long, "rate:2Y": rates}
    )
    assert (found.error <= 1e-3).all()
    base, covered = gp.price_book(**on_smile(rows), tol=5e-7)["price"].to_numpy(), []
    for k in range(6):
        vols = SMILE.vols + np.array([[short[k]], [long[k]], [long[k]]])
        moved = gp.price_book(**on_smile(rows, 100 * (1 + spots[k]), vols, CURVE.values + rates[k]), tol=5e-7)
        covered.append(np.abs(moved["price"].to_numpy() - base - found.pnl[:, k]) <= found.error[:, k])
    assert np.mean(covered) >= 0.95


def test_a_trades_profits_do_not_depend_on_its_neighbours():
    rows, shocks = options(6, 3), {"AAA": CHANGES[:60, 0], "AAA:vol": CHANGES[:60, 1] / 5}
    together, alone = (gp.Portfolio(**on_smile(each)).revalue(shocks) for each in (rows, rows[1:2]))
    np.testing.assert_array_equal(together.pnl[1], alone.pnl[0])


def test_a_shock_through_a_barrier_knocks_out():
    spots = np.append(CHANGES[:, 0] / 2, -0.25)
    found = gp.Portfolio(
        frame("underlying,right,strike,expiry,lower_barrier,lower_kind\nAAA,call,100,1,80,out"), **ON
    ).revalue({"AAA": spots})
    assert (found.status[0, -1], found.pnl[0, -1]) == ("knocked_out", -found.value[0])
    assert set(found.status[0, :-1]) == {"ok"}


def test_most_of_a_simulations_error_cancels():
    book, method = frame("underlying,right,strike,expiry\nAAA,call,100,1"), gp.MonteCarlo(2**14)
    shocks = {"AAA": [-0.01, 0.005, 0.02]}
    found, exact = (gp.Portfolio(book, each, **ON).revalue(shocks) for each in (method, None))
    assert (np.abs(found.pnl - exact.pnl) <= 1.5 * found.error).all()
    assert found.error.max() < gp.price_book(book, method, **ON)["error"][0] / 4


def test_shocks_go_by_name_tenor_strike_and_currency():
    book = frame("underlying,right,strike,expiry\nAAA,call,95,0.5\nJJJ,put,5000,1\nEURUSD,call,1.1,1")
    table = frame(
        "scenario,*,AAA,AAA:vol:3M:90%,AAA:vol:3M:100%,AAA:vol:1Y:100%,EUR:rate,JPY:rate:1Y\nA,10%,-5%,4%,2%,,1%,0.5%\nB,,,,,,,"
    )
    found = gp.scenario_book(book, shocks=table, **ON).filter(scope="trade")
    usd = gp.Curve([0.5, 2], [0.04, 0.05])
    right = [
        gp.price(gp.Option("call", 95, 0.5), gp.Market(95, usd, 0.01), gp.BlackScholes(0.2 + 0.03 * 2 / 3)),
        gp.price(gp.Option("put", 5000, 1), gp.Market(5500, 0.01), gp.BlackScholes(0.3)),
        gp.price(gp.Option("call", 1.1, 1), gp.Market(1.21, usd, 0.03), gp.BlackScholes(0.08)),
    ]
    assert found.filter(scenario="A")["price"].to_list() == pytest.approx([each.price for each in right])
    assert found.filter(scenario="B")["pnl"].to_list() == [0, 0, 0]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("scenario,AAA\nx,-100%", "above -100%"),
        ("scenario,AAA:vol\nx,5", "would be 500%"),
        ("scenario,AAA\nx,big", "'big', but must be a number"),
        ("scenario,AAA:vol:soon\nx,1%", "a factor is written as"),
        ("scenario,AAA\nx,1%\nx,2%", "'x' twice"),
    ],
)
def test_a_bad_shock_is_named(table, words):
    with pytest.raises(gp.InvalidInput, match=words):
        gp.scenario_book(frame(SHARES), shocks=frame(table), **ON)


def test_a_shock_that_makes_an_arbitrage_is_repaired_and_one_that_nothing_feels_is_named():
    desk = gp.Portfolio(**on_smile(options(2, 1)), tol=1e-3)
    with pytest.warns(UserWarning, match="1 shocked surfaces had an arbitrage"):
        assert np.isfinite(desk.revalue({"AAA:vol:3M": [0.4, 0], "AAA:vol:1Y": [-0.05, 0]}).pnl).all()
    with pytest.warns(UserWarning, match="no trade feels the shocks to AAB"):
        desk.revalue({"AAB": [0.1]})


def test_a_second_call_reads_and_plans_nothing(monkeypatch):
    desk = gp.Portfolio(frame(SHARES), **ON)
    for name in ((Book, "checked"), (Plan, "__init__")):
        monkeypatch.delattr(*name)
    assert desk.revalue(pl.DataFrame({"AAA": [0.1, -0.2]})).pnl == pytest.approx(np.array([[100, -200], [-40, 80]]))


def explained(rows, then, now, **flags):
    table = gp.explain_book(
        pl.DataFrame(rows), market={"AAA": now}, as_of=TODAY, before={"AAA": then}, before_as_of="2026-12-28", **flags
    )
    return table.row(-1, named=True)


def test_each_cause_is_the_step_that_it_names():
    week, put = 7 / 365, {"underlying": "AAA", "right": "put", "strike": 100, "expiry": 1, "quantity": 3}
    steps = [(1 + week, 100, 0.2, 0.03, 0.01)]
    for k, level in enumerate((1, 101, 0.21, 0.032, 0.012)):
        steps.append((*steps[-1][:k], level, *steps[-1][k + 1 :]))
    expiry, spot, vol, rate, paid = np.transpose(steps)
    values = 3 * gp.price(gp.Option("put", 100, expiry), gp.Market(spot, rate, paid), gp.BlackScholes(vol)).price
    found = explained([put], *((gp.Market(spot[k], rate[k], paid[k]), gp.BlackScholes(vol[k])) for k in (0, -1)))
    assert [found[f"pnl_{name}"] for name in ("time", "spot", "vol", "rate", "dividends")] == pytest.approx(
        np.diff(values)
    )
    assert found["pnl"] == pytest.approx(found["value"] - found["value_before"])
    assert abs(found["unexplained"]) < 0.03 < abs(found["predicted"])


@pytest.mark.parametrize(
    ("trade", "cash", "pnl"),
    [
        ({"payoff": "stock"}, 2, 1),
        ({"right": "put", "strike": 105, "expiry": "2026-12-31"}, 6, None),
        ({"payoff": "future", "expiry": "2027-01-04"}, 0, 1),
        (
            {
                "payoff": "autocallable",
                "initial": 100,
                "coupon": 0.05,
                "coupon_barrier": 0.5,
                "call_barrier": 2,
                "protection": 0,
                "call_times": "2026-12-30 2027-06-30",
            },
            0.05,
            0,
        ),
    ],
)
def test_cash_on_the_way_counts_in_the_profit(trade, cash, pnl):
    then, now = gp.Market(100, dividends=[gp.CashDividend(3 / 365, 2)]), gp.Market(99)
    found = explained([trade | {"underlying": "AAA"}], (then, gp.BlackScholes(0.1)), (now, gp.BlackScholes(0.1)))
    assert found["cash"] == pytest.approx(cash, abs=1e-6)
    assert found["pnl"] == pytest.approx(cash - found["value_before"] if pnl is None else pnl, abs=1e-6)


def test_the_example_desk_runs_every_command_in_a_terminal(run, monkeypatch):
    flags = (
        DESK / "book.csv",
        "--as-of",
        TODAY,
        "--currency",
        "USD",
        "--scripts",
        DESK / "payoffs.py",
        "--tol",
        "1e-2",
    )
    smile = f"EURUSD={DESK / 'EURUSD.csv'}"
    flags += ("--market", DESK / "market.csv", "--market", smile, "--history", DESK / "history.csv")
    assert run("scenarios", *flags, "--shocks", DESK / "stress.csv").code == 0
    done = run(
        "explain",
        *flags,
        "--before",
        DESK / "before.csv",
        "--before",
        smile,
        "--before-as-of",
        "2026-12-31",
        "--plot",
        "a.png",
    )
    assert (done.code, done.numbers("pnl_fx")[-1] != 0) == (0, True)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    done = run("var", *flags, "--window", 10, "--confidence", "90%", "--pnl", "pnl.parquet", "--plot", "b.png")
    assert (done.code, "the trades that lose most" in done.out, "Held fixed" in done.err) == (0, True, True)
    worst = pl.read_parquet("pnl.parquet").filter(scope="total")["pnl"].min()
    assert f"{-worst:,.2f}" in done.out
    assert Path("a.png").exists()
    assert Path("b.png").exists()
