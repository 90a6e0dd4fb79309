"""When the rows of a schedule or a price list begin and end, however the table says so."""

import datetime as dt
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.files.headings import Heading
from common.files.numbers import parse_quantity
from common.files.tables import is_blank, shown
from common.markets.clock import DAY_S, EPOCH, HOUR_S, UTC, Zone, clock_changes, instant_at, to_instants_s, to_wall_s
from common.numerics.arrays import FloatArray
from regfleet.readers.sheet import Block, Sheet
from regfleet.readers.stamps import parse_date, parse_stamp, split_range
from regfleet.readers.times import Stamps, TimeColumn, Times, is_ending, is_zone_column
from regfleet.readers.zones import named_zone

_BEGINS = "start starts begin beginning from hb"
_TIMES = f"{_BEGINS} date day time hour hours hr heure interval period block slot mtu efa sp"
_NO_TIMES = "price kw mw kwh mwh publish published modified created updated duration length"
_TITLE_OF_ENDS = re.compile(r"(?i)\D*((period|interval|hour)[ -]end|end of (\w+ )?(period|interval|hour))\D*")
_DATE_MEND = "Write the dates as YYYY-MM-DD."


class When(NamedTuple):
    """The columns of a table's times. `start` may hold ranges or ends. `local` is its twin, where `start` is in UTC."""

    start: int
    date: int | None
    end: int | None
    end_date: int | None
    local: int | None


class Periods(NamedTuple):
    """`starts` are instants if they are dated. `end_s` counts as they do, and is NaN where a row gives no end."""

    starts: Times
    end_s: FloatArray


class _Ends(NamedTuple):
    """An `undated` end may lie on the day after its start."""

    column: TimeColumn
    stamps: Stamps
    undated: NDArray[np.bool_]


class _Candidate(NamedTuple):
    """A column of times, as its heading and first cells show it. `only_days` says that none has a time of day."""

    column: int
    heading: Heading
    is_read: bool
    dated: bool
    only_days: bool
    is_utc: bool


def find_times(sheet: Sheet, prefer_utc: bool) -> When | None:
    """Beside local times, those in UTC tell a repeated hour's passes apart."""
    found = [each for column in range(len(sheet.headings)) if (each := _candidate(sheet, column))]
    found.sort(key=lambda c: (not c.is_read, c.is_utc != (prefer_utc and c.dated), not c.heading.has(_BEGINS)))
    days = [c for c in found if c.only_days and c.heading.has("date day") and not c.heading.has("time hour")]
    starts, ends, dates, end_dates = (
        [c for c in found if (c in days) == is_day and is_ending(c.heading) == is_end]
        for is_day, is_end in itertools.product((False, True), repeat=2)
    )
    hours = [c for c in starts + ends if not c.dated and (c.is_read or c.heading.has("hour he hb efa"))]
    # Dates that are headed as starts, beside the hours within each day.
    if not dates and starts and starts[0].dated and starts[0].only_days:
        dates = [starts.pop(0)] if any(not c.heading.has("end to until") for c in hours) else []
    if not starts:
        starts, ends, dates = (ends, [], dates) if ends and not (dates and ends[0].dated) else (dates, ends, [])
    if not starts:
        return None
    start = starts[0]
    local = [c for c in starts if start.is_utc and not c.is_utc and c.dated]
    ends = [c for c in ends if c.is_utc or not local]
    others = ([] if start.dated else dates, ends, [] if ends and ends[0].dated else end_dates, local)
    return When(start.column, *(columns[0].column if columns else None for columns in others))


def _candidate(sheet: Sheet, column: int) -> _Candidate | None:
    heading, cells = sheet.headings[column], sheet.sample(column)[:20]
    ranges = [split_range(cell) for cell in cells]
    # FCR's auction calls its blocks products.
    is_named = heading.has(_TIMES) or is_ending(heading) or (heading.has("product productname") and any(ranges))
    if not is_named or heading.has(_NO_TIMES) or is_zone_column(heading, cells) or (sheet.head and not cells):
        return None
    firsts = [halves[0] if halves else cell for cell, halves in zip(cells, ranges, strict=True)]
    stamps, dated = list(filter(None, map(parse_stamp, firsts))), any(map(parse_date, firsts))
    numbers = filter(None, map(parse_quantity, cells))
    is_timed = any(ranges) or any(stamp.clock_s for stamp in stamps) or any(number.value % 1 for number in numbers)
    if heading.has("to") and len(heading.words) > 1 and not (heading.has(_TIMES) or dated or stamps):
        return None  # Such as "sold to".
    return _Candidate(column, heading, dated or bool(stamps), dated, not is_timed, named_zone(heading.text) is UTC)


