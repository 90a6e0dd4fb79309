"""Stream a table's rows into arrays, a block at a time, so that no file is ever held as Python objects."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.files.numbers import is_total, parse_quantity, percent
from common.files.problems import quoted
from common.files.tables import Row, Table, is_blank
from common.files.text import tidy
from common.markets.signal import MAX_SAMPLES
from common.numerics.arrays import FloatArray
from regfleet.readers.signal.layout import CELL_UNITS, Hints, Layout, find_layout
from regfleet.readers.stamps import Stamp, WrittenDate, parse_date, parse_stamp

IntArray = NDArray[np.int32]
# A cell that holds something other than a number. An empty cell is NaN.
UNREADABLE = np.inf
_HEAD_ROWS = 120
_HEAD_CELLS = 20_000
_BLOCK_CELLS = 32_000
_MOST_FOOTER_ROWS = 10
_MOST_TEXTS_KEPT = 10_000
_MOST_EMPTY_ROWS = 2_000_000


@dataclass
class Columns:
    """A table's data rows. `clock` is NaN without a time column; `date_index` is −1 for a row with no date."""

    table: Table
    layout: Layout
    rows: IntArray
    clock: FloatArray
    date_index: IntArray
    dates: dict[WrittenDate, int]
    values: FloatArray
    texts: dict[tuple[int, int], str]
    notes: list[str]


