"""Files as people save them."""

import datetime
import zipfile
from math import log

import openpyxl
import pytest

from gpupricer.book.formats import delimited, workbook
from tests.samples import black_scholes

CLEAN = "id,right,spot,strike,expiry,rate,vol\n007,call,1250.5,1200,0.5,0.05,0.2\nzażółć,put,100,95,1,0.03,0.35\n"
PRICES = pytest.approx(
    [black_scholes("call", 1250.5, 1200, 0.5, 0.05, 0, 0.2), black_scholes("put", 100, 95, 1, 0.03, 0, 0.35)]
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": EUROPEAN.encode("cp1250"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "thousands": CLEAN.replace("1250.5,1200", '"1,250.50","1,200"'),
    "European thousands": EUROPEAN.replace("1250,5;1200", "1.250,5;1.200"),
    "spaced thousands": EUROPEAN.replace("1250,5", "1\u00a0250,5"),
    "title and empty rows": "Desk book, January\n\n" + CLEAN.replace("\nz", "\n,,,,,,\n\nz") + "\n",
    "spaces and case": CLEAN.replace(",call,", ", CALL ,").replace(",spot,", ", Spot ,").replace(",95,", ", 95 ,"),
    "desk headers": CLEAN.replace("right,spot,strike,expiry,rate,vol", "Type,S,K,Maturity,r,Sigma"),
    "shorthand": CLEAN.replace("call", "C")
    .replace("put", "p")
    .replace("0.5,0.05,0.2", "6M,5%,20 %")
    .replace(",1,", ",1Y,"),
    "no last newline": CLEAN.strip(),
}
HEADER = "right,spot,strike,expiry,rate,vol"


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_prices_alike(content, price):
    done = price(content)
    assert (done.code, done.numbers("price")) == (0, PRICES)
    assert [row["id"] for row in done.rows] == ["007", "zażółć"]


def test_rows_may_straddle_blocks(price, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 37)
    done = price(CLEAN.replace("007", '"0\n07"') + CLEAN.partition("\n")[2] * 20)
    assert done.numbers("price")[-2:] == done.numbers("price")[:2] == PRICES
    assert len(done.rows) == 42


def years(done):
    """A call with no strike, on a spot of 1 that yields 1%, tells its expiry."""
    return [-100 * log(value) for value in done.numbers("price")]


def dated(*expiries):
    return "right,spot,strike,rate,q,vol,expiry\n" + "".join(f'call,1,0,0,0.01,0.2,"{text}"\n' for text in expiries)


def test_dates_in_the_usual_spellings(price):
    spellings = ["2027-03-31", "31/03/2027", "31.3.2027", "31-Mar-27", "March 31, 2027", "20270331", "46477", "86D"]
    assert years(price(dated(*spellings, "2027-03-31T16:00:00"))) == pytest.approx([86 / 365] * 9)


@pytest.mark.parametrize(
    ("day_count", "expected"), [("ACT/365F", 86 / 365), ("ACT/360", 86 / 360), ("30/360", 87 / 360)]
)
def test_day_counts(day_count, expected, price):
    assert years(price(dated("2027-03-31"), "--day-count", day_count)) == pytest.approx([expected])


def test_another_row_or_a_flag_settles_the_order_of_a_date(price):
    (row,) = price(dated("03/04/2027")).rows
    assert (row["status"], "--date-order" in row["message"]) == ("invalid", True)
    assert years(price(dated("03/04/2027", "12/25/2027")))[0] == pytest.approx(59 / 365)
    assert years(price(dated("03/04/2027"), "--date-order", "dmy")) == pytest.approx([89 / 365])


def test_a_date_in_the_past_is_expired_and_worth_nothing(price):
    done = price(dated("2026-12-18"))
    assert (done.code, done.rows[0]["status"], done.numbers("price")) == (0, "expired", [0])
    assert "As of 2027-01-04" in done.err


