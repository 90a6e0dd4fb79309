"""Rows of cells from CSV text, a workbook or a zip of them. A file's content tells its kind, not its name."""

import csv
import functools
import io
import itertools
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias

from common.errors import InputError
from common.files import workbook
from common.files.formats import refuse_by_name
from common.files.problems import quoted, some
from common.files.text import check_size, decode, open_limited, tidy

# Text, or from a workbook also numbers, dates and times. An empty cell is "".
Row: TypeAlias = list[Any]

MAX_ZIP_ENTRIES = 10_000
# A day of samples may stand in one row.
_MAX_LINE_CHARACTERS = 4_000_000
_SNIFFED_LINES = 200
_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_XLS_MARK = b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
# A Markdown fence comes along with pasted text, and DOS tools end a file with Ctrl-Z.
_NO_ROW = re.compile("^(```|\x1a).*", re.MULTILINE)
_JSON = re.compile(r'\s*(\[\s*)*(\{\s*"|\[\s*-?[\d.]+(e-?\d+)?\s*,)')
_COMMA_NUMBER = re.compile(r"[-+−(]?(\d+)(,\d+)?([eE][-+]?\d+)?[-)]?\s?%?")
_SPACED_NUMBER = re.compile(r"[^,]*[^,\s]\s+[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
# Any run of spaces, except within "2020-07-22 4:00:00 PM".
_SPACES = re.compile(r"\s+(?!\s|\d{1,2}:\d\d|[AaPp][Mm]\b)")


@dataclass
class Table:
    """A sheet or a text file. `place` starts a message about it; `name` is the sheet's or the file's own."""

    place: str
    name: str
    _read: Callable[["Table"], Iterator[Row]]
    # Known once reading has begun, and None in a workbook.
    separator: str | None = None
    # Its rows are the file's columns.
    is_turned: bool = False
    # Asked about the first and last row of each stretch of text. If it says yes, those rows are not parsed.
    skips: Callable[[Row, Row], bool] | None = None
    # How many rows were skipped in all, by how many had been given until then.
    skipped: dict[int, int] = field(default_factory=dict)

    def rows(self) -> Iterator[Row]:
        """Every row from the first, empty ones too, so that counting them gives a spreadsheet's row numbers."""
        with _undamaged(self.place):
            yield from self._read(self)

    def cell(self, row: int, column: int) -> str:
        if self.is_turned:
            row, column = column + 1, row - 1
        return f"{self.place}: row {row}, column {column_letters(column)}"

    def row(self, row: int) -> str:
        return f"column {column_letters(row - 1)}" if self.is_turned else f"row {row}"

    def turned(self) -> "Table":
        """With rows and columns exchanged. It is read whole, so it must have few rows."""
        columns = list(map(list, itertools.zip_longest(*self.rows(), fillvalue="")))
        return Table(self.place, self.name, lambda _: iter(columns), self.separator, not self.is_turned)


def column_letters(column: int) -> str:
    """A for column 0."""
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not tidy(cell)


def shown(cell: object) -> str:
    """A cell as a message quotes it."""
    return "empty" if is_blank(cell) else quoted(row_text([cell]))


def row_text(row: Row) -> str:
    return " ".join(f"{x:.15g}" if isinstance(x, float) else tidy(x) for x in row[:100] if not is_blank(x))


def left_out(remarks: Mapping[int, str]) -> list[str]:
    """A note on titles, totals and the like, from their text by row."""
    rows = some((f"{number} ({quoted(text)})" for number, text in sorted(remarks.items())), 10)
    return [f"Rows that hold no data were left out: {rows}."] * bool(remarks)


def filled_rows(table: Table) -> Iterator[tuple[int, Row]]:
    """The rows that hold anything, with their numbers."""
    return ((number, row) for number, row in enumerate(table.rows(), 1) if not all(map(is_blank, row)))


@contextmanager
def open_tables(
    path: str | os.PathLike[str], max_bytes: int, name: str | None = None, max_rows: int | None = None
) -> Iterator[list[Table]]:
    """Every table in a file, to be read one at a time. `max_bytes` limits both its size and its unpacked size.

    Text with more lines than `max_rows` is refused before any of it is parsed.
    """
    name = name or os.fspath(path)
    with open_limited(Path(path), name, max_bytes) as file:
        with _undamaged(name):
            tables = _Unpacker(max_bytes, max_rows).tables(file, name, Path(path).name, in_zip=False)
        yield tables


@contextmanager
def _undamaged(place: str) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError, UnicodeError) as error:
        raise InputError(f"{place}: the file is damaged or incomplete ({error}). Download or save it again.") from None


