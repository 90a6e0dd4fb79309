"""A simulated grid connection: the load behind it, and its meter."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bess_agent.drivers.device import Device
from bess_agent.plants.plant import PlantDevice
from bess_agent.plants.realistic import RealisticPlant
from common.numerics.arrays import FloatArray

METER_DELAY_S = 0.5  # beside any plant but the ideal one: the mean age of a value that is renewed once a second


class Load(NamedTuple):
    """The other power behind a connection, with consumption positive. Each value holds from its time until the next."""

    times_s: FloatArray
    load_kw: FloatArray

    def at_kw(self, time_s: float) -> float:
        return float(self.load_kw[max(int(np.searchsorted(self.times_s, time_s, "right")) - 1, 0)])


class Metered:
    """A simulated Device, behind a connection with a meter."""

    simulated = True

    def __init__(self, device: Device, load: Load | None, clock: Callable[[], float]) -> None:
        self.read, self.apply, self.send = device.read, device.apply, device.send
        self.frequency_hz, self.close = device.frequency_hz, device.close
        self._load, self._clock = load, clock
        self._plant = device.plant if isinstance(device, PlantDevice) else None
        self._shown: deque[tuple[float, float]] = deque()

    def true_import_kw(self) -> float:
        shown = self.read()
        modules = self._plant.units if isinstance(self._plant, RealisticPlant) else shown
        return (self._load.at_kw(self._clock()) if self._load else 0.0) - float(modules["power_kw"].sum())

    def connection(self) -> tuple[float, float]:
        now_s, shown = self._clock(), self._shown
        shown.append((now_s, self.true_import_kw()))
        while len(shown) > 1 and shown[1][0] <= now_s - (METER_DELAY_S if self._plant else 0.0):
            shown.popleft()
        return shown[0][1], 0.0