def read_rows(sheet: Sheet, when: When, values: Sequence[int], zone: Zone | None, most_rows: int) -> Block:
    """All rows of data. Their bad times are found again by `read_periods`, in those rows that a reader keeps."""
    block = next(sheet.blocks(whole=True), None)
    if block:
        inherits = block.rows[[] if when.date is None else list(map(is_blank, block.cells[when.date]))]
        clock_s = TimeColumn(sheet, when.start, when.date, zone).read(block, values).clock_s
        clock_s[(clock_s == 0) & is_ending(sheet.headings[when.start])] = DAY_S
        steps_s = np.diff(clock_s, prepend=np.nan) * np.isin(block.rows, inherits)
        block.refuse((steps_s < -HOUR_S) & (steps_s > 0).any(), when.date or 0, " is empty, but a new day has begun.")
        block.refuse_spilled()
        sheet.unread.clear()
    if not block or not len(block.rows):
        raise sheet.error("there are no rows under its headings.")
    if len(block.rows) > most_rows:
        raise sheet.error(f"it has more than {most_rows:,} rows, the limit. Split it.")
    return block


def read_periods(
    block: Block, when: When, zone: Zone | None, date_order: str | None = None, usual_s: float = 0
) -> Periods:
    """`zone` is for times that name none. `usual_s` is a period's length where only ends are given, and show none."""
    sheet = block.sheet
    column = TimeColumn(sheet, when.start, when.date, zone)
    stamps = column.read(block, range(len(block.cells)))
    ends = _read_ends(block, when, column, bool(stamps.dates.any()))
    twin = None if when.local is None else TimeColumn(sheet, when.local, None, zone)
    twin_stamps = twin and twin.stamps(block.cells[twin.time], None, block.rows)
    sheet.refuse_unread()
    clock_s = stamps.clock_s.copy()
    is_undated = not any(map(parse_date, block.cells[when.start][:50]))
    numbered = column.by_hour and is_undated and not column.ranged
    is_end = is_ending(column.heading) or (
        not column.heading.has(_BEGINS) and any(map(_TITLE_OF_ENDS.fullmatch, sheet.remarks.values()))
    )
    ending = not ends and (is_end or (numbered and _runs_from_one(block, column, clock_s)))
    if ending and is_undated:
        # Some files end their day with 00:00 instead of 24:00.
        clock_s[(clock_s == 0) & (numbered | np.r_[False, np.diff(stamps.dates) == 0])] = DAY_S
    starts = column.settle(stamps._replace(clock_s=clock_s.copy()), date_order, _DATE_MEND)
    if twin and twin_stamps:
        local = twin.settle(twin_stamps, date_order, _DATE_MEND)
        due_s, zone = to_wall_s(starts.time_s, local.zone if local.named and not local.exact else None), local.zone
        differs = np.abs(local.time_s - due_s) > (0 if local.named else 14 * HOUR_S)
        starts.refuse(differs, ": its local time and its time in UTC differ. Keep one.")
    length_s = _turn_ends_to_starts(starts, column, usual_s) if ending else np.nan
    if numbered and starts.dated and not starts.exact:
        _renumber_long_and_short_days(starts, clock_s - ending * HOUR_S)
    _make_exact(starts)
    end_s = _ends_s(block, starts, ends, date_order) if ends else later_s(starts, np.full(len(clock_s), length_s))
    if column.ranged and ":" not in str(block.cells[when.start][0]):
        rests_s = starts.time_s[1:] - end_s[:-1]
        if is_end or (len(rests_s) and (rests_s == HOUR_S).all()):
            raise InputError(
                f"{block.place(0, when.start)} is {shown(block.cells[when.start][0])}, which may count hours and not "
                "name their bounds. Write it as two times, such as 00:00 - 04:00."
            )
    if column.ranged and when.end_date is not None:
        end_s = _until_last_day(block, Periods(starts, end_s), when.end_date, date_order)
    starts.zone = zone if twin and zone else starts.zone
    return Periods(starts, end_s)


def later_s(starts: Times, span_s: FloatArray) -> FloatArray:
    """A span of hours goes by the wall clock, so that a block of four may last three or five."""
    end_s, long = starts.time_s + span_s, span_s > HOUR_S
    if starts.dated:
        end_s[long] = to_instants_s(to_wall_s(starts.time_s[long], starts.zone) + span_s[long], starts.zone)
    return end_s


