"""The Device for modules on Modbus TCP or RTU, be they SunSpec units or described by a register map."""

import asyncio
import math
import threading
import time
from collections.abc import Collection, Iterable

import numpy as np

from bess_agent.drivers.address import Address
from bess_agent.drivers.bms import BmsNode
from bess_agent.drivers.command import Command
from bess_agent.drivers.connection import ConnectionNode
from bess_agent.drivers.device import MEASUREMENT
from bess_agent.drivers.frequency_sources import FrequencySources
from bess_agent.drivers.modbus.line import Line
from bess_agent.drivers.node import Node
from bess_agent.drivers.timing import Timing
from bess_agent.drivers.unit import Unit
from bess_agent.drivers.wiring import wire
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Records

# The agent reports after `apply`, and that must reach the aggregator well within the step.
_APPLY_WAIT_STEPS = 0.3
# A site whose units answer at all has been read by then, so that its first telemetry shows no false fault.
_FIRST_READING_WAIT_S = 3.0
# Enough for a request to time out, for the connection to be made again, and for the final zero.
_CLOSE_WAIT_TIMEOUTS = 3


class HardwareDevice:
    """All traffic runs on one background thread.

    It writes only what it is asked for, and a zero when that hold ends, so a standby agent can share the hardware.
    `step_s` and every hold are in seconds that pass `speed` times faster than real ones. A unit may take a step to
    answer, or `timeout_s` real seconds if that is longer.
    """

    simulated = False

    def __init__(self, site: Site, step_s: float, speed: float = 1.0, timeout_s: float = 0.0) -> None:
        wiring = wire(site)
        wiring.require_libraries()
        timing = Timing(step_s / speed, speed)
        timing = self._timing = timing._replace(least_timeout_s=max(timeout_s, timing.least_timeout_s))
        self._lines: dict[tuple[str, int, int], Line] = {}
        batteries = {
            name: BmsNode(name, at, self._line(at), bms, timing) for name, (_, at, bms) in wiring.batteries.items()
        }
        self._units = [
            Unit(module, at, self._line(at), dialect, timing, batteries.get(module.name))
            for module, at, dialect in wiring.modules
        ]
        meters = [Node(meter.name, at, self._line(at), source, timing) for meter, at, source in wiring.meters]
        self._nodes = [*self._units, *meters, *batteries.values()]
        self._connection = None
        if wiring.connection:
            meter, at, power_meter = wiring.connection
            self._connection = ConnectionNode(meter.name, at, self._line(at), power_meter, timing)
            self._nodes.append(self._connection)
        self._measured = np.zeros(len(self._units), MEASUREMENT)
        loop = self._loop = asyncio.new_event_loop()
        self._sources = FrequencySources(
            [*self._units, *meters], len(meters), timing, lambda node: loop.call_soon_threadsafe(node.watch.set)
        )
        self._tick_s = 0.0
        self._closing = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="modbus", daemon=True)
        self._thread.start()
        _wait_for((node.tried for node in self._nodes), _FIRST_READING_WAIT_S)

    def read(self) -> Records:
        now_s = time.monotonic()
        for i, unit in enumerate(self._units):
            self._measured[i] = unit.measurement(now_s)
        return self._measured

    def apply(self, power_kw: FloatArray, hold_s: float, yielding: bool = False) -> None:
        """Send the powers, and wait up to 30% of a step for the units to take them and be measured once more."""
        self._command(power_kw, hold_s, False, yielding)
        self._await_answers(_APPLY_WAIT_STEPS * self._timing.step_s)

    def send(self, power_kw: FloatArray, hold_s: float, yielding: bool = False) -> None:
        self._command(power_kw, hold_s, True, yielding)

    def frequency_hz(self, urgent: bool = False, astray: Collection[int] = (), every_s: float = 0.0) -> FloatArray:
        now_s, every_s = time.monotonic(), every_s / self._timing.speed
        self._tick_s = every_s if urgent else 0.0
        return np.array(self._sources.fresh_hz(now_s, astray, every_s) if urgent else self._sources.latest_hz(now_s))

    def connection(self) -> tuple[float, float]:
        """The connection meter's import in kW, and that reading's age in seconds. NaN if none is believable."""
        return self._connection.reading(time.monotonic()) if self._connection else (math.nan, math.inf)

    def driver_of(self, index: int) -> Unit:
        """A module's own driver, which tells more than a measurement does."""
        return self._units[index]

    def close(self) -> None:
        """Let the last command, which is usually the final zero, finish. Then disconnect."""
        if self._thread.is_alive():
            deadline_s = time.monotonic() + _CLOSE_WAIT_TIMEOUTS * self._timing.timeout_s
            deadline_s += max(unit.timing.write_s for unit in self._units) - self._timing.timeout_s
            self._await_answers(deadline_s - time.monotonic())
            while any(unit.writer.stopping for unit in self._units) and time.monotonic() < deadline_s:
                time.sleep(self._timing.timeout_s / 50)
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join(2 * self._timing.timeout_s + 1)

    def _line(self, address: Address) -> Line:
        if address.line_key not in self._lines:
            self._lines[address.line_key] = address.open_line(self._timing.timeout_s)
        return self._lines[address.line_key]

    def _command(self, power_kw: FloatArray, hold_s: float, streamed: bool, yielding: bool) -> None:
        now_s = time.monotonic()
        expires_s = now_s + hold_s / self._timing.speed
        for unit, unit_kw in zip(self._units, power_kw.tolist(), strict=True):
            unit.writer.command = Command(
                unit_kw if math.isfinite(unit_kw) else 0.0, expires_s, streamed, yielding, now_s, self._tick_s
            )
        self._loop.call_soon_threadsafe(self._wake)

    def _await_answers(self, timeout_s: float) -> None:
        commands = (unit.writer.command for unit in self._units if unit.online)
        _wait_for((command.answered for command in commands if command), timeout_s)

    def _wake(self) -> None:
        for unit in self._units:
            unit.writer.wake.set()

    def _run(self) -> None:
        self._loop.run_until_complete(self._drive())
        self._loop.close()

    async def _drive(self) -> None:
        tasks = [asyncio.create_task(node.run()) for node in self._nodes]
        await self._closing.wait()
        # A task that is cancelled just as its connection fails hears only of the failure.
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=0.05)
        for line in self._lines.values():
            await line.close()


def _wait_for(events: Iterable[threading.Event], timeout_s: float) -> None:
    deadline_s = time.monotonic() + timeout_s
    for event in events:
        event.wait(max(deadline_s - time.monotonic(), 0.0))
