"""A Device for modules that speak SunSpec over Modbus TCP, one unit per module (docs/hardware.md)."""

import asyncio
import threading
import time
from collections.abc import Iterable

import numpy as np

from bess_agent.devices.device import MEASUREMENT
from bess_agent.sunspec.connection import require_pymodbus
from bess_agent.sunspec.unit import Command, Unit
from common.errors import InputError
from common.files.problems import quoted
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Records

_APPLY_WAIT_STEPS = 0.3
_FIRST_READING_WAIT_S = 3.0
_MOST_PROBLEMS_SHOWN = 10


class SunSpecDevice:
    """All network traffic runs on one background thread, with a task and a connection for each unit.

    It writes only what `apply` asks for, and only until that hold ends, so a standby agent can share the hardware.
    `step_s` and every hold are in seconds that pass `speed` times faster than real ones.
    """

    def __init__(self, site: Site, step_s: float, speed: float = 1.0) -> None:
        require_drivable(site)
        self._speed = speed
        self._apply_wait_s = _APPLY_WAIT_STEPS * step_s / speed
        self._units = [Unit(module, step_s / speed, speed) for module in site.modules]
        self._measured = np.zeros(len(self._units), MEASUREMENT)
        self._loop = asyncio.new_event_loop()
        self._closing = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="sunspec", daemon=True)
        self._thread.start()
        _wait_for((unit.tried for unit in self._units), _FIRST_READING_WAIT_S)

    def read(self) -> Records:
        now_s = time.monotonic()
        for i, unit in enumerate(self._units):
            self._measured[i] = unit.measurement(now_s)
        return self._measured

    def apply(self, power_kw: FloatArray, hold_s: float) -> None:
        """Send the powers, and wait up to 30% of a step for the units to measure their answers."""
        expires_s = time.monotonic() + hold_s / self._speed
        for unit, unit_kw in zip(self._units, power_kw.tolist(), strict=True):
            unit.command = Command(unit_kw, expires_s)
        self._loop.call_soon_threadsafe(self._wake)
        self._await_answers(self._apply_wait_s)

    def send(self, power_kw: FloatArray, hold_s: float) -> None:
        self.apply(power_kw, hold_s)

    def frequency_hz(self, urgent: bool = False) -> FloatArray:
        return self.read()["frequency_hz"]

    def close(self) -> None:
        """Let the last `apply`, which is usually the final zero, finish. Then disconnect."""
        if self._thread.is_alive():
            timeout_s = max((unit.timeout_s for unit in self._units), default=0.0)
            self._await_answers(timeout_s)
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join(2 * timeout_s + 1)

    def _await_answers(self, timeout_s: float) -> None:
        _wait_for((unit.command.answered for unit in self._units if unit.online and unit.command), timeout_s)

    def _wake(self) -> None:
        for unit in self._units:
            unit.wake.set()

    def _run(self) -> None:
        self._loop.run_until_complete(self._drive())
        self._loop.close()

    async def _drive(self) -> None:
        tasks = [asyncio.create_task(unit.run()) for unit in self._units]
        await self._closing.wait()
        for unit, task in zip(self._units, tasks, strict=True):
            # The flag as well, because Python 3.11's wait_for swallows a cancellation that comes with an answer.
            unit.closing = True
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.sleep(0)  # transports close their sockets in the loop's next turn


def _wait_for(events: Iterable[threading.Event], timeout_s: float) -> None:
    deadline_s = time.monotonic() + timeout_s
    for event in events:
        event.wait(max(deadline_s - time.monotonic(), 0.0))


def require_drivable(site: Site) -> None:
    """Raise InputError unless every module has an address of its own, and pymodbus is installed."""
    problems = []
    owners: dict[tuple[str, int, int], str] = {}
    for module in site.modules:
        place = f"site {quoted(site.name)}, module {quoted(module.name)}"
        host = (module.modbus_host or "").strip().lower()
        address = (host, module.modbus_port, module.modbus_unit)
        if not host:
            problems.append(f"{place}: modbus_host is missing. The SunSpec driver needs each module's address.")
        elif address in owners:
            problems.append(
                f"{place}: {host}:{module.modbus_port}, unit {module.modbus_unit}, is also the address of "
                f"{quoted(owners[address])}. Give each module its own modbus_host, modbus_port or modbus_unit."
            )
        owners.setdefault(address, module.name)
    if len(problems) > _MOST_PROBLEMS_SHOWN:
        problems[_MOST_PROBLEMS_SHOWN:] = [f"and {len(problems) - _MOST_PROBLEMS_SHOWN} more modules."]
    if problems:
        raise InputError("\n".join(problems))
    require_pymodbus()
