"""Read the column of times in a table of periods, such as prices or a schedule, as instants."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from common.errors import InputError
from common.files.numbers import parse_quantity
from common.files.problems import listing, quoted
from common.files.tables import is_blank
from common.files.text import key, tidy, words
from common.markets.clock import (
    DAY_S,
    EPOCH,
    HOUR_S,
    UTC,
    Zone,
    clock_changes,
    format_time,
    instant_at,
    to_instants_s,
    to_wall_s,
    zone_name,
)
from common.numerics.arrays import FloatArray
from regfleet.readers.stamps import Stamp, WrittenDate, parse_date, parse_stamp, settle_dates
from regfleet.readers.zones import heading_zone, written_offset_s, zone_of_offsets

_HOUR_WORDS = {"hour", "hr", "he", "hb", "stunde", "heure"}
# The autumn's second 01:00 is often marked: 2*, 02X, 2B.
_HOUR_NUMBER = re.compile(r"(?:he|hb|h|hour)?\s?(\d\d?)(?:[.,]0+)?\s?[*xab]?")
_RANGE = re.compile(r"(.{0,25}?\d:\d\d)(-| - | ?[–—] ?| to )(.{0,25}\d:\d\d)")
_DATE_MEND = "Write the dates as YYYY-MM-DD."


@dataclass(frozen=True, eq=False)
class Times:
    """When each row's period begins, in the order of the rows.

    With no `zone`, `instants_s` are the wall clock taken as UTC. Unless `dated`, they are seconds since midnight.
    `named` says that the file itself gave the zone.
    """

    instants_s: FloatArray
    zone: Zone | None
    dated: bool
    named: bool
    notes: list[str]


def is_ending(heading: object) -> bool:
    """Whether a column gives the end of each period: Hour Ending, HE, Interval End."""
    return bool({"end", "ending", "he"} & set(words(heading))) or key(heading).endswith(("ending", "end"))


def read_stamp(cell: object, date: object = "", heading: object = "") -> Stamp | None:
    """From one cell, or from a date and a time of day in two. Under a heading such as Hour, 7 is a time too."""
    stamp: Stamp | None
    if isinstance(cell, str) and (period := _RANGE.fullmatch(tidy(cell))) and period[2] != "-":
        cell = period[1]
    if _counts_hours(heading) and (hour := _HOUR_NUMBER.fullmatch(tidy(str(cell)).lower())) and int(hour[1]) <= 25:
        stamp = None, float(int(hour[1]) * HOUR_S)
    elif (fraction := parse_quantity(cell)) and not fraction.unit and 0 <= fraction.value < 1:
        # A spreadsheet's time of day that has lost its format.
        stamp = None, float(round(fraction.value * DAY_S))
    else:
        stamp = parse_date(cell) or parse_stamp(cell)
    if stamp and stamp[0] is None and not is_blank(date):
        day = parse_date(date)
        return day and (day[0], stamp[1])
    return stamp


def read_times(
    cells: Sequence[object],
    place: Callable[[int], str],
    *,
    dates: Sequence[object] | None = None,
    heading: object = "",
    timezone: Zone | None = None,
    date_order: str | None = None,
    as_written: bool = False,
) -> Times:
    """`place` names the cell with that index, and `dates` are the cells of a separate column of dates, if any.

    The zone is the one in the cells, else in the `heading`, else `timezone`. Raises InputError with every bad cell.
    A column of ends gives the beginnings too, unless it is wanted `as_written`.
    """
    if not as_written and (starts := _range_starts(cells)) != list(cells):
        cells, as_written = starts, True
    days = _filled_down(dates) if dates else [""] * len(cells)
    stamps = [read_stamp(cell, day, heading) for cell, day in zip(cells, days, strict=True)]
    dated = any(stamp and stamp[0] for stamp in stamps)
    need = "a date and time" if dated or dates else "a time such as 18:00 or 2026-01-31 18:00"
    problems = [
        f"{place(i)} is {shown(cells[i])}{f' on {shown(days[i])}' * bool(dates)}, but it must be {need}."
        for i, stamp in enumerate(stamps)
        if stamp is None or (dated and stamp[0] is None)
    ]
    if problems:
        raise InputError(listing(problems, 20))
    read = [stamp for stamp in stamps if stamp]
    clock_s = np.array([round(stamp[1] or 0.0, 3) for stamp in read], dtype=float)
    midnights_s, notes = _midnights_s([stamp[0] for stamp in read], place, date_order)
    offsets_s = np.array([written_offset_s(cell) for cell in cells], dtype=float)
    written = heading_zone([heading])
    zone = written or timezone
    by_hour = _counts_hours(heading) and all(parse_date(cell) is None for cell in cells[:50])
    ending = not as_written and (is_ending(heading) or (by_hour and _runs_from_one(cells, clock_s, heading, place)))

    if len(cells) and not np.isnan(offsets_s).all():
        instants_s, zone = _by_offsets(midnights_s + clock_s, offsets_s, zone, place, dated)
        instants_s -= ending * _period_s(instants_s)
        return Times(instants_s, zone, dated, True, notes)
    if ending and by_hour:
        # Some files end their day with 00:00 instead of 24:00.
        clock_s[clock_s == 0] = DAY_S
    clock_s -= ending * (_period_s(midnights_s + clock_s))
    if by_hour and dated:
        _renumber_long_and_short_days(midnights_s, clock_s, zone)
    wall_s = midnights_s + clock_s
    instants_s = on_clock(wall_s, zone, place) if dated else wall_s
    return Times(instants_s, zone, dated, written is not None, notes)


def on_clock(wall_s: FloatArray, zone: Zone | None, place: Callable[[int], str]) -> FloatArray:
    """The instants of wall times in any order. Where the clocks repeat a time, the order of the rows decides."""
    if zone is None or not len(wall_s):
        return wall_s
    instants_s = to_instants_s(wall_s, zone)
    for change_s, before_s, after_s in clock_changes(float(wall_s.min()), float(wall_s.max()), zone):
        doubtful = np.flatnonzero(
            (wall_s >= change_s + min(before_s, after_s)) & (wall_s < change_s + max(before_s, after_s))
        )
        if len(doubtful) and after_s > before_s:
            raise InputError(
                f"{place(int(doubtful[0]))}: the clocks of {zone_name(zone)} skip "
                f"{format_time(wall_s[doubtful[0]], EPOCH)}. Mend it, or give the right --timezone."
            )
        seen: set[float] = set()
        latest_s, second_pass = -np.inf, False
        for i in doubtful[:: -1 if wall_s[0] > wall_s[-1] else 1].tolist():
            second_pass = second_pass or (wall_s[i] < latest_s and wall_s[i] not in seen)
            instants_s[i] = wall_s[i] - (after_s if second_pass or wall_s[i] in seen else before_s)
            seen.add(wall_s[i])
            latest_s = max(latest_s, wall_s[i])
    return instants_s


def shown(cell: object) -> str:
    return "empty" if is_blank(cell) else quoted(tidy(str(cell)).removesuffix(".0"))


def _counts_hours(heading: object) -> bool:
    return bool(_HOUR_WORDS.intersection(words(heading))) or key(heading).startswith("hour")


def _range_starts(cells: Sequence[object]) -> list[object]:
    """`04:00 - 08:00` begins at 04:00. Without spaces it could be an offset, but those hardly vary down a column."""
    ranges = [_RANGE.fullmatch(tidy(cell)) if isinstance(cell, str) else None for cell in cells]
    found = [match for match in ranges if match]
    offsets = {match[3] for match in found if match[2] == "-"}
    is_bare = all(len(match[1]) <= 5 for match in found) and len(offsets) == len(found)
    if offsets and len(offsets) <= 2 and not is_bare:
        return list(cells)
    return [match[1] if match else cell for cell, match in zip(cells, ranges, strict=True)]


def _filled_down(dates: Sequence[object]) -> list[object]:
    """A date that is typed once, or merged over its day's rows, holds until the next."""
    filled: list[object] = []
    for date in dates:
        filled.append(filled[-1] if filled and is_blank(date) else date)
    return filled


