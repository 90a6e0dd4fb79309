"""Read a steps.csv back for scoring, as a run wrote it or as a spreadsheet saved it again."""

import datetime as dt
import itertools
import math
import os
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from common.errors import InputError
from common.files.numbers import decimal_mark, parse_quantity
from common.files.problems import quoted
from common.files.tables import Row, Table, filled_rows, is_blank, open_tables
from common.files.text import MB, key, tidy
from common.markets.signal import DAY_S, MAX_SAMPLES, format_time
from common.numerics.arrays import FloatArray
from regfleet.readers.stamps import SERIAL_EPOCH, SERIAL_RANGE, WrittenDate, parse_stamp, settle_dates

MAX_STEPS_BYTES = 4000 * MB
_NUMBERS = ("signal", "basepoint_kw", "target_kw", "delivered_kw")
_HEADER_WITHIN_ROWS = 50
_SNIFFED_ROWS = 200
# A torn line, or a total that a spreadsheet's user added.
_MOST_TRAILING_ROWS = 3

Rows = Iterator[tuple[int, Row]]


@dataclass(frozen=True, eq=False)
class Steps:
    """`asked_kw` and `response_kw` are target and delivery, less the basepoint. `rows` are the file's numbers."""

    place: str
    day: dt.date | None
    step_s: float
    rows: FloatArray
    time_s: FloatArray
    signal: FloatArray
    asked_kw: FloatArray
    response_kw: FloatArray
    notes: list[str]


def read_steps(path: str | os.PathLike[str]) -> Steps:
    with open_tables(path, MAX_STEPS_BYTES, max_rows=MAX_SAMPLES) as tables:
        for table in tables:
            rows = filled_rows(table)
            for _, row in itertools.islice(rows, _HEADER_WITHIN_ROWS):
                if {"time", "signal"} <= set(map(key, row)):
                    return _Reader(table, row).read(rows)
    raise InputError(
        f"{os.fspath(path)}: this is not a steps.csv, whose header names time, {', '.join(_NUMBERS)}. "
        "simulate and aggregator write one into their --out folder."
    )


