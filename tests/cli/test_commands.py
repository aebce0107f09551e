import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpupricer as gp
from gpupricer import plot
from gpupricer.backends import cuda_build
from gpupricer.book.reports import compare
from gpupricer.cli import doctor
from gpupricer.engines.catalogue import all_builds
from tests.samples import black_scholes

EXAMPLES = Path(__file__).parents[2] / "examples"
BOOK = """id,quantity,right,spot,strike,expiry,rate,vol,exercise,upper_barrier,upper_kind,dividends
[bold]$\\frac{$,2,call,100,100,1,0.05,0.2,,,,
b,-3,put,100,95,0.5,0.05,0.3,,,,
"""
EXOTIC = BOOK + "c,1,put,100,105,1,0.05,0.25,american,130,out,0.4:2\n"


def write(content):
    Path("book.csv").write_text(content)
    return "book.csv"


def test_scenarios_give_the_profit_and_loss_by_trade_and_in_total(run):
    done = run("scenarios", write(BOOK), "--spot=-10%,0", "--vol=0,5%", "--rate=0,1%", "--days=0,73")

    def value(spot, vol, rate, days):
        expiry, vols = np.array([1, 0.5]) - days / 365, np.array([0.2, 0.3]) + vol
        return [2, -3] * black_scholes(
            ["call", "put"], 100 + 100 * spot, np.array([100, 95]), expiry, 0.05 + rate, 0, vols
        )

    assert len(done.rows) == 3 * 16
    for row in done.rows:
        change = value(*(float(row[name]) for name in ("spot_shift", "vol_shift", "rate_shift", "days"))) - value(
            0, 0, 0, 0
        )
        expected = change.sum() if row["scope"] == "total" else change[int(row["row"]) - 1]
        assert float(row["pnl"]) == pytest.approx(expected, abs=1e-10)


def test_common_random_numbers_keep_a_ladder_smooth(run):
    book = write("right,spot,strike,expiry,rate,vol,cev_beta\ncall,100,100,1,0.05,2,0.5\n")
    done = run("scenarios", book, "--vol=-2%,-1%,0,1%,2%", "--method", "mc", "--paths", 2000)
    assert np.abs(np.diff(done.numbers("pnl")[:5], 2)).max() < done.numbers("error")[0] / 100


def test_compare_lists_the_methods_that_apply(run):
    done = run("compare", write(EXOTIC), "--paths", 10_000)
    assert [row["method"] for row in done.rows] == ["analytic", "pde", "tree", "mc"] * 2 + ["pde"]
    assert (done.code, {row["disagrees"] for row in done.rows}) == (0, {"false"})
    assert min(done.numbers("seconds")) > 0


def test_compare_flags_a_method_that_is_wrong(run, monkeypatch):
    honest = compare.price_trades

    def wrong(trades, method, job):
        return honest(trades.replace(vol=trades.vol + 1e-3 * (method.name == "tree")), method, job)

    monkeypatch.setattr(compare, "price_trades", wrong)
    done = run("compare", write(BOOK), "--paths", 10_000)
    assert (done.code, [row["disagrees"] for row in done.rows[:4]]) == (1, ["true", "true", "true", "false"])


def test_compare_takes_trades_that_need_no_method(run):
    done = run(
        "compare", write(BOOK + "c,1,call,100,90,1,0.05,0.2,,95,out,\nd,1,call,x,1,1,0,0.2,,,,\n"), "--paths", 1000
    )
    assert [row["status"] for row in done.rows[8:]] == ["knocked_out", "invalid"]


def test_implied_vol_marks_the_bound_that_a_price_breaks(run):
    done = run(
        "implied-vol",
        write("right,spot,strike,expiry,rate,market_price\ncall,100,100,1,0.05,10.450583572186\ncall,100,50,1,0,1\n"),
    )
    assert done.numbers("implied_vol")[0] == pytest.approx(0.2, abs=1e-12)
    assert (done.code, done.rows[1]["status"]) == (1, "below_lower_bound")


def test_calibrate_finds_the_model_behind_the_example_quotes(run):
    done = run("calibrate", EXAMPLES / "quotes.csv", "--plot", "smiles.png")
    assert (done.code, "Heston(v0=0.028" in done.err) == (0, True)
    assert np.abs(done.numbers("vol_error")).max() < 0.1
    assert Path("smiles.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", ["heatmap", "slices", "surface", "profile", "convergence", "paths", "ladder"])
def test_every_picture_is_drawn_and_no_id_is_markup(kind, run):
    assert run("plot", kind, write(BOOK), "-o", "picture.svg").code == 0
    assert ("scenario" if kind == "ladder" else "[bold]$\\frac{$") in Path("picture.svg").read_text()