def _read_ends(block: Block, when: When, starts: TimeColumn, dated: bool) -> _Ends | None:
    """From the ranges, or from a column. An end with no date has that of its start."""
    end = when.start if starts.ranged else when.end if when.end is not None else when.end_date
    if end is None:
        return None
    cells, days = block.cells[end], block.cells[when.start if when.date is None else when.date]
    if starts.ranged:
        ranges = [split_range(cell) or (cell, "") for cell in cells]
        cells, days = [end for _, end in ranges], days if when.date is not None else [start for start, _ in ranges]
    if own_days := not starts.ranged and when.end_date is not None:
        days = block.cells[when.end_date or 0]
        block.sheet.used.add(when.end_date or 0)
    column = TimeColumn(block.sheet, end, None, None)
    column.by_hour |= starts.by_hour
    stamps = column.stamps(cells, days if dated else None, block.rows)
    block.fault(
        np.isnan(stamps.clock_s) & (not starts.ranged), end, "but it must be a time such as 20:00 or 2026-01-31 20:00"
    )
    if all((stamp := parse_stamp(cell)) and stamp.clock_s is None for cell in cells):
        block.sheet.notes.append("An end that is a date alone was read as the midnight with which that day begins.")
    return _Ends(column, stamps, np.array([not (own_days or parse_date(cell)) for cell in cells]))


def _ends_s(block: Block, starts: Times, written: _Ends, date_order: str | None) -> FloatArray:
    written.column.zone, column = starts.zone, written.column.time
    ends, zone = written.column.settle(written.stamps, date_order, _DATE_MEND), starts.zone if starts.dated else None
    if ends.dated != starts.dated or (not ends.dated and ends.zone != starts.zone):
        raise block.sheet.error("write the ends as the starts are, with dates and zone alike.")
    for short_s in (60, 1):
        if (inclusive := (ends.time_s + short_s) % 900 == 0).any():
            ends.time_s[inclusive] += short_s
            block.sheet.notes.append(f"Ends such as {shown(block.cells[column][inclusive.argmax()])} were rounded up.")
    start_s, wall_s = starts.time_s, to_wall_s(starts.time_s, zone)
    if is_exact := ends.exact or ends.zone != starts.zone:
        span_s = (ends.time_s if ends.exact else to_instants_s(ends.time_s, ends.zone)) - start_s
    else:
        span_s = ends.time_s - wall_s
        # The last period before the clocks go back ends earlier than it began.
        span_s[(to_wall_s(start_s + HOUR_S, zone) == wall_s) & (span_s > -HOUR_S) & (span_s <= 0)] += HOUR_S
    span_s[(span_s <= 0) & written.undated] += DAY_S
    # SMARD gives the last hour before summer time an end on the day before.
    for index in np.flatnonzero((span_s == HOUR_S - DAY_S) & (to_wall_s(start_s + HOUR_S, zone) > wall_s + HOUR_S)):
        span_s[index] = HOUR_S
        block.sheet.notes.append(f"Row {block.rows[index]} ends a day too early, and was read as one hour.")
    block.refuse(span_s <= 0, column, ": the period ends before it starts.")
    return start_s + span_s if is_exact else later_s(starts, span_s)


def _until_last_day(block: Block, periods: Periods, column: int, date_order: str | None) -> FloatArray:
    """A range that is the whole day lasts through the last day that its row names, as FCR's weekly product did."""
    starts, days = periods.starts, TimeColumn(block.sheet, column, None, None)
    last_s = days.settle(days.stamps(block.cells[column], None, block.rows), date_order, _DATE_MEND).time_s
    block.fault(np.isnan(last_s), column, "but it must be a date, such as 2026-01-31")
    block.sheet.refuse_unread()
    start_s = to_wall_s(starts.time_s, starts.zone)
    end_s = to_wall_s(np.fmax(periods.end_s, starts.time_s), starts.zone)
    whole = (end_s - start_s == DAY_S) & (start_s % DAY_S == 0)
    why = ": the period's hours end before that day. Give each day its own row."
    block.refuse(~whole & (last_s > end_s), column, why)
    return np.where(whole, later_s(starts, np.maximum(last_s - start_s, 0) + DAY_S), periods.end_s)


