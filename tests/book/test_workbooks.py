"""xlsx, xls and ods, read as a person sees them."""

import datetime
import zipfile
from pathlib import Path

import fastexcel
import numpy as np
import openpyxl
import polars as pl
import pytest
import xlsxwriter
import xlwt

from gpupricer.book.formats import output

HEADER, VALUE = ["id", "right", "spot", "strike", "expiry", "rate", "Vol (%)"], 10.450583572
EXPIRY = datetime.date(2028, 1, 4)
ODS = """<document-content xmlns="{0}office:1.0" xmlns:o="{0}office:1.0" xmlns:t="{0}table:1.0" xmlns:x="{0}text:1.0">
<body><spreadsheet><t:table t:name="Cover"/><t:table t:name="Trades">{1}</t:table></spreadsheet></body>
</document-content>"""


def write_xlsx(path):
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("Cover").write(0, 0, "Desk book")
        sheet, style = book.add_worksheet("Trades"), lambda code: book.add_format({"num_format": code})
        sheet.write_row(0, 0, HEADER)
        for row, (vol, code) in enumerate([(0.2, "0.00%"), (20, '0.0"%"')], 1):
            sheet.write(row, 0, 7, style("000"))
            sheet.write_row(row, 1, ["call", 100, 100])
            sheet.write(row, 4, EXPIRY, style("dd/mm/yyyy"))
            sheet.write(row, 6, vol, style(code))
        sheet.merge_range(1, 5, 2, 5, 0.05, style("0%"))


def write_xls(path):
    book, style = xlwt.Workbook(), lambda code: xlwt.easyxf(num_format_str=code)
    book.add_sheet("Cover").write(0, 0, "Desk book")
    sheet = book.add_sheet("Trades")
    for place, name in enumerate(HEADER):
        sheet.write(0, place, name)
    for row, vol in enumerate([(0.2, "0.00%"), (20, "0.0")], 1):
        for place, (value, code) in {
            0: (7, "000"),
            1: ("call", "@"),
            2: (100, "0"),
            3: (100, "0"),
            4: (EXPIRY, "D-MMM-YY"),
            6: vol,
        }.items():
            sheet.write(row, place, value, style(code))
    sheet.write_merge(1, 2, 5, 5, 0.05)
    book.save(path)


def write_ods(path):
    def cell(kind, value, shown="", more=""):
        name = "date-value" if kind == "date" else "value"
        given = "" if kind == "string" else f'o:{name}="{value}"'
        return f'<t:table-cell o:value-type="{kind}" {given} {more}><x:p>{shown or value}</x:p></t:table-cell>'

    start = cell("float", 7, "007") + cell("string", "call") + cell("float", 100, more='t:number-columns-repeated="2"')
    start += cell("date", EXPIRY)
    rows = [
        "".join(cell("string", name) for name in HEADER),
        start + cell("float", 0.05, more='t:number-rows-spanned="2"') + cell("percentage", 0.2, "20%"),
        start + "<t:covered-table-cell/>" + cell("float", 20) + '<t:table-cell t:number-columns-repeated="16000"/>',
    ]
    table = (
        "".join(f"<t:table-row>{row}</t:table-row>" for row in rows) + '<t:table-row t:number-rows-repeated="9999999"/>'
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("content.xml", ODS.format("urn:oasis:names:tc:opendocument:xmlns:", table))


def plain_workbook(*rows):
    book = openpyxl.Workbook()
    for row in (HEADER, *rows):
        book.active.append(row)
    book.active.title = "Desk"
    return book


@pytest.mark.parametrize("write", [write_xlsx, write_xls, write_ods])
@pytest.mark.parametrize("flags", [[], ["--sheet", "trades"]])
def test_percentages_merged_cells_dates_and_ids_on_a_second_sheet(write, flags, run):
    write("book")
    done = run("price", "book", "--as-of", "2027-01-04", *flags)
    assert (done.numbers("price"), done.rows[0]["id"]) == (pytest.approx([VALUE] * 2), "007")
    assert "the sheet 'Trades'" in done.err
    assert "its sheets are 'Cover', 'Trades'" in run("price", "book", "--sheet", "Other").err


@pytest.mark.parametrize("cell", ["#N/A", "=B9*2"])
def test_an_error_or_an_uncalculated_formula_is_no_blank(cell, run):
    plain_workbook(["a", "call", 100, 100, 1, cell, 20]).save("book.xlsx")
    assert f"rate is '{cell}'" in run("price", "book.xlsx").rows[0]["message"]


LOSSES = {
    "other sheets": lambda book: book.create_sheet("Notes"),
    "formulas": lambda book: book.active.append(["=1+1"]),
    "title lines": lambda book: (book.active.insert_rows(1), book.active.cell(1, 1, "January")),
    "comments": lambda book: setattr(book.active["A2"], "comment", openpyxl.comments.Comment("check", "desk")),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_an_output_may_not_replace_a_workbook_that_holds_more(loss, run):
    book = plain_workbook(["a", "call", 100, 100, 1, 0.05, 20])
    LOSSES[loss](book)
    book.save("desk.xlsx")
    Path("link.xlsx").symlink_to("desk.xlsx")
    before, done = Path("desk.xlsx").read_bytes(), run("price", "desk.xlsx", "-o", "link.xlsx")
    assert (done.code, f"would lose its {loss}" in done.err, Path("desk.xlsx").read_bytes()) == (2, True, before)


def test_an_output_may_replace_a_book_that_it_holds_whole(run):
    plain_workbook(["a", "call", 100, 100, 1, 0.05, 20]).save("desk.xlsx")
    assert "would lose its columns" in run("scenarios", "desk.xlsx", "-o", "desk.xlsx").err
    assert run("price", "desk.xlsx", "-o", "desk.xlsx").code == 0
    assert openpyxl.load_workbook("desk.xlsx")["Desk"]["H2"].value == pytest.approx(VALUE)


def test_other_readers_get_back_what_was_written(tmp_path):
    numbers = np.random.default_rng(0).lognormal(0, 30, 6)
    texts = ["<a&b>", " lead", "two\nlines", "=1+2", "zażółć", None]
    frame = pl.DataFrame({"x": numbers, "^text$": texts, "on": [True, False] * 3, "day": [EXPIRY] * 6})
    output.write([frame[:2], frame[2:]], tmp_path / "out.xlsx")
    header, *rows = openpyxl.load_workbook(tmp_path / "out.xlsx").active.values
    assert (list(header), [(*row[:3], row[3].date()) for row in rows]) == (frame.columns, frame.rows())
    assert fastexcel.read_excel(tmp_path / "out.xlsx").load_sheet(0).to_polars().rows()[0][:3] == frame.row(0)[:3]


def test_text_that_xml_cannot_hold_comes_back(price, run):
    note = "a\x01_x0041_b"
    price(f"right,spot,strike,expiry,rate,vol,note\ncall,100,100,1,0,0.2,{note}\n", "-o", "out.xlsx")
    assert run("price", "out.xlsx").rows[0]["note"] == note
