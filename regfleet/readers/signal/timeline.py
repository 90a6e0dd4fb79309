"""Give each row of a signal file its time on an even grid, and lay a table's days end to end."""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from common.errors import InputError
from common.markets.signal import DAY_S, DEFAULT_STEP_S, HOUR_S, check_step, even_times, format_time
from common.numerics.arrays import FloatArray
from regfleet.readers.daylight_saving import EPOCH, autumn_day, is_clock_change, spring_day
from regfleet.readers.signal.columns import Columns, IntArray
from regfleet.readers.stamps import SERIAL_EPOCH, SERIAL_RANGE, WrittenDate, settle_dates

_DATE_MEND = "Give --date-order mdy (month first), dmy (day first) or swapped (days 1 to 12 only)."
# How far, in steps, a logger's time may be from the grid.
_JITTER = 0.4


@dataclass
class Piece:
    """Samples from one column. `time_s` counts from 1970 if `dated`, and else from the first midnight."""

    source: Columns
    column: int
    rows: IntArray
    time_s: FloatArray
    values: FloatArray
    step_s: float
    dated: bool
    notes: tuple[str, ...] = ()

    def keep(self, which: np.ndarray | slice) -> None:
        self.rows, self.time_s, self.values = self.rows[which], self.time_s[which], self.values[which]

    def cell(self, index: int) -> str:
        return self.source.table.cell(int(self.rows[index]), self.column)


def lay_out(columns: Columns, step_s: float | None, date_order: str | None, wanted: dt.date | None) -> list[Piece]:
    """A piece for each value column, without its empty cells. What was inferred is added to `columns.notes`."""
    layout, table = columns.layout, columns.table

    def days_since_epoch(dates: list[WrittenDate], places: list[str]) -> list[int]:
        days, notes = settle_dates(dates, places, date_order, _DATE_MEND, wanted)
        columns.notes += notes
        return [(day - EPOCH).days for day in days]

    time_s, dated = _clock_s(columns, step_s)
    if columns.dates:
        places = [f"{table.place}: row {row}" for row in columns.dates.values()]
        days = np.array(days_since_epoch(list(columns.dates), places))
        time_s, dated = time_s + _midnights_s(columns, days), True
    order, time_s, step_s = _even_grid(columns, time_s, dated, step_s)
    rows, values = columns.rows[order], columns.values[:, order]
    if not layout.days:
        pieces = [Piece(columns, layout.values[0], rows, time_s, values[0], step_s, dated)]
    else:
        starts = days_since_epoch(layout.days, [table.cell(layout.heading_row, c) for c in layout.values])
        time_s -= time_s[0] // DAY_S * DAY_S
        pieces = [
            Piece(columns, column, rows, time_s + start * DAY_S, day_values, step_s, True)
            for column, start, day_values in zip(layout.values, starts, values, strict=True)
        ]
    for piece in pieces:
        _trim(piece, is_day=bool(layout.days))
    if empty := [layout.label(piece.column) for piece in pieces if not len(piece.rows)]:
        columns.notes.append(f"Days with no values were left out: {', '.join(empty[:5])}{', …' * (len(empty) > 5)}.")
    return [piece for piece in pieces if len(piece.rows)]


def _clock_s(columns: Columns, step_s: float | None) -> tuple[FloatArray, bool]:
    """Seconds from the time column alone, and whether they count from 1970."""
    layout, clock = columns.layout, columns.clock
    if layout.time is None:
        if step_s is None:
            columns.notes.append(f"There are no times, so samples are {DEFAULT_STEP_S:g} s apart. --step-s changes it.")
        position = np.arange(len(clock))
        day_begins = np.maximum.accumulate(position * (np.diff(columns.date_index, prepend=-2) != 0))
        return even_times(len(clock), step_s or DEFAULT_STEP_S)[position - day_begins], False
    if not layout.time_is_number:
        if layout.time_is_utc:
            columns.notes.append("The times are in UTC and were kept so, whereas PJM's prices go by Eastern time.")
        return clock, False
    size, usual_step = float(np.abs(clock).max()), _typical(np.abs(np.diff(clock)))
    for unit_s in (1.0, 1e-3, 1e-6, 1e-9):
        if clock.min() * unit_s > 5e8 and size * unit_s < 5e9:
            columns.notes.append("The times count from 1970 and were read as UTC, not as PJM's Eastern time.")
            return clock * unit_s, True
    if (unit := layout.time_unit_s()) is None:
        if SERIAL_RANGE[0] < clock.min() and size < SERIAL_RANGE[1] and usual_step < 0.05:
            return (clock - (EPOCH - SERIAL_EPOCH).days) * DAY_S, True
        # A spreadsheet's time of day, with its format lost, is a fraction of a day.
        unit = DAY_S if 0 < usual_step < 0.01 else 1.0
    if clock.min() < 0 or size * unit > 1e9:
        index = int(clock.argmin() if clock.min() < 0 else clock.argmax())
        raise InputError(
            f"{columns.table.cell(columns.rows[index], layout.time)} is {clock[index]:g}, which is no time."
        )
    return clock * unit, False


