"""A column of times, read in the one way that all tables share: from its cells to wall times or instants."""

import datetime as dt
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.files.headings import Heading, read_heading
from common.files.problems import quoted
from common.files.tables import is_blank, shown
from common.files.text import tidy
from common.markets.clock import DAY_S, EPOCH, HOUR_S, UTC, Zone, format_instant, offset_s, to_instants_s
from common.numerics.arrays import FloatArray
from regfleet.readers.sheet import Block, IntArray, Sheet, as_lines, read_numbers
from regfleet.readers.stamps import (
    SERIAL_EPOCH,
    SERIAL_RANGE,
    WrittenDate,
    date_in_order,
    parse_date,
    parse_stamp,
    settle_dates,
    split_range,
)
from regfleet.readers.zones import changes_between, named_zone, stated_zone, written_offset_s, zone_of_offsets

UNITS_S = {"ms": 1e-3, "milliseconds": 1e-3} | dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
UNITS_S |= dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0)
UNITS_S |= dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "he", "hb", "heure"), float(HOUR_S))
# The autumn's second 01:00 is often marked: 2*, 02X, 2B.
_HOUR_NUMBER = re.compile(r"(?:he|hb|h|hour)?\s?(\d\d?)\s?[*xab]?", re.IGNORECASE)
_WITHIN_HOUR = re.compile(r"\d:(\d\d):(\d\d)(?:[.,](\d{1,9}))?")
_SNIFFED_CELLS = 200
_MOST_ZONES = 250
_FROM_1970 = WrittenDate(1970, 1, 1)
# A date alone, which is how spreadsheets write midnight, has the zone of the times around it.
_ALONE = "date"
_UNKNOWN_ZONE = "The zone {} is unknown, so it was not used. Give --timezone."


class Stamps(NamedTuple):
    """`clock_s` is NaN where a time cannot be read. `dates` and `zones` number what was written, with 0 for none."""

    rows: IntArray
    clock_s: FloatArray
    dates: IntArray
    zones: NDArray[np.uint8]


@dataclass
class Times:
    """`time_s` counts from 1970 if `dated`, and else from midnight. It is on the wall clock unless `exact`.

    `named` says that the file itself gave the zone. `values` has a row for each column that goes with the times.
    """

    sheet: Sheet
    rows: IntArray
    time_s: FloatArray
    values: FloatArray
    dated: bool
    zone: Zone | None
    named: bool = False
    exact: bool = False

    def keep(self, which: np.ndarray | slice) -> None:
        self.rows, self.time_s, self.values = self.rows[which], self.time_s[which], self.values[:, which]

    def row(self, index: int) -> str:
        return self.sheet.table.row(int(self.rows[index]))

    def place(self, index: int) -> str:
        return f"{self.sheet.table.place}: {self.row(index)}"

    def refuse(self, wrong: NDArray[np.bool_], why: str) -> None:
        """Raise InputError if any row is `wrong`. `why` follows the place of the first."""
        if wrong.any():
            raise InputError(f"{self.place(int(wrong.argmax()))}{why}")

    def label(self, index: int) -> str:
        return format_instant(self.time_s[index], self.zone if self.exact else None, self.dated)

    def make_exact(self) -> None:
        """Turn wall times, in the order in which they passed, into instants."""
        if self.exact or not self.dated or self.zone in (None, UTC):
            self.exact = self.dated
            return
        for change_s, shift_s in changes_between(self.time_s.min() - DAY_S, self.time_s.max(), self.zone):
            if (skipped := (self.time_s >= change_s) & (self.time_s < change_s + shift_s)).any():
                index = int(skipped.argmax())
                raise InputError(
                    f"{self.place(index)}: the clocks of {self.zone} skip {self.label(index)}. Mend it, or give the "
                    "times' true zone with --timezone or in the heading, as in Time (UTC)."
                )
        self.time_s, self.exact = to_instants_s(self.time_s, self.zone), True


