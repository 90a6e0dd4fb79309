"""The seam for simulated batteries that are not the controller's own model, and the Device that drives one."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Protocol

from bess_agent.drivers.device import new_measurements
from bess_agent.drivers.own import Reading, as_table
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Records


class Plant(Protocol):
    """A site's modules, in the order of the fleet file."""

    def step(self, power_kw: Sequence[float], seconds: float) -> Sequence[Reading]:
        """Hold each module's command for `seconds`, and return what its meters then show. The first call has 0 s."""
        ...


class PlantDevice:
    """Steps a plant as `clock` advances. Like real hardware, it returns to zero when a command's hold ends."""

    simulated = True

    def __init__(self, site: Site, plant: Plant, clock: Callable[[], float]) -> None:
        self.plant = plant
        self._site_name, self._clock = site.name, clock
        self._command_kw = [0.0] * len(site.modules)
        self._measured = new_measurements(len(site.modules))
        self._time_s, self._revert_s = clock(), math.inf
        self._step(0.0)

    def read(self) -> Records:
        now_s = self._clock()
        if now_s > self._revert_s:
            self._run_until(self._revert_s)
            self._command_kw, self._revert_s = [0.0] * len(self._command_kw), math.inf
        self._run_until(now_s)
        return self._measured

    def apply(self, power_kw: FloatArray, hold_s: float, yielding: bool = False) -> None:
        self.read()
        self._command_kw, self._revert_s = power_kw.tolist(), self._time_s + hold_s

    send = apply

    def frequency_hz(self, urgent: bool = False, astray: Collection[int] = (), every_s: float = 0.0) -> FloatArray:
        return self._measured["frequency_hz"]

    def connection(self) -> tuple[float, float]:
        return math.nan, math.inf

    def close(self) -> None:
        """There is nothing to release."""

    def _run_until(self, time_s: float) -> None:
        if time_s > self._time_s:
            self._step(time_s - self._time_s)
            self._time_s = time_s

    def _step(self, seconds: float) -> None:
        readings = self.plant.step(list(self._command_kw), seconds)
        table = as_table(readings, len(self._measured), f'The plant of site "{self._site_name}"')
        for name, column in zip(Reading._fields, table.T, strict=True):
            self._measured[name] = column
