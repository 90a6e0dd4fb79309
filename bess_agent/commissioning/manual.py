"""One module under manual control, through the same driver and the same guard as under an agent."""

import time
from typing import Self

import numpy as np

from bess_agent.commissioning.probe import TIMEOUT_S
from bess_agent.drivers.dialect import Watchdog
from bess_agent.drivers.hardware import HardwareDevice
from bess_agent.follower import Follower
from bess_agent.guard import Guard
from common.bus.messages import Setpoint
from common.fleet.fleet import Site
from common.numerics.arrays import Record

# In the unit's seconds. A setpoint lasts as long as an agent's does by default. The driver reads everything once in its
# own step, which resolves a response to that.
STEP_S, HOLD_S, _POLL_STEP_S = 2.0, 6.0, 0.1
_BOOT = "probe"


class ManualControl:
    """`site` has one module. Leaving the `with` block writes nothing, so that a watchdog can be tried."""

    def __init__(self, site: Site, model: str, speed: float) -> None:
        self._speed = speed
        self._device = HardwareDevice(site, _POLL_STEP_S, speed, TIMEOUT_S)
        self._unit = self._device.driver_of(0)
        self._unit.tried.wait()
        self._follower = Follower(_BOOT, STEP_S, HOLD_S)
        self._guard = Guard(site, model, self._device, self._follower, self.clock, HOLD_S, HOLD_S + STEP_S)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._device.close()
        time.sleep(self._unit.timing.gap_s)

    def clock(self) -> float:
        return time.monotonic() * self._speed

    @property
    def problem(self) -> str:
        return self._unit.problem

    @property
    def watchdog(self) -> Watchdog:
        return self._unit.writer.watchdog

    @property
    def gap_s(self) -> float:
        return self._unit.timing.gap_s * self._speed

    @property
    def at_zero(self) -> bool:
        """Whether the last setting that the unit acknowledged is a zero."""
        return self._unit.writer.acknowledged_kw == 0

    def read(self) -> Record:
        measured = self._device.read()
        self._guard.observe(measured, self.clock())
        return measured[0].copy()

    def command(self, power_kw: float) -> float:
        """Ask for a power, where 0 is a stop. Returns what the guard has let through."""
        follower, now_s = self._follower, self.clock()
        number = follower.next_number(now_s)
        follower.accept(Setpoint(_BOOT, _BOOT, number, power_kw, [], HOLD_S, number, stop=not power_kw), now_s)
        self._guard.write(np.array([power_kw]), wait=False)
        return float(self._guard.command_kw[0])