def _midnights_s(
    dates: Sequence[WrittenDate | None], place: Callable[[int], str], date_order: str | None
) -> tuple[FloatArray, list[str]]:
    first_rows = {date: i for i, date in reversed(list(enumerate(dates))) if date}
    distinct = sorted(first_rows, key=first_rows.__getitem__)
    if not distinct:
        return np.zeros(len(dates)), []
    days, notes = settle_dates(distinct, [place(first_rows[date]) for date in distinct], date_order, _DATE_MEND)
    midnights_s = {date: (day - EPOCH).days * float(DAY_S) for date, day in zip(distinct, days, strict=True)}
    return np.array([midnights_s[date] for date in dates if date]), notes


def _runs_from_one(cells: Sequence[object], clock_s: FloatArray, heading: object, place: Callable[[int], str]) -> bool:
    """Whether hours under a heading that does not say so are numbered 1 to 24, and thus by their ends."""
    if any(word in key(heading) for word in ("begin", "start", "hb")) or not len(cells) or clock_s.min() == 0:
        return False
    if clock_s.max() >= DAY_S:
        return True
    if parse_stamp(cells[0]):
        return False
    raise InputError(
        f"{place(0)}: hour {shown(cells[0])} could begin or end at {format_time(clock_s[0], None)[:5]}, since the file "
        "has neither an hour 0 nor an hour 24. Head the column Hour Beginning or Hour Ending."
    )


