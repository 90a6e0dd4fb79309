"""The driver in this process, ten times faster than real time. A step lasts 0.2 s."""

import time

import numpy as np
import pytest

from bess_agent.drivers.device import Fault
from bess_agent.drivers.hardware import HardwareDevice
from common.fleet.fleet_file import parse_fleet
from tests.support.programs import wait_until

SPEED, STEP_S = 10.0, 2.0
LONG_HOLD_S = 3000.0
MODULE = {
    "chemistry": "lfp",
    "power_kw": 100,
    "energy_kwh": 200,
    "current_a": 125,
    "efficiency": 0.95,
    "cycle_life": 4000,
}


def yard(*modules, meters=()):
    """A fleet of one site. Each module is given by its changes."""
    entries = [{"name": f"m{i}", **MODULE, **changes} for i, changes in enumerate(modules)]
    site = {"name": "yard", "modules": entries} | ({"meters": list(meters)} if meters else {})
    return parse_fleet({"bid_kw": 100, "sites": [site]}, "test")


def at(port, unit=1, **changes):
    return {"modbus_host": "127.0.0.1", "modbus_port": port, "modbus_unit": unit, **changes}


class Driver(HardwareDevice):
    def __init__(self, site, step_s=STEP_S, speed=SPEED):
        super().__init__(site, step_s, speed)
        self.real_step_s = step_s / speed

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def set(self, *power_kw, hold_s=LONG_HOLD_S):
        self.apply(np.array(power_kw, float), hold_s)

    def step(self, *power_kw, hold_s=20.0):
        """As an agent would, with a hold that a busy machine does not outlast. Returns the faults that it then sees."""
        began_s = time.monotonic()
        self.set(*power_kw, hold_s=hold_s)
        time.sleep(max(began_s + self.real_step_s - time.monotonic(), 0.0))
        return self.column("fault")

    def column(self, name):
        return self.read()[name].tolist()

    def until_sound(self):
        self.until_faults(*[Fault.NONE] * len(self.read()))
        return self

    def until_faults(self, *faults):
        wait_until(lambda: self.column("fault") == list(faults), 20, f"faults {faults}")

    def until_measured(self, name, *values, within=0.02):
        wait_until(lambda: self.column(name) == pytest.approx(values, abs=within, nan_ok=True), 20, f"{name} {values}")


def until_true_kw(units, *power_kw, within=0.01):
    wait_until(lambda: [unit.power_kw for unit in units] == pytest.approx(power_kw, abs=within), 20, f"{power_kw} kW")


def scaled_clock(speed=SPEED):
    began_s = time.monotonic()
    return lambda: (time.monotonic() - began_s) * speed
