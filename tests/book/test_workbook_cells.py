"""Cells whose meaning lies in their format, or in how a library stored them."""

import datetime
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter

from tests.book.test_workbooks import ODS
from tests.samples import black_scholes

HEADER = ["id", "right", "spot", "strike", "expiry", "rate", "vol", "future"]
ROW = ["a", "call", 100, 100, 1, 0.05, 0.2, False]
PLAIN = black_scholes("call", 100, 100, 1, 0.05, 0, 0.2)
FUTURE = black_scholes("call", 100, 100, 1, 0.05, 0.05, 0.2)


def write(change, **options):
    with xlsxwriter.Workbook("book.xlsx", options) as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate((HEADER, ROW, ROW)):
            sheet.write_row(row, 0, cells)
        change(sheet, lambda code: book.add_format({"num_format": code}))


def rewrite(old, new, rename=str):
    with zipfile.ZipFile("book.xlsx") as archive:
        parts = {rename(name): archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile("book.xlsx", "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text.replace(old, new))


@pytest.fixture
def priced(run):
    return lambda *flags, name="book.xlsx": run("price", name, "--as-of=2027-01-04", *flags)


@pytest.mark.parametrize(
    ("column", "value", "code"),
    [
        (5, 5, '0.0"%"'),
        (5, 5, r"0.0\ \%;[Red]-0.0\ \%"),
        (4, 12, '0"M"'),
        (4, 365, '0" days"'),
        (4, 1, '0.0" yrs"'),
        (4, 365, "[h]:mm"),
        (2, 100, '#,##0.00" USD"'),
        (2, 100, '0.0,,"M"'),
        (3, 100, '"R$" 0.00'),
    ],
)
def test_a_number_is_read_with_the_unit_that_it_shows(column, value, code, priced):
    write(lambda sheet, style: sheet.write(1, column, value, style(code)))
    assert priced().numbers("price") == pytest.approx([PLAIN] * 2)


@pytest.mark.parametrize(
    ("change", "statuses"),
    [
        (lambda sheet, _: sheet.write_formula(1, 5, "=F3"), ["invalid", "ok"]),
        (lambda sheet, _: sheet.write_formula(1, 5, "=F3", None, ""), ["invalid", "ok"]),
        (lambda sheet, _: sheet.write_array_formula("F2:F3", "{=G2:G3/4}"), ["invalid", "invalid"]),
        (lambda sheet, _: sheet.write_formula(1, 5, "=F3", None, 0.05), ["ok", "ok"]),
        (lambda sheet, style: sheet.write(1, 4, 2, style("dd/mm/yyyy")), ["invalid", "ok"]),
        (lambda sheet, _: sheet.write(1, 10, "check with the desk"), ["ok", "ok"]),
    ],
)
def test_what_was_never_calculated_is_no_zero_and_a_note_is_no_fault(change, statuses, priced):
    write(change)
    assert [row["status"] for row in priced().rows] == statuses


def test_a_bare_serial_number_counts_from_its_workbooks_own_epoch(priced):
    serial = (datetime.date(2028, 1, 4) - datetime.date(1904, 1, 1)).days
    write(lambda sheet, _: sheet.write(1, 4, serial), date_1904=True)
    assert priced().numbers("price") == pytest.approx([PLAIN] * 2)


def test_booleans_escapes_and_part_names_as_other_programs_write_them(priced):
    write(lambda *_: None)
    rewrite('t="b"><v>0', 't="b"><v>true', lambda name: name.replace("sharedStrings", "SharedStrings"))
    rewrite("<t>a</t>", "<t>a _xD83D__xDCC8_</t>")
    done = priced()
    assert (done.numbers("price"), done.rows[0]["id"]) == (
        pytest.approx([FUTURE] * 2),
        "a \N{CHART WITH UPWARDS TREND}",
    )


@pytest.mark.parametrize(
    "expiry", ['o:value-type="float" o:value="12"><x:p>12 M</x:p>', 'o:value-type="time" o:time-value="PT8760H00M00S">']
)
def test_an_ods_cell_needs_no_text(expiry, priced):
    def texts(cells):
        return "".join(f"<t:table-cell><x:p>{cell}</x:p></t:table-cell>" for cell in cells)

    last = 'o:value-type="float" o:value="5"><x:p>5.0%</x:p>', 'o:value-type="float" o:value="0.2">'
    cells = (expiry, *last, 'o:value-type="boolean" o:boolean-value="true">')
    row = texts(ROW[:4]) + "".join(f"<t:table-cell {cell}</t:table-cell>" for cell in cells)
    rows = "".join(f"<t:table-row>{cells}</t:table-row>" for cells in (texts(HEADER), row))
    with zipfile.ZipFile("book.ods", "w") as archive:
        archive.writestr("content.xml", ODS.format("urn:oasis:names:tc:opendocument:xmlns:", rows))
    assert priced(name="book.ods").numbers("price") == pytest.approx([FUTURE])


def test_a_workbook_that_is_priced_in_place_keeps_its_dates(priced):
    dates = [datetime.datetime(2028, 1, 4), datetime.datetime(2028, 1, 4, 9, 30)]
    write(lambda sheet, style: sheet.write_column(1, 4, dates, style("dd/mm/yyyy")))
    assert priced("-o", "book.xlsx").code == 0
    assert [cell.value for cell in openpyxl.load_workbook("book.xlsx").active["E"][1:]] == dates


def test_a_workbook_with_links_is_not_replaced(priced):
    write(lambda sheet, _: sheet.write_url(1, 0, "https://example.com/terms", string="a"))
    before, done = Path("book.xlsx").read_bytes(), priced("-o", "book.xlsx")
    assert (done.code, "would lose its links" in done.err, Path("book.xlsx").read_bytes()) == (2, True, before)
