"""The task that looks after one SunSpec unit: it connects, polls, writes commands and checks that they were kept."""

import asyncio
import contextlib
import logging
import math
import threading
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from bess_agent.devices.device import Fault
from bess_agent.sunspec import points
from bess_agent.sunspec.connection import Connection, Refused, Unfit
from bess_agent.sunspec.der_models import CONTROLS, MEASUREMENTS, POINTS, RATINGS, Values
from common.battery.module import Module

# Times in steps. A poll this long after a command is fresh for the next dispatch, and the power has settled.
_POLL_STEPS = 0.7
_RATINGS_EVERY_STEPS = 5
_SETTLE_EVERY_STEPS, _SETTLE_STEPS = 0.05, 0.2
_RETRY_STEPS, _UNFIT_RETRY_STEPS = 0.5, 5
_FIRST_BACK_OFF_STEPS, _LONGEST_BACK_OFF_STEPS = 15, 240
# Power within this share of the rating from the setpoint has arrived.
_SETTLED = 0.02
# However fast a rehearsal runs, the network and the scheduler do not speed up with it.
_LEAST_TIMEOUT_S = 0.5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Command:
    power_kw: float
    expires_s: float
    answered: threading.Event = field(default_factory=threading.Event)


class Measurement(NamedTuple):
    """A MEASUREMENT record."""

    soc: float = math.nan
    power_kw: float = 0.0
    discharge_limit_kw: float = 0.0
    charge_limit_kw: float = 0.0
    energy_kwh: float = math.nan
    fault: Fault = Fault.UNREACHABLE
    dc_voltage_v: float = math.nan
    dc_current_a: float = math.nan
    temperature_c: float = math.nan
    frequency_hz: float = math.nan


