"""Find, from the first rows of a table, where its data begin and which columns hold time and values."""

import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass, field

from common.errors import InputError
from common.files.numbers import decimal_mark, is_total, parse_quantity
from common.files.problems import quoted
from common.files.tables import Row, Table, column_letters, is_blank
from common.files.text import key, tidy, words
from common.markets.signal import CLIP_LIMIT
from regfleet.readers.samples.cells import CELL_UNITS, read_number
from regfleet.readers.samples.subject import REGA_NAMES, REGD_NAMES, Reading, Subject
from regfleet.readers.stamps import WrittenDate, parse_date, parse_stamp

_TIME_WORDS = {
    *("time", "timestamp", "datetime", "date", "dtm", "t", "ts", "epoch", "unix", "elapsed", "ept", "utc"),
    *("zeit", "zeitstempel", "datum"),
}
_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "milliseconds"), 1e-3),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
_PLAIN_NAMES = ("signal", "value")
_CLOCK_LIKE = re.compile(r"\d:\d\d:\d\d")
_NOT_A_HEADING = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|none|unapproved|#.*[!?]|#n/a|.*\d[.,]\d+", re.IGNORECASE)


class NoSamplesError(InputError):
    """The table holds something else, such as a workbook's notes."""


@dataclass
class Layout:
    """Columns count from 0 and rows from 1. With `days`, each of the `values` columns holds one day.

    `above` are all the rows before the data, and `data` its first rows. `numbers` are the first values.
    """

    first_row: int
    heading_row: int
    headings: list[Row]
    above: list[Row]
    data: list[Row]
    decimal_mark: str
    values: list[int] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)
    days: list[WrittenDate] = field(default_factory=list)
    time: int | None = None
    time_is_number: bool = False
    date: int | None = None
    notes: list[str] = field(default_factory=list)

    def words(self, column: int) -> list[str]:
        return [word for row in self.headings for word in words(row[column])]

    def label(self, column: int) -> str:
        heading = " ".join(tidy(str(row[column])) for row in self.headings).strip()
        return quoted(heading) if heading else column_letters(column)

    def time_unit_s(self) -> float | None:
        names = [] if self.time is None else self.words(self.time)
        return next((_UNIT_WORDS[word] for word in reversed(names) if word in _UNIT_WORDS), None)


