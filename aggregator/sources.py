"""Where a live aggregator's signal comes from: the signal topic, or a replayed file."""

import datetime as dt
import math
import time
from typing import NamedTuple, Protocol

import numpy as np

from common.markets.signal import DAY_S, Signal, format_time

_STALE_STEPS = 3


class Sample(NamedTuple):
    time_s: float
    value: float
    stale: bool = False


class Source(Protocol):
    step_s: float
    day: dt.date | None
    name: str
    synthetic: bool

    def sample(self, tick: int, now_s: float) -> Sample | None:
        """The signal for the `tick`-th step since the start, or None when it has ended."""
        ...


class Replay:
    def __init__(self, signal: Signal) -> None:
        self.step_s, self.day, self.name, self.synthetic = signal.step_s, signal.day, signal.source, signal.synthetic
        self._signal, self._first = signal, 0

    def resume_after(self, time: str) -> bool:
        """Go on after the sample with this time in steps.csv. Returns False if there is none, or it is the last."""
        try:
            clock = dt.time.fromisoformat(time.rpartition(" ")[2])
        except ValueError:
            return False
        second = 3600 * clock.hour + 60 * clock.minute + clock.second
        times_s = self._signal.time_s
        for index in np.flatnonzero(times_s[:-1] % DAY_S // 1 == second).tolist():
            if format_time(times_s[index], self.day) == time:
                self._first = index + 1
                return True
        return False

    def sample(self, tick: int, now_s: float) -> Sample | None:
        index = self._first + tick
        if index >= len(self._signal):
            return None
        return Sample(self._signal.time_s.item(index), self._signal.values.item(index))


class TopicSignal:
    """The latest value from the gateway, stamped in UTC. A stale one reads as 0, which leaves the basepoint."""

    def __init__(self, step_s: float, real_time: bool) -> None:
        self.step_s, self.name, self.synthetic = step_s, "the signal topic", False
        self.day: dt.date | None = dt.date(1970, 1, 1)
        self._real_time = real_time
        self._origin_s: float | None = None
        self._value, self._received_s = 0.0, -math.inf

    def receive(self, value: float, now_s: float) -> None:
        self._value, self._received_s = value, now_s

    def sample(self, tick: int, now_s: float) -> Sample:
        origin_s = (round(time.time() / self.step_s) - tick) * self.step_s
        # Stamps advance by whole steps, and jump only if the machine's clock was set.
        if self._origin_s is None or (self._real_time and abs(origin_s - self._origin_s) > 1.5 * self.step_s):
            self._origin_s = origin_s
        stale = now_s - self._received_s > _STALE_STEPS * self.step_s
        return Sample(self._origin_s + tick * self.step_s, 0.0 if stale else self._value, stale)
