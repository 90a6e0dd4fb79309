"""All that is written to one unit: its settings and its heartbeat. Times are real seconds on the monotonic clock."""

import asyncio
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from bess_agent.drivers.dialect import OPT_IN, Dialect, Sample, Setting, Watchdog
from bess_agent.drivers.limits import Limits, all_limits
from bess_agent.drivers.modbus.client import Client, Refused
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.timing import Timing, wait_for
from bess_agent.drivers.trust import Distrust, ReadBack, shows
from common.battery.module import Module

# In the unit's seconds: the timer of a zero that has been seen to hold, and the slowest that power settles.
_RESTING_TIMER_S, _SETTLING_S = 600, 15.0
# Power within this share of the rating from zero may be noise, or the unit's own draw.
_AT_ZERO = 0.05
_MOST_WAYS = 3


@dataclass(frozen=True)
class Command:
    """`streamed` is one of many in a step, for whose answer nobody waits."""

    power_kw: float
    expires_s: float
    streamed: bool = False
    answered: threading.Event = field(default_factory=threading.Event)


class _Held(NamedTuple):
    """The last setting that the unit acknowledged. It is wanted until `expires_s`."""

    setting: Setting
    power_kw: float  # before it was rounded to fit the registers
    written_s: float
    expires_s: float
    timer_s: int


class _Rest(Enum):
    NO = auto()  # it runs, or its zero has yet to show
    SEEN = auto()
    DOUBTED = auto()  # one reading of power lay off zero


