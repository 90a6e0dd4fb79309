"""Where a live aggregator's time and signal come from: the clock and the signal topic, or a replayed file."""

import datetime as dt
import math
import sys
import time
from typing import NamedTuple, Protocol

import numpy as np

from common.markets.clock import DAY_S, UTC, Zone, format_instant, format_time
from common.markets.timeline import Timeline

# Two values in a row may be lost. It is also the default life of a setpoint.
_STALE_STEPS = 3


class Sample(NamedTuple):
    """`clock_step_s` is how far the machine's clock was set forward since the last sample."""

    time_s: float
    value: float
    stale: bool = False
    clock_step_s: float = 0.0


class Source(Protocol):
    step_s: float
    zone: Zone | None
    dated: bool
    name: str
    synthetic: bool

    def label(self, time_s: float) -> str: ...

    def sample(self, tick: int, now_s: float) -> Sample | None:
        """The signal for the `tick`-th step since the start, or None when it has ended."""
        ...


class Replay:
    def __init__(self, signal: Timeline) -> None:
        self.step_s, self.name, self.synthetic = signal.step_s, signal.source, signal.synthetic
        self.zone, self.dated = signal.zone, signal.day is not None
        self._signal, self._first = signal, 0

    def label(self, time_s: float) -> str:
        return self._signal.label(time_s)

    def resume_after(self, time: str) -> bool:
        """Go on after the sample with this time in steps.csv. Returns False if there is none, or it is the last."""
        try:
            clock = dt.time.fromisoformat(time.rpartition(" ")[2])
        except ValueError:
            return False
        second = 3600 * clock.hour + 60 * clock.minute + clock.second
        times_s = self._signal.time_s
        for index in np.flatnonzero(times_s[:-1] % DAY_S // 1 == second).tolist():
            if time in (self.label(self._signal.instants_s[index]), format_time(times_s[index], self._signal.day)):
                self._first = index + 1
                return True
        return False

    def sample(self, tick: int, now_s: float) -> Sample | None:
        index = self._first + tick
        if index >= len(self._signal):
            return None
        return Sample(self._signal.instants_s.item(index), self._signal.values.item(index))


class TopicSignal:
    """The gateway's latest value, at this machine's time. A stale one reads as 0, which leaves the basepoint."""

    def __init__(self, step_s: float, real_time: bool, zone: Zone = UTC) -> None:
        self.step_s, self.name, self.synthetic = step_s, "the signal topic", False
        self.zone: Zone | None = zone
        self.dated = True
        self._real_time = real_time
        self._origin_s: float | None = None
        self._booted_s = _booted_s()
        self._value, self._received_s = 0.0, -math.inf

    def label(self, time_s: float) -> str:
        return format_instant(time_s, self.zone)

    def receive(self, value: float, now_s: float) -> None:
        self._value, self._received_s = value, now_s

    def sample(self, tick: int, now_s: float) -> Sample:
        origin_s = (round(time.time() / self.step_s) - tick) * self.step_s
        # Stamps advance by whole steps, and jump only if the machine's clock was set.
        jump_s, clock_step_s = 0.0 if self._origin_s is None else origin_s - self._origin_s, 0.0
        if self._origin_s is None or (self._real_time and abs(jump_s) > 1.5 * self.step_s):
            before_s, self._origin_s, self._booted_s = self._booted_s, origin_s, _booted_s()
            # Stamps also jump when the machine wakes from sleep, and that is an outage.
            clock_step_s = jump_s if abs(self._booted_s - before_s) > abs(jump_s) / 2 else 0.0
        stale = now_s - self._received_s > _STALE_STEPS * self.step_s
        return Sample(self._origin_s + tick * self.step_s, 0.0 if stale else self._value, stale, clock_step_s)


def _booted_s() -> float:
    """When the machine started, by its clock. That changes only when the clock is set."""
    if sys.platform == "linux":
        return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.time() - time.monotonic()
