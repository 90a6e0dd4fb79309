"""The column of times in a steps.csv, as instants."""

import datetime as dt
import math
from typing import NamedTuple

import numpy as np

from common.errors import InputError
from common.files.numbers import parse_quantity
from common.markets.clock import DAY_S, EPOCH, UTC, Zone, format_instant, to_instants_s
from common.numerics.arrays import FloatArray
from regfleet.readers.stamps import SERIAL_EPOCH, SERIAL_RANGE, WrittenDate, parse_stamp, settle_dates
from regfleet.readers.zones import written_offset_s, zone_of_offsets


class Instants(NamedTuple):
    """In the order in which they passed, which is the rows' own unless `backwards`."""

    instants_s: FloatArray
    zone: Zone | None
    dated: bool
    backwards: bool


class TimeColumn:
    """Takes each row's cell as it comes, and settles their meaning once all are known."""

    def __init__(self, place: str, notes: list[str]) -> None:
        self._place, self._notes = place, notes
        self._dates: dict[WrittenDate, tuple[int, int]] = {}  # its number, and the first row that has it

    def stamp(self, row: int, cell: object, mark: str | None) -> tuple[float, float, float] | None:
        """The number of the cell's date (−1 for none), its seconds since midnight, and its offset (NaN for none)."""
        if stamp := parse_stamp(cell):
            date, clock_s = stamp
        elif (count := parse_quantity(cell, mark or ".")) and not count.unit and 0 <= count.value < SERIAL_RANGE[1]:
            # A spreadsheet that has lost the cell's format shows days.
            days, clock_s = divmod(round(count.value * DAY_S, 1), DAY_S)
            day = SERIAL_EPOCH + dt.timedelta(days)
            date = WrittenDate(day.year, day.month, day.day) if days else None
            if 0 < days < SERIAL_RANGE[0]:
                return None
        else:
            return None
        offset_s = written_offset_s(cell)
        number = -1 if date is None else self._dates.setdefault(date, (len(self._dates), row))[0]
        return number, clock_s or 0.0, math.nan if offset_s is None else offset_s

    def instants(self, table: FloatArray, zone: Zone | None, preferred: Zone | None) -> Instants:
        """From a table of row numbers and stamps. `zone` is that of times with no offset."""
        wall_s, offsets_s = self._wall_s(*table.T[:3]), table[:, 3]
        if backwards := bool((np.diff(wall_s) < 0).sum() > (np.diff(wall_s) > 0).sum()):
            wall_s, offsets_s = wall_s[::-1], offsets_s[::-1]
        if not self._dates:
            wall_s = wall_s + DAY_S * np.cumsum(np.diff(wall_s, prepend=wall_s[0]) < -DAY_S / 2)
            return Instants(self._with_seconds(wall_s), zone, False, backwards)
        wall_s, named = self._with_seconds(wall_s), ~np.isnan(offsets_s)
        instants_s = wall_s - offsets_s
        if named.any():
            written = zone_of_offsets(instants_s[named], offsets_s[named], preferred) or UTC
            instants_s[~named] = to_instants_s(wall_s[~named], zone or written)
            return Instants(instants_s, written, True, backwards)
        return Instants(to_instants_s(wall_s, zone), zone, True, backwards)

    def step_s(self, times: Instants, rows: FloatArray) -> float:
        """The usual interval, or 0 for a single row."""
        intervals_s = np.diff(times.instants_s)
        # Restarts and the autumn's clock change set the time back now and then, but not all the time.
        if len(back := np.flatnonzero(intervals_s < 0)) > 3 + len(rows) / 1000:
            before, after = (format_instant(at_s, times.zone, times.dated) for at_s in times.instants_s[back[0] :][:2])
            raise InputError(
                f"{self._place}: row {rows[back[0] + 1]:.0f}: the time goes back from {before} to {after}, "
                f"and {len(back) - 1:,} more times. Sort the rows by time."
            )
        if not len(intervals_s):
            return 0.0
        if (step_s := round(float(np.quantile(intervals_s, 0.5, method="lower")), 3)) <= 0:
            raise InputError(f"{self._place}: most rows repeat the time of the row above, so it has no steps.")
        return step_s

    def _wall_s(self, rows: FloatArray, dates: FloatArray, clock_s: FloatArray) -> FloatArray:
        if not self._dates:
            return clock_s
        if (dates < 0).any():
            raise InputError(f"{self._place}: row {rows[dates.argmin()]:.0f} has no date, but others do.")
        places = [f"{self._place}: row {row}" for _, row in self._dates.values()]
        days, notes = settle_dates(list(self._dates), places, None, "Format the times as YYYY-MM-DD HH:MM:SS.")
        self._notes += notes
        midnights_s: FloatArray = np.array([(day - EPOCH).days * float(DAY_S) for day in days])[dates.astype(int)]
        return clock_s + midnights_s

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
