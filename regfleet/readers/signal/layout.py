"""Find, from the first rows of a table, where its data begin and which columns hold time and signal."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, field

from common.errors import InputError
from common.files.numbers import decimal_mark, is_total, parse_quantity
from common.files.problems import quoted
from common.files.tables import Row, Table, column_letters, is_blank
from common.files.text import key, tidy, words
from common.markets.signal import CLIP_LIMIT
from regfleet.readers.stamps import WrittenDate, is_utc, parse_date, parse_stamp

CELL_UNITS = ("", "%", "mw", "kw", "pu", "s")
_TIME_WORDS = {"time", "timestamp", "datetime", "date", "t", "ts", "epoch", "unix", "elapsed", "zeit", "ept", "utc"}
_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "milliseconds"), 1e-3),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
REGD_NAMES = ("regd", "dynamic")
REGA_NAMES = ("rega", "traditional")
_PLAIN_NAMES = ("signal", "value")
_CLOCK_LIKE = re.compile(r"\d:\d\d:\d\d")
_NOT_A_HEADING = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|none|unapproved|#.*[!?]|#n/a|.*\d[.,]\d+", re.IGNORECASE)


class NoSignalError(InputError):
    """The table holds something else, such as a workbook's notes."""


@dataclass(frozen=True)
class Hints:
    """What the user's options say about a table. `names` are those of the signal that is wanted."""

    column: str | None
    names: tuple[str, ...]
    has_step: bool
    has_scale: bool


@dataclass
class Layout:
    """Columns count from 0 and rows from 1. With `days`, each of the `values` columns holds one day."""

    first_row: int
    heading_row: int
    headings: list[Row]
    decimal_mark: str | None
    values: list[int] = field(default_factory=list)
    days: list[WrittenDate] = field(default_factory=list)
    time: int | None = None
    time_is_number: bool = False
    time_is_utc: bool = False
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


def find_layout(table: Table, head: list[tuple[int, Row]], hints: Hints) -> Layout:
    """`head` is the first rows that hold anything, with their numbers."""
    width = max((len(row) for _, row in head), default=0)
    rows = [row + [""] * (width - len(row)) for _, row in head]
    kinds = [[_kind(cell) for cell in row] for row in rows]
    body = [i for i, row in enumerate(kinds) if {"number", "clock", "stamp"} & set(row) and not is_total(rows[i])]
    if not body:
        raise NoSignalError(f"{table.place}: there are no rows of signal values.")
    # Titles and export details come first, so the later rows show what each column holds.
    shape = [_commonest([kinds[i][c] for i in body[len(body) // 2 :]]) for c in range(width)]
    first = _first_data_row(rows, kinds, shape)
    data = [rows[i] for i in body if i >= first]
    headings = _headings(head[: first + 1], rows)
    mark = decimal_mark(itertools.chain.from_iterable(data), table.separator)
    layout = Layout(head[first][0], head[first - 1][0], headings, mark)
    numbers = {c: _numbers(data, c, mark) for c in range(width) if shape[c] == "number"}
    _find_time(table, layout, shape, numbers, hints.has_step)
    if layout.time is not None and data:
        layout.time_is_utc = bool({"utc", "gmt"} & set(layout.words(layout.time))) or is_utc(data[0][layout.time])
    elif layout.time is None and not hints.has_step:
        _refuse_unread_times(table, layout, shape, rows[first])
    others = [c for c in range(width) if c not in (layout.time, layout.date)]
    if not _find_days(layout, others, numbers):
        layout.values = [_signal_column(table, layout, others, numbers, hints)]
    elif hints.column is not None:
        raise InputError(f"{table.place}: its columns are days, so choose one with --day, not with --column.")
    return layout


def _kind(cell: object) -> str:
    if is_blank(cell):
        return "blank"
    if (quantity := parse_quantity(cell)) and quantity.unit.lower() in CELL_UNITS:
        return "number"
    if stamp := parse_stamp(cell):
        return "clock" if stamp[0] is None else "date" if stamp[1] is None else "stamp"
    return "text"


def _commonest(kinds: list[str]) -> str:
    counts = Counter(kind for kind in kinds if kind != "blank")
    return max(counts, key=lambda kind: (counts[kind], kind != "text"), default="blank")


def _numbers(rows: list[Row], column: int, mark: str | None) -> list[float]:
    return [quantity.value for row in rows if (quantity := parse_quantity(row[column], mark or "."))]


def _first_data_row(rows: list[Row], kinds: list[list[str]], shape: list[str]) -> int:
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
        values = [quantity.value for c in numeric if (quantity := parse_quantity(row[c]))]
        return any(0 < abs(value) < 1 for value in values)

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
    dates += [c for c in named if "date" in layout.words(c) and all(n == int(n) and parse_date(n) for n in numbers[c])]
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
        elif is_first and not layout.words(c) and (values[-1] > CLIP_LIMIT or max(steps) < 1.01 * min(steps)):
            layout.time, layout.time_is_number = c, True
            del numbers[c]


def _refuse_unread_times(table: Table, layout: Layout, shape: list[str], row: Row) -> None:
    """Times in an unknown spelling must not pass for no times, since the period would then be a guess."""
    for c, kind in enumerate(shape):
        text = tidy(str(row[c]))
        looks_timed = _CLOCK_LIKE.search(text) or (_names_time(layout.words(c)) and any(map(str.isdecimal, text)))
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


def _signal_column(
    table: Table, layout: Layout, columns: list[int], numbers: dict[int, list[float]], hints: Hints
) -> int:
    candidates = list(numbers) or [c for c in columns if layout.words(c)]
    if not candidates:
        raise NoSignalError(f"{table.place}: there is no column of signal values.")
    listed = ", ".join(layout.label(c) for c in candidates[:8])
    if (choice := hints.column) is not None:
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
                "decimal mark, save the file with semicolons. Otherwise choose the signal with --column."
            )
    for name in hints.names + _PLAIN_NAMES:
        matches = [c for c in columns if name in "".join(layout.words(c)) and c in candidates]
        exact = [c for c in matches if "".join(layout.words(c)) == name]
        if len(matches := exact or matches) == 1:
            if len(candidates) > 1:
                layout.notes.append(f"The signal is column {layout.label(matches[0])}. --column chooses another.")
            return matches[0]
    if len(candidates) > 1:
        raise InputError(
            f"{table.place}: row {layout.first_row}: the signal could be any of the columns {listed}. "
            "Choose one with --column."
        )
    if hints.names == REGA_NAMES and any(name in "".join(layout.words(candidates[0])) for name in REGD_NAMES):
        raise InputError(f"{table.place}: RegA is wanted, but the file's only signal is {listed}.")
    return candidates[0]