def read_columns(table: Table, hints: Hints) -> Columns:
    """`values` gets a row for each value column. `dates` maps each distinct date to the row that first has it."""
    rows = table.rows()
    head = _head(rows)
    layout = find_layout(table, head, hints)
    # Without --scale, 1,000 cannot be a thousand.
    mark = layout.decimal_mark or ("," if table.separator == ";" else "." if hints.has_scale else "")
    reader = _Reader(table, layout, mark)
    held = dict(head)
    rows = itertools.chain((held.get(n, []) for n in range(layout.first_row, head[-1][0] + 1)), rows)
    number, size = layout.first_row, max(1, _BLOCK_CELLS // max(8, len(head[-1][1])))
    while block := list(itertools.islice(rows, size)):
        reader.add(block, number)
        number += len(block)
    return reader.finish()


def _head(rows: Iterator[Row]) -> list[tuple[int, Row]]:
    head: list[tuple[int, Row]] = []
    cells = 0
    for number, row in enumerate(itertools.islice(rows, _MOST_EMPTY_ROWS), 1):
        if not all(map(is_blank, row)):
            head.append((number, row))
            cells += len(row)
            if len(head) == _HEAD_ROWS or (cells > _HEAD_CELLS and len(head) > 20):
                break
    return head


@dataclass
class _Reader:
    table: Table
    layout: Layout
    mark: str
    blocks: list[tuple[IntArray, FloatArray, IntArray, FloatArray]] = field(default_factory=list)
    date_indexes: dict[WrittenDate | None, int] = field(default_factory=lambda: {None: -1})
    dates: dict[WrittenDate, int] = field(default_factory=dict)
    texts: dict[tuple[int, int], str] = field(default_factory=dict)
    # Rows with no readable time are a footer, unless data follow them.
    footer: list[tuple[int, int, object]] = field(default_factory=list)
    empty_rows: list[int] = field(default_factory=list)
    cells: int = 0

    def add(self, block: list[Row], first_row: int) -> None:
        layout = self.layout
        self.cells += len(block) * len(layout.values)
        if self.cells > MAX_SAMPLES:
            raise InputError(f"{self.table.place}: it has more than {MAX_SAMPLES:,} samples, the limit. Split it.")
        if not any(block):
            self.empty_rows.append(first_row)
            return
        cells: list[Sequence[Any]] = list(itertools.zip_longest(*block, fillvalue=""))
        cells += [[""] * len(block)] * (1 + max(*layout.values, layout.time or 0, layout.date or 0) - len(cells))
        numbers = np.arange(first_row, first_row + len(block), dtype=np.int32)
        values = np.array([self._numbers(cells[c]) for c in layout.values])
        clock, date_index = self._times(cells, numbers)
        keep = np.ones(len(block), dtype=bool)
        timed = layout.time is not None or layout.date is not None
        for i in np.flatnonzero(np.isinf(clock) if timed else ~np.isfinite(values).any(axis=0)):
            keep[i] = self._keeps(block[i], first_row + int(i), timed)
        if self.footer and ((keep & (numbers > self.footer[0][0])).any() or len(self.footer) > _MOST_FOOTER_ROWS):
            raise self._bad_time()
        for k, i in np.argwhere(np.isinf(values) & keep)[: _MOST_TEXTS_KEPT - len(self.texts)]:
            self.texts[first_row + int(i), layout.values[k]] = str(cells[layout.values[k]][i])
        self._check_width(cells, values, first_row)
        self.blocks.append((numbers[keep], clock[keep], date_index[keep], values[:, keep]))

    def finish(self) -> Columns:
        if not any(len(block[0]) for block in self.blocks):
            raise self._bad_time() if self.footer else InputError(f"{self.table.place}: there are no signal values.")
        rows, clock, date_index, values = (np.concatenate(part, axis=-1) for part in zip(*self.blocks, strict=True))
        notes = list(self.layout.notes)
        if self.footer:
            notes.append(f"Row {self.footer[0][0]} has no time and ends the data, so it was left out.")
        if self.layout.headings and self.layout.heading_row + 1 < rows[0]:
            self.empty_rows = [self.layout.heading_row + 1]
        if self.layout.time is None and self.empty_rows and self.empty_rows[0] < rows[-1]:
            notes.append(f"Empty rows, the first being row {self.empty_rows[0]}, were not counted as samples.")
        return Columns(self.table, self.layout, rows, clock, date_index, self.dates, values, self.texts, notes)

    def _keeps(self, row: Row, number: int, timed: bool) -> bool:
        """Whether a row with no time or no number still stands for a sample."""
        filled = [cell for cell in row if not is_blank(cell)]
        if not filled:
            self.empty_rows = self.empty_rows or [number]
            return False
        headings = ([cell for cell in heading if not is_blank(cell)] for heading in self.layout.headings)
        if [tidy(str(cell)) for cell in filled] in ([tidy(str(cell)) for cell in cells] for cells in headings):
            return False
        if str(filled[0]).startswith("# "):
            return False
        if timed or is_total(row):
            cells = defaultdict(str, enumerate(row))
            column = self.layout.time if self.layout.time is not None else self.layout.date or 0
            if self.layout.date is not None and not parse_date(cells[self.layout.date]):
                column = self.layout.date
            self.footer.append((number, column, cells[column]))
            return False
        return True

    def _bad_time(self) -> InputError:
        number, column, cell = self.footer[0]
        found = "empty" if is_blank(cell) else quoted(tidy(str(cell)))
        return InputError(
            f"{self.table.cell(number, column)} is {found}, but it must be a time such as 18:00:00 or "
            "2020-07-22 18:00:00. Mend or delete the row."
        )

    def _check_width(self, cells: list[Sequence[Any]], values: FloatArray, first_row: int) -> None:
        """Catch 0,5 among the points of a comma-separated file, which would otherwise be read as 0."""
        last = self.layout.values[-1]
        if self.table.separator != "," or last + 1 >= len(cells) or not self.layout.headings:
            return
        if last + 1 < len(self.layout.headings[-1]) and self.layout.words(last + 1):
            return
        for i in np.flatnonzero(values[-1] == np.round(values[-1])).tolist():
            if cells[last + 1][i].isdecimal() and "." not in cells[last][i]:
                raise InputError(
                    f"{self.table.cell(first_row + i, last)} is {quoted(cells[last][i] + ',' + cells[last + 1][i])}, "
                    "but commas separate the cells. Write it with a decimal point."
                )

    def _times(self, cells: list[Sequence[Any]], numbers: IntArray) -> tuple[FloatArray, IntArray]:
        """Each row's clock, infinite where its time or date cannot be read, and the index of its date."""
        layout = self.layout
        clock = np.full(len(numbers), np.nan)
        stamps: list[Stamp | None] = []
        if layout.time is not None and layout.time_is_number:
            clock = np.nan_to_num(self._numbers(cells[layout.time]), nan=UNREADABLE, posinf=UNREADABLE)
        elif layout.time is not None:
            stamps = list(map(parse_stamp, cells[layout.time]))
            # Spreadsheets write midnight as the date alone.
            clock = np.array([(stamp[1] or 0.0) if stamp else UNREADABLE for stamp in stamps])
        if layout.date is not None:
            known = {cell: parse_date(cell) for cell in set(cells[layout.date])}
            stamps = [known[cell] for cell in cells[layout.date]]
            clock[[stamp is None for stamp in stamps]] = UNREADABLE
        if not stamps or layout.days:
            return clock, np.full(len(numbers), -1, dtype=np.int32)
        dates = [stamp[0] if stamp else None for stamp in stamps]
        for date in dict.fromkeys(dates):
            if date and date not in self.dates:
                self.date_indexes[date] = len(self.dates)
                self.dates[date] = int(numbers[dates.index(date)])
        return clock, np.fromiter(map(self.date_indexes.__getitem__, dates), np.int32, len(dates))

    def _numbers(self, cells: Sequence[Any]) -> FloatArray:
        kinds = set(map(type, cells))
        plain = cells if kinds <= {float, int} else None
        if kinds == {str} and "_" not in (text := "\n".join(cells)):
            if "," not in text and (self.mark != "," or "." not in text):
                plain = cells
            elif self.mark != "." and "." not in text:
                plain = text.replace(",", ".").split("\n")
        if plain is not None and len(plain) == len(cells):
            try:
                values = np.fromiter(map(float, plain), np.float64, len(cells))
            except ValueError:
                pass
            else:
                values[~np.isfinite(values)] = UNREADABLE
                return values
        return np.fromiter(map(self._number, cells), np.float64, len(cells))

    def _number(self, cell: object) -> float:
        if type(cell) is float and math.isfinite(cell):
            return cell
        if is_blank(cell):
            return math.nan
        quantity = parse_quantity(cell, self.mark or ("," if "," in str(cell) else "."))
        if quantity is None or quantity.unit.lower() not in CELL_UNITS:
            return UNREADABLE
        return percent(quantity.value) if quantity.unit == "%" else quantity.value