def find_layout(table: Table, head: list[tuple[int, Row]], reading: Reading) -> Layout:
    """`head` is the first rows that hold anything, with their numbers."""
    width = max((len(row) for _, row in head), default=0)
    rows = [row + [""] * (width - len(row)) for _, row in head]
    kinds = [[cell_kind(cell) for cell in row] for row in rows]
    body = [i for i, row in enumerate(kinds) if {"number", "clock", "stamp"} & set(row) and not is_total(rows[i])]
    if not body:
        raise NoSamplesError(f"{table.place}: there are no rows of {reading.subject.noun} values.")
    # Titles and export details come first, so the later rows show what each column holds.
    shape = [_commonest([kinds[i][c] for i in body[len(body) // 2 :]]) for c in range(width)]
    first = _first_data_row(rows, kinds, shape, reading.subject)
    data = [rows[i] for i in body if i >= first]
    mark = decimal_mark(itertools.chain.from_iterable(data), table.separator)
    # Without --scale, 1,000 cannot be a thousand.
    mark = mark or ("," if table.separator == ";" else "." if reading.scaled else "")
    mark *= not reading.subject.measured
    layout = Layout(
        head[first][0], head[first - 1][0], _headings(head[: first + 1], rows), rows[:first], rows[first:], mark
    )
    numbers = {c: _numbers(data, c, mark) for c in range(width) if shape[c] == "number"}
    _find_time(table, layout, shape, numbers, reading.step_s is not None)
    if layout.time is None and reading.step_s is None:
        _refuse_unread_times(table, layout, shape, rows[first])
    others = [c for c in range(width) if c not in (layout.time, layout.date)]
    if not _find_days(layout, others, numbers):
        layout.values = [_value_column(table, layout, others, numbers, reading)]
    elif reading.column is not None:
        raise InputError(f"{table.place}: its columns are days, so choose one with --day, not with --column.")
    layout.numbers = numbers.get(layout.values[0], [])
    return layout


def cell_kind(cell: object) -> str:
    if is_blank(cell):
        return "blank"
    quantity = parse_quantity(cell)
    # 20190809000015 is a timestamp.
    if quantity and quantity.unit.lower() in CELL_UNITS and not (quantity.value > 1e13 and parse_stamp(cell)):
        return "number"
    if stamp := parse_stamp(cell):
        return "clock" if stamp[0] is None else "date" if stamp[1] is None else "stamp"
    return "text"


def _commonest(kinds: list[str]) -> str:
    counts = Counter(kind for kind in kinds if kind != "blank")
    return max(counts, key=lambda kind: (counts[kind], kind != "text"), default="blank")


def _numbers(rows: list[Row], column: int, mark: str) -> list[float]:
    return [number for row in rows if math.isfinite(number := read_number(row[column], mark))]


def _first_data_row(rows: list[Row], kinds: list[list[str]], shape: list[str], subject: Subject) -> int:
    timed = [c for c, kind in enumerate(shape) if kind in ("clock", "stamp")]
    numeric = [c for c, kind in enumerate(shape) if kind == "number"]

    def is_data(row: list[str]) -> bool:
        if timed:
            labelled = any(kind == "text" and shape[c] != "text" for c, kind in enumerate(row[: timed[0]]))
            return row[timed[0]] in ("clock", "stamp", "date") and not (labelled and "number" not in row)
        if not numeric:
            return True
        return row[numeric[0]] == "number" and all(shape[c] != "blank" or k == "blank" for c, k in enumerate(row))

    def is_spoiled_data(row: Row) -> bool:
        """A first sample with a bad cell must be reported, not mistaken for a heading."""
        if len(numeric) == 1 and not timed:
            return bool(_NOT_A_HEADING.fullmatch(str(row[numeric[0]]).strip())) and not parse_stamp(row[numeric[0]])
        return any(subject.is_typical(read_number(row[c], "")) for c in numeric)

    first = next((i for i, row in enumerate(kinds) if is_data(row)), len(rows) - 1)
    # A date or a number in a title fits the data's shape too, but a row of headings still follows it.
    for i in range(first + 1, min(first + 8, len(rows) - 1)):
        is_heading = "number" not in kinds[i] and all(kinds[i][c] == "text" for c in timed + numeric)
        if is_heading and timed and not any(kinds[j][c] == "number" for j in range(first, i) for c in numeric):
            first = next((j for j in range(i, len(rows)) if is_data(kinds[j])), first)
            break
    while first > 0 and is_spoiled_data(rows[first - 1]):
        first -= 1
    return first


def _headings(head: list[tuple[int, Row]], rows: list[Row]) -> list[Row]:
    """The row above the data, and the one above that if the two are names and units. `head` ends at the data."""
    above = rows[: len(head) - 1][-2:]
    if len(above) == 2:
        upper, lower = (sum(not is_blank(cell) for cell in row) for row in above)
        if upper < lower or head[-3][0] + 1 != head[-2][0]:
            return above[1:]
    return above


def _find_time(
    table: Table, layout: Layout, shape: list[str], numbers: dict[int, list[float]], step_given: bool
) -> None:
    """Set the time and date columns, and take them and any row counter out of `numbers`."""
    timed = [c for c, kind in enumerate(shape) if kind in ("clock", "stamp")]
    named = [c for c in numbers if _names_time(layout.words(c))] if len(numbers) > 1 else []
    dates = [c for c, kind in enumerate(shape) if kind == "date"]
    dates += [
        c
        for c in named
        if {"date", "datum"} & set(layout.words(c)) and all(n == int(n) and parse_date(n) for n in numbers[c])
    ]
    named = [c for c in named if c not in dates]
    if timed:
        layout.time = min(timed, key=lambda c: bool({"utc", "gmt"} & set(layout.words(c))))
    elif named:
        layout.time, layout.time_is_number = named[0], True
    if dates and (layout.time is None or shape[layout.time] != "stamp"):
        layout.date = dates[0]
    for c in [*named, *dates]:
        if len(numbers) > 1:
            numbers.pop(c, None)
    for c, values in list(numbers.items()):
        steps = {b - a for a, b in itertools.pairwise(values)}
        if len(numbers) == 1 or not steps or min(steps) <= 0:
            continue
        is_first = layout.time is None and c == min(numbers)
        if steps == {1} and values[0] in (0, 1):
            if is_first and not layout.headings and not step_given:
                raise InputError(
                    f"{table.cell(layout.first_row, c)} counts up by 1, which could be seconds or row numbers. "
                    "Give the sample period with --step-s."
                )
            del numbers[c]
        elif layout.time is None and not layout.words(c) and _counts_time(values, steps, is_first):
            layout.time, layout.time_is_number = c, True
            del numbers[c]


def _counts_time(values: list[float], steps: set[float], is_first: bool) -> bool:
    """Whether a rising column with no heading is time. In any column, that goes for seconds since 1970."""
    is_frequency = 45 < values[0] < values[-1] < values[0] + 1 < 66
    is_even = max(steps) < 1.01 * min(steps)
    return values[0] > 5e8 or (is_first and (is_even or (values[-1] > CLIP_LIMIT and not is_frequency)))


def _refuse_unread_times(table: Table, layout: Layout, shape: list[str], row: Row) -> None:
    """Times in an unknown spelling must not pass for no times, since the period would then be a guess."""
    for c, kind in enumerate(shape):
        text = tidy(str(row[c]))
        looks_timed = _CLOCK_LIKE.search(text) or (_names_time(layout.words(c)) and any(map(str.isdecimal, text)))
        if kind == "number" and 1.9e13 < read_number(row[c], "") < 2.2e13:
            raise InputError(
                f"{table.cell(layout.first_row, c)} is {quoted(text)}: a spreadsheet has taken a timestamp such as "
                "20190809000015 for a number. Use the file as it was downloaded."
            )
        if kind == "text" and looks_timed:
            raise InputError(
                f"{table.cell(layout.first_row, c)} is {quoted(text)}, which cannot be read as a time. Write the times "
                "as 18:00:00 or 2020-07-22 18:00:00, or give --step-s to do without them."
            )


def _names_time(names: list[str]) -> bool:
    is_signal = any(name in "".join(names) for name in REGD_NAMES + REGA_NAMES + _PLAIN_NAMES)
    return not is_signal and bool(_TIME_WORDS.intersection(names) or (names and set(names) <= set(_UNIT_WORDS)))


def _find_days(layout: Layout, columns: list[int], numbers: dict[int, list[float]]) -> bool:
    """Look for PJM's layout, in which dates head the columns."""
    for row in reversed(layout.headings):
        days = {c: stamp[0] for c in columns if (stamp := parse_date(row[c])) and stamp[0]}
        # One date higher up is more likely the day of the export.
        if len(days) > 1 or (days and row is layout.headings[-1] and set(numbers) <= set(days)):
            layout.values, layout.days, layout.date = list(days), list(days.values()), None
            if skipped := [layout.label(c) for c in numbers if c not in days]:
                layout.notes.append(f"Columns that no date heads were left out: {', '.join(skipped[:5])}.")
            return True
    return False


def _value_column(
    table: Table, layout: Layout, columns: list[int], numbers: dict[int, list[float]], reading: Reading
) -> int:
    subject = reading.subject
    candidates = list(numbers) or [c for c in columns if layout.words(c)]
    if not candidates:
        raise NoSamplesError(f"{table.place}: there is no column of {subject.noun} values.")
    listed = ", ".join(layout.label(c) for c in candidates[:8])
    if (choice := reading.column) is not None:
        chosen = [c for c in columns if any(key(row[c]) == key(choice) for row in layout.headings)]
        chosen += [c for c in columns if column_letters(c) == choice.strip().upper()]
        if not chosen:
            raise InputError(f"{table.place}: there is no column {quoted(choice)}. Its columns of values are {listed}.")
        return chosen[0]
    if layout.headings and table.separator == "," and len(numbers) > 1:
        last = max(numbers)
        if not layout.words(last) and all(n == int(n) for c in (last - 1, last) for n in numbers.get(c, [0.5])):
            raise InputError(
                f"{table.cell(layout.first_row, last)} has no heading. If commas are both the separator and the "
                f"decimal mark, save the file with semicolons. Otherwise choose the {subject.noun} with --column."
            )
    named = [[c for c in candidates if name in "".join(layout.words(c))] for name in subject.names + _PLAIN_NAMES]
    exact = [[c for c in candidates if name == "".join(layout.words(c))] for name in subject.names + _PLAIN_NAMES]
    choices = [same or alike for same, alike in zip(exact, named, strict=True)]
    if subject.measured:
        typical = [c for c in numbers if sum(map(subject.is_typical, numbers[c])) > len(numbers[c]) / 2]
        choices = [[c for c in choice if c in typical] for choice in choices] + choices + [typical]
    if chosen := next((choice for choice in choices if len(choice) == 1), []):
        if len(candidates) > 1:
            layout.notes.append(f"The {subject.noun} is column {layout.label(chosen[0])}. --column chooses another.")
        return chosen[0]
    if len(candidates) > 1:
        raise InputError(
            f"{table.place}: {table.row(layout.first_row)}: the {subject.noun} could be any of the columns {listed}. "
            "Choose one with --column."
        )
    if subject.names == REGA_NAMES and any(name in "".join(layout.words(candidates[0])) for name in REGD_NAMES):
        raise InputError(f"{table.place}: RegA is wanted, but the file's only signal is {listed}.")
    return candidates[0]
