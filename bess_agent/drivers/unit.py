"""One module: it is polled, its commands are written, and what it says becomes a measurement."""

import asyncio
import math
import time
from collections.abc import Coroutine
from typing import Any, NamedTuple

from bess_agent.drivers.address import Address
from bess_agent.drivers.bms import BmsNode, combined
from bess_agent.drivers.command import Command
from bess_agent.drivers.device import Fault
from bess_agent.drivers.dialect import Dialect, Sample, Unfit
from bess_agent.drivers.limits import Limits, stated_limits, within_setpoint
from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.modbus.line import Line
from bess_agent.drivers.node import Node
from bess_agent.drivers.timing import Due, Pace, Timing, wait_for
from bess_agent.drivers.writer import Writer
from common.battery.module import Module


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
    age_s: float = 0.0
    setpoint_kw: float = math.nan
    foreign_writes: int = 0


class _Latest(NamedTuple):
    measurement: Measurement = Measurement()
    read_s: float = -math.inf


class Unit(Node):
    """Other threads set `writer.command` and call `measurement`."""

    kind = "Module"

    def __init__(
        self, module: Module, address: Address, line: Line, dialect: Dialect, timing: Timing, bms: BmsNode | None
    ) -> None:
        super().__init__(module.name, address, line, dialect, timing)
        self.writer = Writer(module, dialect, self._timing)
        self._module, self._dialect, self._bms = module, dialect, bms
        self._pace = Pace(line, timing.step_s, time.monotonic())
        self._latest, self._limits = _Latest(), Limits()
        self._unanswered: list[Command] = []
        self._commanded = asyncio.Event()

    def measurement(self, now_s: float) -> Measurement:
        (latest, read_s), timing, in_force = self._latest, self._timing, self.writer.in_force
        if self.online and not self.unfit and now_s - read_s <= timing.stale_s:
            return latest._replace(
                fault=latest.fault or (Fault.NOT_APPLIED if self.writer.not_applied else Fault.NONE),
                frequency_hz=self.frequency.hz,
                age_s=max(now_s - read_s, 0.0) * timing.speed,
                setpoint_kw=in_force.shown_kw,
                foreign_writes=in_force.foreign_writes,
            )
        setpoint_kw = in_force.worst_kw(now_s)
        return Measurement(
            power_kw=latest.power_kw if setpoint_kw else 0.0,
            fault=Fault.ALARM if self.unfit else Fault.UNREACHABLE,
            setpoint_kw=setpoint_kw,
            foreign_writes=in_force.foreign_writes,
        )

    async def _begin(self, client: Client) -> None:
        while self._bms and not self._bms.tried.is_set():
            await asyncio.sleep(self._timing.step_s / 20)
        await self._poll(client, Due(state=True, ratings=True))
        self._pace = Pace(self.line, self._timing.step_s, time.monotonic())

    async def _make_safe(self, client: Client) -> None:
        await self.writer.stop(client)

    def _tasks(self, client: Client) -> list[Coroutine[Any, Any, None]]:
        """Two tasks, so that a command waits for one request of a poll and not for all of them."""
        return [self.writer.run(client, self._served), self._keep_polling(client)]

    def _ended(self) -> None:
        self.writer.lose_control()
        for command in filter(None, (self.writer.command, *self._unanswered)):
            command.answered.set()
        self._unanswered.clear()

    def _served(self, command: Command, written: bool) -> None:
        self._pace.commanded(time.monotonic(), command.streamed, command.tick_s)
        if written and not (command.streamed or self._timing.gap_s):
            self._unanswered.append(command)
        else:
            command.answered.set()
        self._commanded.set()

    async def _keep_polling(self, client: Client) -> None:
        while True:
            await wait_for(self._commanded, self._pace.poll_at_s)
            if waiting := len(self._unanswered):
                await self._poll(client, Due(state=False, ratings=False))
                for _ in range(waiting):
                    self._unanswered.pop(0).answered.set()
            if (began_s := time.monotonic()) >= self._pace.poll_at_s:
                due = self._pace.due(began_s)
                await self._poll(client, due)
                self._pace.polled(due, began_s, time.monotonic())

    async def _poll(self, client: Client, due: Due) -> None:
        polls, dialect, began_s = self._dialect.polls, self._dialect, time.monotonic()
        # A stream reads the setting before each write, and leaves the DC side to the whole polls.
        unhurried = due.state or (self._pace.stretch == 1 and not self._pace.streaming and not self._timing.gap_s)
        names = polls.power + (polls.dc + polls.setting) * unhurried + (*polls.state, polls.frequency) * due.state
        await client.read(names + polls.ratings * due.ratings, rescale=due.state)
        values, now_s = client.values, time.monotonic()
        if lack := dialect.lack(values):
            raise Unfit(lack)
        if due.state:
            dialect.observe(values, self.writer.commanded_kw)
        own = dialect.sample(values)
        sample = combined(own, self._bms.sample()) if self._bms else own
        if due.state:
            self._limits = stated_limits(self._module, within_setpoint(sample, dialect, values))
            self.writer.update(values, sample, began_s)
            self._note_frequency(client)
        elif unhurried:
            self.writer.read_setting(values, began_s)
        # The DC side is of use only if it was read together with the power.
        dc = own if unhurried else Sample(math.nan)
        sample = sample._replace(dc_voltage_v=dc.dc_voltage_v, dc_current_a=dc.dc_current_a)
        self._publish(sample, client.read_s.get(polls.power[0], now_s))

    def _publish(self, sample: Sample, read_s: float) -> None:
        """Make it visible to other threads in one assignment."""
        measurement = Measurement(
            soc=sample.soc,
            power_kw=sample.power_kw,
            discharge_limit_kw=self._limits.discharge_kw,
            charge_limit_kw=self._limits.charge_kw,
            energy_kwh=sample.energy_kwh,
            fault=Fault.ALARM if sample.alarm else Fault.NONE,
            dc_voltage_v=sample.dc_voltage_v,
            dc_current_a=sample.dc_current_a,
            temperature_c=sample.temperature_c,
        )
        self._latest = _Latest(measurement, read_s)
        why = self.writer.not_applied
        self._report(f"has an alarm: {sample.alarm}" if sample.alarm else why and f"does not apply its setpoint: {why}")
