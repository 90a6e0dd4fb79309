"""What stands behind a simulated unit's registers: the controller's own model, or the realistic plant."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from bess_agent.drivers.own import Reading
from bess_agent.plants.ideal import SimulatedBattery
from bess_agent.plants.realistic import RealisticPlant
from bess_agent.plants.traits import Traits, draw_traits
from common.battery import physics
from common.battery.module import Module
from common.fleet.fleet import Site


class Battery(Protocol):
    """One module. `power_kw` and `soc` are the truth after the last `run`, and `shown` is what its meters say."""

    power_kw: float
    soc: float
    shown: Reading

    def run(self, command_kw: float, seconds: float) -> None: ...


def make_battery(site_name: str, module: Module, realistic: bool, response_s: float | None) -> Battery:
    """`response_s` replaces the module's response, stated or drawn, by a pure delay."""
    if realistic:
        traits = draw_traits(site_name, module)
    else:
        traits = Traits(module.dead_time_s or 0.0, module.lag_s or 0.0, wake_s=module.wake_s or 0.0)
    if response_s is not None:
        instant = {"lag_s": 0.0, "ramp_share_per_s": math.inf, "wake_s": 0.0, "meter_delay_s": 0.0}
        traits = replace(traits, dead_time_s=response_s, **instant)
    return _Ideal(module) if traits == Traits() else _Realistic(site_name, module, traits)


class _Ideal:
    def __init__(self, module: Module) -> None:
        self._module, self._now_s = module, 0.0
        self._parameters = physics.parameters([module])[0]
        self._battery = SimulatedBattery(Site(module.name, (module,)), lambda: self._now_s)
        self.run(0.0, 0.0)

    def run(self, command_kw: float, seconds: float) -> None:
        self._battery.apply(np.array([command_kw]), math.inf)
        self._now_s += seconds
        # The first read gives the mean power of the time that passed, and the second the present power.
        self._battery.read()
        state = self._battery.read()[0]
        self.power_kw, self.soc = float(state["power_kw"]), float(state["soc"])
        module, sign = self._module, math.copysign(1.0, self.power_kw)
        open_v = module.k0_v + module.k1_v * self.soc
        current_a = sign * physics.current_a(self._parameters, open_v / 1000, sign, abs(self.power_kw))
        current_a *= bool(self.power_kw)
        self.shown = Reading(self.power_kw, self.soc, open_v - module.battery_ohm * current_a, current_a)


class _Realistic:
    def __init__(self, site_name: str, module: Module, traits: Traits) -> None:
        # The plant seeds its noise by the site's name.
        self._plant = RealisticPlant(Site(f"{site_name}/{module.name}", (module,)), traits=[traits])
        self.run(0.0, 0.0)

    def run(self, command_kw: float, seconds: float) -> None:
        (self.shown,) = self._plant.step([command_kw], seconds)
        true = self._plant.units[0]
        self.power_kw, self.soc = float(true["power_kw"]), float(true["soc"])
