"""Find, from the first rows of a table of samples, where its data begin and which columns hold time and values."""

import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass, field

from common.errors import InputError
from common.files.headings import Heading, read_heading, stated_units
from common.files.numbers import Units, decimal_mark, is_total, parse_quantity
from common.files.problems import some
from common.files.tables import Row, Table, is_blank, row_text, shown
from common.markets.signal import CLIP_LIMIT
from regfleet.readers.samples.options import FREQUENCY, REGA, REGD, ReadOptions, Subject
from regfleet.readers.sheet import Head, Sheet, read_head, read_numbers
from regfleet.readers.stamps import WrittenDate, parse_date, parse_stamp, split_range
from regfleet.readers.times import UNITS_S

_TIME_WORDS = "time date dtm t ts epoch unix elapsed ept utc"
_PLAIN_NAMES = ("signal", "value")
_ANY_UNIT = dict.fromkeys(("", "mw", "kw", "pu", "s", "hz", "mhz"), 1.0) | {"%": 0.01}
_NOT_A_HEADING = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|none|unapproved|#.*[!?]|#n/a|.*\d[.,]\d+", re.IGNORECASE)
# A month of days, one in each row, with a title and times above.
_MOST_SIDEWAYS_ROWS = 40


class NoSamplesError(InputError):
    """The table holds something else, such as a workbook's notes."""


@dataclass
class Layout:
    """With `days`, each of the `values` columns holds one day. `numbers` are the first values, in their `unit`."""

    sheet: Sheet
    values: list[int] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)
    days: list[WrittenDate] = field(default_factory=list)
    time: int | None = None
    is_counted: bool = False
    date: int | None = None
    unit: str | None = None

    @property
    def heading(self) -> Heading:
        return self.sheet.headings[self.values[0]]

    def units(self, subject: Subject) -> Units:
        """Those that its cells may have."""
        own = subject.units.get(self.unit or "hz")
        return {"": 1, "pu": 1, "%": 0.01} | {unit: factor / own for unit, factor in subject.units.items() if own}

    def first_cell(self, column: int) -> str:
        return f"{self.sheet.table.cell(self.sheet.head[0][0], column)} is {shown(self.sheet.head[0][1][column])}"