def _midnights_s(columns: Columns, days: np.ndarray) -> FloatArray:
    if (undated := columns.date_index < 0).any():
        raise InputError(f"{columns.table.place}: row {columns.rows[undated.argmax()]} has no date, but others do.")
    return np.asarray(days[columns.date_index] * float(DAY_S))


def _typical(steps: FloatArray) -> float:
    """The mean of the steps near the lower median, which gaps and jitter do not move. 0 if there are none."""
    steps = steps[:200_000][steps[:200_000] > 0]
    if not len(steps):
        return 0.0
    median = np.quantile(steps, 0.5, method="lower")
    return float(steps[(steps > 0.55 * median) & (steps < 1.55 * median)].mean())


def _even_grid(
    columns: Columns, time_s: FloatArray, dated: bool, given_s: float | None
) -> tuple[np.ndarray, FloatArray, float]:
    """The rows to use in order of time, their times, and the sample period."""
    order = np.arange(len(time_s), dtype=np.int32)
    if (np.diff(time_s) < 0).sum() > max((np.diff(time_s) > 0).sum(), not dated):
        order, time_s = order[::-1], time_s[::-1]
        columns.notes.append("The newest row comes first, so the rows were read from the bottom up.")
    if not dated:
        time_s = time_s + DAY_S * np.cumsum(np.diff(time_s, prepend=time_s[0]) < -DAY_S / 2)
    time_s = _restore_seconds(columns, time_s, given_s)
    fresh = ~_repeats(columns, order, time_s)
    order, time_s = order[fresh], time_s[fresh]
    steps = np.diff(time_s)
    step_s = _rounded(_typical(steps)) or given_s or DEFAULT_STEP_S
    if given_s and not dated and step_s == 60 * given_s:
        time_s, steps, step_s = time_s / 60, steps / 60, given_s  # What looked like HH:MM was MM:SS.
    try:
        check_step(step_s)
    except InputError as error:
        raise InputError(f"{columns.table.place}: {error}") from None
    counts = np.round(steps / step_s)
    wrong = (np.abs(steps - counts * step_s) > _JITTER * step_s) | (counts < 1)
    for i in np.flatnonzero(steps < -HOUR_S / 2)[:1000]:
        wrong[i] = not is_clock_change(time_s[i] + step_s, time_s[i + 1], EPOCH if dated else None)
    if given_s and abs(given_s - step_s) > 1e-9 and not wrong.any() and steps.max(initial=0) < 1.01 * step_s:
        raise InputError(
            f"{columns.table.place}: its times are {step_s:g} s apart, but --step-s is {given_s:g}. "
            "Leave the option out: a signal runs at its own period."
        )
    if given_s and (wrong.any() or abs(given_s - step_s) > 1e-9):
        step_s, counts = given_s, np.ones(len(steps))
        wrong = np.abs(np.cumsum(steps - step_s)) >= 60
    if wrong.any():
        raise _uneven(columns, order, time_s, int(wrong.argmax()) + 1, step_s, dated, bool(given_s))
    grid_s = np.concatenate([[0.0], np.cumsum(counts)]) * step_s
    on_time = np.abs(time_s - time_s[0] - grid_s).max() < 5e-4
    grid_s += round(time_s[0], 3 if on_time or step_s < 1 else 0)
    if (moved_s := np.abs(grid_s - time_s).max()) > 0.05 * step_s:
        columns.notes.append(f"The times are uneven, and were moved by up to {moved_s:.2g} s onto {step_s:g} s steps.")
    return order, grid_s, step_s


def _rounded(step_s: float) -> float:
    """The round period that a measured one stands for."""
    for period_s, tolerance in ((float(round(step_s)), 0.02), (float(f"{step_s:.2g}"), 0.005)):
        if abs(period_s - step_s) <= tolerance * step_s:
            return period_s
    return round(step_s, 6)


