"""Stream a table's rows into arrays, a block at a time, so that no file is ever held as Python objects."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.files.numbers import is_total
from common.files.problems import quoted
from common.files.tables import Row, Table, is_blank
from common.files.text import key, tidy
from common.markets.timeline import MAX_SAMPLES
from common.numerics.arrays import FloatArray
from regfleet.readers.samples.cells import UNREADABLE, read_numbers, stamp_runs
from regfleet.readers.samples.layout import Layout, find_layout
from regfleet.readers.samples.sideways import is_sideways
from regfleet.readers.samples.subject import Reading
from regfleet.readers.stamps import WrittenDate, parse_date, parse_stamp
from regfleet.readers.zones import written_offset_s

IntArray = NDArray[np.int32]
_HEAD_ROWS = 120
_HEAD_CELLS = 20_000
_BLOCK_CELLS = 32_000
_MOST_FOOTER_ROWS = 10
_MOST_TEXTS_KEPT = 10_000
_MOST_EMPTY_ROWS = 2_000_000


@dataclass
class Columns:
    """A table's data rows. `clock` is NaN without a time column; `date_index` is −1 for a row with no date.

    `values` has a row for each value column. `dates` maps each distinct date to the row that first has it, and
    `offsets_s` each row at which the times' offset from UTC changes to that offset.
    """

    table: Table
    layout: Layout
    rows: IntArray
    clock: FloatArray
    date_index: IntArray
    dates: dict[WrittenDate, int]
    offsets_s: dict[int, float]
    values: FloatArray
    texts: dict[tuple[int, int], str]
    notes: list[str]


@dataclass
class Head:
    """A table whose first rows have been read, and have shown its layout. `rows` go on from its first sample."""

    table: Table
    layout: Layout
    rows: Iterator[Row]
    width: int


def read_head(table: Table, reading: Reading) -> Head:
    rows = table.rows()
    head = _head(rows)
    if is_sideways([row for _, row in head]):
        table = table.turned()
        rows = table.rows()
        head = _head(rows)
    layout = find_layout(table, head, reading)
    held = dict(head)
    rows = itertools.chain((held.get(n, []) for n in range(layout.first_row, head[-1][0] + 1)), rows)
    return Head(table, layout, rows, len(head[-1][1]))


def read_columns(head: Head) -> Columns:
    reader = _Reader(head.table, head.layout)
    number, size = head.layout.first_row, max(1, _BLOCK_CELLS // max(8, head.width))
    while block := list(itertools.islice(head.rows, size)):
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


def _transposed(block: list[Row]) -> list[Sequence[Any]]:
    if len(set(map(len, block))) > 1:
        return list(itertools.zip_longest(*block, fillvalue=""))
    width, cells = len(block[0]), list(itertools.chain.from_iterable(block))
    return [cells[column::width] for column in range(width)]


@dataclass
class _Reader:
    table: Table
    layout: Layout
    # The bytes of rows, clock, date_index and values. They grow in place, whereas joining blocks would copy them.
    buffers: list[bytearray] = field(default_factory=lambda: [bytearray() for _ in range(4)])
    offsets_s: dict[int, float] = field(default_factory=dict)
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
        cells = _transposed(block)
        cells += [[""] * len(block)] * (1 + max(*layout.values, layout.time or 0, layout.date or 0) - len(cells))
        numbers = np.arange(first_row, first_row + len(block), dtype=np.int32)
        values = np.array([read_numbers(cells[c], layout.decimal_mark) for c in layout.values])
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
        parts: list[np.ndarray] = [numbers, clock, date_index, values.T]
        for buffer, part in zip(self.buffers, parts, strict=True):
            buffer.extend(part[keep].tobytes())

    def finish(self) -> Columns:
        if not self.buffers[0]:
            raise self._bad_time() if self.footer else InputError(f"{self.table.place}: there are no values.")
        rows, date_index = (np.frombuffer(buffer, np.int32) for buffer in self.buffers[::2])
        clock, values = np.frombuffer(self.buffers[1]), np.frombuffer(self.buffers[3]).reshape(len(rows), -1).T
        notes = list(self.layout.notes)
        if self.footer:
            notes.append(
                f"{self.table.row(self.footer[0][0]).capitalize()} has no time and ends the data, so it was left out."
            )
        if self.layout.headings and self.layout.heading_row + 1 < rows[0]:
            self.empty_rows = [self.layout.heading_row + 1]
        if self.layout.time is None and self.empty_rows and self.empty_rows[0] < rows[-1]:
            notes.append(
                f"Empty rows, the first being {self.table.row(self.empty_rows[0])}, were not counted as samples."
            )
        times = (clock, date_index, self.dates, self.offsets_s)
        return Columns(self.table, self.layout, rows, *times, values, self.texts, notes)

    def _keeps(self, row: Row, number: int, timed: bool) -> bool:
        """Whether a row with no time or no number still stands for a sample."""
        filled = [cell for cell in row if not is_blank(cell)]
        if not filled:
            self.empty_rows = self.empty_rows or [number]
            return False
        headings = ([cell for cell in heading if not is_blank(cell)] for heading in self.layout.headings)
        if [tidy(str(cell)) for cell in filled] in ([tidy(str(cell)) for cell in cells] for cells in headings):
            return False
        # Elexon's files begin with HDR and end with FTR.
        if str(filled[0]).startswith("# ") or key(filled[0]) in ("hdr", "ftr"):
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
        clock, date_index = np.full(len(numbers), np.nan), np.full(len(numbers), -1, dtype=np.int32)
        if layout.time is not None and layout.time_is_number:
            clock = np.nan_to_num(read_numbers(cells[layout.time], layout.decimal_mark), nan=np.inf, posinf=np.inf)
        elif layout.time is not None:
            starts, sizes, past_s = stamp_runs(cells[layout.time])
            firsts, rows = [cells[layout.time][i] for i in starts.tolist()], numbers[starts].tolist()
            stamps = list(map(parse_stamp, firsts))
            # Spreadsheets write midnight as the date alone.
            clock = np.repeat([(stamp[1] or 0.0) if stamp else UNREADABLE for stamp in stamps], sizes) + past_s
            for row, stamp, ahead_s in zip(rows, stamps, map(written_offset_s, firsts), strict=True):
                if stamp and ahead_s is not None and ahead_s != next(reversed(self.offsets_s.values()), None):
                    self.offsets_s[row] = ahead_s
            if layout.date is None and not layout.days:
                indexes = [self._index(stamp and stamp[0], row) for stamp, row in zip(stamps, rows, strict=True)]
                date_index[:] = np.repeat(indexes, sizes)
        if layout.date is not None:
            begin = 0
            for cell, run in itertools.groupby(cells[layout.date]):
                span = slice(begin, begin + len(list(run)))
                if stamp := parse_date(cell):
                    date_index[span] = self._index(stamp[0], int(numbers[begin]))
                else:
                    clock[span] = UNREADABLE
                begin = span.stop
        return clock, date_index

    def _index(self, date: WrittenDate | None, row: int) -> int:
        if date and date not in self.dates:
            self.date_indexes[date], self.dates[date] = len(self.dates), row
        return self.date_indexes[date]