def _runs_from_one(block: Block, column: TimeColumn, clock_s: FloatArray) -> bool:
    """Whether hours under a heading that does not say so are numbered 1 to 24, and thus by their ends."""
    first = block.cells[column.time][0]
    if column.heading.has(_BEGINS) or clock_s.min() == 0 or (parse_stamp(first) and clock_s.max() < DAY_S):
        return False
    if clock_s.max() < DAY_S:
        raise InputError(
            f"{block.place(0, column.time)}: hour {shown(first)} could begin or end at that time, since the file has "
            "neither an hour 0 nor an hour 24. Head the column Hour Beginning or Hour Ending."
        )
    return True


def _turn_ends_to_starts(times: Times, column: TimeColumn, usual_s: float) -> float:
    """In place. Returns the length of a period, which the heading or the spacing of the rows shows."""
    zone = times.zone if times.dated else None
    wall_s = to_wall_s(times.time_s, zone) if times.exact else times.time_s
    spacings_s = np.diff(np.unique(times.time_s if times.exact else to_instants_s(wall_s, zone)))
    if spacings_s.min(initial=np.inf) > HOUR_S:
        spacings_s = np.diff(np.unique(wall_s))
    shortest_s = float(spacings_s.min(initial=np.inf))
    is_even = len(spacings_s) and not (spacings_s % shortest_s).any() and (spacings_s == shortest_s).mean() > 0.5
    length_s = HOUR_S if column.by_hour else shortest_s if is_even else min(shortest_s, usual_s)
    label = times.sheet.label(column.time)
    if not length_s:
        raise times.sheet.error(
            f"column {label} gives ends, but they are not evenly spaced, so the starts are "
            "unknown. Add a column of starts."
        )
    if (spacings_s != HOUR_S).any() or not column.by_hour:
        times.sheet.notes.append(f"Column {label} gives ends, so each row is the {length_s / 60:g} minutes before.")
    if times.exact and length_s <= HOUR_S:
        times.time_s -= length_s
        return length_s
    times.time_s, times.exact = wall_s - length_s, False
    for change_s, before_s, after_s in clock_changes(wall_s.min(), wall_s.max(), zone):
        # Where the clocks change, the last period ends at the time that they are set to.
        turning = np.flatnonzero(wall_s == change_s + after_s)[int(after_s < before_s) :]
        times.time_s[turning] -= (after_s - before_s) * (length_s <= HOUR_S and not column.by_hour)
    return length_s


def _make_exact(times: Times) -> None:
    """The rows may be in any order. Of two for one time of a repeated hour, the first is the earlier."""
    if times.exact or not times.dated:
        return
    order = slice(None, None, -1 if times.time_s[0] > times.time_s[-1] else 1)
    times.keep(order)
    times.make_exact()
    is_first = np.zeros(len(times.rows), dtype=bool)
    is_first[np.unique(times.time_s, return_index=True)[1]] = True
    twice = to_wall_s(times.time_s + HOUR_S, times.zone) == to_wall_s(times.time_s, times.zone)
    times.time_s[twice & ~is_first] += HOUR_S
    times.keep(order)


def _renumber_long_and_short_days(times: Times, clock_s: FloatArray) -> None:
    """Put hours that are counted through a day of 23 or 25 on the wall clock, in place."""
    midnights_s, zone = times.time_s - clock_s, times.zone
    for change_s, before_s, after_s in clock_changes(midnights_s.min(), midnights_s.max() + DAY_S, zone):
        days, turn_s = divmod(change_s + min(before_s, after_s), DAY_S)
        rows = np.flatnonzero(midnights_s == days * DAY_S)
        hours_s = clock_s[rows]
        extra, skipped = np.flatnonzero(hours_s >= DAY_S), hours_s == turn_s
        if after_s < before_s and len(extra) and 0 < extra[0] < len(rows) - 1 and skipped[extra[0] - 1]:
            # An hour 25 that stands where the clocks go back is the repeated hour.
            times.time_s[rows[extra]] = days * DAY_S + turn_s
        elif after_s > before_s and skipped.any() and turn_s - HOUR_S not in hours_s:
            # The hour from 01:00 ends at 03:00.
            times.time_s[rows[skipped]] -= HOUR_S
        elif len(extra) if after_s < before_s else skipped.any() and hours_s.max() < DAY_S - HOUR_S:
            times.time_s[rows] = to_wall_s(instant_at(EPOCH + dt.timedelta(days), 0, zone) + hours_s, zone)