class TimeColumn:
    """The times in one column, perhaps with their dates in another. `zone` is that of times which name none.

    Under `elapsed`, as in a recording, a bare number may count seconds. Otherwise it is a spreadsheet's count of days,
    or an hour's number under a heading that says so.
    """

    def __init__(self, sheet: Sheet, time: int, date: int | None, zone: Zone | None, elapsed: bool = False) -> None:
        self.sheet, self.time, self.date, self.zone, self._elapsed = sheet, time, date, zone, elapsed
        self.heading = sheet.headings[time]
        self.by_hour = not elapsed and UNITS_S.get(self.heading.unit(UNITS_S) or "") == HOUR_S
        self.ranged: bool | None = None
        self._unit_s, self._from_1970, self._decimals = 0.0, False, 9
        self._dates: dict[WrittenDate | None, int] = {None: 0}
        self._zones, self._last_day = {"": 0}, ""
        self._zone_columns = [c for c, heading in enumerate(sheet.headings) if is_zone_column(heading, sheet.sample(c))]
        self._zone_cells: set[object] = set()
        sheet.used |= {time, *self._zone_columns} | ({date} if date is not None else set())

    def read(self, block: Block, values: Sequence[int] = ()) -> Stamps:
        """Drops the block's rows that hold no data, as the columns of `values` show. The sheet keeps each bad time."""
        cells, days = block.cells[self.time], None
        if self.date is not None:
            days = block.cells[self.date] = self._filled_down(block.cells[self.date], cells)
        if self.ranged is None:
            self.ranged = self._holds_ranges(block, cells, days or [""] * len(cells))
        if self.ranged:
            cells = [(split_range(cell) or [cell])[0] for cell in cells]
        stamps = self.stamps(cells, days, block.rows)
        if not (kept := block.drop_remarks(np.isnan(stamps.clock_s), self.time, values)).all():
            stamps = Stamps._make(part[kept] for part in stamps)
        for index in np.flatnonzero(np.isnan(stamps.clock_s))[:1000].tolist():
            if self.date is not None and not parse_date(block.cells[self.date][index]):
                block.fault(index, self.date, "but it must be a date in the calendar, such as 2026-01-31")
            else:
                block.fault(index, self.time, "but it must be a time such as 18:00 or 2026-01-31 18:00:00")
        self._zone_cells.update(*(block.cells[column] for column in self._zone_columns))
        return stamps

    def stamps(self, cells: Sequence[Any], days: Sequence[Any] | None, rows: IntArray) -> Stamps:
        """What the cells say. One with no date of its own takes that of `days`."""
        if self.by_hour:
            cells = [hour[1] if (hour := _HOUR_NUMBER.fullmatch(tidy(cell))) else cell for cell in cells]
        if len(self._dates) == 1 and not self._unit_s:
            self._find_unit([cells[index] for index in self._telling(cells)])
        stamps = Stamps(rows, np.full(len(rows), np.nan), np.zeros_like(rows), np.zeros(len(rows), np.uint8))
        if self._unit_s:
            self._read_counts(cells, stamps)
        if len(spelled := np.flatnonzero(np.isnan(stamps.clock_s))):
            cells = cells if len(spelled) == len(cells) else [cells[index] for index in spelled.tolist()]
            starts, sizes, past_s = stamp_runs(cells)
            firsts = zip(starts.tolist(), rows[spelled[starts]].tolist(), strict=True)
            read = np.array([self._numbered(cells[start], row) for start, row in firsts]).repeat(sizes, axis=0)
            stamps.clock_s[spelled], stamps.dates[spelled], stamps.zones[spelled] = read[:, 0] + past_s, *read.T[1:]
        if days is not None:
            runs = [(day, len(list(run))) for day, run in itertools.groupby(days)]
            sizes = np.array([size for _, size in runs])
            dated = zip(runs, rows[np.cumsum(sizes) - sizes].tolist(), strict=True)
            numbers = np.repeat([self._number(parse_date(day), row) for (day, _), row in dated], sizes)
            np.copyto(stamps.dates, numbers, where=stamps.dates == 0, casting="unsafe")
            stamps.clock_s[stamps.dates == 0] = np.nan
        return stamps

    def wall_s(self, cell: object, day: object) -> list[float]:
        """One row's wall time with the month first and with the day first, or nothing if it has no date."""
        stamp = parse_stamp(cell)
        if stamp is None or (date := stamp.date or parse_date(day)) is None:
            return []
        self._number(date, 0)
        days = (date_in_order(date, *orders) or EPOCH for orders in (("mdy", "dmy"), ("dmy", "mdy")))
        return [(day - EPOCH).days * DAY_S + (stamp.clock_s or 0.0) for day in days]

    def named_zone(self) -> Zone | None:
        """The zone that follows the times, or that their heading, a column of zones or a title gives."""
        sheet = self.sheet
        names = [name for name in self._zones if name not in ("", _ALONE) and written_offset_s(name) is None]
        unknown = [name for name in names if not named_zone(name)]
        sheet.notes += [_UNKNOWN_ZONE.format(quoted(name.upper())) for name in unknown[:1]]
        cells = [tidy(cell) for cell in self._zone_cells if not is_blank(cell)]
        zones = {named_zone(name) for name in names if name not in unknown}
        zones |= {named_zone(cell) or named_zone(f"({cell})") for cell in cells}
        if len(zones) > 1 or None in zones:
            raise sheet.error(
                f"its times must be in one zone, such as UTC or Europe/Berlin, but it names "
                f"{' and '.join(map(quoted, sorted(names + cells)[:5]))}. Or write each time with its offset."
            )
        heading = f"{self.heading.text} {'' if self.date is None else sheet.headings[self.date].text}"
        zone = named_zone(heading) or next(iter(zones), None) or stated_zone(sheet.remarks.values())
        if not zone and re.search(r"\((?:[A-Z]{2,4}T|(?!local)\w+ time)\)", heading):
            sheet.notes.append(_UNKNOWN_ZONE.format(f"in {quoted(heading.strip())}"))
        return zone

    def settle(self, stamps: Stamps, date_order: str | None, mend: str, wanted: dt.date | None = None) -> Times:
        """Give all that was read its dates and its zone. It takes over the arrays. `mend` is for doubtful dates."""
        sheet, time_s, named = self.sheet, stamps.clock_s, self.named_zone()
        dated = bool(stamps.dates.any())
        times = Times(sheet, stamps.rows, time_s, np.zeros((0, len(time_s))), dated, named or self.zone, bool(named))
        if dated:
            times.refuse((stamps.dates == 0) & ~np.isnan(time_s), " has no date, but others do.")
            days, notes = settle_dates(sheet.dates, date_order, mend, wanted) if sheet.dates else ([], [])
            sheet.notes += notes
            by_date: dict[WrittenDate | None, dt.date] = dict(zip(sheet.dates, days, strict=True))
            time_s += np.array([(by_date.get(date, EPOCH) - EPOCH).days * DAY_S for date in self._dates])[stamps.dates]
        if not np.isnan(offsets_s := np.array(list(map(written_offset_s, self._zones)), dtype=float)).all():
            self._apply_offsets(times, stamps.zones, offsets_s)
        return times

    def _apply_offsets(self, times: Times, zones: NDArray[np.uint8], offsets_s: FloatArray) -> None:
        time_s, bare = times.time_s, np.isnan(offsets_s)[zones]
        turns = np.flatnonzero(zones[1:] != zones[:-1])
        edges = np.unique(np.r_[0, turns, turns + 1, len(zones) - 1])
        if not len(edges := edges[~bare[edges] & ~np.isnan(time_s[edges])]):
            return
        ahead_s = offsets_s[zones[edges]]
        if not times.dated and np.ptp(ahead_s):
            raise InputError(
                f"{times.place(0)}: the times have different offsets from UTC but no dates. Add the dates."
            )
        order = np.argsort(instants_s := time_s[edges] - ahead_s)
        for name, at_s in zip(np.array(list(self._zones))[zones[edges]].tolist(), instants_s.tolist(), strict=True):
            zone = named_zone(name) if times.dated and name.isalpha() else None
            if zone and offset_s(at_s, zone) != written_offset_s(name):
                self.sheet.notes.append(f"{name.upper()} was read as written, though {zone} is not on it at that time.")
        written = zone_of_offsets(instants_s[order], ahead_s[order], times.zone if times.dated else None) or UTC
        if times.dated:
            time_s -= np.nan_to_num(offsets_s)[zones]
            bare &= ~np.isnan(time_s)
            alone = bare & (zones == self._zones.get(_ALONE, -1))
            for rows, zone in ((alone, written), (bare & ~alone, times.zone or written)):
                time_s[rows] = to_instants_s(time_s[rows], zone)
        times.zone, times.named, times.exact = written, True, times.dated

    def _numbered(self, cell: object, row: int) -> tuple[float, int, int]:
        if (stamp := parse_stamp(cell)) is None or (len(self._zones) > _MOST_ZONES and stamp.zone not in self._zones):
            return np.nan, 0, 0
        zone = self._zones.setdefault(_ALONE if stamp.clock_s is None else stamp.zone, len(self._zones))
        return stamp.clock_s or 0.0, self._number(stamp.date, row), zone

    def _number(self, date: WrittenDate | None, row: int) -> int:
        if date and date not in self.sheet.dates and date is not _FROM_1970:
            self.sheet.dates[date] = f"{self.sheet.table.place}: {self.sheet.table.row(max(row, 1))}"
        return self._dates.setdefault(date, len(self._dates))

    def forget_date(self, number: int) -> None:
        """A date that was only a slip of the pen is no evidence for the order of day and month."""
        self.sheet.dates.pop(list(self._dates)[number] or _FROM_1970, None)

    def _filled_down(self, days: Sequence[Any], cells: Sequence[Any]) -> Sequence[Any]:
        """A date that is typed once, or merged over its day's rows, holds until the next."""
        if "" in days:
            held = itertools.accumulate(days, lambda last, day: last if is_blank(day) else day, initial=self._last_day)
            rows = zip(itertools.islice(held, 1, None), days, cells, strict=True)
            days = [day if is_blank(time) else last for last, day, time in rows]
        self._last_day = next((day for day in reversed(days) if not is_blank(day)), self._last_day)
        return days

    def _telling(self, cells: Sequence[Any]) -> Sequence[int]:
        """The cells that show how the column is written: a recording's first, or else one of each run."""
        return range(len(cells))[:_SNIFFED_CELLS] if self._elapsed else stamp_runs(cells)[0].tolist()

    def _find_unit(self, cells: Sequence[Any]) -> None:
        """Of bare numbers, if there are any."""
        numbers = read_numbers(cells, {"": 1, "s": 1}, self.sheet.mark)
        # 20190809000015 is no count.
        numbers = numbers[(numbers < 1.9e13) | ((numbers > 2.2e13) & (numbers < np.inf))]
        if len(numbers) <= self._elapsed * sum(not is_blank(cell) for cell in cells) / 2:
            return
        middle, step = float(np.median(numbers)), typical_step(np.abs(np.diff(numbers)))
        is_serial = SERIAL_RANGE[0] <= middle < SERIAL_RANGE[1]
        if unix_s := [unit_s for unit_s in (1.0, 1e-3, 1e-6, 1e-9) if 5e8 < middle * unit_s < 5e9]:
            self._unit_s, self._from_1970 = unix_s[0], True
            self.sheet.notes.append("The times count from 1970, and so are in UTC.")
        elif self._elapsed:
            # A spreadsheet's time of day, with its format lost, is a fraction of a day.
            is_days = step < 0.05 if is_serial else 0 < step < 0.01
            self._unit_s = UNITS_S.get(self.heading.unit(UNITS_S) or "", DAY_S if is_days else 1.0)
        else:
            self._unit_s = HOUR_S if self.by_hour and not is_serial and not (numbers % 1).any() else DAY_S
            self._decimals = 1 if 0 < step * DAY_S < 59 else 0

    def _read_counts(self, cells: Sequence[Any], stamps: Stamps) -> None:
        numbers = read_numbers(cells, {"": 1, "s": 1} if self._unit_s == 1 else {"": 1}, self.sheet.mark)
        count_s = np.where(numbers >= 0, numbers.clip(0, 1e20) * self._unit_s, np.nan).round(self._decimals)
        dated = (count_s > 5e8) & (count_s < 5e9)
        if self._unit_s == DAY_S:
            dated = (numbers >= SERIAL_RANGE[0]) & (numbers < SERIAL_RANGE[1])
            count_s[dated] -= (EPOCH - SERIAL_EPOCH).days * DAY_S
        elif not self._from_1970:
            dated[:] = False
        most_s = 0 if self._from_1970 else 1e9 if self._elapsed else 25.5 * HOUR_S if self._unit_s == HOUR_S else DAY_S
        np.copyto(stamps.clock_s, count_s, where=dated | (count_s < most_s))
        if dated.any():
            stamps.dates[dated] = self._number(_FROM_1970, 0)
            stamps.zones[dated] = self._zones.setdefault("z" if self._from_1970 else "", len(self._zones))

    def _holds_ranges(self, block: Block, cells: Sequence[Any], days: Sequence[Any]) -> bool:
        """`04:00-08:00` could be a range, or one time with its offset from UTC. The column as a whole mostly tells."""
        found = [(index, halves) for index in self._telling(cells) if (halves := split_range(cells[index]))]
        stamps = [(index, stamp) for index, _ in found if (stamp := parse_stamp(cells[index]))]
        if len(stamps) < len(found) or not found:
            return bool(found)
        rows = [((s.date, days[i]), s.clock_s or 0.0, -(written_offset_s(s.zone) or 0.0)) for i, s in stamps]
        starts, ends = {row[:2] for row in rows}, {row[::2] for row in rows}
        (index, stamp), end_s = stamps[0], rows[0][2]
        is_iso, forward = bool(re.search(r"\dt\d", found[0][1][0])), all(row[1] < row[2] for row in rows)
        # One zone's offsets differ by an hour at most. The clocks of the user's zone may show which is meant.
        varies = np.ptp([row[2] for row in rows]) > HOUR_S
        fits = self.zone and any(-offset_s(wall_s, self.zone) == end_s for wall_s in self.wall_s(cells[index], ""))
        if not varies and (is_iso or (fits and not forward)):
            return False
        if not varies and len(ends) < len(starts):  # As ranges, they would overlap.
            self.sheet.notes += [f"{shown(cells[index])} was read as a time with its offset from UTC."] * (not fits)
            return False
        if not is_iso and (varies or (forward and starts & ends) or not (end_s and stamp.date)):
            return True
        if not is_iso and self.zone and not fits and forward:
            self.sheet.notes.append(f"{shown(cells[index])} was read as a range of times, not as an offset from UTC.")
            return True
        raise InputError(
            f"{block.place(index, self.time)} is {shown(cells[index])}, which could be a range of times, or one time "
            "with its offset from UTC. Write a range with spaces around its dash, and an offset after seconds."
        )


