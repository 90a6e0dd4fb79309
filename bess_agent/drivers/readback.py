"""What a unit's registers show of the settings written to them. No I/O and no clock: times are real seconds."""

import math
from collections import defaultdict, deque
from typing import NamedTuple

from bess_agent.drivers.dialect import SLOWEST_RESPONSE_S, Setting
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.timing import Timing
from common.battery.module import Module

# In the unit's seconds. A register is allowed this many times the lateness that it has shown. Until it has shown any,
# it is allowed as long as the slowest inverter takes to settle. None is believed to be later than twice that.
_MARGIN = 1.5
_MOST_LATENESS_S = 2 * SLOWEST_RESPONSE_S
# The longest allowance, at the fastest product's 20 writes a second. It bounds the memory that a deaf unit takes.
_MOST_REMEMBERED = 1000


class _Written(NamedTuple):
    at_s: float
    setting: Setting


class ReadBack:
    """Whether our settings show. One may show late, and is dropped once it and every later one stay away too long.

    `dropped` says in words what was dropped, until a later setting shows.
    """

    def __init__(self, module: Module, timing: Timing) -> None:
        self.dropped = ""
        self._timing = timing
        self._late_s = max((SLOWEST_RESPONSE_S - timing.step_s * timing.speed) / _MARGIN, module.dead_time_s or 0.0)
        self._late_s /= timing.speed
        self._unseen: deque[_Written] = deque()
        self._shown: list[float] = []

    @property
    def lateness_s(self) -> float:
        return self._late_s

    @property
    def grace_s(self) -> float:
        return _MARGIN * self._late_s + self._timing.write_s

    @property
    def up_to_date(self) -> bool:
        return not self._unseen

    def wrote(self, setting: Setting, now_s: float) -> None:
        if len(self._unseen) >= _MOST_REMEMBERED:
            del self._unseen[1]
        self._unseen.append(_Written(now_s, setting))

    def forget(self) -> None:
        self._unseen.clear()

    def update(self, values: Values, read_s: float) -> None:
        """Take in a reading that began at `read_s`."""
        unseen = self._unseen
        if not unseen:
            return
        waited_s, latest = read_s - unseen[0].at_s, unseen[-1].setting
        # Registers are read one after another while settings keep coming, so each may show a different one.
        seen, slowest = min(((self._seen(name, values[name]), name) for name in latest.kept), default=(len(unseen), ""))
        shown = [values[name] for name in latest.kept if name != latest.timer]
        if seen and shown != self._shown:  # a longer lateness is taken at once, and a shorter one over ten readings
            self._late_s = min(max(waited_s, 0.9 * self._late_s), _MOST_LATENESS_S / self._timing.speed)
        self._shown = shown
        for _ in range(seen):
            unseen.popleft()
        if unseen and read_s - unseen[0].at_s > self.grace_s:
            wanted = dict(unseen[0].setting.writes)[slowest]
            self.dropped = self.dropped or f"{slowest} was set to {wanted:g} but reads {values[slowest]:g}"
        elif seen:
            self.dropped = ""

    def _seen(self, name: str, value: float) -> int:
        """How many settings lie up to the latest that agrees with this register."""
        for behind, written in enumerate(reversed(self._unseen)):
            low, high = written.setting.kept.get(name, (value, value))
            if not (value < low or value > high):
                return len(self._unseen) - behind
        return 0


class WriteHistory:
    """Whether a change in the registers can be ours: the values that each was given, and may yet show."""

    def __init__(self, timing: Timing) -> None:
        self._keep_s = _MOST_LATENESS_S / timing.speed
        self._written: dict[str, deque[tuple[float, float, float]]] = defaultdict(deque)  # when, and the range
        self._shown = Values()

    def wrote(self, setting: Setting, now_s: float) -> None:
        for name, (low, high) in setting.kept.items():
            written = self._written[name]
            if high < math.inf and (not written or written[-1][1:] != (low, high)):
                written.append((now_s, low, high))
            while len(written) > 1 and written[1][0] < now_s - self._keep_s:
                written.popleft()

    def explains(self, values: Values, names: tuple[str, ...]) -> bool:
        """Whether each of these registers reads as it did the last time, or as we have set it since."""
        changed = [name for name in names if values[name] != self._shown[name] and not math.isnan(values[name])]
        self._shown.update({name: values[name] for name in changed})
        explained = [self._holds(name, values[name]) for name in changed]
        return all(explained)

    def _holds(self, name: str, value: float) -> bool:
        """Values show in their order, so those before the earliest that fits are past."""
        written = self._written[name]
        fitting = next((i for i, (_, low, high) in enumerate(written) if low <= value <= high), None)
        for _ in range(fitting or 0):
            written.popleft()
        return fitting is not None


def shows(setting: Setting, values: Values) -> bool:
    """Whether the registers read as they were written, apart from the timer."""
    kept = (item for item in setting.kept.items() if item[0] != setting.timer)
    return not any(values[name] < low or values[name] > high for name, (low, high) in kept)
