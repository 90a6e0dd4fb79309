"""Whether a unit does as it is told, judged by its registers. No I/O and no clock: times are real seconds."""

import math
from collections import deque
from typing import NamedTuple

from bess_agent.drivers.dialect import Setting
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.timing import Timing
from common.battery.module import Module

_FIRST_PAUSE_STEPS, _LONGEST_PAUSE_STEPS = 15, 240
# In the unit's seconds. With the margin of `grace_s`, the first covers the slowest inverter that has been measured.
_UNKNOWN_LATENESS_S, _MOST_LATENESS_S, _UNKNOWN_WAKE_S = 8.0, 30.0, 15.0
_MOST_REMEMBERED = 4000


class Distrust:
    """A faulty module is commanded to 0, which even a deaf one seems to follow. So the flag must outlast that."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._why, self._until_s, self._pause_steps = "", -math.inf, _FIRST_PAUSE_STEPS

    def why(self, now_s: float) -> str:
        return self._why if now_s < self._until_s else ""

    def begin(self, why: str, now_s: float, for_good: bool = False) -> None:
        steps = _FIRST_PAUSE_STEPS
        if now_s >= self._until_s or for_good:
            steps, self._pause_steps = self._pause_steps, min(2 * self._pause_steps, _LONGEST_PAUSE_STEPS)
            self._why = why
        self._until_s = math.inf if for_good else max(self._until_s, now_s + steps * self._step_s)

    def did_well(self, now_s: float) -> None:
        if now_s >= self._until_s:
            self._pause_steps = _FIRST_PAUSE_STEPS

    def end(self) -> None:
        self._until_s, self._pause_steps = -math.inf, _FIRST_PAUSE_STEPS


class _Written(NamedTuple):
    at_s: float
    setting: Setting


class ReadBack:
    """A setting may show late. It counts as dropped once it, and every later one, has stayed away for `grace_s`."""

    def __init__(self, module: Module, timing: Timing) -> None:
        self._timing = timing
        self._late_s = max(_UNKNOWN_LATENESS_S, module.dead_time_s or 0.0) / timing.speed
        self._unseen: deque[_Written] = deque()
        self._shown: list[float] = []

    @property
    def grace_s(self) -> float:
        return 1.5 * self._late_s + self._timing.timeout_s

    @property
    def up_to_date(self) -> bool:
        return not self._unseen

    def wrote(self, setting: Setting, now_s: float) -> None:
        if len(self._unseen) >= _MOST_REMEMBERED:
            del self._unseen[1]
        self._unseen.append(_Written(now_s, setting))

    def forget(self) -> None:
        self._unseen.clear()

    def dropped(self, values: Values, read_s: float) -> str:
        """Take in a poll that began at `read_s`. Returns in words what was dropped, or an empty string."""
        unseen = self._unseen
        if not unseen:
            return ""
        waited_s, latest = read_s - unseen[0].at_s, unseen[-1].setting
        # Registers are read one after another while settings keep coming, so each may show a different one.
        seen, slowest = min(((self._seen(name, values[name]), name) for name in latest.kept), default=(len(unseen), ""))
        shown = [values[name] for name in latest.kept if name != latest.timer]
        if seen and shown != self._shown:
            self._late_s = min(max(waited_s, 0.9 * self._late_s), _MOST_LATENESS_S / self._timing.speed)
        self._shown = shown
        for _ in range(seen):
            unseen.popleft()
        if unseen and read_s - unseen[0].at_s > self.grace_s:
            return f"{slowest} was set to {dict(unseen[0].setting.writes)[slowest]:g} but reads {values[slowest]:g}"
        return ""

    def _seen(self, name: str, value: float) -> int:
        """How many settings lie up to the latest that agrees with this register."""
        for behind, written in enumerate(reversed(self._unseen)):
            low, high = written.setting.kept.get(name, (value, value))
            if not (value < low or value > high):
                return len(self._unseen) - behind
        return 0


def shows(setting: Setting, values: Values) -> bool:
    """Whether the registers read as they were written, apart from the timer."""
    kept = (item for item in setting.kept.items() if item[0] != setting.timer)
    return not any(values[name] < low or values[name] > high for name, (low, high) in kept)


class Sleep:
    """Many units sleep at zero and wake for a setpoint. Only one that stays asleep when asked for power is at fault."""

    def __init__(self, module: Module, timing: Timing) -> None:
        self.distrust = Distrust(timing.step_s)
        wake_s = _UNKNOWN_WAKE_S if module.wake_s is None else 1.5 * module.wake_s + (module.dead_time_s or 0.0)
        self._most_s = wake_s / timing.speed + 2 * timing.step_s
        self._asked_s, self._seen_s = 0.0, math.inf

    def see(self, asleep: bool, asked: bool, now_s: float) -> None:
        if not asleep:
            self._asked_s = 0.0
            self.distrust.end()
        elif asked:
            self._asked_s += max(now_s - self._seen_s, 0.0)
        self._seen_s = now_s if asked else math.inf
        if self._asked_s > self._most_s:
            self._asked_s = 0.0
            self.distrust.begin("the inverter stays asleep or in standby when it is asked for power", now_s)
