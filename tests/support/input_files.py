"""Small files in the layouts that users have, for the tests of the readers."""

import datetime as dt
import math
import zipfile

import pytest
import xlsxwriter
import xlwt

from common.errors import InputError

_FORMATS = {dt.time: "h:mm:ss", dt.date: "m/d/yyyy", dt.datetime: "m/d/yyyy h:mm:ss"}


def wave(count, phase=0.0):
    return [round(math.sin(i / 7 + phase + 0.3), 4) for i in range(count)]


def clock(seconds):
    return f"{seconds // 3600 % 24}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"


def csv_text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def write(path, content):
    """Text, bytes or rows of cells."""
    content = csv_text(content) if isinstance(content, list) else content
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def write_workbook(path, **sheets):
    """xlsx or xls, by the path's suffix. An empty string leaves its cell empty."""
    old = path.suffix == ".xls"
    book = xlwt.Workbook() if old else xlsxwriter.Workbook(path)
    styles = {
        kind: xlwt.easyxf(num_format_str=code) if old else book.add_format({"num_format": code})
        for kind, code in _FORMATS.items()
    }
    for name, rows in sheets.items():
        sheet = book.add_sheet(name) if old else book.add_worksheet(name)
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                if cell != "":
                    sheet.write(r, c, cell, *([styles[type(cell)]] if type(cell) in styles else []))
    book.save(path) if old else book.close()
    return path


def write_zip(path, *files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, f"download/{file.name}")
            archive.writestr(f"__MACOSX/download/._{file.name}", b"\0\5\26\7")
    return path


def refusal(load, *arguments, **options):
    """The message with which `load` refuses."""
    with pytest.raises(InputError) as caught:
        load(*arguments, **options)
    return str(caught.value)