def _restore_seconds(columns: Columns, time_s: FloatArray, given_s: float | None) -> FloatArray:
    """Excel saves `7/22/2020 0:00`, without seconds. Where every minute has as many rows, they can be counted back."""
    if (time_s[:1000] % 60).any() or (time_s % 60).any():
        return time_s
    begins = np.flatnonzero(np.diff(time_s, prepend=-np.inf))
    sizes = np.diff(begins, append=len(time_s))
    full = round(60 / given_s) if given_s else int(sizes.max())
    evident = given_s or (len(sizes) > 2 and (np.diff(time_s[begins]) == 60).any())
    if not evident or full < 2 or sizes.max() < 2 or sizes.max() > full or (sizes[1:-1] != full).any():
        return time_s
    position = np.arange(len(time_s)) - np.repeat(begins, sizes)
    if len(sizes) > 1:
        position[: sizes[0]] += full - sizes[0]
    columns.notes.append(f"The times have lost their seconds, so each minute's {full} rows were spaced evenly.")
    return np.asarray(time_s + position * 60 / full)


def _repeats(columns: Columns, order: np.ndarray, time_s: FloatArray) -> np.ndarray:
    """Rows that the next row supersedes: the midnight that closes a day's export, or the same row again."""
    repeated = np.zeros(len(time_s), dtype=bool)
    twins = np.flatnonzero(np.diff(time_s) == 0)
    # Many equal times are not stray copies: they are times cut short, under a signal that stands still.
    if 0 < len(twins) <= max(1, len(time_s) // 10):
        first, second = columns.values[:, order[twins]], columns.values[:, order[twins + 1]]
        same = ((first == second) | (np.isnan(first) & np.isnan(second))).all(axis=0)
        at_midnight = (time_s[twins] % DAY_S == 0) & (twins > 0)
        repeated[twins[same | at_midnight]] = True
        if len(copies := twins[same & ~at_midnight]):
            row = columns.rows[order[copies[0] + 1]]
            columns.notes.append(f"Rows that repeat the one above were left out: {len(copies):,}, first row {row}.")
    return repeated


def _uneven(
    columns: Columns, order: np.ndarray, time_s: FloatArray, i: int, step_s: float, dated: bool, step_given: bool
) -> InputError:
    before, now = (format_time(time_s[j], EPOCH if dated else None) for j in (i - 1, i))
    mend = "If the rows are evenly spaced all the same, give their period with --step-s."
    if step_given:
        problem, mend = f"{now} is a minute or more from where {step_s:g} s steps would put it", "Check --step-s."
    elif time_s[i] < time_s[i - 1]:
        problem, mend = f"the time goes back from {before} to {now}", "Sort the rows by time, or mend that one."
    elif time_s[i] == time_s[i - 1]:
        problem = f"the time {now} repeats"
    else:
        problem = f"{now} is {time_s[i] - time_s[i - 1]:g} s after the row before, but the period is {step_s:g} s"
    return InputError(f"{columns.table.place}: row {columns.rows[order[i]]}: {problem}. {mend}")


def _trim(piece: Piece, is_day: bool) -> None:
    """Drop empty cells and the midnight that closes a day, and put a day's column on the wall clock."""
    rows = piece.rows
    if (empty := np.isnan(piece.values)).any():
        piece.keep(~empty)
    if not len(piece.rows):
        return
    blank_ends = [(a, b) for a, b in ((rows[0], piece.rows[0]), (rows[-1], piece.rows[-1])) if a != b]
    moved = is_day and _change_clocks(piece)
    joined = np.abs(np.diff(piece.time_s, prepend=-np.inf, append=np.inf) - piece.step_s) < 1e-3
    closing = (piece.time_s % DAY_S == 0) & joined[:-1] & ~joined[1:]
    if closing.any():
        piece.keep(~closing)
    first_s, last_s = piece.time_s[0], piece.time_s[-1]
    whole_day = is_day and first_s % DAY_S == 0 and (last_s + piece.step_s) % DAY_S == 0
    if blank_ends and not moved and not whole_day:
        first, last = (format_time(time_s, EPOCH if piece.dated else None) for time_s in (first_s, last_s))
        label = piece.source.layout.label(piece.column)
        piece.notes += (f"Column {label} begins or ends with empty cells, so it runs from {first} to {last}.",)


def _change_clocks(piece: Piece) -> bool:
    """PJM's rows count the time since midnight, which on two days of the year is not what the clock shows."""
    midnight_s = piece.time_s[0] // DAY_S * DAY_S
    day = EPOCH + dt.timedelta(midnight_s // DAY_S)
    elapsed_s = piece.time_s - midnight_s
    for special, hours in ((spring_day(day.year), 23), (autumn_day(day.year), 25)):
        if day == special and -1.001 * piece.step_s < elapsed_s[-1] - hours * HOUR_S <= 0:
            piece.time_s = piece.time_s + (24 - hours) * HOUR_S * (elapsed_s >= 2 * HOUR_S)
            moved = f"its rows from 02:00 on are timed an hour {'later' if hours == 23 else 'earlier'}"
            piece.notes += (f"{day} is a daylight-saving day of {hours} hours: {moved}, as the clocks were.",)
            return True
    return False