class _Reader:
    def __init__(self, table: Table, header: Row) -> None:
        self._table, self._keys = table, [key(cell) for cell in header]
        if missing := [name for name in _NUMBERS if key(name) not in self._keys]:
            raise InputError(f"{table.place}: it has no column {' or '.join(missing)}, so it is not a whole steps.csv.")
        self._time, *self._columns = (self._keys.index(key(name)) for name in ("time", *_NUMBERS))
        self._estimated = self._keys.index("estimated") if "estimated" in self._keys else None
        self._last_power = max(column for column, name in enumerate(self._keys) if name.endswith("kw"))
        self._mark: str | None = "."
        self._dates: dict[WrittenDate, tuple[int, int]] = {}  # its number, and the first row that has it
        self._notes: list[str] = []

    def read(self, rows: Rows) -> Steps:
        head = list(itertools.islice(rows, _SNIFFED_ROWS))
        cells = (row[column] for _, row in head for column in self._columns if column < len(row))
        self._mark = decimal_mark(cells, self._table.separator)
        table = self._parse_rows(itertools.chain(head, rows))
        if len(table) < 2:
            raise InputError(f"{self._table.place}: it has fewer than two steps, so there is nothing to score.")
        time_s, day = self._times_s(table)
        if (np.diff(time_s) < 0).sum() > (np.diff(time_s) > 0).sum():
            table, time_s = table[::-1], time_s[::-1]
        if day is None:
            time_s = time_s + DAY_S * np.cumsum(np.diff(time_s, prepend=time_s[0]) < -DAY_S / 2)
        time_s = self._with_seconds(time_s)
        numbers, _, _, signal, basepoint_kw, target_kw, delivered_kw = table.T
        if (beyond := np.abs(signal) > 1.001).any():
            at = int(beyond.argmax())
            cell = self._table.cell(int(numbers[at]), self._columns[0])
            raise InputError(f"{cell} is {signal[at]:g}, but a signal lies in [-1, 1].")
        step_s = self._step_s(time_s, numbers, day)
        powers_kw = (target_kw - basepoint_kw, delivered_kw - basepoint_kw)
        return Steps(self._table.place, day, step_s, numbers, time_s, signal, *powers_kw, self._notes)

    def _parse_rows(self, rows: Rows) -> FloatArray:
        """Columns: the row's number, its date's number, its clock, then the four numbers."""
        values, estimated, last_is_whole, ends_filled = array("d"), 0, True, False
        unread: list[tuple[int, InputError]] = []
        for count, (number, row) in enumerate(rows):
            if count >= MAX_SAMPLES:
                raise InputError(f"{self._table.place}: it has more than {MAX_SAMPLES:,} rows, the limit. Split it.")
            row = row + [""] * (len(self._keys) - len(row))
            try:
                parsed = (number, *self._stamp(number, row), *(self._number(number, row, c) for c in self._columns))
            except InputError as error:
                is_units = count == 0 and not any(letter.isdecimal() for cell in row for letter in str(cell))
                # Files that were joined repeat their header.
                if not is_units and key(row[self._time]) != "time":
                    unread.append((number, error))
                if len(unread) > _MOST_TRAILING_ROWS:
                    raise unread[0][1] from None
                continue
            if unread:
                raise unread[0][1]
            if any(not is_blank(cell) for cell in row[len(self._keys) :]):
                raise InputError(f"{self._table.place}: row {number} has more cells than the header has names.")
            values.extend(parsed)
            estimated += self._estimated is not None and not is_blank(row[self._estimated])
            last_is_whole = not is_blank(row[self._last_power]) or not ends_filled
            ends_filled = not is_blank(row[self._last_power])
        if unread and not values:
            raise unread[0][1]
        table = np.frombuffer(values).reshape(-1, 3 + len(_NUMBERS))
        if not last_is_whole or unread:
            first = unread[0][0] if last_is_whole else int(table[-1, 0])
            self._notes.append(f"The end of the file, from row {first}, is no whole step and was left out.")
        if estimated:
            self._notes.append(f"In {estimated:,} of the steps a site's power is an estimate, not a measurement.")
        return table if last_is_whole else table[:-1]

    def _number(self, number: int, row: Row, column: int) -> float:
        cell = row[column]
        try:
            if self._mark == "." and isinstance(cell, str) and math.isfinite(value := float(cell)):
                return value
        except ValueError:
            pass
        try:
            quantity = parse_quantity(cell, self._mark)
        except ValueError as error:
            raise self._bad(number, row, column, str(error)) from None
        if quantity is None or quantity.unit.lower() not in ("", "kw"):
            raise self._bad(number, row, column, "but it must be a number")
        return quantity.value

    def _stamp(self, number: int, row: Row) -> tuple[float, float]:
        """The number of the row's date (−1 for none) and its seconds since midnight."""
        cell = row[self._time]
        if stamp := parse_stamp(cell):
            date, clock_s = stamp
        elif (
            (count := parse_quantity(cell, self._mark or ".")) and not count.unit and 0 <= count.value < SERIAL_RANGE[1]
        ):
            # A spreadsheet that has lost the cell's format shows days.
            days, clock_s = divmod(round(count.value * DAY_S, 1), DAY_S)
            day = SERIAL_EPOCH + dt.timedelta(days)
            date = WrittenDate(day.year, day.month, day.day) if days else None
            if 0 < days < SERIAL_RANGE[0]:
                raise self._bad(number, row, self._time, "but it must be a time, such as 18:00:02")
        else:
            raise self._bad(number, row, self._time, "but it must be a time, such as 18:00:02")
        return -1 if date is None else self._dates.setdefault(date, (len(self._dates), number))[0], clock_s or 0.0

    def _bad(self, number: int, row: Row, column: int, problem: str) -> InputError:
        found = "empty" if is_blank(row[column]) else quoted(tidy(str(row[column])))
        return InputError(f"{self._table.cell(number, column)} is {found}, {problem}.")

    def _times_s(self, table: FloatArray) -> tuple[FloatArray, dt.date | None]:
        numbers, dates, clock_s = table.T[:3]
        if not self._dates:
            return clock_s, None
        if (dates < 0).any():
            raise InputError(f"{self._table.place}: row {numbers[dates.argmin()]:.0f} has no date, but others do.")
        places = [f"{self._table.place}: row {row}" for _, row in self._dates.values()]
        days, notes = settle_dates(list(self._dates), places, None, "Format the times as YYYY-MM-DD HH:MM:SS.")
        self._notes += notes
        midnights_s = np.array([(day - min(days)).days * float(DAY_S) for day in days])
        return clock_s + midnights_s[dates.astype(int)], min(days)

    def _with_seconds(self, time_s: FloatArray) -> FloatArray:
        """Excel saves a date and time without its seconds. They can be counted back from each minute's rows."""
        begins = np.flatnonzero(np.diff(time_s, prepend=-np.inf))
        if (time_s % 60).any() or len(begins) > len(time_s) / 1.5:
            return time_s
        sizes = np.diff(begins, append=len(time_s))
        full = max(int(np.median(sizes)), 1)
        # A minute that starts a stretch lacks its first rows, and any other its last.
        missed = np.where(np.diff(time_s[begins], prepend=-np.inf) == 60, 0, np.maximum(full - sizes, 0))
        position = np.arange(len(time_s)) - np.repeat(begins - missed, sizes)
        self._notes.append(f"The times have lost their seconds, so each minute's {full} rows were spaced evenly.")
        return np.asarray(time_s + position * 60 / np.repeat(np.maximum(sizes, full), sizes))

    def _step_s(self, time_s: FloatArray, numbers: FloatArray, day: dt.date | None) -> float:
        intervals_s = np.diff(time_s)
        # Restarts and the autumn's clock change set the time back now and then, but not all the time.
        if len(back := np.flatnonzero(intervals_s < 0)) > 3 + len(time_s) / 1000:
            times = " to ".join(format_time(time_s[back[0] + offset], day) for offset in (0, 1))
            raise InputError(
                f"{self._table.place}: row {numbers[back[0] + 1]:.0f}: the time goes back from {times}, "
                f"and {len(back) - 1:,} more times. Sort the rows by time."
            )
        if (step_s := round(float(np.quantile(intervals_s, 0.5, method="lower")), 3)) <= 0:
            raise InputError(f"{self._table.place}: most rows repeat the time of the row above, so it has no steps.")
        if len(gaps := np.flatnonzero((intervals_s > 1.5 * step_s) | (intervals_s < 0))):
            after = format_time(time_s[gaps[0]], day)
            self._notes.append(
                f"Jumps in time: {len(gaps):,}, the first after {after}. "
                "The ten minutes before a gap of 10 s or more are not scored."
            )
        return step_s
