"""All that is written to one unit: its settings and its heartbeat. Times are real seconds on the monotonic clock."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from bess_agent.drivers.dialect import AT_REST, OPT_IN, TIMER_TICK_S, Dialect, Sample, Setting, Watchdog
from bess_agent.drivers.in_force import Countdown, InForce
from bess_agent.drivers.limits import Limits, all_limits
from bess_agent.drivers.modbus.client import Client, Refused
from bess_agent.drivers.modbus.line import Withdrawn
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.readback import ReadBack, shows
from bess_agent.drivers.timing import Timing, wait_for
from common.battery.module import Module

# In the unit's seconds. The timer of a zero that has to be kept alive: it makes 288 writes a day, which flash bears.
_IDLE_TIMER_S = 600
# One reading of power that lies off zero may be noise. This many in a row are not.
_READINGS_OFF_ZERO = 2


@dataclass(frozen=True)
class Command:
    """`streamed` is one of many in a step, for whose answer nobody waits. `yielding` gives way to another writer."""

    power_kw: float
    expires_s: float
    streamed: bool = False
    yielding: bool = False
    issued_s: float = field(default_factory=time.monotonic)
    answered: threading.Event = field(default_factory=threading.Event)


class _Acknowledged(NamedTuple):
    """The last setting that the unit acknowledged."""

    setting: Setting
    power_kw: float  # before it was rounded to fit the registers
    written_s: float
    expires_s: float
    timer_s: int


class Writer:
    """It writes while a command is in force, and a zero when that ends. A zero is owed until the unit acknowledges it.

    Other threads set `command`, and read `in_force`, `not_applied` and `stopping`.
    """

    def __init__(self, module: Module, dialect: Dialect, timing: Timing) -> None:
        self.command: Command | None = None
        self.wake = asyncio.Event()
        self.in_force = InForce(timing)
        self.stops_s = -math.inf  # when the unit's watchdog ends our last setting
        self._module, self._dialect, self._timing = module, dialect, timing
        self._read_back = ReadBack(module, timing)
        self._countdown, self._ours_ends_s = Countdown(timing), -math.inf
        self._values = Values()
        self._limits, self._watchdog = Limits(), Watchdog()
        self._last: _Acknowledged | None = None
        self._refusal = self._failed_watchdog = ""
        self._running = False  # a power has been sent since the last zero was acknowledged
        self._stopped: Command | None = None  # the last command whose zero is no longer owed
        self._zero_at_s = -math.inf  # no owed zero is tried before this
        self._zeroed_kw = math.nan  # the last setting of another's that was taken for abandoned
        self._starting = True  # the unit may not be under our control
        self._zero_holds = 0  # for how many more readings off zero it counts as holding our zero
        self._needs_keepalive = False
        self._beats, self._beat_at_s = 0, 0.0

    @property
    def not_applied(self) -> str:
        """Why the last write is not in force, or an empty string."""
        return self._failed_watchdog or self._refusal or self._read_back.dropped

    @property
    def stopping(self) -> bool:
        """Whether a zero has yet to reach a unit that may be running."""
        now_s = time.monotonic()
        running = self._running and bool(self.in_force.worst_kw(now_s))
        return running and self.command is not None and self._owes_zero(self.command, now_s)

    def commanded_kw(self, now_s: float) -> float | None:
        return self._last.setting.power_kw if self._last and now_s < self._last.expires_s else None

    def update(self, values: Values, sample: Sample, read_s: float) -> None:
        """Take in a whole poll that began at `read_s`."""
        self._values, self._watchdog = Values(values), self._dialect.watchdog(values)
        self._limits = all_limits(self._module, sample)
        self.read_setting(values, read_s, tripped=bool(sample.alarm))
        if (last := self._last) and last.setting.power_kw:
            self._check_watchdog(last, values, sample, read_s)
        elif last and last.written_s <= read_s < last.expires_s:
            self._check_zero(last, values, sample, read_s)
        if self._failed_watchdog:
            self._limits = Limits()

    def read_setting(self, values: Values, read_s: float, tripped: bool = False) -> None:
        """Take in a reading of the setting's registers that began at `read_s`."""
        held, last, now_s = self._dialect.held(values), self._last, time.monotonic()
        timer_s = held.timer_left_s if held.timer_left_s > 0 else last.timer_s if last else self._hold_s()
        until_s = self._ends_s(now_s, timer_s)
        ours_runs = last is not None and not (self._starting or tripped)
        ours_runs &= now_s < self.stops_s - TIMER_TICK_S / self._timing.speed
        ours_ends_s = self._ours_ends_s + self._read_back.lateness_s
        renewed = self._countdown.renewed(held, read_s, now_s, ours_ends_s)
        if self.in_force.read(held, values, now_s, until_s, ours_runs, renewed):
            self._starting, self._zero_holds = True, 0
        if math.isnan(held.power_kw):  # nothing tells whether this very read has fed the watchdog
            self.in_force.fed(until_s if self._running else -math.inf)
        if last and now_s < min(last.expires_s, self.stops_s):
            dropped_before = self._read_back.dropped
            self._read_back.update(values, read_s)
            self._starting |= bool(self._read_back.dropped)
            if self._read_back.dropped and not dropped_before and last.setting.power_kw < 0:
                self._dialect.vary(values)  # it may charge only in another way

    async def run(self, client: Client, served: Callable[[Command, bool], None]) -> None:
        """Serve one connection. `served` hears of each command, and whether anything was written for it."""
        seen: Command | None = None
        while True:
            command, now_s = self.command, time.monotonic()
            if command is None:
                await wait_for(self.wake)
            elif command is not seen:
                seen, self._zero_at_s = command, -math.inf
                served(command, await self._execute(client, command))
            else:
                await self._maintain(client, command, now_s)

    def disconnected(self) -> None:
        """The unit may restart and lose its setting. That is no fault: a command in force is sent again."""
        self._starting, self._zero_holds = True, 0
        self._read_back.forget()

    async def stop(self, client: Client) -> None:
        """For a unit that answers but cannot be driven, in place of `run`: end whatever may be running there."""
        self._values = self._values or Values(client.values)
        self.read_setting(client.values, time.monotonic())
        running = self._running or abs(self.in_force.shown_kw) > 0
        if (command := self.command) and running and self._dialect.ways and client.registers:
            await self._write_zero(client, command)

    async def _execute(self, client: Client, command: Command) -> bool:
        """Returns whether anything was written."""
        last, now_s = self._last, time.monotonic()
        if now_s >= command.expires_s:
            return self._owes_zero(command, now_s) and await self._write_zero(client, command)
        power_kw = self._limits.clamp(command.power_kw)
        # A timer of 0 would mean never.
        timer_s = max(math.ceil((command.expires_s - now_s) * self._timing.speed), 1)
        if last is None or now_s >= last.expires_s:
            self.disconnected()
        elif power_kw == 0 and self._zero_holds:
            if not self._zero_needs_renewal(last, now_s):
                self._last, self._stopped = last._replace(expires_s=command.expires_s), command
                return False
            timer_s = max(timer_s, _IDLE_TIMER_S)
        elif command.streamed and self._repeats(last, power_kw, command.expires_s):
            self._stopped = None if power_kw else command
            return False
        # A stream would wipe out another writer's setting before any poll saw it. A stop waits for no reading.
        if command.yielding or (command.streamed and power_kw):
            await self._read_before_writing(client)
        if command.yielding and self._gives_way(command):
            return False
        return await self._write(client, command, power_kw, timer_s)

    async def _maintain(self, client: Client, command: Command, now_s: float) -> None:
        """Between commands: do what is due, or wait for it."""
        last, live = self._last, now_s < command.expires_s
        zero_s = self._zero_at_s if self._owes_zero(command, now_s) else command.expires_s if live else math.inf
        refresh_s = self._refresh_at_s(last) if last and live else math.inf
        # A heartbeat would keep a unit that ignores its settings running at an old one.
        beating = last and live and self._watchdog.beat_s < math.inf and not self.not_applied
        beat_s = self._beat_at_s if beating else math.inf
        if now_s >= zero_s:
            await self._write_zero(client, command)
        elif last and now_s >= refresh_s:
            await self._read_before_writing(client)
            if not (command.yielding and self._gives_way(command)):
                await self._write(client, command, self._limits.clamp(command.power_kw), last.timer_s)
        elif now_s >= beat_s:
            await self._beat(client, command)
        else:
            await wait_for(self.wake, min(zero_s, refresh_s, beat_s))

    def _owes_zero(self, command: Command, now_s: float) -> bool:
        if command is self._stopped:
            return False
        return command.power_kw == 0 or (self._running and now_s >= command.expires_s)

    async def _write_zero(self, client: Client, command: Command) -> bool:
        """An old zero yields, since another agent may have taken over meanwhile."""
        if command.yielding or time.monotonic() >= command.expires_s:
            await self._read_before_writing(client)
            if self._gives_way(command):
                return False
        return await self._write(client, command, 0.0, max(math.ceil(self._hold_s()), 1))

    async def _read_before_writing(self, client: Client) -> None:
        began_s = time.monotonic()
        await client.read(self._dialect.polls.setting, urgent=True, rescale=False)
        self.read_setting(client.values, began_s)

    def _gives_way(self, command: Command) -> bool:
        """Whether the setting is another writer's. If so, the unit is left to it.

        Our own polls may be feeding the watchdog of a setting whose writer has died. So where nobody was seen to write
        it, or the watchdog is known not to end it, a zero waits only until it has stood for a hold, and is tried once.
        """
        in_force = self.in_force
        if not in_force.foreign:
            return False
        unguarded = in_force.inherited or self._watchdog.fed_by_reads or self._module.allow_no_watchdog
        if command.power_kw == 0 and unguarded and in_force.shown_kw not in (0.0, self._zeroed_kw):
            self._zero_at_s = in_force.foreign_since_s + command.expires_s - command.issued_s
            if time.monotonic() >= self._zero_at_s:
                self._zeroed_kw = in_force.shown_kw
                return False
        else:
            self._stopped = command
        self._last, self._running = None, False
        self.disconnected()
        return True

    async def _write(self, client: Client, command: Command, power_kw: float, timer_s: int) -> bool:
        """Returns whether the unit acknowledged it."""
        starting = self._starting or time.monotonic() >= self.stops_s
        if starting and power_kw and self._watchdog.beat_s < math.inf and time.monotonic() >= self._beat_at_s:
            await self._beat(client, command)
        wanted = (lambda: self._still_wanted(command)) if power_kw else None
        self._running |= bool(power_kw)
        for _ in range(self._dialect.ways):
            setting, began_s = self._dialect.setting(self._values, power_kw, timer_s, starting), time.monotonic()
            # A poll may see it before it is acknowledged.
            self._read_back.wrote(setting, began_s)
            self.in_force.attempted(setting, began_s, self._ends_s(began_s + self._timing.timeout_s, timer_s))
            self._may_restart_timer(timer_s)
            try:
                await client.write(setting.writes, self._values, wanted)
            except Withdrawn:
                self.disconnected()
                return False
            except Refused as error:
                self._read_back.forget()
                refusal = f"it refused the setpoint with {error}"
                self._dialect.vary(self._values)
            else:
                self._acknowledged(command, setting, power_kw, timer_s, starting)
                return True
        self._last, self._starting, self._refusal = None, True, refusal
        if not power_kw:
            await self._force_zero(client, command, setting)
        return False

    def _still_wanted(self, command: Command) -> bool:
        """Asked just before a power goes on the wire: the process may have been frozen, or a stop may have come."""
        return time.monotonic() < command.expires_s and self.command is not None and self.command.power_kw != 0

    def _acknowledged(self, command: Command, setting: Setting, power_kw: float, timer_s: int, starting: bool) -> None:
        now_s = time.monotonic()
        self._last = _Acknowledged(setting, power_kw, now_s, command.expires_s, timer_s)
        self._starting, self._refusal, self._running = False, "", bool(setting.power_kw)
        if setting.power_kw:
            self._zero_holds = 0
        elif command.power_kw == 0:
            self._stopped = command
        if self._watchdog.timed or self._watchdog.beat_s == math.inf or starting:
            self.stops_s = now_s + self._watchdog.stops_after_s(timer_s) / self._timing.speed
        self.in_force.acknowledged(setting, self._ends_s(now_s, timer_s))

    async def _force_zero(self, client: Client, command: Command, setting: Setting) -> None:
        """A unit in trouble may refuse its timer or its enabling, and still take a zero in the setpoint itself."""
        for write in setting.writes:
            with contextlib.suppress(Refused):
                await client.write([write], self._values)
        await self._read_before_writing(client)
        self._zero_at_s = time.monotonic() + self._timing.step_s
        if self.in_force.shown_kw == 0:
            self._stopped = command

    async def _beat(self, client: Client, command: Command) -> None:
        self._beat_at_s = time.monotonic() + self._watchdog.beat_s / self._timing.speed
        self._beats += 1
        self._may_restart_timer(self._last.timer_s if self._last else self._hold_s())
        if not self._watchdog.timed:
            self.in_force.fed(self._ends_s(time.monotonic() + self._timing.timeout_s, 0))
        try:
            beat = self._dialect.heartbeat(self._beats)
            await client.write(beat, self._values, lambda: time.monotonic() < command.expires_s)
        except Withdrawn:
            return
        except Refused as error:
            if self._watchdog.timed:  # the timer guards it, and it has shown that it wants no heartbeat
                self._beat_at_s += _IDLE_TIMER_S / self._timing.speed
            else:
                self._refusal = f"it refused the heartbeat with {error}"
        else:
            if not self._watchdog.timed:
                self.stops_s = time.monotonic() + self._watchdog.after_s / self._timing.speed

    def _may_restart_timer(self, timer_s: float) -> None:
        self._ours_ends_s = time.monotonic() + self._timing.timeout_s + timer_s / self._timing.speed

    def _hold_s(self) -> float:
        """That of the latest command, in the unit's seconds."""
        return (self.command.expires_s - self.command.issued_s) * self._timing.speed if self.command else 0.0

    def _ends_s(self, fed_s: float, timer_s: float) -> float:
        """When a watchdog that was last fed at `fed_s` can be relied on to have stopped the unit."""
        if self._module.allow_no_watchdog or self._failed_watchdog:
            return math.inf
        return fed_s + self._watchdog.stops_after_s(timer_s) / self._timing.speed

    def _repeats(self, last: _Acknowledged, power_kw: float, expires_s: float) -> bool:
        slack_s = min(self._timing.step_s, last.timer_s / self._timing.speed) / 2
        return power_kw == last.power_kw and abs(expires_s - last.expires_s) < slack_s and not self._starting

    @property
    def _stays_at_zero(self) -> bool:
        return self._watchdog.ends_at_zero and not self._needs_keepalive

    def _zero_needs_renewal(self, last: _Acknowledged, now_s: float) -> bool:
        """Settings may live in flash. A zero is renewed only where its end would set the unit free."""
        if self._stays_at_zero or not self._watchdog.timed:  # any other watchdog is fed between commands
            return False
        return last.timer_s < _IDLE_TIMER_S or now_s >= (last.written_s + self.stops_s) / 2

    def _refresh_at_s(self, last: _Acknowledged) -> float:
        """A watchdog that only settings feed may be shorter than a step."""
        watchdog = self._watchdog
        if watchdog.timed or watchdog.beat_s < math.inf or (last.setting.power_kw == 0 and self._stays_at_zero):
            return math.inf
        return last.written_s + watchdog.after_s / 2 / self._timing.speed

    def _check_zero(self, last: _Acknowledged, values: Values, sample: Sample, read_s: float) -> None:
        # Some take the end of their watchdog for a fault.
        tripped = sample.alarm and read_s >= self.stops_s and not self._needs_keepalive
        held_before = self._zero_holds
        if tripped or not shows(last.setting, values):
            self._zero_holds = 0
        elif abs(sample.power_kw) <= AT_REST * self._module.power_kw:
            self._zero_holds = _READINGS_OFF_ZERO
        else:
            self._zero_holds = max(held_before - 1, 0)
        if held_before and not self._zero_holds:
            self._needs_keepalive |= read_s >= self.stops_s
            self._starting = True

    def _check_watchdog(self, last: _Acknowledged, values: Values, sample: Sample, read_s: float) -> None:
        """A unit that was out of reach shows it: a timer that has run out, beside our setting and its power."""
        overdue = read_s > self.stops_s + self._read_back.grace_s and self._dialect.held(values).timer_left_s == 0
        runs_on = sample.power_kw * math.copysign(1, last.setting.power_kw) > AT_REST * self._module.power_kw
        if overdue and runs_on and shows(last.setting, values) and not self._module.allow_no_watchdog:
            self._failed_watchdog = f"it did not revert when its timer ended. {OPT_IN}"
