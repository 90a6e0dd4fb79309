"""A simulated battery: a Device that follows the model of `common.battery.physics`."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from bess_agent.drivers.device import new_measurements
from common.battery import physics
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel


def instant(site: Site) -> Site:
    """The site as this battery plays it: every module answers at once, whatever the fleet file states."""
    return replace(site, modules=tuple(replace(m, dead_time_s=0.0, lag_s=0.0, wake_s=0.0) for m in site.modules))


class SimulatedBattery:
    """Holds each power until the next, or until its hold ends. `clock` gives the time in seconds."""

    simulated = True

    def __init__(
        self, site: Site, clock: Callable[[], float], soc: Sequence[float] | None = None, model: str = "paper"
    ) -> None:
        self._clock = clock
        self._parameters = physics.parameters(site.modules, model=model)
        self._command_kw = np.zeros(len(site.modules))
        self._measured = new_measurements(len(site.modules))
        self._measured["soc"] = [module.soc for module in site.modules] if soc is None else soc
        self._measured["energy_kwh"] = self._parameters["energy_kwh"]
        self._time_s = clock()
        self._revert_s = math.inf

    def read(self) -> Records:
        now_s = self._clock()
        if now_s > self._revert_s:
            self._run_until(self._revert_s)
            self._command_kw[:] = 0.0
            self._revert_s = math.inf
        self._run_until(now_s)
        return self._measured

    def apply(self, power_kw: FloatArray, hold_s: float, yielding: bool = False) -> None:
        if self._clock() > self._time_s:
            self.read()
        self._command_kw[:] = power_kw
        self._revert_s = self._time_s + hold_s

    send = apply

    def frequency_hz(self, urgent: bool = False, astray: Collection[int] = (), every_s: float = 0.0) -> FloatArray:
        return self._measured["frequency_hz"]

    def connection(self) -> tuple[float, float]:
        return math.nan, math.inf

    def close(self) -> None:
        """There is nothing to release."""

    def _run_until(self, time_s: float) -> None:
        _run(self._parameters, self._measured, self._command_kw, (time_s - self._time_s) / 3600)
        self._time_s = time_s


@kernel
def _run(parameters: Records, measured: Records, command_kw: FloatArray, hours: float) -> None:
    """Run each module for `hours`. Like a battery management system, it limits power and never clamps SoC."""
    for i, m in enumerate(parameters):
        state = measured[i]
        state.power_kw = 0.0
        if command_kw[i] == 0:
            # Standby drains the cells as far as their lower bound, and comes from the grid beyond that.
            state.soc -= min(m.standby_kw * hours / m.energy_kwh, physics.room(m, state.soc, 1.0))
            continue
        sign = math.copysign(1.0, command_kw[i])
        kv = physics.voltage_kv(m, state.soc)
        limit_kw = min(physics.power_limit_kw(m, kv, sign), physics.soc_limit_kw(m, kv, state.soc, sign, hours))
        power_kw = min(abs(command_kw[i]), limit_kw)
        if power_kw > 0 and power_kw >= physics.least_kw(m, sign):
            state.power_kw = sign * power_kw
            state.soc -= sign * kv * physics.current_a(m, kv, sign, power_kw) * hours / m.energy_kwh
