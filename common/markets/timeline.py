"""Evenly spaced samples and the time that they cover: what a signal and a frequency recording share."""

import datetime as dt
import functools
import math
import re
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from common.errors import InputError
from common.files.problems import quoted
from common.markets.clock import (
    DAY_S,
    EPOCH,
    HOUR_S,
    Zone,
    fold_of,
    format_instant,
    format_time,
    parse_zone,
    to_instants_s,
    to_wall_s,
)
from common.numerics.arrays import FloatArray

MAX_SAMPLES = 40_000_000
_START = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")


@dataclass(frozen=True, eq=False)
class Timeline:
    """Samples, each lasting `step_s`.

    `time_s` is each sample's wall-clock time, in seconds from the midnight that starts the first day. It rises by
    `step_s`, except where the source skips time or its clock is set back. `day` is that first day, if it is known.
    `zone` is the zone of that clock, if it is known. `fold` is 1 if the first sample lies in the second pass of an
    hour that the clock repeats.
    """

    values: FloatArray
    time_s: FloatArray
    step_s: float = 2.0
    day: dt.date | None = None
    source: str = "array"
    synthetic: bool = False
    notes: tuple[str, ...] = ()
    zone: Zone | None = None
    fold: int = 0
    noun: ClassVar[str] = "signal"

    def __len__(self) -> int:
        return len(self.values)

    @property
    def anchored(self) -> bool:
        """Whether the date and the zone are both known, so that `instants_s` are true instants."""
        return self.day is not None and self.zone is not None

    @functools.cached_property
    def instants_s(self) -> FloatArray:
        """Each sample's Unix time. Unless `anchored`, it is the wall clock taken as UTC, from 1970 if undated."""
        if self.day is None:
            return self.time_s
        return to_instants_s(self.time_s + (self.day - EPOCH).days * DAY_S, self.zone, self.fold)

    def label(self, instant_s: float) -> str:
        """One of `instants_s`, or a time between them, with as much of date and offset as is known."""
        return format_instant(instant_s, self.zone, dated=self.day is not None)

    def at_instants(self, instants_s: FloatArray, zone: Zone | None) -> Self:
        """The same samples at these instants, on the clock of `zone`."""
        time_s = to_wall_s(instants_s, zone)
        days = int(time_s[0] // DAY_S)
        time_s -= days * DAY_S
        fold = fold_of(float(instants_s[0]), zone)
        return replace(self, time_s=time_s, day=EPOCH + dt.timedelta(days), zone=zone, fold=fold)

    def only(self, kept: np.ndarray) -> Self:
        """The samples that a mask marks, at their own times."""
        part = replace(self, values=self.values[kept], time_s=self.time_s[kept])
        return part.at_instants(self.instants_s[kept], self.zone) if self.anchored else part

    def in_zone(self, zone: Zone | str) -> Self:
        """The same instants on another zone's clock. Times whose zone was unknown are taken to be in this one."""
        zone = parse_zone(zone)
        return self.at_instants(self.instants_s, zone) if self.anchored else replace(self, zone=zone)

    def window(self, start: str | None = None, hours: float | None = None, day: dt.date | str | None = None) -> Self:
        """The part that begins at `start` (HH:MM) on `day` and holds `hours` of samples.

        Without `hours` it runs to the end of `day`, or with no `day` to the end of the signal. A signal that has no
        dates is given `day` as its first. Raises InputError, saying what the signal covers, if that is too little.
        """
        day = None if day is None else parse_day(day)
        if day and self.day is None:
            return replace(self, day=day).window(start, hours)
        return self.part(self.span(start, hours, day))

    def span(self, start: str | None, hours: float | None, day: dt.date | None) -> slice:
        """The indexes of a window."""
        first, stop = 0, len(self)
        if day and self.day:
            on_day = np.flatnonzero(self.time_s // DAY_S == (day - self.day).days)
            if not len(on_day):
                raise self._outside(f"there is no {self.noun} on {day}")
            first, stop = int(on_day[0]), int(on_day[-1]) + 1
        if start is not None:
            wait_s = (self.time_s[first:stop] - parse_start(start) + 1e-6) % DAY_S
            if not (found := wait_s < self.step_s).any():
                raise self._outside(f"there is no {self.noun} at {start}" + (f" on {day}" if day else ""))
            first += int(found.argmax())
        if hours is not None:
            stop = first + count_steps(hours, self.step_s)
            # A change of the clocks skips an hour. Anything longer is a part of the day that was not recorded.
            if stop > len(self) or (np.diff(self.time_s[first:stop]) > HOUR_S + 1.5 * self.step_s).any():
                begin = format_time(self.time_s[first], self.day)
                raise self._outside(f"there is no {self.noun} for all of {hours:g} h from {begin}")
        return slice(first, stop)

    def part(self, span: slice) -> Self:
        """Those samples, with `day` and `time_s` counted from the first one's midnight."""
        days = int(self.time_s[span.start] // DAY_S)
        if not days and span.stop - span.start == len(self):
            return self
        fold = 0
        if self.anchored:
            # Only the samples of the two hours before can show that the clock was set back.
            before = slice(max(span.start - math.ceil(2 * HOUR_S / self.step_s), 0), span.start + 1)
            lead = replace(self, time_s=self.time_s[before], fold=self.fold * (before.start == 0))
            fold = fold_of(float(lead.instants_s[-1]), self.zone)
        # Copies, so that an hour does not keep its whole month alive.
        return replace(
            self,
            values=self.values[span].copy(),
            time_s=self.time_s[span] - days * DAY_S,
            day=self.day and self.day + dt.timedelta(days),
            fold=fold,
        )

    def coverage(self) -> str:
        """The stretches of time that have samples, in words."""
        breaks = np.flatnonzero(np.diff(self.time_s) > 1.5 * self.step_s)
        spans = list(zip(self.time_s[np.r_[0, breaks + 1]], self.time_s[np.r_[breaks, -1]], strict=True))
        words = [f"{format_time(a, self.day)} to {format_time(b, self.day)}" for a, b in spans[:3] + spans[3:][-1:]]
        if len(spans) > len(words):
            words.insert(3, "…")
        return f"{', '.join(words)} ({len(self) * self.step_s / HOUR_S:.4g} h)"

    def _outside(self, problem: str) -> InputError:
        return InputError(f"{self.source}: {problem}. It covers {self.coverage()}.")


def even_times(count: int, step_s: float) -> FloatArray:
    return np.arange(count, dtype=np.float64) * step_s


def check_step(step_s: float) -> None:
    if not 0.001 <= step_s <= HOUR_S:
        raise InputError(f"The sample period is {step_s:g} s, but it must be from 0.001 to {HOUR_S} s.")


def count_steps(hours: float, step_s: float) -> int:
    """The steps in that many hours, at least one."""
    if not (math.isfinite(hours) and 0 < hours <= 1e6):
        raise InputError(f"hours is {hours:g}, but it must be above 0 and at most 1e6.")
    return max(1, round(hours * HOUR_S / step_s))


def parse_start(start: str) -> int:
    """Seconds since midnight."""
    if not (match := _START.fullmatch(str(start).strip())):
        raise InputError(f"start is {quoted(start)}, but it must be a time of day as HH:MM, such as 18:00.")
    hour, minute, second = map(int, match.groups("0"))
    return hour * HOUR_S + minute * 60 + second


def parse_day(day: dt.date | str) -> dt.date:
    try:
        date = dt.date.fromisoformat(day.strip() if isinstance(day, str) else day.isoformat()[:10])
    except (ValueError, AttributeError):
        date = None
    if date is None or not 1970 <= date.year <= 2200:
        raise InputError(f"day is {quoted(day)}, but it must be a date from 1970 to 2200 as YYYY-MM-DD.")
    return date
