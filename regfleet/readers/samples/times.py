"""Give each row of a table its time, and the table its zone."""

from dataclasses import dataclass

import numpy as np

from common.errors import InputError
from common.markets.clock import DAY_S, EPOCH, UTC, Zone, format_instant, format_time, to_instants_s, zone_name
from common.markets.timeline import even_times
from common.numerics.arrays import FloatArray
from regfleet.readers.daylight_saving import changes_between
from regfleet.readers.samples.columns import Columns, IntArray
from regfleet.readers.samples.subject import Reading
from regfleet.readers.stamps import SERIAL_EPOCH, SERIAL_RANGE, WrittenDate, settle_dates
from regfleet.readers.zones import heading_zone, title_zone, zone_of_offsets

_DATE_MEND = "Give --date-order mdy (month first), dmy (day first) or swapped (days 1 to 12 only)."


@dataclass
class Timed:
    """Rows in order of time. `time_s` counts from 1970 if `dated`, and else from the first midnight.

    Dated times are instants where the `zone` is known. `values` has a row for each value column.
    """

    source: Columns
    rows: IntArray
    time_s: FloatArray
    values: FloatArray
    dated: bool
    zone: Zone | None

    def keep(self, which: np.ndarray | slice) -> None:
        self.rows, self.time_s, self.values = self.rows[which], self.time_s[which], self.values[:, which]

    def row(self, index: int) -> str:
        return self.source.table.row(int(self.rows[index]))

    def place(self, index: int) -> str:
        return f"{self.source.table.place}: {self.row(index)}"

    def label(self, index: int) -> str:
        return format_instant(self.time_s[index], self.zone, self.dated)


def time_rows(columns: Columns, reading: Reading, published: Zone | None) -> Timed:
    """The zone is the one that the file names, else its publisher's, else the user's.

    It takes over the arrays of `columns`, and adds what it infers to their notes.
    """
    layout = columns.layout
    time_s, dated, zone = _clock_s(columns, reading)
    if columns.dates:
        places = [f"{columns.table.place}: {columns.table.row(row)}" for row in columns.dates.values()]
        if (undated := columns.date_index < 0).any():
            row = columns.table.row(columns.rows[undated.argmax()])
            raise InputError(f"{columns.table.place}: {row} has no date, but others do.")
        time_s += midnights_s(columns, list(columns.dates), places, reading)[columns.date_index]
        dated = True
    columns.clock, columns.date_index = np.zeros(0), np.zeros(0, dtype=np.int32)
    headings = [row[c] for row in layout.headings for c in (layout.date, layout.time) if c is not None]
    if layout.time is not None and not columns.offsets_s:
        # A name such as EPT after each time gives no offset, but it does give the zone.
        headings += str(layout.data[0][layout.time]).split()[1:][-1:]
    zone = zone or heading_zone(headings) or title_zone(layout.above) or published or reading.timezone
    timed = Timed(columns, columns.rows, time_s, columns.values, dated, zone)
    if columns.offsets_s:
        _apply_offsets(timed)
    if (time_s[1:] < time_s[:-1]).sum() > max((time_s[1:] > time_s[:-1]).sum(), not dated):
        timed.keep(slice(None, None, -1))
        columns.notes.append("The newest row comes first, so the rows were read from the bottom up.")
    if not dated:
        timed.time_s = timed.time_s + DAY_S * np.cumsum(np.diff(timed.time_s, prepend=timed.time_s[0]) < -DAY_S / 2)
    _restore_seconds(timed, reading.step_s)
    if dated and not columns.offsets_s:
        timed.time_s = from_wall(timed.time_s, zone, timed)
    return timed


def midnights_s(columns: Columns, dates: list[WrittenDate], places: list[str], reading: Reading) -> FloatArray:
    days, notes = settle_dates(dates, places, reading.date_order, _DATE_MEND, reading.day)
    columns.notes += notes
    return np.array([(day - EPOCH).days * float(DAY_S) for day in days])


def from_wall(wall_s: FloatArray, zone: Zone | None, rows: Timed) -> FloatArray:
    """The instants of wall times. Raises InputError at one that the zone's clocks never showed."""
    if zone in (None, UTC):
        return wall_s
    for change_s, shift_s in changes_between(float(wall_s.min()) - DAY_S, float(wall_s.max()), zone):
        if (skipped := (wall_s >= change_s) & (wall_s < change_s + shift_s)).any():
            index = int(skipped.argmax())
            raise InputError(
                f"{rows.place(index)}: the clocks of {zone_name(zone)} skip {format_time(wall_s[index], EPOCH)}, so "
                "the times are in another zone. Give it with --timezone, or in the heading, as in Time (UTC)."
            )
    return to_instants_s(wall_s, zone)


