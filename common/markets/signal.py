"""A regulation signal in memory."""

import datetime as dt
import math
import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from common.errors import InputError
from common.files.problems import quoted
from common.numerics.arrays import FloatArray

DAY_S = 86_400
HOUR_S = 3600
DEFAULT_STEP_S = 2.0
MAX_SAMPLES = 40_000_000
# PJM's files overshoot by a percent or two. Much more than that is another unit.
CLIP_LIMIT = 1.2
_START = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")


@dataclass(frozen=True, eq=False)
class Signal:
    """Samples in [−1, 1], each lasting `step_s`.

    `time_s` is each sample's wall-clock time, in seconds from the midnight that starts the first day. It rises by
    `step_s`, except where the source skips time or its clock is set back. `day` is that first day, if it is known.
    """

    values: FloatArray
    time_s: FloatArray
    step_s: float = 2.0
    day: dt.date | None = None
    source: str = "array"
    synthetic: bool = False
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def window(
        self, start: str | None = None, hours: float | None = None, day: dt.date | str | None = None
    ) -> "Signal":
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
                raise self._outside(f"there is no signal on {day}")
            first, stop = int(on_day[0]), int(on_day[-1]) + 1
        if start is not None:
            wait_s = (self.time_s[first:stop] - parse_start(start) + 1e-6) % DAY_S
            if not (found := wait_s < self.step_s).any():
                raise self._outside(f"there is no signal at {start}" + (f" on {day}" if day else ""))
            first += int(found.argmax())
        if hours is not None:
            stop = first + count_steps(hours, self.step_s)
            # A change of the clocks skips an hour. Anything longer is a part of the day that was not recorded.
            if stop > len(self) or (np.diff(self.time_s[first:stop]) > HOUR_S + 1.5 * self.step_s).any():
                begin = format_time(self.time_s[first], self.day)
                raise self._outside(f"there is no signal for all of {hours:g} h from {begin}")
        return slice(first, stop)

    def part(self, span: slice) -> "Signal":
        """Those samples, with `day` and `time_s` counted from the first one's midnight."""
        days = int(self.time_s[span.start] // DAY_S)
        if not days and span.stop - span.start == len(self):
            return self
        # Copies, so that an hour does not keep its whole month alive.
        return replace(
            self,
            values=self.values[span].copy(),
            time_s=self.time_s[span] - days * DAY_S,
            day=self.day and self.day + dt.timedelta(days),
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


def make_signal(values: ArrayLike, step_s: float = DEFAULT_STEP_S) -> Signal:
    """A signal from numbers in [−1, 1], starting at midnight. A slight overshoot is clipped, with a note."""
    check_step(step_s)
    try:
        samples = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The signal must be a sequence of numbers: {error}.") from None
    if samples.ndim != 1 or not 0 < len(samples) <= MAX_SAMPLES:
        raise InputError(f"The signal has shape {samples.shape}, but it must be a row of 1 to {MAX_SAMPLES:,} numbers.")
    if (wrong := ~(np.abs(samples) <= CLIP_LIMIT)).any():
        index = int(wrong.argmax())
        hint = " If it is in percent or MW, divide it by its full scale." if np.isfinite(samples[index]) else ""
        raise InputError(f"The signal is {samples[index]:g} at index {index}, but it must lie in [-1, 1].{hint}")
    return Signal(samples, even_times(len(samples), step_s), float(step_s), notes=clip(samples))


def even_times(count: int, step_s: float) -> FloatArray:
    return np.arange(count, dtype=np.float64) * step_s


def clip(values: FloatArray) -> tuple[str, ...]:
    """Clip to [−1, 1] in place, and return a note if that changed anything."""
    beyond = np.abs(values[(values > 1) | (values < -1)])
    if not len(beyond):
        return ()
    np.clip(values, -1, 1, out=values)
    count = "1 value was" if len(beyond) == 1 else f"{len(beyond):,} values were"
    return (f"{count} clipped to [-1, 1]; the largest was {beyond.max():g} in size.",)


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


def format_time(time_s: float, day: dt.date | None) -> str:
    """`HH:MM:SS`, after the date where it is known, and with milliseconds where there are any."""
    whole_s, milliseconds = divmod(round(time_s * 1000), 1000)
    days, second = divmod(whole_s, DAY_S)
    clock = f"{second // 3600:02d}:{second // 60 % 60:02d}:{second % 60:02d}"
    if milliseconds:
        clock += f".{milliseconds:03d}"
    return f"{day + dt.timedelta(days)} {clock}" if day else clock