def is_ending(heading: Heading) -> bool:
    """Whether a column gives the end of each period: Hour Ending, HE, Interval End, To."""
    is_to = re.search(r"^to\b|\bto( utc)?$", " ".join(read_heading(re.split(r"[(\[]", heading.text)[0]).words))
    is_end = is_to or heading.has("end ends ending he until till stop finish expires expiry")
    return bool(is_end) and not heading.has("start from")


def is_zone_column(heading: Heading, cells: list[object]) -> bool:
    is_named = any(named_zone(str(cell)) for cell in cells[:1])
    return heading.key in ("timezone", "tz", "utcoffset") or (heading.key in ("zone", "offset") and is_named)


def typical_step(steps: FloatArray) -> float:
    """The mean of the steps near the lower median, which gaps and jitter do not move. 0 if there are none."""
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    median = np.quantile(steps, 0.5, method="lower")
    return float(steps[(steps > 0.55 * median) & (steps < 1.55 * median)].mean())


def stamp_runs(cells: Sequence[Any]) -> tuple[NDArray[np.intp], NDArray[np.intp], FloatArray]:
    """Neighbouring cells that differ only in their minutes and seconds, so that one in an hour needs parsing.

    Returns where each run starts, its size, and each cell's lead on the first of its run.
    """
    count, text = len(cells), as_lines(cells)
    width = max(map(len, cells)) if text and text.isascii() else 0
    # Dates and hours vary in length, so cells line up at their ends.
    if not (text and 0 < width <= 64 and (pattern := _WITHIN_HOUR.search(cells[count // 2].rjust(width)))):
        return np.arange(count), np.ones(count, dtype=np.intp), np.zeros(count)
    if len(text) + 1 != count * (width + 1):
        text = "\n".join(cell.rjust(width) for cell in cells)
    letters = np.frombuffer(bytearray(text + "\n", "ascii"), np.uint8).reshape(count, -1)
    places = [place for group in (1, 2, 3) for place in range(*pattern.span(group))]
    digits = letters[:, places] - np.uint8(ord("0"))
    regular = (digits <= [5, 9, 5, *[9] * (len(places) - 3)]).all(axis=1)
    regular &= (letters[:, [places[0] - 1, places[2] - 1]] == ord(":")).all(axis=1)
    if len(places) > 4:
        regular &= letters[:, places[4] - 1] == ord(pattern.string[places[4] - 1])
    letters[:, places] = 0
    frames = letters.view(f"S{width + 1}")[:, 0]
    follows = regular[1:] & regular[:-1] & (frames[1:] == frames[:-1])
    starts = np.flatnonzero(np.r_[True, ~follows])
    sizes = np.diff(starts, append=count)
    within_s = digits @ np.array([600, 60, 10, 1, *(10.0 ** -np.arange(1, len(places) - 3))])
    return starts, sizes, within_s - np.repeat(within_s[starts], sizes)