def test_lists_take_dates_and_tenors(price):
    rows = [
        "put,100,100,1,0.2:3% 1:3.5%,0.2,0.2 0.5,0.2:2 0.75:3%",
        "put,100,100,1,73D:3% 1Y:3.5%,0.2,2027-03-18 6M,18/03/2027:2 9M:3%",
    ]
    first, second = price(f"{HEADER},exercise_times,dividends\n" + "\n".join(rows)).numbers("price")
    assert first == second > 0


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("call,100,100,1,0.05,20,", "vol is '20', which would be 2000%: write 20% or 0.2"),
        ("call,100,100,1,0.05,-0.2,", "vol is '-0.2', but must be a finite number, 0 or more"),
        ("call,nan,100,1,0.05,0.2,", "spot is 'nan'"),
        ("call,,100,1,0.05,0.2,", "spot is blank, but is required"),
        ("swap,100,100,1,0.05,0.2,", "right is 'swap', but must be call or put"),
        ("call,100,100,soon,0.05,0.2,", "expiry is 'soon', but must be years, a date"),
        ("call,100,100,2027-02-30,0.05,0.2,", "no date in the calendar"),
        ("call,100,100,1,0.05,1:30% 2:10%,", "the total variance falls"),
        ("call,100,100,1,0.05,0.2,0.5:x", "dividends is '0.5:x'"),
        ("call,1,000.5,100,1,0.05,0.2,0.5:1", "more cells than the header"),
    ],
)
def test_a_bad_row_is_marked_alone(cells, message, price):
    done = price(f"{HEADER},dividends\nput,100,95,1,0.03,0.35,\n{cells}\n")
    assert (done.code, [row["status"] for row in done.rows], done.rows[1]["price"]) == (1, ["ok", "invalid"], "")
    assert message in done.rows[1]["message"]


def test_a_number_that_could_be_read_two_ways_is_not_guessed(price):
    book = "right;spot;strike;expiry;rate;vol\ncall;1,250;1;1;0;20%\n"
    assert "--decimal" in price(book).rows[0]["message"]
    assert price(book, "--decimal", "point").numbers("price") == pytest.approx([1249])


def test_an_unsupported_row_names_the_methods_that_work(price):
    done = price(
        f"{HEADER},lower_barrier,lower_kind\ncall,100,100,1,0,0.2,,\ncall,100,100,1,0,0.2,90,out\n", "--method", "tree"
    )
    assert [row["status"] for row in done.rows] == ["ok", "unsupported"]
    assert "'pde'" in done.rows[1]["message"]


@pytest.mark.parametrize(
    ("header", "warning"),
    [(f"{HEADER},divident_yield", "if it is dividend_yield"), ("right,spot,strike,expiry,note,vol", "no rate column")],
)
def test_a_doubtful_header_draws_a_warning(header, warning, price):
    done = price(f"{header}\ncall,100,100,1,0.05,0.2\n")
    assert (done.code, warning in done.err) == (0, True)


REFUSED = {
    "the book is empty": "",
    "no column for expiry": "right,spot,strike\n",
    "'vol' and 'Sigma' both give vol": f"{HEADER},Sigma\n",
    "no header": "a,b\n1,2\n",
    "never closed": f'{HEADER}\ncall,"100,100,1,0,0.2\n',
    "limit of 2,000": HEADER + ",x" * 2000,
    "limit of 8,388,608 bytes": HEADER + "\n" + "x" * 9_000_000,
    "not text": bytes(range(256)),
    "damaged": b"PK\x03\x04 and no more",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_book_that_cannot_be_read_says_why(message, price):
    done = price(REFUSED[message])
    assert (done.code, done.out, message in done.err) == (2, "", True)


def test_a_workbook_with_real_dates_and_padded_ids(run):
    book = openpyxl.Workbook()
    for row in (
        ["A title"],
        [],
        ["id", *HEADER.split(",")],
        [7, "Call", 100, 100, datetime.date(2028, 1, 4), 0.05, 0.2],
    ):
        book.active.append(row)
    book.active["A4"].number_format = "000"
    book.save("book.xlsx")
    done = run("price", "book.xlsx", "--as-of", "2027-01-04")
    assert (done.rows[0]["id"], done.numbers("price")) == ("007", pytest.approx([10.450583572]))


def test_a_workbook_that_unpacks_too_large_is_refused(run, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with zipfile.ZipFile("book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", " " * 2000)
    assert "past the limit of 1,000" in run("price", "book.xlsx").err