def test_pictures_show_the_trades_terms_and_its_values():
    option = gp.Option("put", 105, 1, exercise="american", upper=gp.KnockOut(130))
    market, model = gp.Market(100, 0.05, dividends=[gp.CashDividend(0.4, 2)]), gp.BlackScholes(0.25)
    labels = plot.heatmap(option, market, model).axes[0].get_legend_handles_labels()[1]
    assert labels == ["exercise boundary", "knock-out at 130", "dividend", "today"]
    vols, prices = (
        plot.profile(gp.Option("call", 90, 1), gp.Market(100), model, against="vol").axes[0].lines[0].get_data()
    )
    np.testing.assert_allclose(prices, black_scholes("call", 100, 90, 1, 0, 0, vols))


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    command, environment = [sys.executable, "-m", "gpupricer", *arguments], os.environ | {"COLUMNS": "80"}
    subprocess.run(command, stdout=theirs, stderr=theirs, env=environment)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours), os.close(theirs)
    return shown


def test_a_table_of_80_columns_folds_no_number(tmp_path):
    book = tmp_path / "book.csv"
    book.write_text(
        BOOK.replace("b,-3,put,100,95", f"{'long-name-' * 5},1,put,5e6,6e6") + "c,1,put,100,-12345.678,1,0,0.2,,,,"
    )
    *table, _ = re.sub("\x1b\\[[0-9;]*m", "", on_a_terminal("price", book, "--greeks")).splitlines()
    row = gp.price_book(book, greeks=True).row(1, named=True)
    numbers = {f"{row['price']:,.6f}", *(f"{row[name]:.6g}" for name in ("delta", "gamma", "vega", "theta", "rho"))}
    assert numbers | {"'-12345.678',"} <= set(" ".join(table).split())
    assert max(map(len, table)) <= 80


def test_the_version_and_short_help(run):
    assert run("--version").out == f"gpupricer {gp.__version__}\n"
    assert run("-h").out == run("--help").out
    assert "--imply-forwards" in run("calibrate", "-h").out


def test_a_terminal_gets_a_table_with_no_markup_or_escapes_from_the_book(tmp_path):
    book = tmp_path / "book.csv"
    book.write_text(BOOK.replace("\nb,", "\n\x1b[2J,"))
    shown = on_a_terminal("price", book)
    assert all(text in shown for text in ("[bold]$\\frac{$", "\\x1b[2J", "10.450584", "2 ok"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["price", "missing.csv"], "cannot read missing.csv"),
        (["price", "book.csv", "--paths", "1000"], "--paths needs --method mc"),
        (["price", "book.csv", "-o", "out.doc"], "must end in .csv"),
        (["price", "book.csv", "--as-of", "03/04/2027"], "as_of is '03/04/2027'"),
        (["scenarios", "book.csv", "--spot=10"], "write 10% or 0.1"),
        (["plot", "paths", "book.csv", "-o", "a.png", "--id", "z"], "no trade has the id 'z'"),
        (["doctor", "--compile", "sm_1"], "this NVRTC knows"),
    ],
)
def test_a_bad_command_says_why(arguments, message, run):
    write(BOOK)
    done = run(*arguments)
    assert (done.code, message in done.err) == (2, True)


def test_doctor_prices_known_trades_and_fails_on_a_wrong_one(run, monkeypatch):
    monkeypatch.setattr(doctor, "TIMED_SECONDS", 0)
    done = run("doctor")
    assert (done.code, done.out.count(" right") >= 10, "path-steps" in done.out) == (0, True, True)
    monkeypatch.setattr(doctor, "KNOWN_TRADES", [(*doctor.KNOWN_TRADES[0][:2], 10.46)])
    assert run("doctor").code == 1


def test_doctor_compiles_with_no_device_and_fails_on_a_failure(run, monkeypatch):
    first = next(all_builds())
    monkeypatch.setattr(doctor, "all_builds", lambda: [first])
    done = run("doctor", "--compile", "sm_89")
    assert (done.code, str(first) in done.out, "registers" in done.out) == (0, True, True)
    monkeypatch.setattr(cuda_build.Build, "code", "this is no CUDA")
    assert run("doctor", "--compile", "sm_89").code == 1


def test_the_summary_counts_the_rows_simulated_without_a_tolerance(price):
    book = "right,spot,strike,expiry,vol,payoff,fixings,upper_barrier\n"
    book += "call,100,100,1,0.2,asian,4,150\nput,100,90,1,0.2,,,\n"
    result = price(book)
    assert (
        f"1 row was simulated with no --tol, and the worst half-width is {result.numbers('error')[0]:.2g}."
        in result.err
    )
    assert "simulated" not in price(book, "--tol", "1e-3").err