def _period_s(times_s: FloatArray) -> float:
    return float(np.diff(np.unique(times_s)).min(initial=HOUR_S))


def _by_offsets(
    wall_s: FloatArray, offsets_s: FloatArray, zone: Zone | None, place: Callable[[int], str], dated: bool
) -> tuple[FloatArray, Zone]:
    if not dated and np.ptp(offsets_s) != 0:
        raise InputError(f"{place(0)}: the times have different offsets from UTC but no dates. Add the dates.")
    known = ~np.isnan(offsets_s)
    instants_s = wall_s - offsets_s
    order = np.argsort(instants_s[known])
    zone = zone_of_offsets(instants_s[known][order], offsets_s[known][order], zone if dated else None) or UTC
    # Such as a midnight that is written as its date alone.
    instants_s[~known] = to_instants_s(wall_s[~known], zone)
    return instants_s if dated else wall_s, zone


def _renumber_long_and_short_days(midnights_s: FloatArray, clock_s: FloatArray, zone: Zone | None) -> None:
    """Put hours that are counted through a day of 23 or 25 on the wall clock, in place."""
    for change_s, before_s, after_s in clock_changes(float(midnights_s.min()), float(midnights_s.max()) + DAY_S, zone):
        days, turn_s = divmod(change_s + min(before_s, after_s), DAY_S)
        rows = np.flatnonzero(midnights_s == days * DAY_S)
        hours_s = clock_s[rows]
        if after_s < before_s:
            extra = np.flatnonzero(hours_s >= DAY_S)
            if len(extra) and 0 < extra[0] < len(rows) - 1 and hours_s[extra[0] - 1] == turn_s:
                # An hour 25 that stands where the clocks go back is the repeated hour.
                clock_s[rows[extra]] = turn_s
                continue
            counted = bool(len(extra))
        else:
            skipped = (hours_s >= turn_s) & (hours_s < turn_s + HOUR_S)
            if skipped.any() and turn_s - HOUR_S not in hours_s:
                # The hour from 01:00 ends at 03:00.
                clock_s[rows[skipped]] -= HOUR_S
                continue
            counted = bool(skipped.any()) and hours_s.max() < DAY_S - HOUR_S
        if counted:
            begin_s = instant_at(EPOCH + dt.timedelta(days), 0, zone)
            clock_s[rows] = to_wall_s(begin_s + hours_s, zone) - days * DAY_S