def find_layout(table: Table, options: ReadOptions) -> Layout:
    head, rest = read_head(table)
    if _is_sideways([row for _, row in head]):
        head, rest = read_head(table := table.turned())
    width, subject = max((len(row) for _, row in head), default=0), options.subject
    head = [(number, row + [""] * (width - len(row))) for number, row in head]
    kinds = [list(map(_kind, row)) for _, row in head]
    body = [i for i, row in enumerate(kinds) if {"number", "clock", "stamp"} & set(row) and not is_total(head[i][1])]
    if not body:
        raise NoSamplesError(f"{table.place}: there are no rows of {subject.noun} values.")
    # Titles and export details come first, so the later rows show what each column holds.
    shape = [_commonest([kinds[i][c] for i in body[len(body) // 2 :]]) for c in range(width)]
    first = _first_data_row([row for _, row in head], kinds, shape, subject)
    top = first - _heading_count(head[:first])
    sheet = Sheet(table, head[top:first], head[first:], rest, {number: row_text(row) for number, row in head[:top]})
    data = [head[i][1] for i in body if i >= first]
    mark = decimal_mark(itertools.chain.from_iterable(data), table.separator)
    # A meter writes no thousands mark, and without --scale 1,000 cannot be a thousand.
    sheet.mark = "" if subject.measured else mark or ("," if table.separator == ";" else "." * options.scaled)
    columns = {c: read_numbers([row[c] for row in data], _ANY_UNIT, sheet.mark) for c in range(width)}
    numbers = {c: list(filter(math.isfinite, columns[c].tolist())) for c in columns if shape[c] == "number"}
    layout = Layout(sheet)
    _find_time(layout, shape, numbers, options.step_s is not None)
    others = [c for c in range(width) if c not in (layout.time, layout.date)]
    if not _find_days(layout, others, numbers):
        layout.values = [_value_column(sheet, others, numbers, options)]
    elif options.column is not None:
        raise InputError(f"{table.place}: its columns are days, so choose one with --day, not with --column.")
    layout.numbers = numbers.get(layout.values[0], [])
    in_cells = [number.unit for cell in sheet.sample(layout.values[0])[:1] if (number := parse_quantity(cell))]
    in_cells += [str(cell) for cell in sheet.head[0][1] if read_heading(cell).key in subject.units]
    for texts in ([layout.heading.text], in_cells, sheet.remarks.values()):
        layout.unit = layout.unit or max(stated_units(texts, subject.units), default=None)
    return layout


def _kind(cell: object) -> str:
    if is_blank(cell):
        return "blank"
    number = parse_quantity(cell)
    # 20190809000015 is a timestamp.
    if number and number.unit.lower() in _ANY_UNIT and not (number.value > 1e13 and parse_stamp(cell)):
        return "number"
    if stamp := parse_stamp(cell) or (":" in str(cell) and parse_stamp((split_range(cell) or [""])[0])):
        return "clock" if stamp.date is None else "date" if stamp.clock_s is None else "stamp"
    return "text"


def _commonest(kinds: list[str]) -> str:
    counts = Counter(kind for kind in kinds if kind != "blank")
    return max(counts, key=lambda kind: (counts[kind], kind != "text"), default="blank")


def _is_sideways(rows: list[Row]) -> bool:
    """Whether the samples run along the rows."""
    if not 0 < len(rows) <= _MOST_SIDEWAYS_ROWS:
        return False
    kinds = [[_kind(cell) for cell in row[:60] if not is_blank(cell)] for row in rows]
    numbers = [row.count("number") for row in kinds]
    if (widest := max(numbers)) < 3:
        return False
    if any(row.count("clock") >= max(3, widest - 1) for row in kinds):
        return True
    first = numbers.index(widest)
    headings = kinds[first - 1] if first else []
    if headings.count("stamp") >= max(3, widest - 1):
        # A workbook holds the dates above PJM's columns as timestamps. Its rows begin with their time.
        return "clock" not in kinds[first]
    if len(headings) >= widest and headings.count("number") < widest - 1:
        return False
    count = sum(count >= widest - 1 for count in numbers)
    return not {"clock", "stamp"} & set(kinds[first]) and (count == 1 or widest > max(10, 4 * count))


def _first_data_row(rows: list[Row], kinds: list[list[str]], shape: list[str], subject: Subject) -> int:
    timed = [c for c, kind in enumerate(shape) if kind in ("clock", "stamp")]
    numeric = [c for c, kind in enumerate(shape) if kind == "number"]

    def is_data(row: list[str]) -> bool:
        if timed:
            labelled = any(kind == "text" and shape[c] != "text" for c, kind in enumerate(row[: timed[0]]))
            return row[timed[0]] in ("clock", "stamp", "date") and not (labelled and "number" not in row)
        return not numeric or (
            row[numeric[0]] == "number" and all(shape[c] != "blank" or k == "blank" for c, k in enumerate(row))
        )

    def is_spoiled_data(row: Row) -> bool:
        """A first sample with a bad cell must be reported, not mistaken for a heading."""
        if len(numeric) == 1 and not timed:
            return bool(_NOT_A_HEADING.fullmatch(str(row[numeric[0]]).strip())) and not parse_stamp(row[numeric[0]])
        return any(map(subject.is_typical, read_numbers([row[c] for c in numeric], _ANY_UNIT, "")))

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


def _heading_count(above: Head) -> int:
    """The row above the data, and the one above that if the two are names and units."""
    if len(above) < 2:
        return len(above)
    upper, lower = (sum(not is_blank(cell) for cell in row) for _, row in above[-2:])
    return 1 if upper < lower or above[-2][0] + 1 != above[-1][0] else 2


def _find_time(layout: Layout, shape: list[str], numbers: dict[int, list[float]], step_given: bool) -> None:
    """Set the time and date columns, and take them and any row counter out of `numbers`."""
    headings = layout.sheet.headings
    timed = [c for c, kind in enumerate(shape) if kind in ("clock", "stamp")]
    named = [c for c in numbers if _names_time(headings[c]) and len(numbers) > 1]
    dates = [c for c, kind in enumerate(shape) if kind == "date"]
    dates += [c for c in named if headings[c].has("date") and all(n == int(n) and parse_date(n) for n in numbers[c])]
    named = [c for c in named if c not in dates]
    layout.time = min(timed, key=lambda c: headings[c].has("utc gmt")) if timed else next(iter(named), None)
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
        is_frequency = 45 < values[0] < values[-1] < values[0] + 1 < 66
        is_time = max(steps) < 1.01 * min(steps) or (values[-1] > CLIP_LIMIT and not is_frequency)
        if steps == {1} and values[0] in (0, 1):
            if is_first and not layout.sheet.heading_rows and not step_given:
                raise InputError(
                    f"{layout.first_cell(c)} and counts up by 1, which could be seconds or row numbers. "
                    "Give the sample period with --step-s."
                )
            del numbers[c]
        # A rising first column with no heading is time, and so are seconds since 1970 in any column.
        elif layout.time is None and not headings[c].words and (values[0] > 5e8 or (is_first and is_time)):
            layout.time = c
            del numbers[c]
    layout.is_counted = not timed
    if layout.time is None and not step_given:
        _refuse_unread_times(layout, shape)


def _refuse_unread_times(layout: Layout, shape: list[str]) -> None:
    """Times in an unknown spelling must not pass for no times, since the period would then be a guess."""
    for c, cell in enumerate(layout.sheet.head[0][1]):
        if (number := parse_quantity(cell)) and 1.9e13 < number.value < 2.2e13:
            raise InputError(
                f"{layout.first_cell(c)}: a spreadsheet has taken a timestamp such as 20190809000015 for a number. "
                "Use the file as it was downloaded."
            )
        if shape[c] == "text" and re.search(r"\d" if _names_time(layout.sheet.headings[c]) else r"\d:\d\d:", str(cell)):
            raise InputError(
                f"{layout.first_cell(c)}, which cannot be read as a time, or is not in the calendar. Write the times "
                "as 18:00:00 or 2020-07-22 18:00:00, or give --step-s to do without them."
            )


def _names_time(heading: Heading) -> bool:
    is_signal = any(name in heading.key for name in REGD.names + REGA.names + _PLAIN_NAMES)
    return not is_signal and (heading.has(_TIME_WORDS) or (bool(heading.words) and set(heading.words) <= set(UNITS_S)))


def _find_days(layout: Layout, columns: list[int], numbers: dict[int, list[float]]) -> bool:
    """Look for PJM's layout, in which dates head the columns."""
    for height, (_, row) in enumerate(reversed(layout.sheet.heading_rows)):
        days = {c: date for c in columns if (date := parse_date(row[c]))}
        # One date higher up is more likely the day of the export.
        if len(days) > 1 or (days and not height and set(numbers) <= set(days)):
            layout.values, layout.days, layout.date = list(days), list(days.values()), None
            return True
    return False


def _value_column(sheet: Sheet, columns: list[int], numbers: dict[int, list[float]], options: ReadOptions) -> int:
    subject, place = options.subject, sheet.table.place
    candidates = list(numbers) or [c for c in columns if sheet.headings[c].words]
    if not candidates:
        raise NoSamplesError(f"{place}: there is no column of {subject.noun} values.")
    if options.column is not None:
        return sheet.choose(options.column, columns)
    listed = some(map(sheet.label, candidates), 8)
    keys = {c: sheet.headings[c].key for c in candidates}
    typical = [c for c in numbers if sum(map(FREQUENCY.is_typical, numbers[c])) > len(numbers[c]) / 2]

    def named(names: tuple[str, ...]) -> list[list[int]]:
        return [[c for c in keys if name == keys[c]] or [c for c in keys if name in keys[c]] for name in names]

    own = named(subject.names + _PLAIN_NAMES)
    hertz = [[c for c in choice if c in typical] for choice in named(FREQUENCY.names + _PLAIN_NAMES)]
    # Where a signal is wanted but there is only frequency, its reader goes on to say so.
    for choice in [*hertz, *own, typical] if subject.measured else own + hertz:
        if len(choice) == 1:
            note = f"The {subject.noun} is column {sheet.label(choice[0])}. --column chooses another."
            sheet.notes += [note] * (len(candidates) > 1)
            return choice[0]
    if len(candidates) > 1:
        raise InputError(
            f"{place}: {sheet.table.row(sheet.head[0][0])}: the {subject.noun} could be any of the columns {listed}. "
            "Choose one with --column."
        )
    if subject is REGA and any(name in sheet.headings[candidates[0]].key for name in REGD.names):
        raise InputError(f"{place}: RegA is wanted, but the file's only signal is {listed}.")
    return candidates[0]