def typical_step(steps: FloatArray) -> float:
    """The mean of the steps near the lower median, which gaps and jitter do not move. 0 if there are none."""
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    median = np.quantile(steps, 0.5, method="lower")
    return float(steps[(steps > 0.55 * median) & (steps < 1.55 * median)].mean())


def _clock_s(columns: Columns, reading: Reading) -> tuple[FloatArray, bool, Zone | None]:
    """Seconds from the time column alone, whether they count from 1970, and their zone if that follows."""
    layout, clock = columns.layout, columns.clock
    if layout.time is None:
        step_s = reading.step_s or reading.subject.step_s
        if reading.step_s is None:
            columns.notes.append(f"There are no times, so samples are {step_s:g} s apart. --step-s changes it.")
        position = np.arange(len(clock))
        day_begins = np.maximum.accumulate(position * (np.diff(columns.date_index, prepend=-2) != 0))
        return even_times(len(clock), step_s)[position - day_begins], False, None
    if not layout.time_is_number:
        return clock, False, None
    size, usual_step = float(np.abs(clock).max()), typical_step(np.abs(np.diff(clock[:200_000])))
    for unit_s in (1.0, 1e-3, 1e-6, 1e-9):
        if clock.min() * unit_s > 5e8 and size * unit_s < 5e9:
            columns.notes.append("The times count from 1970, and so are in UTC.")
            return clock * unit_s, True, UTC
    if (unit := layout.time_unit_s()) is None:
        if SERIAL_RANGE[0] < clock.min() and size < SERIAL_RANGE[1] and usual_step < 0.05:
            return (clock - (EPOCH - SERIAL_EPOCH).days) * DAY_S, True, None
        # A spreadsheet's time of day, with its format lost, is a fraction of a day.
        unit = DAY_S if 0 < usual_step < 0.01 else 1.0
    if clock.min() < 0 or size * unit > 1e9:
        index = int(clock.argmin() if clock.min() < 0 else clock.argmax())
        raise InputError(
            f"{columns.table.cell(columns.rows[index], layout.time)} is {clock[index]:g}, which is no time."
        )
    return clock * unit, False, None


def _apply_offsets(timed: Timed) -> None:
    """A row without an offset, such as a midnight written as its date alone, has that of its neighbour."""
    written = timed.source.offsets_s
    begins = np.searchsorted(timed.rows, list(written))
    begins[0] = 0
    ends = np.append(begins[1:], len(timed.rows))
    offsets_s = np.array(list(written.values()))
    if timed.dated:
        for begin, end, ahead_s in zip(begins.tolist(), ends.tolist(), offsets_s.tolist(), strict=True):
            timed.time_s[begin:end] -= ahead_s
    elif len(written) > 1:
        raise InputError(f"{timed.place(begins[1])}: the offset from UTC changes, but there are no dates. Add them.")
    edges = np.column_stack([begins, ends - 1]).ravel().clip(0, len(timed.rows) - 1)
    preferred = timed.zone if timed.dated else None
    timed.zone = zone_of_offsets(timed.time_s[edges], np.repeat(offsets_s, 2), preferred) or UTC


def _restore_seconds(timed: Timed, given_s: float | None) -> None:
    """Excel saves `7/22/2020 0:00`, without seconds. Where every minute has as many rows, they can be counted back."""
    time_s = timed.time_s
    if (time_s[:1000] % 60).any() or (time_s % 60).any():
        return
    begins = np.flatnonzero(np.diff(time_s, prepend=-np.inf))
    sizes = np.diff(begins, append=len(time_s))
    full = round(60 / given_s) if given_s else int(sizes.max())
    evident = given_s or (len(sizes) > 2 and (np.diff(time_s[begins]) == 60).any())
    if not evident or full < 2 or sizes.max() < 2 or sizes.max() > full or (sizes[1:-1] != full).any():
        return
    position = np.arange(len(time_s)) - np.repeat(begins, sizes)
    if len(sizes) > 1:
        position[: sizes[0]] += full - sizes[0]
    timed.source.notes.append(f"The times have lost their seconds, so each minute's {full} rows were spaced evenly.")
    timed.time_s = time_s + position * 60 / full
