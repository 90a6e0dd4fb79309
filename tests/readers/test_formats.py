"""Failed formulas in every kind of workbook, and formats that are not read."""

import gzip
import io
import pickle
import sqlite3
import struct
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import xlwt

from common.files.tables import open_tables
from common.fleet.fleet_file import load_fleet
from regfleet.readers.frequency import load_frequency
from regfleet.readers.prices import load_prices
from regfleet.readers.signal import load_signal
from tests.support.input_files import refusal, write, write_zip

ODS = (
    '<?xml version="1.0" encoding="UTF-8"?><office:document-content xmlns:office="urn:oasis:names:tc:opendocument:'
    'xmlns:office:1.0" xmlns:table="urn:oasis:names:tc:opendocument:xmlns:table:1.0" xmlns:text="urn:oasis:names:tc:'
    'opendocument:xmlns:text:1.0" xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0">'
    '<office:body><office:spreadsheet><table:table table:name="Sheet1"><table:table-row>'
    '<table:table-cell table:formula="of:=IF(2&gt;1;3)" office:value-type="float" office:value="3"><text:p>3</text:p>'
    '</table:table-cell>{}<table:table-cell office:value-type="float" office:value="4"/></table:table-row>'
    "</table:table></office:spreadsheet></office:body></office:document-content>"
)


def cells(path):
    with open_tables(path, 10**7) as tables:
        return list(tables[0].rows())


@pytest.mark.parametrize(
    ("attributes", "shown", "expected"),
    [
        ('office:value-type="string" office:string-value="" calcext:value-type="error"', "#DIV/0!", ["#DIV/0!"]),
        ('office:value-type="float" office:value="0"', "Err:502", ["Err:502"]),
        ('office:value-type="error" office:error-value="#N/A" table:number-columns-repeated="2"', "#N/A", ["#N/A"] * 2),
        ("", None, ["a formula that was never calculated"]),
        ('office:value-type="string" office:string-value=""', "", [""]),
    ],
)
def test_a_failed_formula_in_ods_is_text(tmp_path, attributes, shown, expected):
    end = "/>" if shown is None else f"><text:p>{shown}</text:p></table:table-cell>"
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", ODS.format(f'<table:table-cell table:formula="of:=1/0" {attributes}{end}'))
    assert cells(tmp_path / "a.ods") == [[3, *expected, 4]]


def test_a_failed_formula_or_a_pasted_error_in_xls_is_text(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet1")
    sheet.write(1, 1, 3)
    sheet.write(1, 2, xlwt.Formula("1/0"))
    sheet.row(2).set_cell_error(3, 0x2A)
    book.save(content := io.BytesIO())
    # xlwt calculates nothing, so the result is set as Excel would have: type 2 is an error, and 7 is #DIV/0!.
    blank = struct.pack("<Q", 0xFFFF000000000003)
    path = write(tmp_path / "a.xls", content.getvalue().replace(blank, b"\2\0\7\0\0\0\xff\xff"))
    assert cells(path)[1:] == [["", 3, "#DIV/0!", ""], ["", "", "", "#N/A"]]


def test_a_formula_that_no_spreadsheet_has_calculated_is_not_empty(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([3, "=A1*2"])
    book.save(tmp_path / "a.xlsx")
    assert cells(tmp_path / "a.xlsx") == [[3, "a formula that was never calculated"]]


def save_database(path):
    database = sqlite3.connect(path)
    database.execute("create table signal (value)")
    database.close()


VALUES = np.linspace(-1, 1, 50)
FORMATS = {
    "a.mat": (lambda path: scipy.io.savemat(path, {"regd": VALUES}), "MATLAB"),
    "old.mat": (lambda path: scipy.io.savemat(path, {"regd": VALUES}, format="4"), "MATLAB"),
    "mat.csv": (lambda path: scipy.io.savemat(path, {"regd": VALUES}, appendmat=False), "MATLAB"),
    "a.npy": (lambda path: np.save(path, VALUES), "NumPy"),
    "a.npz": (lambda path: np.savez(path, VALUES), "NumPy"),
    "a.bin": (lambda path: write(path, pickle.dumps(VALUES.tolist())), "pickle"),
    "a.db": (save_database, "SQLite"),
    "a.csv.gz": (lambda path: write(path, gzip.compress(b"0.5\n")), "gzip"),
    "a.7z": (lambda path: write(path, b"7z\xbc\xaf\x27\x1c\0\4"), "7-Zip"),
    "a.parquet": (lambda path: write(path, b"PAR1\x15\x04"), "Parquet"),
    "a.json": (lambda path: write(path, '[\n  {"time": 0, "regd": 0.5}\n]'), "JSON"),
    "list.json": (lambda path: write(path, str(VALUES.tolist())), "JSON"),
    "a.zip": (lambda path: write_zip(path, write(path.with_name("b.mat"), b"MATLAB 5.0")), "holds a MATLAB"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_that_is_not_read_is_named(tmp_path, name):
    save, words = FORMATS[name]
    save(path := tmp_path / name)
    table = write(tmp_path / "fleet.toml", f'[[sites]]\nname = "a"\nmodules = "{name}"')
    for read, file in ((load_signal, path), (load_frequency, path), (load_prices, path), (load_fleet, table)):
        assert words in refusal(read, file)
