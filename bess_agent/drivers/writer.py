"""All that is written to one unit. Times are real seconds on the monotonic clock, but timers are in the unit's."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from bess_agent.drivers.command import Command
from bess_agent.drivers.dialect import (
    AT_REST,
    OPT_IN,
    ROUNDING,
    TIMER_TICK_S,
    Dialect,
    Sample,
    Setting,
    Watchdog,
    Writes,
)
from bess_agent.drivers.idle import IDLE_TIMER_S, Idle
from bess_agent.drivers.in_force import InForce
from bess_agent.drivers.limits import Limits, all_limits, within_setpoint
from bess_agent.drivers.modbus.client import Client, Refused
from bess_agent.drivers.modbus.line import Withdrawn
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.readback import ReadBack, shows
from bess_agent.drivers.timing import Timing, wait_for
from common.battery.module import Module

# Of the rating. It is more than the fastest product asks for from one write to the next, unless the frequency jumps.
_JUMP = 0.1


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
        self._module, self._dialect, self._timing = module, dialect, timing
        self._read_back, self._idle = ReadBack(module, timing), Idle(module.power_kw)
        # As of the last whole poll.
        self._values, self._limits, self.watchdog = Values(), Limits(), Watchdog()
        self._copies: Writes = []
        self._polled = False  # since the command was last looked at
        # What the unit has from us.
        self._last: _Acknowledged | None = None
        self._unchanged: Writes = []  # writes that are known to stand in its registers
        self._copied: Writes = []
        self._stops_s = -math.inf  # when its watchdog ends our last setting
        self._starting = True  # it may not be under our control
        self._refusal = self._failed_watchdog = ""
        self._beats, self._beat_at_s = 0, 0.0
        # The zero that is owed.
        self._running = False  # a power has been sent since the last zero was acknowledged
        self._stopped: Command | None = None  # the last command whose zero is no longer owed
        self._zero_at_s = -math.inf  # it is not tried before this
        self._zeroed_kw = math.nan  # the last setting of another's that was taken for abandoned

    @property
    def not_applied(self) -> str:
        """Why the last write is not in force, or an empty string."""
        return self._failed_watchdog or self._refusal or self._read_back.dropped

    @property
    def stopping(self) -> bool:
        """Whether a zero has yet to reach a unit that may be running."""
        running = self._running and bool(self.in_force.worst_kw(time.monotonic()))
        return running and self.command is not None and self._owes_zero(self.command)

    @property
    def acknowledged_kw(self) -> float | None:
        return self._last.setting.power_kw if self._last else None

    @property
    def commanded_kw(self) -> float | None:
        return self.acknowledged_kw if self._any_command() else None

    def update(self, values: Values, sample: Sample, read_s: float) -> None:
        """Take in a whole poll that began at `read_s`. Raises Unfit."""
        self._values, self.watchdog = Values(values), self._dialect.watchdog(values)
        self._copies = self._dialect.copies(values, sample)
        self.read_setting(values, read_s, tripped=bool(sample.alarm))
        if (last := self._last) and last.setting.power_kw:
            self._check_watchdog(last, values, sample, read_s)
        elif last and read_s >= last.written_s:
            self._starting |= self._idle.update(sample, shows(last.setting, values), read_s >= self._stops_s)
        self._limits = (
            Limits()
            if self._failed_watchdog
            else all_limits(self._module, within_setpoint(sample, self._dialect, values))
        )
        self._polled = True
        self.wake.set()

    def read_setting(self, values: Values, read_s: float, tripped: bool = False) -> None:
        """Take in a reading of the setting's registers that began at `read_s`."""
        held, last, now_s = self._dialect.held(values), self._last, time.monotonic()
        ours_s = last.timer_s if last else self._whole_hold_s()
        timer_s = next((each_s for each_s in (held.timer_left_s, held.timer_s) if each_s > 0), ours_s)
        ours_runs = last is not None and not (self._starting or tripped)
        ours_runs &= now_s < self._stops_s - TIMER_TICK_S / self._timing.speed
        until_s, late_s = self._ends_s(now_s, timer_s), self._read_back.lateness_s
        if self.in_force.read(held, values, (read_s, now_s), until_s, ours_runs, late_s):
            self._starting = True
            self._idle.forget()
        if last and now_s < self._stops_s:
            dropped_before = self._read_back.dropped
            self._read_back.update(values, read_s)
            self._starting |= bool(self._read_back.dropped)
            if self._read_back.dropped and not dropped_before and last.setting.power_kw < 0:
                self._dialect.vary(values)  # it may charge only in another way

    async def run(self, client: Client, served: Callable[[Command, bool], None]) -> None:
        """Serve one connection. `served` hears of each command, and whether anything was written for it."""
        seen: Command | None = None
        while True:
            if (command := self.command) is None:
                await wait_for(self.wake)
                continue
            if command is not seen:
                seen, self._zero_at_s = command, -math.inf
                served(command, await self._execute(client, command))
            elif self._outdated(command):
                await self._execute(client, command)
            due_s = await self._maintain(client, command)
            if self.command is seen and due_s > time.monotonic():
                await wait_for(self.wake, due_s)

    def lose_control(self) -> None:
        """The unit may have restarted and lost its setting. That is no fault: a command in force is sent again."""
        self._starting = True
        self._idle.forget()
        self._read_back.forget()

    async def stop(self, client: Client) -> None:
        """For a unit that answers but cannot be driven, in place of `run`: end whatever may be running there."""
        self._values, self._copies = self._values or Values(client.values), []
        self.read_setting(client.values, time.monotonic())
        running = self._running or abs(self.in_force.shown_kw) > 0
        if (command := self.command) and running and self._dialect.ways and client.registers:
            await self._write_zero(client, command)

    async def _execute(self, client: Client, command: Command) -> bool:
        """Returns whether anything was written."""
        last, now_s, self._polled = self._last, time.monotonic(), False
        if not command.live:
            return self._owes_zero(command) and await self._write_zero(client, command)
        power_kw = self._limits.clamp(command.power_kw)
        # A timer of 0 would mean never.
        timer_s = max(math.ceil((command.expires_s - now_s) * self._timing.speed), 1)
        if last and power_kw == 0 and self._idle.holds:
            if not self._zero_needs_renewal(last, now_s):
                self._stopped = command
                return False
            timer_s = max(timer_s, IDLE_TIMER_S)
        elif last and command.streamed and self._repeats(last, power_kw, command.expires_s):
            self._stopped = None if power_kw else command
            return False
        # A stream would wipe out another writer's setting before any poll saw it. A stop or a jump does not wait.
        urgent = not power_kw or (last and abs(power_kw - last.power_kw) > _JUMP * self._module.power_kw)
        looks = command.yielding or (command.streamed and not urgent and not self._timing.gap_s)
        if looks and await self._gives_way(client, command, command.yielding):
            return False
        return await self._write(client, command, power_kw, timer_s)

    def _outdated(self, command: Command) -> bool:
        """Whether a poll calls for another setting: a limit has moved, or the unit has started."""
        polled, self._polled = self._polled, False
        if not (polled and self._last and command.live):
            return False
        return abs(self._limits.clamp(command.power_kw) - self._last.power_kw) > ROUNDING * self._module.power_kw

    async def _maintain(self, client: Client, command: Command) -> float:
        """Do one thing that is due between commands. Returns when the next is."""
        last, now_s = self._last if command.live else None, time.monotonic()
        zero_s = (
            self._zero_at_s
            if self._owes_zero(command)
            else command.expires_s
            if now_s < command.expires_s
            else math.inf
        )
        refresh_s = self._refresh_at_s(last) if last else math.inf
        # A heartbeat would keep a unit that ignores its settings running at an old one.
        beat_s = self._beat_at_s if last and self.watchdog.beat_s < math.inf and not self.not_applied else math.inf
        if self.command is not command and (self.command is None or (self.command.power_kw == 0 and self._running)):
            return now_s  # a stop goes first
        if now_s >= zero_s and self.command is command:
            await self._write_zero(client, command)
        elif now_s >= beat_s:
            await self._beat(client)
        elif last and self._copied != self._copies:
            await self._copy(client)
        elif last and now_s >= refresh_s and self.command is command:
            if not (command.yielding and await self._gives_way(client, command, True)):
                await self._write(client, command, self._limits.clamp(command.power_kw), last.timer_s)
        else:
            return min(zero_s, refresh_s, beat_s)
        return now_s

    def _owes_zero(self, command: Command) -> bool:
        return command is not self._stopped and (command.power_kw == 0 or (self._running and not command.live))

    async def _write_zero(self, client: Client, command: Command) -> bool:
        """An old zero yields, since another agent may have taken over meanwhile."""
        if (command.yielding or not command.live) and await self._gives_way(client, command, True):
            return False
        return await self._write(client, command, 0.0, max(math.ceil(self._whole_hold_s()), 1))

    async def _gives_way(self, client: Client, command: Command, yielding: bool) -> bool:
        """Read the setting. If it is another writer's, a `yielding` write leaves the unit to that writer.

        Our own polls may be feeding the watchdog of a setting whose writer has died. So where nobody was seen to write
        it, or the watchdog is known not to end it, a zero waits only until it has stood for a hold, and is tried once.
        """
        began_s, in_force = time.monotonic(), self.in_force
        await client.read(self._dialect.polls.setting, urgent=True, rescale=False)
        self.read_setting(client.values, began_s)
        if not (yielding and in_force.foreign):
            return False
        unguarded = in_force.inherited or self.watchdog.fed_by_reads or self._module.allow_no_watchdog
        if command.power_kw == 0 and unguarded and in_force.shown_kw not in (0.0, self._zeroed_kw):
            self._zero_at_s = in_force.foreign_since_s + command.hold_s
            if time.monotonic() >= self._zero_at_s:
                self._zeroed_kw = in_force.shown_kw
                return False
        else:
            self._stopped = command
        self._last, self._running = None, False
        self.lose_control()
        return True

    async def _write(self, client: Client, command: Command, power_kw: float, timer_s: int) -> bool:
        """Returns whether the unit acknowledged it."""
        if time.monotonic() >= self._stops_s:
            self._starting = True
            self._read_back.forget()
        self._running |= bool(power_kw)
        for _ in range(self._dialect.ways):
            try:
                ready = await self._start(client, power_kw, timer_s)
                await self._set(client, command, power_kw if ready else 0.0, timer_s)
                return True
            except Withdrawn:
                self._read_back.forget()
                return False
            except Refused as error:
                self._read_back.forget()
                self._starting, refusal = True, f"it refused the setpoint with {error}"
                self._dialect.vary(self._values)
        self._last, self._refusal = None, refusal
        if not power_kw:
            await self._force_zero(client, timer_s)
            await self._gives_way(client, command, False)
            self._zero_at_s = time.monotonic() + self._timing.step_s
            self._stopped = command if self.in_force.shown_kw == 0 else self._stopped
        return False

    async def _start(self, client: Client, power_kw: float, timer_s: int) -> bool:
        """Bring the unit under our control, and for a power into operation. Returns whether it is ready."""
        starting, self._starting = self._starting, True
        start = self._dialect.start(self._values, bool(power_kw), timer_s, starting)
        if start.clears:
            await self._force_zero(client, timer_s)
        if starting or start.writes:
            self._unchanged, self._copied = [], []
        if power_kw and starting and self.watchdog.beat_s < math.inf and time.monotonic() >= self._beat_at_s:
            await self._beat(client)
        if power_kw and self._copied != self._copies:
            await client.write(copies := self._copies, self._values, self._in_command)
            self._copied = copies
        await client.write(start.writes, self._values, self._in_command if power_kw else None)
        if starting:
            self._stops_s = time.monotonic() + self.watchdog.stops_after_s(timer_s) / self._timing.speed
        self._starting = False
        return start.ready

    async def _set(self, client: Client, command: Command, power_kw: float, timer_s: int) -> None:
        setting = self._dialect.setting(self._values, power_kw, timer_s)
        needless, self._unchanged = self._unchanged if power_kw and setting.only_changes else [], []
        self._read_back.wrote(setting, time.monotonic())  # a poll may see it before it is acknowledged
        self._attempt(setting, timer_s)
        # Asked just before a power goes on the wire: the process may have been frozen, or a stop may have come.
        wanted = (lambda: command.live and self._in_command()) if power_kw else None
        await client.write([write for write in setting.writes if write not in needless], self._values, wanted)
        now_s = time.monotonic()
        self._last, self._unchanged = (
            _Acknowledged(setting, power_kw, now_s, command.expires_s, timer_s),
            setting.writes,
        )
        self._refusal, self._running = "", bool(setting.power_kw)
        if setting.power_kw:
            self._idle.forget()
        elif command.power_kw == 0:
            self._stopped = command
        if self.watchdog.timed or self.watchdog.beat_s == math.inf:
            self._stops_s = now_s + self.watchdog.stops_after_s(timer_s) / self._timing.speed
        self.in_force.acknowledged(setting, self._ends_s(now_s, timer_s))

    async def _force_zero(self, client: Client, timer_s: int) -> None:
        """A unit may refuse its timer or its enabling, and still take a zero in the setpoint itself."""
        setting = self._dialect.setting(self._values, 0.0, timer_s)
        self._attempt(setting, timer_s)
        for write in setting.writes:
            with contextlib.suppress(Refused):
                await client.write([write], self._values)

    async def _copy(self, client: Client) -> None:
        self._copied = self._copies
        try:
            await client.write(self._copies, self._values, self._any_command)
        except Withdrawn:
            self._copied = []
        except Refused as error:
            self._starting, self._refusal = True, f"it refused its battery's limits with {error}"

    async def _beat(self, client: Client) -> None:
        timing, watchdog = self._timing, self.watchdog
        self._beat_at_s, self._beats = time.monotonic() + watchdog.beat_s / timing.speed, self._beats + 1
        self._feed(self._last.timer_s if self._last else self._whole_hold_s())
        try:
            await client.write(self._dialect.heartbeat(self._beats), self._values, self._any_command)
        except Withdrawn:
            return
        except Refused as error:
            if watchdog.timed:  # the timer guards it, and it has shown that it wants no heartbeat
                self._beat_at_s += IDLE_TIMER_S / timing.speed
            else:
                self._refusal = f"it refused the heartbeat with {error}"
        else:
            if not watchdog.timed:
                self._stops_s = time.monotonic() + watchdog.after_s / timing.speed

    def _any_command(self) -> bool:
        return self.command is not None and self.command.live

    def _in_command(self) -> bool:
        """Whether the latest command still asks for a power."""
        return self.command is not None and self.command.live and self.command.power_kw != 0

    def _attempt(self, setting: Setting, timer_s: int) -> None:
        now_s = time.monotonic()
        self.in_force.attempted(setting, now_s, self._ends_s(now_s + self._timing.write_s, timer_s), timer_s)

    def _feed(self, timer_s: float) -> None:
        now_s = time.monotonic()
        until_s = -math.inf if self.watchdog.timed else self._ends_s(now_s + self._timing.write_s, timer_s)
        self.in_force.fed(now_s, until_s, timer_s)

    def _whole_hold_s(self) -> float:
        """That of the latest command, as a timer."""
        return self.command.hold_s * self._timing.speed if self.command else 0.0

    def _ends_s(self, fed_s: float, timer_s: float) -> float:
        """When a watchdog that was last fed at `fed_s` can be relied on to have stopped the unit."""
        if self._module.allow_no_watchdog or self._failed_watchdog:
            return math.inf
        return fed_s + self.watchdog.stops_after_s(timer_s) / self._timing.speed

    def _repeats(self, last: _Acknowledged, power_kw: float, expires_s: float) -> bool:
        slack_s = min(self._timing.step_s, last.timer_s / self._timing.speed) / 2
        return power_kw == last.power_kw and abs(expires_s - last.expires_s) < slack_s and not self._starting

    def _zero_needs_renewal(self, last: _Acknowledged, now_s: float) -> bool:
        """Only where its end would set the unit free. Any watchdog but a timer is fed between commands."""
        if self._idle.outlasts(self.watchdog):
            return False
        if not self.watchdog.timed:
            return now_s >= self._stops_s
        return last.timer_s < IDLE_TIMER_S or now_s >= (last.written_s + self._stops_s) / 2

    def _refresh_at_s(self, last: _Acknowledged) -> float:
        """A watchdog that only settings feed may be shorter than a step."""
        watchdog = self.watchdog
        if (
            watchdog.timed
            or watchdog.beat_s < math.inf
            or (not last.setting.power_kw and self._idle.outlasts(watchdog))
        ):
            return math.inf
        return last.written_s + watchdog.after_s / 2 / self._timing.speed

    def _check_watchdog(self, last: _Acknowledged, values: Values, sample: Sample, read_s: float) -> None:
        """A unit that was out of reach shows it: a timer that has run out, beside our setting and its power."""
        overdue = read_s > self._stops_s + self._read_back.grace_s and self._dialect.held(values).timer_left_s == 0
        runs_on = sample.power_kw * math.copysign(1, last.setting.power_kw) > AT_REST * self._module.power_kw
        if overdue and runs_on and shows(last.setting, values) and not self._module.allow_no_watchdog:
            self._failed_watchdog = f"it did not revert when its timer ended. {OPT_IN}"
