"""A table under its headings: its rows in blocks, its numbers, and an account of all that a reader did not use."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.files.headings import Heading, read_heading
from common.files.numbers import Units, is_total, parse_quantity, read_number
from common.files.problems import listing, quoted, some
from common.files.tables import Row, Table, column_letters, is_blank, left_out, row_text, shown
from common.numerics.arrays import FloatArray
from regfleet.readers.stamps import WrittenDate, parse_stamp

IntArray = NDArray[np.int32]
Head = list[tuple[int, Row]]
_HEAD_ROWS, _HEAD_CELLS = 120, 20_000
_MOST_EMPTY_ROWS = 2_000_000
_BLOCK_CELLS = 32_000
_MOST_KEPT = 10_000
_UNIT_WORDS = "kw mw kwh mwh hz pu % usd eur gbp utc cet hh yyyy"


@dataclass
class Sheet:
    """Columns count from 0 and rows from 1. `head` has the first rows of data, and `rest` the rows after those.

    `remarks` has the text of each row that holds no data, and `unread` each bad cell with the rest of a sentence about
    it. `dates` has the place where each date first stands. `mark` is the decimal mark, as `read_number` takes it.
    """

    table: Table
    heading_rows: Head
    head: Head
    rest: Iterator[Row]
    remarks: dict[int, str]
    mark: str | None = "."
    notes: list[str] = field(default_factory=list)
    used: set[int] = field(default_factory=set)
    filled: set[int] = field(default_factory=set)
    unread: dict[tuple[int, int], tuple[object, str]] = field(default_factory=dict)
    dates: dict[WrittenDate, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        rows = [row for _, row in self.heading_rows]
        width = max((len(row) for _, row in self.heading_rows + self.head), default=0)
        self.headings = [read_heading(*(row[c] for row in rows if c < len(row))) for c in range(width)]

    def label(self, column: int) -> str:
        text = self.headings[column].text if column < len(self.headings) else ""
        return quoted(text) if text else column_letters(column)

    def error(self, text: str) -> InputError:
        return InputError(f"{self.table.place}: {text}")

    def find(self, fits: Callable[[Heading], object]) -> list[int]:
        """The columns whose headings fit, of those that are not in use."""
        return [c for c, heading in enumerate(self.headings) if c not in self.used and fits(heading)]

    def choose(self, name: str, columns: Sequence[int]) -> int:
        """The column that a user names by its heading, its letter, or a part of its heading that no other has."""
        key = read_heading(name).key
        whole = [c for c in columns for _, row in self.heading_rows if read_heading(*row[c : c + 1]).key == key != ""]
        whole += [c for c in columns if column_letters(c) == name.strip().upper()]
        if len(chosen := whole[:1] or [c for c in columns if key and key in self.headings[c].key]) != 1:
            problem = f"several columns fit {quoted(name)}" if chosen else f"there is no column {quoted(name)}"
            raise self.error(f"{problem}. Choose one of {some(map(self.label, chosen or columns))}.")
        return chosen[0]

    def sample(self, column: int) -> list[object]:
        """The column's first cells that hold anything."""
        return [row[column] for _, row in self.head if column < len(row) and not is_blank(row[column])]

    def blocks(self, whole: bool = False) -> Iterator["Block"]:
        """A few thousand rows at a time, so that a long file is never held as Python objects, or all as one."""
        held, first = dict(self.head), self.head[0][0] if self.head else 1
        rows = itertools.chain((held.get(n, []) for n in range(first, max(held, default=0) + 1)), self.rest)
        size = None if whole else max(1, _BLOCK_CELLS // max(8, len(self.headings)))
        # The garbage collector soon stops tracking a tuple of strings, but never a list.
        while part := list(map(tuple, itertools.islice(rows, size))):
            if any(part):
                numbers = np.arange(first, first + len(part), dtype=np.int32)
                if skipped := self.table.skipped:
                    numbers += np.r_[0, list(skipped.values())][np.searchsorted(list(skipped), numbers)]
                yield Block(self, numbers, _transposed(part, len(self.headings)))
            first += len(part)

    def problem(self, row: int, column: int) -> str:
        cell, why = self.unread.get((row, column), ("", "but it must be a number"))
        return f"{self.table.cell(row, column)} is {shown(cell)}, {why}"

    def refuse_unread(self) -> None:
        if self.unread:
            raise InputError(listing([f"{self.problem(*place)}." for place in sorted(self.unread)], 20))

    def account(self) -> list[str]:
        """The notes, with every column and row that was not used."""
        unused = [self.label(column) for column in sorted(self.filled - self.used)]
        notes = [*self.notes, *[f"Columns that were not used: {some(unused, 40)}."] * bool(unused)]
        return list(dict.fromkeys(notes + left_out(self.remarks)))


@dataclass
class Block:
    """Some rows of a sheet, as a sequence of cells for each column."""

    sheet: Sheet
    rows: IntArray
    cells: list[Sequence[Any]]

    def keep(self, kept: Iterable[object]) -> None:
        if not all(mask := list(map(bool, kept))):
            self.rows = self.rows[mask]
            self.cells = [list(itertools.compress(cells, mask)) for cells in self.cells]

    def place(self, index: int, column: int) -> str:
        return self.sheet.table.cell(int(self.rows[index]), column)

    def refuse(self, wrong: NDArray[np.bool_], column: int, why: str) -> None:
        """Raise InputError if any row is `wrong`. `why` follows the place of the first one's cell."""
        if wrong.any():
            raise InputError(f"{self.place(int(wrong.argmax()), column)}{why}")

    def fault(self, which: int | NDArray[np.bool_], column: int, why: str) -> None:
        """Have the sheet keep bad cells, by their index or a mask, with the rest of a sentence about them."""
        indexes = np.flatnonzero(which).tolist() if isinstance(which, np.ndarray) else [which]
        for index in indexes[: _MOST_KEPT - len(self.sheet.unread)]:
            self.sheet.unread[int(self.rows[index]), column] = self.cells[column][index], why

    def numbers(self, column: int, units: Units, need: str = "") -> FloatArray:
        """NaN for an empty cell, and infinity for a bad one, which the sheet keeps. `need` says what it must be."""
        self.sheet.used.add(column)
        values = read_numbers(self.cells[column], units, self.sheet.mark)
        for index in np.flatnonzero(np.isinf(values))[:_MOST_KEPT].tolist():
            try:
                read_number(self.cells[column][index], units, self.sheet.mark)
            except ValueError as error:
                self.fault(index, column, need if need and str(error).startswith("but") else str(error))
        return values

    def drop_remarks(self, unfit: NDArray[np.bool_], time: int | None, values: Sequence[int]) -> NDArray[np.bool_]:
        """Of the `unfit` rows, leave out empty ones, totals and remarks. Returns which rows were kept.

        A row with a value, or with what may be a spoiled time, is never taken for a remark.
        """
        sheet, kept = self.sheet, np.ones(len(self.rows), dtype=bool)
        headings = [row_text(row) for _, row in sheet.heading_rows]
        for index in np.flatnonzero(unfit).tolist():
            row = [cells[index] for cells in self.cells]
            text = row_text(row) if any(cell != "" for cell in row) else ""
            begins = "0" if time is None else str(row[time]).strip()[:1]
            is_data = begins.isdecimal() or begins == "\0" or any(parse_quantity(row[c]) for c in values)
            # Elexon's files begin with HDR and end with FTR.
            if not (text and is_data) or text in headings or text.startswith(("# ", "HDR", "FTR")) or is_total(row):
                kept[index] = False
                if text:
                    sheet.remarks[int(self.rows[index])] = text
        if len(sheet.remarks) > _MOST_KEPT:
            raise sheet.error(f"over {_MOST_KEPT:,} rows hold no data, from row {min(sheet.remarks)}.")
        if not kept.all():
            self.keep(kept)
        unseen = set(range(len(self.cells))) - sheet.filled - sheet.used
        sheet.filled |= {c for c in unseen if not all(map(is_blank, set(self.cells[c])))}
        return kept

    def refuse_spilled(self, after: int | None = None) -> None:
        """Catch 0,5 or 1,500 in a comma-separated file, whose last cell then lands beyond the headings.

        With `after`, cells there are let pass, but for digits that follow a whole number in that column.
        """
        sheet = self.sheet
        last = max((c for c, heading in enumerate(sheet.headings) if heading.text), default=len(self.cells))
        has_spill = last + 1 < len(self.cells) and last + 1 not in sheet.used
        if sheet.table.separator != "," or not has_spill or after not in (None, last):
            return
        is_beyond = after is None and last + 1 >= len(sheet.heading_rows[0][1])
        for row, whole, cell in zip(self.rows.tolist(), *self.cells[last : last + 2], strict=True):
            if (is_beyond and not is_blank(cell)) or (cell[:1].isdecimal() and whole.lstrip("-+").isdecimal()):
                raise sheet.error(
                    f"row {row} has more cells than there are headings, and ends in "
                    f"{quoted(f'{whole},{cell}')}. Commas separate the cells, so a comma can be neither the "
                    "decimal mark nor that of thousands."
                )


def read_head(table: Table) -> tuple[Head, Iterator[Row]]:
    """The first rows that hold anything, with their numbers, and all rows after them."""
    head: Head = []
    rows, cells = table.rows(), 0
    for number, row in enumerate(itertools.islice(rows, _MOST_EMPTY_ROWS), 1):
        if not all(map(is_blank, row)):
            head.append((number, row))
            cells += len(row)
            if len(head) == _HEAD_ROWS or (cells > _HEAD_CELLS and len(head) > 20):
                break
    return head, rows


def headed_sheets(table: Table, head: Head, rest: Iterator[Row]) -> Iterator[Sheet]:
    """The table with each row of text near its top as the headings in turn, and any row of units below that."""
    texts = [not any(parse_quantity(cell) or parse_stamp(cell) for cell in row[:100]) for _, row in head[:51]]
    for index, (_, row) in enumerate(head[:50]):
        below = [read_heading(cell) for _, row in head[index + 1 : index + 2] for cell in row if not is_blank(cell)]
        is_units = below and texts[index + 1] and all(len(unit.words) < 6 for unit in below)
        # Such a row says nothing that the headings do not: the true headings may stand below a title.
        end = index + 1 + bool(is_units and sum(unit.has(_UNIT_WORDS) for unit in below) > len(below) / 3)
        if sum(not is_blank(cell) for cell in row) > 1 and not all(parse_stamp(cell) for cell in row[:1]):
            yield Sheet(table, head[index:end], head[end:], rest, {n: row_text(row) for n, row in head[:index]})


def other_sheets(tables: Iterable[Table]) -> list[str]:
    """A note on the sheets, or the files of a zip, that were not used."""
    names = [quoted(table.name) for table in tables if read_head(table)[0]]
    return [f"Sheets that were not used: {some(names)}."] * bool(names)


def read_numbers(cells: Sequence[Any], units: Units, mark: str | None) -> FloatArray:
    """As `read_number`, with NaN for an empty cell and infinity for a bad one. Plain numbers take a fast path."""
    plain: Sequence[Any] = cells if set(map(type, cells[:1])) != {str} and set(map(type, cells)) <= {float, int} else []
    if (text := as_lines(cells)) is not None and "_" not in text:
        if "," not in text and (mark in (".", "") or "." not in text):
            plain = cells
        elif mark in (",", "") and "." not in text:
            plain = text.replace(",", ".").split("\n")
    if len(plain) == len(cells) and units.get("") == 1:
        with contextlib.suppress(ValueError):
            values = np.fromiter(map(float, plain), np.float64, len(cells))
            values[~np.isfinite(values)] = np.inf
            return values

    def read(cell: object) -> float:
        try:
            return math.nan if is_blank(cell) else read_number(cell, units, mark)
        except ValueError:
            return math.inf

    return np.fromiter(map(read, cells), np.float64, len(cells))


def as_lines(cells: Sequence[Any]) -> str | None:
    """None if any cell is not text."""
    try:
        return "\n".join(cells)
    except TypeError:
        return None


def _transposed(rows: list[tuple[Any, ...]], least: int) -> list[Sequence[Any]]:
    """By slicing, since zip's iterator for each row would keep the garbage collector busy."""
    lengths = set(map(len, rows))
    if lengths != {width := max(least, *lengths)}:
        rows = [row + ("",) * (width - len(row)) for row in rows]
    cells = list(itertools.chain.from_iterable(rows))
    return [cells[column::width] for column in range(width)]