@dataclass
class _Unpacker:
    max_bytes: int
    max_rows: int | None
    unpacked_bytes: int = 0

    def tables(self, file: IO[bytes], place: str, name: str, in_zip: bool) -> list[Table]:
        mark = file.read(4)
        file.seek(0)
        if not mark:
            if in_zip:
                return []
            raise InputError(f"{place}: the file is empty.")
        if mark != _XLS_MARK and mark not in _ZIP_MARKS:
            # A row that holds anything takes two bytes, so a small file need not be counted.
            is_small = self.max_rows is not None and in_zip and self.unpacked_bytes < 2 * self.max_rows
            return [Table(place, name, functools.partial(_text_rows, file, None if is_small else self.max_rows))]
        if in_zip:
            # A workbook is read out of order, which a zip's member allows only by unpacking it again each time.
            file = io.BytesIO(file.read())
        if mark == _XLS_MARK:
            if name.lower().endswith(".doc"):
                refuse_by_name(place, name)
            return _sheets(file, place, None)
        archive = zipfile.ZipFile(file)
        entries = archive.infolist()
        if len(entries) > MAX_ZIP_ENTRIES:
            raise InputError(f"{place}: it holds {len(entries):,} files, above the limit of {MAX_ZIP_ENTRIES:,}.")
        self.unpacked_bytes += sum(entry.file_size for entry in entries)
        check_size(place, "unpacked, it is", self.unpacked_bytes, self.max_bytes)
        if any(entry.flag_bits & 1 for entry in entries):
            raise InputError(f"{place}: the zip has a password. Unpack it first.")
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return _sheets(file, place, archive)
        if in_zip or not (members := _members(archive)):
            refuse_by_name(place, name, archive.namelist())
            raise InputError(f"{place}: the zip holds no CSV file or workbook. Zips within zips are not opened.")
        return [
            table
            for member in members
            for table in self.tables(archive.open(member), f"{place}, {quoted(member)}", member, in_zip=True)
        ]


def _members(archive: zipfile.ZipFile) -> list[str]:
    """Its tables, without what macOS and Excel leave behind. A .txt beside other tables is taken for a read-me."""
    paths = {name: PurePosixPath(name) for name in sorted(archive.namelist()) if not name.endswith("/")}
    suffixes = {name: path.suffix.lower() for name, path in paths.items() if not path.name.startswith((".", "~$"))}
    tables = [name for name, suffix in suffixes.items() if suffix in _TABLE_SUFFIXES]
    return tables or [name for name, suffix in suffixes.items() if suffix == ".txt"]


def _sheets(file: IO[bytes], place: str, archive: zipfile.ZipFile | None) -> list[Table]:
    sheets = workbook.sheets(file, place, archive)
    return [
        Table(f"{place}, sheet {quoted(name)}" if len(sheets) > 1 else place, name, lambda _, read=read: read())  # type: ignore[misc]
        for name, read in sheets.items()
    ]


def _check_line_count(file: IO[bytes], place: str, max_rows: int) -> None:
    """Counting line feeds takes a moment, whereas parsing up to the limit can take minutes."""
    file.seek(0)
    lines = 0
    while block := file.read(1 << 20):
        lines += block.count(b"\n")
        if lines > max_rows:
            raise InputError(f"{place}: it has more than {max_rows:,} rows, the limit. Split it.")


