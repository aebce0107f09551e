"""Outputs, frames, and nothing lost."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import gpupricer as gp
from gpupricer.book.formats import delimited
from gpupricer.book.parse.reader import Book
from gpupricer.book.reports import prices
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.engines.job import Job
from gpupricer.valuation.broadcast import values_of

BOOK = (
    "id,right,spot,strike,expiry,rate,vol,note\n007,call,100,100,1,-0.01,0.2,=1+2\n@x,put,100,95,1,0.03,oops,-1 day\n"
)
COMMAND = [sys.executable, "-m", "gpupricer", "price"]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "xlsx"])
def test_pricing_an_output_again_changes_nothing(suffix, price, run):
    direct = price(BOOK, "--greeks")
    assert price(BOOK, "-o", f"once.{suffix}", "--greeks").code == 1
    again = run("price", f"once.{suffix}", "--greeks")
    assert again.rows == direct.rows
    assert "delta" not in run("price", f"once.{suffix}").rows[0]


def test_text_that_a_spreadsheet_would_run_stays_text(price):
    first, second = price(BOOK).rows
    assert (first["note"], second["id"], second["note"], first["rate"]) == ("'=1+2", "'@x", "'-1 day", "-0.01")
    price(BOOK, "-o", "out.xlsx")
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert [(sheet[place].value, sheet[place].data_type) for place in ("A2", "H2")] == [("007", "s"), ("=1+2", "s")]


def test_the_books_own_price_column_is_kept(price):
    (row,) = price("right,spot,strike,expiry,rate,vol,price\ncall,100,100,1,0,0.2,8.5\n").rows
    assert row["input_price"] == "8.5"


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frame_comes_back_as_its_own_kind(frame):
    book = frame({"Type": ["C", "P"], "S": [100, 100], "K": [100.0, None], "T": ["1Y", "6M"], "r": 0.05, "vol": 0.2})
    priced = gp.price_book(book, greeks=True)
    assert type(priced) is frame
    assert list(priced.columns[:6]) == list(book.columns)
    assert (priced["price"][0], list(priced["status"])) == (pytest.approx(10.450583572), ["ok", "invalid"])


def test_a_pandas_index_survives():
    book = pd.DataFrame(
        {"right": "put", "spot": 100, "strike": [90, 110], "expiry": 1, "rate": 0, "vol": 0.2}, index=["b", "a"]
    )
    assert gp.price_book(book).price.idxmax() == "a"


def test_a_mixed_book_equals_its_trades_priced_alone():
    path, as_of = Path(__file__).parents[2] / "examples/book.csv", "2027-01-04"
    table = gp.price_book(path, as_of=as_of, tol=2e-3)
    rows = Book(path, ReadOptions(as_of), Job.of(None, False, "float64", None, 1)).whole()
    alone = [gp.price(*values_of(rows.trades.take(np.array([k]))), tol=2e-3).price for k in range(rows.trades.size)]
    assert table["price"].gather(rows.places).to_list() == alone


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError(28, "No space left on device")])
@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_failure_midway_leaves_the_earlier_file(suffix, failure, price, monkeypatch):
    output, priced = Path(f"out.{suffix}"), prices.priced
    output.write_text("earlier")

    def failing(*arguments):
        yield from priced(*arguments)
        raise failure

    monkeypatch.setattr(prices, "priced", failing)
    assert price(BOOK, "-o", output).code in (2, 130)
    assert (output.read_text(), sorted(os.listdir())) == ("earlier", ["book.csv", output.name])


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT, signal.SIGHUP])
def test_a_kill_leaves_the_earlier_file(stop, tmp_path):
    """The work is one grid that would take many minutes."""
    book, output = tmp_path / "book.csv", tmp_path / "out.csv"
    book.write_text(BOOK)
    output.write_text("earlier")
    command = [*COMMAND, book, "-o", output, "--method", "pde", "--steps", "300000"]

    def heed_signals():  # a suite that runs in the background hands them down ignored
        for number in (signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)

    with subprocess.Popen(command, preexec_fn=heed_signals) as process:
        while process.poll() is None and not list(tmp_path.glob("*.partial")):
            time.sleep(0.02)
        time.sleep(0.5)
        process.send_signal(stop)
    assert (process.returncode, output.read_text()) == (-9 if stop == signal.SIGKILL else 128 + stop, "earlier")
    assert len(list(tmp_path.glob("*.partial"))) == (stop == signal.SIGKILL)


def test_standard_input_goes_to_standard_output():
    done = subprocess.run([*COMMAND, "-"], input=BOOK, capture_output=True, text=True)
    assert (done.returncode, len(done.stdout.splitlines())) == (1, 3)
    assert "1 ok, 1 invalid. Book value 7.51" in done.stderr


def test_a_book_is_written_while_it_is_still_being_read(price, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 4096)
    written, priced = [], prices.priced

    def watched(*arguments):
        for frame in priced(*arguments):
            written.append((frame.height, sum(path.stat().st_size for path in Path().glob("*.partial"))))
            yield frame

    monkeypatch.setattr(prices, "priced", watched)
    price(BOOK + "1,call,100,100,1,0,0.2,\n" * 2000, "-o", "out.csv")
    assert max(height for height, _ in written) < 200
    assert written[-1][1] > Path("out.csv").stat().st_size / 2


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_header_is_never_a_pattern(suffix, price, run):
    price("right,spot,strike,expiry,rate,vol,*,^x.*$\ncall,100,100,1,0,0.2,a,\n,,,,,,,\n", "-o", f"out.{suffix}")
    assert [(row["*"], row["^x.*$"], row["status"]) for row in run("price", f"out.{suffix}").rows] == [("a", "", "ok")]
