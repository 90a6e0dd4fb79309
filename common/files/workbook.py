"""The sheets of an xlsx, xls or ods workbook, through python-calamine."""

import functools
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from common.errors import InputError
from common.files.failed_formulas import with_errors_as_text, xls_errors, xml_blocks

# calamine allocates the whole rectangle around a sheet's values, and aborts the process if it cannot.
MAX_SHEET_CELLS = 50_000_000
_ALWAYS_SCANNED_BYTES = 2_000_000
_DIMENSION = re.compile(rb'dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,10})"')
_FILLED_CELL = re.compile(rb' r="([A-Z]{1,3})(\d{1,10})"[^>/]*>')


def sheets(file: IO[bytes], place: str, archive: zipfile.ZipFile | None) -> dict[str, Callable[[], Iterator[Any]]]:
    """A function for each visible sheet that yields its rows from cell A1. `archive` is the file, if it is a zip."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    if archive:
        entries = list(filter(_is_sheet, archive.infolist()))
        for entry in entries:
            _check_extent(archive, entry, place)
        file = with_errors_as_text(archive, entries) or file
    file.seek(0)
    with _explained(place):
        workbook = CalamineWorkbook.from_filelike(file)
        file.seek(0)
        errors = {} if archive else xls_errors(file.read())

    def rows(name: str) -> Iterator[Any]:
        with _explained(place):
            sheet = workbook.get_sheet_by_name(name)
            if sheet.start is None:
                return
            # calamine yields the empty rows above a table, but not the empty columns to its left.
            margin, failed = [""] * sheet.start[1], errors.get(name, {})
            for number, cells in enumerate(sheet.iter_rows()):
                row = [*margin, *cells]
                for column, text in failed.get(number, {}).items():
                    row += [""] * (column + 1 - len(row))
                    row[column] = text
                yield row

    return {
        sheet.name: functools.partial(rows, sheet.name)
        for sheet in workbook.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    }


@contextmanager
def _explained(place: str) -> Iterator[None]:
    from python_calamine import CalamineError, PasswordError

    try:
        yield
    except PasswordError:
        raise InputError(f"{place}: the workbook has a password. Save a copy without one.") from None
    except BaseException as error:
        # A panic in calamine arrives as a BaseException of a class that cannot be imported.
        is_damage = re.search("Panic|XLRD|CompDoc", type(error).__name__)
        if not isinstance(error, CalamineError | ValueError | OverflowError) and not is_damage:
            raise
        raise InputError(f"{place}: the workbook is damaged ({error}). Download or save it again.") from None


def _is_sheet(entry: zipfile.ZipInfo) -> bool:
    name = entry.filename
    return name == "content.xml" or (name.startswith("xl/worksheets/") and name.endswith(".xml"))


def _check_extent(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, place: str) -> None:
    """A large sheet is taken at its word if it declares a modest size, since scanning costs as much as reading."""
    with archive.open(entry) as xml:
        declared = _DIMENSION.search(xml.read(4096))
    modest = declared and _column_number(declared[1]) * int(declared[2]) <= MAX_SHEET_CELLS
    if modest and entry.file_size > _ALWAYS_SCANNED_BYTES:
        return
    height = width = 0
    for block in xml_blocks(archive, entry):
        if cells := _FILLED_CELL.findall(block):
            height = max(height, max(int(row) for _, row in cells))
            width = max(width, *map(_column_number, {letters for letters, _ in cells}))
        if height * width > MAX_SHEET_CELLS:
            raise InputError(
                f"{place}: a sheet spans {height:,} rows by {width:,} columns, above the limit of "
                f"{MAX_SHEET_CELLS:,} cells. Delete any stray cell far from the table."
            )


def _column_number(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)
