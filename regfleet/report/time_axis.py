"""Where steps and instants lie on a chart's time axis, which shows the wall clock but cannot go back with it."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from common.markets.clock import DAY_S, EPOCH, HOUR_S, clock_changes, format_time, to_wall_s
from common.markets.timeline import Timeline
from common.markets.trace import blocks, clock_periods
from common.numerics.arrays import FloatArray, Records


class TimeAxis:
    """Positions are seconds from the first day's midnight.

    Where the zone is known, the two passes of a repeated hour share that hour, so that every other label is right.
    Where it is not, the axis keeps counting.
    """

    def __init__(self, signal: Timeline) -> None:
        self._signal, time_s, step_s = signal, signal.time_s, signal.step_s
        jumps: list[int] = []
        for first, block in blocks(time_s):
            jumps.extend((first + 1 + np.flatnonzero(np.abs(np.diff(block) - step_s) > step_s / 2)).tolist())
        after = np.array(jumps, int)
        jump_s = time_s[after] - time_s[after - 1] - step_s
        set_back = jump_s < -step_s
        self._after_gaps, self._after_setbacks = after[jump_s > 0], after[set_back]
        self._added_s = np.concatenate(([0.0], -jump_s[set_back].cumsum()))
        self._midnight_s = (signal.day - EPOCH).days * DAY_S if signal.day else 0
        first_s, last_s = signal.instants_s[[0, -1]].tolist()
        changes = clock_changes(first_s, last_s, signal.zone) if signal.anchored else []
        self._changes = [change for change in changes if first_s < change[0] <= last_s]

    @property
    def notes(self) -> list[str]:
        """What a reader must know to read the times."""
        notes = [f"Times are those of {self._signal.zone}."] if self._signal.zone else []
        for change_s, before_s, after_s in self._changes:
            wall = format_time(change_s + min(before_s, after_s), EPOCH)[:-3]
            if after_s < before_s:
                notes.append(f"The clocks went back, and both passes of the hour from {wall} share its place.")
            else:
                notes.append(f"The clocks went forward, and skipped the hour from {wall}.")
        if len(self._after_setbacks) and not self._signal.anchored:
            notes.append("The clock was set back during the run, and the time axes keep counting.")
        return notes

    def at(self, instants_s: Iterable[float]) -> FloatArray:
        given_s = np.fromiter(instants_s, float)
        wall_s = to_wall_s(given_s, self._signal.zone if self._signal.anchored else None)
        for change_s, before_s, after_s in self._changes:
            twice = np.abs(given_s - change_s) < before_s - after_s
            wall_s[twice] = change_s + (before_s + after_s + given_s[twice] - change_s) / 2
        return wall_s - self._midnight_s

    def of(self, steps: Records) -> FloatArray:
        if self._signal.anchored:
            return self.at(self._signal.instants_s[steps])
        added_s: FloatArray = self._added_s[np.searchsorted(self._after_setbacks, steps, "right")]
        return self._signal.time_s[steps] + added_s

    def place(self, steps: Records) -> dict[str, list[float]]:
        """The steps' positions, and `breaks`: the indexes among them that follow a gap in the signal."""
        return {
            "time_s": short_seconds(self.of(steps)),
            "breaks": sorted(set(np.searchsorted(steps, self._after_gaps).tolist()) - {0, len(steps)}),
        }

    def place_hours(self, hours: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
        """Entries of a summary's list of hours, each with where its steps begin and end. Hours may be left out."""
        placed, known = [], iter(self._hours)
        label, ends_s = next(known)
        for hour in hours:
            if label != hour["hour"]:
                label, ends_s = next((each for each in known if each[0] == hour["hour"]), (label, ends_s))
            placed.append(hour | {"ends_s": ends_s})
        return placed

    @functools.cached_property
    def _hours(self) -> list[tuple[str, list[float]]]:
        signal = self._signal
        firsts, ends = np.transpose(clock_periods(signal.instants_s))
        labels = (signal.label((start_s + 1e-4) // HOUR_S * HOUR_S) for start_s in signal.instants_s[firsts].tolist())
        ends_s = np.column_stack([self.of(firsts), self.of(ends - 1) + signal.step_s])
        return list(zip(labels, map(short_seconds, ends_s), strict=True))


def short_seconds(seconds: FloatArray) -> list[float]:
    return [int(second) if second.is_integer() else second for second in seconds.round(3).tolist()]