def _text_rows(file: IO[bytes], max_rows: int | None, table: Table) -> Iterator[Row]:
    if max_rows is not None:
        _check_line_count(file, table.place, max_rows)
    file.seek(0)
    text = decode(file, table.place)
    try:
        lines = itertools.chain.from_iterable(_line_blocks(text, table))
        head = list(itertools.islice(lines, _SNIFFED_LINES))
        if head and head[0].lstrip().lower().startswith(("<!doctype", "<html", "<?xml")):
            raise InputError(f"{table.place}: this is a web page or XML, not a table. Save it as CSV or xlsx.")
        if _JSON.match("".join(line[:100] for line in head[:3])):
            raise InputError(f"{table.place}: this is JSON, which regfleet does not read. Download or save it as CSV.")
        if head and (declared := re.fullmatch(r'"?sep=([^"\n])"?[,;\t]*\s*', head[0], re.IGNORECASE)):
            table.separator, head[0] = declared[1], "\n"
        else:
            table.separator = _separator([line.strip(" \n") for line in head if line.strip() and line[0] != "#"])
        reader = _split(itertools.chain(head, lines), table.separator)
        try:
            yield from reader
        except csv.Error as error:
            problem = f"cannot be split into cells ({error}). Is a quotation mark above it left open?"
            raise InputError(f"{table.place}: row {reader.line_num} {problem}") from None
    finally:
        # The wrapper would close the file, which its owner may want to read again.
        if not file.closed:
            text.detach()


def _line_blocks(text: IO[str], table: Table) -> Iterator[Iterable[str]]:
    """Many lines at a time, since a month of samples has millions."""
    rows = skipped = 0
    while block := text.read(1 << 16):
        rows += (count := block.count("\n"))
        ending = text.readline(_MAX_LINE_CHARACTERS)
        if len(block) - block.rfind("\n") + len(ending) > _MAX_LINE_CHARACTERS:
            raise InputError(
                f"{table.place}: row {rows + 1} is above the limit of {_MAX_LINE_CHARACTERS:,} characters."
            )
        rows += 1
        block += ending
        if table.skips and ending and block.count('"') % 2 == 0:
            edges = block[: block.find("\n")], block[block.rfind("\n", 0, -1) + 1 :]
            if table.skips(*(next(_split([line[:1000]], table.separator or ","), []) for line in edges)):
                skipped += count + 1
                table.skipped[rows - skipped] = skipped
                continue
        yield io.StringIO(_NO_ROW.sub("", block) if "`" in block or "\x1a" in block else block)


def _split(lines: Iterable[str], separator: str) -> Any:
    """Their rows. Only the csv module's reader can fail, and it knows the line."""
    if separator == " ":
        return (_SPACES.split(line.strip()) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str]) -> str:
    """The character that splits most lines alike. A comma must earn its place, since it may be the decimal mark."""
    comma_lines, comma_width = _agreement(lines, ",")
    for separator in "\t;|":
        agreeing, width = _agreement(lines, separator)
        if agreeing > comma_lines or (agreeing > comma_lines / 2 and width + 1 >= comma_width):
            return separator
    if sum(bool(_SPACED_NUMBER.fullmatch(line)) for line in lines) > len(lines) / 2:
        return " "
    return ";" if _one_column_of_decimal_commas(lines) else ","


def _agreement(lines: Iterable[str], separator: str) -> tuple[int, int]:
    """How many lines have the commonest number of cells above one, and that number."""
    widths = Counter(re.sub(r'"[^"]*"', "", line).count(separator) + 1 for line in lines)
    return max(((count, width) for width, count in widths.items() if width > 1), default=(0, 0))


def _one_column_of_decimal_commas(lines: list[str]) -> bool:
    """True for lines like `-0,96`, unless a heading or a steadily rising first part shows two columns."""
    numbers = [_COMMA_NUMBER.fullmatch(line) for line in lines]
    wholes = [float(match[1]) for match in numbers if match]
    if not wholes or len(wholes) < len(lines) / 2:
        return False
    first = next(index for index, match in enumerate(numbers) if match)
    has_two_headings = first > 0 and "," in lines[first - 1]
    return not has_two_headings and not (len(wholes) > 2 and all(a < b for a, b in itertools.pairwise(wholes)))