class Writer:
    """It writes only while a command is in force, and a zero at its end if the unit would not stop in time."""

    def __init__(self, module: Module, dialect: Dialect, timing: Timing) -> None:
        self.command: Command | None = None
        self.wake = asyncio.Event()
        self.distrust = Distrust(timing.step_s)
        self.stops_s = -math.inf  # when the unit stops by itself
        self._module, self._dialect, self._timing = module, dialect, timing
        self._read_back = ReadBack(module, timing)
        self._values = Values()
        self._limits, self._watchdog = Limits(), Watchdog()
        self._held: _Held | None = None
        self._rest, self._strays = _Rest.NO, False
        self._starting = True
        self._beats, self._beat_at_s = 0, 0.0

    def commanded_kw(self, now_s: float) -> float | None:
        return self._held.setting.power_kw if self._held and now_s < self._held.expires_s else None

    def allow_only_zero(self) -> None:
        self._limits = Limits()

    def see(self, values: Values, sample: Sample, read_s: float) -> None:
        """Take in a whole poll that began at `read_s`."""
        self._values, self._watchdog = Values(values), self._dialect.watchdog(values)
        self._limits = all_limits(self._module, sample)
        held, now_s = self._held, time.monotonic()
        if held and now_s < held.expires_s:
            if held.setting.power_kw == 0 and read_s >= held.written_s:
                self._judge_rest(held, values, sample, read_s)
            if now_s < self.stops_s:
                self._judge_setting(held, values, read_s)
        elif sample.timer_left_s > 0:  # another agent may be in command
            self.stops_s = now_s + sample.timer_left_s / self._timing.speed
        elif held and held.setting.power_kw:
            self._judge_stop(held, values, sample, read_s)

    async def run(self, client: Client, served: Callable[[Command, bool], None]) -> None:
        """Serve one connection. `served` hears of each command, and whether anything was written for it."""
        # The unit may have restarted and lost its setting. That is no fault: a command in force is sent again.
        last: Command | None = None
        self._lose_control()
        while True:
            command, held, now_s = self.command, self._held, time.monotonic()
            if command is not None and command is not last:
                last = command
                served(command, now_s < command.expires_s and await self._obey(client, command))
            elif held and now_s >= self._zero_at_s(held):
                await self._write(client, 0.0, now_s, 1)
            elif held and now_s >= self._refresh_at_s(held, now_s):
                await self._write(client, self._limits.clamp(held.power_kw), held.expires_s, held.timer_s)
            elif held and now_s >= self._next_beat_s(held, now_s):
                await self._beat(client)
            elif held:
                chores_s = self._zero_at_s(held), self._refresh_at_s(held, now_s), self._next_beat_s(held, now_s)
                await wait_for(self.wake, min(chores_s))
            else:
                await wait_for(self.wake)

    async def _obey(self, client: Client, command: Command) -> bool:
        held, now_s, speed = self._held, time.monotonic(), self._timing.speed
        power_kw = self._limits.clamp(command.power_kw)
        # A timer of 0 would mean never.
        timer_s = max(math.ceil((command.expires_s - now_s) * speed), 1)
        if held is None or now_s >= held.expires_s:
            self._lose_control()
        elif power_kw == 0 and self._rest is not _Rest.NO:
            if self._may_rest(held, now_s):
                self._held = held._replace(expires_s=command.expires_s)
                return False
            timer_s = max(timer_s, _RESTING_TIMER_S)
        elif command.streamed and self._repeats(held, power_kw, command.expires_s):
            return False
        await self._write(client, power_kw, command.expires_s, timer_s)
        return True

    def _repeats(self, held: _Held, power_kw: float, expires_s: float) -> bool:
        slack_s = min(self._timing.step_s, held.timer_s / self._timing.speed) / 2
        return power_kw == held.power_kw and abs(expires_s - held.expires_s) < slack_s and not self._starting

    @property
    def _stays_at_zero(self) -> bool:
        return self._watchdog.ends_at_zero and not self._strays

    def _may_rest(self, held: _Held, now_s: float) -> bool:
        """Settings may live in flash. A zero is renewed only where its end would set the unit free."""
        if self._stays_at_zero or not self._watchdog.timed:  # any other watchdog is fed between commands
            return True
        return held.timer_s >= _RESTING_TIMER_S and now_s < (held.written_s + self.stops_s) / 2

    async def _write(self, client: Client, power_kw: float, expires_s: float, timer_s: int) -> None:
        began_s = time.monotonic()
        starting = self._starting or began_s >= self.stops_s
        if starting and power_kw and self._watchdog.beat_s < math.inf and began_s >= self._beat_at_s:
            await self._beat(client)
        for _ in range(_MOST_WAYS):
            setting = self._dialect.setting(self._values, power_kw, timer_s, starting)
            self._read_back.wrote(setting, began_s)  # a poll may see it before it is acknowledged
            try:
                await client.write(setting.writes, self._values)
            except Refused as error:
                self._read_back.forget()
                refusal = f"it refused the setpoint with {error}"
                if self._dialect.vary(self._values):
                    continue
                break
            now_s = time.monotonic()
            self._held, self._starting = _Held(setting, power_kw, now_s, expires_s, timer_s), False
            self._rest = _Rest.NO if setting.power_kw else self._rest
            if self._watchdog.timed or self._watchdog.beat_s == math.inf or starting:
                self.stops_s = now_s + self._watchdog.stops_after_s(timer_s) / self._timing.speed
            return
        self._held, self._starting = None, True
        self.distrust.begin(refusal, time.monotonic())

    async def _beat(self, client: Client) -> None:
        self._beat_at_s = time.monotonic() + self._watchdog.beat_s / self._timing.speed
        self._beats += 1
        try:
            await client.write(self._dialect.heartbeat(self._beats), self._values)
        except Refused as error:
            if self._watchdog.timed:  # the timer guards it, and it has shown that it wants no heartbeat
                self._beat_at_s += _RESTING_TIMER_S / self._timing.speed
            else:
                self.distrust.begin(f"it refused the heartbeat with {error}", time.monotonic())
        else:
            if not self._watchdog.timed:
                self.stops_s = time.monotonic() + self._watchdog.after_s / self._timing.speed

    def _zero_at_s(self, held: _Held) -> float:
        """A unit without a timer would run on past the command's end."""
        late = not self._watchdog.timed or self._watchdog.after_s > held.timer_s
        return held.expires_s if held.setting.power_kw and late else math.inf

    def _refresh_at_s(self, held: _Held, now_s: float) -> float:
        """A watchdog that only settings feed may be shorter than a step."""
        watchdog = self._watchdog
        if watchdog.timed or watchdog.beat_s < math.inf or now_s >= held.expires_s:
            return math.inf
        if held.setting.power_kw == 0 and self._stays_at_zero:
            return math.inf
        return held.written_s + watchdog.after_s / 2 / self._timing.speed

    def _next_beat_s(self, held: _Held, now_s: float) -> float:
        """A heartbeat would keep a unit that ignores its settings running at an old one."""
        beating = self._watchdog.beat_s < math.inf and now_s < held.expires_s and not self.distrust.why(now_s)
        return self._beat_at_s if beating else math.inf

    def _lose_control(self) -> None:
        self._starting, self._rest = True, _Rest.NO
        self._read_back.forget()

    def _judge_setting(self, held: _Held, values: Values, read_s: float) -> None:
        now_s = time.monotonic()
        if dropped := self._read_back.dropped(values, read_s):
            self._starting = True
            if held.setting.power_kw < 0 and not self.distrust.why(now_s):  # it may charge only in another way
                self._dialect.vary(values)
            self.distrust.begin(dropped, now_s)
        elif held.setting.power_kw and self._read_back.up_to_date:
            self.distrust.did_well(now_s)

    def _judge_rest(self, held: _Held, values: Values, sample: Sample, read_s: float) -> None:
        quiet = abs(sample.power_kw) <= _AT_ZERO * self._module.power_kw
        # Some take the end of their watchdog for a fault.
        tripped = sample.alarm and read_s >= self.stops_s and not self._strays
        if shows(held.setting, values) and not tripped and (quiet or self._rest is _Rest.SEEN):
            self._rest = _Rest.SEEN if quiet else _Rest.DOUBTED
        elif self._rest is not _Rest.NO:
            self._strays |= read_s >= self.stops_s
            self._rest, self._starting = _Rest.NO, True

    def _judge_stop(self, held: _Held, values: Values, sample: Sample, read_s: float) -> None:
        """A timer that reads 0 beside our setting is proof. Power alone may be that of a twin with the same setting."""
        proof, power_kw = sample.timer_left_s == 0, held.setting.power_kw
        if read_s < self.stops_s + self._read_back.grace_s + (0.0 if proof else _SETTLING_S / self._timing.speed):
            return
        runs_on = abs(power_kw) > _AT_ZERO * self._module.power_kw and abs(sample.power_kw / power_kw - 1) < 0.25
        if runs_on and shows(held.setting, values) and not self._module.allow_no_watchdog:
            self.distrust.begin(f"it did not revert when its timer ended. {OPT_IN}", time.monotonic(), for_good=proof)
        self._held = None
