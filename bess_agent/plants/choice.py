"""Which simulated batteries an agent drives."""

from collections.abc import Callable
from typing import TypeAlias

from bess_agent.drivers.device import Device
from bess_agent.plants.ideal import SimulatedBattery
from bess_agent.plants.plant import Plant, PlantDevice
from bess_agent.plants.realistic import RealisticPlant
from common.errors import InputError
from common.fleet import plugins
from common.fleet.fleet import Site

# One of PLANTS, the name of a plug-in, or a function that makes a Plant.
PlantChoice: TypeAlias = str | Callable[[Site], Plant]
PLANTS = ("ideal", "realistic")


def check_plant(plant: PlantChoice) -> None:
    if not callable(plant) and plant not in PLANTS and plant not in plugins.installed("devices"):
        raise InputError(
            f'plant is {plant!r:.60}, but it must be "ideal", "realistic", the name of an installed plug-in, '
            "or a function that makes a Plant for a site."
        )


def make_device(plant: PlantChoice, site: Site, clock: Callable[[], float], model: str = "paper") -> Device:
    if plant == "ideal":
        return SimulatedBattery(site, clock, model=model)
    make = plant if callable(plant) else RealisticPlant if plant == "realistic" else plugins.load("devices", plant)
    made = make(site)
    if not callable(getattr(made, "step", None)):
        real = " A driver of real modules runs only in `regfleet agent`." * hasattr(made, "write")
        raise InputError(f'plant returned {made!r:.60} for site "{site.name}", which has no step method.{real}')
    return PlantDevice(site, made, clock)