class Unit:
    """`run` lives on the driver's event loop. Other threads set `command` and call `measurement`.

    Times are on the monotonic clock, and `step_s` is a step's length on that clock.
    """

    def __init__(self, module: Module, step_s: float, speed: float) -> None:
        self.command: Command | None = None
        self.wake = asyncio.Event()
        self.tried = threading.Event()  # set once the first attempt to read it has ended, well or badly
        self.online = False
        self.closing = False
        self.timeout_s = max(step_s, _LEAST_TIMEOUT_S)
        self._module, self._step_s, self._speed = module, step_s, speed
        self._readings: points.Readings = {}
        # Limits come from one whole poll, whose voltage, current and power belong together.
        self._polled: points.Readings = {}
        self._latest = Measurement()
        self._problem = ""
        self._served: Command | None = None
        self._written: Values = {}
        self._read_s = self._polled_s = self._ratings_s = self._holds_s = self._reverts_s = -math.inf
        self._distrusted_s, self._distrust, self._back_off_steps = -math.inf, "", _FIRST_BACK_OFF_STEPS

    def measurement(self, now_s: float) -> Measurement:
        latest = self._latest
        if self.online and now_s - self._read_s <= self._step_s + 2 * self.timeout_s:
            return latest
        power_kw = latest.power_kw if now_s < self._reverts_s else 0.0
        unfit = latest == Measurement(fault=Fault.ALARM)
        return Measurement(power_kw=power_kw, fault=Fault.ALARM if unfit else Fault.UNREACHABLE)

    async def run(self) -> None:
        while not self.closing:
            connection = Connection(self._module, self.timeout_s)
            retry_steps = _RETRY_STEPS
            try:
                await connection.open()
                await self._serve(connection)
            except Unfit as error:
                retry_steps = _UNFIT_RETRY_STEPS
                self._latest = Measurement(fault=Fault.ALARM)
                self._report(f"cannot be driven: {error}")
            # Whatever a device sends, and whatever pymodbus makes of it, the cure is a new connection.
            except Exception as error:
                self._latest = Measurement(power_kw=self._latest.power_kw)
                self._report("does not answer", f" ({str(error) or 'too slow'})")
            finally:
                self.online = False
                connection.close()
            self.tried.set()
            if command := self.command:
                command.answered.set()
            await asyncio.sleep(retry_steps * self._step_s)

    async def _serve(self, connection: Connection) -> None:
        """Each exchange must end within the timeout, so a unit that is too slow to follow counts as unreachable."""
        # The unit may have restarted and lost its setting. That is no fault: a command in force is sent again.
        self._served, self._ratings_s, self._holds_s = None, -math.inf, -math.inf
        await self._poll(connection)
        self.online = True
        self.tried.set()
        poll_at_s = self._polled_s + _POLL_STEPS * self._step_s
        while not self.closing:
            self.wake.clear()
            now_s, command = time.monotonic(), self.command
            overdue = now_s - self._polled_s > 2 * self._step_s
            if command is not None and command is not self._served:
                await self._obey(connection, command)
                self._served = command
                command.answered.set()
                poll_at_s = now_s + _POLL_STEPS * self._step_s
                if not overdue:
                    continue
            elif now_s < poll_at_s:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(poll_at_s - now_s):
                        await self.wake.wait()
                continue
            await self._poll(connection)
            poll_at_s = self._polled_s + _POLL_STEPS * self._step_s

    async def _poll(self, connection: Connection) -> None:
        began_s = time.monotonic()
        ratings_due = began_s - self._ratings_s >= _RATINGS_EVERY_STEPS * self._step_s
        async with asyncio.timeout(self.timeout_s):
            for model in POINTS:
                if model != RATINGS or ratings_due:
                    self._readings[model] = await connection.read(model)
        if lack := points.lack(self._readings):
            raise Unfit(lack)
        self._polled_s = time.monotonic()
        self._ratings_s = began_s if ratings_due else self._ratings_s
        self._read_back(began_s)
        limits_kw = [points.limit_kw(self._module, self._readings, sign) for sign in (1.0, -1.0)]
        soc, energy_kwh = points.soc(self._readings), points.energy_kwh(self._readings)
        self._publish(Measurement(soc, 0.0, limits_kw[0], limits_kw[1], energy_kwh))
        self._polled = dict(self._readings)

    async def _obey(self, connection: Connection, command: Command) -> None:
        now_s = time.monotonic()
        if now_s >= command.expires_s:
            return
        # A timer of 0 would mean never.
        timer_s = max(math.ceil((command.expires_s - now_s) * self._speed), 1)
        power_kw = points.clamp_kw(self._module, self._polled, command.power_kw)
        setting = points.setting(self._polled, power_kw, timer_s)
        # If the write fails halfway, neither the old setting nor the new one can be expected.
        self._written = {}
        try:
            async with asyncio.timeout(self.timeout_s):
                await connection.write(CONTROLS, setting, self._polled[CONTROLS])
        except Refused as error:
            self._stop_trusting(f"it refused the setpoint with {error}")
        else:
            self._written = setting
            self._holds_s = now_s + timer_s / self._speed
            self._reverts_s = time.monotonic() + timer_s / self._speed
        await self._await_power(connection, power_kw, now_s)

    async def _await_power(self, connection: Connection, power_kw: float, began_s: float) -> None:
        """Measure the answer to a setpoint. An inverter needs a moment to ramp, so look again a few times."""
        while True:
            self._readings[MEASUREMENTS] = await connection.read(MEASUREMENTS)
            if lack := points.lack(self._readings):
                raise Unfit(lack)
            self._publish(self._latest)
            arrived = abs(self._latest.power_kw - power_kw) <= _SETTLED * self._module.power_kw
            out_of_time = time.monotonic() - began_s >= _SETTLE_STEPS * self._step_s
            if arrived or out_of_time or self._latest.fault:
                return
            await asyncio.sleep(_SETTLE_EVERY_STEPS * self._step_s)

    def _read_back(self, began_s: float) -> None:
        """Judge the last setting. That waits for the poll, because a device may show a write only after a while."""
        controls, now_s = self._readings[CONTROLS], time.monotonic()
        if self._written and now_s < self._holds_s:
            if dropped := points.dropped(self._module, self._written, controls):
                self._stop_trusting(dropped)
            elif now_s >= self._distrusted_s and (self._written.get("WSet") or self._written.get("WSetPct")):
                self._back_off_steps = _FIRST_BACK_OFF_STEPS
        elif controls["WSetRvrtRem"] > 0:  # another agent may be in command
            self._reverts_s = now_s + controls["WSetRvrtRem"] / self._speed
        elif self._written and began_s > self._reverts_s + self._step_s:
            if points.outlives_timer(self._written, controls):
                self._stop_trusting("it did not revert when its timer ended")
            else:
                self._written = {}

    def _stop_trusting(self, why: str) -> None:
        """A faulty module is commanded to 0, which even a deaf one seems to follow. So the flag must outlast that."""
        now_s = time.monotonic()
        steps = _FIRST_BACK_OFF_STEPS
        if now_s >= self._distrusted_s:
            steps, self._back_off_steps = self._back_off_steps, min(2 * self._back_off_steps, _LONGEST_BACK_OFF_STEPS)
            self._distrust = why
        self._distrusted_s = max(self._distrusted_s, now_s + steps * self._step_s)

    def _publish(self, measurement: Measurement) -> None:
        """Add the latest power and fault, and make the result visible to other threads in one assignment."""
        now_s = time.monotonic()
        if alarm := points.alarm(self._readings):
            fault, problem = Fault.ALARM, f"has an alarm: {alarm}"
        elif now_s < self._distrusted_s:
            fault, problem = Fault.NOT_APPLIED, f"does not apply its setpoint: {self._distrust}"
        else:
            fault, problem = Fault.NONE, ""
        self._latest = measurement._replace(power_kw=points.power_kw(self._readings), fault=fault)
        self._read_s = now_s
        self._report(problem)

    def _report(self, problem: str, detail: str = "") -> None:
        if problem != self._problem and not self.closing:
            self._problem = problem
            module = self._module
            log.log(
                logging.WARNING if problem else logging.INFO,
                "Module %r at %s:%d, unit %d, %s%s.",
                *(module.name, module.modbus_host, module.modbus_port, module.modbus_unit),
                *(problem or "is back in service", detail),
            )
